"""Runs tasks in warmed, single-threaded processes that are killed when they overrun."""

import contextlib
import multiprocessing
import os
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from multiprocessing.connection import Connection
from pathlib import Path

import psutil

from benchmarks import check, solvers
from benchmarks.task import Answer, Run, Task

GRACE = 2.0  # seconds past the limit in which a solver may still hand in its point
PREPARATION_LIMIT, WARM_UP_LIMIT = 180.0, 3.0
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def _serve(connection: Connection, log: Path) -> None:
    with log.open("a") as file:  # native solvers print whatever they are told
        os.dup2(file.fileno(), 1)
        os.dup2(file.fileno(), 2)
    warmed = set()
    with contextlib.suppress(EOFError):
        while task := connection.recv():
            if task.solver not in warmed:
                warmed.add(task.solver)
                for source in solvers.PROGRAMS[task.program].warm_up:
                    rehearsal = Task(source, task.solver, WARM_UP_LIMIT)
                    solvers.solve(rehearsal.load(), rehearsal)
            case = task.load()
            connection.send("starting")
            started = time.perf_counter()
            answer = solvers.solve(case, task)
            connection.send((answer, time.perf_counter() - started))


class Worker:
    """A process that serves one program, with any of its settings, for as long as it behaves."""

    def __init__(self, program: str, log: Path) -> None:
        os.environ.update(ONE_THREAD)
        context = multiprocessing.get_context("spawn")
        self.program = program
        self._connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, log))
        self._process.start()
        self._root = psutil.Process(self._process.pid)
        theirs.close()

    @property
    def alive(self) -> bool:
        return self._process.is_alive()

    def run(self, task: Task, grace: float = GRACE) -> Run:
        peak, started = 0.0, time.perf_counter()
        try:
            self._connection.send(task)
            if not self._connection.poll(PREPARATION_LIMIT):
                raise TimeoutError
            self._connection.recv()
            started = time.perf_counter()
            peak = self._watch(started + task.limit + grace)
            if not self._connection.poll():
                raise TimeoutError
            answer, seconds = self._connection.recv()
        except (EOFError, OSError) as error:
            answer = Answer("killed" if isinstance(error, TimeoutError) else "crashed")
            seconds = time.perf_counter() - started
            self.close()
        return check.record(task, answer, seconds, peak / 1e6)

    def _watch(self, deadline: float) -> float:
        """Waits for a message; returns the peak resident bytes of the process and its children together."""
        peak, family, listed = 0, [], -float("inf")
        while True:
            now = time.perf_counter()
            if now > listed + 0.5:  # listing children costs far more than sampling them
                family, listed = self._family(), now
            with contextlib.suppress(psutil.Error):
                peak = max(peak, sum(process.memory_info().rss for process in family))
            if now > deadline or self._connection.poll(0.02):
                return peak

    def _family(self) -> list[psutil.Process]:
        try:
            return [self._root, *self._root.children(recursive=True)]
        except psutil.Error:
            return []

    def close(self) -> None:
        for process in self._family():
            with contextlib.suppress(psutil.Error):
                process.kill()
        self._process.join()


def run_all(tasks: Sequence[Task], jobs: int, log: Path) -> Iterator[Run]:
    """Yields runs as they end. Tasks go program by program, because a new worker takes seconds to warm."""
    workers: dict[int, Worker] = {}

    def run(task: Task) -> Run:
        worker = workers.get(threading.get_ident())
        if worker is None or not worker.alive or worker.program != task.program:
            if worker is not None:
                worker.close()
            worker = workers[threading.get_ident()] = Worker(task.program, log)
        return worker.run(task)

    pool = ThreadPoolExecutor(jobs)
    try:
        futures = [pool.submit(run, task) for task in sorted(tasks, key=lambda task: task.program)]
        for future in as_completed(futures):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
        for worker in list(workers.values()):
            worker.close()
