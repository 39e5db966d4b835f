"""A tape as scalars. A *neuron* is a curve of one affine operand, a product of two, or a copy of one.

Operands are sparse rows over the *columns*: the variables, the number one, and then the neurons in order.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from nnoa.analysis.tape.functions import RELU
from nnoa.analysis.tape.layers import Bend, Layer, Product, Unknown
from nnoa.arrays import by_sign
from nnoa.graph.lowering.curves import Curve


@dataclass(frozen=True, eq=False)
class NoisyRows:
    """Values that the module computes as `matrix @ columns`, give or take `noise @ abs(columns)`."""

    matrix: sp.csr_array
    noise: sp.csr_array

    @cached_property
    def signed(self) -> tuple[sp.csr_array, sp.csr_array]:
        return by_sign(self.matrix)


@dataclass(frozen=True, eq=False)
class Level:
    """Neurons of one kind that do not read each other."""

    start: int  # the first one's column
    layer: Layer  # a `Bend`, a `Product` or an `Unknown`; the base class for copies
    operands: tuple[NoisyRows, ...]
    hidden: bool = False  # a NaN here may not reach the outputs
    # A maximum or a selection of (a, b) is b plus a neuron of a - b. The next level copies that sum.
    branches: tuple[NoisyRows, ...] = ()

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.layer.width)

    @property
    def curve(self) -> Curve | None:
        return self.layer.curve if isinstance(self.layer, Bend) else None

    @property
    def is_copy(self) -> bool:
        return not isinstance(self.layer, Bend | Product | Unknown)

    @property
    def is_smooth(self) -> bool:
        """Whether rows can only approach it."""
        curve = self.curve
        return isinstance(self.layer, Product) or not (curve is None or curve is RELU or curve.jumps)

    @cached_property
    def exponent(self) -> np.ndarray:
        """Of a power; zero for other curves."""
        own = self.layer.parameter if isinstance(self.layer, Bend) else None
        return np.zeros(self.layer.width) if own is None else own[0].numpy()

    @cached_property
    def whole(self) -> np.ndarray:
        """Which operands of a curve that jumps take whole values only."""
        own = self.layer.whole if isinstance(self.layer, Bend) else None
        return np.zeros(self.layer.width, bool) if own is None else own.numpy()

    def apply(self, operands: list[np.ndarray]) -> np.ndarray:
        if self.curve is not None:
            return self.curve.value(operands[0], self.exponent)
        return np.prod(operands, axis=0)


@dataclass(frozen=True, eq=False)
class Neurons:
    """The last level holds the outputs."""

    one: int  # the column of the number one, and so the number of variables
    size: int  # of columns
    levels: tuple[Level, ...]

    @cached_property
    def entries(self) -> int:
        return sum(operand.matrix.nnz for level in self.levels for operand in level.operands)

    @cached_property
    def read(self) -> np.ndarray:
        """Which columns some neuron reads."""
        read = np.zeros(self.size, bool)
        for level in self.levels:
            for operand in level.operands:
                read[operand.matrix.indices] = True
        return read

    def values(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every column at a point, and its first operand. A value that is not finite counts as zero."""
        columns, first = np.r_[x, 1.0, np.zeros(self.size - self.one - 1)], np.zeros(self.size)
        with np.errstate(all="ignore"):
            for level in self.levels:
                if operands := [operand.matrix @ columns for operand in level.operands]:
                    made = level.apply(operands)
                    columns[level.columns] = np.where(np.isfinite(made), made, 0.0)
                    first[level.columns] = operands[0]
        return columns, first


def opaque(variables: int, outputs: int) -> Neurons:
    """Outputs that no row ties to the variables."""
    level = Level(variables + 1, Unknown(outputs, (), "is left out"), ())
    return Neurons(variables, variables + 1 + outputs, (level,))
