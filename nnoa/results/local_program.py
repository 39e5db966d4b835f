"""A neighbourhood as a linear program, in which each piece is the worst of its sampled tangents.

Its optimum is the plan, moved onto the kinks and rows that it nearly meets, so its multipliers do not need
the plan to be exact.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import entries_in, rows_of
from nnoa.results.neighbourhood import RADII, Neighbourhood

UNIT = 1e-2  # of a step, so that the solver's tolerances are far below the radii
TIGHT = 1e-7  # a slack that counts as none
_ALIKE = 1e-4  # Slopes that differ by this share are one slope.
# In several variables, samples miss some of the sides of the kinks that meet at a plan. Slopes stretched
# about their mean stand in for those, a little way out so that they count only where the true ones fail.
_STRETCHES, _SET_BACK = (3.0, -2.0), 1e-3


@dataclass(frozen=True, eq=False)
class LocalOptimum:
    """Of `matrix @ v <= limit`, with the neighbourhood's rows first. A multiplier is what a unit saves."""

    matrix: sp.csr_array
    equal: np.ndarray
    tight: np.ndarray
    multipliers: np.ndarray  # in units of `worth`
    worth: np.ndarray  # for each row, in objective per unit of the user's row
    unsound: np.ndarray  # tangents that misstate their piece
    gain: float  # over the plan
    held: float  # the part of that gain that grows with the radius


def solve_near(near: Neighbourhood) -> LocalOptimum | None:
    """None if the program has no optimum."""
    found = _solve(near, np.where(near.equal, 0.0, 1.0))
    curved = near.equal & (np.diff(near.weights.indptr) > 0)
    if found is not None and curved.any():  # An equality presses its pieces as its multiplier's sign says.
        found = _solve(near, np.where(near.equal, np.sign(found.multipliers[: len(curved)]), 1.0)) or found
    return found


def _solve(near: Neighbourhood, pressure: np.ndarray) -> LocalOptimum | None:
    """A piece has a column for each way it is used: bounded above (1), below (-1), or as linear (0)."""
    from scipy.optimize import linprog

    n, rows = len(near.cost), len(near.slack)
    uses = sp.vstack([near.weights, sp.csr_array(near.piece_cost[None])], format="coo")
    ways = (np.sign(uses.data) * np.append(pressure, 1.0)[uses.row]).astype(int)
    kinds, column = np.unique(3 * uses.col.astype(int) + ways + 1, return_inverse=True)
    piece, way = kinds // 3, kinds % 3 - 1
    cuts, margins, owner, size = _tangents(near, piece, way)
    on_pieces = sp.csr_array((uses.data * size[column], (uses.row, column)), shape=(rows + 1, len(kinds)))
    own = sp.hstack([sp.vstack([near.matrix, sp.csr_array(near.cost[None])]), on_pieces], format="csr") * UNIT
    cost, width = own[[rows]].toarray()[0], n + len(kinds)

    radius = np.where(np.bincount(near.support.indices, minlength=n) > 0, RADII[-1], np.inf)
    reach = np.concatenate([near.hi, -near.lo])
    steps = sp.eye_array(n, width, format="csr")
    matrix = sp.vstack([own[:rows], cuts, steps, -steps], format="csr")
    limit = np.concatenate([near.slack, margins / UNIT, np.minimum(reach, np.tile(radius, 2)) / UNIT])
    equal = np.concatenate([near.equal, way[owner] == 0, np.zeros(2 * n, bool)])
    scales = abs(matrix).max(axis=1).toarray().ravel() if width else np.zeros(len(limit))
    scales[scales == 0] = 1.0
    matrix, limit, unit = (
        sp.diags_array(1 / scales) @ matrix,
        limit / scales,
        np.abs(cost).max(initial=0) or 1.0,
    )

    multipliers, point = np.zeros(len(limit)), np.zeros(width)
    if width:
        below = np.isfinite(limit) & ~equal
        found = linprog(cost / unit, matrix[below], limit[below], matrix[equal], limit[equal], (None, None))
        if found.status != 0:
            return None
        multipliers[below], multipliers[equal] = (
            np.maximum(-found.ineqlin.marginals, 0),
            -found.eqlin.marginals,
        )
        point = found.x
    tight = equal | (multipliers != 0) | (limit - matrix @ point <= TIGHT)
    unsound = np.where(
        way > 0, near.unsound[0, piece], near.unsound[1, piece] | (near.unsound[0, piece] & (way == 0))
    )
    (fence,) = (reach > np.tile(radius, 2)).nonzero()
    fence += len(limit) - 2 * n
    return LocalOptimum(
        matrix=sp.csr_array(matrix),
        equal=equal,
        tight=tight,
        multipliers=multipliers,
        worth=unit / scales,
        unsound=np.concatenate([np.zeros(rows, bool), unsound[owner], np.zeros(2 * n, bool)]),
        gain=-float(cost @ point),
        held=unit * float(multipliers[fence] @ limit[fence]),
    )


def _tangents(
    near: Neighbourhood, piece: np.ndarray, way: np.ndarray
) -> tuple[sp.csr_array, np.ndarray, np.ndarray, np.ndarray]:
    """Rows `way * (slopes @ d - t) <= margin`, each one's column of t, and the unit of each of those."""
    support, n = near.support, len(near.cost)
    lengths, of_entry = np.diff(support.indptr), rows_of(support)
    adds = sp.csr_array(
        (np.ones(support.nnz), np.arange(support.nnz), support.indptr), (len(lengths), support.nnz)
    )

    def norm(slopes: np.ndarray) -> np.ndarray:
        return (adds @ np.abs(slopes).T).T

    defined = np.isfinite(near.errors)
    slopes = np.where(defined[:, of_entry], near.slopes, 0.0)
    nearest = len(slopes) // len(RADII)
    mean = slopes[:nearest].sum(0) / np.maximum(defined[:nearest].sum(0), 1)[of_entry]
    size = norm(slopes).max(0, initial=0.0)
    size[size == 0] = 1.0
    # The nearest tangents pass through the plan. Any other is moved out by as much as it misses that.
    margins = np.abs(near.errors)
    margins[:nearest] = 0.0
    apart = norm(slopes - mean)
    wanted = defined & (apart > _ALIKE * size)
    parts = [
        (mean[None], np.zeros((1, len(size))), ~wanted[:nearest].any(0, keepdims=True)),
        (slopes, margins, wanted),
    ]
    for stretch in _STRETCHES:
        stretched = abs(stretch) * (margins + _SET_BACK * apart)
        parts.append((mean + stretch * (slopes - mean), stretched, wanted & (lengths > 1)))
    slopes, margins, wanted = (np.concatenate(part) for part in zip(*parts, strict=True))

    wanted = wanted[:, piece] & (way != 0)
    wanted[0] |= way == 0
    sample, owner = wanted.nonzero()
    row, entry = entries_in(support, piece[owner])
    side = np.where(way[owner] < 0, -1.0, 1.0)
    values = side[row] * slopes[sample[row], entry] / size[of_entry[entry]]
    places = (np.append(row, np.arange(len(owner))), np.append(support.indices[entry], n + owner))
    cuts = sp.csr_array((np.append(values, -side), places), shape=(len(owner), n + len(piece)))
    cuts.eliminate_zeros()
    return cuts, margins[sample, piece[owner]] / size[piece[owner]], owner, size[piece]
