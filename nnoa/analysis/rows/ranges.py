"""The ranges of neurons and their operands, which give the rows their big-M values.

Each operand is bounded by substituting planes for the neurons that it reads, level by level back to the
variables (CROWN: Zhang and others, 2018). It is done on sparse rows, so many variables cost little.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch

from nnoa.analysis.enclosure.relax import relax
from nnoa.analysis.rows.neurons import Level, Neurons, NoisyRows
from nnoa.analysis.tape.functions import RELU
from nnoa.arrays import by_sign, kept, scale_rows
from nnoa.graph.lowering.curves import FLOOR, LOG, POWER

FAR = 1e100  # a range that lies wholly beyond it is widened to reach it
SUBSTITUTIONS = 3e8  # multiplications in one pass; what is left over is bounded by intervals
OVERHEAD = 2e5  # of one substitution, in multiplications
OWN_ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Ranges:
    """Everything is by column, and holds for the values as the module computes them."""

    columns: np.ndarray  # [lo or hi, C]
    operands: np.ndarray  # [first or second, lo or hi, C]
    errors: np.ndarray  # [first or second, C]: how far rounding may take an operand from its row
    loose: np.ndarray  # [C]: the neuron may hold or have read a hidden NaN, so its operand does not bind it

    @classmethod
    def of_box(cls, neurons: Neurons, lb: np.ndarray, ub: np.ndarray) -> "Ranges":
        """Nothing is known yet but the variables' bounds."""
        endless = np.tile([[-np.inf], [np.inf]], neurons.size)
        columns = endless.copy()
        columns[:, : neurons.one + 1] = np.r_[lb, 1.0], np.r_[ub, 1.0]
        return cls(columns, np.stack([endless] * 2), np.zeros_like(endless), np.zeros(neurons.size, bool))

    @property
    def empty(self) -> bool:
        return bool(
            (self.columns[0] > self.columns[1]).any() or (self.operands[:, 0] > self.operands[:, 1]).any()
        )

    def copy(self) -> "Ranges":
        return Ranges(self.columns.copy(), self.operands.copy(), self.errors.copy(), self.loose.copy())


class Sweep:
    """One pass over the levels. Its `ranges` are within those known before."""

    def __init__(self, neurons: Neurons, known: Ranges, checkpoint: Callable[[], None]) -> None:
        self._neurons, self.ranges, self._checkpoint = neurons, known.copy(), checkpoint
        self._planes: list[tuple[sp.csr_array, sp.csr_array]] = []  # below and above each level
        self._suspect = np.zeros(neurons.size)  # positive where a column may be NaN
        self._allowed = SUBSTITUTIONS / (2 * len(neurons.levels))
        self.multiplications = 0.0
        with np.errstate(all="ignore"):
            for level in neurons.levels:
                if not self.ranges.empty:
                    self._visit(level)

    def output_planes(self) -> tuple[sp.csr_array, sp.csr_array]:
        """Rows over the variables and the number one that lie below the outputs, and above them."""
        below, above = self._planes[-1]
        with np.errstate(all="ignore"):
            lower, _ = self._substitute(sp.vstack([below, -above], format="csr"), len(self._planes) - 1)
            rest = self._least(kept(lower, lower.indices > self._neurons.one))
        lower = kept(lower, lower.indices <= self._neurons.one) + self._constants(rest)
        return lower[: below.shape[0]], -lower[below.shape[0] :]

    def _visit(self, level: Level) -> None:
        ranges, own = self.ranges, level.columns
        size = np.where(np.isfinite(ranges.columns), np.abs(ranges.columns), 0.0).max(0)
        for index, operand in enumerate(level.operands):
            lo, hi, error = self._span(operand, size)
            lo, hi = np.where(level.whole, [np.ceil(lo), np.floor(hi)], [lo, hi])
            ranges.errors[index, own] = np.where(level.whole, 0.0, error)
            _intersect(ranges.operands[index, :, own], lo, hi)
        if self._planes and (choice := self._neurons.levels[len(self._planes) - 1]).branches:
            _intersect(ranges.operands[0, :, own], *self._between(choice, size))
        self._follow_nans(level)
        self._enclose(level)

    def _span(self, operand: NoisyRows, size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its least and greatest value, and how much of each is for rounding."""
        error = np.nan_to_num(operand.noise @ size, nan=np.inf, posinf=np.inf)
        rows = sp.vstack([operand.matrix, -operand.matrix], format="csr")
        least = self._substitute(rows, len(self._planes))[1] - OWN_ROUNDING * (abs(rows) @ size)
        lo, negated = least.reshape(2, -1) - error
        return lo, -negated, error

    def _between(self, choice: Level, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range of a maximum or a selection, from those of its branches."""
        a, b = choice.branches
        first, second = (np.array(self._span(branch, size)[:2]) for branch in (a, b))
        if choice.curve is None:
            least, greatest = self.ranges.operands[0, :, choice.columns]
            first, second = np.where(greatest < 0.5, second, first), np.where(least > 0.5, first, second)
            return np.minimum(first[0], second[0]), np.maximum(first[1], second[1])
        # The mean of the branches is what keeps abs(x) above zero.
        mean = self._span(NoisyRows((a.matrix + b.matrix) / 2, (a.noise + b.noise) / 2), size)[0]
        lo, hi = np.maximum(first, second) if choice.curve is RELU else np.logaddexp(first, second)
        return np.maximum(lo, mean), hi

    def _substitute(self, rows: sp.csr_array, levels: int) -> tuple[sp.csr_array, np.ndarray]:
        """Rows over earlier columns that lie below these, and the best lower bound met on the way."""
        best, spent = self._least(rows), 0.0
        for level, (below, above) in reversed(
            list(zip(self._neurons.levels[:levels], self._planes, strict=False))
        ):
            inside = rows.indices >= level.start
            if not inside.any():
                continue
            cost = OVERHEAD + np.diff(below.indptr)[rows.indices[inside] - level.start].sum() + 10 * rows.nnz
            if spent + cost > self._allowed:
                break
            spent += cost
            self._checkpoint()
            part = kept(rows, inside)
            shape = rows.shape[0], level.layer.width
            rising, falling = by_sign(
                sp.csr_array((part.data, part.indices - level.start, part.indptr), shape)
            )
            rows = kept(rows, ~inside) + rising @ below + falling @ above
            best = np.fmax(best, self._least(rows))
        self.multiplications += spent + OVERHEAD
        return rows, best

    def _least(self, rows: sp.csr_array) -> np.ndarray:
        lo, hi = self.ranges.columns
        terms = rows.data * np.where(rows.data > 0, lo[rows.indices], hi[rows.indices])
        terms = np.where(rows.data == 0, 0.0, terms - OWN_ROUNDING * np.abs(terms))
        total = sp.csr_array((terms, rows.indices, rows.indptr), rows.shape) @ np.ones(rows.shape[1])
        return np.where(total < np.inf, total, -np.inf)

    def _follow_nans(self, level: Level) -> None:
        """A NaN that reaches the outputs rules its point out. One that may not is taken for any number."""
        own, curve, p = level.columns, level.curve, level.exponent
        suspect = np.full(level.layer.width, not level.operands)
        for operand in level.operands if self._suspect.any() else ():
            suspect |= (abs(operand.matrix) + operand.noise) @ self._suspect != 0
        if curve is not None and curve.jumps and curve is not FLOOR:  # a comparison with NaN is false
            self.ranges.loose[own], suspect = suspect, np.zeros_like(suspect)
        elif curve in (LOG, POWER):
            (lo, hi), partial = self.ranges.operands[0, :, own], (curve is LOG) | (p % 1 != 0)
            if level.hidden:
                self.ranges.loose[own] = partial & (lo < 0)
                suspect |= (partial & (lo < 0)) | (((curve is LOG) | (p < 0)) & (lo <= 0) & (hi >= 0))
            else:
                lo[partial] = np.maximum(lo[partial], 0.0)
        self._suspect[own] = suspect

    def _enclose(self, level: Level) -> None:
        own, width = level.columns, level.layer.width
        spans = self.ranges.operands[: len(level.operands), :, own].copy()
        loose, zero = self.ranges.loose[own], np.zeros(width)
        if level.is_copy:
            slopes, middle, radius, (lo, hi) = [zero + 1], zero, zero, spans[0]
        elif not level.operands:
            slopes, middle, radius, lo, hi = [], zero, zero + np.inf, zero - np.inf, zero + np.inf
        else:
            spans[0, 0, loose] = -np.inf
            found = relax(level.layer, [(a[None], b[None]) for a, b in torch.from_numpy(spans)], None, 0.0)
            slopes = [slope[0].numpy() for slope in found.slopes]
            middle, radius, lo, hi = (part[0].numpy() for part in found[1:])
        _intersect(self.ranges.columns[:, own], lo, hi)
        lo, hi = self.ranges.columns[:, own]
        flat = loose | ~np.isfinite(middle + radius + sum(slopes))
        slopes = [np.where(flat, 0.0, slope) for slope in slopes]
        below = self._plane(level, slopes, np.where(flat, lo, middle - radius), -1)
        if level.curve is RELU:  # the nearer of its two sides
            below = self._plane(level, [1.0 * (spans[0].sum(0) > 0)], zero, -1)
        self._planes.append((below, self._plane(level, slopes, np.where(flat, hi, middle + radius), 1)))

    def _plane(self, level: Level, slopes: list[np.ndarray], offset: np.ndarray, side: int) -> sp.csr_array:
        errors = self.ranges.errors[:, level.columns]
        for slope, error in zip(slopes, errors, strict=False):
            offset = offset + side * np.where(slope == 0, 0.0, np.abs(slope) * error)
        rows = (scale_rows(x.matrix, slope) for x, slope in zip(level.operands, slopes, strict=True))
        return sum(rows, self._constants(offset))

    def _constants(self, numbers: np.ndarray) -> sp.csr_array:
        count, neurons = len(numbers), self._neurons
        return sp.csr_array(
            (numbers, np.full(count, neurons.one), np.arange(count + 1)), (count, neurons.size)
        )


def _intersect(span: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> None:
    """In place. A NaN says nothing, and ends that cross only by rounding change places."""
    lo, hi = np.fmax(span[0], np.minimum(lo, FAR)), np.fmin(span[1], np.maximum(hi, -FAR))
    span[:] = np.where((lo > hi) & (lo - hi <= 1e-12 * np.abs(lo)), [hi, lo], [lo, hi])
