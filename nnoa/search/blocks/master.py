"""The MILP that picks a cell for each block.

Blocks that enter the same varying rows form a pool, with one column for the pool's part of each. At any
prices, those parts are worth at least the chosen cells' bounds together, which is a cut. A block with one
cell is a constant in it, and the steady rows are exact.

The stores' MILPs are written as one, and cut apart to be solved. Most small ones yield to `beam` first.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from nnoa.master.protocol import Settings
from nnoa.master.session import Session
from nnoa.search.blocks import beam
from nnoa.search.blocks.beam import Choice
from nnoa.search.blocks.boxes import Boxes
from nnoa.search.blocks.groups import host, least, one_of_each
from nnoa.search.blocks.pricing import Market
from nnoa.search.stores import Stores

MAX_CUTS = 20_000  # for one store
WILD = 1e7  # units: a cut with a coefficient this large would only harm the solver


class _Rows(NamedTuple):
    matrix: sp.csr_array
    lo: np.ndarray
    hi: np.ndarray
    store: np.ndarray


def choose(
    market: Market,
    boxes: Boxes,
    prices: Sequence[Tensor],
    steady_prices: Tensor,
    session: Session,
    stores: Stores,
    settings: Mapping[int, Settings],
    proving: bool,
) -> Choice:
    """The boxes' groups are the cells. `prices` are [N, V] each, the most useful first. Each store that has
    boxes has `settings`, whose cutoff and `abs_gap` are in the objective's own units.

    Unless it is `proving`, the master sees only the boxes' points, which rough enclosures cannot mislead.
    """
    priced, (cutoff, gap) = market.cover.bound if proving else market.cover.worth, np.zeros((2, len(stores)))
    for store, own in settings.items():
        cutoff[store], gap[store] = own.cutoff, own.abs_gap
    first = beam.search(market, boxes, priced, prices, steady_prices, cutoff, gap)
    if not (settings := {store: own for store, own in settings.items() if not first.finished[store]}):
        return first._replace(finished=np.ones(len(stores), bool))
    model = _Model(market, boxes, priced)
    for slot in range(model.slots):
        model.limit(slot)
    for price in prices[: max(1, MAX_CUTS * len(settings) // model.pools)]:
        model.cut(price)
    rest = model.solve(session, stores, settings)
    return Choice(np.maximum(first.bound, rest.bound), first.cells | rest.cells, rest.finished)


class _Model:
    """Parts are measured from each block's first cell, in the market's units. Some blocks have none."""

    def __init__(self, market: Market, boxes: Boxes, priced: Callable[[Boxes, Tensor], Tensor]) -> None:
        self._priced = priced
        self._market, self._boxes, layout = market, boxes, market.layout
        self._count, self._unit = int(boxes.group.max()) + 1, host(market.unit).ravel()
        first = one_of_each(boxes.group, self._count)[1]
        self._setting, self._size = boxes.setting[first], layout.rhs.shape[1]
        self._blocks, self._base, self._block = np.unique(host(layout.block[self._setting]), True, True)
        self._open = np.flatnonzero(np.bincount(self._block)[self._block] > 1)
        self._origin = host(boxes.value[first].nan_to_num(0, 0, 0))[self._base]
        self._rows, self._member, pool = np.unique(host(layout.varying)[self._blocks], True, True, axis=0)
        self._pool, (self.pools, self.slots) = pool.ravel(), self._rows.shape
        self._real = (self._rows % self._size > 0) | (np.arange(self.slots) == 0)
        self._store = self._rows[:, 0] // self._size  # of each pool
        self._width = len(self._open) + self._rows.size
        self._box = np.zeros((2, *self._rows.shape))
        self._cuts: list[tuple[np.ndarray, np.ndarray]] = []  # prices, and the cells' bounds at them

    def limit(self, slot: int) -> None:
        """Bound the pools' parts of one slot, each way."""
        layout = self._market.layout
        equations = bool(layout.equal.take(layout.varying[:, slot]).any())
        for side, sign in enumerate((1.0, -1.0)):
            price = torch.zeros_like(layout.varying, dtype=layout.rhs.dtype)
            price[:, slot] = sign
            self.cut(price)
            bounds = (self._cuts[-1] if sign > 0 or equations else self._cuts.pop())[1]
            lowest = np.full(len(self._base), np.inf)
            np.minimum.at(lowest, self._block, bounds)
            with np.errstate(all="ignore"):
                total = sign * np.bincount(self._pool, lowest) / self._unit[self._rows[:, slot]]
            self._box[side, :, slot] = np.where(np.abs(total) < WILD, total, -sign * np.inf)

    def cut(self, price: Tensor) -> None:
        bounds, own = least(self._priced(self._boxes, price), self._boxes.group, self._count), host(price)
        own = own[self._blocks]
        self._cuts.append((own[self._member], host(bounds) - (own * self._origin).sum(1)[self._block]))

    def solve(self, session: Session, stores: Stores, settings: Mapping[int, Settings]) -> Choice:
        cells, cell_store = len(self._open), self._store[self._pool[self._block]]
        shared, right = self._shared_rows()
        parts = zip(shared, self._one_each(cell_store), self._cut_rows(), strict=True)
        matrix, lo, hi, row_store = sp.vstack(next(parts), format="csr"), *map(np.concatenate, parts)
        lb, ub = np.r_[np.zeros(cells), self._box[0].ravel()], np.r_[np.ones(cells), self._box[1].ravel()]
        cost = np.r_[np.zeros(cells), np.tile(np.arange(self.slots) == 0, self.pools)]
        column_store = np.r_[cell_store[self._open], self._store.repeat(self.slots)]
        bound, finished, taken = (
            np.full(len(stores), -np.inf),
            np.ones(len(stores), bool),
            np.zeros(self._count, bool),
        )
        for store, own in settings.items():
            rows, columns = np.flatnonzero(row_store == store), np.flatnonzero(column_store == store)
            unit, shift = self._unit[store * self._size], -right[store * self._size]
            scaled = replace(own, cutoff=(own.cutoff - shift) / unit, abs_gap=own.abs_gap / unit, rel_gap=0.0)
            with stores.serving(store):
                master = session.master(
                    lb[columns], np.maximum(lb, ub)[columns], cost[columns], columns < cells
                )
                master.add_rows(matrix[rows][:, columns], lo[rows], hi[rows])
                found = master.solve_milp(scaled)
                master.close()
            bound[store], finished[store] = found.bound * unit + shift, found.outcome != "limit"
            if found.x is not None:
                taken[cell_store == store] = True
                taken[self._open[columns[columns < cells]]] = found.x[columns < cells] > 0.5
        return Choice(bound, self._market.layout.tensor(taken), finished)

    def _shared_rows(self) -> tuple[_Rows, np.ndarray]:
        """Those that can bind, and the room in every flat row."""
        market, layout, cells = self._market, self._market.layout, len(self._open)
        usage, steady = host(layout.usage[self._setting]), host(layout.steady)[self._blocks[self._block]]
        start = np.zeros((layout.count, self.slots + usage.shape[1]))
        start[self._blocks] = np.hstack([self._origin, usage[self._base]])
        right = host(layout.rhs - market.by_row(layout.tensor(start))).ravel()
        moves = ((usage - usage[self._base][self._block]) / self._unit[steady])[self._open]
        rows = np.r_[steady[self._open].ravel(), self._rows.ravel()]
        columns = np.r_[np.arange(cells).repeat(usage.shape[1]), cells + np.arange(self._rows.size)]
        shared = sp.csr_array(
            (np.r_[moves.ravel(), self._real.ravel()], (rows, columns)), (len(right), self._width)
        )
        shared.eliminate_zeros()
        slack, equal = host(layout.tolerance).ravel(), host(layout.equal).ravel()
        lo, hi = np.where(equal, (right - slack) / self._unit, -np.inf), (right + slack) / self._unit
        needed = np.flatnonzero((np.diff(shared.indptr) > 0) | (lo > 0) | (hi < 0))
        needed = needed[needed % self._size > 0]
        return _Rows(shared[needed], lo[needed], hi[needed], needed // self._size), right

    def _one_each(self, cell_store: np.ndarray) -> _Rows:
        cells, (_, first, block) = len(self._open), np.unique(self._block[self._open], True, True)
        matrix = sp.csr_array((np.ones(cells), (block, np.arange(cells))), (len(first), self._width))
        return _Rows(matrix, np.ones(len(first)), np.ones(len(first)), cell_store[self._open[first]])

    def _cut_rows(self) -> _Rows:
        prices, bounds = map(np.array, zip(*self._cuts, strict=True))
        weights = prices * self._unit[self._rows] * self._real
        scale, pool = np.abs(weights).max(2), self._pool[self._block]
        row = self.pools * np.arange(len(prices))[:, None]
        with np.errstate(all="ignore"):
            bounds = np.minimum(bounds / scale[:, pool], WILD / 10)
            wild = np.bincount((row + pool).ravel(), ~(bounds > -WILD).ravel())
            rises, weights = (
                (bounds - bounds[:, self._base[self._block]])[:, self._open],
                weights / scale[..., None],
            )
        rows = row + np.r_[pool[self._open], np.arange(self.pools).repeat(self.slots)]
        entries = np.hstack([-rises, weights.reshape(len(prices), -1)]).ravel()
        matrix = sp.csr_array((entries, (rows.ravel(), np.tile(np.arange(self._width), len(prices)))))
        floor = np.bincount((row + self._pool).ravel(), bounds[:, self._base].ravel())
        usable = np.flatnonzero((wild == 0) & (scale.ravel() > 0))
        return _Rows(
            matrix[usable], floor[usable], np.full(len(usable), np.inf), self._store[usable % self.pools]
        )
