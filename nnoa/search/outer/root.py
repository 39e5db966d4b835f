"""Before any MILP: tighten the LP relaxation, and round it to a first plan."""

import numpy as np

from nnoa.master.protocol import Settings
from nnoa.search.outer import nlp
from nnoa.search.outer.cutter import Cutter
from nnoa.search.outer.refine import DENSE, SMALL_NLP, Refiner
from nnoa.search.outer.relaxation import MasterPoint

ROUNDS = 100
PATIENCE = 5  # rounds
DIVE_NODES = 200
WHOLE = 1e-6


def tighten_relaxation(cutter: Cutter, time_share: float) -> MasterPoint | None:
    """Cut the LP until its bound settles. Returns its last point, or None if it has none."""
    search, relaxation, tracker = cutter.search, cutter.relaxation, cutter.search.tracker
    reserve = (1 - time_share) * tracker.remaining if np.isfinite(tracker.remaining) else -np.inf
    leaves = relaxation.leaves
    if (leaves.dimension[leaves.layer == 0] >= 2 * DENSE).any():
        optimum = nlp.solve_relaxed(search, search.anchors[0], SMALL_NLP)
        if optimum is not None:
            tracker.offer(optimum)
            cutter.cut_at(optimum)
    objectives: list[float] = []
    for _ in range(ROUNDS):
        answer = relaxation.solve_lp()
        tracker.raise_bound(answer.bound)
        if answer.outcome != "optimal" or tracker.closed:
            return None
        point = answer.points[0]
        visit = cutter.separate(point)
        tracker.show("relaxation")
        objectives.append(point.objective)
        tolerance = tracker.tolerance(point.objective)
        nearly_feasible = (visit.excess <= 1e-2 * relaxation.scales.rows).all()
        gain = objectives[-1] - objectives[-2] if len(objectives) > 1 else np.inf
        settled = nearly_feasible and max(visit.objective - point.objective, gain) <= 0.2 * tolerance
        stalled = len(objectives) > PATIENCE and abs(objectives[-1] - objectives[-1 - PATIENCE]) <= tolerance
        if not visit.added or tracker.remaining < reserve or (not point.boxed and (settled or stalled)):
            break
    return point


def dive(cutter: Cutter, refiner: Refiner, point: MasterPoint) -> None:
    """Keep the integers that the LP left whole, and let a short MILP choose the others."""
    tracker, integer = cutter.search.tracker, cutter.search.program.integer
    whole = integer & (np.abs(point.x - np.round(point.x)) < WHOLE)
    if (whole == integer).all():
        tracker.offer(point.x)
        refiner.refine(point.x)
        return
    if whole.sum() < integer.sum() / 2:
        return
    gap = 0.1 * tracker.tolerance(point.objective)
    settings = Settings(0.5 * tracker.remaining, 0.0, gap, tracker.cutoff, DIVE_NODES, cutting_planes=False)
    with cutter.relaxation.fixed(np.flatnonzero(whole), np.round(point.x[whole])):
        answer = cutter.relaxation.solve_milp(settings)
    for found in answer.points[:1]:
        tracker.offer(found.x)
        cutter.separate(found)
        refiner.refine(found.x)
