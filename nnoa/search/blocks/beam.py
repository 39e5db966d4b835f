"""The master's choice without a solver, by a beam search over the blocks of all stores at once.

It is for stores whose blocks all enter the same varying rows. There, a choice of cells is worth the greatest
of its bounds at the given prices, and each of those is a sum over the cells. So is each test of a row.
"""

from collections.abc import Callable, Sequence
from math import inf
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnoa.search.blocks.boxes import Boxes
from nnoa.search.blocks.groups import host, least, one_of_each, places
from nnoa.search.blocks.pricing import Market

WIDTHS = 32, 512
MOST_ENTRIES = 30_000_000  # that a store's search may add up, which takes as long as a small MILP
HELD = 2_000_000  # entries in one step, of all the stores that take it together
ON_A_DEVICE = 32  # times as many
ROUNDING = 1e-13
FREE, BARRED = -2, -1  # cells that pad: the one choice of a block that is not there, and any other


class Choice(NamedTuple):
    bound: np.ndarray  # [S]
    cells: Tensor  # which are taken; none of a store for which no point was found
    finished: np.ndarray  # [S]


def search(
    market: Market,
    boxes: Boxes,
    priced: Callable[[Boxes, Tensor], Tensor],
    prices: Sequence[Tensor],
    steady_prices: Tensor,
    cutoff: np.ndarray,
    gap: np.ndarray,
) -> Choice:
    """The boxes' groups are the cells. A store is finished if no choice is better by its `gap`."""
    layout, count = market.layout, int(boxes.group.max()) + 1
    bound, (finished, found) = np.full(len(gap), -inf), np.zeros((2, len(gap)), bool)
    setting, taken = boxes.setting[one_of_each(boxes.group, count)[1]], boxes.used.new_zeros(count + 2)
    own = layout.varying % layout.rhs.shape[1] == torch.arange(layout.varying.shape[1], device=taken.device)
    asked = market.cover.present(setting) & host(layout.by_store((~own.all(1)).long()) == 0)
    affordable = count * (layout.rhs.shape[1] + len(prices)) <= MOST_ENTRIES / 10 * asked.sum()
    if layout.varying.shape[1] < layout.varying_rows or not affordable:
        return Choice(bound, taken[:count], finished)
    table, limits, bounds = _sums(market, boxes, setting, priced, prices, steady_prices)
    block = layout.block[setting]
    start, rise = _rises(market, block, table, limits, bounds)
    if (
        cells := _arranged(market, block, rise[:count, 0], MOST_ENTRIES // WIDTHS[0] // rise.shape[1])
    ) is None:
        return Choice(bound, taken[:count], finished)
    held = HELD * (1 if rise.device.type == "cpu" else ON_A_DEVICE)
    for width in WIDTHS:
        step = width * cells.shape[2] * rise.shape[1]
        if not asked.any() or step * cells.shape[1] > MOST_ENTRIES:
            break
        turns = layout.tensor(np.flatnonzero(asked)).split(max(held // step, 1))
        beams = [_beam(start[stores], rise, cells[stores], bounds, width) for stores in turns]
        best, dropped, chosen = map(torch.cat, zip(*beams, strict=True))
        best, dropped = host(torch.stack([best, dropped]))
        bound[asked] = np.maximum(bound[asked], np.minimum(best, dropped))
        finished[asked] = done = (best > -inf) & (dropped >= np.minimum(best - gap[asked], cutoff[asked]))
        found[asked] = done & (best < cutoff[asked])
        taken[chosen[layout.tensor(found[asked])]] = True
        asked &= ~finished
    alone = torch.bincount(block)[block] == 1
    return Choice(bound, taken[:count] | (alone & layout.tensor(found)[layout.store[block]]), finished)


def _sums(
    market: Market,
    boxes: Boxes,
    setting: Tensor,
    priced: Callable[[Boxes, Tensor], Tensor],
    prices: Sequence[Tensor],
    steady_prices: Tensor,
) -> tuple[Tensor, Tensor, int]:
    """A table [cells, J] and limits [S, J]. A choice's sums less the limits are so many bounds on its
    objective, and then the rows' excesses."""
    layout, slots = market.layout, market.layout.varying_rows
    equal, unit = layout.equal.take(layout.varying), torch.eye(slots).to(layout.rhs)[:, None]
    aims = [price.where(equal, price.clamp(min=0)) for price in prices] + [unit[0].expand_as(equal)]
    tests = [*unit[1:].expand(-1, *equal.shape), *(-unit[1:] * equal)[layout.equal[:, 1:slots].any(0)]]
    varying = torch.stack([least(priced(boxes, p), boxes.group, len(setting)) for p in aims + tests], 1)
    by_store = varying.new_zeros(len(layout.rhs), varying.shape[1], slots)
    by_store[layout.store] = torch.stack(aims + tests, 1)
    room = by_store @ layout.rhs[:, :slots, None] + by_store.abs() @ layout.tolerance[:, :slots, None]

    usage = varying.new_zeros(len(setting), layout.rhs.shape[1])
    usage.scatter_add_(1, layout.steady[layout.block[setting]] % usage.shape[1], layout.usage[setting])
    rhs, slack, price = (part[:, slots:] for part in (layout.rhs, layout.tolerance, steady_prices))
    both = layout.equal[:, slots:].any(0)
    floors = (slack - rhs).masked_fill(~layout.equal[:, slots:], inf)
    # With the steady rows priced too, a bound says more while some blocks are still to choose.
    offset, paid = (
        market.offsets(steady_prices)[setting, None],
        (price * rhs + price.abs() * slack).sum(1, True),
    )
    columns = [varying[:, : len(aims)] + offset, varying, usage[:, slots:], -usage[:, slots:][:, both]]
    limits = [room[:, : len(aims), 0] + paid, room[..., 0], rhs + slack, floors[:, both]]
    return torch.cat(columns, 1).nan_to_num(-inf, inf, -inf), torch.cat(limits, 1), 2 * len(aims)


def _rises(
    market: Market, block: Tensor, table: Tensor, limits: Tensor, bounds: int
) -> tuple[Tensor, Tensor]:
    """The least sums [S, J], and what each cell adds [cells + 2, J]. Tests that no choice can fail go."""
    layout, width = market.layout, table.shape[1]
    lowest = table.new_zeros(layout.count, width)
    lowest.scatter_reduce_(0, block[:, None].expand_as(table), table, "amin", include_self=False)
    noise = ROUNDING * lowest.abs().nan_to_num(0, 0, 0)
    start = (-limits).index_add_(0, layout.store, lowest - noise).nan_to_num(-inf, inf, -inf)
    rise = (table - lowest[block]).masked_fill(~lowest.isfinite()[block], 0)
    matters = (rise > 0).any(0) | (start > 0).any(0) | (torch.arange(width, device=rise.device) < bounds)
    rise = torch.cat([rise, rise.new_zeros(2, width)])
    rise[BARRED] = inf
    return start[:, matters], rise[:, matters]


def _arranged(market: Market, block: Tensor, rise: Tensor, most: int) -> Tensor | None:
    """[S, D, C]: the cells of the blocks that have a choice, the clearest first. None if D * C > most."""
    layout, rank = market.layout, places(rise, block, market.layout.count)
    regret = least(rise.clamp(max=1e300).masked_fill(rank == 0, inf), block, layout.count)
    depth = places((-regret).nan_to_num(inf, inf, inf), layout.store, len(layout.rhs))[block]
    (open_,) = regret[block].isfinite().nonzero(as_tuple=True)
    at = layout.store[block[open_]], depth[open_], rank[open_]
    blocks, choices = (int(place.max()) + 1 if len(place) else 1 for place in at[1:])
    if blocks * choices > most:
        return None
    cells = block.new_full((len(layout.rhs), blocks, choices), BARRED)
    cells[:, :, 0] = FREE
    cells[at] = open_
    return cells


def _beam(
    start: Tensor, rise: Tensor, cells: Tensor, bounds: int, width: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The best choice's worth [S], a bound on those that were dropped, and its cells [S, D]."""
    sums, dropped, steps = start[:, None], torch.full_like(start[:, 0], inf), []
    for choices in cells.unbind(1):
        sums = (sums[:, :, None] + rise[choices][:, None]).flatten(1, 2)
        worth = sums[..., :bounds].amax(2).nan_to_num_(inf, inf, -inf)
        worth.masked_fill_((sums[..., bounds:] > 0).any(2), inf)
        worth, kept = worth.topk(min(width + 1, worth.shape[1]), largest=False)
        if kept.shape[1] > width:
            dropped, kept = torch.minimum(dropped, worth[:, width]), kept[:, :width]
        sums = sums.gather(1, kept[..., None].expand(-1, -1, sums.shape[2]))
        steps.append(kept)
    place, picks = torch.zeros_like(kept[:, :1]), []
    for kept in reversed(steps):
        place = kept.gather(1, place)
        picks.append(place % cells.shape[2])
        place = place // cells.shape[2]
    return worth[:, 0], dropped, cells.gather(2, torch.stack(picks[::-1], 1))[..., 0]
