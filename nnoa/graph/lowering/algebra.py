"""Arithmetic on arrays of values. An operation folds into its operands, or makes one gate for all of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from nnoa.arrays import ragged
from nnoa.graph.lowering.circuit import VALUE, Circuit, Gate, Kind, constants, scaled, side_by_side, values
from nnoa.graph.lowering.curves import LOG, POWER, Curve

MAX_SIZE = 60_000_000  # of an array that is larger than any that the module itself makes
NOT_FINITE = "meets a NaN or an infinite number"
Values = np.ndarray
Rule = Callable[..., Values]


class UnsupportedError(Exception):
    """An operation's arguments have no rule. The message continues a sentence about the operation."""


def require_small(size: int) -> None:
    if size > MAX_SIZE:
        raise UnsupportedError("is too large to analyse")


def is_constant(x: Any) -> bool:
    if not (isinstance(x, np.ndarray | np.void) and x.dtype == VALUE and x.size):
        return True
    return not (x["id"].flat[0] or x["id"].any())


def numbers(x: Any) -> np.ndarray:
    """A constant as a float64 array."""
    if not is_constant(x):
        raise UnsupportedError("has a weight or setting that depends on the decisions")
    if isinstance(x, torch.Tensor):
        return (x if x.layout == torch.strided else x.to_dense()).detach().cpu().double().numpy()
    return x["offset"] if isinstance(x, np.ndarray | np.void) and x.dtype == VALUE else np.asarray(x, float)


def either(mask: np.ndarray, first: Rule, second: Rule, *arrays: np.ndarray) -> Values:
    """The values that `first` makes of the arrays where the mask holds, and `second` elsewhere."""
    count = np.count_nonzero(mask)
    if count in (0, mask.size):
        return first(*arrays) if count else second(*arrays)
    made = np.empty(mask.shape, VALUE)
    made[mask] = first(*(array[mask] for array in arrays))
    made[~mask] = second(*(array[~mask] for array in arrays))
    return made


def grouped(x: Values, groups: np.ndarray, count: int) -> Values:
    """[count, size of the largest group]: flat values, each in the row of its group, padded with zeros."""
    order, sizes = np.argsort(groups, kind="stable"), np.bincount(groups, minlength=count)
    require_small(count * sizes.max())
    rows = constants(np.zeros((count, sizes.max())))
    rows[ragged(sizes)] = x[order]
    return rows


def are_multiples(a: Values, b: Values) -> np.ndarray:
    return (a["id"] == b["id"]) & (a["offset"] * b["scale"] == b["offset"] * a["scale"])


def cancels(terms: np.ndarray) -> np.ndarray:
    """Whether a sum along the last axis would hide how large a number the module rounds on the way."""
    return 4 * np.abs(terms.sum(-1)) < np.abs(terms).sum(-1)


class Algebra:
    """Tensors and numbers may stand in for constant values. Reductions go along the last axis."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = circuit
        self.forgot_nan = False  # an infinite constant was put for something that may be NaN
        self._first_partial = np.inf  # no earlier element can be NaN or infinite, overflow aside

    def may_be_nan(self, x: Values) -> np.ndarray:
        return x["id"] >= self._first_partial

    def lift(self, x: Any) -> Values:
        if isinstance(x, np.ndarray | np.void) and x.dtype == VALUE:
            return np.asarray(x)
        made = constants(numbers(x))
        if (broken := np.isnan(made["offset"])).any():
            made[broken] = self.unknown(made[broken].shape, NOT_FINITE, constants([0.0]))
        return made

    def gate(self, kind: Kind, rows: Values, parameter: Any = None, **settings: Any) -> Values:
        """An element for each row of operands."""
        shape = rows.shape[:-1]
        if parameter is not None:
            parameter = np.broadcast_to(parameter, shape).reshape(-1)
        if kind in (Kind.UNKNOWN, Kind.MATRIX):
            self._note_partial()
        flat = rows.reshape(int(np.prod(shape)), rows.shape[-1])
        return self.circuit.add(Gate(kind, flat, parameter=parameter, **settings)).reshape(shape)

    def unknown(self, shape: tuple[int, ...], note: str, reads: Values | None = None) -> Values:
        """`reads` broadcasts to [*shape, K]. Without it, the elements may read anything."""
        reads = constants([]) if reads is None else reads
        return self.gate(Kind.UNKNOWN, np.broadcast_to(reads, (*shape, reads.shape[-1])), note=note)

    def rescale(self, x: Any, factor: Any = 1.0, shift: Any = 0.0) -> Values:
        """factor * x + shift, for numbers `factor` and `shift`."""
        x = self.lift(x)
        before = x["offset"] * factor
        offset = before + shift
        # Offsets that cancel would hide how large a number the module rounds on the way.
        may_cancel = np.any(shift) and before.any() and np.isfinite(before).all()
        if may_cancel and ((2 * abs(offset) < abs(before)) & (x["id"] != 0)).any():
            return self.rescale(self.gate(Kind.SUM, x[..., None]), factor, shift)
        made = values(x["id"], x["scale"] * factor, offset, offset.shape)
        if np.all(factor) and np.isfinite(np.sum(factor) + offset.sum()):
            return made
        if np.isfinite(factor).all() and ((factor == 0) & self.may_be_nan(x)).any():  # 0 * NaN is NaN
            return self.rescale(self.gate(Kind.PRODUCT, side_by_side(x, constants(factor))), shift=shift)
        return self._mended(made, np.broadcast_to(x, made.shape))

    def add(self, a: Any, b: Any) -> Values:
        a, b = (b, a) if is_constant(a) else (a, b)
        return self.rescale(a, shift=numbers(b)) if is_constant(b) else self.total(side_by_side(a, b))

    def subtract(self, a: Any, b: Any) -> Values:
        return self.add(a, -numbers(b) if is_constant(b) else scaled(b, -1.0))

    def total(self, x: Values) -> Values:
        def summed(rows: Values) -> Values:
            ids = rows["id"]
            if not ((ids[0] == ids[0].max()) | (ids[0] == 0)).all():
                return self.gate(Kind.SUM, rows)
            only = ids.max(1)
            made = values(only, rows["scale"].sum(1), rows["offset"].sum(1), only.shape)
            cancelled = (made["scale"] == 0) & self.may_be_nan(made)
            if cancelled.any() or not ((ids == only[:, None]) | (ids == 0)).all():
                return self.gate(Kind.SUM, rows)
            if ((cancels(rows["scale"]) | cancels(rows["offset"])) & (made["scale"] != 0)).any():
                return self.gate(Kind.SUM, rows)
            made["id"] *= made["scale"] != 0
            return made

        def endless(rows: Values) -> Values:
            self.forgot_nan |= bool(self.may_be_nan(rows).any())
            return self.lift(rows["offset"].sum(1))

        rows = x.reshape(-1, x.shape[-1])
        if np.isfinite(rows["offset"].sum()):
            return summed(rows).reshape(x.shape[:-1])
        return either(np.isfinite(rows["offset"]).all(1), summed, endless, rows).reshape(x.shape[:-1])

    def mean(self, x: Values) -> Values:
        return self.rescale(self.total(x), 1 / x.shape[-1])

    def multiply(self, a: Any, b: Any) -> Values:
        def product(rows: Values) -> Values:
            return self.gate(Kind.PRODUCT, rows)

        def endless(rows: Values) -> Values:
            factors = rows["offset"]
            made = self.lift(np.where(rows["id"].any(-1), 0.0, factors.prod(-1)))
            return np.where(rows["id"].any(-1), self.unknown(made.shape, NOT_FINITE, rows), made)

        a, b = (b, a) if is_constant(a) else (a, b)
        if is_constant(b):
            return self.rescale(a, numbers(b))
        if a["id"].flat[0] == b["id"].flat[0] and a["id"].all() and are_multiples(a, b).all():
            return self.rescale(self.power(a, 2.0), b["scale"] / a["scale"])
        rows = side_by_side(a, b)
        if np.isfinite(a["offset"].sum() + b["offset"].sum()):
            return product(rows)
        return either(np.isfinite(rows["offset"]).all(-1), product, endless, rows)

    def divide(self, a: Any, b: Any) -> Values:
        def by_itself(a: Values, b: Values) -> Values:
            ratio = a["scale"] / b["scale"]  # t / (1 + t) is 1 - 1 / (1 + t)
            return self.rescale(self.power(b, -1.0), a["offset"] - ratio * b["offset"], ratio)

        def by_other(a: Values, b: Values) -> Values:
            return self.multiply(a, self.power(b, -1.0))

        if is_constant(b):
            return self.rescale(a, np.where(numbers(b) == 0, np.nan, 1 / numbers(b)))
        a = self.lift(a)
        same = (a["id"] == b["id"]) & (b["id"] != 0)
        return either(same, by_itself, by_other, *np.broadcast_arrays(a, b)) if same.any() else by_other(a, b)

    def power(self, x: Any, p: Any) -> Values:
        """x ** p, for numbers p. No gate has the exponent 0 or 1."""

        def trivial(x: Values, p: np.ndarray) -> Values:
            return np.where(p == 1, x, constants(1.0))

        if not np.isfinite(p).all():
            raise UnsupportedError(NOT_FINITE)
        x, p = np.broadcast_arrays(self.lift(x), np.asarray(p, float))
        return either((p == 0) | (p == 1), trivial, lambda x, p: self.apply(POWER, x, p), x, p)

    def apply(self, curve: Curve, x: Any, p: Any = 0.0, note: str = "") -> Values:
        def fixed(x: Values, p: np.ndarray) -> Values:
            pole = (x["offset"] == 0) & (p < 0)  # its sign is that of the zero, which is not tracked
            return self.lift(np.where(pole, np.nan, curve.value(x["offset"], p)))

        def curved(x: Values, p: np.ndarray) -> Values:
            if curve is LOG or (curve is POWER and curve.one_sided(p).any()):
                self._note_partial()
            return self.gate(Kind.CURVE, x[..., None], p, curve=curve, note=note)

        x = self.lift(x)
        p = np.broadcast_to(p, x.shape)
        if is_constant(x):
            return fixed(x, p)
        return either(np.isfinite(x["offset"]), curved, fixed, x, p)

    def maximum(self, x: Values) -> Values:
        return self._soft_or_hard_maximum(Kind.MAXIMUM, np.maximum, x)

    def minimum(self, x: Values) -> Values:
        return scaled(self.maximum(scaled(x, -1.0)), -1.0)

    def larger(self, *operands: Any) -> Values:
        return self.maximum(side_by_side(*map(self.lift, operands)))

    def smaller(self, *operands: Any) -> Values:
        return scaled(self.larger(*(scaled(self.lift(x), -1.0) for x in operands)), -1.0)

    def absolute(self, x: Values) -> Values:
        return self.larger(x, scaled(x, -1.0))

    def logsumexp(self, x: Values) -> Values:
        return self._soft_or_hard_maximum(Kind.LOGSUMEXP, np.logaddexp, x)

    def select(self, condition: Any, first: Any, second: Any, note: str = "") -> Values:
        """`first` where the condition is 1, and `second` where it is 0."""
        if is_constant(condition):
            return np.where(numbers(condition) != 0, self.lift(first), self.lift(second))
        return self.gate(Kind.SELECT, side_by_side(*map(self.lift, (condition, first, second))), note=note)

    def _soft_or_hard_maximum(self, kind: Kind, combine: np.ufunc, x: Values) -> Values:
        def fixed(rows: Values) -> Values:
            self.forgot_nan |= bool(self.may_be_nan(rows).any())
            return self.lift(combine.reduce(rows["offset"], -1))

        if x.shape[-1] == 1:
            return x[..., 0]
        if is_constant(x):
            return fixed(x)
        if np.isfinite(x["offset"].sum()):
            return self.gate(kind, x)
        return either(np.isfinite(x["offset"].max(-1)), lambda rows: self.gate(kind, rows), fixed, x)

    def _note_partial(self) -> None:
        self._first_partial = min(self._first_partial, self.circuit.size)

    def _mended(self, made: Values, origin: Values) -> Values:
        """Deal with zero scales and numbers that are not finite, in a rescaling of `origin`."""
        scale, offset = made["scale"], made["offset"]
        fixed = (made["id"] == 0) | (scale == 0) | np.isinf(offset)
        broken = np.isnan(offset) | ((origin["id"] != 0) & ~np.isfinite(scale))
        self.forgot_nan |= bool((fixed & ~broken & self.may_be_nan(origin)).any())
        made[fixed] = constants(offset[fixed])
        if broken.any():
            made[broken] = self.unknown(made[broken].shape, NOT_FINITE, origin[broken][:, None])
        return made
