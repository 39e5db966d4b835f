"""Every scalar that a module computes, as one of a few primitives of earlier scalars.

A tensor is a NumPy array of `VALUE` records, each meaning `scale * element + offset`, so moving or
rescaling data makes no new element. Element 0 is the number zero: exactly the constants refer to it,
and exactly they have no scale. A circuit holds for every value of its inputs; it knows no ranges.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np

from nnoa.graph.lowering.curves import Curve

VALUE = np.dtype([("id", np.intp), ("scale", float), ("offset", float)])
BYTES = np.dtype((np.void, VALUE.itemsize))  # NumPy copies records field by field, and these at once


class Kind(Enum):
    """What an element makes of its row of operands."""

    INPUT = auto()  # it has none
    UNKNOWN = auto()  # the result of an operation that has no rule
    SUM = auto()
    CURVE = auto()  # of one operand
    PRODUCT = auto()  # of two; zero times infinity may be zero
    MAXIMUM = auto()  # an operand of -inf is padding
    LOGSUMEXP = auto()  # likewise
    SELECT = auto()  # the second where the first is 1, and the third where it is 0; either may be infinite
    LARGEST = auto()  # the sum of the `parameter` largest
    ROUND = auto()  # its one operand, to a relative precision of `parameter`
    MATRIX = auto()  # a function, named by `note`, of a square matrix in row order


@dataclass(eq=False)
class Gate:
    """Consecutive elements that were made alike, each from one row of operands."""

    kind: Kind
    rows: np.ndarray  # [elements, K] values; with weights, [batch, I, K]
    weights: np.ndarray | None = None  # [batch, K, J]: the elements are the sums rows @ weights
    curve: Curve | None = None
    parameter: Any = None  # [elements], such as a power's exponent
    note: str = ""  # continues a sentence about the operation, as in "has no rule"
    origin: str = ""  # the operation in words for the user, as in "tanh in hidden.2 (Tanh)"
    start: int = 0  # the first element

    @property
    def size(self) -> int:
        if self.weights is None:
            return len(self.rows)
        return self.rows.shape[0] * self.rows.shape[1] * self.weights.shape[2]

    def operands(self, ids: np.ndarray) -> np.ndarray:
        """[len(ids), K] values. Those of a sum include its weights."""
        if self.weights is None:
            return self.rows[ids - self.start]
        batch, row, column = np.unravel_index(ids - self.start, (*self.rows.shape[:2], self.weights.shape[2]))
        return scaled(self.rows[batch, row], self.weights[batch, :, column])


class Circuit:
    """Gates in running order. The first makes element 0, and the second the inputs."""

    def __init__(self, inputs: int) -> None:
        self.gates: list[Gate] = []
        self.size = 0
        self.origin = ""  # of the gates that are added next
        self._starts = np.zeros(0, np.intp)
        self.add(Gate(Kind.INPUT, constants(np.zeros((1, 0)))))
        self.inputs = self.add(Gate(Kind.INPUT, constants(np.zeros((inputs, 0)))))

    def add(self, gate: Gate) -> np.ndarray:
        """The new elements, as flat values."""
        gate.start, gate.origin = self.size, self.origin
        self.size += gate.size
        self.gates.append(gate)
        return elements(np.arange(gate.start, self.size))

    def owners(self, ids: np.ndarray) -> np.ndarray:
        """The number of the gate that made each element."""
        if len(self._starts) != len(self.gates):
            self._starts = np.array([gate.start for gate in self.gates])
        return self._starts.searchsorted(ids, side="right") - 1

    def by_gate(self, ids: np.ndarray) -> Iterator[tuple[Gate, np.ndarray]]:
        """Each gate that made some of the flat ids, oldest first, with their positions among the ids."""
        owners = self.owners(ids)
        if len(ids) and (owners == owners[0]).all():
            yield self.gates[owners[0]], np.arange(len(ids))
        elif len(ids):
            order = np.argsort(owners, kind="stable")
            for at in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
                yield self.gates[owners[at[0]]], at


def values(ids: Any, scale: Any, offset: Any, shape: tuple[int, ...]) -> np.ndarray:
    made = np.empty(shape, VALUE)
    made["id"], made["scale"], made["offset"] = ids, scale, offset
    return made


def constants(numbers: Any) -> np.ndarray:
    return values(0, 0.0, numbers, np.shape(numbers))


def elements(ids: np.ndarray) -> np.ndarray:
    return values(ids, ids != 0, 0.0, ids.shape)


def scaled(x: np.ndarray, factor: Any) -> np.ndarray:
    """x times finite numbers, forgetting that zero times NaN is NaN."""
    scale = x["scale"] * factor
    return values(x["id"] * (scale != 0), scale, x["offset"] * factor, scale.shape)


def side_by_side(*columns: np.ndarray) -> np.ndarray:
    """Broadcast values and stack them along a new last axis."""
    made = np.empty((len(columns), *np.broadcast(*columns).shape), VALUE)
    for index, column in enumerate(columns):
        made.view(BYTES)[index] = np.asarray(column).view(BYTES)
    return made.transpose(*range(1, made.ndim), 0)  # NumPy reduces a short axis faster if it is outermost
