"""`Problem.solve_batch`: from mappings of parameters to one result for each."""

import contextlib
import gc
import numbers
import os
import signal
import sys
import threading
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from typing import Any

from nnoa.batch.checkpoint import Checkpoint
from nnoa.batch.cluster import solve_on_ray
from nnoa.batch.jobs import Job, failure, interruption
from nnoa.batch.local import solve_locally
from nnoa.batch.results import Results
from nnoa.errors import ModelError, UsageError
from nnoa.model.compile import Compiler
from nnoa.options import Options
from nnoa.results.result import Result
from nnoa.search.progress import live_line

FEW_FROZEN = 10_000  # objects: some versions of Python start with hundreds


def solve_batch(
    compiler: Compiler,
    parameters: Iterable[Mapping[Any, Any]],
    *,
    workers: int | None = None,
    executor: str = "local",
    checkpoint: str | os.PathLike[str] | None = None,
    options: Options,
) -> Results:
    _check_arguments(parameters, workers, executor)
    workers = workers and int(workers)
    total = len(parameters) if isinstance(parameters, Sized) else None
    store = None if checkpoint is None else Checkpoint(checkpoint, compiler, options)
    stop = threading.Event()
    with (
        _ctrl_c_sets(stop),
        _old_objects_frozen(),
        _Ledger(compiler, store, total, stop, options.verbose) as ledger,
    ):
        jobs = ledger.jobs(parameters)
        options = replace(options, verbose=False)
        if executor == "ray":
            outcomes = solve_on_ray(jobs, compiler, options, workers, stop, total)
        else:
            outcomes = solve_locally(jobs, compiler, options, workers, stop)
        with contextlib.closing(outcomes):
            for place, result in outcomes:
                ledger.finish(place, result)
    return ledger.results()


def _check_arguments(parameters: object, workers: object, executor: object) -> None:
    one_table = hasattr(parameters, "items")  # a mapping or a DataFrame, which would iterate over its keys
    if one_table or isinstance(parameters, str) or not isinstance(parameters, Iterable):
        raise UsageError(
            f"solve_batch takes a list or generator with one mapping of parameters for each problem; got a "
            f"{type(parameters).__name__}. For a DataFrame, pass table.to_dict('records')."
        )
    if workers is not None and (not isinstance(workers, numbers.Integral) or int(workers) < 1):
        raise ModelError(f"Option 'workers' must be a whole number, 1 or more; got {workers!r}.")
    if executor not in ("local", "ray"):
        raise ModelError(f"Option 'executor' must be 'local' or 'ray'; got {executor!r}.")


@contextlib.contextmanager
def _ctrl_c_sets(stop: threading.Event) -> Iterator[None]:
    """The first Ctrl-C only asks for a stop, so that no result is lost half-way. A second one raises."""

    def handle(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        stop.set()

    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@contextlib.contextmanager
def _old_objects_frozen() -> Iterator[None]:
    """Each full collection would walk all of torch's objects, and so copy the pages that forks share."""
    if gc.get_freeze_count() > FEW_FROZEN:  # The caller, or another batch, has seen to it.
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


class _Ledger:
    """Reads the input as it is needed, and sees to it that each problem read ends with one result."""

    def __init__(
        self,
        compiler: Compiler,
        store: Checkpoint | None,
        total: int | None,
        stop: threading.Event,
        verbose: bool,
    ) -> None:
        self._compiler = compiler
        self._store, self._total, self._stop = store, total, stop
        self._results: list[Result | None] = []
        self._open: dict[int, Job] = {}
        self._input_error: Exception | None = None
        self._statuses: Counter[str] = Counter()
        shown = verbose and sys.stdout is not None
        self._bar = live_line(sys.stdout, total=total, unit=" problems", smoothing=0) if shown else None

    def __enter__(self) -> "_Ledger":
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        if self._bar is not None:
            self._bar.close()
        return kind is KeyboardInterrupt

    def jobs(self, parameters: Iterable[Mapping[Any, Any]]) -> Iterator[Job]:
        """The problems to solve. None starts until every stored result has been matched to its input."""
        held: list[Job] = []
        for place, mapping in enumerate(self._read(parameters)):
            self._results.append(None)
            if job := self._admit(place, mapping):
                held.append(job)
            if self._store is None or place >= self._store.last_place:
                yield from held
                held.clear()
        yield from held

    def finish(self, place: int, result: Result) -> None:
        self._record(place, result)
        job = self._open.pop(place)
        if self._store is not None:
            self._store.store(job, result)

    def results(self) -> Results:
        """Problems that an interrupt left unsolved are "interrupted", unless a generator never gave them."""
        for place, job in self._open.items():
            self._results[place] = self._results[place] or interruption(job.form)
        unread = [None] * ((self._total or 0) - len(self._results))
        results = Results(result or interruption() for result in [*self._results, *unread])
        if self._input_error is not None:
            with contextlib.suppress(AttributeError):
                self._input_error.results = results  # type: ignore[attr-defined]
            raise self._input_error
        return results

    def _read(self, parameters: Iterable[Mapping[Any, Any]]) -> Iterator[Mapping[Any, Any]]:
        """An error of the input's own waits until the problems in flight have finished."""
        try:
            for mapping in parameters:
                if self._stop.is_set():
                    return
                yield mapping
        except KeyboardInterrupt:
            self._stop.set()
        except Exception as error:
            self._input_error = error

    def _admit(self, place: int, mapping: Mapping[Any, Any]) -> Job | None:
        try:
            if not hasattr(mapping, "items"):
                raise UsageError(f"Parameters must be a mapping from name to value; got {mapping!r:.80}.")
            job = Job(place, self._compiler(mapping))
        except Exception as error:
            if self._store is not None:
                self._store.refuse_parameters(place)
            self._record(place, failure(error))
            return None
        if self._store is not None and (stored := self._store.load(job)):
            self._record(place, stored, reused=True)
            return None
        self._open[place] = job
        return job

    def _record(self, place: int, result: Result, reused: bool = False) -> None:
        self._results[place] = result
        self._statuses[result.status] += 1
        if self._bar is not None:
            self._bar.initial += reused  # A stored result says nothing of the time left.
            self._bar.set_postfix_str(", ".join(f"{n} {name}" for name, n in self._statuses.items()), False)
            self._bar.update()
