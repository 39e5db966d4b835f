"""The module calls of several problems as one call, so that one analysis serves them all.

The working copy is the module's graph, which was recorded on one row, so no problem sees another's context.
The faithful copy runs under `vmap`, which shows it one problem's rows, or else once for each problem.
"""

import warnings
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from nnoa.graph.split import unsplit
from nnoa.model.form import CallForm, Invocation, StandardForm
from nnoa.modules.kernel import Kernel, Meter
from nnoa.modules.layout import Layout, leaves
from nnoa.modules.prepare import Prepared
from nnoa.oracle.call import Call
from nnoa.oracle.grouping import Partitions, pattern, rows_of
from nnoa.oracle.joint import JointReader
from nnoa.oracle.lazy import lazy
from nnoa.oracle.structure import Structure, analyse

MAPPED_BY_A_LOOP = "There is a performance drop because we have not yet implemented the batching rule"


class _Stacked(Prepared):
    """A function of u [B, S * k] and contexts [B, S, ...]. `graph` takes rows of any contexts together."""

    def __init__(self, one: Prepared, count: int, graph: Callable[..., Tensor] | None) -> None:
        vars(self).update(vars(one))
        self._one, self._count, self._graph = one, count, graph
        self.layout, self.replay = Layout(..., ((count * one.layout.size,),)), None
        self.row_bytes = count * one.row_bytes
        self._mapped = one.twin() if graph is None else None  # what `vmap` leaves in it does no harm
        self._tried: set[int] = set()  # numbers of rows
        if graph is not None:
            self.gradient_error, self.custom_backward = None, False

    def __call__(self, u: Tensor, *context: Tensor) -> Tensor:
        parts = u.reshape(len(u), self._count, -1), *context
        if self._graph is not None:
            rows = (part.reshape(len(u) * self._count, *part.shape[2:]) for part in parts)
            return self._graph(*rows).reshape(len(u), -1)
        if self._mapped is not None:
            # Only that warning: filters are shared with the caller's thread, which may keep this one.
            with suppress(Exception), warnings.catch_warnings():
                warnings.filterwarnings("ignore", MAPPED_BY_A_LOOP)
                if len(u) in self._tried or not _keeps_tensors(self._mapped, [part[:, 0] for part in parts]):
                    self._tried.add(len(u))
                    return torch.vmap(self._mapped, 1, 1)(*parts).flatten(1)
            self._mapped = None
        return torch.cat(
            [self._one(*own) for own in zip(*(part.unbind(1) for part in parts), strict=True)], 1
        )


def _keeps_tensors(module: Prepared, arguments: Sequence[Tensor]) -> bool:
    """As in the user's log or cache. One that was made under `vmap` would raise at every later use."""
    made: list[weakref.ref[Tensor]] = []

    class Noting(TorchFunctionMode):
        def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
            result, given = func(*args, **(kwargs or {})), set(map(id, args))
            made.extend(
                weakref.ref(t) for t in leaves(result) if isinstance(t, Tensor) and id(t) not in given
            )
            return result

    with Noting():
        module(*arguments)
    return any(tensor() is not None for tensor in made)


@dataclass(frozen=True, eq=False)
class Stack(Invocation):
    """An invocation for each of `count` problems. `model` is the traced call of one problem."""

    model: Call = field(kw_only=True)
    count: int = field(kw_only=True)


class StackedCall(Call):
    """Its model has been through the checks of a module."""

    def tangents_of(self, store: np.ndarray, x: np.ndarray, meter: Meter) -> tuple[np.ndarray, np.ndarray]:
        """Outputs [B, m] and slopes [B, m, n] at small points [B, n], each of which is of one problem."""
        one, reads = self._stack.model, self._reads[store]
        assert one.prepared.replay is not None
        kernel = one.kernel(one.prepared.replay(), np.eye(one.prepared.layout.size))
        u = (reads @ x[..., None])[..., 0] + self.form.offset.reshape(self._stack.count, -1)[store]
        values, slopes = self.shared.run_alone(
            kernel, u, [array[store] for array in self.form.context], meter
        )
        return values, slopes @ reads

    @lazy
    def _reads(self) -> np.ndarray:
        """[S, k, n]: each problem's inputs, from its variables."""
        inputs, count = self.form.inputs, self._stack.count
        reads = np.zeros((inputs.shape[0], inputs.shape[1] // count))
        np.add.at(reads, (rows_of(inputs), inputs.indices % reads.shape[1]), inputs.data)
        return reads.reshape(count, -1, reads.shape[1])

    def _prepare(self, device: object, dtype: torch.dtype | None) -> tuple[Kernel, np.ndarray]:
        one = self._stack.model.prepared
        assert one.replay is not None
        return self._kernel(one, one.replay()), self.domain.probes[0]

    def _prepare_given(self) -> Kernel:
        return self._kernel(self._stack.model.given.prepared, None)

    def _analyse(self) -> Structure | str:
        """Outputs that do not come apart in the model are not split again. Each store is a probe too."""
        one, count = self._stack.model, self._stack.count
        arguments = self.prepared, self.inputs(self.probes[:1]), self.context, self.meter, self._batch_size
        if (reads := _whole_outputs(one)) is None:
            return analyse(*arguments)
        found = analyse(*arguments, partial(unsplit, support=_diagonal([reads] * count)))
        return (
            found
            if isinstance(found, str)
            else replace(found, curvature=JointReader(found.graph, one, count))
        )

    def _check_rows(self) -> None:
        pass

    @property
    def may_flip(self) -> bool:
        return self._stack.model.may_flip

    @property
    def _stack(self) -> Stack:
        assert isinstance(self.form.invocation, Stack)
        return self.form.invocation

    def _kernel(self, one: Prepared, graph: Callable[..., Tensor] | None) -> Kernel:
        stacked, rows = _Stacked(one, self._stack.count, graph), self._batch_size
        return Kernel(stacked, stacked, batch_size=rows and max(1, rows // self._stack.count))


def _whole_outputs(call: Call) -> sp.csr_array | None:
    """The inputs that each output reads, if each is one piece."""
    assert isinstance(call.structure, Structure)
    terms = call.structure.split
    parts, reads = Partitions(terms.mix, pattern(terms.support)), pattern(pattern(terms.mix) @ terms.support)
    whole = len(np.unique(parts.support)) == len(np.unique(parts.output)) == reads.shape[0]
    return reads if whole and pattern(reads + pattern(terms.linear)).nnz == reads.nnz else None


def side_by_side(forms: Sequence[StandardForm], models: Sequence[Call]) -> StandardForm:
    """One form that holds them all, with the sum of their objectives. `models` are the calls of one.

    Variables and rows are in the order of the forms, and outputs in that order within each call.
    """
    count, first = len(forms), forms[0]
    calls, column = [], np.zeros((count, len(first.output_cost)), int)
    for model in models:
        one, place = model.form.invocation, model.form.outputs
        own = [next(call for call in form.calls if call.outputs == place) for form in forms]
        outputs = slice(count * place.start, count * place.stop)
        column[:, place] = np.arange(outputs.start, outputs.stop).reshape(count, -1)
        sizes: dict[str, Any] = {
            "input_size": count * one.input_size,
            "output_shape": (count, *one.output_shape),
        }
        stack = Stack(**(vars(one) | sizes), model=model, count=count)
        divisors = [np.ones(one.input_size) if call.divisor is None else call.divisor for call in own]
        calls.append(
            CallForm(
                model.shared.once((model.key, "stack", count), lambda stack=stack: stack),  # type: ignore[misc]
                _diagonal([call.inputs for call in own]),
                np.concatenate([call.offset for call in own]),
                tuple(map(np.stack, zip(*(call.context for call in own), strict=True))),
                outputs,
                divisor=None if all(call.divisor is None for call in own) else np.concatenate(divisors),
            )
        )
    order = column.ravel().argsort()
    vectors: dict[str, Any] = {
        name: np.concatenate([getattr(form, name) for form in forms])
        for name in ("lb", "ub", "integer", "cost", "row_lo", "row_hi")
    }
    return replace(
        first,
        **vectors,
        output_cost=np.concatenate([form.output_cost for form in forms])[order],
        constant=sum(form.constant for form in forms),
        matrix=_diagonal([form.matrix for form in forms]),
        output_matrix=_diagonal([form.output_matrix for form in forms])[:, order],
        calls=tuple(calls),
        variables=(),
        constraints=(),
        parameters={},
    )


def _diagonal(parts: Sequence[sp.csr_array]) -> sp.csr_array:
    """Of matrices of one shape. SciPy's own converts each part first, which takes ten times as long."""
    rows, columns = parts[0].shape
    starts = np.cumsum([0, *(part.nnz for part in parts)])
    indptr = [[0], *(part.indptr[1:] + start for part, start in zip(parts, starts, strict=False))]
    indices = [part.indices + number * columns for number, part in enumerate(parts)]
    arrays = map(np.concatenate, ([part.data for part in parts], indices, indptr))
    return sp.csr_array(tuple(arrays), shape=(len(parts) * rows, len(parts) * columns))
