"""Last touches to a convex solve. Each is cheap, and only ever offers points."""

import numpy as np
import scipy.sparse as sp

from nnoa.search.context import Search
from nnoa.search.local.moves import Links, Moves
from nnoa.search.outer import nlp

POLISHED_VARIABLES, POLISH_CALLS = 60, 25
WIDE = 1e6  # a range over which the master's tolerance on slopes can add up
SCREENED, CHECKED = 100, 12  # neighbours


def polish(search: Search) -> None:
    """A gap of 1e-4 leaves x good to about 1e-2. On a small problem, the rest is cheap."""
    best, program = search.tracker.best, search.program
    if best is not None and program.needs.any() and (~program.integer & (program.lb < program.ub)).any():
        found = nlp.solve_fixed(search, best.x, POLISHED_VARIABLES, POLISH_CALLS)
        if found is not None:
            search.tracker.offer(found)


def meet_neighbours(search: Search) -> None:
    """A tight master meets few plans. The best one's neighbours make useful alternatives."""
    program, best = search.program, search.tracker.best
    if best is None or not (program.integer & (program.lb < program.ub)).any():
        return
    search.tracker.checkpoint()
    moves = Moves(program, Links(program), search.rng)
    singles = moves.singles(best.x, SCREENED)
    with np.errstate(invalid="ignore"):  # of infinite bounds
        points = moves.apply(
            best.x, sp.vstack([singles, moves.pairs(best.x, singles, SCREENED)], format="csr")
        )
    activity, slack = (program.matrix @ points.T).T, search.options.feasibility_tol
    points = points[((program.row_lo - slack <= activity) & (activity <= program.row_hi + slack)).all(1)]
    if len(points) > CHECKED:
        values, slopes = _tangent(search, best.x)
        steps = points - best.x
        # What breaks a convex row's tangent breaks the row.
        hopeless = (program.excess(points, values + (slopes @ steps.T).T) > slack).any(1)
        change = steps @ (program.cost + slopes.T @ program.piece_cost)
        points = points[np.lexsort((np.abs(change), hopeless))[:CHECKED]]
    search.tracker.offer(points)


def slides_away(search: Search) -> bool:
    """Whether a slope too gentle for the master to see leads, far along a free variable, past the bound."""
    program, tracker = search.program, search.tracker
    loose = (program.ub - program.lb > WIDE) & (search.oracle.pieces.support.sum(0) > 0)
    if tracker.best is None or not loose.any():
        return False
    x, value, contradictions = tracker.best.x, tracker.value, tracker.contradictions
    gradient = np.where(loose, program.cost + _tangent(search, x)[1].T @ program.piece_cost, 0.0)
    gradient[np.where(gradient > 0, x <= program.lb, x >= program.ub)] = 0.0
    if gradient.any():
        for length in np.geomspace(1.0, 1e15, 16):
            before, (value,) = value, tracker.offer(x - length * gradient / np.abs(gradient).max())
            if not value <= before:
                break
    return tracker.contradictions > contradictions


def _tangent(search: Search, x: np.ndarray) -> tuple[np.ndarray, sp.csr_array]:
    """The pieces' values and slopes [P, n], with infinite slopes left out."""
    support = search.oracle.pieces.support
    (values,), (slopes,) = search.oracle.tangents(x[None])
    slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
    return values, sp.csr_array((slopes, support.indices, support.indptr), shape=support.shape)
