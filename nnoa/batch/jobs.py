"""What goes into an executor and what comes out."""

from dataclasses import replace
from typing import NamedTuple

import torch

from nnoa.model.form import StandardForm
from nnoa.modules.contents import weights_of
from nnoa.options import Options
from nnoa.results.outcome import build_result
from nnoa.results.result import Result, Status


class Job(NamedTuple):
    place: int  # in the batch
    form: StandardForm


class Outcome(NamedTuple):
    place: int
    result: Result


def weights(form: StandardForm) -> list[torch.Tensor]:
    return [weight for call in form.calls for weight in weights_of(call.invocation)]


def device_types(form: StandardForm, options: Options) -> set[str]:
    """The kinds of device that a solve touches."""
    return {torch.device(options.device or "cpu").type, *(weight.device.type for weight in weights(form))}


def failure(error: BaseException, form: StandardForm | None = None) -> Result:
    """A "failed" result that gives the cause, with the best point so far if the error carries one."""
    message = f"The solve failed with {type(error).__name__}: {error}"
    partial = getattr(error, "result", None)
    if isinstance(partial, Result):
        return replace(partial, status=Status.FAILED, message=message)
    return _without_plan(form, Status.FAILED, message)


def interruption(form: StandardForm | None = None) -> Result:
    return _without_plan(
        form, Status.INTERRUPTED, "The batch was interrupted before this problem was solved."
    )


def _without_plan(form: StandardForm | None, status: Status, message: str) -> Result:
    if form is None:
        return Result(status=status, message=message)
    return build_result(form, status=status, best=None, bound=None, convexity="unknown", message=message)
