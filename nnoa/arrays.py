"""Small operations on sparse rows and on ragged groups, without the overhead of SciPy's general ones."""

import numpy as np
import scipy.sparse as sp


def rows_of(matrix: sp.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def ragged(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For items in consecutive groups of these sizes: each one's group, and its place in the group."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def ranks(group: np.ndarray) -> np.ndarray:
    """Each member's place in its group. The groups must be in order."""
    return np.arange(len(group)) - group.searchsorted(group)


def distinct(numbers: np.ndarray) -> np.ndarray:
    """In order. NumPy's own hashes them first, which takes many times as long."""
    ordered = np.sort(numbers, axis=None)
    return np.r_[ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]]]


def entries_in(matrix: sp.csr_array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the stored entries of these rows in turn: each one's place in `rows`, and in the matrix's data."""
    which, place = ragged(np.diff(matrix.indptr)[rows])
    return which, matrix.indptr[rows][which] + place


def widened(matrix: sp.csr_array, width: int) -> sp.csr_array:
    return sp.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))


def kept(matrix: sp.csr_array, entries: np.ndarray) -> sp.csr_array:
    """Only the stored entries that the mask marks."""
    starts = np.r_[0, np.cumsum(entries)][matrix.indptr]
    return sp.csr_array((matrix.data[entries], matrix.indices[entries], starts), shape=matrix.shape)


def by_sign(matrix: sp.csr_array) -> tuple[sp.csr_array, sp.csr_array]:
    """The positive entries and the negative ones, with no stored zero to meet an infinity."""
    return kept(matrix, matrix.data > 0), kept(matrix, matrix.data < 0)


def extent(matrix: sp.csr_array, lb: np.ndarray, ub: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """[..., rows]: the least and the greatest of each row over a box [n], or over boxes [S, n]."""
    rising, falling = by_sign(matrix)
    return (rising @ lb.T + falling @ ub.T).T, (rising @ ub.T + falling @ lb.T).T


def scale_rows(matrix: sp.csr_array, factors: np.ndarray) -> sp.csr_array:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return kept(sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape), data != 0)


def greatest(groups: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    """The greatest size in each of `count` groups; zero in an empty one."""
    found = np.zeros(count, sizes.dtype)
    np.maximum.at(found, groups, sizes)
    return found
