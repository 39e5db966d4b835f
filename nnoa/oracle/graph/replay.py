"""Run a graph again, on one row or on a batch."""

from collections.abc import Callable, Sequence

import numpy as np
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


def picked(graph: Graph, node: np.ndarray, element: np.ndarray) -> Callable[..., Tensor]:
    """A differentiable function from (u [B, k], *context) to one element of each listed node, [B, len(node)]."""
    if not len(node):
        return lambda u, *context: u[:, :0]
    nodes, part = np.unique(node, return_inverse=True)
    starts = np.cumsum([0, *(graph.nodes[index].numel for index in nodes)])
    columns, evaluate = starts[part] + element, batched(graph, nodes.tolist())
    return lambda u, *context: torch.cat([v.to(u.dtype) for v in evaluate(u, *context)], 1)[:, columns]
