"""One numbering for the elements of all nodes, and the operations that only move elements about."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnoa.graph.nodes import Graph, Node, Ref, leaves, substitute
from nnoa.graph.schema import arguments, name_of

# The arguments whose elements each operation passes on. The others say where they go.
MOVED = {
    **dict.fromkeys(("reshape", "squeeze", "unsqueeze", "expand", "repeat", "clone"), ("self",)),
    **dict.fromkeys(("permute", "transpose", "t", "flip", "roll", "rot90", "unfold"), ("self",)),
    **dict.fromkeys(("select", "slice", "unbind", "split", "split_with_sizes", "unsafe_split"), ("self",)),
    **dict.fromkeys(("index", "index_select", "gather", "take"), ("self",)),
    **dict.fromkeys(("diagonal", "diag_embed", "tril", "triu"), ("self",)),
    **dict.fromkeys(("replication_pad1d", "reflection_pad1d"), ("self",)),
    **dict.fromkeys(("cat", "stack"), ("tensors",)),
    **dict.fromkeys(("constant_pad_nd", "masked_fill", "index_fill"), ("self", "value")),
    **dict.fromkeys(("select_scatter", "slice_scatter", "diagonal_scatter"), ("self", "src")),
    "scatter": ("self", "src", "value"),
    "index_copy": ("self", "source"),
    "index_put": ("self", "values"),
    "where": ("self", "other"),
}


class Elements:
    """Element e of node i has the number `start[i] + e`. The number 0 stands for any constant."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.start = np.cumsum([1, *(node.numel for node in graph.nodes)])
        self.count = int(self.start[-1])
        self._numbers: dict[int, np.ndarray] = {}  # Most of a large graph is never asked for.

    def of(self, index: int) -> np.ndarray:
        """The numbers of a node's elements, in its shape."""
        if index not in self._numbers:
            self._numbers[index] = np.arange(*self.start[index : index + 2]).reshape(
                self.graph.nodes[index].shape
            )
        return self._numbers[index]

    def owners(self, numbers: np.ndarray) -> np.ndarray:
        """The node that each numbered element belongs to; -1 for a constant."""
        return self.start.searchsorted(numbers, side="right") - 1

    def moved(self, node: Node) -> np.ndarray | None:
        """The number of the element that each of a node's elements copies, or None if it does more."""
        carried = MOVED.get(name_of(node.op))
        if carried is None:
            return None
        if node.op is torch.ops.aten.select.int:  # half the nodes of a scalar program, so worth a shortcut
            source, axis, position = node.args
            return np.asarray(self.of(source.index).take(position, axis))
        given = arguments(node.op, node.args, node.kwargs)
        steering = [value for name, value in given.items() if name not in carried]
        if (
            given.get("accumulate")
            or given.get("reduce")
            or any(isinstance(v, Ref) for v in leaves(steering))
        ):
            return None
        values = [self._label(value) if name in carried else on_cpu(value) for name, value in given.items()]
        result = node.op(
            *values[: len(node.args)], **dict(list(zip(given, values, strict=True))[len(node.args) :])
        )
        return (result if node.item is None else result[node.item]).numpy()

    def _label(self, value: Any) -> Any:
        if isinstance(value, Ref):
            return torch.from_numpy(self.of(value.index))
        if isinstance(value, list | tuple):
            return [self._label(item) for item in value]
        return torch.zeros(value.shape, dtype=torch.int64, device="cpu") if isinstance(value, Tensor) else 0


def on_cpu(value: Any) -> Any:
    return substitute(value, Tensor, Tensor.cpu)


def as_array(constant: Any) -> np.ndarray:
    """A constant tensor or a number, in float64."""
    if isinstance(constant, Tensor):
        return constant.cpu().to_dense().double().numpy()
    return np.array(constant, dtype=float)
