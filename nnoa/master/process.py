"""The parent's handle on one child process, and the idle children kept for later solves."""

import atexit
import contextlib
import os
import pickle
import socket
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from pathlib import Path

from nnoa.master import wire
from nnoa.master.protocol import Solution

POLL_SECONDS = 0.02
MAX_IDLE = min(os.cpu_count() or 1, 8) + 1

# An empty stand-in for the package lets the child import `nnoa.master` without loading torch.
_BOOTSTRAP = """\
import pickle, sys, types
sys.path[:], package, solver, link = pickle.load(sys.stdin.buffer)
sys.modules["nnoa"] = types.ModuleType("nnoa")
sys.modules["nnoa"].__path__ = [package]
from nnoa.master.child.serve import serve
serve(solver, link)
"""
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Keeps glibc from returning a solver's work arrays to the system at every node.
_STEADY_HEAP = {"MALLOC_TRIM_THRESHOLD_": str(2**25), "MALLOC_MMAP_THRESHOLD_": str(2**24)}


class ChildDied(Exception):
    def __init__(self, code: int | None) -> None:
        super().__init__(f"the solver's process died with exit code {code}")
        self.crashed = code not in (-9, -15)  # rather than killed from outside


class Child:
    """A solver process that starts again, empty, when it is used after its death.

    One thread at a time may use it: `Pool` sees to that.
    """

    def __init__(self, solver: str) -> None:
        self.solver = solver
        self.keys: set[int] = set()  # the models that it holds, up to date as of their last solves
        self._unwanted: list[int] = []
        self._process: subprocess.Popen[bytes] | None = None
        self._ready = False
        _children.add(self)

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process else None

    def start(self) -> None:
        """Launch the process unless it runs, without waiting for it to load."""
        if self._process and self._process.poll() is None:
            return
        self.kill()
        with _lock:  # a fork in between would inherit descriptors that it does not know to close
            self._link, far_end = socket.socketpair()
            self._link.settimeout(POLL_SECONDS)
            with far_end:
                self._process = process = _launch(far_end)
                handle = _handle(far_end, process.pid)
        assert process.stdin
        path = [os.path.abspath(entry) for entry in sys.path if isinstance(entry, str)]
        with contextlib.suppress(OSError):  # an early death shows at the first solve
            process.stdin.write(pickle.dumps((path, str(Path(__file__).parents[1]), self.solver, handle)))

    def wait_until_ready(self, on_wait: Callable[[], None]) -> None:
        """If `on_wait` raises, the process goes on loading."""
        self.start()
        if self._ready:
            return
        while not _readable(self._link):
            on_wait()
        if error := self._exchange([], on_wait):
            self.kill()
            raise ImportError(f"The master solver {self.solver!r} could not be loaded: {error}")
        self._ready = True

    def solve(self, requests: list[wire.Load | wire.Solve], on_wait: Callable[[], None]) -> Solution:
        """If `on_wait` raises, the process is killed: nothing else stops a native solver at once."""
        reply = self._exchange([*self._drops(), *requests], on_wait)
        assert isinstance(reply, Solution)
        return reply

    def forget(self, key: int) -> None:
        """Free a model at the next contact. Any thread may call this at any time."""
        if key in self.keys:
            self.keys.discard(key)
            self._unwanted.append(key)

    def flush(self) -> None:
        """Free the forgotten models now."""
        if drops := self._drops():
            try:
                wire.send(self._link, drops, _give_up)
            except OSError:
                self.kill()

    def kill(self) -> None:
        if process := self._process:
            process.kill()
            self._disown()
            process.wait()

    def _disown(self) -> None:
        process, self._process, self._ready = self._process, None, False
        self.keys.clear()
        self._unwanted.clear()
        if process and process.stdin:
            process.stdin.close()
            self._link.close()

    def _drops(self) -> list[wire.Drop]:
        return [wire.Drop(self._unwanted.pop()) for _ in range(len(self._unwanted))]

    def _exchange(self, requests: list[object], on_wait: Callable[[], None]) -> object:
        process = self._process
        assert process
        try:
            if requests:
                wire.send(self._link, requests, on_wait)
            return wire.receive(self._link, on_wait)
        except ConnectionError:
            self.kill()
            raise ChildDied(process.returncode) from None
        except BaseException:
            self.kill()
            raise


def _readable(link: socket.socket) -> bool:
    try:
        link.recv(1, socket.MSG_PEEK)
    except TimeoutError:
        return False
    except ConnectionError:
        pass
    return True


def _give_up() -> None:
    raise TimeoutError


def _handle(far_end: socket.socket, pid: int) -> int | bytes:
    """What the child needs to open its end of the socket."""
    if sys.platform == "win32":
        return far_end.share(pid)
    return far_end.fileno()


def _launch(far_end: socket.socket) -> subprocess.Popen[bytes]:
    """Start a child outside the terminal's process group, so that Ctrl-C does not reach it."""
    windows = sys.platform == "win32"
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _BOOTSTRAP],
        bufsize=0,
        stdin=subprocess.PIPE,  # stays open: its end tells the child that the parent has gone
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        env=_STEADY_HEAP | dict(os.environ) | _ONE_THREAD,
        pass_fds=() if windows else (far_end.fileno(),),
        start_new_session=not windows,
        creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
    )


_lock = threading.RLock()
_idle: list[Child] = []
_children: weakref.WeakSet[Child] = weakref.WeakSet()


def lease(solver: str) -> Child:
    """The most recently used idle child, or else a new one."""
    with _lock:
        child = next((child for child in reversed(_idle) if child.solver == solver), None)
        if child:
            _idle.remove(child)
    child = child or Child(solver)
    child.start()
    return child


def release(child: Child) -> None:
    child.flush()
    with _lock:
        if child.pid:
            _idle.append(child)
        surplus = _idle.pop(0) if len(_idle) > MAX_IDLE else None
    if surplus:
        surplus.kill()


@atexit.register
def close_idle() -> None:
    with _lock:
        while _idle:
            _idle.pop().kill()


def _after_fork() -> None:
    """The children belong to the process that was forked: let go of them, and leave them running."""
    global _lock
    _lock = threading.RLock()
    _idle.clear()
    for child in list(_children):
        if child._process:
            child._process.returncode = 0  # there is nothing for this process to wait for
        child._disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=lambda: _lock.acquire(), after_in_parent=lambda: _lock.release(), after_in_child=_after_fork
    )
