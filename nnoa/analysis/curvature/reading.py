"""Go through a circuit once, and find what each element is on one box."""

import numpy as np

from nnoa.analysis.curvature.dense import Weights, weigh
from nnoa.analysis.curvature.facts import MIRROR, Facts, Flag, shapeless
from nnoa.analysis.curvature.folding import Folding
from nnoa.analysis.curvature.ranks import largest, symmetric_doubts
from nnoa.analysis.curvature.regrouping import Regrouping
from nnoa.analysis.curvature.rounding import Sizes
from nnoa.analysis.curvature.spectra import of_matrices
from nnoa.analysis.curvature.switches import choice, narrowed, staircase
from nnoa.graph.lowering.circuit import VALUE, Circuit, Gate, Kind, constants
from nnoa.graph.lowering.curves import POWER
from nnoa.graph.lowering.reductions import FLAT_AT_ZERO

BROODS = (Kind.LARGEST, Kind.MATRIX)  # runs of their elements share a row


class Reading:
    """`weights` keeps what readings of one circuit share. `ranges` [2, circuit.size] are known to hold."""

    def __init__(
        self,
        circuit: Circuit,
        lb: np.ndarray,
        ub: np.ndarray,
        weights: dict[Gate, Weights],
        single_data: bool,
        ranges: np.ndarray | None = None,
    ) -> None:
        self.facts, self._weights = Facts(lb, ub), weights
        self.folding = Folding(self.facts, single_data)
        self._regrouping = Regrouping(self.folding)
        self.folding.new.second_look = self._regrouping.look_at
        self.near_threshold = False  # rounding could put a fixed value on either side of a jump
        self._values = np.zeros(circuit.size, VALUE)
        self._values[1 : 1 + len(lb)] = inputs = np.where(lb == ub, constants(lb), self.facts.inputs)
        jumps = any(gate.curve and gate.curve.jumps for gate in circuit.gates)
        self._sizes = Sizes(circuit, self.facts, inputs) if jumps else None
        self._has_matrices = any(gate.kind is Kind.MATRIX for gate in circuit.gates)
        for gate in circuit.gates[2:]:
            self.facts.origin, own = gate.origin, slice(gate.start, gate.start + gate.size)
            self._values[own] = made = self._make(gate) if gate.size else constants([])
            if ranges is not None:
                self._narrow(made, ranges[:, own])

    def read(self, x: np.ndarray) -> np.ndarray:
        """What the box makes of a circuit's values."""
        made = np.asarray(self._values.take(x["id"]))
        scale, offset = made["scale"], made["offset"]
        scale *= x["scale"]
        offset *= x["scale"]
        offset += x["offset"]
        return self.folding.mended(made, made)

    def flags(self, x: np.ndarray, thorough: bool = False) -> np.ndarray:
        """Of flat values that have been read, after the slower tests."""
        self.folding.new.settle(x["id"])
        flags = self.facts.flags(x)
        if thorough and (failed := shapeless(flags) & (flags & Flag.LATENT == 0)).any():
            self._regrouping.look_at(np.unique(x["id"][failed]))
            return self.facts.flags(x)
        return flags

    def _make(self, gate: Gate) -> np.ndarray:
        folding = self.folding
        if gate.kind is Kind.UNKNOWN:
            return folding.unknown((gate.size,), gate.note)
        if gate.kind in BROODS:
            count = len(np.unique(gate.parameter))
            lines = self.read(gate.rows[::count])
            if gate.kind is Kind.LARGEST:
                return largest(folding, lines, gate.parameter[:count]).ravel()
            return of_matrices(folding, gate.note, lines, count).ravel()
        rows = self.read(gate.rows)
        made = self._of_rows(gate, rows).ravel()
        if self._sizes:
            self._sizes.note(gate, rows, made)
        if (
            self._has_matrices
            and gate.weights is None
            and gate.kind in (Kind.SUM, Kind.MAXIMUM, Kind.LOGSUMEXP)
        ):
            found = symmetric_doubts(self.facts, rows) | Flag.NOT_CONCAVE * (gate.kind is not Kind.SUM)
            self.facts.learn(made["id"], np.where(made["scale"] < 0, MIRROR[found], found))
        return made

    def _of_rows(self, gate: Gate, rows: np.ndarray) -> np.ndarray:
        folding = self.folding
        match gate.kind:
            case Kind.SUM if gate.weights is not None:
                if gate not in self._weights:
                    self._weights[gate] = Weights(gate.weights)
                return weigh(folding, rows, self._weights[gate])
            case Kind.SUM:
                return folding.total(rows)
            case Kind.PRODUCT:
                return folding.multiply(rows[:, 0], rows[:, 1])
            case Kind.MAXIMUM:
                return folding.maximum(rows)
            case Kind.LOGSUMEXP:
                return folding.logsumexp(rows)
            case Kind.SELECT:
                return choice(folding, rows, gate.note)
            case Kind.ROUND:
                return narrowed(folding, rows[:, 0], gate.parameter, gate.note)
        return self._of_curve(gate, rows[:, 0])

    def _of_curve(self, gate: Gate, x: np.ndarray) -> np.ndarray:
        assert gate.curve is not None
        if self._sizes and gate.curve.jumps:
            made = staircase(self.folding, gate.curve, x, self._sizes.of(gate.rows[:, 0], x))
            self.near_threshold |= bool(made["id"][x["id"] == 0].any())
            return made
        if gate.curve is not POWER:
            return self.folding.apply(gate.curve, x)
        made = self.folding.power(x, gate.parameter)
        if gate.note == FLAT_AT_ZERO:  # which is a tie, and matters if the norm is concave
            concave = (self.flags(made) & Flag.NOT_CONCAVE == 0) & (made["id"] != 0)
            self.folding.tied |= bool((self.facts.bounds(made[concave])[0] <= 0).any())
        return made

    def _narrow(self, x: np.ndarray, ranges: np.ndarray) -> None:
        facts = self.facts
        sound = (x["id"] != 0) & (facts.flag[x["id"]] & Flag.DOMAIN == 0)
        x = x[sound]
        lo, hi = np.sort((ranges[:, sound] - x["offset"]) / x["scale"], axis=0)
        np.fmax.at(facts.lo, x["id"], lo)
        np.fmin.at(facts.hi, x["id"], hi)
