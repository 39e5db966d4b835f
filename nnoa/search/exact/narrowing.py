"""Narrow the ranges to the points that meet the rows and beat the best plan. Big-M values follow."""

import numpy as np
import scipy.sparse as sp

from nnoa.analysis.rows.neurons import Level
from nnoa.analysis.rows.ranges import Ranges
from nnoa.analysis.tape.functions import RELU
from nnoa.model.polytope import Polytope
from nnoa.search.exact.lifting import Lifting
from nnoa.search.exact.master import RescaledMaster
from nnoa.search.exact.probing import strengthen
from nnoa.search.tighten import propagate

REACHED = 0.02  # of a range: an end that some LP's point came this close to is left as it is
PADDING = 1e-7  # of a range
WORTHWHILE = 0.1  # of the ranges, on average
BATCH = 12  # LPs, at least, before the master is written again


def by_rows(lifting: Lifting) -> bool:
    """Through the neurons and the user's rows, without a solver. False if no point is left."""
    tolerance, size = lifting.search.options.feasibility_tol, lifting.neurons.size
    lifting.sweep()
    if lifting.ranges.empty:
        return False
    rows = sp.vstack([lifting.matrix, sp.csr_array(lifting.cost[None])], format="csr")
    lo, hi = np.r_[lifting.lo, -np.inf], np.r_[lifting.hi, _ceiling(lifting)]
    box = np.array(propagate(Polytope(*lifting.box, lifting.integer, rows, lo, hi), tolerance))[:, :size]
    gained = (lifting.ranges.columns != box)[:, lifting.neurons.read].any()
    lifting.ranges.columns[:] = box
    if gained:
        lifting.sweep()
    if lifting.ranges.empty:
        return False
    found = strengthen(Polytope(*lifting.box, lifting.integer, lifting.matrix, lifting.lo, lifting.hi))
    lifting.matrix, lifting.lo, lifting.hi = found
    return True


def has_paid(before: Ranges, after: Ranges) -> bool:
    """Whether narrowing again at once is likely to gain more."""
    old, new = (np.diff(ranges.operands[0], axis=0)[0] for ranges in (before, after))
    known = np.isfinite(new) & (old > 1e-6 * np.abs(after.operands[0, 0]) + 1e-12)
    return bool(known.any() and (new[known] / old[known]).mean() < 1 - WORTHWHILE)


def count_lps(lifting: Lifting) -> int:
    """At most as many as `by_lps` would solve."""
    pulls = lifting.pulls()
    return sum(
        2 * len(level.operands) * len(_open(lifting, level, pulls)) for level in lifting.neurons.levels
    )


def by_lps(lifting: Lifting) -> bool:
    """Minimise and maximise operands over the LP, level by level. False if it has no point."""
    levels, pulls = list(lifting.neurons.levels), lifting.pulls()
    while levels and not lifting.ranges.empty:
        batch: list[tuple[Level, np.ndarray]] = []
        while levels and 2 * sum(len(chosen) for _, chosen in batch) < BATCH:
            level = levels.pop(0)
            if len(chosen := _open(lifting, level, pulls)):
                batch.append((level, chosen))
        if batch:
            master = lifting.formulate().master
            master.add_rows(
                sp.csr_array(lifting.cost[None]), np.array([-np.inf]), np.array([_ceiling(lifting)])
            )
            feasible = _narrow(lifting, master, batch)
            master.close()
            if not feasible:
                return False
            lifting.sweep()
    return by_rows(lifting)


def _ceiling(lifting: Lifting) -> float:
    """Points that are worse need not be kept. The best plan itself stays, to be searched around."""
    tracker = lifting.search.tracker
    if tracker.best is None or not lifting.priced:
        return np.inf
    return tracker.value + max(0.1 * tracker.tolerance(tracker.value), 1e-7 * abs(tracker.value))


def _open(lifting: Lifting, level: Level, pulls: np.ndarray) -> np.ndarray:
    """The level's neurons whose rows would gain from narrower ranges."""
    (lo, hi), (least, greatest) = (
        lifting.ranges.operands[0, :, level.columns],
        lifting.ranges.columns[:, level.columns],
    )
    if level.curve is RELU:
        return np.flatnonzero((lo < 0) & (hi > 0) & (pulls[1, level.columns] > 0))
    return np.flatnonzero((least < greatest) & pulls[:, level.columns].any(0) & bool(level.operands))


def _narrow(lifting: Lifting, master: RescaledMaster, batch: list[tuple[Level, np.ndarray]]) -> bool:
    tracker, ranges = lifting.search.tracker, lifting.ranges
    parts = [(level, chosen, index) for level, chosen in batch for index in range(len(level.operands))]
    rows = sp.vstack([level.operands[index].matrix[chosen] for level, chosen, index in parts], format="csr")
    neuron = np.concatenate([level.start + chosen for level, chosen, _ in parts])
    operand = np.concatenate([np.full(len(chosen), index) for _, chosen, index in parts])
    kinked = np.concatenate([np.full(len(chosen), level.curve is RELU) for level, chosen, _ in parts])
    # Both ends as lower bounds: of the operand, and of its negative.
    signs = np.array([[1.0], [-1.0]])
    least, error = signs * ranges.operands[operand, :, neuron].T, ranges.errors[operand, neuron]
    width = np.nan_to_num(-least.sum(0), posinf=0.0)
    pending = np.tile(np.isfinite(error), (2, 1))
    for side, index in np.ndindex(pending.shape):
        if not pending[side, index] or (kinked[index] and least[1 - side, index] >= 0):
            continue
        tracker.checkpoint()
        cost, entries = np.zeros(rows.shape[1]), slice(*rows.indptr[index : index + 2])
        cost[rows.indices[entries]] = signs[side] * rows.data[entries]
        master.set_cost(cost)
        answer = master.solve_lp(tracker.remaining)
        lifting.meter.lp(master)
        if answer.outcome == "infeasible":
            return False
        padding = error[index] + PADDING * width[index] + 1e-9 * abs(answer.bound)
        least[side, index] = max(least[side, index], answer.bound - padding)
        for point in answer.points:
            pending &= signs * (rows @ point[: rows.shape[1]]) > least + REACHED * width
    ranges.operands[operand, :, neuron] = (signs * least).T
    return True
