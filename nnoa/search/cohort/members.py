"""The stores of a cohort. Each has its own tracker, clock and end."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial

import numpy as np

from nnoa.arrays import ranks
from nnoa.master.session import Session
from nnoa.model.form import StandardForm
from nnoa.modules.kernel import Meter
from nnoa.options import Options
from nnoa.oracle.protocol import Oracle
from nnoa.results.result import Status
from nnoa.search.stores import Stores
from nnoa.search.tracker import Stop, Tracker

HURRY = 30  # A store seeks a plan at once if its time left is less than this many times its time so far.


class Members(Stores):
    """A store's clock counts its share of the common work, and all of its own."""

    thorough, patience, margin = False, 4, 16.0

    def __init__(
        self,
        form: StandardForm,
        forms: Sequence[StandardForm],
        options: Options,
        session: Session,
        clock: Callable[[], float],
        stop: threading.Event,
    ) -> None:
        self._session, self._clock, self._stop = session, clock, stop
        self._seconds, self._then = np.zeros(len(forms)), clock()
        self._limit = np.inf if options.time_limit is None else options.time_limit
        self._calls_back = options.callback is not None
        trackers = [
            Tracker(own, options, np.asarray, partial(self._seconds.item, store), stop=stop)
            for store, own in enumerate(forms)
        ]
        super().__init__(form, forms, trackers)
        self.outputs = np.argsort(self.of_output, kind="stable").reshape(
            len(forms), -1
        )  # [S, m]: their places
        self.stops: dict[int, Stop] = {}
        self.suspect = np.zeros(len(forms), bool)  # no bound of theirs stands
        self.meter = Meter()  # for module rows that are of one store each

    def charge(self, stores: np.ndarray) -> None:
        """Share the time since the last charge among the stores in a mask."""
        now = self._clock()
        self._seconds += stores * (now - self._then) / max(stores.sum(), 1)
        self._then = now

    def hurried(self) -> np.ndarray:
        return self.going & (self._limit - self._seconds < HURRY * self._seconds)

    def checkpoint(self) -> None:
        """A store that is out of time while others are not waits for the end of the round."""
        if self._stop.is_set():
            raise Stop(Status.INTERRUPTED)
        if self._limit < np.inf:
            self.charge(self.going)
            if (self._seconds[self.going] >= self._limit).all():
                raise Stop(Status.TIME_LIMIT)

    def open(self, oracle: Oracle, whole: Tracker, filler: np.ndarray) -> None:
        """Before any offer. `whole` is of all stores, and `filler` [n] stands in for those with no point."""
        self._oracle, self._whole, self._filler = oracle, whole, filler.reshape(len(self), -1)

    def offer(self, points: np.ndarray, store: np.ndarray) -> np.ndarray:
        order, taken = store.argsort(kind="stable"), np.zeros(len(self), bool)
        places = ranks(store[order]), store[order]
        table = np.tile(self._filler, (places[0].max() + 1, 1, 1))
        table[places], offered = points[order], np.zeros(table.shape[:2], bool)
        offered[places] = True
        screened, passed = self._whole.screen(table.reshape(len(table), -1), len(self))
        passed &= offered
        table = np.where(passed[..., None], screened.reshape(table.shape), self._filler)
        outputs = self._oracle.checked_outputs(flat := table.reshape(len(table), -1))
        violations = self._whole.violations(flat, outputs).reshape(
            *passed.shape, len(self.of_row) // len(self)
        )
        outputs = outputs[:, self.outputs]
        for own in np.flatnonzero(passed.any(0)).tolist():
            rows = passed[:, own], own
            taken[own] = self.trackers[own].admit(table[rows], outputs[rows], violations[rows]).min() < np.inf
        return taken

    def report(self, bounds: np.ndarray, phase: str, due: np.ndarray | None = None) -> None:
        self.charge(self.going)
        for store in np.flatnonzero(self.going).tolist():
            tracker = self.trackers[store]
            tracker.raise_bound(bounds[store])
            if not (due is None or due[store] or tracker.closed or tracker.remaining <= 0):
                continue
            try:
                with self.serving(store) if self._calls_back else nullcontext():
                    tracker.record(phase)
            except Stop as stop:
                self.stops[store] = stop
            except Exception as error:
                self.stops[store] = Stop(
                    Status.FAILED, f"the callback raised {type(error).__name__}: {error}"
                )
            self.going[store] = not (tracker.closed or store in self.stops)

    @contextmanager
    def serving(self, store: int) -> Iterator[None]:
        self.charge(self.going)
        session, counts = self._session, self.counts[store]
        masters, seconds = session.masters, session.time
        try:
            yield
        finally:
            counts["masters"] += session.masters - masters
            counts["master_time"] += session.time - seconds  # type: ignore[assignment]
            self.charge(np.arange(len(self)) == store)
