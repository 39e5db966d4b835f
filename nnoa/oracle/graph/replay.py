"""Run a graph again, on one row or on a batch."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from nnoa.oracle.graph.nodes import Graph, Node, Ref, substitute


def apply(node: Node, value_of: Callable[[Ref], Tensor]) -> Tensor:
    """One node's operation on the given values of its operands."""
    args, kwargs = substitute((node.args, node.kwargs), Ref, value_of)
    result = node.op(*args, **kwargs)
    return result if node.item is None else result[node.item]


def run(graph: Graph, u: Tensor, context: Sequence[Tensor] = ()) -> list[Tensor]:
    """The value of every node, for u [1, k]."""
    values = [u, *context]
    for node in graph.nodes[len(values) :]:
        values.append(apply(node, lambda ref: values[ref.index]))
    return values


def batched(graph: Graph, nodes: Sequence[int]) -> Callable[..., list[Tensor]]:
    """A differentiable function from (u [B, k], *context) to the given nodes' values, [B, numel] each."""
    steps = [index for index in graph.ancestors(nodes) if graph.nodes[index].op is not None]

    def one_row(*inputs: Tensor) -> list[Tensor]:
        values = {index: row[None] for index, row in enumerate(inputs)}
        for index in steps:
            values[index] = apply(graph.nodes[index], lambda ref: values[ref.index])
        return [values[index].reshape(-1) for index in nodes]

    return torch.func.vmap(one_row)
