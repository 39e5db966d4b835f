"""Many searches in one process, advancing together.

A search gives up its turn when it needs a module or a master. The first to ask for a kernel goes to the
back of the queue, and when its turn comes again it evaluates the rows of all who have asked since.
"""

import os
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar

import numpy as np

from nnoa.batch.jobs import Job, Outcome, failure
from nnoa.batch.merge import Merger, Request
from nnoa.batch.turns import Turns
from nnoa.master.pool import Pool, current_pool
from nnoa.master.process import Child
from nnoa.model.form import StandardForm
from nnoa.options import Options
from nnoa.oracle.kernel import Kernel, Meter
from nnoa.oracle.shared import Shared
from nnoa.search.solve import solve

IN_FLIGHT = 32  # problems; more would fill batches a little better, but delay the first results
IN_FLIGHT_SIZE = 500_000  # variables and coefficients; large problems fill a batch by themselves
WAKE_SECONDS = 0.1  # Signals reach a waiting main thread late on some systems.

_seat: ContextVar["_Seat"] = ContextVar("seat")


def solve_locally(
    jobs: Iterator[Job], options: Options, workers: int | None, stop: threading.Event
) -> Generator[Outcome, None, None]:
    """One outcome for each job taken, as they finish. Setting `stop` interrupts them, and takes no more."""
    workers = workers or _cores()
    most = max(IN_FLIGHT, 2 * workers)
    finished: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()
    sizes: dict[int, int] = {}  # of the problems in flight
    with (
        _TurnTakingPool(workers) as pool,
        ThreadPoolExecutor(1, "nnoa-module") as engine,
        ThreadPoolExecutor(most, "nnoa-search") as threads,
    ):
        table = _Table(options, pool, engine, stop)
        try:
            while True:
                room = len(sizes) < workers or (len(sizes) < most and sum(sizes.values()) < IN_FLIGHT_SIZE)
                if room and not stop.is_set() and (job := next(jobs, None)):
                    sizes[job.place] = _size(job.form)
                    threads.submit(table.solve, job).add_done_callback(finished.put)
                elif sizes:
                    outcome = _next_outcome(finished)
                    del sizes[outcome.place]
                    yield outcome
                else:
                    return
        except BaseException:
            stop.set()
            raise


def _next_outcome(finished: "queue.SimpleQueue[Future[Outcome]]") -> Outcome:
    while True:
        try:
            return finished.get(timeout=WAKE_SECONDS).result()
        except queue.Empty:
            continue


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _size(form: StandardForm) -> int:
    return len(form.lb) + form.matrix.nnz + form.output_matrix.nnz


class _Table:
    """What the searches in flight have in common. Only the one whose turn it is may touch it."""

    def __init__(
        self, options: Options, pool: Pool, engine: ThreadPoolExecutor, stop: threading.Event
    ) -> None:
        self.options, self.pool, self.stop = options, pool, stop
        self.engine = (
            engine  # Torch starts a team of threads for each thread that calls it, so only one does.
        )
        self.turns, self.shared, self.merger = Turns(), Shared(), Merger()
        self.waiting: dict[Kernel, list[Request]] = {}

    def solve(self, job: Job) -> Outcome:
        seat = _Seat(self)
        _seat.set(seat)
        current_pool.set(self.pool)
        self.turns.take()
        try:
            return Outcome(job.place, solve(job.form, self.options, shared=seat, stop=self.stop))
        except Exception as error:
            return Outcome(job.place, failure(error, job.form))
        finally:
            self.turns.give()


class _Seat(Shared):
    """One search's place at the table."""

    def __init__(self, table: _Table) -> None:
        super().__init__(table.shared)
        self.table = table
        self._waited = 0.0

    def clock(self) -> float:
        return time.perf_counter() - self._waited

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Stop this search's clock."""
        began = time.perf_counter()
        try:
            yield
        finally:
            self._waited += time.perf_counter() - began

    def run(
        self, kernel: Kernel, u: np.ndarray, context: Sequence[np.ndarray], meter: Meter
    ) -> list[np.ndarray]:
        table, request = self.table, Request(u, context, meter)
        try:
            with self.waiting():
                if table.merger.accepts(kernel, len(u)):
                    self._merge(kernel, request)
                else:
                    table.turns.give()
                    table.turns.take()
            self._waited -= request.seconds
            if request.answer is not None:
                return request.answer
            if table.stop.is_set():
                meter.checkpoint()
            return table.engine.submit(kernel, u, context, meter).result()
        except KeyboardInterrupt:  # raised by the module, and meant for the whole run
            table.stop.set()
            raise

    def _merge(self, kernel: Kernel, request: Request) -> None:
        table = self.table
        requests = table.waiting.setdefault(kernel, [])
        requests.append(request)
        leads = len(requests) == 1
        if leads:
            table.turns.line_up(request.ticket)
        table.turns.give()
        request.ticket.wait()
        if not leads:
            return
        del table.waiting[kernel]
        try:
            if len(requests) > 1 and not table.stop.is_set():
                table.engine.submit(table.merger.answer, kernel, requests).result()
        finally:
            for other in requests[1:]:
                table.turns.line_up(other.ticket)


class _TurnTakingPool(Pool):
    """Other searches go on while one waits for its master."""

    @contextmanager
    def borrow(self, session: object, solver: str, on_wait: Callable[[], None]) -> Iterator[Child]:
        seat = _seat.get()
        seat.table.turns.give()
        try:
            with ExitStack() as stack:
                with seat.waiting():
                    child = stack.enter_context(super().borrow(session, solver, on_wait))
                yield child
        finally:
            with seat.waiting():
                seat.table.turns.take()
