"""The convex hull of a block's settings, as a few extra columns and rows.

Setting s gets a weight w_s and a copy x_s of each variable, with lo_s w_s <= x_s <= hi_s w_s. A tangent
then reads mu_s >= slope . x_s + intercept w_s. With a single flag, this is the perspective cut.
"""

from dataclasses import dataclass

import numpy as np

from nnoa.search.outer.blocks import Family


@dataclass(frozen=True, eq=False)
class Hulls:
    """Matrices are [blocks, rows, local]. Local columns: a block's variables, its new columns, and 1."""

    weights: np.ndarray  # a row per setting
    copies: np.ndarray  # a row per cell
    cells: np.ndarray  # setting * variables + variable, wherever lo < hi
    inequalities: np.ndarray  # each row is <= 0
    equations: np.ndarray  # each row is == 0
    lb: np.ndarray  # [blocks, new columns]
    ub: np.ndarray
    integer: np.ndarray


def build_hulls(family: Family, integer: np.ndarray) -> Hulls:
    """`integer` marks a block's own variables. Whatever can be written in old columns is."""
    lo, hi = family.lo, family.hi
    blocks, count, size = lo.shape
    corners = np.column_stack([lo[0][:, integer], np.ones(count)])
    binary = bool((np.ptp(corners, axis=0) <= 1).all())
    simplex = binary and corners.shape == (count, count) and abs(np.linalg.det(corners)) > 0.5
    new_weights, free = 0 if simplex else count, lo[0] < hi[0]
    added = new_weights + int(np.maximum(free.sum(0) - 1, 0).sum())
    lb, ub = np.zeros((blocks, added)), np.ones((blocks, added))
    column = np.eye(size + added + 1)

    known = column[[*np.flatnonzero(integer), -1]]
    if simplex:
        weights = np.round(np.linalg.inv(corners.T), 12) @ known
        inequalities, equations = list(-weights[~free.any(1)]), []
    else:
        weights = column[size : size + count]
        inequalities, equations = [], list(corners.T @ weights - known)

    copies: dict[int, np.ndarray] = {}
    new = new_weights
    for j in np.flatnonzero(~integer).tolist():
        settings = np.flatnonzero(free[:, j]).tolist()
        rest = column[j] - np.where(free[:, j], 0.0, lo[..., j]) @ weights
        for s in settings[1:]:
            copies[s * size + j] = column[size + new]
            lb[:, new], ub[:, new] = np.minimum(lo[:, s, j], 0.0), np.maximum(hi[:, s, j], 0.0)
            rest, new = rest - column[size + new], new + 1
        if settings:
            copies[settings[0] * size + j] = rest
        else:
            equations.append(rest)
        for s in settings:
            copy = copies[s * size + j]
            inequalities += [lo[:, s, [j]] * weights[s] - copy, copy - hi[:, s, [j]] * weights[s]]

    def stack(rows: list[np.ndarray]) -> np.ndarray:
        shape = blocks, len(column)
        return np.reshape([np.broadcast_to(row, shape) for row in rows], (-1, *shape)).swapaxes(0, 1)

    # Binary settings are corners of a cube, so whole variables already single one out.
    whole = np.tile((np.arange(added) < new_weights) & (family.required and not binary), (blocks, 1))
    cells = np.array(list(copies), dtype=int)
    matrices = stack(list(weights)), stack(list(copies.values()))
    return Hulls(*matrices, cells, stack(inequalities), stack(equations), lb, ub, whole)
