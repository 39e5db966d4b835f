"""The child's main loop: keep models, apply their changes, solve them."""

import importlib
import os
import select
import signal
import socket
import sys
import threading
from typing import cast

import numpy as np

from nnoa.master import wire
from nnoa.master.child.backend import Backend
from nnoa.master.child.scaled import ScaledModel
from nnoa.master.protocol import Solution


def serve(solver: str, handle: int | bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    if sys.platform == "win32":
        link = socket.fromshare(cast(bytes, handle))
    else:
        link = socket.socket(fileno=cast(int, handle))
    link.setblocking(True)
    np.seterr(all="ignore")  # infinite bounds are ordinary here, whatever PYTHONWARNINGS says
    try:
        backend = cast(Backend, importlib.import_module(f"nnoa.master.child.{solver}"))
    except Exception as error:
        wire.send(link, repr(error))
        return
    wire.send(link, None)
    models: dict[int, ScaledModel] = {}
    while True:
        for request in wire.receive(link):
            match request:
                case wire.Load():
                    models[request.key] = ScaledModel(backend, request.model, request.seed, request.threads)
                case wire.Drop():
                    models.pop(request.key, None)
                case wire.Solve():
                    wire.send(link, _solve(models[request.key], request))


def _solve(model: ScaledModel, request: wire.Solve) -> Solution:
    try:
        for change in request.changes:
            model.apply(change)
        return model.solve(request.settings, request.relax)
    except Exception as error:
        return Solution("failed", message=f"the solver raised {error!r}")


def _exit_with_parent() -> None:
    """Both solvers release the GIL, so this thread runs even in the middle of a native solve."""
    if sys.platform == "win32":
        os.read(0, 1)
    else:
        # A fork of the parent may hold our input open after the parent has gone.
        parent = os.getppid()
        while os.getppid() == parent and not select.select([0], [], [], 0.25)[0]:
            pass
    os._exit(0)
