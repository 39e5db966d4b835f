"""Take the boxes with the lowest bounds, split them, and bound the parts."""

import numpy as np

from nnoa.search.context import Search
from nnoa.search.method import SOON
from nnoa.search.splitting import plans
from nnoa.search.splitting.bounding import Bounder
from nnoa.search.splitting.boxes import Boxes, Shrinker
from nnoa.search.splitting.by_store import leading, lowest, own
from nnoa.search.splitting.frontier import Frontier
from nnoa.search.splitting.statement import Statement
from nnoa.search.stores import Stores

FEW_POINTS = 64  # cheaper to try than to enclose
POINT, POINT_CELLS = 2e-6, 2_000_000  # the least seconds that trying one takes; the cells in a batch of them
PROBES, DEEPEST = 48, 400  # of a forecast
# While the tree is this small, a forecast would cost about as much as the rest of the proof.
GUESSED_BOXES, GUESSED_SECONDS, GUESSED_GROWTH = 500, 1.5, 15
NOISE_MARGIN, COARSE = 1.3, 1e-10
BETTER = 0.05  # of the gap
SPLIT, SPLIT_CELL = 3e-4, 3e-8  # seconds for a batch, and for each of its columns
OFFERED = 4  # points of a batch, for a store that wants more than its best
SHARE = 256  # the most boxes that one of several stores splits in a round, lest the others wait for it
ON_A_DEVICE = 32  # times as many boxes are bounded at once


class Tree:
    """The boxes of all the stores that are going. Arrays are [S].

    Unless it `encloses`, it goes through every point that the linear rows allow.
    """

    def __init__(self, search: Search, stores: Stores, statement: Statement, encloses: bool) -> None:
        self._clock, self._stores, self._statement = search.tracker, stores, statement
        self.encloses, self._shrinker, count = encloses, Shrinker(statement), len(stores)
        self._bounder = Bounder(statement, self._shrinker) if encloses else None
        self._rng = np.random.default_rng(search.options.seed)
        self._noise = np.zeros(count)  # what rounding takes off the bound of a box that is one point
        # The work when it was made, its seconds, and the best value then.
        self._forecast = np.tile([[0.0], [0.0], [np.inf]], count)
        self._closed = np.where(stores.going, np.inf, -np.inf)  # the least bound of the boxes set aside
        self._own_work, self._per_point = np.zeros(count), POINT
        self._gain = 1e-3 * stores.tolerances(np.zeros(count))  # the least that makes a plan worth checking
        cells = statement.fixed.shape[1] + statement.matrix.nnz // count + 1
        self._points = int(np.clip(POINT_CELLS // cells, 16, 2048))
        zeros, endless = np.zeros_like(statement.lb), np.full(count, -np.inf)
        signs = np.zeros((count, self._bounder.kinks if self._bounder else 0), np.int8)
        store = np.arange(count, dtype=np.min_scalar_type(-count))  # short integers sort in linear time
        roots = Boxes(statement.lb, statement.ub, endless, endless, zeros, zeros, signs, store)
        self._read_plans()
        self._frontier = Frontier(self._bounded(roots[np.flatnonzero(stores.going)]), count)

    @property
    def bounds(self) -> np.ndarray:
        return np.minimum.reduce([self._closed, self._frontier.bounds, self._stores.values])

    @property
    def has_boxes(self) -> np.ndarray:
        return self._frontier.counts > 0

    @property
    def work(self) -> np.ndarray:
        return self._own_work + (self._bounder.effort.seconds if self._bounder else 0.0)

    def is_blurred(self) -> np.ndarray:
        """Whether a module of low precision rounds by more than the gap that was asked for."""
        self._measure_noise(self._stores.going)
        return (self._statement.tape.rounding > COARSE) & (self._cutoffs < self._stores.cutoffs)

    def _measure_noise(self, stores: np.ndarray) -> None:
        (store,) = (stores & (self._stores.values < np.inf)).nonzero()
        if self._bounder and len(store):
            points = np.array([self._stores.trackers[each].plans[0].x for each in store])
            self._noise[store] = self._bounder.noise(points, store)
        self._read_plans()

    def _read_plans(self) -> None:
        """Another method may have found better ones since the last round."""
        self._values = self._stores.values
        self._cutoffs = np.minimum(self._stores.cutoffs, self._values - NOISE_MARGIN * self._noise)

    def _offer(self, w: np.ndarray, store: np.ndarray) -> None:
        if len(w):
            self._stores.offer(self._statement.variables(w, store), store.astype(int))
            self._read_plans()

    def _tally(self, store: np.ndarray) -> np.ndarray:
        return np.bincount(store, minlength=len(self._stores))

    @property
    def _per_box(self) -> float:
        return self._bounder.effort.per_box if self._bounder else self._per_point

    def advance(self) -> None:
        self._read_plans()
        going, effort = self._stores.going, self._bounder and self._bounder.effort
        fewest, most = (effort.smallest, effort.largest) if effort else (self._points,) * 2
        share = most // 2 if len(going) == 1 else SHARE
        counts = np.clip(self._frontier.counts // 4, max(fewest // 2 // going.sum(), 1), share)
        parts, closed = self._expand(self._frontier.take(counts * going), fewest)
        self._frontier.push(parts)
        dropped = self._frontier.drop(np.where(going, self._cutoffs, -np.inf))
        self._closed = np.minimum.reduce([self._closed, closed, dropped])

    def needs(self, asked: np.ndarray, horizon: float = 4 * SOON) -> np.ndarray:
        """The seconds left, for the stores that are asked about; infinite beyond the horizon.

        A forecast stands until it is overdue, or a much better plan has come.
        """
        if not asked.any():
            return np.zeros(len(asked))
        counts, work, stuck = self._frontier.counts, self.work, self._closed < self._cutoffs
        guess = GUESSED_GROWTH * counts * self._per_box
        small = bool(self._bounder) & (counts < GUESSED_BOXES) & (work + guess < GUESSED_SECONDS)
        made, seconds, value = self._forecast
        better = value - self._values > BETTER * np.minimum(self._values - self.bounds, 1e300)
        overdue = work >= made + np.where(seconds < SOON, np.maximum(made, seconds), made)
        if (due := asked & ~stuck & ~small & (overdue | (better & (seconds > SOON / 4)))).any():
            self._measure_noise(due)
            seconds[due] = self._probe(due, horizon)[due]
            made[due], value[due] = self.work[due], self._values[due]
        left = np.where(small, guess, np.fmax(made + seconds - self.work, seconds / 10))
        return np.where(asked, np.where(stuck, np.inf, left), 0.0)

    def _probe(self, stores: np.ndarray, horizon: float) -> np.ndarray:
        """The seconds to close every box, from the growth of a sample (Knuth's estimate of a tree's size)."""
        boxes, seconds = self._frontier.sample(PROBES * stores, self._rng), np.zeros(len(stores))
        weight = self._frontier.counts / np.maximum(self._tally(boxes.store), 1)
        for _ in range(DEEPEST + self._statement.shape[1]):
            self._stores.checkpoint()
            counts, (boxes, closed) = 2 * self._tally(boxes.store), self._expand(boxes, 0)
            seconds += weight * counts * self._per_box
            seconds[(closed < self._cutoffs) | (seconds > horizon)] = np.inf
            going = seconds < np.inf
            if not going[boxes.store].any():
                return seconds
            weight *= np.maximum(self._tally(boxes.store) / PROBES, 1.0)
            boxes = boxes[leading(self._rng.permutation(len(boxes)), boxes.store, PROBES * going)]
        seconds[boxes.store] = np.inf
        return seconds

    def _expand(self, boxes: Boxes, fewest: int) -> tuple[Boxes, np.ndarray]:
        """Split into that many, and bound them. Returns the open parts, and the others' least bounds."""
        closed, finest = list[np.ndarray](), list[Boxes]()
        for _ in range(max(fewest, 1).bit_length()):
            each = SPLIT / max(len(boxes), 1) + SPLIT_CELL * boxes.lo.shape[1]
            self._own_work += each * self._tally(boxes.store)
            boxes, whole = self._shrinker.split(boxes)
            self._shrinker.by_value(boxes, self._values)
            self._shrinker.by_rows(boxes)
            boxes, dropped = self._sift(boxes)
            closed, finest = [*closed, dropped], [*finest, whole]
            if not 0 < 1.5 * len(boxes) < fewest:
                break
        if any(map(len, finest)):  # they get one last bound, which is all that can be had
            rest, dropped = self._sift(self._bounded(Boxes.joined(*finest)))
            closed += [dropped, lowest(rest.bound, rest.store, len(dropped))]
        boxes, dropped = self._sift(self._bounded(boxes))
        return boxes, np.minimum.reduce([*closed, dropped])

    def _bounded(self, boxes: Boxes) -> Boxes:
        statement = self._statement
        few = statement.count_points(boxes.lo, boxes.hi) <= FEW_POINTS
        boxes.blame[few] = 0.0
        if self._bounder is None or few.all():
            return boxes
        size = max(self._bounder.effort.largest, 2 * PROBES)
        size *= 1 if statement.tape.device.type == "cpu" else ON_A_DEVICE
        (rows,) = (~few).nonzero()
        parts = [boxes[chunk] for chunk in np.array_split(rows, max(len(rows) // size, 1))]
        offers, most = list[tuple[np.ndarray, np.ndarray]](), OFFERED if self._stores.thorough else 1
        for part in parts:
            if offers:
                self._stores.checkpoint()
            w, store = self._bounder.bound(part, self._cutoffs, self._stores.thorough)
            w = statement.rounded(w)
            chosen = plans.worth_offering(statement, w, store, self._values - self._gain, most)
            offers.append((w[chosen], store[chosen]))
        self._offer(*map(np.concatenate, zip(*offers, strict=True)))
        rest = parts[0] if len(parts) == 1 else Boxes.joined(*parts)
        self._shrinker.by_value(rest, self._values)
        return Boxes.joined(boxes[few], rest) if few.any() else rest

    def _sift(self, boxes: Boxes) -> tuple[Boxes, np.ndarray]:
        """Settle the boxes that are one point. Returns the open ones, and the others' least bounds."""
        store, variables = boxes.store, slice(len(self._statement.free))
        points = (boxes.lo == boxes.hi)[:, variables].all(1) & (boxes.bound < own(self._values, store))
        if points.any():
            started = self._clock.elapsed
            self._offer(boxes.lo[points], store[points])
            boxes.bound[points] = np.inf
            # With no tape, only the clock knows what a module costs.
            seconds = (self._clock.elapsed - started) / points.sum()
            self._own_work += (POINT if self._bounder else seconds) * self._tally(store[points])
            if points.sum() >= PROBES / 2:
                self._per_point = POINT + seconds / 2
        still = boxes.bound < own(self._cutoffs, store)
        return boxes[still], lowest(boxes.bound[~still], store[~still], len(self._stores))
