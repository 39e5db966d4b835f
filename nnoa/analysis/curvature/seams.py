"""The points where a function of one element switches branch, and how its branches meet there.

A *seam* is a sliver around such a point, about as wide as float32 rounding. Finding them is guesswork that no
proof rests on: a switch that is missed leaves a cell with no bound on its bend.
"""

from collections.abc import Callable

import numpy as np

from nnoa.analysis.curvature.facts import Facts, TooLargeError
from nnoa.analysis.curvature.jets import Lineage
from nnoa.graph.lowering.circuit import Kind, elements

NEWTON_STEPS, MAX_SEAMS = 10, 256
REACH, LEAST_REACH = 1.2e-7, 1e-12  # of a seam to each side, as shares of its position and of the range
CORE = 1e-7  # of a seam: the part that holds the switch, if Newton's method found it exactly
SWING = 8  # the values in a seam may differ by this many times its reach times the slope beside it
MAX_SWING, FREE_SWING = 1e-5, 1e-9  # as shares of the spread of the function's values
ROUNDING = 1e-12


def finite_ends(bounds: np.ndarray) -> np.ndarray:
    """Ranges [2, ...], with a moderate number in place of each infinite end."""
    lo, hi = np.arcsinh(bounds)
    return np.where(np.isfinite(bounds), bounds, np.sinh([np.minimum(hi, 0) - 4, np.maximum(lo, 0) + 4]))


class Seams:
    """`spans` are the seams as cells, and `between` the rest of each range. `spend` is told of all work."""

    def __init__(self, facts: Facts, lineage: Lineage, spend: Callable[[int], None]) -> None:
        self._facts, self._lineage = facts, lineage
        self._bounds = facts.bounds(elements(lineage.sources))
        self._place(finite_ends(self._bounds).mean(0)[:, None])
        for _ in range(NEWTON_STEPS):
            spend(2 * self.between.shape[2])
            before = self._points
            self._place(self._switching_points())
            if np.array_equal(before, self._points):
                break
        for _ in range(4):
            spend(2 * self._points.shape[1])

    def signs(self, spread: np.ndarray, slope_size: np.ndarray) -> np.ndarray:
        """[slope or bend; sign; target; seam]: where the function is continuous, and turns no other way."""
        lineage, (left, right) = self._lineage, self.spans
        beside = np.array(
            np.split(lineage.jets(np.concatenate([[left, left], [right, right]], 2)), 2, axis=3)
        )
        slopes, (least, greatest) = beside[:, 1], self._values_inside(beside[:, 0])
        steepest = np.nan_to_num(np.abs(slopes), posinf=0.0).max((0, 1))
        swing = SWING * self._reach(self._points, self._bounds[..., None])[lineage.home] * steepest
        swing = np.clip(
            swing, FREE_SWING * np.minimum(spread, slope_size)[:, None], MAX_SWING * spread[:, None]
        )
        swing += 1e-15 * np.abs(least)
        continuous = (greatest - least <= swing) & np.isfinite(swing)
        on_edge = (self.spans == self._bounds[..., None]).any(0)[lineage.home]
        turns = np.array([slopes[1][0] - slopes[0][1], slopes[0][0] - slopes[1][1]])
        return continuous & np.array([np.ones(turns.shape, bool), on_edge | (turns >= -ROUNDING * steepest)])

    def _values_inside(self, ends: np.ndarray) -> np.ndarray:
        """Their range in each seam, given those at its `ends`. Each of five cells has one branch, mostly."""
        lineage, (left, right), middle = self._lineage, self.spans, self._points
        first, last = middle + CORE * (self.spans - middle)
        before, after = np.nextafter(middle, first), np.nextafter(middle, last)
        cells = [left, first], [last, right], [first, before], [middle, middle], [after, last]
        found = []
        for index, (start, stop) in enumerate(cells):
            values, slopes, _ = lineage.jets(np.array([start, stop]))
            if index < 2:  # terms that cancel do so in the slope, and not in the values
                drift = np.abs(slopes).max(0) * (stop - start)[lineage.home]
                values = (
                    np.fmax(values[0], ends[index, 0] - drift),
                    np.fmin(values[1], ends[index, 1] + drift),
                )
            found.append(values)
        return np.array([np.min(found, 0)[0], np.max(found, 0)[1]])

    @staticmethod
    def _reach(points: np.ndarray, bounds: np.ndarray) -> np.ndarray:
        width = bounds[1] - bounds[0]
        return np.minimum(REACH * np.abs(points), 2 * REACH * width) + LEAST_REACH * np.minimum(width, 1.0)

    def _place(self, points: np.ndarray) -> None:
        """Points [source, seam] ascend, and may repeat."""
        lo, hi = bounds = self._bounds[..., None]
        reach = self._reach(points, bounds)
        self._points, self.spans = points, np.array([points - reach, points + reach]).clip(lo, hi)
        cells = np.array([np.hstack([lo, self.spans[1]]), np.hstack([self.spans[0], hi])])
        width = cells[1] - cells[0]
        self.between = np.where(
            width > 0, cells, np.take_along_axis(cells, width.argmax(1)[None, :, None], 2)
        )

    def _switching_points(self) -> np.ndarray:
        """One Newton step towards each switch, from both ends of each cell."""
        lineage, starts = self._lineage, np.hstack(list(finite_ends(self.between)))
        table, cells, found = lineage.table(np.array([starts, starts])), np.tile(self.between, 2), []
        for gate, at in lineage.switches:
            gaps = lineage.operand_jets(table, gate, at)[:2].mean(1)
            if gate.kind is Kind.MAXIMUM:
                gaps = gaps - np.take_along_axis(
                    gaps, np.nan_to_num(gaps[:1], nan=-np.inf).argmax(2)[:, :, None], 2
                )
            home = lineage.sources.searchsorted(self._facts.source[lineage.ids[at]])
            steps, bounds = gaps[0] / gaps[1], self._bounds[:, home, None, None]
            roots, (lo, hi) = starts[home, None] - steps, cells[:, home, None]
            slack = 3 * self._reach(roots, bounds)
            near = np.isfinite(roots) & (roots >= lo - slack) & (roots <= hi + slack)
            found.append([home[near.nonzero()[0]], roots.clip(*bounds)[near], np.abs(steps[near])])
        return self._distinct(*map(np.concatenate, zip(*found, strict=True))) if found else self._points

    def _distinct(self, home: np.ndarray, roots: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Of the roots that would share a seam, the one found from nearest is the most exact."""
        if not len(roots):
            return self._points
        order = np.lexsort([roots, home])
        home, roots, steps = home[order], roots[order], steps[order]
        apart = np.diff(roots) > 2.5 * self._reach(roots, self._bounds[:, home])[1:]
        fresh = np.r_[True, apart | (np.diff(home) != 0)]
        best = np.lexsort([steps, fresh.cumsum()])[fresh]
        counts = np.bincount(home[best], minlength=len(self._points))[:, None]
        if counts.max() > MAX_SEAMS:
            raise TooLargeError
        places = counts.cumsum(0) - counts + np.minimum(np.arange(counts.max()), counts - 1)
        return np.where(counts > 0, roots[best][places], self._points[:, :1])
