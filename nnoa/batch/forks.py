"""Tables in forked processes, so that the searches' own Python runs on more than one core.

A fork has the user's modules already: nothing is pickled or imported, and no `__main__` guard is needed.
"""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection

import torch

from nnoa.batch.jobs import Job, Outcome, device_types, weights
from nnoa.batch.table import Setting, Table
from nnoa.model.compile import Compiler
from nnoa.model.form import StandardForm
from nnoa.modules.modes import plain_torch
from nnoa.options import Options

BASE_BYTES = 300e6  # what a fork may come to own beside its copies of the weights
BYTES_PER_WEIGHT = 32


def possible(form: StandardForm, options: Options) -> int:
    """How many forks are safe, and fit in half of the memory."""
    unsafe = sys.platform != "linux" or multiprocessing.current_process().daemon or _others_compute()
    # A callback belongs in the caller's process, and a GPU cannot be used after a fork.
    if unsafe or options.callback is not None or device_types(form, options) != {"cpu"}:
        return 0
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return int(memory / 2 / (BASE_BYTES + BYTES_PER_WEIGHT * sum(weight.numel() for weight in weights(form))))


def _others_compute() -> bool:
    """Whether another thread is inside nnoa or torch, where it may hold a lock that a fork would inherit."""
    stacks = (top for thread, top in sys._current_frames().items() if thread != threading.get_ident())
    modules = (
        frame.f_globals.get("__name__", "") for top in stacks for frame, _ in traceback.walk_stack(top)
    )
    return any(name.partition(".")[0] in ("nnoa", "torch") for name in modules)


def start(
    count: int, compiler: Compiler, setting: Setting, seats: int, report: "Callable[[Outcome | Fork], None]"
) -> "list[Fork]":
    """Up to `count` forks. Each reports its outcomes, and then itself when it has ended."""
    forks: list[Fork] = []
    with contextlib.suppress(OSError):  # The system allows no more.
        for _ in range(count):
            forks.append(Fork(compiler, setting, seats, [fork.link for fork in forks]))
    for fork in forks:
        fork.listen(report)
    return forks


class Fork:
    """The parent's handle on a table in another process."""

    def __init__(self, compiler: Compiler, setting: Setting, seats: int, siblings: list[Connection]) -> None:
        self.link, far_end = multiprocessing.Pipe()
        self._interrupted = False
        arguments = (far_end, [self.link, *siblings], compiler, setting, seats)
        self._process = multiprocessing.get_context("fork").Process(
            target=_serve, args=arguments, daemon=True
        )
        with far_end, warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # It counts the idle threads of BLAS.
            self._process.start()

    def listen(self, report: "Callable[[Outcome | Fork], None]") -> None:
        def relay() -> None:
            try:
                with contextlib.suppress(EOFError, OSError):
                    while True:
                        report(self.link.recv())
            finally:
                report(self)

        self._listener = threading.Thread(target=relay, name="nnoa-fork", daemon=True)
        self._listener.start()

    def submit(self, jobs: Sequence[Job]) -> None:
        self._send([(job.place, dict(job.form.parameters)) for job in jobs])

    def interrupt(self) -> None:
        if not self._interrupted:
            self._interrupted = True
            self._send(None)

    def close(self) -> None:
        self._process.kill()
        self._process.join()
        self._listener.join()
        self.link.close()

    def _send(self, message: object) -> None:
        with contextlib.suppress(OSError):  # The listener reports a death.
            self.link.send(message)


def _serve(
    link: Connection, inherited: list[Connection], compiler: Compiler, setting: Setting, seats: int
) -> None:
    """Solve what arrives until the parent is gone. If this ends early, the parent takes over its jobs."""
    stop, sending = threading.Event(), threading.Lock()

    def report(outcome: Outcome) -> None:
        with sending:
            try:
                link.send(outcome)
            except Exception:  # as for a label that cannot be pickled
                os._exit(1)

    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        for other in inherited:
            other.close()
        torch.set_num_threads(1)
        with plain_torch(grad=True):  # Autograd refuses to run after a fork on a machine with a GPU.
            torch.ones((), requires_grad=True).backward()
        table = Table(setting, seats, 1, stop, report)
        while True:
            if message := link.recv():
                table.submit([Job(place, compiler(parameters)) for place, parameters in message])
            else:
                stop.set()
    finally:
        os._exit(0)
