"""Sums of products of affine elements, judged by the eigenvalues of their matrix."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nnoa.analysis.curvature.facts import Facts, Flag, TooLargeError, doubts
from nnoa.analysis.curvature.sums import Expansion, expand
from nnoa.arrays import ragged
from nnoa.graph.lowering.circuit import values

MAX_ORDER = 2500  # of one coupled group of variables
MAX_WORK = 3e8  # multiplications to form the matrices
ROUNDING = 1e-14  # of the largest eigenvalue, once the diagonal is scaled to ones
SINGLE_ROUNDING = 2.4e-7  # of each entry: two units in the last place


def quadratic_doubts(facts: Facts, x: np.ndarray, single_data: bool) -> np.ndarray:
    """The doubts that remain about flat values when their quadratic terms are judged together.

    With `single_data` the matrix may have been rounded to float32, and an error of that size is forgiven.
    """
    terms = expand(facts, x, only=Flag.QUADRATIC)
    quadratic = facts.flag[terms.id] & Flag.QUADRATIC != 0
    remaining = np.zeros(len(x), np.uint8)
    others = facts.flags(values(terms.id, terms.weight, 0.0, terms.id.shape))
    np.bitwise_or.at(remaining, terms.row[~quadratic], others[~quadratic] & Flag.NEITHER)
    chosen = quadratic & (remaining[terms.row] != Flag.NEITHER)
    return remaining | _definiteness(*_matrix(facts, terms, chosen, whole=False), len(x), single_data)


def is_squared_norm(facts: Facts, x: np.ndarray) -> np.ndarray:
    """Which flat values are sums of squares of affine functions, however they are written."""
    terms = expand(facts, x)
    quadratic = facts.flag[terms.id] & Flag.QUADRATIC != 0
    pure = np.bincount(terms.row, ~quadratic & (facts.flag[terms.id] & Flag.NEITHER != 0), len(x)) == 0
    matrix, row = _matrix(facts, terms, pure[terms.row], whole=True)
    return pure & (_definiteness(matrix, row, len(x)) & 1 == 0)


def _matrix(
    facts: Facts, terms: Expansion, chosen: np.ndarray, whole: bool
) -> tuple[sp.csr_array, np.ndarray]:
    """One symmetric matrix with a part on the diagonal for each value, and the value that each index is of.

    With `whole`, the number 1 counts as a variable, so linear and constant terms are in the matrix too.
    """
    row, ids, weight = terms.row[chosen], terms.id[chosen], terms.weight[chosen]
    if whole:
        count = len(terms.constant)
        row, ids = np.r_[row, np.arange(count)], np.r_[ids, np.zeros(count, np.intp)]
        weight = np.r_[weight, terms.constant]
    factors = [expand(facts, side) for side in _factors(facts, ids).T]
    each = np.arange(len(ids) if whole else 0)
    term = [np.r_[factor.row, each] for factor in factors]
    variable = [np.r_[factor.id, 0 * each] for factor in factors]
    data = [np.r_[factor.weight, factor.constant[each]] for factor in factors]
    if np.bincount(term[0], minlength=len(ids)) @ np.bincount(term[1], minlength=len(ids)) > MAX_WORK:
        raise TooLargeError
    keys = row[np.concatenate(term)] * facts.size + np.concatenate(variable)
    keys, index = np.unique(keys, return_inverse=True)
    shape, cut = (len(ids), len(keys)), len(term[0])
    left = sp.csr_array((data[0] * weight[term[0]], (term[0], index[:cut])), shape=shape)
    right = sp.csr_array((data[1], (term[1], index[cut:])), shape=shape)
    half = left.T @ right
    return sp.csr_array(half + half.T), keys // facts.size


def _factors(facts: Facts, ids: np.ndarray) -> np.ndarray:
    """[terms, 2] values whose product is each element. An affine element is itself times 1."""
    factors = values(0, 0.0, 1.0, (len(ids), 2))
    factors["id"][:, 0], factors["scale"][:, 0], factors["offset"][:, 0] = ids, ids != 0, ids == 0
    quadratic = np.flatnonzero(facts.flag[ids] & Flag.QUADRATIC)
    for gate, at in facts.by_gate(ids[quadratic]):
        factors[quadratic[at]] = gate.operands(ids[quadratic[at]])  # a square's one operand fills both
    return factors


def _definiteness(matrix: sp.csr_array, row: np.ndarray, count: int, single_data: bool = False) -> np.ndarray:
    """The doubts about `count` quadratic forms; `row` says which one each index belongs to."""
    remaining = np.zeros(count, np.uint8)
    matrix.eliminate_zeros()
    if not matrix.nnz:
        return remaining
    entries, diagonal = matrix.tocoo(), matrix.diagonal()
    np.bitwise_or.at(remaining, row, doubts(diagonal >= 0, diagonal <= 0).astype(np.uint8))
    # Scaling stops a large coefficient from passing a small one off as rounding.
    size = np.sqrt(np.abs(diagonal))
    data = entries.data / size[entries.row] / size[entries.col]
    remaining[row[entries.row[~np.isfinite(data)]]] = Flag.NEITHER
    _, label = connected_components(matrix, directed=False)
    order, by_label = np.bincount(label), np.argsort(label, kind="stable")
    place = np.empty_like(label)
    place[by_label] = ragged(order)[1]
    remaining[row[order[label] > MAX_ORDER]] = Flag.NEITHER
    hopeful = remaining[row[entries.row]] != Flag.NEITHER
    for n in np.unique(order[label[entries.row[hopeful]]]):
        at = hopeful & (order[label[entries.row]] == n)
        _, first, which = np.unique(label[entries.row[at]], return_index=True, return_inverse=True)
        dense = np.zeros((len(first), n, n))
        dense[which, place[entries.row[at]], place[entries.col[at]]] = data[at]
        eigenvalues = np.linalg.eigvalsh(dense)
        noise = ROUNDING * np.sqrt(n) * np.abs(eigenvalues).max(1)
        if single_data:
            noise = np.maximum(noise, SINGLE_ROUNDING * np.linalg.norm(eigenvalues, axis=1))
        found = doubts(eigenvalues[:, 0] >= -noise, eigenvalues[:, -1] <= noise)
        np.bitwise_or.at(remaining, row[entries.row[at][first]], found.astype(np.uint8))
    return remaining
