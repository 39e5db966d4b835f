"""What a model asks of its modules outside a solve."""

from collections.abc import Sequence

import numpy as np

from nnoa.model.form import Invocation, StandardForm
from nnoa.model.survey import Survey
from nnoa.modules.checks import differ
from nnoa.modules.given import as_given
from nnoa.modules.kernel import to_host
from nnoa.modules.prepare import Prepared, prepare
from nnoa.oracle.evaluator import Evaluator


class ModuleRunner:
    def outputs(self, invocation: Invocation, u: np.ndarray, context: Sequence[np.ndarray]) -> np.ndarray:
        module = prepare(invocation, u, context)
        outputs = _run(module, u, context)
        if not module.jumps or (given := as_given(invocation, module, context)) is module:
            return outputs
        truth = _run(given, u, context)  # A threshold may flip in the wide copy.
        return np.where(differ(truth, outputs, given.precision), truth, outputs)

    def survey(self, form: StandardForm, prove: bool) -> Survey:
        oracle, size = Evaluator(form, form.lb, form.ub), form.output_matrix.shape[0]
        convex = concave = np.zeros(size, bool)
        if prove:
            pieces = oracle.pieces
            weights = form.output_matrix @ pieces.mix
            rising, falling = 1.0 * (weights > 0), 1.0 * (weights < 0)
            convex = rising @ ~pieces.convex + falling @ ~pieces.concave == 0
            concave = rising @ ~pieces.concave + falling @ ~pieces.convex == 0
            if not (convex | concave).all():  # Whoever asks for a proof has no use for ranges without one.
                return Survey(np.full(size, -np.inf), np.full(size, np.inf), convex, concave)
        wiring = oracle.wiring
        rows = wiring.combine(form.output_matrix, wiring.outputs)
        lo, hi = wiring.ranges(wiring.tape(rows), form.lb, form.ub)
        obstacle = None if np.isfinite([lo, hi]).all() else wiring.tape(rows).tape.obstacle
        return Survey(lo, hi, convex, concave, obstacle or "")


def _run(module: Prepared, u: np.ndarray, context: Sequence[np.ndarray]) -> np.ndarray:
    rows = (np.broadcast_to(array, (len(u), *array.shape)) for array in context)
    with module.running():
        return to_host(module(*map(module.tensor, (u, *rows))))
