"""Exact local refinement: batched SQP where dense algebra fits, and LP steps through the master elsewhere."""

import numpy as np

from nnoa.search.dense import sqp
from nnoa.search.dense.functions import Functions
from nnoa.search.local.steps import Stepper

DENSE_VARIABLES = 200
DENSE_CELLS = 100_000  # of the Jacobian
DENSE_SYSTEM = 200  # loose variables, plus rows with several of them


def fits_dense(functions: Functions) -> bool:
    program = functions.search.program
    loose = ~program.integer & (program.lb < program.ub)
    coupling = ((program.matrix != 0) @ loose.astype(float) > 1).sum() + functions.curved
    cells = len(loose) * len(functions.lo)
    return len(loose) <= DENSE_VARIABLES and cells <= DENSE_CELLS and loose.sum() + coupling <= DENSE_SYSTEM


def refine_dense(
    functions: Functions, points: np.ndarray, lb: np.ndarray, ub: np.ndarray, steps: int, tolerance: float
) -> np.ndarray:
    sample = functions.sample(points)
    points, defined = points.copy(), sample.defined
    if defined.any():
        state = sqp.begin(functions, sample[defined], lb[defined], ub[defined])
        points[defined] = sqp.minimise(functions, state, steps, tolerance).x
    return points


def refine_sparse(
    stepper: Stepper, points: np.ndarray, lb: np.ndarray, ub: np.ndarray, steps: int, tolerance: float
) -> np.ndarray:
    return np.array([stepper.slide(*row, steps, tolerance) for row in zip(points, lb, ub, strict=True)])
