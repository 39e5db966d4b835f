"""A bounded group of child processes that many sessions share, one solve at a time each."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Self

from nnoa.master.process import POLL_SECONDS, Child, lease, release

LONG_SOLVE_SECONDS = 1.0
# Moving to another child costs a model its basis, so a short wait for its own is the better deal.
PATIENCE_SECONDS = 0.05

# Sessions opened while this is set share that pool. Each thread sets it for itself.
current_pool: ContextVar["Pool | None"] = ContextVar("current_pool", default=None)


@dataclass(eq=False)
class _Slot:
    child: Child
    sessions: set[object]
    busy_since: float | None = None


class Pool:
    """Runs solves on `workers` children per solver.

    While every child is deep in a long solve, up to as many again are added for the other sessions.
    """

    def __init__(self, workers: int) -> None:
        if workers < 1:
            raise ValueError(f"A pool needs at least one worker, got {workers}.")
        self.workers = workers
        self._slots: list[_Slot] = []
        self._changed = threading.Condition()
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Hand the children back for later solves. One that is busy follows when its solve ends."""
        with self._changed:
            self._closed = True
            for slot in [slot for slot in self._slots if slot.busy_since is None]:
                self._slots.remove(slot)
                release(slot.child)

    def join(self, session: object, solver: str) -> None:
        """Give the session a home: the child with the fewest sessions."""
        with self._changed:
            self._home(session, solver)

    def leave(self, session: object) -> None:
        with self._changed:
            for slot in self._slots:
                slot.sessions.discard(session)

    @contextmanager
    def borrow(self, session: object, solver: str, on_wait: Callable[[], None]) -> Iterator[Child]:
        """Sole use of a child: the session's home, unless that stays busy while another is free."""
        asked = time.monotonic()
        slot = None
        try:
            with self._changed:
                while not (slot := self._free_slot(session, solver, time.monotonic() - asked)):
                    self._changed.wait(POLL_SECONDS)
                    on_wait()
                slot.busy_since = time.monotonic()
            yield slot.child
        finally:
            if slot:
                with self._changed:
                    slot.busy_since = None
                    self._changed.notify_all()
                    if self._closed:
                        self.close()

    def _serving(self, solver: str) -> list[_Slot]:
        return [slot for slot in self._slots if slot.child.solver == solver]

    def _grow(self, solver: str) -> _Slot:
        self._slots.append(_Slot(lease(solver), set()))
        return self._slots[-1]

    def _home(self, session: object, solver: str) -> _Slot:
        slots = self._serving(solver)
        home = next((slot for slot in slots if session in slot.sessions), None)
        if not home:
            if len(slots) < self.workers and all(slot.sessions for slot in slots):
                slots.append(self._grow(solver))
            home = min(slots, key=lambda slot: len(slot.sessions))
            home.sessions.add(session)
        return home

    def _free_slot(self, session: object, solver: str, waited: float) -> _Slot | None:
        home = self._home(session, solver)
        if home.busy_since is None:
            return home
        if waited < PATIENCE_SECONDS:
            return None
        slots = self._serving(solver)
        other = next((slot for slot in slots if slot.busy_since is None), None)
        if not other and len(slots) < 2 * self.workers:
            long_ago = time.monotonic() - LONG_SOLVE_SECONDS
            if all(slot.busy_since is not None and slot.busy_since < long_ago for slot in slots):
                other = self._grow(solver)
        if other:
            home.sessions.remove(session)
            other.sessions.add(session)
        return other
