"""Solve the relaxation by the barrier method, and branch on whatever integers it leaves fractional."""

import heapq
import itertools
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from nnoa.search import techniques
from nnoa.search.context import Search
from nnoa.search.dense import tree
from nnoa.search.interior.barrier import Barrier, is_pinned
from nnoa.search.interior.bounds import Minorants, enclose
from nnoa.search.interior.hessian import Hessian
from nnoa.search.interior.smooth import Sample, Smooth, cut_pieces
from nnoa.search.interior.start import find_start

MAX_COLUMNS, MAX_CELLS = 2500, 5e6  # the matrices are dense
MANY = 100  # continuous variables, from which this is quicker than the batched tree
FEW_INTEGERS, NODES = 64, 60  # with more integers than these, cuts take over after so many nodes
STEPS, ROUNDS = 80, 12
MAX_STALLED = 3
WHOLE = 1e-5
KEPT = 8  # of the last points, which lie ever closer to the rows


def suits(search: Search) -> bool:
    """Whether Newton steps are likely to beat both the batched tree and cuts, judged from structure alone."""
    program, pieces = search.program, search.oracle.pieces
    columns, rows = len(program.lb) + cut_pieces(search).sum(), len(program.row_lo) + len(program.nl_lo)
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        return False
    if not (tree.is_allowed(search) and techniques.enabled("barrier")):
        return False
    used, free = program.needs.any(0), program.lb < program.ub
    support, continuous = pieces.support[np.flatnonzero(used)], free & ~program.integer
    widest = (support @ (1.0 * continuous)).max(initial=0)
    if tree.suits(search):
        return bool(widest >= MANY)
    if widest >= tree.WIDE_PIECE:
        return True
    if (free & program.integer).any():
        return tree.is_dense(search.program, search.oracle.pieces)  # but its box is open
    curved = len(np.unique(support.indices))
    return bool(curved >= MANY and columns + rows <= MAX_COLUMNS / 2 and not pieces.kinked[used].any())


def interior_point(search: Search) -> None:
    """Search until the gap closes or the steps fail, as on a kink. The bound is valid either way."""
    with np.errstate(all="ignore"):  # undefined points are expected, and are tested for
        _Tree(search).grow()


@dataclass(frozen=True, eq=False)
class _Node:
    lb: np.ndarray
    ub: np.ndarray
    x: np.ndarray  # where to start
    multipliers: np.ndarray | None = None
    bound: float = -np.inf
    converged: bool = False


class _Tree:
    def __init__(self, search: Search) -> None:
        self._search, self._tracker, self._integer = search, search.tracker, search.program.integer
        self._start, unit = find_start(search)
        self._smooth = Smooth(search, unit)
        self._hessian = Hessian(self._smooth)
        self._level = np.inf  # what a point outside the root's box costs at least

    def grow(self) -> None:
        search, tracker, program = self._search, self._tracker, self._search.program
        root = self._root(self._start)
        if root is None:
            return
        boxed = replace(search, program=replace(program, lb=root.lb, ub=root.ub))
        tracker.raise_bound(min(root.bound, self._level))
        tracker.record("barrier")
        if tracker.closed or not root.converged or not self._integer.any() or root.bound == -np.inf:
            return
        if tree.suits(boxed) and not suits(boxed):
            tree.branch_and_bound(
                replace(boxed, anchors=np.clip(root.x, root.lb, root.ub)[None]), self._level
            )
        else:
            self._branch_and_bound(root)

    def _root(self, start: np.ndarray) -> _Node | None:
        smooth, lb, ub = self._smooth, self._search.program.lb, self._search.program.ub
        ends = np.maximum(lb, start - smooth.unit), np.minimum(ub, start + smooth.unit)
        smooth.cut_at(np.hstack([[*ends, start], np.full((3, smooth.terms), -np.inf)]))
        if len(np.unique(smooth.cut_term)) < smooth.terms:
            return None
        return self._solve(_Node(lb, ub, start))

    def _branch_and_bound(self, root: _Node) -> None:
        tracker, order = self._tracker, itertools.count()
        frontier, floor, stalled = [(root.bound, next(order), root)], self._level, 0
        budget = np.inf if (self._integer & (root.lb < root.ub)).sum() <= FEW_INTEGERS else NODES
        for count in itertools.count():
            if not frontier or tracker.closed or stalled >= MAX_STALLED or 2 * count >= budget:
                return
            if tracker.best is None:  # depth first, until there is a plan
                frontier.sort(key=lambda entry: ((entry[2].lb < entry[2].ub)[self._integer].sum(), entry[0]))
                bound, _, node = frontier.pop(0)
                heapq.heapify(frontier)
            else:
                bound, _, node = heapq.heappop(frontier)
            if count & (count - 1) == 0 and node is not root and bound < tracker.cutoff:
                self._round(node)
            children = self._split(node) if bound < tracker.cutoff else []
            if not children:
                floor, stalled = min(floor, bound), stalled + (bound < tracker.cutoff)
            for child in map(self._solve, children):
                self._search.counts["nodes"] += 1
                stalled += not child.converged
                if child.bound < np.inf:
                    heapq.heappush(frontier, (child.bound, next(order), child))
            tracker.raise_bound(min(floor, frontier[0][0] if frontier else np.inf))
            tracker.record("barrier")

    def _split(self, node: _Node) -> list[_Node]:
        fraction = np.where(self._integer & (node.lb < node.ub), np.abs(node.x - np.round(node.x)), -1.0)
        if fraction.max() < 0:
            return []
        j = fraction.argmax()
        chosen, below = np.arange(len(node.x)) == j, min(np.floor(node.x[j]), node.ub[j] - 1)
        return [
            replace(node, ub=np.where(chosen, below, node.ub)),
            replace(node, lb=np.where(chosen, below + 1, node.lb)),
        ]

    def _round(self, node: _Node) -> None:
        """Fix the integers one by one as the rows allow, the largest first, and solve for the rest."""
        lb, ub = node.lb, node.ub
        for j in sorted(
            np.flatnonzero(self._integer & (lb < ub)), key=lambda j: -(node.x[j] - lb[j]).clip(0, 1)
        ):
            self._tracker.checkpoint()
            if lb[j] == ub[j]:
                continue
            for value in np.clip(
                [np.round(node.x[j]), np.floor(node.x[j]), np.ceil(node.x[j])], lb[j], ub[j]
            ):
                chosen = np.arange(len(lb)) == j
                box = self._narrowed(np.where(chosen, value, lb), np.where(chosen, value, ub))
                if (box[0] <= box[1]).all():
                    break
            else:
                return
            lb, ub = box
        self._solve(replace(node, lb=lb, ub=ub), for_bound=False)

    def _narrowed(self, lb: np.ndarray, ub: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._search.program.narrowed(lb, ub, self._search.options.feasibility_tol)

    def _solve(self, node: _Node, for_bound: bool = True) -> _Node:
        """The node with its relaxation's solution and bound, and with a finite box if one can be had."""
        lb, ub = self._narrowed(node.lb, node.ub)
        if (lb > ub).any():
            return replace(node, bound=np.inf, converged=True)
        # Bounds that rows imply would only crowd the barrier, unless they fix a variable.
        kept = self._integer | is_pinned(lb, ub)
        node = replace(node, lb=np.where(kept, lb, node.lb), ub=np.where(kept, ub, node.ub), converged=False)
        if is_pinned(lb, ub).all():
            return replace(node, x=lb, bound=float(self._tracker.offer(lb)[0]), converged=True)
        for _ in range(ROUNDS):
            barrier = Barrier(self._smooth, self._hessian, node.lb, node.ub)
            if not barrier.start(node.x, node.multipliers):
                break
            converged, x = self._descend(barrier), barrier.sample.x
            node = replace(node, x=x[: len(lb)], multipliers=barrier.multipliers, converged=converged)
            node = self._bounded(node, barrier) if for_bound else node
            if node.bound >= self._tracker.cutoff or not converged or not self._smooth.cut_at(x[None], 1e-9):
                break
        return node

    def _descend(self, barrier: Barrier) -> bool:
        """Step until the relaxation is solved, or is seen to be hopeless; False if the steps fail first."""
        smooth, tracker, n = self._smooth, self._tracker, self._smooth.size
        recent: deque[np.ndarray] = deque(maxlen=KEPT)
        box = np.array([barrier.lb[:n], barrier.ub[:n]])
        boxed, last, least_gap, idle = np.isfinite(box).all(), np.inf, np.inf, 0
        for _ in range(STEPS):
            tracker.checkpoint()
            sample, x, value = barrier.sample, barrier.sample.x[:n], barrier.sample.values[0]
            least = Minorants.of(smooth, sample, barrier.multipliers[None]).least(
                *np.where(np.isinf(box), x, box)
            )
            excess = (
                np.maximum(smooth.lo - sample.values[1:], sample.values[1:] - smooth.hi) - sample.noise[1:]
            )
            feasible, whole = (
                excess.max(initial=0.0) <= 0.1 * self._search.options.feasibility_tol,
                self._is_whole(x),
            )
            if (boxed and least >= tracker.value) or (not feasible and self._is_empty(barrier, sample)):
                return True
            recent.extend([x] * bool(feasible and whole))
            gap = abs(value - least) + excess.clip(0) @ np.abs(barrier.multipliers)
            gap, last = gap if boxed else max(gap, abs(value - last)), value
            enough = max(self._enough(value, whole, boxed), 100 * sample.noise[0])
            idle = idle + 1 if gap > 0.9 * least_gap and gap < tracker.tolerance(value) else 0
            least_gap = min(gap, least_gap)
            if (gap <= enough and (feasible or not whole)) or idle > 2 or not barrier.step(0.1 * enough):
                break
        if recent:
            tracker.offer(np.array(recent))
        return bool(gap <= max(enough, 0.5 * tracker.tolerance(value)))

    def _enough(self, value: float, whole: bool, boxed: bool) -> float:
        """The gap at which to stop. A plan's last digits are cheap, and move its specks onto their bounds."""
        tracker = self._tracker
        tolerance = min(tracker.tolerance(value), 1e-4 * abs(value) + tracker.tolerances.zero)
        if whole or not boxed:
            return 1e-4 * tolerance
        return max(1e-2 * tolerance, 1e-2 * min(tracker.cutoff - value, 0.1 * abs(value)))

    def _bounded(self, node: _Node, barrier: Barrier) -> _Node:
        smooth, tracker = self._smooth, self._tracker
        is_open = node.converged and not np.isfinite(node.ub - node.lb).all()
        if is_open and (is_open := barrier.factorise(afresh=True)):
            barrier.step(barrier.gap)  # an exact step leaves no slope to hide those that `enclose` makes
        sample = smooth.sample(barrier.sample.x, for_bound=True)
        if self._is_empty(barrier, sample):
            return replace(node, bound=np.inf)
        if self._integer.any() and node.bound == -np.inf and node.converged and not self._is_whole(node.x):
            self._round(node)
        if is_open and barrier.factorise():
            value = sample.values[0]
            level = tracker.value if tracker.best is not None else value + 10 * abs(value) + barrier.size
            if (box := enclose(barrier, sample, level)) is not None:
                lb, ub = np.where(self._integer, [np.floor(box[0]), np.ceil(box[1])], box)
                node, self._level = replace(node, lb=lb, ub=ub), min(self._level, level)
        least = Minorants.of(smooth, sample, barrier.multipliers[None]).least(node.lb, node.ub)
        return replace(node, bound=max(node.bound, least))

    def _is_empty(self, barrier: Barrier, sample: Sample) -> bool:
        multipliers, n = barrier.multipliers, self._smooth.size
        least = Minorants.of(self._smooth, sample, multipliers[None], 0.0).least(
            barrier.lb[:n], barrier.ub[:n]
        )
        return bool(least > self._search.options.feasibility_tol * np.abs(multipliers).sum())

    def _is_whole(self, x: np.ndarray) -> bool:
        return bool((np.abs(x - np.round(x))[self._integer] <= WHOLE).all())
