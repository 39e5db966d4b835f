"""A circuit as one box simplifies it, and what is known there of each of its elements.

"Convex" means that the element is finite on a convex part of the box, and is convex there. The same part goes
with "concave". So a rule that drops an operand must see that it leaves no *gap* in that part.
"""

from typing import Any

import numpy as np

from nnoa.graph.lowering.circuit import Circuit, Gate


class TooLargeError(Exception):
    """A test would take more time or memory than a proof is worth, or cannot be trusted here."""


class Flag:
    """Bits. Each is a doubt, so the flags of a sum are the union of its terms'."""

    NOT_CONVEX, NOT_CONCAVE = 1, 2
    PARTIAL = 4  # may be NaN or infinite on part of the box
    POLE = 8  # may be infinite with a sign that its bounds and curvature do not predict
    QUADRATIC = 16  # is a product of two affine elements, or a sum that has such a term
    PENDING = 32  # the rules of composition failed, and a slower test that might pass has not been run
    LATENT = 64  # descends from a quotient, a logarithm or a rank, whose curvature may show only later
    LOST = 128  # is not what its operands suggest, as when it hides a pole

    NEITHER = NOT_CONVEX | NOT_CONCAVE
    DOMAIN = PARTIAL | POLE
    INHERITED = DOMAIN | LATENT
    UNKNOWN = NEITHER | PARTIAL
    SETTLED, NOT_CURVATURE = 0xFF - PENDING, 0xFF - NEITHER  # masks


# The flags of minus an element.
MIRROR = np.array([bits & ~3 | (bits & 1) << 1 | (bits & 2) >> 1 for bits in range(256)], np.uint8)


def shapeless(flags: np.ndarray) -> np.ndarray:
    return flags & Flag.NEITHER == Flag.NEITHER


def may_have_gaps(flags: np.ndarray) -> np.ndarray:
    return flags & Flag.UNKNOWN == Flag.UNKNOWN


def doubts(convex: np.ndarray, concave: np.ndarray) -> np.ndarray:
    return Flag.NEITHER - convex * Flag.NOT_CONVEX - concave * Flag.NOT_CONCAVE


def composed(slope: np.ndarray, bend: np.ndarray, inner: np.ndarray) -> np.ndarray:
    """The doubts about f(g), from the ranges [2, ...] of f' and f'' and the flags of g."""
    inner = inner & Flag.NEITHER
    outer = doubts(bend[0] >= 0, bend[1] <= 0)
    return outer | inner * ~(slope[1] <= 0) | MIRROR[inner] * ~(slope[0] >= 0)


def interval_product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The range [2, ...] of a product, taking zero times infinity as zero."""
    corners = np.array([a[0] * b[0], a[0] * b[1], a[1] * b[0], a[1] * b[1]])
    corners[np.isnan(corners)] = 0.0
    return np.array([corners.min(0), corners.max(0)])


class Facts(Circuit):
    """`source[e]` is the earliest element that e is known to be a function of alone; it may be e."""

    def __init__(self, lb: np.ndarray, ub: np.ndarray) -> None:
        super().__init__(len(lb))
        self.lo, self.hi = np.r_[0.0, lb], np.r_[0.0, ub]
        self.flag, self.source = np.zeros(self.size, np.uint8), np.arange(self.size)
        self.owner = np.minimum(self.source, 1)

    def record(self, gate: Gate, lo: np.ndarray, hi: np.ndarray, flags: Any, source: Any = 0) -> np.ndarray:
        """The values of new elements. A source of 0 stands for the element itself; a NaN bound, for no
        knowledge at all."""
        made = self.add(gate)
        if self.size > len(self.lo):
            self._grow(2 * self.size + 1024)
        new, sound = slice(gate.start, self.size), (lo < np.inf) & (hi > -np.inf)
        if not sound.all():
            lo, hi = np.where(sound, lo, -np.inf), np.where(sound, hi, np.inf)
            flags, source = np.where(sound, flags, Flag.UNKNOWN | Flag.LOST), sound * source
        self.lo[new], self.hi[new], self.flag[new] = lo, hi, flags
        self.source[new], self.owner[new] = np.where(source, source, made["id"]), len(self.gates) - 1
        return made

    def owners(self, ids: np.ndarray) -> np.ndarray:
        return self.owner[ids]

    def bounds(self, x: np.ndarray) -> np.ndarray:
        """[2, ...]: the least and the greatest value."""
        ids, scale = x["id"], x["scale"]
        one, other, ends = scale * self.lo[ids], scale * self.hi[ids], np.empty((2, *ids.shape))
        np.minimum(one, other, out=ends[0, ...])
        np.maximum(one, other, out=ends[1, ...])
        ends += x["offset"]
        return ends

    def flags(self, x: np.ndarray) -> np.ndarray:
        flags = self.flag[x["id"]]
        return np.where(x["scale"] < 0, MIRROR.take(flags), flags)

    def is_affine(self, x: np.ndarray) -> np.ndarray:
        """And finite on all of the box."""
        return self.flag[x["id"]] & (Flag.NEITHER | Flag.DOMAIN) == 0

    def is_decision(self, ids: np.ndarray) -> np.ndarray:
        return self.owner[ids] == 1

    def learn(self, ids: np.ndarray, remaining: np.ndarray) -> None:
        """Drop the doubts about curvature that are not among `remaining`."""
        self.flag[ids] &= (remaining | Flag.NOT_CURVATURE).astype(np.uint8)

    def common_source(self, rows: np.ndarray) -> np.ndarray:
        """The source that all of a row's operands share, or 0."""
        sources = self.source[rows["id"]]
        last = sources.max(-1)
        return last * ((sources == last[..., None]) | (sources == 0)).all(-1)

    def _grow(self, capacity: int) -> None:
        for name in ("lo", "hi", "flag", "source", "owner"):
            old = getattr(self, name)
            setattr(self, name, np.empty(capacity, old.dtype))
            getattr(self, name)[: len(old)] = old
