"""Lets many searches, each on a thread of its own, run one at a time in a fair order.

A search stays ordinary sequential code, what the searches share needs no locks, and they do not fight
over the interpreter lock.
"""

import threading
from collections import deque


class Ticket:
    """A place in the queue."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()

    def wait(self) -> None:
        """Return once it is this ticket's turn."""
        self._lock.acquire()

    def call(self) -> None:
        self._lock.release()


class Turns:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._queue: deque[Ticket] = deque()
        self._taken = False

    def line_up(self, ticket: Ticket) -> None:
        with self._lock:
            if self._taken:
                self._queue.append(ticket)
            else:
                self._taken = True
                ticket.call()

    def take(self) -> None:
        self.line_up(ticket := Ticket())
        ticket.wait()

    def give(self) -> None:
        with self._lock:
            if self._queue:
                self._queue.popleft().call()
            else:
                self._taken = False
