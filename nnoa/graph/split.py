"""Read a module's outputs as weighted sums of terms, each of which may depend on few inputs."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from nnoa.graph.elements import Elements, on_cpu
from nnoa.graph.nodes import Graph, Node, Ref, substitute
from nnoa.graph.replay import picked
from nnoa.graph.stencils import Stencil, Taps, stencil
from nnoa.graph.supports import Supports
from nnoa.model.entries import add_up

MAX_WEIGHTS = 2_000_000  # the walk stops at a node whose expansion would take more
MAX_SUPPORT = 5_000_000  # with more entries in `support`, the walk is redone with fewer, larger terms


@dataclass(frozen=True, eq=False)
class Split:
    """y = mix @ t + linear @ u + constant for every context, where each term t is an element of a node."""

    graph: Graph
    node: np.ndarray  # [T], ascending
    element: np.ndarray  # [T]: flat index in that node
    support: sp.csr_array  # [T, k], sorted indices: the inputs that a term may depend on
    mix: sp.csr_array  # [m, T]
    linear: sp.csr_array  # [m, k]
    constant: np.ndarray  # [m]

    def terms(self, u: Tensor, *context: Tensor) -> Tensor:
        """The terms' values [B, T] at u [B, k]; differentiable."""
        return self._evaluate(u, *context)

    @cached_property
    def _evaluate(self) -> Callable[..., Tensor]:
        return picked(self.graph, self.node, self.element)


class _Weights(NamedTuple):
    """Entries of a sparse matrix from numbered elements to outputs."""

    output: np.ndarray
    number: np.ndarray
    value: np.ndarray

    def take(self, chosen: np.ndarray) -> "_Weights":
        return _Weights(self.output[chosen], self.number[chosen], self.value[chosen])


def split(graph: Graph) -> Split:
    """Walk back from the output through affine operations, to the first elements that are not affine."""
    elements = Elements(graph)
    stencil_of = cache(lambda index: stencil(elements, graph.nodes[index]))
    outputs, inputs = graph.nodes[graph.output.index].numel, graph.nodes[0].numel
    supports, budget = Supports(elements, stencil_of), MAX_WEIGHTS
    while True:
        weights, constant = _walk(elements, stencil_of, budget)
        is_input = weights.number < elements.start[1]
        linear, mixed = weights.take(is_input), weights.take(~is_input)
        numbers, term = np.unique(mixed.number, return_inverse=True)
        if supports.size(numbers) <= MAX_SUPPORT or len(numbers) <= outputs or not budget:
            break
        budget = min(budget, len(numbers)) // 2
    node = elements.owners(numbers)
    return Split(
        graph,
        node,
        numbers - elements.start[node],
        supports.matrix(numbers),
        sp.csr_array((mixed.value, (mixed.output, term)), shape=(outputs, len(numbers))),
        sp.csr_array((linear.value, (linear.output, linear.number - 1)), shape=(outputs, inputs)),
        constant,
    )


def unsplit(graph: Graph, support: sp.csr_array) -> Split:
    """Each output as one term, where their `support` is known."""
    count, node = support.shape[0], np.full(support.shape[0], graph.output.index)
    linear, mix = sp.csr_array(support.shape), sp.eye_array(count, format="csr")
    return Split(graph, node, np.arange(count), support, mix, linear, np.zeros(count))


def _walk(
    elements: Elements, stencil_of: Callable[[int], Stencil], budget: int
) -> tuple[_Weights, np.ndarray]:
    """The outputs as weights on the elements where the walk stops, and a constant."""
    graph = elements.graph
    numbers = elements.of(graph.output.index).ravel()
    seed = _Weights(np.arange(len(numbers)), numbers, np.ones(len(numbers)))
    pending = defaultdict(list, {graph.output.index: [seed]})
    stopped, constant = [seed.take(numbers < 0)], np.zeros(len(numbers))
    for index in range(graph.output.index, -1, -1):
        if index not in pending:
            continue
        node, weights = graph.nodes[index], _total(pending.pop(index), elements.count)
        flat = weights.number - elements.start[index]
        step = _step(graph, node, stencil_of(index), weights, flat, budget) if _is_real(graph, node) else None
        if step is None:
            stopped.append(weights)
            continue
        reached, offset = step
        np.add.at(constant, weights.output, weights.value * offset)
        for part in reached:
            _route(elements, part, pending)
    return _total(stopped, elements.count), constant


def _is_real(graph: Graph, node: Node) -> bool:
    """Whether a node is floating-point arithmetic that is the same for every context."""
    if node.op is None or not (node.varies or not node.operands):
        return False
    return node.dtype.is_floating_point and all(graph.nodes[i].dtype.is_floating_point for i in node.operands)


def _step(
    graph: Graph, node: Node, found: Stencil, weights: _Weights, flat: np.ndarray, budget: int
) -> tuple[list[_Weights], np.ndarray] | None:
    """The weights moved on to a node's operands and the node's own constants, or None to stop here."""
    if not found.affine or len(flat) * max((t.source.shape[-1] for t in found.taps), default=0) > budget:
        return None
    reached = [_spread(weights, flat, taps, node.shape) for taps in found.taps]
    offset = _at_zero(graph, node)[flat] if found.shifted else np.zeros(len(flat))
    finite = np.isfinite(offset).all() and all(np.isfinite(part.value).all() for part in reached)
    return (reached, offset) if finite else None


def _spread(weights: _Weights, flat: np.ndarray, taps: Taps, shape: tuple[int, ...]) -> _Weights:
    length = taps.source.shape[-1]
    if taps.source.size == taps.weight.size == 1:  # most nodes of a scalar program
        spread = _Weights(
            weights.output, taps.source.ravel().repeat(len(flat)), weights.value * taps.weight.item()
        )
    else:
        position = np.unravel_index(flat, (1, *shape))
        source, weight = (np.broadcast_to(array, (1, *shape, length))[position] for array in taps)
        spread = _Weights(
            weights.output.repeat(length), source.ravel(), (weights.value[:, None] * weight).ravel()
        )
    return spread.take((spread.number != 0) & (spread.value != 0))


def _at_zero(graph: Graph, node: Node) -> np.ndarray:
    """A node's flat value when its operands are zero."""

    def zeros(ref: Ref) -> Tensor:
        return torch.zeros(graph.nodes[ref.index].shape, dtype=graph.nodes[ref.index].dtype, device="cpu")

    args, kwargs = substitute(on_cpu((node.args, node.kwargs)), Ref, zeros)
    result = node.op(*args, **{name: value for name, value in kwargs.items() if name != "device"})
    return (result if node.item is None else result[node.item]).double().numpy().ravel()


def _route(elements: Elements, weights: _Weights, pending: dict[int, list[_Weights]]) -> None:
    """Hand each weight to the node that owns its element."""
    owners = elements.owners(weights.number)
    if len(owners) == 1:
        pending[int(owners[0])].append(weights)
    elif len(owners):
        order = np.argsort(owners, kind="stable")
        for run in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1):
            pending[int(owners[run[0]])].append(weights.take(run))


def _total(parts: list[_Weights], count: int) -> _Weights:
    """The sum of sparse matrices, with one entry per place and no zeros."""
    if len(parts) == 1 and len(parts[0].value) == 1:
        return parts[0]
    output, number, value = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    places, entry = np.unique(output * count + number, return_inverse=True)
    total = _Weights(places // count, places % count, add_up(entry, value, len(places)))
    return total.take(total.value != 0)
