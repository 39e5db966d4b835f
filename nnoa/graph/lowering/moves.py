"""Operations that only move data, lowered by running them on the positions of that data."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnoa.graph.elements import on_cpu
from nnoa.graph.lowering.algebra import Algebra, UnsupportedError
from nnoa.graph.lowering.circuit import VALUE, constants
from nnoa.graph.nodes import Node, leaves

# The arguments that each operation moves.
MOVES = {
    **dict.fromkeys(("cat", "stack"), ("tensors",)),
    **dict.fromkeys(("slice_scatter", "select_scatter", "diagonal_scatter", "scatter"), ("self", "src")),
    "index_put": ("self", "values"),
    "index_copy": ("self", "source"),
    **dict.fromkeys(("constant_pad_nd", "index_fill"), ("self", "value")),
    **dict.fromkeys(
        (
            *("slice", "unbind", "split", "split_with_sizes", "unsafe_split", "expand", "repeat", "t"),
            *("transpose", "permute", "flip", "roll", "unfold", "diagonal", "diag_embed", "tril", "triu"),
            *("index", "index_select", "gather", "take", "reflection_pad1d", "reflection_pad2d"),
            *("replication_pad1d", "replication_pad2d", "pixel_shuffle", "pixel_unshuffle"),
            *("channel_shuffle", "im2col", "rot90", "_unsafe_index"),
        ),
        ("self",),
    ),
}
RAW = np.dtype((np.void, VALUE.itemsize))  # NumPy joins and copies plain bytes much faster than records


def is_steered(given: dict[str, Any], moved: tuple[str, ...]) -> bool:
    """Whether the decisions choose where the data go."""
    settings = [value for name, value in given.items() if name not in moved]
    return any(isinstance(leaf, np.ndarray) for leaf in leaves(settings))


def move(algebra: Algebra, node: Node, given: dict[str, Any], moved: tuple[str, ...]) -> np.ndarray:
    """`given` holds the operation's arguments by name, and `moved` names those that are data."""
    parts, size = [constants([0.0]).view(RAW)], 1  # position 0 holds the zero that some operations fill with

    def positions(data: Any) -> Any:
        nonlocal size
        if isinstance(data, list | tuple):
            return [positions(item) for item in data]
        lifted = algebra.lift(data)
        parts.append(lifted.ravel().view(RAW))
        size += lifted.size
        codes = np.arange(size - lifted.size, size, dtype=float).reshape(lifted.shape)
        return torch.from_numpy(codes) if isinstance(data, Tensor | np.ndarray) else float(codes)

    settings = {name: value for name, value in given.items() if name not in moved}
    if settings.get("accumulate") or "reduce" in settings or not given.keys() >= set(moved):
        raise UnsupportedError("has no rule in this form")
    settings = on_cpu(settings) | {name: positions(given[name]) for name in moved}
    args = [settings[name] for name in list(given)[: len(node.args)]]
    try:
        codes = node.op(*args, **{name: settings[name] for name in node.kwargs})
    except (RuntimeError, IndexError) as error:
        raise UnsupportedError(f"raised {type(error).__name__}") from error
    codes = codes if node.item is None else codes[node.item]
    return np.concatenate(parts)[codes.numpy().astype(np.intp).ravel()].view(VALUE)
