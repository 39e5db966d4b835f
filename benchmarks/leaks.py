"""Solves many problems in one process; the exit code is 1 if memory, files, threads or children pile up."""

import argparse
import gc
from collections.abc import Sequence
from typing import NamedTuple

import psutil

from benchmarks.stress import draw

ROUND = 50  # solves between readings: the same problems each time, so that readings compare
MEMORY_ALLOWANCE = 0.05


class Usage(NamedTuple):
    """Of this process and its children together, except for `threads`."""

    megabytes: float
    open_files: int
    threads: int
    children: int


def usage() -> Usage:
    gc.collect()
    own = psutil.Process()
    family = [own, *own.children(recursive=True)]
    megabytes = sum(process.memory_info().rss for process in family) / 1e6
    files = sum(process.num_fds() for process in family)
    return Usage(round(megabytes, 1), files, own.num_threads(), len(family) - 1)


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.leaks", description=__doc__)
    parser.add_argument("--count", type=int, default=500, help="solves, after a round to warm up")
    readings = []
    for solves in range(0, parser.parse_args(argv).count + 1, ROUND):
        for seed in range(ROUND):
            draw(seed).solve()
        readings.append(usage())
        print(f"{solves:5} {readings[-1]}", flush=True)
    allowed = readings[0]._replace(megabytes=readings[0].megabytes * (1 + MEMORY_ALLOWANCE))
    # The master's heap keeps up to 32 MB of freed memory at a time. A leak raises the troughs too.
    final = readings[-1]._replace(megabytes=min(reading.megabytes for reading in readings[-3:]))
    grown = [name for name in Usage._fields if getattr(final, name) > getattr(allowed, name)]
    print(f"Grew: {', '.join(grown)}" if grown else "Flat.")
    return int(bool(grown))


if __name__ == "__main__":
    raise SystemExit(main())
