"""Nonlinear branch-and-bound for small dense convex problems, where tangents alone close slowly.

All the chosen open nodes take one SQP step per round, in one module call. No node is solved to the
end unless it must be: it branches as soon as its forecast is fractional and below the cutoff, and closes
as soon as its dual bound reaches the cutoff.
"""

import numpy as np

from nnoa.arrays import ranks
from nnoa.oracle.protocol import Pieces
from nnoa.search import techniques
from nnoa.search.context import Search
from nnoa.search.dense import sqp
from nnoa.search.dense.duality import minorant, proved_empty, tighten_integers
from nnoa.search.dense.frontier import Frontier, Nodes
from nnoa.search.dense.functions import Functions
from nnoa.search.dense.watch import TangentWatch
from nnoa.search.method import is_tuned
from nnoa.search.program import Program
from nnoa.search.stores import Stores

MAX_VARIABLES = 200
MAX_ROWS = 150
WIDE_PIECE = 20  # variables; tangents close slowly on such a piece, whatever else the problem has
POOL_BYTES = 300e6  # past half of this the search goes depth first; past all of it, it gives up
INTEGRALITY = 1e-6
PATIENCE = 30  # steps, plus one per variable, after which a node has stalled
MAX_STALLED = 3
ROUNDS_PER_RECORD = 10
ROUNDS_PER_MASTER = 25  # what the stores' patience with one master allows a tree
POLISH_STEPS = 10
ROOT_STEPS = 25
STEPS_PER_HESSIAN = 5


def suits(search: Search) -> bool:
    """Whether the tree is likely to beat outer approximation, judged from structure alone."""
    program, support = search.program, search.oracle.pieces.support
    # A free variable inside a module gives its tangents no least value.
    boxed = bool(np.isfinite(program.ub - program.lb)[support.indices].all())
    return (
        boxed
        and is_allowed(search)
        and is_dense(program, search.oracle.pieces)
        and techniques.enabled("tree")
    )


def is_allowed(search: Search) -> bool:
    """Whether the options leave room for Newton steps."""
    options = search.options
    return is_tuned(search) and not (options.cuts is not None or options.project or options.prune)


def is_dense(program: Program, pieces: Pieces) -> bool:
    """Whether the problem is small, and has a piece that reads a good part of its variables."""
    support, free = pieces.support, program.lb < program.ub
    if len(free) > MAX_VARIABLES or len(program.row_lo) + len(program.nl_lo) > MAX_ROWS:
        return False
    widest = np.diff(support.indptr)[program.needs.any(0)].max(initial=0)
    return bool(widest >= np.clip(free.sum() / 2, 2, WIDE_PIECE))


def branch_and_bound(search: Search, level: float = np.inf) -> None:
    """Search until the gap closes or nodes stall. A plan outside the program's box costs at least `level`."""
    grow(Functions(search, TangentWatch(search)), Stores.alone(search), level)


def grow(functions: Functions, stores: Stores, level: float = np.inf) -> None:
    """The trees of all the stores that are going, in the same rounds."""
    with np.errstate(all="ignore"):  # undefined points are expected, and are tested for
        roots = _roots(functions, stores, level)
        if roots is not None:
            _Tree(functions, stores, roots, level).grow()


def _roots(functions: Functions, stores: Stores, level: float) -> Nodes | None:
    search, (lb, ub) = functions.search, functions.box(np.arange(len(stores)))
    integer = search.program.integer[: lb.shape[1]]
    lb = np.where(integer, np.ceil(lb - INTEGRALITY), lb)
    ub = np.where(integer, np.floor(ub + INTEGRALITY), ub)
    store, anchors = np.flatnonzero(stores.going & (lb <= ub).all(1)), search.anchors.reshape(-1, *lb.shape)
    if not len(store):
        return None
    starts = functions.sample(anchors[0, store], store)
    for anchor in anchors[1:4]:
        if (lost := ~starts.defined).any():
            starts[lost] = functions.sample(anchor[store[lost]], store[lost])
    if not len(starts := starts[starts.defined]):
        return None
    state = sqp.begin(functions, starts, lb[starts.store], ub[starts.store])
    state = state[_converges(functions, stores, state, level)]
    if not (count := len(state)):
        return None
    return Nodes(
        **vars(state),
        bound=np.full(count, -np.inf),
        estimate=np.zeros(count),
        depth=np.zeros(count, dtype=int),
        steps=np.zeros(count, dtype=int),
        probe=np.zeros(count, dtype=bool),
    )


def _converges(functions: Functions, stores: Stores, roots: sqp.Iterates, level: float) -> np.ndarray:
    """Take Newton steps on the relaxations. They fail on kinks, where tangents do better than a tree."""
    live, state = np.arange(len(roots)), roots
    for _ in range(ROOT_STEPS):
        stores.checkpoint()
        sqp.measure_curvature(functions, state)
        sqp.aim(functions, state)
        bounds = np.full(len(stores), -np.inf)
        bounds[state.store] = np.minimum(minorant(functions, state).bound, level)
        stores.report(bounds, "tree", due=np.zeros_like(stores.going))
        done = (sqp.step_length(functions, state) < 0.01) | proved_empty(functions, state)
        roots[live[done]] = state[done]
        live, state = live[~done], state[~done]
        if not len(live):
            break
        sqp.advance(functions, state)
    return ~np.isin(np.arange(len(roots)), live)


class _Tree:
    def __init__(self, functions: Functions, stores: Stores, roots: Nodes, level: float) -> None:
        self._functions, self._stores, self._search = functions, stores, functions.search
        self._integer = self._search.program.integer[: roots.x.shape[1]]
        self._frontier = Frontier(roots, len(stores))
        # The least bound of all that has left the frontier. A store with no root has none.
        self._floor = np.where(self._frontier.sizes > 0, level, -np.inf)
        self._stalled = np.zeros(len(stores), int)
        self._rounds = 0

    def grow(self) -> None:
        stores, frontier = self._stores, self._frontier
        while (
            len(frontier)
            and frontier.bytes < POOL_BYTES
            and self._rounds < stores.patience * ROUNDS_PER_MASTER
        ):
            stores.checkpoint()
            before, self._cutoffs = stores.values, stores.cutoffs
            self._step(self._choose())
            ended = ~stores.going | (self._stalled >= MAX_STALLED)
            self._floor = np.minimum(self._floor, frontier.prune(np.where(ended, -np.inf, stores.cutoffs)))
            self._rounds += 1
            due = (stores.values < before) | (self._rounds % ROUNDS_PER_RECORD == 0)
            stores.report(np.minimum(self._floor, frontier.bounds), "tree", due)
            if all(tracker.closed for tracker in stores.trackers):
                break
        if stores.thorough:
            self._polish()
        stores.report(np.minimum(self._floor, frontier.bounds), "tree")

    def _choose(self) -> Nodes:
        sizes = self._frontier.sizes
        room = POOL_BYTES / 20 / self._frontier.node_bytes / np.count_nonzero(sizes)
        widths = np.minimum(np.clip(sizes // 2, 16, 128), max(int(room), 1))
        if self._frontier.bytes > POOL_BYTES / 2:
            return self._frontier.pop(0 * widths, widths.max())
        return self._frontier.pop(widths, 4)

    def _step(self, nodes: Nodes) -> None:
        if (slow := nodes.steps % STEPS_PER_HESSIAN == STEPS_PER_HESSIAN - 1).any():
            refreshed = nodes[slow]
            sqp.measure_curvature(self._functions, refreshed)
            nodes[slow] = refreshed
        nodes = self._assess(nodes)
        if len(nodes) == 0:
            return
        target = nodes.target
        fraction = np.where(self._integer, np.abs(target - np.round(target)), 0.0)
        ripe = (fraction.max(1) > INTEGRALITY) & self._trusted(nodes)
        if ripe.any():
            self._branch(nodes[ripe])
            nodes = nodes[~ripe]
        stalled = (nodes.steps >= PATIENCE + len(self._integer)) | (nodes.radius < sqp.SMALLEST_STEP)
        np.add.at(self._stalled, nodes.store, stalled & ~nodes.probe)
        nodes = self._close(nodes, stalled)
        if len(nodes):
            moved = sqp.advance(self._functions, nodes)
            nodes.steps += 1
            self._offer(nodes, moved)
            self._frontier.push(nodes)

    def _assess(self, nodes: Nodes) -> Nodes:
        """Aim, bound and tighten the nodes, and return those that stay open."""
        cutoff = self._cutoffs[nodes.store]
        sqp.aim(self._functions, nodes)
        below = minorant(self._functions, nodes)
        nodes.bound = np.where(
            proved_empty(self._functions, nodes), np.inf, np.maximum(nodes.bound, below.bound)
        )
        nodes.estimate = np.maximum(nodes.forecast, nodes.bound)
        if np.isfinite(cutoff).any():
            self._leave(nodes, ~nodes.probe, tighten_integers(nodes, below, cutoff, self._integer))
        hopeless = nodes.probe & (nodes.steps > 0) & (nodes.forecast >= cutoff)
        return self._close(nodes, (nodes.bound >= cutoff) | hopeless)

    def _close(self, nodes: Nodes, closing: np.ndarray) -> Nodes:
        if not closing.any():
            return nodes
        self._leave(nodes, closing & ~nodes.probe, nodes.bound)
        return nodes[~closing]

    def _leave(self, nodes: Nodes, chosen: np.ndarray, bounds: np.ndarray) -> None:
        np.minimum.at(self._floor, nodes.store[chosen], bounds[chosen])

    def _trusted(self, nodes: Nodes) -> np.ndarray:
        """Whose forecast is good enough to branch on, and promises that more steps would not close it."""
        length = sqp.step_length(self._functions, nodes)
        doubt = np.abs(nodes.forecast - nodes.values[:, 0])
        near = nodes.inside & (length < 0.1) & (nodes.forecast + doubt < self._cutoffs[nodes.store])
        return near | ((nodes.steps >= PATIENCE // 3) & (nodes.depth > 0))

    def _branch(self, parents: Nodes) -> None:
        """Split on the variable whose two roundings the curvature says cost most."""
        target = parents.target
        down, up = target - np.floor(target), np.ceil(target) - target
        stiffness = sqp.stiffness(self._functions, parents)
        fractional = self._integer & (np.minimum(down, up) > INTEGRALITY)
        chosen = np.where(fractional, np.nan_to_num(stiffness * down * up), -1.0).argmax(1)
        rows = np.arange(len(parents))
        for store, count in zip(*np.unique(parents.store, return_counts=True), strict=True):
            self._stores.counts[store]["nodes"] += 2 * int(count)
        parents.depth += 1
        parents.steps[:] = 0
        parents.radius[:] = 1.0
        if self._rounds % 2 == 0:
            order = np.lexsort((parents.estimate, parents.store))
            self._probe(parents[order[ranks(parents.store[order]) == 0]])
        for side, distance in ((1, down), (-1, up)):
            children = parents[rows]
            if side == 1:
                children.ub[rows, chosen] = np.floor(target[rows, chosen])
            else:
                children.lb[rows, chosen] = np.floor(target[rows, chosen]) + 1
            children.sides[rows, chosen] = side
            rise = (stiffness * distance**2 / 2)[rows, chosen]
            children.estimate += np.minimum(rise, self._cutoffs[children.store] - children.estimate)
            self._frontier.push(children)

    def _probe(self, nodes: Nodes) -> None:
        rounded = np.round(nodes.target)
        nodes.lb, nodes.ub = (
            np.where(self._integer, rounded, nodes.lb),
            np.where(self._integer, rounded, nodes.ub),
        )
        nodes.probe[:] = True
        self._frontier.push(nodes)

    def _offer(self, nodes: sqp.Iterates, moved: np.ndarray) -> None:
        whole = (np.abs(nodes.x - np.round(nodes.x))[:, self._integer] <= INTEGRALITY).all(1)
        good = (
            moved
            & whole
            & self._functions.feasible(nodes.values)
            & (nodes.values[:, 0] < self._stores.values[nodes.store])
        )
        if good.any():
            order = np.flatnonzero(good)[np.lexsort((nodes.values[good, 0], nodes.store[good]))]
            order = order[(ranks(nodes.store[order]) == 0) | self._stores.thorough]
            self._stores.offer(nodes.x[order], nodes.store[order])

    def _polish(self) -> None:
        """Closing the gap leaves the plan's continuous part only roughly in place."""
        best, program = self._search.tracker.best, self._search.program
        if best is None or (self._integer | (program.lb == program.ub)).all():
            return
        sample = self._functions.sample(best.x[None])
        if sample.defined.all():
            lb, ub = np.where(self._integer, best.x, program.lb), np.where(self._integer, best.x, program.ub)
            state = sqp.begin(self._functions, sample, lb, ub)
            sqp.measure_curvature(self._functions, state)
            self._search.tracker.offer(sqp.minimise(self._functions, state, POLISH_STEPS, 1e-9).x)
