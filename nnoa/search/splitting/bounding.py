"""Bound a batch of boxes: enclose the modules, price the rows by an LP, and find plans on the way."""

import numpy as np
import torch

from nnoa.analysis.enclosure import forward
from nnoa.analysis.enclosure.backward import Backward, Pass
from nnoa.analysis.enclosure.protocol import Plane
from nnoa.search.splitting import blame, plans, simplex
from nnoa.search.splitting.boxes import Boxes, Shrinker
from nnoa.search.splitting.by_store import own
from nnoa.search.splitting.effort import Effort
from nnoa.search.splitting.frame import Frame, as_array
from nnoa.search.splitting.linearised import Lineariser
from nnoa.search.splitting.simplex import Programs, lagrangian, least
from nnoa.search.splitting.statement import Statement

TUNING_STEPS = 4


class Bounder:
    def __init__(self, statement: Statement, shrinker: Shrinker) -> None:
        self._statement, self._shrinker, self._lineariser = statement, shrinker, Lineariser(statement)
        self._backward = Backward.of(statement.tape)
        self._steps = min(TUNING_STEPS, len(statement.inputs) - 1)  # with few inputs, more boxes cost less
        self.kinks = sum(self._backward.kink_widths) if self._backward else 0
        self.effort = Effort(statement, self._backward)

    @torch.inference_mode()
    def bound(self, boxes: Boxes, cutoffs: np.ndarray, thorough: bool) -> tuple[np.ndarray, np.ndarray]:
        """Raise their bounds, clip them, and say where to split them. Returns `plans.candidates`."""
        statement, lineariser, tape = self._statement, self._lineariser, self._statement.tape
        frame, has_rows, run = Frame(statement, boxes.lo, boxes.hi), statement.shape[0] > 0, None
        store, instance = boxes.store, statement.instances(boxes.store)
        if self._backward is None:
            enclosure = forward.enclose(tape, frame.lo, frame.hi, instance)
        else:
            signs = torch.from_numpy(boxes.signs).to(tape.device)
            run = Pass(self._backward, frame.lo, frame.hi, instance, signs)
            enclosure, boxes.signs = run.enclosure(rough=not has_rows), run.signs.cpu().numpy()
        lo, hi = as_array(enclosure.lo), as_array(enclosure.hi)

        lps, level = lineariser.programs(boxes, enclosure, frame)
        found = simplex.solve(lps, statement.units)
        priced, boxes.slopes = lagrangian(lps, found.multipliers, lps.cost)
        boxes.level, prices = level + priced, lineariser.prices(found.multipliers)
        weights = np.hstack([np.ones((len(boxes), 1)), prices[:, : statement.curved]])
        errors = None if run is None else self._tune(boxes, run, frame, weights, prices)
        by_plane = boxes.level + least(boxes.slopes, boxes.lo, boxes.hi)
        boxes.bound = np.fmax.reduce([boxes.bound, by_plane, self._by_ranges(boxes, lo, hi)])
        boxes.bound[found.infeasible | enclosure.empty.cpu().numpy()] = np.inf

        point = found.point if has_rows else np.where(boxes.slopes > 0, boxes.lo, boxes.hi)
        point, lack = (
            np.where(np.isfinite(point), point, boxes.middle),
            blame.lack_of(statement, boxes, own(cutoffs, store), hi - lo),
        )
        if run is not None and statement.curved:
            activity = plans.measure(statement, point, store)[1]
            misses = plans.misses(statement, activity, store)[:, : statement.curved]
            if (extra := blame.unpriced(weights, misses, hi - lo, lack)).any():
                errors = as_array(run.below(tape.tensor(weights + extra), torch.zeros_like(frame.lo), 0)[1])
        boxes.blame = blame.by_column(statement, boxes, errors, point, lack)
        hopeful = np.flatnonzero(boxes.bound < (np.inf if thorough else own(cutoffs, store)))
        candidates = plans.candidates(statement, boxes, hopeful, point, lps, lineariser.origin)
        if statement.curved:
            self._shrinker.by_planes(boxes, *lineariser.planes(lps))
        self.effort.count(store, run.narrowed if run else 0, found.pivots)
        return candidates

    @np.errstate(all="ignore")
    def noise(self, x: np.ndarray, store: np.ndarray) -> np.ndarray:
        """How far rounding could move the objective at points [B] of the variables."""
        statement = self._statement
        w = statement.rounded(np.pad(x[:, statement.free], ((0, 0), (0, statement.sums.shape[0]))))
        if statement.jumps:  # beside a threshold, that says nothing of other points
            return np.zeros(len(x))
        frame = Frame(statement, w, w)
        box = frame.lo, frame.hi, statement.instances(store)
        found = (
            Pass(self._backward, *box).enclosure()
            if self._backward
            else forward.enclose(statement.tape, *box)
        )
        return as_array((found.hi - found.lo)[:, 0].nan_to_num(0.0, 0.0)) / 2

    def _tune(
        self, boxes: Boxes, run: Pass, frame: Frame, weights: np.ndarray, prices: np.ndarray
    ) -> np.ndarray:
        """Enclose the priced outputs as one sum, in which errors cancel. Returns the blame."""
        statement, tape = self._statement, self._statement.tape
        each = statement.cost, statement.lo, statement.hi, statement.tolerance, statement.constant
        cost, floor, ceiling, tolerance, constant = (own(part, boxes.store) for part in each)
        linear = Programs(
            cost, boxes.lo, boxes.hi, own(statement.dense, boxes.store), floor, ceiling, tolerance
        )
        priced, tilt = lagrangian(linear, prices, cost)
        plane, errors = run.below(tape.tensor(weights), tape.tensor(frame.tilt(tilt)), max(self._steps, 0))
        level, slopes = frame.columns(Plane(plane.intercept[:, None], plane.slopes[:, None]), -1)
        level, slopes = level[:, 0] + priced + constant, slopes[:, 0] + tilt
        old, new = least(np.stack([boxes.slopes, slopes]), boxes.lo, boxes.hi)
        better = level + new > boxes.level + old
        boxes.level[better], boxes.slopes[better] = level[better], slopes[better]
        return as_array(errors)

    def _by_ranges(self, boxes: Boxes, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """A bound from the outputs' ranges [B, m] alone, which on a wide box may be the better."""
        statement, store, curved = self._statement, boxes.store, slice(self._statement.curved)
        bound = (
            own(statement.constant, store) + lo[:, 0] + least(own(statement.cost, store), boxes.lo, boxes.hi)
        )
        if statement.curved:
            each = statement.dense, statement.lo, statement.hi, statement.tolerance
            rows, floor, ceiling, slack = (own(part[:, curved], store) for part in each)
            box = boxes.lo[:, None], boxes.hi[:, None]
            above = lo[:, 1:] + least(rows, *box) > ceiling + slack
            below = hi[:, 1:] - least(-rows, *box) < floor - slack
            bound[(above | below).any(1)] = np.inf
        return bound
