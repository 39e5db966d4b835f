"""Leaves: the functions that tangents approximate, and their place in the master.

A leaf is one term under one setting of its block, or a whole term that has no block. A slot is one
variable of one leaf. Leaves that agree on their shared variables form a layer, which is one row of a
module batch: however many blocks there are, a few rows give every leaf its own tangent.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import entries_in, greatest, ragged
from nnoa.model.polytope import Polytope
from nnoa.search.outer.blocks import Family
from nnoa.search.outer.hull import build_hulls
from nnoa.search.outer.oriented import Terms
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


def lay_out(
    program: Program, terms: Terms, support: sp.csr_array, families: list[Family], home: np.ndarray
) -> tuple[Leaves, Polytope]:
    """`support` is that of the pieces, and `home` each term's block. Whole terms share one more block."""
    table = _Table(program)
    for family in families:
        table.add_family(family)
    table.add_whole_space()
    counts, sizes, variables, lo, hi = map(np.concatenate, zip(*table.blocks, strict=True))
    home = home % len(counts)
    first_setting, first_cell, first_variable = (np.cumsum(v) - v for v in (counts, counts * sizes, sizes))

    term, setting = ragged(counts[home])
    block, piece = home[term], terms.piece[term]
    slot_leaf, position = entries_in(support, piece)
    variable, slot_block, width = support.indices[position], block[slot_leaf], len(program.lb)
    listed = ragged(sizes)[0] * width + variables
    local = np.searchsorted(listed, slot_block * width + variable) - first_variable[slot_block]
    cell = first_cell[slot_block] + setting[slot_leaf] * sizes[slot_block] + local

    layer = _first_layers(counts, slot_block, variable)[block] + setting
    weight = table.weights.matrix(table.width)[first_setting[block] + setting]
    copy = table.copies.matrix(table.width)[cell]
    leaves = Leaves(term, layer, weight, slot_leaf, variable, position, lo[cell], hi[cell], copy)
    return leaves, table.polytope(families)


def _first_layers(counts: np.ndarray, block: np.ndarray, variable: np.ndarray) -> np.ndarray:
    """Colour the blocks so that those whose terms share a variable use different layers."""
    variables_of: dict[int, set[int]] = defaultdict(set)
    hulled = block < len(counts) - 1
    for b, j in zip(block[hulled].tolist(), variable[hulled].tolist(), strict=True):
        variables_of[b].add(j)
    taken: dict[int, set[int]] = defaultdict(set)
    colours = np.zeros(len(counts), dtype=int)  # the last block, that of whole terms, keeps colour 0
    for b, variables in variables_of.items():
        used = set().union(*(taken[j] for j in variables))
        colours[b] = colour = next(c for c in range(1, len(used) + 2) if c not in used)
        for j in variables:
            taken[j].add(colour)
    depths = greatest(colours, counts, colours.max() + 1)
    return (np.cumsum(depths) - depths)[colours]


class _Rows:
    """Sparse rows, gathered from small dense pieces. Column -1 is the constant."""

    def __init__(self) -> None:
        self._parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self._count = 0

    def add(self, count: int, row: np.ndarray, column: np.ndarray, value: np.ndarray) -> None:
        self._parts.append((self._count + row, column, value))
        self._count += count

    def add_dense(self, matrix: np.ndarray, columns: np.ndarray, height: int, places: np.ndarray) -> None:
        """Each block gets `height` rows, and those of `matrix` [blocks, rows, local] go to these places."""
        block, row, local = found = np.nonzero(matrix)
        self.add(len(matrix) * height, block * height + places[row], columns[block, local], matrix[found])

    def matrix(self, columns: int) -> sp.csr_array:
        row, column, value = map(np.concatenate, zip(*self._parts, strict=True))
        return sp.csr_array((value, (row, column % (columns + 1))), shape=(self._count, columns + 1))


class _Table:
    """Every block's weights, a row per setting, and copies, a row per setting and variable."""

    def __init__(self, program: Program) -> None:
        self._program, self.width = program, len(program.lb)
        self._columns = [(program.lb, program.ub, program.integer)]
        self.weights, self.copies, self._inequalities, self._equations = _Rows(), _Rows(), _Rows(), _Rows()
        self.blocks: list[tuple[np.ndarray, ...]] = []  # settings, sizes, variables, lo, hi

    def add_family(self, family: Family) -> None:
        hulls = build_hulls(family, self._program.integer[family.variables[0]])
        blocks, count, size = family.lo.shape
        new = self.width + np.arange(hulls.lb.size).reshape(hulls.lb.shape)
        columns = np.hstack([family.variables, new, np.full((blocks, 1), -1)])
        self.width += new.size
        self._columns.append((hulls.lb.ravel(), hulls.ub.ravel(), hulls.integer.ravel()))
        self.copies.add_dense(hulls.copies, columns, count * size, hulls.cells)
        parts = hulls.weights, hulls.inequalities, hulls.equations
        for rows, matrix in zip((self.weights, self._inequalities, self._equations), parts, strict=True):
            rows.add_dense(matrix, columns, matrix.shape[1], np.arange(matrix.shape[1]))
        cells = family.variables.ravel(), family.lo.ravel(), family.hi.ravel()
        self.blocks.append((np.full(blocks, count), np.full(blocks, size), *cells))

    def add_whole_space(self) -> None:
        """One setting of weight 1, whose copies are the variables themselves."""
        lb, ub = self._program.lb, self._program.ub
        free = np.flatnonzero(lb < ub)
        self.weights.add(1, np.array([0]), np.array([-1]), np.ones(1))
        self.copies.add(len(lb), free, free, np.ones(len(free)))
        self.blocks.append((np.array([1]), np.array([len(lb)]), np.arange(len(lb)), lb, ub))

    def polytope(self, families: list[Family]) -> Polytope:
        """The program's box and linear rows, extended by the hulls."""
        program = self._program
        lb, ub, integer = map(np.concatenate, zip(*self._columns, strict=True))
        kept = np.ones(len(program.row_lo), dtype=bool)
        for family in families:
            kept[family.implied_rows] = False
        own = program.matrix[np.flatnonzero(kept)]
        own.resize((own.shape[0], self.width))
        inequalities, equations = self._inequalities.matrix(self.width), self._equations.matrix(self.width)
        below, level = (-rows[:, [self.width]].toarray().ravel() for rows in (inequalities, equations))
        matrix = sp.csr_array(sp.vstack([own, inequalities[:, :-1], equations[:, :-1]], format="csr"))
        lo = np.concatenate([program.row_lo[kept], np.full(len(below), -np.inf), level])
        return Polytope(lb, ub, integer, matrix, lo, np.concatenate([program.row_hi[kept], below, level]))
