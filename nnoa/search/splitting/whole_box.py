"""The bound of last resort, however loose: one enclosure of the whole box, and one LP."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import torch

from nnoa.analysis.enclosure.forward import enclose
from nnoa.model.names import element_name
from nnoa.search.context import Search
from nnoa.search.method import Progress, Prover
from nnoa.search.splitting.frame import Frame, as_array
from nnoa.search.splitting.simplex import least
from nnoa.search.splitting.statement import Statement
from nnoa.search.stores import Stores

MAX_SLOPES = 10_000_000  # in one layer. Beyond it the outputs get ranges, and no planes
HUGE = 1e12  # a larger number would only harm the master's numerics
QUICK_VARIABLES = 2_000


def _head_start(search: Search) -> float:
    """On a large problem a first plan matters more."""
    return np.inf if len(search.program.lb) <= QUICK_VARIABLES else 0.0


def _rounds(search: Search) -> Iterator[Progress]:
    """If there is none, the tracker is told why."""
    tracker, statement = search.tracker, Statement.build(search, Stores.alone(search))
    with np.errstate(all="ignore"):
        bound = _bound(search, statement)
    if bound == -np.inf:
        tracker.obstacle = _obstacle(search, statement)
    tracker.raise_bound(min(bound, tracker.value))
    yield from ()


def _bound(search: Search, statement: Statement) -> float:
    tape, n, m = statement.tape, statement.shape[1], 1 + statement.curved
    (cost,), (constant,), (floor,), (ceiling,) = (
        statement.cost,
        statement.constant,
        statement.lo,
        statement.hi,
    )
    frame = Frame(statement, statement.lb, statement.ub)
    sloped = max(len(statement.inputs) * tape.widest, m * n) <= MAX_SLOPES
    found = enclose(tape, frame.lo, frame.hi, free=None if sloped else torch.arange(0, device=tape.device))
    if found.empty[0]:
        return np.inf
    lo, hi = as_array(found.lo[0]), as_array(found.hi[0])
    bound = constant + lo[0] + least(cost, statement.lb[0], statement.ub[0])
    if not (len(floor) or sloped):
        return float(np.fmax(bound, -np.inf))

    lb, ub = (
        np.r_[statement.lb[0], np.where(np.abs(lo) < HUGE, lo, -np.inf)],
        np.r_[statement.ub[0], np.where(np.abs(hi) < HUGE, hi, np.inf)],
    )
    master = search.session.master(lb, ub, np.r_[cost, 1.0, np.zeros(m - 1)], np.zeros(n + m, bool))
    outputs = sp.csr_array((np.ones(m - 1), (np.arange(m - 1), np.arange(1, m))), (len(floor), m))
    (slack,) = statement.tolerance
    master.add_rows(sp.hstack([statement.matrix, outputs], "csr"), floor - slack, ceiling + slack)
    for plane, side in ((found.lower, -1), (found.upper, 1)) if sloped else ():
        (level,), (slopes,) = frame.columns(plane, side)
        rows = np.flatnonzero(np.abs(level) + np.abs(slopes).sum(1) < HUGE)
        matrix = sp.hstack([sp.csr_array(-slopes), sp.eye_array(m)], "csr")[rows]
        master.add_rows(side * matrix, np.full(len(rows), -np.inf), side * level[rows])
    solution = master.solve_lp(search.tracker.remaining)
    master.close()
    priced = np.inf if solution.outcome == "infeasible" else constant + solution.bound
    return float(np.fmax(bound, priced))


def _obstacle(search: Search, statement: Statement) -> str:
    if statement.tape.obstacle:
        return statement.tape.obstacle
    endless, read = np.isinf(statement.ub - statement.lb)[0], np.zeros(statement.shape[1], bool)
    read[statement.inputs] = True
    read[statement.sums.indices] = True
    for suspects in read, statement.cost[0] != 0:
        if len(columns := np.flatnonzero((endless & suspects)[: len(statement.free)])):
            name = element_name(search.form.variables, int(statement.free[columns[0]]))
            return f"variable {name!r} is unbounded"
    return "a division, logarithm or exponential may be infinite within the variables' bounds"


WHOLE_BOX = Prover(lambda search: search.tracker.bound == -np.inf, _rounds, _head_start)
