"""What the evaluators of one problem, under any parameters, have in common."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from nnoa.oracle.kernel import Kernel, Meter

T = TypeVar("T")


class Shared:
    """A single solve has one to itself. A batch run overrides `run`, to join its problems' rows."""

    def __init__(self) -> None:
        self._made: dict[Hashable, Any] = {}

    def once(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def run(
        self, kernel: Kernel, u: np.ndarray, context: Sequence[np.ndarray], meter: Meter
    ) -> list[np.ndarray]:
        """The kernel at the points u [B, k], under one context [1, ...]."""
        return kernel(u, context, meter)
