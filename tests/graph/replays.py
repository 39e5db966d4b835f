"""The values of a graph's inner nodes, which only tests look at."""

import torch

from nnoa.graph.replay import _Program, apply


def run(graph, u, context=()):
    """The value of every node, for u [1, k]."""
    values = [u, *context]
    for node in graph.nodes[len(values) :]:
        values.append(apply(node, lambda ref: values[ref.index]))
    return values


def batched(graph, nodes):
    """A differentiable function from (u [B, k], *context) to the given nodes' values, [B, numel] each."""
    with torch.inference_mode(False):
        program = _Program(graph, nodes)
    sizes = [graph.nodes[index].numel for index in nodes]
    return lambda *inputs: [
        value.reshape(len(value), size) for value, size in zip(program(*inputs), sizes, strict=True)
    ]
