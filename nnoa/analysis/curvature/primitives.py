"""The ways to make a new element, with the rules of composition for each."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from nnoa.analysis.curvature.facts import Facts, Flag, TooLargeError, composed, interval_product, shapeless
from nnoa.analysis.curvature.powers import Powers
from nnoa.analysis.curvature.products import AffineProducts
from nnoa.analysis.curvature.quadratic import quadratic_doubts
from nnoa.analysis.curvature.univariate import Subdivision
from nnoa.graph.lowering.circuit import Gate, Kind, elements
from nnoa.graph.lowering.curves import EXP, LOG, POWER, Curve

INFINITIES = np.array([[-np.inf], [np.inf]])


class Primitives:
    """Each method takes one row of operands for each new element, and returns the elements' values."""

    def __init__(self, facts: Facts, single_data: bool) -> None:
        self.facts, self._single_data = facts, single_data
        self.second_look: Callable[[np.ndarray], None] = lambda ids: None  # at latent elements
        self._powers, self._subdivision = Powers(facts), Subdivision(facts)

    def sum(self, rows: np.ndarray) -> np.ndarray:
        source = self.facts.common_source(rows)
        flags = np.bitwise_or.reduce(self.term_flags(rows, source), 1)
        return self.add_sums(Gate(Kind.SUM, rows), self.facts.bounds(rows).sum(2), flags, source)

    def term_flags(self, rows: np.ndarray, source: np.ndarray) -> np.ndarray:
        """The flags of terms about to be summed. A function of one element is settled before it is mixed."""
        ids = rows["id"]
        if (pending := self.facts.flag[ids] & Flag.PENDING != 0).any():
            self.settle(ids[pending & (source[..., None] == 0) & (self.facts.source[ids] != ids)])
        return self.facts.flags(rows) & Flag.SETTLED

    def add_sums(self, gate: Gate, bounds: np.ndarray, flags: np.ndarray, source: np.ndarray) -> np.ndarray:
        testable = (flags & (Flag.QUADRATIC | Flag.LATENT) != 0) | (source != 0)
        return self.facts.record(gate, bounds[0], bounds[1], _pending(flags, testable), source)

    def product(self, rows: np.ndarray) -> np.ndarray:
        """The older factor comes first."""
        facts, first = self.facts, rows["id"][:, 0]
        source, bounds = facts.common_source(rows), facts.bounds(rows)
        factors = self._operand_flags(rows, source)
        both = factors[:, 0] | factors[:, 1]
        quadratic = both & Flag.NEITHER == 0
        flags = both & Flag.INHERITED | Flag.NEITHER | quadratic * Flag.QUADRATIC
        if (direct := (first == source) & (factors[:, 0] & Flag.NEITHER == 0)).any():
            flags[direct] &= AffineProducts(facts).doubts(*rows[direct].T) | Flag.NOT_CURVATURE
        # (a - b) * (b - a) is concave, but a decision times something else is seldom either.
        testable = (source != 0) | (quadratic & ~facts.is_decision(first)) | (both & Flag.LATENT != 0)
        lo, hi = interval_product(bounds[..., 0], bounds[..., 1])
        made = facts.record(Gate(Kind.PRODUCT, rows), lo, hi, _pending(flags, testable), source)
        failed = made[~quadratic & shapeless(flags) & (bounds[0].min(1) >= 0)]
        self._try_powers(failed, failed, of_log=False)
        return made

    def curve(self, curve: Curve, x: np.ndarray, p: np.ndarray) -> np.ndarray:
        facts, rows = self.facts, x[:, None]
        source = facts.source[x["id"]]
        inner, (lo, hi) = self._operand_flags(rows, source)[:, 0], facts.bounds(x)
        (least, greatest), slope, bend = curve.outline(lo, hi, p)
        flags = composed(slope, bend, inner) | inner & Flag.INHERITED
        # Nothing is known, not even a range, past a pole or where an infinity may turn into a number.
        lost = inner & Flag.POLE != 0
        if lost.any():
            lost &= np.isfinite(curve.value(INFINITIES, p)).any(0)
        if curve in (POWER, LOG):
            outside, edge = curve.one_sided(p) & (lo < 0), (lo <= 0) & (p <= 0)
            endless = outside & (lo == -np.inf) & (inner & Flag.PARTIAL != 0)  # (-inf) ** p is not NaN
            lost |= outside & (p < 0) & ((p % 1 == 0) | endless)
            flags |= (outside | edge) * Flag.PARTIAL | ((edge & (p < 0)) | (endless & (p > 0))) * Flag.POLE
            flags |= (outside & (inner & Flag.NOT_CONCAVE != 0)) * Flag.NEITHER  # the domain may have gaps
            flags |= ((p == 2) & (inner & Flag.NEITHER == 0)) * Flag.QUADRATIC | (p <= 0) * Flag.LATENT
        # On its source itself a curve is judged exactly, and finer cells could add nothing.
        flags = _pending(flags, x["id"] != source)
        gate = Gate(Kind.CURVE, rows, curve=curve, parameter=p)
        made = facts.record(gate, np.where(lost, np.nan, least), greatest, flags, source)
        if curve in (POWER, EXP, LOG):
            failed = shapeless(flags) & (inner & Flag.NEITHER != 0) & ~lost
            self._try_powers(made[failed], (x if curve is LOG else made)[failed], of_log=curve is LOG)
        return made

    def maximum(self, rows: np.ndarray, lo: np.ndarray, hi: np.ndarray, domain: np.ndarray) -> np.ndarray:
        """Operands that are never the largest are -inf in `rows`, but count in the flags `domain`."""
        source = self.facts.common_source(rows)
        flags = np.bitwise_or.reduce(self._operand_flags(rows, source), 1) & (Flag.NOT_CONVEX | Flag.LATENT)
        flags = _pending(flags | Flag.NOT_CONCAVE | domain, (source != 0) & (rows["id"].max(1) != source))
        lo = np.where(domain & Flag.POLE, np.nan, lo)
        return self.facts.record(Gate(Kind.MAXIMUM, rows), lo, hi, flags, source)

    def logsumexp(self, rows: np.ndarray) -> np.ndarray:
        flags = np.bitwise_or.reduce(self._operand_flags(rows, np.zeros(len(rows), np.intp)), 1)
        lo, hi = np.logaddexp.reduce(self.facts.bounds(rows), 2)
        lo = np.where(flags & Flag.POLE, np.nan, lo)
        flags = flags & (Flag.NOT_CONVEX | Flag.PARTIAL | Flag.LATENT) | Flag.NOT_CONCAVE
        return self.facts.record(Gate(Kind.LOGSUMEXP, rows), lo, hi, flags)

    def switch(self, gate: Gate, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """A staircase or a choice. Only as part of a function of one element can it have a curvature."""
        source = self.facts.common_source(gate.rows)
        flags = (
            np.bitwise_or.reduce(self._operand_flags(gate.rows, source), 1) & Flag.INHERITED | Flag.NEITHER
        )
        return self.facts.record(gate, lo, hi, _pending(flags, (source != 0) & (gate.curve is None)), source)

    def settle(self, ids: np.ndarray) -> None:
        """Run the slower tests on those of the elements that still wait for them."""
        facts = self.facts
        if not (pending := facts.flag[ids] & Flag.PENDING != 0).any():
            return
        ids = np.unique(ids[pending])
        facts.flag[ids] &= Flag.SETTLED
        ids = ids[shapeless(facts.flag[ids])]
        alone = facts.source[ids] == ids
        with suppress(TooLargeError):
            if len(forms := ids[alone & (facts.flag[ids] & Flag.QUADRATIC != 0)]):
                facts.learn(forms, quadratic_doubts(facts, elements(forms), self._single_data))
        with suppress(TooLargeError):
            if not alone.all():
                facts.learn(ids[~alone], self._subdivision.doubts(ids[~alone]))
        flags = facts.flag[ids]
        if len(latent := ids[alone & shapeless(flags) & (flags & Flag.LATENT != 0)]):
            self.second_look(latent)

    def _operand_flags(self, rows: np.ndarray, source: np.ndarray) -> np.ndarray:
        """Settle a nonlinear primitive's operands, except those that will be tested as a part of it."""
        ids = rows["id"]
        if (pending := self.facts.flag[ids] & Flag.PENDING != 0).any():
            self.settle(ids[pending & ((source[:, None] == 0) | (self.facts.source[ids] == ids))])
        return self.facts.flags(rows)

    def _try_powers(self, made: np.ndarray, x: np.ndarray, of_log: bool) -> None:
        if len(made):
            with suppress(TooLargeError):
                self.facts.learn(made["id"], self._powers.doubts(x, of_log))


def _pending(flags: np.ndarray, testable: np.ndarray) -> np.ndarray:
    return flags | (testable & shapeless(flags)) * Flag.PENDING
