"""The primitives that every operation is restated in, with the rules of composition."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from nnoa.oracle.proof.curves import EXP, LOG, POWER, Curve
from nnoa.oracle.proof.pool import (
    DOMAIN,
    NEITHER,
    NOT_CONCAVE,
    NOT_CONVEX,
    PARTIAL,
    PENDING,
    POLE,
    QUADRATIC,
    UNKNOWN,
    VALUE,
    Block,
    Kind,
    Pool,
    composed,
    constants,
    doubts,
    elements,
    interval_product,
    scaled,
    side_by_side,
    values,
)  # fmt: skip
from nnoa.oracle.proof.powers import Powers
from nnoa.oracle.proof.products import AffineProducts
from nnoa.oracle.proof.quadratic import quadratic_doubts
from nnoa.oracle.proof.sums import TooLargeError
from nnoa.oracle.proof.univariate import univariate_doubts

ROUNDING = 1e-12  # in a sum of exponents, such as three thirds
NOT_FINITE = "meets a NaN or an infinite number"
Rule = Callable[..., np.ndarray]


class UnsupportedError(Exception):
    """An operation's arguments have no rule. The message continues a sentence about the operation."""


def numbers(tensor: Any) -> np.ndarray:
    """A constant as a float64 array."""
    if isinstance(tensor, np.ndarray) and tensor.dtype == VALUE:
        if tensor["id"].any():
            raise UnsupportedError("has a weight or setting that depends on the decisions")
        return tensor["offset"]
    if isinstance(tensor, torch.Tensor):
        dense = tensor if tensor.layout == torch.strided else tensor.to_dense()
        return dense.detach().cpu().double().numpy()
    return np.asarray(tensor, float)


def either(mask: np.ndarray, first: Rule, second: Rule, *arrays: np.ndarray) -> np.ndarray:
    """The values that `first` makes of the arrays where the mask holds, and `second` elsewhere."""
    count = np.count_nonzero(mask)
    if count in (0, mask.size):
        return first(*arrays) if count else second(*arrays)
    made = np.empty(mask.shape, VALUE)
    made[mask] = first(*(array[mask] for array in arrays))
    made[~mask] = second(*(array[~mask] for array in arrays))
    return made


class Algebra:
    """Arithmetic on arrays of values. Tensors and numbers may stand in for constant values."""

    def __init__(self) -> None:
        self.pool = Pool()

    def lift(self, x: Any) -> np.ndarray:
        if isinstance(x, np.ndarray | np.void) and x.dtype == VALUE:
            return np.asarray(x)
        made = constants(numbers(x))
        return self._checked(made, made) if np.isnan(made["offset"]).any() else made

    def leaves(self, lo: np.ndarray, hi: np.ndarray, flags: Any, note: str = "") -> np.ndarray:
        block = Block(Kind.LEAF, constants([[]]), note=note)
        return self.pool.add(block, lo.ravel(), hi.ravel(), flags).reshape(lo.shape)

    def unknown(self, shape: tuple[int, ...], note: str) -> np.ndarray:
        return self.leaves(np.full(shape, -np.inf), np.full(shape, np.inf), UNKNOWN, note)

    def rescale(self, x: Any, factor: Any = 1.0, shift: Any = 0.0) -> np.ndarray:
        """factor * x + shift, for numbers `factor` and `shift`."""
        x = self.lift(x)
        offset = x["offset"] * factor + shift
        return self._checked(values(x["id"], x["scale"] * factor, offset, offset.shape), x)

    def add(self, *terms: Any) -> np.ndarray:
        return self.total(side_by_side(*map(self.lift, terms)))

    def subtract(self, a: Any, b: Any) -> np.ndarray:
        return self.add(a, scaled(self.lift(b), -1.0))

    def total(self, x: np.ndarray) -> np.ndarray:
        """The sum along the last axis."""
        rows = x.reshape(-1, x.shape[-1])
        ids = rows["id"]
        single = ((ids == ids.max(1, keepdims=True)) | (ids == 0)).all(1)
        return either(single, self._fold, self._sum, rows).reshape(x.shape[:-1])

    def multiply(self, a: Any, b: Any) -> np.ndarray:
        pairs = side_by_side(self.lift(a), self.lift(b))
        rows = pairs.reshape(-1, 2)
        swapped = rows["id"][:, :1] > rows["id"][:, 1:]
        rows = np.where(swapped, rows[:, ::-1], rows) if swapped.any() else rows  # older factor first
        made = either(rows["id"][:, 0] == 0, self._times_constant, self._times_element, rows)
        return made.reshape(pairs.shape[:-1])

    def divide(self, a: Any, b: Any) -> np.ndarray:
        def by_constant(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return self.rescale(a, 1 / b["offset"])

        def by_itself(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            ratio = a["scale"] / b["scale"]  # t / (1 + t) is 1 - 1 / (1 + t)
            return self.rescale(self.power(b, -1.0), a["offset"] - ratio * b["offset"], ratio)

        def by_element(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return either(
                a["id"] == b["id"], by_itself, lambda a, b: self.multiply(a, self.power(b, -1.0)), a, b
            )

        a, b = np.broadcast_arrays(self.lift(a), self.lift(b))
        return either(b["id"] == 0, by_constant, by_element, a, b)

    def power(self, x: Any, p: Any) -> np.ndarray:
        """x ** p, for numbers p."""

        def trivial(x: np.ndarray, p: np.ndarray) -> np.ndarray:
            return np.where(p == 1, x, constants(1.0))

        def curved(x: np.ndarray, p: np.ndarray) -> np.ndarray:
            # Whole powers of negative numbers are mirrored, so that poles are met from the right only.
            mirrored = (p % 1 == 0) & (self.pool.bounds(x)[1] <= 0) & (x["id"] != 0)
            if not mirrored.any():
                return self.apply(POWER, x, p)
            made = self.apply(POWER, scaled(x, np.where(mirrored, -1.0, 1.0)), p)
            return scaled(made, np.where(mirrored & (p % 2 == 1), -1.0, 1.0))

        x, p = np.broadcast_arrays(self.lift(x), np.asarray(p, float))
        if not np.isfinite(p).all():
            raise UnsupportedError(NOT_FINITE)
        return either((p == 0) | (p == 1), trivial, curved, x, p)

    def apply(self, curve: Curve, x: Any, p: np.ndarray | None = None) -> np.ndarray:
        def fixed(x: np.ndarray, p: np.ndarray) -> np.ndarray:
            return self.lift(curve.value(x["offset"], p))

        x = self.lift(x)
        flat, p = x.ravel(), np.zeros(x.size) if p is None else p.ravel()
        return either(flat["id"] == 0, fixed, lambda x, p: self._curve(curve, x, p), flat, p).reshape(x.shape)

    def maximum(self, x: np.ndarray) -> np.ndarray:
        """The maximum along the last axis. Operands that can never be the largest do not count."""
        rows = x.reshape(-1, x.shape[-1])
        (lo, hi), flags = self.pool.bounds(rows), self.pool.flag[rows["id"]]
        floor = lo.max(1, keepdims=True)
        best = np.arange(len(rows)), np.where(lo == floor, hi, -np.inf).argmax(1)
        live = hi > floor
        live[best] = True
        domain = np.bitwise_or.reduce(flags, 1) & DOMAIN
        decided = (live.sum(1) == 1) & (domain == flags[best] & PARTIAL)
        arrays = np.where(live, rows, constants(-np.inf)), rows[best], floor[:, 0], hi.max(1), domain
        made = either(decided, lambda *arrays: arrays[1], self._maximum, *arrays)
        return made.reshape(x.shape[:-1])

    def minimum(self, x: np.ndarray) -> np.ndarray:
        return scaled(self.maximum(scaled(x, -1.0)), -1.0)

    def logsumexp(self, x: np.ndarray) -> np.ndarray:
        """Along the last axis."""

        def fixed(rows: np.ndarray) -> np.ndarray:
            return self.lift(np.logaddexp.reduce(rows["offset"], 1))

        def varying(rows: np.ndarray) -> np.ndarray:
            flags = np.bitwise_or.reduce(self._operand_flags(rows, np.zeros(len(rows), np.intp)), 1)
            flags = np.where(flags & POLE, UNKNOWN | POLE, flags & (NOT_CONVEX | PARTIAL) | NOT_CONCAVE)
            lo, hi = np.logaddexp.reduce(self.pool.bounds(rows), 2)
            return self.pool.add(Block(Kind.LOGSUMEXP, rows), lo, hi, flags)

        rows = x.reshape(-1, x.shape[-1])
        return either(rows["id"].any(1), varying, fixed, rows).reshape(x.shape[:-1])

    def settle(self, ids: np.ndarray) -> None:
        """Run the slower tests on those of the elements that still wait for them."""
        pool = self.pool
        pending = pool.flag[ids] & PENDING != 0
        if not pending.any():
            return
        ids = np.unique(ids[pending])
        pool.flag[ids] &= 0xFF & ~PENDING
        with suppress(TooLargeError):
            if len(quadratic := ids[(pool.flag[ids] & QUADRATIC != 0) & (pool.source[ids] == ids)]):
                pool.learn(quadratic, quadratic_doubts(pool, elements(quadratic)))
        with suppress(TooLargeError):
            if len(univariate := ids[(pool.flag[ids] & NEITHER == NEITHER) & (pool.source[ids] != ids)]):
                pool.learn(univariate, univariate_doubts(pool, univariate))

    def term_flags(self, rows: np.ndarray, source: np.ndarray) -> np.ndarray:
        """The flags of terms about to be summed. A function of one element is settled before it is mixed."""
        ids = rows["id"]
        pending = self.pool.flag[ids] & PENDING
        if pending.any():
            self.settle(ids[(pending != 0) & (source[..., None] == 0) & (self.pool.source[ids] != ids)])
        return self.pool.flags(rows) & (0xFF & ~PENDING)

    def add_sums(self, block: Block, bounds: np.ndarray, flags: np.ndarray, source: np.ndarray) -> np.ndarray:
        testable = (flags & QUADRATIC != 0) | (source != 0)
        return self.pool.add(block, bounds[0], bounds[1], _pending(flags, testable), source)

    def _checked(self, made: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Mend values whose scale is zero or whose numbers are not finite. `origin` is what was rescaled."""
        ids, scale, offset = made["id"], made["scale"], made["offset"]
        if np.isfinite(scale + offset).all() and np.count_nonzero(scale) == np.count_nonzero(ids):
            return made
        fixed = (ids == 0) | (scale == 0) | np.isinf(offset)
        broken = np.isnan(offset) | ((origin["id"] != 0) & ~np.isfinite(scale))
        partial = fixed & ~broken & (self.pool.flag[ids] & PARTIAL != 0)
        made[fixed] = constants(offset[fixed])
        made[broken] = self.unknown((np.count_nonzero(broken),), NOT_FINITE)
        made[partial] = self.leaves(offset[partial], offset[partial], PARTIAL, NOT_FINITE)  # 0 * NaN is NaN
        return made

    def _fold(self, rows: np.ndarray) -> np.ndarray:
        made = values(rows["id"].max(1), rows["scale"].sum(1), rows["offset"].sum(1), (len(rows),))
        return self._checked(made, made)

    def _sum(self, rows: np.ndarray) -> np.ndarray:
        source = self.pool.common_source(rows)
        flags = np.bitwise_or.reduce(self.term_flags(rows, source), 1)
        return self.add_sums(Block(Kind.SUM, rows), self.pool.bounds(rows).sum(2), flags, source)

    def _operand_flags(self, rows: np.ndarray, source: np.ndarray) -> np.ndarray:
        """The flags of a nonlinear primitive's operands. Those it can be tested with later may wait."""
        ids = rows["id"]
        pending = self.pool.flag[ids] & PENDING
        if pending.any():
            self.settle(ids[(pending != 0) & ((source[:, None] == 0) | (self.pool.source[ids] == ids))])
        return self.pool.flags(rows)

    def _times_constant(self, rows: np.ndarray) -> np.ndarray:
        return self.rescale(rows[:, 1], rows["offset"][:, 0])

    def _times_element(self, rows: np.ndarray) -> np.ndarray:
        def square(rows: np.ndarray) -> np.ndarray:
            return self.rescale(self.power(rows[:, 0], 2.0), rows["scale"][:, 1] / rows["scale"][:, 0])

        a, b = rows[:, 0], rows[:, 1]
        parallel = (a["id"] == b["id"]) & (a["offset"] * b["scale"] == b["offset"] * a["scale"])
        return either(parallel, square, self._product, rows)

    def _product(self, rows: np.ndarray) -> np.ndarray:
        pool = self.pool
        source = pool.common_source(rows)
        factors = self._operand_flags(rows, source)
        both = factors[:, 0] | factors[:, 1]
        quadratic = both & NEITHER == 0
        flags = both & DOMAIN | NEITHER | quadratic * QUADRATIC
        direct = (rows["id"][:, 0] == source) & (factors[:, 0] & NEITHER == 0)
        if direct.any():
            flags[direct] &= AffineProducts(pool).doubts(rows[direct, 0], rows[direct, 1]) | ~NEITHER
        # (a - b) * (b - a) is concave, but a product of two different decisions never is.
        testable = (source != 0) | (quadratic & (pool.owner[rows["id"][:, 0]] > 1))
        bounds = pool.bounds(rows)
        lo, hi = interval_product(bounds[..., 0], bounds[..., 1])
        made = pool.add(Block(Kind.PRODUCT, rows), lo, hi, _pending(flags, testable), source)
        self._try_powers(made[~quadratic & (flags & NEITHER == NEITHER) & (bounds[0].min(1) >= 0)])
        return made

    def _curve(self, curve: Curve, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        pool, rows = self.pool, x[:, None]
        source = pool.source[x["id"]]
        inner, (lo, hi) = self._operand_flags(rows, source)[:, 0], pool.bounds(x)
        (least, greatest), slope, bend = curve.ranges(lo, hi, p)
        flags = composed(slope, bend, inner) | inner & DOMAIN
        lost = inner & POLE != 0
        if lost.any():
            lost &= np.isfinite(curve.value(np.array([[-np.inf], [np.inf]]), p)).any(0)
        if curve is POWER or curve is LOG:
            one_sided = curve.one_sided(p)
            outside, edge = one_sided & (lo < 0), one_sided & (lo <= 0) & (p <= 0)
            flags |= (outside | edge) * PARTIAL | (edge & (p < 0)) * POLE
            flags |= (outside & (inner & NOT_CONCAVE != 0)) * NEITHER  # the domain may not be convex
            flags |= ((p == 2) & (inner & NEITHER == 0)) * QUADRATIC
            lost |= outside & (p < 0) & ((p % 1 == 0) | (inner & PARTIAL != 0))
        # On its source itself a curve is judged exactly, and finer cells could add nothing.
        flags = _pending(flags, x["id"] != source)
        block = Block(Kind.CURVE, rows, curve=curve, exponent=p)
        made = pool.add(block, np.where(lost, np.nan, least), greatest, flags, source)
        if curve in (POWER, EXP, LOG):
            failed = (
                (flags & NEITHER == NEITHER)
                & (inner & NEITHER != 0)
                & ~lost
                & (hi >= 0 if curve is not EXP else True)
            )
            self._try_powers(made[failed], x[failed] if curve is LOG else None)
        return made

    def _try_powers(self, made: np.ndarray, logarithm_of: np.ndarray | None = None) -> None:
        if not len(made):
            return
        with suppress(TooLargeError):
            powers = Powers(self.pool)
            if logarithm_of is None:
                convex, concave = powers.root(made) >= 1 - ROUNDING, powers.degree(made) <= 1 + ROUNDING
            else:
                convex, concave = powers.root(logarithm_of) == np.inf, powers.degree(logarithm_of) >= 0
            self.pool.learn(made["id"], doubts(convex, concave))

    def _maximum(
        self, rows: np.ndarray, _: np.ndarray, lo: np.ndarray, hi: np.ndarray, domain: np.ndarray
    ) -> np.ndarray:
        source = self.pool.common_source(rows)
        flags = np.bitwise_or.reduce(self._operand_flags(rows, source), 1) & NOT_CONVEX | NOT_CONCAVE | domain
        testable = (source != 0) & (rows["id"].max(1) != source)
        lo = np.where(domain & POLE, np.nan, lo)
        return self.pool.add(Block(Kind.MAXIMUM, rows), lo, hi, _pending(flags, testable), source)


def _pending(flags: np.ndarray, testable: np.ndarray) -> np.ndarray:
    return flags | (testable & (flags & NEITHER == NEITHER)) * PENDING
