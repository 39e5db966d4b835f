"""Rows for smooth curves and products: planes on each *segment* of the first operand's range.

Ordered switches choose a segment. Each segment has a weight and its own share of the operands and of the
neuron, so the relaxation is the convex hull of the segments. A neuron of one segment needs no integer.
"""

import numpy as np
import torch

from nnoa.analysis.enclosure.relax import offsets
from nnoa.analysis.rows.grid import Grid
from nnoa.analysis.rows.neurons import Level
from nnoa.analysis.rows.ranges import Ranges
from nnoa.analysis.rows.sheet import Sheet, Term
from nnoa.graph.lowering.curves import POWER

ENDLESS = 1e150  # stands in for an infinite end, where a line's offset would be inf - inf
MANY_PERIODS = 1e6  # farther out, rounding blurs a periodic curve


def write_segments(
    sheet: Sheet, level: Level, ranges: Ranges, grid: Grid, one: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the switches, their neurons and their thresholds."""
    segments = _Segments(sheet, level, ranges, grid, one)
    if level.curve is None:
        segments.corners()
    else:
        segments.lines(grid)
    return segments.switches


def line_offsets(level: Level, neuron: np.ndarray, slope: np.ndarray, span: np.ndarray) -> np.ndarray:
    """The least and the greatest of curve(a) - slope * a over each span [2, k]; NaN where unknown."""
    curve, p = level.curve, level.exponent[neuron - level.start]
    assert curve is not None
    lo, hi = np.clip(span, -ENDLESS, ENDLESS) + 0.0
    power = torch.from_numpy(p) if curve is POWER else None
    found = torch.stack(offsets(curve, power, *map(torch.from_numpy, (slope, lo, hi)))).numpy()
    blurred = curve.periodic & (hi - lo + np.abs(lo) > MANY_PERIODS)
    unknown = blurred | ((p < 0) & (lo < 0) & (hi >= 0)) | ((np.abs(slope) < 1e-30) & (hi - lo >= ENDLESS))
    return np.where(unknown, np.nan, found + np.array([[-1e-15], [1e-15]]) * np.abs(found))


class _Segments:
    def __init__(self, sheet: Sheet, level: Level, ranges: Ranges, grid: Grid, one: int) -> None:
        self._sheet, self._level, self._ranges = sheet, level, ranges
        own = level.start + np.flatnonzero(~ranges.loose[level.columns])
        self.neuron, self.span = grid.segments(own, ranges.operands[0])
        self._owner = own.searchsorted(self.neuron)
        first, last = np.diff(self.neuron, prepend=-1) > 0, np.diff(self.neuron, append=sheet.width) > 0
        split = np.flatnonzero(~(first & last))
        switch = sheet.columns(np.zeros((~first).sum()), np.ones((~first).sum()))
        sheet.make_whole(switch)
        self.switches = switch, self.neuron[~first], self.span[0, ~first]
        # A segment's weight is the switch at its start less that at its end.
        self._opens = np.full(len(first), one)
        self._opens[~first] = switch
        self._closes, self._has_end = np.roll(self._opens, -1), ~last
        sheet.rows(np.zeros(len(split)), np.inf, *self._weighted(split, 1.0))

        spans = [self.span, ranges.operands[1][:, self.neuron]]
        self._origins, self._shares = [], []
        for index, operand in enumerate(level.operands):
            origin, error = np.clip(0.0, *ranges.operands[index][:, own]), ranges.errors[index, own]
            lo, hi = spans[index] - origin[self._owner]
            shares = sheet.columns(np.minimum(lo, 0), np.maximum(hi, 0))
            rows = operand.matrix[own - level.start]
            sheet.rows(origin - error, origin + error, rows, (self._owner, shares, -1.0))
            sheet.rows(np.zeros(len(split)), np.inf, (shares[split], 1.0), *self._weighted(split, -lo[split]))
            sheet.rows(
                -np.inf, np.zeros(len(split)), (shares[split], 1.0), *self._weighted(split, -hi[split])
            )
            self._origins.append(origin[self._owner])
            self._shares.append(shares)

        self._value, self._floor = self.neuron.copy(), np.zeros(len(first))
        lo, hi = ranges.columns[:, self.neuron[split]]
        self._floor[split] = floor = np.clip(0.0, lo, hi)
        self._value[split] = sheet.columns(lo - floor, hi - floor)
        summed, at, owner = np.unique(self.neuron[split], return_index=True, return_inverse=True)
        sheet.rows(floor[at], floor[at], (summed, 1.0), (owner, self._value[split], -1.0))

    def corners(self) -> None:
        """McCormick's four planes. With one operand fixed they are exact whatever the other's range."""
        a, b = self.span, self._ranges.operands[1][:, self.neuron]
        a, b = np.where(np.isinf(a) & (b[0] == b[1]), 0.0, a), np.where(np.isinf(b) & (a[0] == a[1]), 0.0, b)
        every = np.arange(len(self.neuron))
        for i in 0, 1:
            for j in 0, 1:
                self._planes(every, [b[j], a[i]], -a[i] * b[j], above=i != j)

    def lines(self, grid: Grid) -> None:
        """The chord's slope on both sides, and the slopes of tangents wherever they come closer than it."""
        level, (lo, hi), every = self._level, self.span, np.arange(len(self.neuron))
        curve, p = level.curve, level.exponent[self.neuron - level.start]
        assert curve is not None
        chord = np.nan_to_num((curve.value(hi, p) - curve.value(lo, p)) / (hi - lo), posinf=0.0, neginf=0.0)
        ends = line_offsets(level, self.neuron, chord, self.span)
        near = np.clip(0.0, lo, hi)
        start, stop = np.where(np.isinf(lo), near - 4, lo), np.where(np.isinf(hi), near + 4, hi)
        touched, points = grid.touches(self.neuron, self.span)
        segment = np.r_[every, every, every, touched]
        at = np.r_[start, stop, (start + stop) / 2, points]
        slope = curve.slope(at, p[segment])
        found = line_offsets(level, self.neuron[segment], slope, self.span[:, segment])
        thickness = np.nan_to_num(ends[1] - ends[0], posinf=0.0)[segment]
        for side, sign in enumerate((1, -1)):
            self._planes(every, [chord], ends[side], above=bool(side))
            gain = sign * (slope * at + found[side] - chord[segment] * at - ends[side, segment])
            useful = ~(gain <= 1e-3 * thickness) & (np.abs(found[side]) < 1e50)
            self._planes(segment[useful], [slope[useful]], found[side, useful], above=bool(side))

    def _planes(self, segment: np.ndarray, slopes: list[np.ndarray], offset: np.ndarray, above: bool) -> None:
        terms: list[Term] = [(self._value[segment], -1.0)]
        offset = offset - self._floor[segment]
        for slope, origin, shares in zip(slopes, self._origins, self._shares, strict=True):
            offset = offset + slope * origin[segment]
            terms.append((shares[segment], slope))
        zero = np.zeros(len(segment))
        lo, hi = (zero, np.inf) if above else (-np.inf, zero)
        self._sheet.rows(lo, hi, *terms, *self._weighted(segment, offset))

    def _weighted(self, segment: np.ndarray, factor: np.ndarray | float) -> list[Term]:
        return [
            (self._opens[segment], factor),
            (self._closes[segment], np.where(self._has_end[segment], -factor, 0)),
        ]
