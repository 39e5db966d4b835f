"""The steps of the blocks method: price and refine, then let the master close what the prices leave.

All stores take each step together. A mask [S] says which of them a step is for.
"""

from collections.abc import Iterator
from dataclasses import replace
from math import inf

import numpy as np
import torch
from torch import Tensor

from nnoa.master.protocol import Settings
from nnoa.search.blocks import master
from nnoa.search.blocks.boxes import Boxes, Cover, joined
from nnoa.search.blocks.cells import cells_of
from nnoa.search.blocks.groups import among_least, host, least
from nnoa.search.blocks.layout import Layout
from nnoa.search.blocks.plans import Settler
from nnoa.search.blocks.pricing import Market
from nnoa.search.context import Search
from nnoa.search.stores import Stores

SHARE = 0.2  # of the gap allowed, that all the blocks' own searches may leave
FIRST_CORE, FIRST_NODES = 100, 3000
MAX_BOXES = 20_000_000
KEPT_PRICES = 24
PRICINGS, STALLS = 40, 4


class Steps:
    """Its boxes hold every plan that is better than its store's incumbent."""

    def __init__(self, search: Search, stores: Stores, layout: Layout) -> None:
        self._search, self._stores, self._layout = search, stores, layout
        self._cover = Cover(layout, stores.checkpoint)
        self._prices = torch.zeros_like(layout.rhs)
        self._prices[:, 0] = 1.0
        self._earlier: list[Tensor] = []  # prices under the master's choices
        self._budget = 30_000 + 16 * len(layout.block) // len(stores)  # of boxes, for a store's refinement
        self._plans = np.zeros(len(stores), int)  # sought while pricing
        self._leaning = layout.block.new_zeros(layout.count)  # each block's main setting in the last mixture

    def run(self) -> Iterator[np.ndarray]:
        """Yields the bounds after each round."""
        stores = self._stores
        stores.going &= self._layout.sizes > 0  # One with no free variable has nothing to price.
        self._boxes = self._cover.first_boxes()
        self._bound = np.where(self._empty(), inf, -inf)
        if not self._open().any():
            yield self._proved()
            return
        self._market = Market(self._cover, self._boxes, stores.checkpoint)
        self._scale = self._layout.sizes * host(self._market.unit[:, 0])
        self._reduce(self._boxes)
        yield from self._price()
        core, nodes = np.full(len(stores), FIRST_CORE), np.full(len(stores), FIRST_NODES)
        if (rough := ~self._open() & ~self._empty() & (self._bound < stores.values) & stores.thorough).any():
            self._close(rough, core, nodes, self._accuracy())  # for a plan that is better than the gap asks
        if self._round(self._open() & (self._plans == 0)) or (stores.going & ~self._open()).any():
            yield self._proved()
        stalls, masters = np.zeros(len(stores), int), 0
        while (asked := self._open() & (stalls < STALLS)).any():
            if len(self._boxes) >= MAX_BOXES or masters >= stores.patience:
                return
            gap = stores.values - self._bound
            finished, complete, parted = self._close(asked, core, nodes, self._accuracy() / 4.0**stalls)
            yield self._proved()
            nodes, core = nodes * np.where(finished, 1, 4), core * np.where(finished & ~complete, 4, 1)
            stalls += asked & finished & complete & ~(parted | (stores.values - self._bound < 0.98 * gap))
            masters += 1

    def _price(self) -> Iterator[np.ndarray]:
        """Ever more exactly, until the prices' bound is as good as the blocks' hulls allow."""
        market, cover, stores = self._market, self._cover, self._stores
        accuracy, asked = 0.02 * self._scale, self._open()
        for _ in range(PRICINGS):
            if not (asked := asked & self._publish()).any():
                return
            boxes, rest = cover.apart(self._boxes, asked)
            boxes, blend = market.blend(boxes, self._prices, accuracy / 20)
            main = boxes.setting[blend.boxes.gather(1, blend.weights.argmax(1, True))[:, 0]]
            self._leaning = torch.where(blend.weights.any(1), main, self._leaning)
            self._prices = blend.prices
            self._reduce(joined([boxes, rest]))
            # A plan is worth its cost while the lack of one is most of the gap.
            lacking = blend.feasible & (stores.values - blend.value >= 4 * (blend.value - self._bound))
            if (lacking := lacking & (self._plans < 2) & self._publish() & stores.hurried()).any():
                core, nodes = (np.full(len(stores), size) for size in (FIRST_CORE // 2, FIRST_NODES // 20))
                self._close(lacking, core, nodes, accuracy, with_bound=False)
                self._plans += lacking
                yield self._proved()
            if not (asked := asked & self._open()).any():
                return
            boxes, rest = cover.apart(replace(self._boxes, group=cover.block(self._boxes)), asked)
            boxes, done = market.refine(boxes, [self._prices], accuracy, self._budget)
            self._reduce(joined([boxes, rest]))
            if (asked & ~blend.feasible).any():
                self._bound[asked & ~blend.feasible & self._infeasible()] = inf
            # How far the mixture is from the best that points known now could make.
            lag = np.where(blend.feasible, blend.value - market.at_points(boxes, self._prices), inf)
            asked &= self._open() & ~(done & (lag <= accuracy) & (accuracy <= 1.01 * self._accuracy()))
            if not asked.any():
                return
            yield self._proved()
            accuracy = np.where(
                done & (lag <= 4 * accuracy), np.maximum(accuracy / 8, self._accuracy()), accuracy
            )

    def _publish(self) -> np.ndarray:
        """Give the bounds now, in case a limit ends the round. Says which stores are still open."""
        self._stores.report(self._proved(), "blocks", due=np.zeros_like(self._stores.going))
        return self._open()

    def _proved(self) -> np.ndarray:
        return np.minimum(self._bound, self._stores.values if self._layout.responses.proves else -inf)

    def _round(self, asked: np.ndarray) -> bool:
        """Plans from the mixtures' main settings, where those meet the steady rows. Says if any did."""
        layout, market, steady = self._layout, self._market, slice(self._layout.varying_rows, None)
        parts = torch.cat([torch.zeros_like(layout.varying), layout.usage[self._leaning]], 1)
        excess = market.by_row(parts) - layout.rhs
        fits = (torch.where(layout.equal, excess.abs(), excess) <= layout.tolerance)[:, steady].all(1)
        boxes = self._boxes
        taken = self._cover.within(boxes, asked & host(fits)) & (
            boxes.setting == self._leaning[self._cover.block(boxes)]
        )
        if tried := bool(taken.any()):
            self._settle(taken, self._accuracy(), self._budget)
        return tried

    def _close(
        self,
        asked: np.ndarray,
        core: np.ndarray,
        nodes: np.ndarray,
        accuracy: np.ndarray,
        with_bound: bool = True,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One master for each store over its `core` next best cells, and a plan from its choice.

        Says whether the master finished, whether it held all the cells, and whether any was parted.
        """
        market, stores, prices = self._market, self._stores, [self._prices, *self._earlier[::-1]]
        if with_bound:
            inside, outside, _ = self._core(asked, core, with_bound)
            self._reduce(joined([market.refine(inside, prices[:2], accuracy, self._budget)[0], outside]))
        if not (asked := asked & ~self._empty()).any():
            return ~asked, ~asked, asked
        inside, outside, ceiling = self._core(asked, core, with_bound)
        gap = self._accuracy() / 2 if with_bound else accuracy / 20
        settings = {
            store: Settings(
                own.remaining, abs_gap=gap[store], cutoff=own.value - gap[store], node_limit=int(nodes[store])
            )
            for store, own in enumerate(stores.trackers)
            if asked[store]
        }
        cuts = [*map(market.slot_prices, prices), *self._nearby()]
        choice = master.choose(
            market, inside, cuts, self._prices, self._search.session, stores, settings, with_bound
        )
        if with_bound:
            self._bound = np.maximum(self._bound, np.minimum(choice.bound, ceiling))
        parted, complete = (
            np.zeros_like(asked),
            (choice.bound < ceiling) | ~self._cover.present(outside.setting),
        )
        if choice.cells.any():
            self._boxes = joined([inside, outside])
            taken = torch.cat([choice.cells[inside.group], choice.cells.new_zeros(len(outside))])
            parted = self._settle(taken, accuracy, self._budget if with_bound else 0)
        return choice.finished, complete, parted

    def _settle(self, taken: Tensor, accuracy: np.ndarray, budget: int) -> np.ndarray:
        """Plans within these boxes. Says which stores had a cell parted."""
        boxes = self._boxes
        settler = Settler(self._search, self._stores, self._market, boxes[taken], self._prices, accuracy / 4)
        settler.run(budget, int(boxes.region.max()) + 1)
        self._earlier = [*self._earlier[-KEPT_PRICES:], settler.prices]
        self._reduce(joined([settler.boxes, boxes[~taken]]))
        return settler.parted

    def _core(self, asked: np.ndarray, size: np.ndarray, with_bound: bool) -> tuple[Boxes, Boxes, np.ndarray]:
        """The boxes of the most promising cells, grouped by cell; the rest; and bounds on the rest."""
        layout, (boxes, others) = self._layout, self._cover.apart(self._boxes, asked)
        cell, (reduced, bound) = cells_of(boxes), self._market.floors(boxes, self._prices)
        ranking = reduced if with_bound else self._market.losses(boxes, self._prices)
        reduced, ranking = (least(part, cell, int(cell.max()) + 1) for part in (reduced, ranking))
        store = cell.new_zeros(len(ranking)).scatter_(0, cell, self._cover.store(boxes))
        kept = among_least(ranking, store, layout.tensor(layout.sizes + size))
        rise = host(least(reduced.masked_fill(kept, inf), store, len(asked)))
        inside = replace(boxes, group=(kept.cumsum(0) - 1)[cell])[kept[cell]]
        return inside, joined([boxes[~kept[cell]], others]), np.where(rise < inf, bound + rise, inf)

    def _nearby(self) -> list[Tensor]:
        """Prices around the present ones, such as another choice of cells would bring."""
        market, layout = self._market, self._layout
        price, unit, found = market.slot_prices(self._prices), market.unit.take(layout.varying), []
        step = torch.maximum(price.abs(), 0.05 * unit[:, :1] / unit)
        for share in np.geomspace(0.4, min(0.5 / layout.sizes.max(), 0.05), 5):
            for slot in torch.eye(price.shape[1]).to(price)[1:]:
                found += [price + share * step * slot, price - share * step * slot]
        return found

    def _reduce(self, boxes: Boxes) -> None:
        """Take the prices' bounds, and keep the boxes that they do not rule out."""
        stores, (reduced, bound) = self._stores, self._market.floors(boxes, self._prices)
        room, store = self._layout.tensor(stores.values - bound), self._cover.store(boxes)
        kept = (reduced < room[store]) | self._cover.within(boxes, np.isinf(bound))
        self._boxes = boxes[kept & self._cover.within(boxes, stores.going)]
        bound[self._empty()] = inf
        self._bound = np.where(stores.going, np.maximum(self._bound, bound), self._bound)

    def _infeasible(self) -> np.ndarray:
        """Where the prices show it, with the objective left out."""
        prices = self._prices.clone()
        prices[:, 0] = 0
        return self._market.floors(self._boxes, prices)[1] > 1e-9 * host(
            (prices.abs() * self._market.unit).sum(1)
        )

    def _empty(self) -> np.ndarray:
        bare = torch.bincount(self._cover.block(self._boxes), minlength=self._layout.count) == 0
        return host(self._layout.by_store(bare.long()) > 0)

    def _open(self) -> np.ndarray:
        return self._stores.going & (self._bound < self._stores.cutoffs)

    def _accuracy(self) -> np.ndarray:
        """What the blocks' own searches may leave of the gap."""
        values = self._stores.values
        levels = np.nan_to_num(np.where(values < inf, values, self._bound), posinf=0.0, neginf=0.0)
        return np.maximum(SHARE * self._stores.tolerances(levels), 1e-9 * self._scale)
