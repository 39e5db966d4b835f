"""The recorded operations of one module call, on a batch of one row."""

from dataclasses import dataclass
from typing import Any

import torch


@dataclass(frozen=True)
class Ref:
    """The tensor that `Graph.nodes[index]` produced."""

    index: int


@dataclass(frozen=True, eq=False)
class Node:
    """One tensor, made by one functional ATen operation.

    `args` and `kwargs` hold `Ref`s, constant tensors, Python values and lists of these. Work that
    depends on no input is not recorded: its result appears as a constant.
    """

    op: Any  # a torch OpOverload, or None for an input
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    item: int | None  # which of several results this node is; None when the op has one
    shape: tuple[int, ...]
    dtype: torch.dtype
    varies: bool  # depends on the decisions, not on context alone
    where: str  # the submodule that ran it, such as "hidden.2 (Tanh)"; may be empty


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes in running order. Node 0 is the decisions, [1, k]; the context inputs, [1, ...], follow."""

    nodes: tuple[Node, ...]
    output: Ref  # [1, m]


class UntraceableError(Exception):
    """The module has no fixed graph. The message says why, in words for the user."""
