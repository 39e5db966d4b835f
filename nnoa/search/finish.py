"""Last touches to a convex solve. Each is cheap, and only ever offers points."""

import numpy as np
import scipy.sparse as sp

from nnoa.search.context import Search
from nnoa.search.local.moves import Links, Moves
from nnoa.search.outer import nlp

POLISHED_VARIABLES, POLISH_CALLS = 60, 25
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
        support, steps = search.oracle.pieces.support, points - best.x
        slopes = np.nan_to_num(search.oracle.tangents(best.x[None])[1][0], posinf=0.0, neginf=0.0)
        by_piece = sp.csr_array((slopes, support.indices, support.indptr), shape=support.shape)
        # A step that promises much is likely to break a module row, and one that costs much is of no use.
        change = steps @ (program.cost + by_piece.T @ program.piece_cost)
        points = points[np.argsort(np.abs(change), kind="stable")[:CHECKED]]
    search.tracker.offer(points)
