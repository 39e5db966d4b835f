"""Keep this machine's tables full: one in this process, and more in forks when there is work for them."""

import contextlib
import itertools
import math
import os
import queue
import threading
from collections import deque
from collections.abc import Generator, Iterator

import torch

from nnoa.batch import forks
from nnoa.batch.jobs import Job, Outcome
from nnoa.batch.table import Setting, Table
from nnoa.model.compile import Compiler
from nnoa.options import Options
from nnoa.oracle.shared import Shared
from nnoa.search.cohort.pattern import FEWEST, find_pattern

IN_FLIGHT = 32  # problems at a table; more would fill batches a little better, but delay the first results
IN_FLIGHT_SIZE = 500_000  # variables and coefficients; large problems fill a batch by themselves
WAKE_SECONDS = 0.1  # how often a wait looks for a request to stop

Load = dict[int, Job]  # the jobs in flight at one table, by place


def solve_locally(
    jobs: Iterator[Job], compiler: Compiler, options: Options, workers: int | None, stop: threading.Event
) -> Generator[Outcome, None, None]:
    """One outcome for each job, as they finish. Setting `stop` interrupts those in flight, and ends it."""
    workers, shared = workers or _cores(), Shared()
    waiting = deque(_read_until_full(jobs))
    setting = Setting(options, shared, find_pattern([job.form for job in waiting], options, shared))
    party = 1 if setting.pattern is None else setting.pattern.size  # the most that are seated at once
    tables = _read_ahead(waiting, jobs, options, workers)
    parties: deque[list[Job]] = deque()
    with contextlib.closing(_Room(compiler, setting, workers, tables, stop)) as room:
        while True:
            table = None if stop.is_set() else room.vacancy()
            if table and not parties:
                parties.extend(_deal(waiting, jobs, party, tables))
            if table and parties:
                room.seat(table, parties.popleft())
            elif not room.busy:
                return
            elif isinstance(event := room.next_event(), Outcome):
                yield event
            else:
                waiting.extend(event)


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_full(load: Load, masters: int) -> bool:
    sizes = (len(form.lb) + form.matrix.nnz + form.output_matrix.nnz for _, form in load.values())
    return len(load) >= masters and (len(load) >= IN_FLIGHT or sum(sizes) >= IN_FLIGHT_SIZE)


def _read_until_full(jobs: Iterator[Job]) -> list[Job]:
    load: Load = {}
    while not _is_full(load, 1) and (job := next(jobs, None)):
        load[job.place] = job
    return list(load.values())


def _read_ahead(waiting: deque[Job], jobs: Iterator[Job], options: Options, workers: int) -> int:
    """How many tables the first jobs call for. It is not safe to fork once searches run."""
    tables, most = 1, min(workers, 1 + forks.possible(waiting[0].form, options)) if waiting else 1
    while tables < most and (load := _read_until_full(jobs)):
        waiting.extend(load)
        tables += 1
    return tables


def _deal(waiting: deque[Job], jobs: Iterator[Job], party: int, tables: int) -> list[list[Job]]:
    """The next jobs, in parties of one size, so that the last of a batch keep every table at work."""
    wanted = 1 if party == 1 else party * tables
    waiting.extend(itertools.islice(jobs, max(wanted - len(waiting), 0)))
    taken = [waiting.popleft() for _ in range(min(wanted, len(waiting)))]
    size = min(party, max(FEWEST, math.ceil(len(taken) / tables)))
    return [taken[first : first + size] for first in range(0, len(taken), size)]


class _Room:
    """The tables, and which job is at which."""

    def __init__(
        self, compiler: Compiler, setting: Setting, workers: int, tables: int, stop: threading.Event
    ) -> None:
        self._stop, self._masters = stop, workers - tables + 1
        self._events: queue.SimpleQueue[Outcome | forks.Fork] = queue.SimpleQueue()
        self._torch_threads = torch.get_num_threads()
        self._forks = forks.start(tables - 1, compiler, setting, IN_FLIGHT, self._events.put)
        if self._forks:
            torch.set_num_threads(max(1, self._torch_threads - len(self._forks)))
        self._home = Table(setting, max(IN_FLIGHT, self._masters), self._masters, stop, self._events.put)
        self._loads: dict[Table | forks.Fork, Load] = {self._home: {}} | {fork: {} for fork in self._forks}

    @property
    def busy(self) -> bool:
        return any(self._loads.values())

    def vacancy(self) -> Table | forks.Fork | None:
        """The emptiest table, unless it is full."""
        table = min(self._loads, key=lambda table: len(self._loads[table]))
        return None if _is_full(self._loads[table], self._masters if table is self._home else 1) else table

    def seat(self, table: Table | forks.Fork, jobs: list[Job]) -> None:
        self._loads[table] |= {job.place: job for job in jobs}
        table.submit(jobs)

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
