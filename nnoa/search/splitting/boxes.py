"""Batches of boxes, and the two ways to make them smaller: clipping and splitting."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nnoa.analysis.tape.writer import shared
from nnoa.search.dense.functions import Table
from nnoa.search.splitting.by_store import own
from nnoa.search.splitting.simplex import ROUNDING, least
from nnoa.search.splitting.statement import Statement

FINEST_AT_ZERO = 1e-30  # of a column's whole range
FARTHEST = 1e15
BLAME_AFTER_SPLIT = 0.4  # between a kink's half and a curve's quarter


@dataclass
class Boxes(Table):
    lo: np.ndarray  # [B, n]
    hi: np.ndarray
    bound: np.ndarray  # [B]
    level: np.ndarray  # with the slopes, a plane that lies below the objective at the feasible points
    slopes: np.ndarray  # [B, n]
    blame: np.ndarray  # [B, n]: how much a split of each column promises
    signs: np.ndarray  # [B, kinks]: see `backward.Pass`
    store: np.ndarray  # [B]

    @classmethod
    def joined(cls, *parts: "Boxes") -> "Boxes":
        return cls(**{name: np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])})

    @property
    def middle(self) -> np.ndarray:
        """Of a range with no end, a point that doubles its finite end's distance from zero."""
        lo, hi = self.lo, self.hi
        near = np.clip(0.0, lo, hi)
        beyond = np.where(near == lo, lo + 1 + np.abs(lo), np.where(near == hi, hi - 1 - np.abs(hi), 0.0))
        return np.where(np.isfinite(hi - lo), lo + (hi - lo) / 2, beyond)


class Shrinker:
    """Nothing that it cuts off is feasible, within the tolerance, and better than the given value."""

    def __init__(self, statement: Statement) -> None:
        self._statement, (m, n) = statement, statement.shape
        columns = np.arange(n)
        self._splittable = statement.whole | np.isin(columns, statement.inputs)
        self._finest = np.where(statement.whole, 0.0, 2 * statement.tape.rounding)  # the modules see no finer
        # Splitting integer variables comes to an end, where splitting their sums need not.
        self._preference = np.where(statement.all_whole & (columns >= len(statement.free)), 1e-30, 1.0)
        limits = np.hstack([statement.hi + statement.tolerance, statement.tolerance - statement.lo])
        kept = np.isfinite(limits).any(0) & np.tile(np.arange(m) >= statement.curved, 2)
        cells = statement.matrix.tocoo()
        store, row = np.divmod(cells.row.astype(int), max(m, 1))
        store, row, column = np.tile(store, 2), np.r_[row, row + m], np.tile(cells.col.astype(int), 2)
        data = np.r_[cells.data, -cells.data]
        used = kept[row] & (data != 0)
        # Over the ends [lo, hi] side by side, each row is least at the ends that it has entries for.
        place = (column + n * (data < 0)) * 2 * m + (np.cumsum(kept) - 1)[row]
        places, entry = np.unique(place[used], return_inverse=True)
        entries = np.zeros((statement.stores, len(places)))
        np.add.at(entries, (store[used], entry), data[used])
        self._entries, self._limits = shared(entries), limits[:, kept]
        self._end, self._row = np.divmod(places, max(2 * m, 1))
        self._ends, self._starts = np.unique(self._end, return_index=True)
        # Entries that all stores have alike go into the matrix, and it reads the ends themselves.
        alike, each = len(self._entries) == 1, np.arange(len(places))
        cells = (entries[0], (self._row, self._end)) if alike else (np.ones(len(each)), (self._row, each))
        self._rows = sp.csc_array(cells, (kept.sum(), 2 * n if alike else len(each)))
        self._sizes = abs(self._rows)

    def by_rows(self, boxes: Boxes) -> None:
        """Clip to the linear rows. A box that they rule out gets an infinite bound."""
        if not self._limits.size:
            return
        entries, limits = own(self._entries, boxes.store).T, own(self._limits, boxes.store).T
        for _ in range(1 + bool(self._statement.whole.any())):
            ends = np.hstack([boxes.lo, boxes.hi]).T
            terms = ends if len(self._entries) == 1 else entries * ends[self._end]
            room = limits - self._rows @ terms + ROUNDING * (self._sizes @ np.abs(terms))
            reach, steps = np.full_like(ends, np.inf), room[self._row] / np.abs(entries)
            if len(self._ends):
                reach[self._ends] = np.fmin.reduceat(steps, self._starts)
            up, down = np.split(reach.T, 2, axis=1)
            self._narrow(boxes, up, down, (room < 0).any(0))

    def by_planes(self, boxes: Boxes, slopes: np.ndarray, limits: np.ndarray) -> None:
        """Clip to slopes [B, m, n] @ w <= limits [B, m]."""
        room = limits - least(slopes, boxes.lo[:, None], boxes.hi[:, None])
        steps = room[..., None] / np.abs(slopes)
        up, down = (np.fmin.reduce(np.where(side, steps, np.inf), 1) for side in (slopes > 0, slopes < 0))
        self._narrow(boxes, up, down, (room < 0).any(1))

    def by_value(self, boxes: Boxes, values: np.ndarray) -> None:
        """`values` [S] are those of the stores' best plans."""
        if (values < np.inf).any():
            self.by_planes(boxes, boxes.slopes[:, None], (own(values, boxes.store) - boxes.level)[:, None])
        boxes.bound = np.fmax(boxes.bound, boxes.level + least(boxes.slopes, boxes.lo, boxes.hi))

    def _narrow(self, boxes: Boxes, up: np.ndarray, down: np.ndarray, ruled_out: np.ndarray) -> None:
        """Keep what is within `up` of the lower face, and within `down` of the upper."""
        lo, hi, whole = (
            np.fmax(boxes.lo, boxes.hi - down),
            np.fmin(boxes.hi, boxes.lo + up),
            self._statement.whole,
        )
        if whole.any():
            lo, hi = np.where(whole, np.ceil(lo - 1e-9), lo), np.where(whole, np.floor(hi + 1e-9), hi)
        gone = (ruled_out | (lo > hi).any(1))[:, None]
        lo, hi = np.where(gone, boxes.lo, lo), np.where(gone, boxes.hi, hi)
        boxes.blame = boxes.blame * np.fmin((hi - lo) / (boxes.hi - boxes.lo), 1.0)
        boxes.lo, boxes.hi, boxes.bound = lo, hi, np.where(gone[:, 0], np.inf, boxes.bound)

    def split(self, boxes: Boxes) -> tuple[Boxes, Boxes]:
        """The halves of the boxes, each across its most blamed column; and the boxes that cannot be split."""
        statement, middle, width = self._statement, boxes.middle, boxes.hi - boxes.lo
        wide = width > np.maximum(self._finest * np.abs(middle), FINEST_AT_ZERO * statement.units)
        wide &= self._splittable & (np.abs(middle) < FARTHEST)
        blame = np.where(wide, boxes.blame, 0.0)
        blameless = np.minimum(width / statement.units, 1.0) * wide * self._preference
        blame = np.where(blame.any(1, keepdims=True), blame, blameless)
        able = np.flatnonzero(wide.any(1))
        if not len(able):
            return boxes[able], boxes
        column, halves = blame[able].argmax(1), boxes[np.tile(able, 2)]
        at, whole, first = middle[able, column], statement.whole[column], np.arange(len(able))
        halves.hi[first, column] = np.where(whole, np.floor(at), at)
        halves.lo[first + len(able), column] = np.where(whole, np.floor(at) + 1, at)
        halves.blame[np.arange(len(halves)), np.tile(column, 2)] *= BLAME_AFTER_SPLIT
        return halves, boxes[~wide.any(1)]
