"""When the exact rows get their turns, and for how long."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from nnoa.graph.lowering.circuit import Kind
from nnoa.search.context import Search
from nnoa.search.exact.proof import RowProof
from nnoa.search.method import Progress, Prover
from nnoa.search.outer.faint import check_faint_slopes
from nnoa.search.tracker import BoundWithdrawn

FEW_KINKS = 48
KINKS_PER_INTEGER, MOST_KINKS = 2, 400  # of a problem that is a MILP first, and whose plans need one
HEAD_START, PATIENCE = 6.0, 15.0  # seconds, for piecewise-linear modules with few kinks
PERSISTENCE = 3.0  # the search goes on until its work is this many times that at its last better plan


def rounds(search: Search) -> Iterator[Progress]:
    with contextlib.suppress(BoundWithdrawn):
        yield from _rounds(search, proof := RowProof(search, lenient=False))
        if proof.bound == math.inf:  # "infeasible" must hold for all that the tolerance allows
            yield from _rounds(search, RowProof(search, lenient=True))


def _rounds(search: Search, proof: RowProof) -> Iterator[Progress]:
    tracker, value, done = search.tracker, search.tracker.value, 0.0
    until = PATIENCE if _has_few_kinks(search) else 0.0
    steps = proof.steps()
    while True:
        with np.errstate(all="ignore"):  # infinite bounds are expected, and are allowed for
            if (phase := next(steps, None)) is None:
                return
        check_faint_slopes(search)
        tracker.record(phase)
        done, work = proof.meter.total, proof.meter.total - done
        if tracker.best is not None and tracker.value + tracker.tolerance(tracker.value) < value:
            until = max(until, PERSISTENCE * done)
        if proof.bound == math.inf:
            return
        # A MILP's bound may stand still until just before it closes, so it is no guide on a small one.
        yield Progress(proof.bound, work, min(until - done, tracker.remaining / 4) if done < until else None)
        value = tracker.value


def settle_feasibility(search: Search) -> None:
    """Look for a plan or a proof that there is none, for someone who may have no bound."""
    spent = 0.0
    for progress in rounds(search):
        spent += progress.work or 0.0
        if search.tracker.best is not None or spent > HEAD_START:
            return


def _head_start(search: Search) -> float:
    """At least the first LP, so that a time limit finds a bound."""
    return min(HEAD_START, search.tracker.remaining / 4) if _has_few_kinks(search) else 1e-9


def _has_few_kinks(search: Search) -> bool:
    kinks = 0
    for gate in search.oracle.wiring.circuit.gates:
        if gate.kind is Kind.MAXIMUM:
            kinks += gate.rows.size - gate.size
        elif gate.curve is not None and gate.curve.jumps:
            kinks += gate.size
        elif gate.kind not in (Kind.INPUT, Kind.SUM, Kind.SELECT, Kind.ROUND):
            return False
    return kinks <= np.clip(KINKS_PER_INTEGER * search.program.integer.sum(), FEW_KINKS, MOST_KINKS).item()


EXACT_ROWS = Prover(lambda _: True, rounds, _head_start)
