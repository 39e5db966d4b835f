"""Norms, log-sum-exps and geometric means, recognised by which of their powers are convex or concave.

For f >= 0, the *root* is the largest known p for which f ** (1 / p) is convex: 2 for a sum of squares,
infinite when log f is convex. The *degree* is the smallest known d for which f ** (1 / d) is concave:
2 for x * y, infinite when only log f is concave. The *inverse degree* is the degree of 1 / f: 1 for
1 / x + 1 / y. NaN means that nothing is known.
"""

import numpy as np

from nnoa.analysis.curvature.facts import Facts, Flag, TooLargeError, doubts, shapeless
from nnoa.analysis.curvature.quadratic import is_squared_norm
from nnoa.analysis.curvature.sums import Expansion, expand
from nnoa.graph.lowering.circuit import Gate, Kind, elements
from nnoa.graph.lowering.curves import EXP, LOG, POWER, SIGMOID, SOFTPLUS
from nnoa.graph.lowering.matrices import LOG_DETERMINANT

MAX_STEPS = 150  # for one question; also keeps the recursion within Python's limit
ROUNDING = 1e-12  # in a sum of exponents, such as three thirds


class Powers:
    def __init__(self, facts: Facts) -> None:
        self.facts = facts
        self.steps = 0
        self._known = np.zeros((2, 0))  # degrees and roots of elements; -1 where not yet worked out

    def doubts(self, x: np.ndarray, of_log: bool) -> np.ndarray:
        """The doubts that roots and degrees leave about flat values, or about their logarithms."""
        self.steps = 0
        if of_log:
            return doubts(self.root(x) == np.inf, self.degree(x) >= 0)
        return doubts(self.root(x) >= 1 - ROUNDING, self.degree(x) <= 1 + ROUNDING)

    def root(self, x: np.ndarray) -> np.ndarray:
        flags = self.facts.flags(x)
        plain = np.where((flags & Flag.NOT_CONVEX == 0) & (self.facts.bounds(x)[0] >= 0), 1.0, np.nan)
        found = np.fmax(plain, self._of_terms(x, convex=True))
        quadratic = (flags & Flag.QUADRATIC != 0) & (flags & Flag.NOT_CONVEX == 0) & ~(found >= 2)
        if quadratic.any():
            found[quadratic] = np.where(is_squared_norm(self.facts, x[quadratic]), 2.0, found[quadratic])
        return np.where(flags & Flag.POLE, np.nan, found)

    def degree(self, x: np.ndarray, clipped: np.ndarray | bool = False) -> np.ndarray:
        """With `clipped`, only the part of the box where x >= 0 counts."""
        flags = self.facts.flags(x)
        plain = np.where(
            (flags & Flag.NOT_CONCAVE == 0) & ((self.facts.bounds(x)[0] >= 0) | clipped), 1.0, np.nan
        )
        return np.where(flags & Flag.POLE, np.nan, np.fmin(plain, self._of_terms(x, convex=False)))

    def _inverse_degree(self, x: np.ndarray) -> np.ndarray:
        """A sum has the largest of its terms', since a mean with a negative exponent is concave."""
        terms = self._expand(x)
        each = np.full(len(terms.id), np.nan)
        for gate, at in self.facts.by_gate(terms.id):
            if gate.kind is Kind.PRODUCT:
                each[at] = self._inverse_degree(gate.operands(terms.id[at]).ravel()).reshape(-1, 2).sum(1)
            elif gate.curve is POWER:
                p, base = gate.parameter[terms.id[at] - gate.start], gate.operands(terms.id[at])[:, 0]
                each[at] = np.abs(p) * np.where(p < 0, self.degree(base), self._inverse_degree(base))
        found = np.zeros(len(x))
        np.maximum.at(found, terms.row, np.where(terms.weight > 0, each, np.nan))
        return np.where((terms.constant >= 0) & (self.facts.flags(x) & Flag.POLE == 0), found, np.nan)

    def _expand(self, x: np.ndarray) -> Expansion:
        self.steps += 1
        if self.steps > MAX_STEPS:
            raise TooLargeError
        return expand(self.facts, x)

    def _of_terms(self, x: np.ndarray, convex: bool) -> np.ndarray:
        """By Minkowski's inequality, sums keep roots of at least 1 and degrees of at most 1."""
        terms = self._expand(x)
        ids, place = np.unique(terms.id, return_inverse=True)
        each = np.where(terms.weight > 0, self._of_elements(ids, convex)[place], np.nan)
        found = np.full(len(x), np.inf if convex else 0.0)
        (np.minimum if convex else np.maximum).at(found, terms.row, each)
        alone = (np.bincount(terms.row, minlength=len(x)) == 1) & (terms.constant == 0)
        kept = (terms.constant >= 0) & (found >= 1 if convex else found <= 1)
        return np.where(alone | kept, found, np.nan)

    def _of_elements(self, ids: np.ndarray, convex: bool) -> np.ndarray:
        if self._known.shape[1] < self.facts.size:
            self._known = np.hstack([self._known, np.full((2, self.facts.size), -1.0)])
        known = self._known[int(convex)]
        if len(new := ids[known[ids] == -1]):
            known[new] = self._of_new_elements(new, convex)
        return known[ids]

    def _of_new_elements(self, ids: np.ndarray, convex: bool) -> np.ndarray:
        """Scalar code makes a gate for each term, so gates of one kind are answered together."""
        found = np.full(len(ids), np.nan)
        alike: dict[tuple, list[tuple[Gate, np.ndarray]]] = {}
        for gate, at in self.facts.by_gate(ids):
            alike.setdefault((gate.kind, gate.curve, gate.rows.shape[-1]), []).append((gate, at))
        for (kind, curve, _), group in alike.items():
            if kind not in (Kind.CURVE, Kind.PRODUCT, Kind.MAXIMUM):
                continue
            at = np.concatenate([at for _, at in group])
            operands = np.concatenate([gate.operands(ids[at]) for gate, at in group])
            if curve is POWER:
                p = np.concatenate([gate.parameter[ids[at] - gate.start] for gate, at in group])
                found[at] = self._of_power(operands[:, 0], p, convex)
            elif curve is EXP:
                found[at] = self._of_exp(operands[:, 0], convex)
            elif curve in (SIGMOID, SOFTPLUS) and not convex:
                found[at] = np.where(self.facts.flags(operands[:, 0]) & Flag.NOT_CONCAVE, np.nan, np.inf)
            elif kind is Kind.PRODUCT:
                found[at] = self._of_product(operands, convex)
            elif kind is Kind.MAXIMUM and convex:
                found[at] = self._of_maximum(operands)
        flags, signed = self.facts.flag[ids], self.facts.lo[ids] >= 0
        plain = np.where(
            signed & (flags & (Flag.NOT_CONVEX if convex else Flag.NOT_CONCAVE) == 0), 1.0, np.nan
        )
        found = np.fmax(found, plain) if convex else np.fmin(found, plain)
        return np.where(flags & (Flag.POLE | Flag.LOST), np.nan, found)

    def _of_power(self, base: np.ndarray, p: np.ndarray, convex: bool) -> np.ndarray:
        found, rising = np.full(len(p), np.nan), p > 0
        one_sided = POWER.one_sided(p)
        if convex and rising.any():
            affine = (self.facts.flags(base) & Flag.NEITHER == 0) & (one_sided | (p % 2 == 0))
            found[affine & rising] = p[affine & rising]
            rest = rising & ~affine
            found[rest] = p[rest] * self.root(base[rest]) if rest.any() else np.nan
        elif rising.any():
            found[rising] = p[rising] * self.degree(base[rising], one_sided[rising])
        if not rising.all():
            mirrored = self.degree(base[~rising]) >= 0 if convex else self.root(base[~rising]) == np.inf
            found[~rising] = np.where(mirrored, np.inf, np.nan)
            if not convex:
                found[~rising] = np.fmin(found[~rising], -p[~rising] * self._inverse_degree(base[~rising]))
        return found

    def _of_exp(self, x: np.ndarray, convex: bool) -> np.ndarray:
        found = np.where(
            self.facts.flags(x) & (Flag.NOT_CONVEX if convex else Flag.NOT_CONCAVE), np.nan, np.inf
        )
        if convex or np.isnan(found).all():
            return found
        terms = expand(self.facts, x)  # exp(sum(w * log(g))) is a product of powers
        arguments, is_log = elements(terms.id), np.zeros(len(terms.id), bool)
        each = np.full(len(terms.id), np.nan)
        for gate, at in self.facts.by_gate(terms.id):
            if gate.kind is Kind.MATRIX and gate.note == LOG_DETERMINANT:  # its degree is the order
                at = at[(terms.weight[at] > 0) & ~shapeless(self.facts.flag[terms.id[at]])]
                each[at] = terms.weight[at] * gate.parameter.order
            elif gate.curve is LOG:
                arguments[at], is_log[at] = gate.operands(terms.id[at])[:, 0], terms.weight[at] > 0
        if is_log.any():
            each[is_log] = terms.weight[is_log] * self.degree(arguments[is_log], clipped=True)
        return np.fmin(found, np.bincount(terms.row, each, len(x)))

    def _of_product(self, factors: np.ndarray, convex: bool) -> np.ndarray:
        if not convex:
            return self.degree(factors.ravel()).reshape(-1, 2).sum(1)
        roots = self.root(factors.ravel()).reshape(-1, 2)
        found = np.where((roots == np.inf).all(1), np.inf, np.nan)
        # a ** p / b ** d, as in x ** 2 / y, is a convex function to the power p - d if that is at least 1.
        for top, bottom in ((0, 1), (1, 0)):
            ids = factors["id"][:, bottom]
            pure = (factors["scale"][:, bottom] > 0) & (factors["offset"][:, bottom] == 0)
            for gate, at in self.facts.by_gate(ids):
                if gate.curve is POWER and (p := gate.parameter[ids[at] - gate.start]).min() < 0:
                    left = roots[at, top] + p * self.degree(gate.operands(ids[at])[:, 0])
                    found[at] = np.fmax(found[at], np.where(pure[at] & (p < 0) & (left >= 1), left, np.nan))
        return found

    def _of_maximum(self, operands: np.ndarray) -> np.ndarray:
        roots = self.root(operands.ravel()).reshape(operands.shape)
        return np.where(operands["offset"] == -np.inf, np.inf, roots).min(1)
