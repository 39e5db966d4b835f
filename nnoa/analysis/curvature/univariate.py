"""Functions of one element, judged by interval bounds on their derivatives over ever finer cells.

*Signs* are an array [slope or bend; nowhere negative or nowhere positive; element].
"""

import numpy as np

from nnoa.analysis.curvature.facts import Facts, Flag, TooLargeError, composed
from nnoa.analysis.curvature.jets import Lineage
from nnoa.analysis.curvature.seams import Seams, finite_ends
from nnoa.graph.lowering.circuit import elements

SAMPLES, BRANCHES, ROUNDS = 9, 4, 24
SINGULAR_ROUNDS = 6  # a bound that is still infinite by then marks a kink or a pole
MAX_CELLS = 4096  # for one source at a time
MAX_WORK = 4_000_000  # operands times cells, with GATE_WORK for the fixed cost of a gate
GATE_WORK = 1000
WORK_PER_ELEMENT, MAX_TOTAL_WORK = 200, 40_000_000  # a larger circuit may take longer in all
ROUNDING = 1e-13  # the share of the slope by which one cell may bend the wrong way


class Subdivision:
    """All the questions of one proof share a budget."""

    def __init__(self, facts: Facts) -> None:
        self.facts, self.work = facts, 0

    def doubts(self, ids: np.ndarray) -> np.ndarray:
        """The doubts that remain about distinct elements, none of which is its own source."""
        inner, lineage = self.facts.flag[self.facts.source[ids]], Lineage(self.facts, ids)
        hope, sizes = self._screen(lineage)
        hope[0] &= inner & Flag.NEITHER != 0  # monotony matters only over a curved source
        hope &= _verdict(hope, inner) != Flag.NEITHER
        found = np.full(len(ids), Flag.NEITHER)
        # Kinks that all point the right way need no seams, and quadrature has many of those.
        for seamed in [False] * (not lineage.jumps) + [True] * bool(lineage.switches):
            if (left := hope.any((0, 1)) & (found == Flag.NEITHER)).any():
                signs = self._signs(ids[left], hope[..., left], sizes[:, left], inner[left], seamed)
                found[left] = _verdict(signs, inner[left])
        return found

    def _signs(
        self, ids: np.ndarray, hope: np.ndarray, sizes: np.ndarray, inner: np.ndarray, seamed: bool
    ) -> np.ndarray:
        """Those of the hoped-for signs that hold."""
        facts, lineage, slope_size = self.facts, Lineage(self.facts, ids), np.minimum(sizes[1], 1.0)
        cells = facts.bounds(elements(lineage.sources))[..., None]
        if seamed:
            try:
                seams = Seams(facts, lineage, lambda count: self._spend(lineage, count))
            except TooLargeError:
                return np.zeros_like(hope)
            _, unsure = _judge(lineage.jets(seams.spans), seams.spans[:, lineage.home], slope_size, 0)
            hope, cells = hope & (~unsure | seams.signs(*sizes)).all(-1), seams.between
        unproved, active = hope.copy(), np.arange(len(ids))
        for round_ in range(ROUNDS):
            if not len(active) or not self._affords(lineage, cells.shape[2]):
                break
            failed, unsure = _judge(lineage.jets(cells), cells[:, lineage.home], slope_size[active], round_)
            hope[..., active] &= ~failed.any(-1)
            hope &= _verdict(hope, inner) != Flag.NEITHER
            unsure &= hope[..., active, None]
            unproved[..., active] = unsure.any(-1)
            open_cells = np.zeros(cells.shape[1:], bool)
            np.logical_or.at(open_cells, lineage.home, unsure.any((0, 1)))
            going = unsure.any((0, 1, 3)) & (open_cells.sum(1) * BRANCHES <= MAX_CELLS)[lineage.home]
            if not going.all():
                kept, active = np.unique(lineage.home[going]), active[going]
                lineage, cells, open_cells = Lineage(facts, ids[active]), cells[:, kept], open_cells[kept]
            cells = _refine(cells, open_cells)
        return hope & ~unproved

    def _affords(self, lineage: Lineage, cells: int) -> bool:
        work = lineage.size * cells + GATE_WORK * len(lineage.steps)
        budget = min(MAX_WORK + WORK_PER_ELEMENT * self.facts.size, MAX_TOTAL_WORK)
        if work > MAX_WORK or self.work + work > budget:
            return False
        self.work += work
        return True

    def _spend(self, lineage: Lineage, cells: int) -> None:
        if not self._affords(lineage, cells):
            raise TooLargeError

    def _screen(self, lineage: Lineage) -> tuple[np.ndarray, np.ndarray]:
        """The signs that a few points leave possible, and their spread of values and largest slope."""
        self._spend(lineage, SAMPLES)
        lo, hi = np.arcsinh(finite_ends(self.facts.bounds(elements(lineage.sources))))
        points = np.sinh(np.linspace(lo, hi, SAMPLES + 2, axis=1)[:, 1:-1])
        jets = lineage.jets(np.array([points, points])).mean(1)
        turns = np.nan_to_num(np.diff(jets[1]), posinf=0.0, neginf=0.0)  # which show kinks too
        found = np.nan_to_num(jets, posinf=0.0, neginf=0.0)
        size = np.abs(found[1:]).max(2)
        hope = np.stack([found[1:].min(2) >= -1e-6 * size, found[1:].max(2) <= 1e-6 * size], 1)
        hope[1] &= [turns.min(1) >= -1e-6 * size[0], turns.max(1) <= 1e-6 * size[0]]
        return hope, np.array([np.ptp(found[0], axis=1), size[0]])


def _verdict(signs: np.ndarray, inner: np.ndarray) -> np.ndarray:
    ranges = np.where(signs, 0.0, np.array([[-1.0], [1.0]]))
    return composed(ranges[0], ranges[1], inner)


def _judge(
    jets: np.ndarray, cells: np.ndarray, slope_size: np.ndarray, round_: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each sign of slope and bend, the cells that rule it out and the cells that leave it open."""
    least_slope = np.maximum(np.maximum(jets[1, 0], -jets[1, 1]), slope_size[:, None])
    slack = np.nan_to_num(ROUNDING * least_slope / (cells[1] - cells[0]), posinf=0.0)
    slack = np.array([0 * slack, slack])[:, None]
    worst = np.stack([jets[1:, 0], -jets[1:, 1]], 1)
    best = np.stack([jets[1:, 1], -jets[1:, 0]], 1)
    return (best < -slack) | ((worst == -np.inf) & (round_ >= SINGULAR_ROUNDS)), ~(worst >= -slack)


def _refine(cells: np.ndarray, open_cells: np.ndarray) -> np.ndarray:
    """Split the open cells. Sources that have fewer than others repeat their first one."""
    order = np.argsort(~open_cells, axis=1, kind="stable")[:, : open_cells.sum(1).max(initial=0)]
    order = np.where(np.take_along_axis(open_cells, order, 1), order, order[:, :1])
    lo, hi = np.take_along_axis(cells, order[None], 2)
    # Even steps in arcsinh are even near zero and geometric far from it.
    start = np.where(np.isfinite(lo), np.arcsinh(lo), np.arcsinh(np.minimum(hi, 0)) - 8)
    stop = np.where(np.isfinite(hi), np.arcsinh(hi), np.arcsinh(np.maximum(lo, 0)) + 8)
    edges = np.clip(np.sinh(np.linspace(start, stop, BRANCHES + 1, axis=-1)), lo[..., None], hi[..., None])
    edges[..., 0], edges[..., -1] = lo, hi
    return np.array([edges[..., :-1], edges[..., 1:]]).reshape(2, len(lo), lo.shape[1] * BRANCHES)
