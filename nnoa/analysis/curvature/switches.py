"""Comparisons, rounding and choices between branches, as far as a box decides them."""

from contextlib import suppress

import numpy as np

from nnoa.analysis.curvature.facts import Flag, TooLargeError
from nnoa.analysis.curvature.folding import TIE, Folding, require_small
from nnoa.analysis.curvature.sums import expand
from nnoa.graph.lowering.algebra import either
from nnoa.graph.lowering.circuit import Gate, Kind, constants, scaled, side_by_side
from nnoa.graph.lowering.curves import FLOOR, Curve

SINGLE = float(np.finfo(np.float32).eps)
SINGLE_RESOLUTION = 1e-4  # float32 may round a value by this share of its range
ROUNDING = 1e-14
HOLE = "is infinite on part of the box"


def staircase(folding: Folding, curve: Curve, x: np.ndarray, size: np.ndarray) -> np.ndarray:
    """A constant, if x stays on one step by more than the rounding of numbers of the given size."""

    def unsure(x: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        note = "may meet a NaN, or a value within rounding of its threshold"
        return folding.leaves(lo, hi, Flag.UNKNOWN if curve is FLOOR else Flag.NEITHER, note)

    def switching(x: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        return folding.new.switch(Gate(Kind.CURVE, x[:, None], curve=curve), lo, hi)

    def undecided(x: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        return either(is_partial(folding, x) | (x["id"] == 0), unsure, switching, x, lo, hi)

    bounds, nothing = folding.facts.bounds(x), np.zeros(())
    margin = TIE * size * np.array([[-1.0], [1.0]])
    lo, hi = curve.value(bounds + margin, nothing)
    if (partial := is_partial(folding, x)).any():
        widest = curve.value(np.array([-np.inf, np.inf]), nothing)
        lo, hi = np.where(partial, widest[0], lo), np.where(partial, widest[1], hi)
    decided = (lo == hi) & np.isfinite(size)
    if not decided.all():
        edge = TIE * (size + np.minimum(bounds[1] - bounds[0], 1.0))
        folding.tied |= bool(
            (curve.value(bounds - edge, nothing) != curve.value(bounds + edge, nothing)).any()
        )
    return either(decided, lambda x, lo, hi: constants(lo), undecided, x, lo, hi)


def is_partial(folding: Folding, x: np.ndarray) -> np.ndarray:
    return folding.facts.flag[x["id"]] & Flag.DOMAIN != 0


def narrowed(folding: Folding, x: np.ndarray, precision: np.ndarray, note: str) -> np.ndarray:
    """Rounding to float32 is noise if it leaves many steps across the range. Coarser is a staircase."""
    lo, hi = folding.facts.bounds(x)
    fine = (precision <= SINGLE) & (precision * np.maximum(-lo, hi) <= SINGLE_RESOLUTION * (hi - lo))
    fixed = (precision <= SINGLE) & (x["id"] == 0)
    made = np.where(fixed, constants(x["offset"].astype(np.float32)), x)
    if (coarse := ~(fine | fixed)).any():
        made[coarse] = folding.unknown(
            lo[coarse].shape, f"{note}, which is too coarse for the range of its input"
        )
    return made


def choice(folding: Folding, rows: np.ndarray, note: str) -> np.ndarray:
    """Each row holds a condition and two branches."""

    def decided(rows: np.ndarray) -> np.ndarray:
        return np.where(rows[:, 0]["offset"] != 0, rows[:, 1], rows[:, 2])

    def with_a_hole(rows: np.ndarray) -> np.ndarray:
        second = np.isinf(rows[:, 1]["offset"])
        kept, whole = np.where(second, rows[:, 2], rows[:, 1]), np.zeros(len(rows), bool)
        folding.new.settle(kept["id"])
        with suppress(TooLargeError):
            whole = _is_quasiconcave(folding, scaled(rows[:, 0], np.where(second, -1.0, 1.0)))
        lo, hi = facts.bounds(kept)
        flags = np.where(whole, facts.flags(kept) & Flag.NEITHER, Flag.NEITHER)
        return folding.leaves(lo, hi, flags | Flag.DOMAIN, note or HOLE)

    def general(rows: np.ndarray) -> np.ndarray:
        lo, hi = facts.bounds(rows[:, 1:])
        return folding.new.switch(Gate(Kind.SELECT, rows, note=note), lo.min(1), hi.max(1))

    def extreme(rows: np.ndarray, sign: np.ndarray) -> np.ndarray:
        return scaled(folding.maximum(scaled(rows[:, 1:], sign[:, None])), sign)

    def finite(rows: np.ndarray) -> np.ndarray:
        sign = np.zeros(len(rows))
        with suppress(TooLargeError):
            sign = _leaning(folding, rows)
        return either(sign != 0, extreme, lambda rows, _: general(rows), rows, sign)

    def undecided(rows: np.ndarray) -> np.ndarray:
        return either(np.isinf(rows["offset"]).any(1), with_a_hole, finite, rows)

    facts = folding.facts
    return either(rows[:, 0]["id"] == 0, decided, undecided, rows)


def _is_quasiconcave(folding: Folding, x: np.ndarray) -> np.ndarray:
    """Whether each flat value exceeds any level on a convex set, as steps and minima of concave ones do."""
    facts, row, found = folding.facts, np.arange(len(x)), np.ones(len(x), bool)
    while True:
        folding.new.settle(x["id"])
        doubted = facts.flags(x) & Flag.NOT_CONCAVE != 0
        row, x, below = row[doubted], x[doubted], []
        if not len(x):
            return found
        for gate, at in facts.by_gate(x["id"]):
            sign, jumps = np.sign(x["scale"][at]), gate.curve is not None and gate.curve.jumps
            passes = jumps | ((gate.kind is Kind.MAXIMUM) & (sign < 0))
            found[row[at[~passes]]] = False
            operands = scaled(gate.operands(x["id"][at[passes]]), sign[passes, None])
            below.append((row[at[passes]].repeat(operands.shape[1]), operands.ravel()))
        row, x = map(np.concatenate, zip(*below, strict=True))
        require_small(len(x))


def _leaning(folding: Folding, rows: np.ndarray) -> np.ndarray:
    """1 where the condition picks the larger branch, -1 where it picks the smaller, and otherwise 0."""
    facts, count = folding.facts, len(rows)
    tested = constants(np.zeros(count))
    for gate, at in facts.by_gate(rows[:, 0]["id"]):
        if gate.curve is not None and gate.curve.jumps and gate.curve is not FLOOR:
            tested[at] = scaled(gate.operands(rows[at, 0]["id"])[:, 0], rows[at, 0]["scale"])
    usable = (tested["id"] != 0) & ~is_partial(folding, rows).any(1)
    if not usable.any():
        return np.zeros(count)
    terms = expand(facts, side_by_side(tested, rows[:, 1], rows[:, 2]).ravel())
    row, column = np.divmod(np.r_[terms.row, np.arange(3 * count)], 3)
    keys, place = np.unique(row * facts.size + np.r_[terms.id, np.zeros(3 * count, int)], return_inverse=True)
    table, row = np.zeros((3, len(keys))), keys // facts.size
    table[column, place] = np.r_[terms.weight, terms.constant]
    test, gap, varies = table[0], table[1] - table[2], keys % facts.size != 0
    ratio = np.bincount(row, gap * test * varies, count) / np.bincount(row, test * test * varies, count)
    apart = ~(np.abs(gap - ratio[row] * test) <= ROUNDING * np.abs(table[1:]).sum(0))
    return np.where(usable & (np.bincount(row, apart, count) == 0), np.sign(ratio), 0.0)
