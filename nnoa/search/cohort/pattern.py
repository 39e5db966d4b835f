"""Whether a problem's stores can be searched together, judged once from one of them."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nnoa.model.form import StandardForm
from nnoa.options import Options
from nnoa.oracle.call import Call
from nnoa.oracle.evaluator import Evaluator
from nnoa.oracle.shared import Shared
from nnoa.search.anchors import spread_over
from nnoa.search.cohort.methods import METHODS, Method
from nnoa.search.program import Program
from nnoa.search.tighten import tighten

FEWEST, MOST = 8, 256  # stores in a cohort
VARIABLES, MODULE_BYTES = 32_768, 64 << 20  # of a cohort, which then lasts a few seconds on a core
ON_A_DEVICE = 8  # times as large
TRIED = 3


@dataclass(frozen=True, eq=False)
class Pattern:
    form: StandardForm
    calls: list[Call]
    size: int  # the most stores in a cohort
    method: Method

    def fits(self, form: StandardForm) -> bool:
        return _outline(form) == _outline(self.form)


def _outline(form: StandardForm) -> tuple:
    calls = [
        (call.invocation, call.outputs, [(array.shape, array.dtype) for array in call.context])
        for call in form.calls
    ]
    return form.matrix.shape, calls, form.written is None


def find_pattern(forms: Sequence[StandardForm], options: Options, shared: Shared) -> Pattern | None:
    """From the first store that has nothing wrong with it. A store's own solve reports its fault."""
    steered = options.convex, options.cuts, options.start, options.alternatives
    plain = (
        options.method == "auto" and options.refine is not False and not (options.project or options.prune)
    )
    if len(forms) < FEWEST or not plain or options.max_iterations == 0 or any(o is not None for o in steered):
        return None
    for form in forms[:TRIED]:
        with contextlib.suppress(Exception, SystemExit):
            lb, ub = tighten(form, options.feasibility_tol)
            if (lb <= ub).all() and form.written is None:  # Restated products need a check of their own.
                return _of(form, lb, ub, options, shared)
    return None


def oracle_for(
    form: StandardForm, lb: np.ndarray, ub: np.ndarray, *, options: Options, shared: Shared
) -> Evaluator:
    anchors = spread_over(lb, ub, np.random.default_rng(options.seed))
    settings = {name: getattr(options, name) for name in ("device", "dtype", "batch_size", "seed")}
    return Evaluator(form, lb, ub, anchors=anchors, shared=shared, **settings)


def _of(
    form: StandardForm, lb: np.ndarray, ub: np.ndarray, options: Options, shared: Shared
) -> Pattern | None:
    oracle = oracle_for(form, lb, ub, options=options, shared=shared)
    calls = list(oracle.referees)
    if not calls or any(call.may_flip or isinstance(call.structure, str) for call in calls):
        return None
    program = Program.build(form, oracle.pieces, lb, ub)
    if (method := next((method for method in METHODS if method.suits(program, oracle)), None)) is None:
        return None
    size = min(MOST, VARIABLES // len(lb), MODULE_BYTES // sum(call.prepared.row_bytes for call in calls))
    size *= 1 if calls[0].prepared.device.type == "cpu" else ON_A_DEVICE
    size = min(size, options.batch_size or size)
    return Pattern(form, calls, size, method) if size >= FEWEST else None
