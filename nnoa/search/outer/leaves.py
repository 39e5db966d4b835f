"""Leaves: the functions that tangents approximate, and their place in the master.

A leaf is one term under one setting of its block, or a whole term that has no block. A slot is one
variable of one leaf. Leaves that agree on their shared variables form a layer, which is one row of a
module batch: however many blocks there are, a few rows give every leaf its own tangent.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nnoa.search.outer.blocks import Block
from nnoa.search.outer.hull import build_hull
from nnoa.search.outer.terms import Terms
from nnoa.search.program import Program


@dataclass(frozen=True, eq=False)
class Leaves:
    """`weight` and `copy` act on (columns, 1), where the columns are x and then the hulls' own."""

    term: np.ndarray  # [leaves]
    layer: np.ndarray  # [leaves]; whole terms are in layer 0
    weight: sp.csr_array  # [leaves, columns + 1]
    slot_leaf: np.ndarray  # [slots], ascending
    variable: np.ndarray  # [slots]
    position: np.ndarray  # [slots]: where the oracle puts this slope
    lo: np.ndarray  # [slots]
    hi: np.ndarray
    copy: sp.csr_array  # [slots, columns + 1]; empty where lo == hi

    def __len__(self) -> int:
        return len(self.term)

    @cached_property
    def free(self) -> np.ndarray:
        return self.lo < self.hi

    @cached_property
    def dimension(self) -> np.ndarray:
        return self.total(self.free)

    def total(self, slots: np.ndarray) -> np.ndarray:
        """Sum a value per slot into a value per leaf."""
        return np.bincount(self.slot_leaf, slots, len(self))


@dataclass(frozen=True, eq=False)
class Polytope:
    """The program's box and linear rows, extended by the hulls."""

    lb: np.ndarray
    ub: np.ndarray
    integer: np.ndarray
    matrix: sp.csr_array
    lo: np.ndarray
    hi: np.ndarray


def lay_out(
    program: Program, terms: Terms, support: sp.csr_array, blocks: list[Block], checkpoint: Callable[[], None]
) -> tuple[Leaves, Polytope]:
    """`support` is that of the pieces."""
    builder = _Builder(program, terms, support)
    whole = np.ones(len(terms), dtype=bool)
    for block, first_layer in zip(blocks, _first_layers(blocks, terms, support), strict=True):
        checkpoint()
        builder.add_block(block, first_layer)
        whole[block.terms] = False
    builder.add_whole_terms(np.flatnonzero(whole))
    return builder.leaves(), builder.polytope(blocks)


def _first_layers(blocks: list[Block], terms: Terms, support: sp.csr_array) -> list[int]:
    """Colour the blocks so that those whose terms share a variable use different layers."""
    taken: dict[int, set[int]] = defaultdict(set)
    colours, depths = [], defaultdict[int, int](int)
    for block in blocks:
        spans = (support.indices[support.indptr[p] : support.indptr[p + 1]] for p in terms.piece[block.terms])
        variables = {j for span in spans for j in span.tolist()}
        used = set().union(*(taken[j] for j in variables))
        colour = next(c for c in range(len(used) + 1) if c not in used)
        for j in variables:
            taken[j].add(colour)
        colours.append(colour)
        depths[colour] = max(depths[colour], len(block.lo))
    starts = 1 + np.cumsum([0] + [depths[c] for c in range(len(depths))])
    return [int(starts[c]) for c in colours]


class _Rows:
    """Sparse rows, gathered from small dense pieces. Column -1 is the constant."""

    def __init__(self) -> None:
        self._parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self._count = 0

    def add(self, count: int, row: np.ndarray, column: np.ndarray, value: np.ndarray) -> None:
        self._parts.append((self._count + row, column, value))
        self._count += count

    def add_dense(self, matrix: np.ndarray, columns: np.ndarray) -> None:
        row, local = np.nonzero(matrix)
        self.add(len(matrix), row, columns[local], matrix[row, local])

    def matrix(self, columns: int) -> sp.csr_array:
        row, column, value = map(np.concatenate, zip(*self._parts, strict=True))
        return sp.csr_array((value, (row, column % (columns + 1))), shape=(self._count, columns + 1))


class _Builder:
    def __init__(self, program: Program, terms: Terms, support: sp.csr_array) -> None:
        self._program, self._terms, self._support = program, terms, support
        self._columns = [(program.lb, program.ub, program.integer)]
        self._width = len(program.lb)
        self._weight, self._copy, self._inequalities, self._equations = _Rows(), _Rows(), _Rows(), _Rows()
        self._leaves: list[tuple[np.ndarray, ...]] = []

    def add_block(self, block: Block, first_layer: int) -> None:
        hull = build_hull(block, self._program.integer[block.variables])
        columns = np.concatenate([block.variables, self._width + np.arange(len(hull.lb)), [-1]])
        self._columns.append((hull.lb, hull.ub, hull.integer))
        self._width += len(hull.lb)
        self._inequalities.add_dense(hull.inequalities, columns)
        self._equations.add_dense(hull.equations, columns)
        count = len(block.lo)
        for term in block.terms:
            piece = self._terms.piece[term]
            position = np.arange(self._support.indptr[piece], self._support.indptr[piece + 1])
            local = np.searchsorted(block.variables, self._support.indices[position])
            self._weight.add_dense(hull.weights, columns)
            slot_of = {j: slot for slot, j in enumerate(local.tolist())}
            copied = [
                (s * len(local) + slot_of[j], row) for (s, j), row in hull.copies.items() if j in slot_of
            ]
            slots = np.array([slot for slot, _ in copied], dtype=int)
            dense = np.reshape([row for _, row in copied], (-1, len(columns)))
            row, column = np.nonzero(dense)
            self._copy.add(count * len(local), slots[row], columns[column], dense[row, column])
            leaves = np.full(count, term), first_layer + np.arange(count), np.full(count, len(local))
            box = block.lo[:, local].ravel(), block.hi[:, local].ravel()
            self._leaves.append((*leaves, np.tile(position, count), *box))

    def add_whole_terms(self, terms: np.ndarray) -> None:
        start = self._support.indptr[self._terms.piece[terms]]
        sizes = self._support.indptr[self._terms.piece[terms] + 1] - start
        slots = np.arange(sizes.sum())
        position = slots + np.repeat(start - (np.cumsum(sizes) - sizes), sizes)
        variable = self._support.indices[position]
        lo, hi = self._program.lb[variable], self._program.ub[variable]
        self._weight.add(len(terms), np.arange(len(terms)), np.full(len(terms), -1), np.ones(len(terms)))
        self._copy.add(len(slots), slots[lo < hi], variable[lo < hi], np.ones((lo < hi).sum()))
        self._leaves.append((terms, np.zeros_like(terms), sizes, position, lo, hi))

    def leaves(self) -> Leaves:
        term, layer, sizes, position, lo, hi = map(np.concatenate, zip(*self._leaves, strict=True))
        slot_leaf, variable = np.repeat(np.arange(len(term)), sizes), self._support.indices[position]
        weight, copy = self._weight.matrix(self._width), self._copy.matrix(self._width)
        return Leaves(term, layer, weight, slot_leaf, variable, position, lo, hi, copy)

    def polytope(self, blocks: list[Block]) -> Polytope:
        program = self._program
        lb, ub, integer = map(np.concatenate, zip(*self._columns, strict=True))
        kept = np.ones(len(program.row_lo), dtype=bool)
        for block in blocks:
            kept[block.implied_rows] = False
        own = program.matrix[np.flatnonzero(kept)]
        own.resize((own.shape[0], self._width))
        inequalities, equations = self._inequalities.matrix(self._width), self._equations.matrix(self._width)
        below, level = (-rows[:, [self._width]].toarray().ravel() for rows in (inequalities, equations))
        matrix = sp.csr_array(sp.vstack([own, inequalities[:, :-1], equations[:, :-1]], format="csr"))
        lo = np.concatenate([program.row_lo[kept], np.full(len(below), -np.inf), level])
        return Polytope(lb, ub, integer, matrix, lo, np.concatenate([program.row_hi[kept], below, level]))
