"""A primal-dual barrier method on one box. Its points stay strictly inside the box, but not on the rows.

The unknowns are x and a value for each row. Each finite side of each has a price, which times the distance
to that side is driven towards `target`. Arrays [2, N + m] hold the lower sides, then the upper.
"""

import numpy as np

from nnoa.arrays import greatest
from nnoa.search.interior.hessian import Hessian
from nnoa.search.interior.smooth import Sample, Smooth
from nnoa.search.interior.system import Indefinite, System

INWARD = np.array([[1.0], [-1.0]])
COLD, WARM = 1e-2, 1e-3  # of a unit: how far inside its box a start is put
HALVINGS = 12
KEEP = 0.995  # of the way to a wall
LAG = 1.0  # times what the rows' mismatch is worth: the gap does not fall below that


class Barrier:
    def __init__(self, smooth: Smooth, hessian: Hessian, lb: np.ndarray, ub: np.ndarray) -> None:
        self.smooth, self._hessian = smooth, hessian
        endless = np.full(smooth.terms, np.inf)
        self.lb, self.ub = np.append(lb, -endless), np.append(ub, endless)
        self._width, self._free = len(self.lb), ~is_pinned(self.lb, self.ub)
        live = (abs(smooth.linear) @ self._free)[1:] > 0
        live[: smooth.weights.shape[0] - 1] = True
        self._live, self._equal = live, live & (smooth.lo == smooth.hi)
        self._sides = np.array([np.append(self.lb, smooth.lo), np.append(self.ub, smooth.hi)])
        self._walls = np.isfinite(self._sides) & np.append(self._free, live & ~self._equal)

    def start(self, x: np.ndarray, multipliers: np.ndarray | None = None) -> bool:
        """From x [n] and, if warm, a nearby solution's multipliers. False where a module has no value."""
        smooth, n, inset = self.smooth, self.smooth.size, COLD if multipliers is None else WARM
        lb, ub = self.lb[:n], self.ub[:n]
        unit = np.minimum(ub - lb, np.maximum(smooth.unit, np.abs(x)))
        sample = smooth.sample(smooth.lifted(np.clip(x, lb + inset * unit, ub - inset * unit)))
        if not sample.defined:
            return False
        slopes = np.abs(sample.jacobian[:, :n] * unit).max(1)
        term_units = greatest(smooth.cut_term, slopes[len(slopes) - len(smooth.cut_term) :], smooth.terms)
        self._unit = _or_one(np.append(unit, term_units))
        sizes = np.abs(sample.jacobian * self._unit * self._free).max(1)
        # A row may be flat at the start, as a variance is at its centre. Then its room tells its size.
        room = np.abs(
            np.nan_to_num(self._sides[:, self._width :] - sample.values[1:], posinf=0, neginf=0)
        ).max(0)
        curved = np.arange(len(room)) < smooth.weights.shape[0] - 1
        self.size = float(sizes[0] or abs(sample.values[0]) or 1.0)
        self._row_size = _or_one(np.maximum(sizes[1:], room * curved))
        margin = inset * np.minimum(self._row_size, smooth.hi - smooth.lo)
        self.sample, self._rows = sample, np.clip(sample.values[1:], smooth.lo + margin, smooth.hi - margin)
        self.target = self.size * inset * (10 if multipliers is None else inset * 100)
        self._prices = self.target * self._walls / self._distances(sample.x, self._rows)
        self._y = np.zeros(len(room))
        if multipliers is not None:
            self._y[: len(multipliers)] = multipliers
            rows = self._prices[:, self._width :]
            rows[:] = np.clip(-INWARD * self._y, rows, 1e3 * rows)
        self._worst = 1e3 * max(self._infeasibility(sample, self._rows), 1.0)
        return True

    @property
    def multipliers(self) -> np.ndarray:
        """[m]: positive on an upper side."""
        lower, upper = self._prices[:, self._width :]
        return np.where(self._equal, self._y, upper - lower)

    @property
    def gap(self) -> float:
        """About how far the objective is above its least, once the point is on the rows."""
        return float((self._prices * self._distances(self.sample.x, self._rows)).sum())

    def step(self, least_gap: float) -> bool:
        """Take one step of Mehrotra's kind towards a gap of that size. False if none helps."""
        if not self.factorise():
            return False
        here, prices, count = self.sample, self._prices, max(self._walls.sum(), 1)
        distances, off = self._distances(here.x, self._rows), here.values[1:] - self._rows
        # A step with no barrier shows how far the target can fall, and what its products will miss by.
        change, _ = self._direction(distances, off, 0.0)
        moves = INWARD * change * self._walls
        shifts = -prices * (1 + moves / distances)
        moves, shifts = moves * _longest(distances, moves, 1.0), shifts * _longest(prices, shifts, 1.0)
        gap, reached = self.gap, ((distances + moves) * (prices + shifts)).sum()
        lag = (np.abs(off) - here.noise[1:]).clip(0) @ np.abs(self.multipliers)
        self.target = (
            max(gap * (reached / gap) ** 2 if gap else 0.0, min(gap, LAG * lag), 1e-3 * gap, least_gap)
            / count
        )
        return self._search_line(distances, off, self.target - moves * shifts)

    def factorise(self, afresh: bool = False) -> bool:
        """Set up the equations at the present point; `afresh`, with a Hessian that is exact there."""
        sample, width = self.sample, self._width
        stiffness = (self._prices / self._distances(sample.x, self._rows)).sum(0)
        self._stiffness = np.where(self._equal, self.size / self._row_size**2, stiffness[width:])
        matrix = self._hessian.at(sample.x, self.multipliers, afresh)
        np.einsum("ii->i", matrix)[...] += stiffness[:width] + 1e-12 * self.size / self._unit**2
        self._jacobian = sample.jacobian[1:]
        try:
            self._system = System(matrix, self._jacobian, self._stiffness, self._equal, self._free)
        except Indefinite:
            return False
        return True

    def response(self, forces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """How x and the multipliers follow each force [B, N], and how far they can before a wall matters."""
        steps, y = self._system.solve(forces, np.zeros((len(forces), self._equal.sum())))
        rises = (self._jacobian @ steps.T).T
        changes = rises * self._stiffness
        changes[:, self._equal] = y
        nearest = np.where(self._walls, self._distances(self.sample.x, self._rows), np.inf).min(0)
        return steps, changes, 0.2 / (np.abs(np.hstack([steps, rises])) / nearest).max(1).clip(1e-300)

    def _direction(
        self, distances: np.ndarray, off: np.ndarray, aims: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change of the unknowns that closes the rows' mismatch and meets the products' aims, and y."""
        width, equal = self._width, self._equal
        push = (aims * INWARD * self._walls / distances).sum(0)
        # Solving for all of y, and not its change, would leave errors in the step that stiff rows magnify.
        pull = np.where(equal, self._y, self._stiffness * off - push[width:])
        step, y = self._system.solve(push[:width] - np.append(1.0, pull) @ self.sample.jacobian, -off[equal])
        return np.append(step, np.where(equal, 0.0, self._jacobian @ step + off)), self._y[equal] + y

    def _search_line(self, distances: np.ndarray, off: np.ndarray, aims: np.ndarray | float) -> bool:
        """Take the longest step that lowers the barrier or the infeasibility."""
        here, width = self.sample, self._width
        level, infeasibility = self._level(here, self._rows), self._infeasibility(here, self._rows)
        bend = np.zeros(len(off))  # of the rows, over a whole step
        for attempt in range(HALVINGS):
            change, y = self._direction(distances, off + bend, aims)
            length = _longest(distances, INWARD * change * self._walls, KEEP) / 3 ** max(attempt - 2, 0)
            sample = self.smooth.sample(np.clip(here.x + length * change[:width], self.lb, self.ub))
            rows = self._eased(self._rows + length * change[width:], sample.values[1:])
            now = self._infeasibility(sample, rows) if sample.defined else np.inf
            lower = self._level(sample, rows) <= level + 10 * here.noise[0]
            if now < self._worst and (lower or now < (1 - 1e-3 * length) * infeasibility):
                self._move(sample, rows, self._walls * (aims - self._prices * INWARD * change) / distances, y)
                return True
            if attempt == 0 and sample.defined:
                bend = (sample.values[1:] - here.values[1:] - self._jacobian @ (sample.x - here.x)) / length
            else:
                bend, aims = 0 * bend, self.target
        return False

    def _move(self, sample: Sample, rows: np.ndarray, prices: np.ndarray, y: np.ndarray) -> None:
        """The prices and the equations' y go as far towards these as keeps the prices positive."""
        shifts = prices - self._prices
        length = _longest(self._prices, shifts, KEEP)
        self._y[self._equal] += length * (y - self._y[self._equal])
        central = self.target * self._walls / self._distances(sample.x, rows)
        self._prices = np.clip(self._prices + length * shifts, 1e-8 * central, 1e10 * central)
        self.sample, self._rows = sample, rows

    def _eased(self, rows: np.ndarray, actual: np.ndarray) -> np.ndarray:
        """A row's unknown takes the row's true value where that leaves it a fair part of its room."""
        lo, hi = self.smooth.lo, self.smooth.hi
        return np.where(
            np.minimum(actual - lo, hi - actual) > 0.5 * np.minimum(rows - lo, hi - rows), actual, rows
        )

    def _distances(self, x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return np.where(self._walls, np.maximum(INWARD * (np.append(x, rows) - self._sides), 1e-150), 1.0)

    def _level(self, sample: Sample, rows: np.ndarray) -> float:
        return float(sample.values[0] - self.target * np.log(self._distances(sample.x, rows)).sum())

    def _infeasibility(self, sample: Sample, rows: np.ndarray) -> float:
        return float(
            (
                np.maximum(np.abs(sample.values[1:] - rows) - sample.noise[1:], 0)
                * self._live
                / self._row_size
            ).sum()
        )


def is_pinned(lb: np.ndarray, ub: np.ndarray) -> np.ndarray:
    """Whether only rounding parts the bounds."""
    return ub - lb <= 1e-13 * (1 + np.abs(np.clip(0.0, lb, ub)))


def _longest(room: np.ndarray, change: np.ndarray, keep: float) -> float:
    """The share of a change, at most 1, that uses up no more than `keep` of any room."""
    shrinking = change < 0
    return float((keep * room[shrinking] / -change[shrinking]).min(initial=1.0))


def _or_one(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)
