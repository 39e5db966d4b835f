"""Sort the variables into blocks, and list the settings of each block's integers."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nnoa.arrays import ranks, rows_of
from nnoa.oracle.grouping import pattern

MAX_FLAGS = 32  # that one row may bring into a block
MAX_SETTINGS = 512  # of one block
MAX_ENTRIES = 150_000_000  # in the table of all settings


def partition(support: sp.csr_array, rows: sp.csr_array, free: np.ndarray, integer: np.ndarray) -> np.ndarray:
    """Each free variable's block, from 0, and -1 for a fixed one.

    Variables that meet in a piece of `support` share a block, with the integers that linear `rows` tie to
    that block alone. Any other variable is a block by itself.
    """
    links = support.astype(np.int8)
    graph = sp.block_array([[None, links.T], [links, None]], format="csr")
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    label = connected_components(graph, directed=False)[1][: len(free)].astype(np.int64)
    taken = np.bincount(support.indices, minlength=len(free)) > 0
    rows = pattern(rows, free[rows.indices])
    row, column = rows_of(rows), rows.indices
    while True:
        inside = taken[column]
        home = common(row[inside], label[column[inside]], rows.shape[0])
        loose = np.bincount(row, ~inside * np.where(integer[column], 1, MAX_FLAGS + 1), rows.shape[0])
        claims = ~inside & ((home >= 0) & (loose <= MAX_FLAGS))[row]
        claim = common(column[claims], home[row[claims]], len(free))
        if not (claim >= 0).any():
            break
        label, taken = np.where(claim >= 0, claim, label), taken | (claim >= 0)
    label[free], label[~free] = np.unique(label[free], return_inverse=True)[1], -1
    return label


def common(group: np.ndarray, label: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` groups, the label that all its members have, or -1."""
    found = np.full(count, -1)
    found[group] = label
    found[group[found[group] != label]] = -1
    return found


class Settings(NamedTuple):
    """Boxes in which the listed integers are fixed, in the order of their blocks."""

    block: np.ndarray  # [T]
    lo: np.ndarray  # [T, k]
    hi: np.ndarray


def list_settings(
    matrix: np.ndarray,
    limit: np.ndarray,
    tolerance: np.ndarray,
    box: np.ndarray,
    listed: np.ndarray,
    whole: np.ndarray,
) -> Settings | None:
    """Those that a block's own rows, matrix [N, rows, k] @ x <= limit, allow in its box [2, N, k].

    The rows also narrow the other variables' ranges. None if there are too many settings.
    """
    block, (lo, hi) = np.arange(len(matrix)), box
    room = limit - np.minimum(matrix * lo[:, None], matrix * hi[:, None]).sum(2)  # at the least activity

    def most_helpful(j: int) -> np.ndarray:
        return np.where(matrix[block, :, j] > 0, lo[:, j, None], hi[:, j, None])

    for j in np.flatnonzero(listed.any(0)).tolist():
        counts = np.where(listed[block, j], hi[:, j] - lo[:, j] + 1, 1).astype(int)
        if counts.sum() * sum(matrix.shape[1:]) > MAX_ENTRIES:
            return None
        parent = np.arange(len(block)).repeat(counts)
        block, lo, hi, room = block[parent], lo[parent], hi[parent], room[parent]
        before, value = most_helpful(j), lo[:, j] + ranks(parent)
        lo[:, j], hi[:, j] = value, np.where(listed[block, j], value, hi[:, j])
        room -= matrix[block, :, j] * (most_helpful(j) - before)
        possible = (room >= -tolerance[block]).all(1)
        block, lo, hi, room = block[possible], lo[possible], hi[possible], room[possible]
        if np.bincount(block).max(initial=0) > MAX_SETTINGS:
            return None
    possible = (room >= -tolerance[block]).all(1)
    new_lo, new_hi = lo.copy(), hi.copy()
    for j in np.flatnonzero((lo < hi).any(0)).tolist():
        weight = matrix[block, :, j]
        # Recomputed without the variable, so that an end that the user wrote is met exactly.
        others = np.minimum(matrix[block] * lo[:, None], matrix[block] * hi[:, None])
        others[..., j] = 0
        with np.errstate(divide="ignore", invalid="ignore"):
            end = (limit[block] - others.sum(2)) / weight
            loose = end + tolerance[block] / weight
        ends = []
        for sign in 1, -1:
            exact, allowed = (
                np.where(sign * weight > 0, sign * e, np.inf).min(1, initial=np.inf) for e in (end, loose)
            )
            ends.append((sign * np.where(whole[block, j], np.floor(allowed), exact), sign * allowed))
        (top, highest), (bottom, lowest) = ends
        possible &= np.where(
            whole[block, j], np.maximum(bottom, lo[:, j]) <= np.minimum(top, hi[:, j]), lowest <= highest
        )
        new_hi[:, j] = np.clip(top, lo[:, j], hi[:, j])
        new_lo[:, j] = np.minimum(np.clip(bottom, lo[:, j], hi[:, j]), new_hi[:, j])
    return Settings(block[possible], new_lo[possible] + 0.0, new_hi[possible] + 0.0)
