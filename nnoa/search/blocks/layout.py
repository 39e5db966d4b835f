"""A problem restated as blocks, in tensors.

Every row reads `<= rhs` or `== rhs`, and each store's first is its objective. A row that only one block
enters is that block's own. Each other row is *shared*: *varying* if some block's part of it can change within
a setting, and *steady* if not. A block's *slots* are its parts of the varying rows and then of its own
nonlinear rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from nnoa.arrays import distinct, ranks, rows_of
from nnoa.model.form import StandardForm
from nnoa.oracle.grouping import pattern
from nnoa.oracle.protocol import Pieces
from nnoa.search.blocks import separate
from nnoa.search.blocks.finite import finite_box
from nnoa.search.blocks.partition import Settings, common, list_settings, partition
from nnoa.search.blocks.responses import Responses, Samples, Tapes
from nnoa.search.context import Search
from nnoa.search.program import Program
from nnoa.search.stores import Stores

MAX_DIMS = 4  # of a box: splitting more costs too many boxes
MAX_LISTED = 8  # an integer with more values is split like a continuous variable
MAX_VARIABLES, MAX_ROWS = 64, 32  # of one block


@dataclass(frozen=True, eq=False)
class Layout:
    """Tables are padded with variable n, with the objective's row, and with weights of zero.

    They name a shared row by its flat place in [S, R].
    """

    variables: np.ndarray  # [N, k]: those that boxes range over come first, within d columns
    store: Tensor  # [N]
    sizes: np.ndarray  # [S]: how many blocks each store has
    whole: Tensor  # [N, d]
    varying: Tensor  # [N, V]: the row of each shared slot; the first is the objective
    steady: Tensor  # [N, C]: the steady rows that the block enters
    limit: Tensor  # [N, slots - V]: of its own rows, with their tolerance
    linear: Tensor  # [N, slots, k]
    responses: Responses
    block: Tensor  # [T]: of each setting, in order
    lo: Tensor  # [T, k]
    hi: Tensor
    usage: Tensor  # [T, C]: a setting's parts of the steady rows
    rhs: Tensor  # [S, R]: the varying rows come first. That of the objective is minus its constant.
    equal: Tensor
    tolerance: Tensor
    varying_rows: int

    @property
    def count(self) -> int:
        return len(self.variables)

    @property
    def dims(self) -> int:
        return self.whole.shape[1]

    def tensor(self, array: np.ndarray) -> Tensor:
        return torch.tensor(array).to(self.rhs.device)

    def by_store(self, parts: Tensor) -> Tensor:
        """[S]: the sums of the blocks' parts."""
        return parts.new_zeros(len(self.sizes)).index_add_(0, self.store, parts)


class Blocks(NamedTuple):
    """A partition that is worth solving block by block."""

    label: np.ndarray  # [n]
    ranged: np.ndarray  # [n]: the variables that boxes range over
    curved: int  # how many blocks a module reads
    dims: int


def find_blocks(search: Search) -> Blocks | None:
    return None if search.tracker.unbounded_if_feasible else blocks_of(search.program, search.oracle.pieces)


def blocks_of(program: Program, pieces: Pieces) -> Blocks | None:
    support, width = pieces.support[np.flatnonzero(program.needs.any(0))], program.ub - program.lb
    if not support.nnz or not np.isfinite(width[support.indices]).all():
        return None
    if np.diff(support.indptr).max() > MAX_VARIABLES:
        return None
    label = partition(support, program.matrix, width > 0, program.integer)
    ranged = (width > 0) & ~(program.integer & (width < MAX_LISTED))
    dims = int(np.bincount(label[ranged]).max(initial=1))
    curved = len(distinct(label[support.indices]))
    small = dims <= MAX_DIMS and np.bincount(label[label >= 0]).max() <= MAX_VARIABLES
    return Blocks(label, ranged, curved, dims) if small and curved > 1 else None


def lay_out(search: Search, stores: Stores, blocks: Blocks) -> Layout | None:
    """By the best source of the modules' responses. None if the blocks are too tangled, or unbounded."""
    if (box := finite_box(search)) is None:
        return None
    search = replace(search, program=replace(search.program, lb=box[0], ub=box[1]))
    rows = _Rows.of(search.form, stores)

    def by(method: Callable[..., separate.Separated | None]) -> Layout | None:
        stores.checkpoint()
        separated = method(search.oracle, rows.outputs, blocks.label)
        return None if separated is None else _Tables(search, stores, blocks, rows, separated).layout()

    layout = by(separate.by_circuit)
    if layout is None or not isinstance(tapes := layout.responses, Tapes):
        return by(separate.by_outputs) or by(separate.by_pieces)
    # An operation with no rule is harmless in a branch that is not taken.
    if (
        any(tape.obstacle for tape in tapes.tapes)
        and tapes.values(layout.block, (layout.lo + layout.hi) / 2).isnan().any()
    ):
        return by(separate.by_outputs) or by(separate.by_pieces)
    if tapes.jumps and layout.lo.equal(
        layout.hi
    ):  # only the module can say what a point on a threshold is worth
        return by(separate.by_outputs) or layout
    return layout


class _Rows(NamedTuple):
    matrix: sp.csr_array
    outputs: sp.csr_array
    rhs: np.ndarray
    equal: np.ndarray
    tolerance: np.ndarray
    store: np.ndarray  # The objectives come first, in order.

    @classmethod
    def of(cls, form: StandardForm, stores: Stores) -> "_Rows":
        def objectives(cost: np.ndarray, store: np.ndarray) -> sp.csr_array:
            (used,) = cost.nonzero()
            return sp.csr_array((cost[used], (store[used], used)), shape=(len(stores), len(cost)))

        equal = form.row_lo == form.row_hi
        capped, floored = (
            np.flatnonzero(form.row_hi < np.inf),
            np.flatnonzero((form.row_lo > -np.inf) & ~equal),
        )
        matrix, outputs = (
            sp.vstack([objectives(cost, store), rows[capped], -rows[floored]], format="csr")
            for cost, store, rows in (
                (form.cost, stores.of_variable, form.matrix),
                (form.output_cost, stores.of_output, form.output_matrix),
            )
        )
        rhs, source = (
            np.r_[[-own.constant for own in stores.forms], form.row_hi[capped], -form.row_lo[floored]],
            np.r_[capped, floored],
        )
        return cls(
            matrix,
            outputs,
            rhs,
            np.r_[np.zeros(len(stores), bool), equal[source]],
            np.r_[
                np.zeros(len(stores)), np.concatenate([own.row_tolerance for own in stores.trackers])[source]
            ],
            np.r_[np.arange(len(stores)), stores.of_row[source]],
        )


class _Tables:
    def __init__(
        self, search: Search, stores: Stores, blocks: Blocks, rows: _Rows, separated: separate.Separated
    ) -> None:
        self._search, self._blocks, self._rows, self._separated = search, blocks, rows, separated
        label, program = blocks.label, search.program
        self._count, free = int(label.max()) + 1, np.flatnonzero(label >= 0)
        linear = sp.csr_array(rows.matrix + separated.linear)
        self._rhs = rows.rhs - separated.constant - linear @ np.where(label < 0, program.lb, 0.0)
        self._linear = sp.csr_array(linear.multiply(label >= 0))
        self._linear.eliminate_zeros()
        order = free[np.lexsort((~blocks.ranged[free], label[free]))]
        self._column = np.zeros(len(label), int)
        self._column[order] = ranks(label[order])
        self._variables = _padded(label[order], order, self._count, len(label))
        self._store, self._stores = stores.of_variable[self._variables[:, 0]], len(stores)

    def layout(self) -> Layout | None:
        rows, label, count = self._rows, self._blocks.label, len(self._rhs)
        linear, curved = pattern(self._linear), pattern(self._separated.weights)
        row = np.r_[rows_of(linear), rows_of(curved)]
        block = np.r_[label[linear.indices], self._separated.block[curved.indices]]
        # Of each row's entries, those that change within a setting. A module's count as two.
        moving = linear @ self._blocks.ranged.astype(int) + 2 * np.diff(curved.indptr)
        # No point of a box would meet an equation exactly, so those are priced.
        own = (common(row, block, count) >= 0) & ~(rows.equal & (moving > 1))
        own[: self._stores], varies = False, moving > 0
        varies[: self._stores] = True
        row, block = np.r_[row, self._store], np.r_[block, np.arange(self._count)]
        row, block = np.divmod(distinct(row * self._count + block), self._count)
        kinds = ~own & varies, own & (moving > 1), ~own & ~varies, own & (np.diff(curved.indptr) == 0)
        if max(np.bincount(block[kind[row]]).max(initial=0) for kind in kinds[:3]) > MAX_ROWS:
            return None
        by_block = np.argsort(block, kind="stable")
        row, block = row[by_block], block[by_block]
        varying, nonlinear, steady, plain = (
            _padded(block[k[row]], row[k[row]], self._count, -1) for k in kinds
        )
        if (settings := self._settings(plain)) is None:
            return None
        shared_varying, shared_steady = (self._by_store(kind) for kind in (kinds[0], kinds[2]))
        shared, number = np.hstack([shared_varying, shared_steady]), np.zeros(count + 1, int)
        number[shared] = np.arange(shared.size).reshape(shared.shape)
        objective = self._store[:, None] * shared.shape[1]
        slots, dims = np.hstack([varying, nonlinear]), self._blocks.dims
        tables = {
            "whole": np.append(self._search.program.integer, False)[self._variables[:, :dims]],
            "store": self._store,
            "varying": np.where(varying < 0, objective, number[varying]),
            "steady": np.where(steady < 0, objective, number[steady]),
            "limit": np.append(self._rhs + rows.tolerance / 2, np.inf)[nonlinear],
            "linear": self._weights(slots),
            **settings._asdict(),
            "usage": np.einsum("tck,tk->tc", self._weights(steady)[settings.block], settings.lo),
            "rhs": np.append(self._rhs, 1.0)[shared],
            "equal": np.append(rows.equal, False)[shared],
            "tolerance": np.append(rows.tolerance, 0.0)[shared],
        }
        tensors: dict[str, Any] = {
            name: torch.as_tensor(table).to(self._search.oracle.wiring.device)
            for name, table in tables.items()
        }
        return Layout(
            self._variables,
            responses=self._responses(slots, np.array_equal(settings.lo, settings.hi)),
            varying_rows=shared_varying.shape[1],
            sizes=np.bincount(self._store, minlength=self._stores),
            **tensors,
        )

    def _by_store(self, chosen: np.ndarray) -> np.ndarray:
        """[S, width]: the rows in a mask, padded with -1."""
        rows = np.flatnonzero(chosen)
        rows = rows[np.argsort(self._rows.store[rows], kind="stable")]
        return _padded(self._rows.store[rows], rows, self._stores, -1)

    def _settings(self, own: np.ndarray) -> Settings | None:
        program, rows, variables = self._search.program, self._rows, self._variables
        mirrored = np.where(rows.equal[own] & (own >= 0), own, -1)
        mirrored = mirrored[:, (mirrored >= 0).any(0)]
        matrix = np.hstack([self._weights(own), -self._weights(mirrored)])
        limit = np.hstack([np.append(self._rhs, 0)[own], -np.append(self._rhs, 0)[mirrored]])
        tolerance = np.append(rows.tolerance, 0)[np.hstack([own, mirrored])]
        box = np.array([np.append(side, 0.0)[variables] for side in (program.lb, program.ub)])
        whole, listed = (
            np.append(mask, False)[variables] for mask in (program.integer, ~self._blocks.ranged)
        )
        if (found := list_settings(matrix, limit, tolerance, box, listed, whole)) is None:
            return None
        lo, hi = (
            program.pins.snap(end, variables[found.block] % len(program.lb)) for end in (found.lo, found.hi)
        )
        return Settings(found.block, lo, hi)

    def _places(self, table: np.ndarray, row: np.ndarray, block: np.ndarray) -> np.ndarray:
        """The flat place in `table` [N, width] of each pair of a row and a block, or -1."""
        keys = (table * self._count + np.arange(self._count)[:, None]).ravel()
        if not len(keys):
            return np.full(len(row), -1)
        order, wanted = np.argsort(keys), row * self._count + block
        at = order[keys.searchsorted(wanted, sorter=order).clip(max=len(keys) - 1)]
        return np.where(keys[at] == wanted, at, -1)

    def _weights(self, table: np.ndarray) -> np.ndarray:
        """[N, width, k]: each block's linear part of its rows in `table`."""
        linear, weights = self._linear, np.zeros((table.size, self._variables.shape[1]))
        place = self._places(table, rows_of(linear), self._blocks.label[linear.indices])
        weights[place[place >= 0], self._column[linear.indices[place >= 0]]] = linear.data[place >= 0]
        return weights.reshape(*table.shape, weights.shape[1])

    def _responses(self, slots: np.ndarray, points_only: bool) -> Responses:
        separated, oracle, dims = self._separated, self._search.oracle, self._blocks.dims
        entries = separated.weights.tocoo()
        entries.eliminate_zeros()
        place = self._places(slots, entries.row.astype(int), separated.block[entries.col])
        weights = sp.csr_array((entries.data, (place, entries.col)), shape=(slots.size, entries.shape[1]))
        if callable(separated.atoms):
            anchor, proves = self._search.anchors[0], separated.faithful and points_only
            return Samples(separated.atoms, weights, self._variables, dims, anchor, proves)
        targets = oracle.wiring.combine(weights, separated.atoms).reshape(slots.shape)
        ranged = np.append(self._blocks.ranged, False)[self._variables[:, :dims]]
        return Tapes(oracle.wiring, targets, self._column, ranged)


def _padded(group: np.ndarray, items: np.ndarray, count: int, filler: int) -> np.ndarray:
    """A row for each of `count` groups, which must be in order."""
    rank = ranks(group)
    table = np.full((count, rank.max(initial=-1) + 1), filler)
    table[group, rank] = items
    return table
