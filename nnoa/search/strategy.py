"""The methods, in the order they are tried."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from nnoa.graph.lowering.circuit import Kind
from nnoa.results.result import Status
from nnoa.search import finish
from nnoa.search.blocks import run as blocks
from nnoa.search.context import Search
from nnoa.search.convexity import Convexity
from nnoa.search.dense import tree
from nnoa.search.exact.run import EXACT_ROWS, settle_feasibility
from nnoa.search.interior import run as interior
from nnoa.search.local.run import local_search
from nnoa.search.method import Method, Progress, Prover, is_open, is_tuned
from nnoa.search.outer.faint import check_faint_slopes
from nnoa.search.outer.loop import outer_approximation
from nnoa.search.outer.oriented import Terms
from nnoa.search.outer.setup import NotConvexBySetting
from nnoa.search.runaway import Runaway, lacks_bounds, stop_runaway
from nnoa.search.splitting.run import SPLITTING
from nnoa.search.splitting.whole_box import WHOLE_BOX
from nnoa.search.tracker import BoundWithdrawn, ConvexityViolated, Stop
from nnoa.search.turns import take_turns


def _outer(search: Search) -> None:
    outer_approximation(search)
    if is_tuned(search):
        _finish(search, finish.polish)


def _finish(search: Search, step: Callable[[Search], None]) -> None:
    contradictions = search.tracker.contradictions
    step(search)
    if search.tracker.contradictions > contradictions:
        outer_approximation(search)


def _by_setting(search: Search) -> Iterator[Progress]:
    """Outer approximation, if each setting of a few integers leaves the rest convex."""
    pieces = search.oracle.pieces
    doubtful = ~Terms.orient(search.program).select(pieces.convex, pieces.concave)
    with contextlib.suppress(NotConvexBySetting, BoundWithdrawn):
        outer_approximation(replace(search, proved=True), doubtful)
    yield from ()


def _wants_polish(search: Search) -> bool:
    """A proof may close before the local search has refined its plan. At a kink, nothing is gained."""
    if not (is_tuned(search) and search.tracker.closed):
        return False
    return any(
        gate.kind in (Kind.CURVE, Kind.PRODUCT, Kind.LOGSUMEXP) for gate in search.oracle.wiring.circuit.gates
    )


CONVEX = (
    Method(interior.suits, interior.interior_point),
    Method(lambda search: is_open(search) and blocks.suits_convex(search), blocks.run_to_end),
    Method(lambda search: is_open(search) and tree.suits(search), tree.branch_and_bound),
    Method(is_open, _outer),
    Method(is_tuned, lambda search: _finish(search, finish.meet_neighbours)),
    Method(lambda _: True, check_faint_slopes),
)
BY_SETTING = Prover(is_open, _by_setting, lambda _: math.inf)
PROVERS = (
    blocks.BLOCKS,
    SPLITTING,
    BY_SETTING,
    EXACT_ROWS,
    WHOLE_BOX,
)
NONCONVEX = (
    Method(is_open, lambda search: take_turns(search, PROVERS)),
    Method(lambda search: bool(search.options.convex) and not search.tracker.best, settle_feasibility),
    Method(_wants_polish, finish.polish),
    Method(lambda search: is_tuned(search) and search.tracker.closed, finish.meet_neighbours),
)


def run(search: Search, convexity: Convexity) -> None:
    try:
        _run_by_curvature(search, convexity)
    except Stop as stop:
        # Tangents fail in many ways on an endless slope. The local search follows it, and names the variable.
        if stop.status is Status.FAILED and lacks_bounds(search) and not isinstance(stop, Runaway):
            local_search(search)
        raise
    stop_runaway(search)


def _run_by_curvature(search: Search, convexity: Convexity) -> None:
    try:
        convexity.judge(search)
        if convexity.holds:
            _run_convex(replace(search, proved=convexity.culprit is None))
            convexity.review(search)
            return
    except ConvexityViolated as violation:
        if convexity.holds:  # Otherwise no tangent has been trusted, and a head start's bound stands.
            search.tracker.withdraw_bound()
        convexity.refute(violation)
    _run(NONCONVEX, search)


def _run_convex(search: Search) -> None:
    try:
        _run(CONVEX, search)
    except BoundWithdrawn:
        local_search(search)


def _run(methods: Sequence[Method], search: Search) -> None:
    for method in methods:
        if method.applies(search):
            method.run(search)
