"""The convex hull of a block's settings, as a few extra columns and rows.

Setting s gets a weight w_s and a copy x_s of each variable, with lo_s w_s <= x_s <= hi_s w_s. A tangent
then reads mu_s >= slope . x_s + intercept w_s. With a single flag, this is the perspective cut.
"""

from dataclasses import dataclass

import numpy as np

from nnoa.search.outer.blocks import Block


@dataclass(frozen=True, eq=False)
class Hull:
    """Matrices act on local columns: the block's variables, the new columns, and the constant 1."""

    weights: np.ndarray  # [settings, local]
    copies: dict[tuple[int, int], np.ndarray]  # (setting, variable) -> [local], where lo < hi
    inequalities: np.ndarray  # each row is <= 0
    equations: np.ndarray  # each row is == 0
    lb: np.ndarray  # of the new columns
    ub: np.ndarray
    integer: np.ndarray


def build_hull(block: Block, integer: np.ndarray) -> Hull:
    """`integer` marks the block's own variables. Whatever can be written in old columns is."""
    lo, hi = block.lo, block.hi
    count, size = lo.shape
    corners = np.column_stack([lo[:, integer], np.ones(count)])
    binary = bool((np.ptp(lo[:, integer], axis=0) <= 1).all())
    simplex = binary and corners.shape == (count, count) and abs(np.linalg.det(corners)) > 0.5
    new_weights = 0 if simplex else count
    free = lo < hi
    new_copies = int(np.maximum(free.sum(0) - 1, 0).sum())
    width = size + new_weights + new_copies + 1
    lb, ub = np.zeros(new_weights + new_copies), np.ones(new_weights + new_copies)

    def column(index: int) -> np.ndarray:
        return np.eye(1, width, index)[0]

    known = np.array([column(j) for j in (*np.flatnonzero(integer), width - 1)])
    if simplex:
        weights = np.round(np.linalg.inv(corners.T), 12) @ known
        inequalities, equations = [-weights[s] for s in np.flatnonzero(~free.any(1))], []
    else:
        weights = np.eye(count, width, size)
        inequalities, equations = [], list(corners.T @ weights - known)

    copies: dict[tuple[int, int], np.ndarray] = {}
    added = new_weights
    for j in np.flatnonzero(~integer).tolist():
        settings = np.flatnonzero(free[:, j]).tolist()
        rest = column(j) - np.where(free[:, j], 0.0, lo[:, j]) @ weights
        for s in settings[1:]:
            copies[s, j] = column(size + added)
            lb[added], ub[added] = min(lo[s, j], 0.0), max(hi[s, j], 0.0)
            rest, added = rest - copies[s, j], added + 1
        if settings:
            copies[settings[0], j] = rest
        else:
            equations.append(rest)
        for s in settings:
            inequalities += [lo[s, j] * weights[s] - copies[s, j], copies[s, j] - hi[s, j] * weights[s]]

    # Binary settings are corners of a cube, so whole variables already single one out.
    whole = (np.arange(len(lb)) < new_weights) & (block.required and not binary)
    return Hull(
        weights,
        copies,
        np.reshape(inequalities, (-1, width)),
        np.reshape(equations, (-1, width)),
        lb,
        ub,
        whole,
    )
