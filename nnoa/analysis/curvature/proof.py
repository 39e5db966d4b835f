"""Prove a graph over a box, and answer questions about the result."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nnoa.analysis.curvature.blame import blame
from nnoa.analysis.curvature.dense import Weights
from nnoa.analysis.curvature.facts import Flag, may_have_gaps, shapeless
from nnoa.analysis.curvature.reading import Reading
from nnoa.analysis.curvature.sampling import sample, spread
from nnoa.analysis.curvature.sharpening import Sharpener
from nnoa.graph.lowering.circuit import Circuit, Gate, Kind, constants
from nnoa.graph.lowering.lower import lower
from nnoa.graph.nodes import Graph, leaves

MAX_KEPT = 1_000_000  # elements of a circuit that is kept for the next box


class CurvatureReader:
    """Proves the curvature of a graph's nodes, for any box and context."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._last: _Subject | None = None

    def prove(self, lb: np.ndarray, ub: np.ndarray, context: Sequence[Tensor] = ()) -> "Proof":
        """What holds for every u in [lb, ub]. A decision whose bounds are equal is a constant."""
        lb, ub, subject = np.asarray(lb, float), np.asarray(ub, float), self._last
        with np.errstate(all="ignore"), torch.no_grad():
            if subject is None or not all(map(torch.equal, subject.context, context)):
                subject = _Subject(self._graph, context, np.full(len(lb), np.nan))
                self._last = subject if subject.circuit.size <= MAX_KEPT else None
            if refusal := subject.refusal(lb, ub):
                return refusal
            proof = _ReadProof(subject, subject.read(lb, ub))
            # Torch can run an operation that has no rule, once its operands are numbers.
            if proof.fails and (lb == ub).any() and subject.has_unknowns and not proof.reading.near_threshold:
                subject = _Subject(self._graph, context, np.where(lb == ub, lb, np.nan))
                proof = _ReadProof(subject, subject.read(lb, ub))
            if proof.fails and (ranges := subject.sharpener.ranges(proof.reading, lb, ub)) is not None:
                proof = _ReadProof(subject, subject.read(lb, ub, ranges))
            return proof


class Proof:
    """What is proved of each node's elements, in their flat order. This one has only a reason for nothing."""

    tied = True  # a kink may lie on the edge of the box, where autograd may give the slope from beyond it

    def __init__(self, graph: Graph, reason: str = "") -> None:
        self._graph, self._reason = graph, reason

    def convex(self, node: int) -> np.ndarray:
        return self._flags_of(node) & Flag.NOT_CONVEX == 0

    def concave(self, node: int) -> np.ndarray:
        return self._flags_of(node) & Flag.NOT_CONCAVE == 0

    def has_gaps(self, node: int) -> np.ndarray:
        """Which elements may be NaN or infinite, and finite on a set that is not convex."""
        return may_have_gaps(self._flags_of(node))

    def bounds(self, node: int) -> np.ndarray:
        """[2, numel]: bounds on the finite values, up to rounding."""
        return np.full((2, self._graph.nodes[node].numel), np.inf) * [[-1], [1]]

    def obstacle(self, node: int, element: int, want_convex: bool) -> str:
        """The first operation that blocks the proof, and what to do about it; empty if none does."""
        return self._reason

    def _flags_of(self, node: int) -> np.ndarray:
        return np.full(self._graph.nodes[node].numel, Flag.NEITHER)


class _ReadProof(Proof):
    """The slower tests run on a node when it is asked about."""

    def __init__(self, subject: "_Subject", reading: Reading) -> None:
        super().__init__(subject.graph)
        self.reading, self._lowered = reading, subject.lowered
        self._values = {subject.graph.output.index: (output := reading.read(subject.lowered.output))}
        self.fails = bool(shapeless(reading.flags(output, thorough=True)).any())
        self.tied = reading.folding.tied

    def bounds(self, node: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.reading.facts.bounds(self._values_of(node))

    def obstacle(self, node: int, element: int, want_convex: bool) -> str:
        if (self.convex(node) if want_convex else self.concave(node))[element]:
            return ""
        with np.errstate(all="ignore"):
            return blame(self.reading.facts, self._values_of(node)[element, ...], want_convex)

    def _values_of(self, node: int) -> np.ndarray:
        if node not in self._values:
            terms = self.reading.read(self._lowered.terms(node))
            self._values[node] = terms[:, 0] if terms.shape[1] == 1 else self.reading.folding.total(terms)
        return self._values[node]

    def _flags_of(self, node: int) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.reading.flags(self._values_of(node))


class _Subject:
    """A graph's circuit for one context. Inputs are folded into it where `fixed` is not NaN."""

    def __init__(self, graph: Graph, context: Sequence[Tensor], fixed: np.ndarray) -> None:
        self.graph, self.context = graph, [tensor.clone() for tensor in context]
        self.circuit = Circuit(len(fixed))
        u = np.where(np.isnan(fixed), self.circuit.inputs, constants(fixed))
        self.lowered = lower(graph, self.circuit, u, self.context, keep_nodes=True)
        self.has_unknowns = any(gate.kind in (Kind.UNKNOWN, Kind.MATRIX) for gate in self.circuit.gates)
        self._weights: dict[Gate, Weights] = {}

    def read(self, lb: np.ndarray, ub: np.ndarray, ranges: np.ndarray | None = None) -> Reading:
        return Reading(self.circuit, lb, ub, self._weights, self._single_data, ranges)

    def refusal(self, lb: np.ndarray, ub: np.ndarray) -> Proof | None:
        """For a huge network of which a sample has no curvature."""
        output = self.lowered.output
        if not len(output) or (found := sample(self.circuit, output[spread(len(output))])) is None:
            return None
        circuit, inputs, x = found
        reading = Reading(circuit, lb[inputs], ub[inputs], {}, self._single_data)
        x = reading.read(x)
        if not shapeless(reading.flags(x, thorough=True)).all():
            return None
        return Proof(self.graph, blame(reading.facts, x[0, ...], True))

    @cached_property
    def sharpener(self) -> Sharpener:
        return Sharpener(self.circuit)

    @cached_property
    def _single_data(self) -> bool:
        held = [item for node in self.graph.nodes for item in leaves(node.args) if isinstance(item, Tensor)]
        return any(map(_is_rounded_form, held + self.context))


def _is_rounded_form(tensor: Tensor) -> bool:
    """Whether it is a symmetric matrix whose entries fit float32 and fill it, as round numbers do not."""
    matrix = tensor.squeeze() if tensor.layout == torch.strided and tensor.is_floating_point() else None
    if matrix is None or matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2]:
        return False
    corner = matrix[..., :64, :64].cpu().double().numpy()
    digits = np.frexp(corner)[0]
    fills = (digits * 2**24 % 1 == 0).all() and (digits * 2**18 % 1 != 0).any()
    return bool(fills and np.abs(corner - corner.swapaxes(-1, -2)).max() <= 1e-5 * np.abs(corner).max())
