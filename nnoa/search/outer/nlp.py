"""Small continuous subproblems, for SciPy's SLSQP. What it returns is a guess until it is checked."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sp

from nnoa.search.context import Search

MAX_VARIABLES, MAX_ROWS = 400, 2000  # SLSQP is dense
MAX_CALLS = 150
UNDEFINED = 1e12  # stands in for NaN, in scaled terms, so that the line search backs off

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]


def solve_fixed(
    search: Search, x: np.ndarray, max_variables: int = MAX_VARIABLES, calls: int = MAX_CALLS
) -> np.ndarray | None:
    """The best continuous values for the integers of x, or None if the subproblem does not suit SLSQP."""
    fixed = search.program.fix_integers(x, search.options.feasibility_tol)
    return _minimise(search, x, fixed.lb, fixed.ub, None, max_variables, calls)


def solve_relaxed(search: Search, x: np.ndarray, max_variables: int = MAX_VARIABLES) -> np.ndarray | None:
    """The optimum with integrality dropped."""
    return _minimise(search, x, search.program.lb, search.program.ub, None, max_variables)


def project(search: Search, x: np.ndarray) -> np.ndarray | None:
    """The nearest feasible point to x, with integrality dropped."""

    def distance(point: np.ndarray) -> tuple[float, np.ndarray]:
        return float((point - x) @ (point - x)) / 2, point - x

    return _minimise(search, x, search.program.lb, search.program.ub, distance, MAX_VARIABLES)


class _Spent(Exception):
    """Ends SLSQP at its current point: on a kink, its line searches would go on for long."""


class _Functions:
    """The objective and the module rows over the free variables, from one module call per point."""

    def __init__(
        self, search: Search, base: np.ndarray, free: np.ndarray, objective: Objective | None
    ) -> None:
        self._search, self._base, self._free, self._objective = search, base, free, objective
        program = search.program
        self._linear = np.vstack([program.cost[free], program.nl_matrix[:, free].toarray()])
        self._weights = sp.vstack([sp.csr_array(program.piece_cost[None]), program.nl_weights], format="csr")
        self._last: np.ndarray | None = None
        self.calls = 0

    def point(self, z: np.ndarray) -> np.ndarray:
        x = self._base.copy()
        x[self._free] = z
        return np.clip(x, self._search.program.lb, self._search.program.ub)

    def __call__(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Values [1 + rows] and their Jacobian; the objective comes first."""
        if self._last is None or not np.array_equal(z, self._last):
            self._last, self._found = z.copy(), self._evaluate(self.point(z))
        return self._found

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        search, program = self._search, self._search.program
        search.tracker.checkpoint()
        self.calls += 1
        pieces, slopes = search.oracle.tangents(x[None])
        slopes = np.nan_to_num(slopes[0], nan=0.0, posinf=UNDEFINED, neginf=-UNDEFINED)
        by_piece = search.oracle.pieces.jacobian(slopes)
        jacobian = self._linear + (self._weights @ by_piece).toarray()[:, self._free]
        values = np.append(program.objective(x[None], pieces), program.activities(x[None], pieces))
        if self._objective is not None:
            values[0], gradient = self._objective(x)
            jacobian[0] = gradient[self._free]
        return values, jacobian


def _minimise(
    search: Search,
    x: np.ndarray,
    lb: np.ndarray,
    ub: np.ndarray,
    objective: Objective | None,
    max_variables: int,
    calls: int = MAX_CALLS,
) -> np.ndarray | None:
    program = search.program
    free = np.flatnonzero(lb < ub)
    touched = np.flatnonzero(np.diff(program.matrix[:, free].indptr))
    if (lb > ub).any() or len(free) > max_variables or len(touched) + len(program.nl_lo) > MAX_ROWS:
        return None
    x = np.clip(x, lb, ub)
    if len(free) == 0:
        return x
    functions = _Functions(search, x, free, objective)
    # Slopes may be infinite on a bound, so the start is a little way inside.
    inset = 1e-6 * np.minimum(ub - lb, 1 + np.abs(x))[free]
    start = np.clip(x[free], lb[free] + inset, ub[free] - inset)
    values, jacobian = functions(start)
    if not np.isfinite(values).all():
        return None
    unit = np.clip(np.abs(start), np.minimum((ub - lb)[free], 1.0), None)
    scale = np.linalg.norm(jacobian * unit, axis=1)
    scale[0] = 1.0 if objective is not None else max(scale[0], 1e-3 * abs(values[0]))
    scale[scale == 0] = 1.0

    def cost(z: np.ndarray) -> tuple[float, np.ndarray]:
        found, slopes = functions(z * unit)
        rise = (found[0] - values[0]) / scale[0] if np.isfinite(found[0]) else UNDEFINED
        return rise, slopes[0] * unit / scale[0]

    constraints = _module_rows(search, functions, unit, scale[1:]) + _linear_rows(
        search, x, free, touched, unit
    )
    bounds = scipy.optimize.Bounds(lb[free] / unit, ub[free] / unit)

    def stop_when_spent(z: np.ndarray) -> None:
        if functions.calls >= calls:
            raise _Spent(z)

    try:
        found = scipy.optimize.minimize(
            cost,
            start / unit,
            jac=True,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            callback=stop_when_spent,
            options={"maxiter": calls, "ftol": 1e-10},
        ).x
    except _Spent as spent:
        (found,) = spent.args
    return functions.point(found * unit) if np.isfinite(found).all() else None


def _module_rows(search: Search, functions: _Functions, unit: np.ndarray, scale: np.ndarray) -> list[dict]:
    program = search.program
    capped, floored = np.flatnonzero(np.isfinite(program.nl_hi)), np.flatnonzero(np.isfinite(program.nl_lo))
    rows, limit = np.append(capped, floored), np.append(program.nl_hi[capped], program.nl_lo[floored])
    factor = np.append(-np.ones(len(capped)), np.ones(len(floored))) / scale[rows]

    def slack(z: np.ndarray) -> np.ndarray:
        found = factor * (functions(z * unit)[0][1 + rows] - limit)
        return np.where(np.isfinite(found), found, -UNDEFINED)

    def slopes(z: np.ndarray) -> np.ndarray:
        return factor[:, None] * functions(z * unit)[1][1 + rows] * unit

    return [{"type": "ineq", "fun": slack, "jac": slopes}] if len(rows) else []


def _linear_rows(
    search: Search, x: np.ndarray, free: np.ndarray, rows: np.ndarray, unit: np.ndarray
) -> list[dict]:
    program = search.program
    own = program.matrix[rows][:, free].toarray()
    shift = program.matrix[rows] @ x - own @ x[free]
    norm = np.linalg.norm(own * unit, axis=1)
    matrix = own * unit / norm[:, None]
    lo, hi = (program.row_lo[rows] - shift) / norm, (program.row_hi[rows] - shift) / norm
    equal = np.flatnonzero(lo == hi)
    floored, capped = np.isfinite(lo) & (lo < hi), np.isfinite(hi) & (lo < hi)
    sides = [("ineq", np.vstack([matrix[floored], -matrix[capped]]), np.append(lo[floored], -hi[capped]))]
    if len(equal):
        # SLSQP stops at dependent equations.
        triangle, order = scipy.linalg.qr(matrix[equal].T, mode="r", pivoting=True)
        equal = equal[order[: (np.abs(np.diag(triangle)) > 1e-10).sum()]]
        sides.append(("eq", matrix[equal], lo[equal]))
    return [
        {"type": kind, "fun": lambda z, a=a, b=b: a @ z - b, "jac": lambda z, a=a: a}
        for kind, a, b in sides
        if len(b)
    ]
