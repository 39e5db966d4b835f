"""Shards of a batch on a Ray cluster. Each shard is solved as a local batch, and streams its results."""

import contextlib
import itertools
import math
import pickle
import site
import sys
import threading
import time
from collections import deque
from collections.abc import Generator, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from nnoa.batch.connection import connected, restore_home
from nnoa.batch.jobs import Job, Outcome, device_types, failure
from nnoa.batch.local import IN_FLIGHT, WAKE_SECONDS, solve_locally
from nnoa.errors import ModelError
from nnoa.model.compile import Compiler
from nnoa.model.form import StandardForm
from nnoa.options import Options
from nnoa.search.cohort.pattern import MOST, ON_A_DEVICE

SHARD, LARGEST_SHARD = 2 * IN_FLIGHT, MOST * ON_A_DEVICE  # problems
SHARD_SECONDS = 20.0  # Quick problems go in larger shards, and so in larger cohorts.
GPU_PARTS = 10_000  # Ray counts a resource in these
ATTEMPTS_ALONE = 3  # for a problem that is the only one on a worker that dies


def solve_on_ray(
    jobs: Iterator[Job],
    compiler: Compiler,
    options: Options,
    workers: int | None,
    stop: threading.Event,
    total: int | None,
) -> Generator[Outcome, None, None]:
    """One outcome for each job, as they finish. Setting `stop` abandons those that have none yet."""
    first = next(jobs, None)
    if first is None:
        return
    jobs = itertools.chain([first], jobs)
    with connected() as ray:
        gpu_share, room = _resources(ray, first.form, options, workers)
        workers = workers or room
        dispatcher = _Dispatcher(ray, compiler, options, gpu_share)
        sizes = _Sizes(math.inf if total is None else total - first.place, workers)
        with contextlib.closing(dispatcher):
            while not stop.is_set():
                while len(dispatcher.running) < workers and (shard := dispatcher.next_shard(jobs, sizes)):
                    dispatcher.submit(shard)
                if not dispatcher.running:
                    return
                yield from dispatcher.collect(sizes)


def _resources(ray: Any, form: StandardForm, options: Options, workers: int | None) -> tuple[float, int]:
    """The share of a GPU that a shard takes beside its core, and how many shards the cluster holds."""
    if "cuda" not in device_types(form, options):
        return 0.0, max(1, int(ray.cluster_resources().get("CPU", 0)))
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"] and node["Resources"].get("GPU")]
    if not nodes:
        raise ModelError("This problem needs a GPU, and the Ray cluster has none. Keep it on the CPU.")
    sizes = [(int(node.get("CPU", 0)), math.ceil(node["GPU"])) for node in nodes]

    def room(sharing: int) -> int:
        return sum(min(cores, sharing * gpus) for cores, gpus in sizes)

    # No more share a GPU than must, because Ray fills one before it starts on the next.
    wanted = min(workers or math.inf, sum(cores for cores, _ in sizes))
    sharing = next(count for count in itertools.count(1) if room(count) >= wanted)
    return (GPU_PARTS // sharing) / GPU_PARTS, max(1, room(sharing))


class _Sizes:
    """Of shards: by the pace of the last, but so that those still to come keep every worker at work."""

    def __init__(self, problems: float, workers: int) -> None:
        self._left, self._workers = problems, workers
        self._least = self._wanted = min(SHARD, problems / workers)

    def take(self) -> int:
        size = math.ceil(max(self._least, min(self._wanted, self._left / self._workers), 1))
        self._left -= size
        return size

    def note(self, problems: int, seconds: float) -> None:
        self._wanted = min(problems * SHARD_SECONDS / max(seconds, 1e-3), LARGEST_SHARD)


@dataclass
class _Shard:
    jobs: dict[int, Job]  # those that have no outcome yet
    attempt: int = 1
    done: int = 0
    began: float = 0.0


class _Dispatcher:
    """Runs shards, and runs again what a lost worker had not finished."""

    def __init__(self, ray: Any, compiler: Compiler, options: Options, gpus: float) -> None:
        self._ray = ray
        self._task = ray.remote(num_cpus=1, num_gpus=gpus, max_retries=0, max_calls=0)(_solve_shard)
        # A worker sees only the GPU that it was given, under the number 0.
        self._problem = (compiler, replace(options, device="cuda") if gpus else options)
        self._model = ray.put(_pickled(self._problem, with_sources=False))
        self._sources_sent = False
        self._retries: deque[_Shard] = deque()
        self.running: dict[Any, tuple[_Shard, bool]] = {}  # and whether its model had the sources

    def next_shard(self, jobs: Iterator[Job], sizes: _Sizes) -> _Shard | None:
        if self._retries:
            return self._retries.popleft()
        taken = {job.place: job for job in itertools.islice(jobs, sizes.take())}
        return _Shard(taken) if taken else None

    def submit(self, shard: _Shard) -> None:
        shard.began = time.monotonic()
        parameters = {place: dict(job.form.parameters) for place, job in shard.jobs.items()}
        self.running[self._task.remote(self._model, parameters)] = shard, self._sources_sent

    def collect(self, sizes: _Sizes) -> Iterator[Outcome]:
        ready, _ = self._ray.wait(list(self.running), timeout=WAKE_SECONDS)
        for stream in ready:
            shard, had_sources = self.running[stream]
            try:
                outcome = self._ray.get(next(stream))
            except StopIteration:
                del self.running[stream]
                sizes.note(shard.done, time.monotonic() - shard.began)
            except self._ray.exceptions.RayError as error:
                del self.running[stream]
                yield from self._recover(shard, error, had_sources)
            else:
                del shard.jobs[outcome.place]
                shard.done += 1
                yield outcome

    def close(self) -> None:
        for stream in self.running:
            self._ray.cancel(stream)

    def _recover(self, shard: _Shard, error: Exception, had_sources: bool) -> Iterator[Outcome]:
        jobs = list(shard.jobs.items())
        if isinstance(error, ImportError | AttributeError) and not had_sources:
            if not self._sources_sent:
                self._model = self._ray.put(_pickled(self._problem, with_sources=True))
                self._sources_sent = True
            self._retries.append(shard)
        elif isinstance(error, self._ray.exceptions.RayTaskError):
            raise error  # No problem is to blame: the worker could not load the model.
        elif len(jobs) > 1:  # One of them may be what kills workers, and halving singles it out.
            self._retries += [_Shard(dict(jobs[::2])), _Shard(dict(jobs[1::2]))]
        elif jobs and shard.attempt < ATTEMPTS_ALONE:
            self._retries.append(replace(shard, attempt=shard.attempt + 1))
        else:
            yield from (Outcome(place, failure(error, job.form)) for place, job in jobs)


def _pickled(problem: object, with_sources: bool) -> bytes:
    """`with_sources` includes the code of the user's own files, for workers that cannot import them."""
    from ray import cloudpickle

    with contextlib.ExitStack() as stack:
        for module in _own_modules() if with_sources else ():
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return cloudpickle.dumps(problem)
        except (TypeError, pickle.PicklingError) as error:
            raise ModelError(
                f"The problem cannot be sent to Ray's workers: {error}. Remove that from its modules and "
                "its callback, or use executor='local'."
            ) from error


def _own_modules() -> list[ModuleType]:
    installed = (sys.prefix, sys.base_prefix, site.getusersitepackages(), str(Path(__file__).parents[1]))
    return [
        module
        for name, module in list(sys.modules.items())
        if isinstance(module, ModuleType)
        and module.__name__ == name
        and not (vars(module).get("__file__") or sys.prefix).startswith(installed)
    ]


def _solve_shard(model: bytes, parameters: Mapping[int, Mapping[str, Any]]) -> Iterator[Outcome]:
    restore_home()
    compiler, options = pickle.loads(model)
    jobs = (Job(place, compiler(values)) for place, values in parameters.items())
    yield from solve_locally(jobs, compiler, options, 1, threading.Event())
