"""Exact refinement: batched SQP where dense algebra fits, and LP steps through the master elsewhere."""

import numpy as np

from nnoa.search.dense import sqp
from nnoa.search.dense.functions import Functions
from nnoa.search.local.steps import Stepper

DENSE_VARIABLES = 200
DENSE_CELLS = 100_000  # of the Jacobian
DENSE_SYSTEM = 200  # continuous variables, plus rows with several of them
MAX_LPS = 30


def fits_dense(functions: Functions) -> bool:
    program = functions.search.program
    loose = ~program.integer & (program.lb < program.ub)
    coupling = ((program.matrix != 0) @ loose.astype(float) > 1).sum() + functions.curved
    cells = len(loose) * len(functions.lo)
    return len(loose) <= DENSE_VARIABLES and cells <= DENSE_CELLS and loose.sum() + coupling <= DENSE_SYSTEM


class Refiner:
    def __init__(self, functions: Functions, stepper: Stepper) -> None:
        self._functions, self._stepper = functions, stepper
        self.dense = fits_dense(functions)

    def run(
        self, points: np.ndarray, lb: np.ndarray, ub: np.ndarray, steps: int, precision: float
    ) -> np.ndarray:
        """Each point's local minimum over its box, to a relative `precision`. An undefined point stays."""
        points = np.clip(points, lb, ub)
        if (lb == ub).all():
            return points
        self._functions.search.counts["refinements"] += len(points)
        if not self.dense:
            boxes = zip(points, lb, ub, strict=True)
            return np.array([self._stepper.slide(*box, min(steps, MAX_LPS), precision) for box in boxes])
        sample = self._functions.sample(points)
        if (defined := sample.defined).any():
            state = sqp.begin(self._functions, sample[defined], lb[defined], ub[defined])
            points[defined] = sqp.minimise(self._functions, state, steps, precision).x
        return points
