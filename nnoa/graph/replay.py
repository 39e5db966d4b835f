"""Run a graph again, on one row or on a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnoa.graph.batching import lift
from nnoa.graph.builder import Builder
from nnoa.graph.elements import Elements
from nnoa.graph.fuse import SMALL, fuse
from nnoa.graph.nodes import Graph, Node, Ref, substitute

MANY = 24  # with fewer small nodes than this, fusing them cannot pay


def apply(node: Node, value_of: Callable[[Ref], Tensor]) -> Tensor:
    """One node's operation on the given values of its operands."""
    args, kwargs = substitute((node.args, node.kwargs), Ref, value_of)
    result = node.op(*args, **kwargs)
    return result if node.item is None else result[node.item]


def picked(graph: Graph, node: np.ndarray, element: np.ndarray) -> Callable[..., Tensor]:
    """A differentiable function from (u [B, k], *context) to the given element of each given node."""
    if not len(node):
        return lambda u, *context: u[:, :0]
    with torch.inference_mode(False):  # autograd cannot save an index that was made in inference mode
        builder = Builder(graph.nodes, graph.device)
        best = builder.finish(builder.gather(node, element, graph.nodes[0].dtype))
        if sum(kept.numel <= SMALL for kept in best.nodes) >= MANY:
            elements = Elements(graph)
            fused = fuse(elements, elements.start[node] + element)
            best = fused if len(fused.nodes) < len(best.nodes) else best
        program = _Program(best, [best.output.index])
    return lambda *inputs: program(*inputs)[0]


class _Program:
    """The steps that lead to some nodes. Each value is dropped after its last use."""

    def __init__(self, graph: Graph, targets: Sequence[int]) -> None:
        elements = Elements(graph)
        order = [index for index in graph.ancestors(targets) if graph.nodes[index].op is not None]
        last_reader = {operand: index for index in order for operand in graph.nodes[index].operands}
        finished: dict[int, list[int]] = {index: [] for index in order}
        for operand in last_reader.keys() - {0, *targets}:
            finished[last_reader[operand]].append(operand)
        self._steps = [(index, lift(elements, graph.nodes[index]), finished[index]) for index in order]
        self._targets, self._size = list(targets), len(graph.nodes)

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        values: list[Any] = [tensor.unsqueeze(1) for tensor in inputs] + [None] * (self._size - len(inputs))
        for index, step, finished in self._steps:
            values[index] = step(values)
            for operand in finished:
                values[operand] = None
        return [values[index] for index in self._targets]
