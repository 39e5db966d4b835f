"""A box with two-sided linear rows, in which some columns are whole."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True, eq=False)
class Polytope:
    """lb <= x <= ub, and lo <= matrix @ x <= hi."""

    lb: np.ndarray
    ub: np.ndarray
    integer: np.ndarray
    matrix: sp.csr_array
    lo: np.ndarray
    hi: np.ndarray

    def upper_limits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The rows and then their negatives, each as an upper limit.

        Returns the row, column and weight of each entry that has a finite limit, and all the limits.
        """
        rows, limit = sp.vstack([self.matrix, -self.matrix], format="coo"), np.append(self.hi, -self.lo)
        binding = np.isfinite(limit)[rows.row] & (rows.data != 0)
        return rows.row[binding], rows.col[binding], rows.data[binding], limit
