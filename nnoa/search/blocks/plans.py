"""From one cell for each block to a plan: price the varying rows again, and settle on a point in each."""

from dataclasses import replace
from math import inf

import numpy as np
import torch
from torch import Tensor

from nnoa.search.blocks.boxes import Boxes, joined
from nnoa.search.blocks.groups import among_least, host, least
from nnoa.search.blocks.pricing import Blend, Market
from nnoa.search.context import Search
from nnoa.search.stores import Stores

ROUNDS, ATTEMPTS, DEPTH, BLENDS = 4, 6, 6, 8
FLEXIBLE = 300  # boxes that stay in play, besides the mixture's, once the prices have settled


class Settler:
    """For the stores that `boxes` are of. Those come back finer, and in more regions where the best mixture
    was no plan."""

    def __init__(
        self,
        search: Search,
        stores: Stores,
        market: Market,
        boxes: Boxes,
        prices: Tensor,
        accuracy: np.ndarray,
    ) -> None:
        self._search, self._stores, self._market = search, stores, market
        self._cover, self._layout = market.cover, market.layout
        self.boxes, self.prices = replace(boxes, group=market.cover.block(boxes)), prices
        self._accuracy, self._gap = accuracy, accuracy / 100
        self._rhs, self._equal = (
            table[:, : self._layout.varying_rows] for table in (self._layout.rhs, self._layout.equal)
        )
        self.parted, self._blends = np.zeros(len(stores), bool), np.zeros(len(stores), int)

    def run(self, budget: int, regions: int) -> None:
        """New regions are numbered from `regions`."""
        market, cover = self._market, self._cover
        boxes, settled = self.boxes, []
        for _ in range(ROUNDS if budget else 0):
            boxes, blend = market.blend(boxes, self.prices, self._gap, self._rhs)
            self.prices, before = blend.prices, cover.made
            finer, _ = market.refine(boxes, [self.prices], self._accuracy, budget)
            if not (changed := host(cover.made > before)).any():
                break
            boxes, same = cover.apart(finer, changed)
            settled.append(same)
            if not len(boxes):
                break
        if settled or not budget:
            boxes, blend = market.blend(joined([boxes, *settled]), self.prices, self._gap, self._rhs)
        self.boxes, self.prices = boxes, blend.prices
        if not blend.feasible.any():
            return
        side = self._sides(boxes, blend, *self._average(boxes, blend, blend.feasible))
        self.parted = cover.present(boxes.setting[side != 0])
        self.boxes = replace(boxes, region=torch.where(side > 0, regions + boxes.group, boxes.region))
        self._dive(boxes[self._flexible(boxes, side) & cover.within(boxes, blend.feasible)])

    def _flexible(self, boxes: Boxes, side: Tensor) -> Tensor:
        loss, layout = self._market.losses(boxes, self.prices), self._layout
        counts = layout.tensor(layout.sizes + FLEXIBLE + 8 * layout.varying_rows)
        return boxes.used | (side != 0) | among_least(loss, self._cover.store(boxes), counts)

    def _dive(self, boxes: Boxes) -> None:
        """Where a mean falls short of its mixture, try again on each side of it: depth first, and the heavier
        side first. Each store goes its own way, and all take a step at once."""
        cover, turn = self._cover, boxes.lo.new_zeros(len(boxes))  # a store's lowest go next
        while len(boxes):
            store = cover.store(boxes)
            now = turn == least(turn, store, len(self._blends))[store]
            (tried, side), deeper = self._try(boxes[now]), (turn[now] / 2).ceil() * 2 - 2
            torn = cover.within(tried, cover.present(tried.setting[side != 0])) & (deeper >= -2 * DEPTH)
            heavy, light = torn & (side >= 0), torn & (side <= 0)
            boxes = joined([boxes[~now], tried[heavy], tried[light]])
            kept = cover.within(boxes, self._blends < BLENDS)
            boxes, turn = boxes[kept], torch.cat([turn[~now], deeper[heavy] - 1, deeper[light]])[kept]

    def _try(self, boxes: Boxes) -> tuple[Boxes, Tensor]:
        """Offer the mixture's mean, with more room in the rows until it is a plan. Gives `_sides` too."""
        market, cover, stores, layout = self._market, self._cover, self._stores, self._layout
        margin, trying = torch.zeros_like(self._rhs), boxes
        going, side = cover.present(boxes.setting), torch.zeros_like(boxes.setting)
        for attempt in range(ATTEMPTS):
            trying, blend = market.blend(trying, self.prices, self._gap / 100, self._rhs - margin)
            self._blends += going
            going &= blend.feasible & (attempt > 0 or blend.value < stores.values - self._gap)
            if not going.any():
                break
            x, values = self._average(trying, blend, going)
            if not attempt:
                boxes, side = trying, self._sides(trying, blend, x, values) * cover.within(trying, going)
            excess = market.by_row(values)[:, : layout.varying_rows] - self._rhs
            sizes = market.by_row(values.nan_to_num(0, 0, 0).abs())[:, : layout.varying_rows]
            noise = (
                self._search.oracle.wiring.rounding * sizes
            )  # how far the module's rounding may move a row
            inset = stores.margin * noise * ~self._equal
            close = (inset > layout.tolerance[:, : layout.varying_rows]) & (excess + inset > 0)
            ready = going & ~host(close[:, 1:].any(1)) if attempt < ATTEMPTS // 2 else going
            going = (
                going & ~self._offer(trying.setting[blend.boxes[:, 0]], x, ready) & host(excess[:, 0] < inf)
            )
            if not going.any():
                break
            tight = (excess + noise + inset).clamp(min=0)
            more = torch.where(self._equal, excess, 1.5 * tight + margin * (excess > -2 * noise))
            margin, trying = margin + more.nan_to_num(0, 0, 0), cover.apart(trying, going)[0]
        return boxes, side

    def _average(self, boxes: Boxes, blend: Blend, asked: np.ndarray) -> tuple[Tensor, Tensor]:
        """Each block's mean point [N, d], and the values there for the stores that are `asked`."""
        layout, x, weights = self._layout, self._points(boxes, blend), blend.weights[..., None]
        top = x.gather(1, blend.weights.argmax(1)[:, None, None].expand(-1, 1, x.shape[2]))
        mean = top[:, 0] + (weights * (x - top)).sum(1)
        # So that a point on a face or a jump stays there.
        pure = (blend.weights.amax(1) > 1 - 1e-6) & ~self._equal.any(1)[layout.store]
        mean = torch.where(pure[:, None], top[:, 0], mean)
        mean = torch.where(layout.whole, mean.round(), mean)
        (blocks,) = layout.tensor(asked)[layout.store].nonzero(as_tuple=True)
        values = mean.new_zeros(layout.varying.shape)
        values[blocks] = self._cover.values(boxes.setting[blend.boxes[blocks, 0]], mean[blocks])
        return mean, values

    def _points(self, boxes: Boxes, blend: Blend) -> Tensor:
        return self._cover.points(boxes.setting, boxes.lo, boxes.hi)[blend.boxes]

    def _sides(self, boxes: Boxes, blend: Blend, mean: Tensor, values: Tensor) -> Tensor:
        """For the boxes of a block whose mean falls short: 1 on its heavier side, and -1 on the other."""
        layout, weights, price = (
            self._layout,
            blend.weights[..., None],
            self._market.slot_prices(blend.prices),
        )
        mixed = (weights * boxes.value[blend.boxes].masked_fill(weights == 0, 0)).sum(1)
        x, setting = self._points(boxes, blend), boxes.setting[blend.boxes[:, 0]]
        centre = (weights * x).sum(1)
        slack = self._market.slack(blend.prices, self._accuracy)
        slack = slack + layout.tensor(self._accuracy / 4 / layout.varying_rows)[layout.store]
        short = ~(((values - mixed) * price).sum(1) <= slack)
        short |= ((centre - mean).abs() > 1e-4).logical_and(layout.whole).any(1)
        short &= layout.tensor(blend.feasible)[layout.store]
        width = (layout.hi - layout.lo)[setting, : layout.dims]
        axis = ((weights * (x - centre[:, None]).abs()).sum(1) / width).nan_to_num(0).argmax(1, True)
        along = (x - centre[:, None]).gather(2, axis[:, None].expand(-1, x.shape[1], 1))[..., 0]
        heavier = torch.where((blend.weights * along.sign()).sum(1) > 0, 1, -1) * short
        offset = self._cover.points(boxes.setting, boxes.lo, boxes.hi) - centre[boxes.group]
        return torch.where(offset.gather(1, axis[boxes.group])[:, 0] > 0, 1, -1) * heavier[boxes.group]

    def _offer(self, setting: Tensor, x: Tensor, asked: np.ndarray) -> np.ndarray:
        """Which stores took their part of the point."""
        if not asked.any():
            return asked
        point = np.append(self._search.program.lb, 0.0)
        point[self._layout.variables] = host(self._cover.completed(setting, x))
        return self._stores.offer(point[:-1].reshape(len(asked), -1)[asked], np.flatnonzero(asked))
