"""A MILP without its fixed columns and idle rows."""

import numpy as np

from nnoa.master.arrays import Model, Rows
from nnoa.master.child.evidence import FEASIBILITY
from nnoa.master.protocol import Solution


def whole_bounds(model: Model) -> Model:
    """Round the bounds of integers inwards, forgiving a rounding error."""
    lb = np.where(model.integer, np.ceil(model.lb - 1e-9), model.lb)
    ub = np.where(model.integer, np.floor(model.ub + 1e-9), model.ub)
    return model.variant(lb=lb, ub=ub)


def within_cutoff(model: Model, root: Solution, cutoff: float) -> Model:
    """Keep each integer to the values that the root's reduced costs allow below the cutoff."""
    if root.reduced_costs is None or not np.isfinite(cutoff - root.bound):
        return model
    room = cutoff - root.bound + 1e-7 * (1 + abs(cutoff))
    rate = np.where(model.integer, root.reduced_costs, 0.0)
    reach = np.floor(room / np.maximum(np.abs(rate), 1e-6))
    lb = np.where((rate < -1e-6) & np.isfinite(model.ub), np.maximum(model.lb, model.ub - reach), model.lb)
    ub = np.where((rate > 1e-6) & np.isfinite(model.lb), np.minimum(model.ub, model.lb + reach), model.ub)
    return model.variant(lb=lb, ub=ub)


class Reduction:
    """`model` has the free columns, and a last one that holds the cost of the fixed ones."""

    def __init__(self, full: Model) -> None:
        self._free = free = full.lb < full.ub
        self._fixed = np.where(free, 0.0, full.lb)
        offset = float(full.cost @ self._fixed)
        self.model = Model(
            np.append(full.lb[free], offset),
            np.append(full.ub[free], offset),
            np.append(full.cost[free], float(offset != 0)),
            np.append(full.integer[free], False),
        )
        shift, entries = full.rows.times(self._fixed), free[full.rows.columns]
        rows = Rows(
            full.rows.reduce(np.add, entries.astype(np.int32)).astype(np.int32),
            (np.cumsum(free) - 1).astype(np.int32)[full.rows.columns[entries]],
            full.rows.values[entries],
        )
        lo, hi = full.lo - shift, full.hi - shift
        least, most = _activity_range(rows, self.model)
        lo[least >= lo], hi[most <= hi] = -np.inf, np.inf
        keep = np.isfinite(lo) | np.isfinite(hi)
        keep &= (rows.lengths > 0) | (np.maximum(lo, -hi) > FEASIBILITY)
        self.model.add_rows(rows.select(keep), lo[keep], hi[keep])

    def expand(self, x: np.ndarray) -> np.ndarray:
        full = self._fixed.copy()
        full[self._free] = x[:-1]
        return full


def _activity_range(rows: Rows, box: Model) -> tuple[np.ndarray, np.ndarray]:
    ends = rows.values * box.lb[rows.columns], rows.values * box.ub[rows.columns]
    return rows.reduce(np.add, np.minimum(*ends)), rows.reduce(np.add, np.maximum(*ends))
