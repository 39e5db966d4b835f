"""Keep freed memory for the next large array. glibc would return it, and a third of a pass is page faults."""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import torch

TRIM_THRESHOLD, TOP_PAD, MMAP_THRESHOLD = -1, -2, -3  # of `mallopt`
MB = 1 << 20
STEADY = {MMAP_THRESHOLD: 32 * MB, TRIM_THRESHOLD: 64 * MB, TOP_PAD: MB // 8}
ROOMY = STEADY | {TRIM_THRESHOLD: 512 * MB, TOP_PAD: 64 * MB}  # A thread's heaps of 64 MB then stay too.


@cache
def steady() -> None:
    """glibc moves to about these settings by itself, once it has unmapped a block this large."""
    torch.empty(30_000_000, dtype=torch.uint8, device="cpu")


@contextmanager
def roomy() -> Iterator[None]:
    _set(ROOMY)
    try:
        yield
    finally:
        _set(STEADY)


def _set(settings: dict[int, int]) -> None:
    tuned = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if platform.libc_ver()[0] == "glibc" and not tuned:
        for setting in settings.items():
            ctypes.CDLL(None).mallopt(*setting)
