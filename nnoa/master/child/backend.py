"""What a solver's file provides. Its answers are claims, to be checked."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nnoa.master.arrays import Model, Rows
from nnoa.master.protocol import Outcome, Settings

BIG_M = 1e5
POOL_SIZE = 10


@dataclass(frozen=True)
class LpClaim:
    outcome: Outcome
    x: np.ndarray | None = None
    duals: np.ndarray | None = None  # if infeasible: weights of rows that add up to a contradiction


@dataclass(frozen=True)
class MilpClaim:
    outcome: Outcome
    points: tuple[np.ndarray, ...] = ()  # best first
    bound: float = -np.inf


class Simplex(Protocol):
    """An LP that keeps its basis. It is told of changes to rows, and reads the rest from the model."""

    def add_rows(self, rows: Rows) -> None: ...

    def delete_rows(self, rows: np.ndarray) -> None: ...

    def solve(self, model: Model, time_limit: float) -> LpClaim: ...


class Backend(Protocol):
    LP_METHODS: int

    def simplex(self, model: Model, method: int) -> Simplex:
        """Method 0 is the fast one. The others, up to `LP_METHODS`, are for second opinions."""

    def branch_and_bound(self, model: Model, settings: Settings, seed: int, threads: int) -> MilpClaim:
        """The model's integers have whole bounds. A start has become the cutoff by now."""


def has_big_m(model: Model) -> bool:
    """Whether an integer has a coefficient large enough to make solvers' short cuts go wrong."""
    return bool((np.abs(model.rows.values[model.integer[model.rows.columns]]) >= BIG_M).any())
