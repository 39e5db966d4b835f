"""One search for many stores, from their forms to a result or a head start for each."""

import threading
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial

import numpy as np

from nnoa import heap
from nnoa.master.session import Session
from nnoa.model.form import StandardForm
from nnoa.options import Options
from nnoa.oracle.faithful import with_room_for_ties
from nnoa.oracle.refute import glance_at_each
from nnoa.oracle.shared import Shared
from nnoa.oracle.stack import side_by_side
from nnoa.results.result import Result, Status
from nnoa.search import verdict
from nnoa.search.anchors import spread_over
from nnoa.search.cohort.members import Members
from nnoa.search.cohort.methods import Method
from nnoa.search.cohort.pattern import Pattern, oracle_for
from nnoa.search.context import Search
from nnoa.search.program import Program
from nnoa.search.sensitivity import neighbourhoods
from nnoa.search.tighten import tighten
from nnoa.search.tolerances import Tolerances, output_sizes
from nnoa.search.tracker import HeadStart, Stop, Tracker

GLANCES, MOST_GLANCES = 4, 30  # before the proof and in all, while some stores are refuted and others not


def solve_together(
    forms: Sequence[StandardForm], pattern: Pattern, options: Options, shared: Shared, stop: threading.Event
) -> list[Result | HeadStart | None]:
    """A store gets a result only if it is proved optimal or meets a limit, and passes every check.

    Any other is for a solve of its own, which is where faults are met and reported.
    """
    fitting = np.array([pattern.fits(form) for form in forms])
    with heap.roomy(), Session(options.solver, options.seed, options.threads, stop) as session:
        while fitting.any():
            # A stand-in keeps the count the same, and with it the analysis.
            seated = [
                form if fits else forms[int(fitting.argmax())]
                for form, fits in zip(forms, fitting, strict=True)
            ]
            try:
                with closing(_Cohort(seated, pattern, options, session, shared, stop)) as cohort:
                    return cohort.solve(fitting, pattern.method)
            except _Unfit as unfit:
                if not (fitting & unfit.stores).any():
                    break
                fitting &= ~unfit.stores
    return [None] * len(forms)


class _Unfit(Exception):
    """Some stores would spoil the analysis of all."""

    def __init__(self, stores: np.ndarray) -> None:
        self.stores = stores


class _Cohort:
    def __init__(
        self,
        forms: Sequence[StandardForm],
        pattern: Pattern,
        options: Options,
        session: Session,
        shared: Shared,
        stop: threading.Event,
    ) -> None:
        form = side_by_side(forms, pattern.calls)
        self._members = members = Members(form, forms, options, session, shared.clock, stop)
        whole = Tracker(form, replace(options, time_limit=None), np.asarray, shared.clock, stop=stop)
        lb, ub = map(whole.pins.snap, tighten(form, options.feasibility_tol))
        self._refuse(members.of_variable[lb > ub])
        rng = np.random.default_rng(options.seed)
        self._oracle_over = partial(oracle_for, form, options=options, shared=shared)
        self._oracle = oracle = self._oracle_over(lb, ub)
        self._plain_form, form = form, with_room_for_ties(form, oracle.referees)
        anchors = spread_over(lb, ub, rng)
        self._typical = oracle.checked_outputs(np.vstack([anchors, np.clip(0.0, lb, ub)]))
        self._refuse(members.of_output[~np.isfinite(self._typical).any(0)])
        reach, jumps = np.maximum(np.abs(lb), np.abs(ub)), any(call.prepared.jumps for call in pattern.calls)
        sizes = output_sizes(form, oracle.checked_outputs, anchors[0], self._typical)
        fitted = Tolerances.fit_each(form, options, reach, sizes, members.outputs)
        sides = (np.split(side, len(forms)) for side in (form.row_lo, form.row_hi))
        for own, tracker, tolerances, lo, hi in zip(forms, members.trackers, fitted, *sides, strict=True):
            tracker.restate(replace(own, row_lo=lo, row_hi=hi))
            tracker.tolerances = tolerances
        whole.restate(form)
        whole.jumps = jumps
        members.open(oracle, whole, anchors[0])
        began, program = shared.clock(), Program.build(form, oracle.pieces, lb, ub)
        self._search = Search(form, program, oracle, whole, session, options, rng, anchors, False)
        self._of_piece = members.of_output[oracle.pieces.output]
        self._terms = np.bincount(self._of_piece, minlength=len(members))
        self._judge_convexity()
        self._analysis_time = shared.clock() - began

    def solve(self, fitting: np.ndarray, method: Method) -> list[Result | HeadStart | None]:
        members, search = self._members, self._search
        members.going &= fitting
        if method.needs_convexity:
            members.going &= np.equal(self._states, "proved")
        taking_part = members.going.copy()
        try:
            method.run(search, members)
        except (Stop, KeyboardInterrupt) as reason:
            cause = reason if isinstance(reason, Stop) else Stop(Status.INTERRUPTED, "Ctrl-C")
            members.stops |= dict.fromkeys(np.flatnonzero(members.going).tolist(), cause)
        for store in members.stops:  # which may take up a near miss, and so comes before the check
            members.trackers[store].settle(cut_short=True)
        points, outputs = self._plans()
        disputed, over = self._confirm(points, outputs)
        trusted = (
            taking_part
            & ~(disputed | members.suspect)
            & [not tracker.contradictions for tracker in members.trackers]
        )
        box = search.program.lb, search.program.ub
        near = neighbourhoods(
            self._plain_form, members.forms, points[0], outputs[0], self._oracle, box, self._oracle_over
        )
        members.charge(taking_part)
        found: list[Result | HeadStart | None] = [None] * len(members)
        for store in np.flatnonzero(trusted).tolist():
            tracker, stop, state = members.trackers[store], members.stops.get(store), self._states[store]
            counts = self._counts(store, first=store == trusted.argmax())
            if tracker.best is None:
                ended = stop is not None
            else:
                ended = not over[store] and (stop is not None or (tracker.closed and state != "unknown"))
            if ended:
                own = near[store] if tracker.best else "the solve found no plan"
                found[store] = verdict.conclude(
                    members.forms[store], tracker, stop, state, self._culprits[store], counts, own
                )
            else:
                found[store] = tracker.head_start(counts)
        return found

    def close(self) -> None:
        """These are large and refer to themselves, so they would pile up between full collections."""
        for part in (*self._oracle.referees, self._oracle, self._members):
            vars(part).clear()

    def _judge_convexity(self) -> None:
        """Each store is "proved", "violated" or "unknown", and then has an output to blame."""
        program, count, oracle = self._search.program, len(self._members), self._oracle
        groups = self._of_piece, self._members.of_variable
        glance = partial(glance_at_each, oracle, program.needs, program.lb, program.ub, self._search.rng)
        culprit, unproved = glance(*groups, count), np.full(count, -1)

        def look_again(times: int, doubted: np.ndarray | bool) -> None:
            for _ in range(times):
                if (culprit >= 0).any() and (doubted & (culprit < 0)).any():
                    np.copyto(culprit, glance(*groups, count), where=culprit < 0)

        look_again(GLANCES - 1, True)
        if (culprit < 0).any():
            pieces = np.flatnonzero((program.needs & ~oracle.pieces.proved).any(0))[::-1]
            unproved[self._of_piece[pieces]] = pieces
        look_again(MOST_GLANCES - GLANCES, unproved >= 0)
        self._states = np.select([culprit >= 0, unproved >= 0], ["violated", "unknown"], "proved").tolist()
        culprit = np.where(culprit < 0, unproved, culprit)
        self._culprits = [
            None if piece < 0 else int(places.searchsorted(oracle.pieces.output[piece]))
            for piece, places in zip(culprit, self._members.outputs, strict=True)
        ]

    def _plans(self) -> tuple[np.ndarray, np.ndarray]:
        """Points and their outputs, each store's best first. An anchor stands in where it has no more."""
        members, anchor = self._members, self._search.anchors[:1]
        plans = [tracker.plans for tracker in members.trackers]
        count = max(1, *map(len, plans))
        points, outputs = anchor.repeat(count, 0), self._typical[:1].repeat(count, 0)
        for store, own in enumerate(plans):
            if own := own + own[:1] * (count - len(own)):
                points.reshape(count, len(members), -1)[:, store] = [plan.x for plan in own]
                outputs[:, members.outputs[store]] = [plan.outputs for plan in own]
        return points, outputs

    def _confirm(self, points: np.ndarray, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The stores whose plans the modules as given dispute, and those whose best then misses a limit."""
        members, form = self._members, self._search.form
        truth, disputed = np.empty_like(outputs), np.zeros(outputs.shape[1], bool)
        for call, referee in self._oracle.referees.items():
            place = call.form.outputs
            truth[:, place], disputed[place] = referee.review(points, outputs[:, place])
        activity = form.matrix @ points[0] + form.output_matrix @ truth[0]
        allowed = np.concatenate([tracker.row_tolerance for tracker in members.trackers])
        with np.errstate(invalid="ignore"):
            over = np.maximum(form.row_lo - activity, activity - form.row_hi) > allowed
        over &= ~form.linear_rows & (form.row_lo < form.row_hi)
        return self._having(members.of_output[disputed]), self._having(members.of_row[over])

    def _counts(self, store: int, first: bool) -> dict[str, float]:
        """The calls count for one store only, so that they add up."""
        oracle, meter, count = self._oracle, self._members.meter, len(self._members)
        common = {
            "module_calls": (oracle.module_calls + meter.calls) * first,
            "module_rows": oracle.module_rows + meter.rows // count,
            "module_time": (oracle.module_time + meter.time) / count,
            "analysis_time": self._analysis_time / count,
            "terms": int(self._terms[store]),
        }
        return common | self._members.counts[store]

    def _refuse(self, stores: np.ndarray) -> None:
        if len(stores):
            raise _Unfit(self._having(stores))

    def _having(self, stores: np.ndarray) -> np.ndarray:
        return np.bincount(stores, minlength=len(self._members)) > 0
