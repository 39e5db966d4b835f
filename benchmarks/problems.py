"""A case as an `nnoa.Problem`, with its variables declared in any of three ways.

flat      one array, in the case's order
shuffled  one array in a random order, which is also the order in which the modules get it
arrays    up to four arrays, declared last to first and passed to the modules as separate inputs
"""

import numpy as np
import torch
from torch import Tensor, nn

import nnoa
from benchmarks.case import Case

LAYOUTS = ("flat", "shuffled", "arrays")


class _Reordered(nn.Module):
    """A case's module, taking the declared arrays."""

    position: Tensor

    def __init__(self, module: nn.Module, position: np.ndarray) -> None:
        super().__init__()
        self.module = module
        self.register_buffer("position", torch.tensor(position))

    def forward(self, *arrays: Tensor) -> Tensor:
        return self.module(torch.cat(arrays, 1)[:, self.position])


def build(case: Case, layout: str = "flat") -> nnoa.Problem:
    problem, groups = nnoa.Problem(), _groups(len(case.lb), layout)
    arrays = [
        problem.variable(f"z{i}", len(group), case.lb[group], case.ub[group], case.integer[group])
        for i, group in enumerate(groups)
    ]
    position = np.argsort(np.concatenate(groups))
    z = nnoa.concatenate(arrays)[position]

    def call(module: nn.Module) -> nnoa.Expression:
        return nnoa.call(module if layout == "flat" else _Reordered(module, position), *arrays)

    equal = case.lo == case.hi
    if (rows := np.flatnonzero(equal)).size:
        problem.add(case.A[rows] @ z == case.hi[rows], name="equal")
    if (rows := np.flatnonzero(np.isfinite(case.hi) & ~equal)).size:
        problem.add(case.A[rows] @ z <= case.hi[rows], name="at most")
    if (rows := np.flatnonzero(np.isfinite(case.lo) & ~equal)).size:
        problem.add(case.A[rows] @ z >= case.lo[rows], name="at least")
    if case.g is not None:
        problem.add(call(case.g) <= 0, name="g")

    objective = case.c @ z + case.const
    if case.f is not None:
        objective = objective + call(case.f).sum()
    (problem.minimize if case.sense == "min" else problem.maximize)(objective)
    return problem


def solution(result: nnoa.Result, layout: str = "flat") -> np.ndarray | None:
    """The result's point in the case's own order."""
    if result.x is None:
        return None
    return result.x[np.argsort(np.concatenate(_groups(len(result.x), layout)))]


def _groups(n: int, layout: str) -> list[np.ndarray]:
    """For each declared array, the case's indices of its elements."""
    if layout == "flat":
        return [np.arange(n)]
    if layout == "shuffled":
        return [np.random.default_rng(n).permutation(n)]
    if layout == "arrays":
        return np.array_split(np.arange(n), min(n, 4))[::-1]
    raise ValueError(f"no layout {layout!r}; choose from {', '.join(LAYOUTS)}")
