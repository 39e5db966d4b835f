"""Keep this machine's tables full: one in this process, and more in forks when there is work for them."""

import contextlib
import itertools
import os
import queue
import threading
from collections import deque
from collections.abc import Generator, Iterator

import torch

from nnoa.batch import forks
from nnoa.batch.jobs import Compiler, Job, Outcome
from nnoa.batch.table import Table
from nnoa.options import Options

IN_FLIGHT = 32  # problems at a table; more would fill batches a little better, but delay the first results
IN_FLIGHT_SIZE = 500_000  # variables and coefficients; large problems fill a batch by themselves
WAKE_SECONDS = 0.1  # how often a wait looks for a request to stop

Load = dict[int, Job]  # the jobs in flight at one table, by place


def solve_locally(
    jobs: Iterator[Job], compiler: Compiler, options: Options, workers: int | None, stop: threading.Event
) -> Generator[Outcome, None, None]:
    """One outcome for each job, as they finish. Setting `stop` interrupts those in flight, and ends it."""
    workers = workers or _cores()
    waiting, tables = _read_ahead(jobs, options, workers)
    with contextlib.closing(_Room(compiler, options, workers, tables, stop)) as room:
        while True:
            table = None if stop.is_set() else room.vacancy()
            job = table and (waiting.popleft() if waiting else next(jobs, None))
            if table and job:
                room.seat(table, job)
            elif not room.busy:
                return
            elif isinstance(event := room.next_event(), Outcome):
                yield event
            else:
                waiting.extend(event)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_full(load: Load, masters: int) -> bool:
    size = sum(len(form.lb) + form.matrix.nnz + form.output_matrix.nnz for _, form in load.values())
    return len(load) >= masters and (len(load) >= IN_FLIGHT or size >= IN_FLIGHT_SIZE)


def _read_ahead(jobs: Iterator[Job], options: Options, workers: int) -> tuple[deque[Job], int]:
    """The first jobs, and how many tables they call for. It is not safe to fork once searches run."""
    first = next(jobs, None)
    if first is None:
        return deque(), 1
    most = min(workers, 1 + forks.possible(first.form, options))
    loads: list[Load] = [{first.place: first}]
    for job in jobs if most > 1 else ():
        if _is_full(loads[-1], 1):
            loads.append({})
        loads[-1][job.place] = job
        if len(loads) == most:
            break
    return deque(itertools.chain.from_iterable(load.values() for load in loads)), len(loads)


class _Room:
    """The tables, and which job is at which."""

    def __init__(
        self, compiler: Compiler, options: Options, workers: int, tables: int, stop: threading.Event
    ) -> None:
        self._stop, self._masters = stop, workers - tables + 1
        self._events: queue.SimpleQueue[Outcome | forks.Fork] = queue.SimpleQueue()
        self._torch_threads = torch.get_num_threads()
        self._forks = forks.start(tables - 1, compiler, options, IN_FLIGHT, self._events.put)
        if self._forks:
            torch.set_num_threads(max(1, self._torch_threads - len(self._forks)))
        self._home = Table(options, max(IN_FLIGHT, self._masters), self._masters, stop, self._events.put)
        self._loads: dict[Table | forks.Fork, Load] = {self._home: {}} | {fork: {} for fork in self._forks}

    @property
    def busy(self) -> bool:
        return any(self._loads.values())

    def vacancy(self) -> Table | forks.Fork | None:
        """The emptiest table, unless it is full."""
        table = min(self._loads, key=lambda table: len(self._loads[table]))
        return None if _is_full(self._loads[table], self._masters if table is self._home else 1) else table

    def seat(self, table: Table | forks.Fork, job: Job) -> None:
        self._loads[table][job.place] = job
        table.submit(job)

    def next_event(self) -> Outcome | list[Job]:
        """An outcome, or the jobs that a dead fork leaves to the other tables."""
        while True:
            if self._stop.is_set():
                for fork in self._forks:
                    fork.interrupt()
            with contextlib.suppress(queue.Empty):
                event = self._events.get(timeout=WAKE_SECONDS)
                break
        if isinstance(event, forks.Fork):
            return list(self._loads.pop(event).values())
        for load in self._loads.values():
            load.pop(event.place, None)
        return event

    def close(self) -> None:
        if self.busy:
            self._stop.set()
        for fork in self._forks:
            fork.close()
        if self._forks:
            torch.set_num_threads(self._torch_threads)
        self._home.close()
