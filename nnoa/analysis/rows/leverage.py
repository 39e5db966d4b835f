"""How large a big-M stands behind each column, in the column's own units.

A solver's tolerance is relative to the largest number in a row. The difference of two ReLUs with ranges of
1e10 may lie in [0, 1], but the solver sees it no more sharply than it sees them.
"""

import numpy as np
import scipy.sparse as sp

from nnoa.analysis.rows.neurons import Level, Neurons
from nnoa.analysis.rows.ranges import Ranges
from nnoa.arrays import greatest, rows_of


def find_leverage(neurons: Neurons, ranges: Ranges) -> np.ndarray:
    """[C]. An unbounded range counts for nothing, as it gives no big-M."""
    with np.errstate(all="ignore"):
        width = _finite(ranges.columns[1] - ranges.columns[0])
        leverage = np.where(neurons.read, width, 0.0)
        for level in neurons.levels:
            own = level.columns
            behind = [
                _finite(slope * largest_terms(operand.matrix, leverage))
                for operand, slope in zip(level.operands, _slopes(level, ranges), strict=False)
            ]
            leverage[own] = np.max([width[own], *behind], axis=0) * (
                ranges.columns[0, own] < ranges.columns[1, own]
            )
    return leverage


def largest_terms(matrix: sp.csr_array, sizes: np.ndarray) -> np.ndarray:
    return greatest(rows_of(matrix), np.abs(matrix.data) * sizes[matrix.indices], matrix.shape[0])


def _slopes(level: Level, ranges: Ranges) -> list[np.ndarray | float]:
    """A root or a jump has no steepest slope, so a curve counts as no steeper than 1 or than its average."""
    first, second = ranges.operands[:, :, level.columns]
    if not level.is_smooth:
        return [1.0]
    if level.curve is None:
        return [np.abs(second).max(0), np.abs(first).max(0)]
    steepest = np.abs(level.curve.ranges(first[0], first[1], level.exponent)[1]).max(0)
    average = np.diff(ranges.columns[:, level.columns], axis=0)[0] / (first[1] - first[0])
    return [np.fmax(np.fmin(steepest, 1.0), _finite(average))]


def _finite(sizes: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(sizes), sizes, 0.0)
