"""The proof of "unbounded": a direction that improves for ever and that no module can see."""

import numpy as np
import scipy.sparse as sp

from nnoa.search.context import Search


def has_improving_ray(search: Search) -> bool:
    """If so, any feasible point can be improved without limit, whatever the modules' curvature."""
    program = search.program
    seen = np.zeros(len(program.lb), dtype=bool)
    seen[search.oracle.pieces.support[np.flatnonzero(program.needs.any(0))].indices] = True
    lb, ub = -1.0 * (np.isinf(program.lb) & ~seen), 1.0 * (np.isinf(program.ub) & ~seen)
    cost = np.where(lb < ub, program.cost, 0.0)
    if not (np.minimum(cost * lb, cost * ub) < 0).any():
        return False
    matrix = sp.csr_array(sp.vstack([program.matrix, program.nl_matrix], format="csr"))
    lo = np.where(np.isfinite(np.append(program.row_lo, program.nl_lo)), 0.0, -np.inf)
    hi = np.where(np.isfinite(np.append(program.row_hi, program.nl_hi)), 0.0, np.inf)
    master = search.session.master(lb, ub, cost / np.abs(cost).max(), np.zeros(len(lb), dtype=bool))
    master.add_rows(matrix, lo, hi)
    ray = master.solve_lp(search.tracker.remaining).x
    master.close()
    if ray is None:
        return False
    # The LP's tolerances are absolute, and any real drift would meet its row in the end.
    ray = np.clip(ray, lb, ub)
    drift, rounding = matrix @ ray, 1e-12 * (abs(matrix) @ np.abs(ray))
    return bool(
        cost @ ray < -1e-9 * (np.abs(cost) @ np.abs(ray))
        and ((lo - rounding <= drift) & (drift <= hi + rounding)).all()
    )
