"""Arithmetic on the values of one box. It folds what the box decides; the primitives do the rest."""

from functools import partial
from typing import Any

import numpy as np

from nnoa.analysis.curvature.facts import Facts, Flag, TooLargeError, may_have_gaps
from nnoa.analysis.curvature.primitives import Primitives
from nnoa.graph.lowering.algebra import NOT_FINITE, are_multiples, either, grouped
from nnoa.graph.lowering.circuit import Gate, Kind, constants, scaled, side_by_side, values
from nnoa.graph.lowering.curves import POWER, Curve

MAX_SIZE = 4_000_000  # of an array that only the proof needs
TIE = 1e-6  # of their size: values this close may be rounded to one
GAPS = "reads a value that may be NaN or infinite, on a part of the box that need not leave the rest convex"


def require_small(size: int) -> None:
    if size > MAX_SIZE:
        raise TooLargeError


class Folding:
    def __init__(self, facts: Facts, single_data: bool) -> None:
        self.facts, self.new = facts, Primitives(facts, single_data)
        self.tied = False  # see `Proof.tied`

    def fixed(self, numbers: np.ndarray) -> np.ndarray:
        made = constants(numbers)
        return self.mended(made, made)

    def leaves(self, lo: np.ndarray, hi: np.ndarray, flags: Any, note: str = "") -> np.ndarray:
        gate = Gate(Kind.UNKNOWN, constants(np.zeros((lo.size, 0))), note=note)
        return self.facts.record(gate, lo.ravel(), hi.ravel(), flags).reshape(lo.shape)

    def unknown(self, shape: tuple[int, ...], note: str) -> np.ndarray:
        return self.leaves(np.full(shape, -np.inf), np.full(shape, np.inf), Flag.UNKNOWN, note)

    def has_gaps(self, ids: np.ndarray) -> np.ndarray:
        """Which elements may, even after the slower tests."""
        if not (found := may_have_gaps(self.facts.flag[ids])).any():
            return found
        self.new.settle(ids[found])
        return may_have_gaps(self.facts.flag[ids])

    def mended(self, made: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """Deal with zero scales and numbers that are not finite, in a rescaling of `origin`."""
        ids, scale, offset = made["id"], made["scale"], made["offset"]
        if np.isfinite(scale + offset).all() and np.count_nonzero(scale) == np.count_nonzero(ids):
            return made
        fixed = (ids == 0) | (scale == 0) | np.isinf(offset)
        broken = np.isnan(offset) | ((origin["id"] != 0) & ~np.isfinite(scale))
        spoilt = fixed & ~broken & (self.facts.flag[ids] & Flag.PARTIAL != 0)  # 0 * NaN is NaN
        gaps = self.has_gaps(ids[spoilt])
        made[fixed] = constants(offset[fixed])
        if broken.any():
            made[broken] = self.unknown(offset[broken].shape, NOT_FINITE)
        if spoilt.any():
            flags = np.where(gaps, Flag.UNKNOWN, Flag.PARTIAL)
            made[spoilt] = self.leaves(offset[spoilt], offset[spoilt], flags, GAPS)
        return made

    def rescale(self, x: np.ndarray, factor: Any = 1.0, shift: Any = 0.0) -> np.ndarray:
        """factor * x + shift, for numbers `factor` and `shift`."""
        offset = x["offset"] * factor + shift
        return self.mended(values(x["id"], x["scale"] * factor, offset, offset.shape), x)

    def add(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return self.total(side_by_side(a, b))

    def total(self, x: np.ndarray) -> np.ndarray:
        """The sum along the last axis."""

        def fold(rows: np.ndarray) -> np.ndarray:
            made = values(rows["id"].max(1), rows["scale"].sum(1), rows["offset"].sum(1), (len(rows),))
            return self.mended(made, made)

        rows = x.reshape(-1, x.shape[-1])
        ids = rows["id"]
        single = ((ids == ids.max(1, keepdims=True)) | (ids == 0)).all(1)
        return either(single, fold, lambda rows: self.new.sum(self._by_source(rows)), rows).reshape(
            x.shape[:-1]
        )

    def multiply(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        def by_constant(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return self.rescale(b, a["offset"])

        def square(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return self.rescale(self.power(a, 2.0), b["scale"] / a["scale"])

        def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            rows = side_by_side(a, b)
            signs = np.where(
                self.facts.bounds(rows)[1] <= 0, -1.0, 1.0
            )  # roots and degrees need factors >= 0
            return scaled(self.new.product(scaled(rows, signs)), signs.prod(1))

        def by_element(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return either(are_multiples(a, b), square, product, a, b)

        older = a["id"] <= b["id"]
        a, b = np.where(older, a, b).ravel(), np.where(older, b, a).ravel()
        return either(a["id"] == 0, by_constant, by_element, a, b).reshape(older.shape)

    def power(self, x: np.ndarray, p: Any) -> np.ndarray:
        """x ** p, for numbers p."""

        def trivial(x: np.ndarray, p: np.ndarray) -> np.ndarray:
            return np.where(p == 1, x, constants(1.0))

        def curved(x: np.ndarray, p: np.ndarray) -> np.ndarray:
            # Whole powers of negative numbers are mirrored, so that poles are met from the right only.
            mirrored = (p % 1 == 0) & (self.facts.bounds(x)[1] <= 0) & (x["id"] != 0)
            made = self.apply(POWER, scaled(x, np.where(mirrored, -1.0, 1.0)), p)
            return scaled(made, np.where(mirrored & (p % 2 == 1), -1.0, 1.0))

        x, p = np.broadcast_arrays(x, np.asarray(p, float))
        return either((p == 0) | (p == 1), trivial, curved, x, p)

    def apply(self, curve: Curve, x: np.ndarray, p: np.ndarray | None = None) -> np.ndarray:
        def fixed(x: np.ndarray, p: np.ndarray) -> np.ndarray:
            pole = (x["offset"] == 0) & (p < 0)  # its sign is that of the zero, which is not tracked
            return self.fixed(np.where(pole, np.nan, curve.value(x["offset"], p)))

        flat, p = x.ravel(), np.zeros(x.size) if p is None else p.ravel()
        return either(flat["id"] == 0, fixed, partial(self.new.curve, curve), flat, p).reshape(x.shape)

    def maximum(self, x: np.ndarray) -> np.ndarray:
        """The maximum along the last axis. Operands that can never be the largest do not count."""
        rows = x.reshape(-1, x.shape[-1])
        # NumPy reduces a short axis faster if it is outermost.
        lo, hi, flags = map(np.asfortranarray, (*self.facts.bounds(rows), self.facts.flag[rows["id"]]))
        floor = lo.max(1, keepdims=True)
        best = np.where(lo == floor, hi, -np.inf).argmax(1)
        is_best = np.asfortranarray(best[:, None] == np.arange(rows.shape[1]))
        live, best = (hi > floor) | is_best, best + rows.shape[1] * np.arange(len(rows))
        if not (self.tied or live.all()):
            width = hi - lo
            width += width.max(1, where=is_best, initial=-np.inf, keepdims=True)
            self.tied = bool((~live & are_near(hi, floor, width)).any())
        if rows.shape[1] == 2 and (rows["id"][:, 0] == rows["id"][:, 1]).any():
            absolute = (rows[:, 0] == scaled(rows[:, 1], -1.0))[:, None]
            floor = np.where(absolute, np.maximum(floor, 0.0), floor)
        domain, made = np.bitwise_or.reduce(flags, 1) & Flag.DOMAIN, rows.take(best)
        (contested,) = ((live.sum(1) > 1) | (domain != self.facts.flag[made["id"]] & Flag.PARTIAL)).nonzero()
        if len(contested):
            rivals = rows.take(contested, 0)
            rivals[~live[contested]] = constants(-np.inf)
            ends = (array[contested] for array in (floor[:, 0], hi.max(1), domain))
            made.put(contested, self.new.maximum(rivals, *ends))
        if domain.any() and (gaps := self.has_gaps(rows["id"] * ~live).any(1)).any():
            made[gaps] = self.unknown((int(gaps.sum()),), GAPS)
        return made.reshape(x.shape[:-1])

    def minimum(self, x: np.ndarray) -> np.ndarray:
        return scaled(self.maximum(scaled(x, -1.0)), -1.0)

    def logsumexp(self, x: np.ndarray) -> np.ndarray:
        """Along the last axis."""

        def fixed(rows: np.ndarray) -> np.ndarray:
            return self.fixed(np.logaddexp.reduce(rows["offset"], 1))

        rows = x.reshape(-1, x.shape[-1])
        return either(rows["id"].max(1) > 0, self.new.logsumexp, fixed, rows).reshape(x.shape[:-1])

    def _by_source(self, rows: np.ndarray) -> np.ndarray:
        """The same sums, with terms in one source added first if that may give them a curvature."""
        facts = self.facts
        if rows.shape[1] <= 2 or facts.common_source(rows).all():
            return rows
        if not (np.bitwise_or.reduce(facts.flags(rows), 1) & Flag.NEITHER == Flag.NEITHER).any():
            return rows
        keys = np.arange(len(rows))[:, None] * facts.size + facts.source[rows["id"]]
        keys, groups, sizes = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
        if sizes.max() == 1 or len(keys) * sizes.max() > MAX_SIZE:
            return rows
        row = keys // facts.size  # before the sums make the circuit grow
        return grouped(self.total(grouped(rows.ravel(), groups, len(keys))), row, len(rows))


def are_near(a: np.ndarray, b: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Whether two ranges touch at their ends a and b. `width` is that of both; constants do not count."""
    return (width > 0) & (np.abs(a - b) < TIE * (np.abs(b) + np.minimum(width, 1.0)))
