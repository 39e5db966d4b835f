"""The nearest point that is whole and meets the linear rows, from the master."""

import numpy as np
import scipy.sparse as sp

from nnoa.master.protocol import Settings
from nnoa.search.context import Search
from nnoa.search.dense.functions import units

CONTINUOUS_COST = 0.1  # per unit, against 1 for an integer's step: refinement moves those anyway
NODES = 200


def repair(search: Search, target: np.ndarray, insist: bool = False) -> np.ndarray | None:
    """With `insist`, go past the node limit for a first point. None if there is none, or none was found.

    An integer is its floor, a binary for the step to its ceiling, and whole steps beyond either, so the
    distance is linear and the LP is tight.
    """
    program, n = search.program, len(target)
    floor = np.where(program.integer, np.floor(target), target)
    ceiling = np.where(program.integer, np.ceil(target), target)
    far = np.where(program.integer, 1.0, CONTINUOUS_COST / units(search, target))
    cost = np.concatenate([1 - 2 * (target - floor), far, far])
    room = np.concatenate([ceiling - floor, program.ub - ceiling, floor - program.lb])
    used = np.flatnonzero(room > 0)
    if len(used) == 0:
        return floor
    steps = sp.hstack([sp.eye_array(n), sp.eye_array(n), -sp.eye_array(n)], format="csc")[:, used]
    master = search.session.master(
        np.zeros(len(used)), room[used], cost[used], np.tile(program.integer, 3)[used]
    )
    activity = program.matrix @ floor
    master.add_rows(
        sp.csr_array(program.matrix @ steps), program.row_lo - activity, program.row_hi - activity
    )
    found = master.solve_milp(
        Settings(search.tracker.remaining, rel_gap=0.05, abs_gap=0.25, node_limit=NODES, cutting_planes=False)
    )
    if found.x is None and insist and found.outcome != "infeasible":
        found = master.solve_milp(Settings(search.tracker.remaining, abs_gap=1e20))
    master.close()
    search.tracker.checkpoint()
    if found.x is None:
        return None
    point = floor + steps @ found.x
    return np.clip(np.where(program.integer, np.round(point), point), program.lb, program.ub)
