import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from nnoa.oracle.grouping import Partitions, colour


def supports(*sets, width=12):
    return sp.csr_array(np.array([[column in own for column in range(width)] for own in sets], float))


def groups(labels):
    return sorted(np.flatnonzero(labels == label).tolist() for label in np.unique(labels))


def test_a_support_folds_only_into_a_superset_of_nearly_its_size():
    terms = supports({0}, {0, 1, 2}, {0, 1, 2}, {3}, set(range(8)), {9}, set())
    partitions = Partitions(sp.csr_array(np.ones((1, 7))), terms)
    assert groups(partitions.component[:6]) == [[0, 1, 2, 3, 4], [5]]
    assert groups(partitions.support[:6]) == [[0, 1, 2], [3], [4], [5]]
    assert partitions.support[6] in partitions.support[:6]


def test_outputs_are_not_linked_by_the_variables_they_share():
    partitions = Partitions(sp.csr_array([[1.0, 1, 0], [1, 1, 1]]), supports({0}, {1}, {0, 1}))
    assert groups(partitions.component) == [[0], [1], [2, 3, 4]]


@pytest.mark.parametrize("seed", range(5))
def test_rows_of_one_colour_share_no_column(seed):
    dense = np.random.default_rng(seed).random((30, 40)) < 0.06
    colours = colour(sp.csr_array(dense.astype(float)))
    clashes = [(a, b) for a, b in itertools.combinations(range(30), 2) if (dense[a] & dense[b]).any()]
    assert all(colours[a] != colours[b] for a, b in clashes)
    assert colours.max() <= np.bincount(np.ravel(clashes)).max()
