"""Plans from the rows: the LP on one pattern of switches, and small MILPs around the best plan."""

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import kept
from nnoa.master.protocol import Settings
from nnoa.search.exact.effort import lp_seconds, node_seconds
from nnoa.search.exact.lifting import Formulation, Lifting
from nnoa.search.exact.master import RescaledMaster
from nnoa.search.outer import nlp

MARGINS = np.geomspace(1e-10, 1e-4, 7)  # at jumps, as shares of an operand's range
CUT_ROUNDS = 3
SMALL_NLP = 60  # variables
NODES = 80  # of a small MILP
FIRST_SIZE, SMALLEST_SIZE = 40, 8  # integers that it leaves free
TRIES = 8  # MILPs in a row that may fail, once one has gained
ROOT_LPS = 20  # what the root of a MILP costs
LONGEST = 10.0  # seconds of one search
STEPS = 8  # of the walk that finds related integers


def polish(lifting: Lifting, columns: np.ndarray) -> None:
    """Offer a point of the master. If it flatters the modules, keep its integers and find the rest again."""
    search, tracker = lifting.search, lifting.search.tracker
    claimed, x = lifting.objective(columns), lifting.variables(columns)
    if tracker.offer(x)[0] <= claimed + 1e-3 * tracker.tolerance(claimed) or claimed >= tracker.value:
        return
    if not lifting.is_exact and (found := nlp.solve_fixed(search, x, SMALL_NLP)) is not None:
        lifting.meter.nlp()
        if np.isfinite(tracker.offer(found)[0]):
            lifting.tangents.cut_at(found)
            return
    _solve_pattern(lifting, columns)


def polish_best(lifting: Lifting) -> None:
    """The best point that switches no neuron and no integer of the best plan."""
    best = lifting.search.tracker.best
    assert best is not None
    lifting.tangents.cut_at(best.x)
    if lifting.is_exact:
        with lifting.formulate(MARGINS[0]) as formulation:
            _solve_pattern(lifting, _pattern(lifting, formulation))


def _solve_pattern(lifting: Lifting, columns: np.ndarray) -> None:
    tracker, room = lifting.search.tracker, np.zeros(len(lifting.lo))
    for attempt, margin in enumerate(MARGINS):
        tracker.checkpoint()
        with lifting.formulate(margin, room) as formulation:
            master, whole = formulation.master, np.flatnonzero(formulation.milp.integer)
            with master.fixed(whole, columns[whole].round()):
                points = master.solve_lp(tracker.remaining).points
        if not points or (claimed := lifting.objective(points[0])) >= tracker.value:
            return
        x = lifting.variables(points[0])
        if tracker.offer(x)[0] <= claimed + 0.1 * tracker.tolerance(claimed):
            return
        if not lifting.refine(points[0], breaks=False) or attempt >= CUT_ROUNDS:
            room = 2 * np.maximum(room, np.nan_to_num(lifting.violations(x), posinf=0.0).max(0))


def _pattern(lifting: Lifting, formulation: Formulation) -> np.ndarray:
    """Columns whose integers are those of the best plan."""
    best, switches = lifting.search.tracker.best, formulation.switches
    assert best is not None
    values, operands = lifting.neurons.values(best.x)
    columns = np.r_[values, np.zeros(len(formulation.milp.lb) - len(values))]
    columns[switches.column] = operands[switches.neuron] > switches.threshold
    return columns


class Nearby:
    """Each MILP frees a few related integers, the user's and switches alike, and holds the rest."""

    def __init__(self, lifting: Lifting) -> None:
        self._lifting, self._size, self._tries = lifting, float(FIRST_SIZE), 1

    def search(self, seconds: float) -> None:
        """Until that long has passed, and a few MILPs, with no better plan."""
        lifting, tracker, meter = self._lifting, self._lifting.search.tracker, self._lifting.meter
        started = gained = meter.total
        with lifting.formulate(MARGINS[2]) as formulation:
            milp, idle = formulation.milp, 0
            whole = np.flatnonzero(milp.integer & (milp.lb < milp.ub))
            relaxed = formulation.master.solve_lp(tracker.remaining).points
            links = kept(milp.matrix, (milp.lb < milp.ub)[milp.matrix.indices]).astype(bool).astype(float)
            while relaxed and not tracker.closed and meter.total < started + LONGEST:
                size, value = min(int(self._size), len(whole) // 2), tracker.value
                if size < SMALLEST_SIZE or (meter.total > gained + seconds and idle >= self._tries):
                    return
                columns = _pattern(lifting, formulation)
                held = whole[self._by_closeness(links, whole, np.abs(columns - relaxed[0])[whole])[size:]]
                ended = self._solve(formulation.master, held, columns[held])
                self._size = max(size * (1.15 if ended else 0.75), SMALLEST_SIZE)
                idle += 1
                if tracker.value < value - tracker.tolerance(value):
                    gained, idle, self._tries = meter.total, 0, TRIES
                tracker.checkpoint()
                tracker.show("nearby")

    def _solve(self, master: RescaledMaster, held: np.ndarray, values: np.ndarray) -> bool:
        """False if the MILP was cut short."""
        lifting, tracker = self._lifting, self._lifting.search.tracker
        gap = 0.1 * tracker.tolerance(tracker.value)
        seconds = min(tracker.remaining, LONGEST)
        with master.fixed(held, values):
            answer = master.solve_milp(
                Settings(seconds, 0.0, gap, tracker.value - gap, NODES, plunging=False)
            )
        ended = answer.outcome != "limit"
        lifting.meter.total += 0.01 + ROOT_LPS * lp_seconds(master)
        lifting.meter.total += NODES * node_seconds(master) * (0.3 if ended else 1.0)
        for point in answer.points[:1]:
            polish(lifting, point)
        return ended

    def _by_closeness(self, links: sp.csr_array, whole: np.ndarray, disagreement: np.ndarray) -> np.ndarray:
        """The integers, by how often walks along the rows reach them from a few that the LP would change."""
        rng = self._lifting.search.rng
        chance = np.minimum(disagreement, 1.0) + 0.02
        visits = np.zeros(links.shape[1])
        visits[rng.choice(whole, rng.integers(1, 4), p=chance / chance.sum())] = 1.0
        lengths, degrees = (np.maximum(links.sum(axis), 1.0) for axis in (1, 0))
        for _ in range(STEPS):
            visits = ((links @ visits) / lengths) @ links / degrees
        return np.argsort(-(visits[whole] + 1e-12) * rng.lognormal(0.0, 0.5, len(whole)), kind="stable")
