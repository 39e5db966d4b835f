"""A growing list of nodes, and which of them each tensor's memory holds.

Tensors are known by their place in a storage, not by identity. A write changes only the record of where
each cell's value came from, and a later read gathers those values, so the nodes stay functional under
any mix of views and in-place operations.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nnoa.oracle.graph.nodes import Graph, Node, Ref, UntraceableError, substitute

aten = torch.ops.aten
CONSTANT = -1  # the source of a cell that depends on no input


class Layout(NamedTuple):
    """Where a tensor lies in its storage."""

    offset: int
    shape: tuple[int, ...]
    stride: tuple[int, ...]

    @classmethod
    def of(cls, tensor: Tensor) -> "Layout":
        return cls(int(tensor.storage_offset()), tensor.shape, tensor.stride())

    def cells(self) -> np.ndarray:
        """The position in the storage of each element, flat."""
        cells = np.array(self.offset)
        for size, step in zip(self.shape, self.stride, strict=True):
            cells = cells[..., None] + np.arange(size) * step
        return cells.ravel()


class Memory:
    """What one storage holds."""

    def __init__(self, tensor: Tensor) -> None:
        self.dtype = tensor.dtype
        self.size = tensor.untyped_storage().nbytes() // tensor.element_size()
        self.views: dict[Layout, Ref] = {}  # the layouts that are known to equal a node
        self._origins: np.ndarray | None = None

    @property
    def origins(self) -> np.ndarray:
        """The node and the element behind each cell, [2, size]. Most storages never need it."""
        if self._origins is None:
            self._origins = np.full((2, self.size), CONSTANT)
            if self.views:
                self._assign(*next(iter(self.views.items())))
        return self._origins

    def write(self, layout: Layout, value: Ref | None) -> None:
        self._assign(layout, value)
        self.views = {} if value is None else {layout: value}

    def _assign(self, layout: Layout, value: Ref | None) -> None:
        cells = layout.cells()
        self.origins[0, cells] = CONSTANT if value is None else value.index
        self.origins[1, cells] = np.arange(len(cells))


class Tape:
    """Equal operations on equal operands are recorded once."""

    def __init__(self, inputs: Sequence[Tensor], where: Callable[[], str]) -> None:
        self.nodes: list[Node] = []
        self._where = where
        self._memory: dict[Any, Memory] = {}  # keyed by storage, which keeps its identity from being reused
        self._recorded: dict[tuple[Any, ...], Ref] = {}
        self._snapshots: dict[tuple[Any, ...], Tensor] = {}
        for index, tensor in enumerate(inputs):
            self.nodes.append(Node(None, (), {}, None, tuple(tensor.shape), tensor.dtype, index == 0, ""))
            self.bind(tensor, Ref(index))

    def tracks(self, tensor: Tensor) -> bool:
        """Whether a tensor shares memory with a value that depends on an input."""
        return self._memory_of(tensor) is not None

    def known(self, tensor: Tensor) -> Ref | None:
        """The node that equals a tensor, if one is recorded already."""
        memory = self._memory_of(tensor)
        return None if memory is None else memory.views.get(Layout.of(tensor))

    def bind(self, tensor: Tensor, value: Ref) -> None:
        """Note that a new tensor, or a new view, equals a node."""
        self._claim(tensor).views.setdefault(Layout.of(tensor), value)

    def write(self, tensor: Tensor, value: Ref | Tensor) -> None:
        """Note that a tensor was overwritten with `value`, which is broadcast and cast to fit."""
        if not isinstance(value, Ref):
            if self.tracks(tensor):
                self._claim(tensor).write(Layout.of(tensor), None)
            return
        node, shape, dtype = self.nodes[value.index], tuple(tensor.shape), tensor.dtype
        if node.dtype != dtype:
            value = self.add(aten._to_copy.default, (value,), {"dtype": dtype}, node.shape, dtype)
        if node.numel != tensor.numel():
            value = self.add(aten.expand.default, (value, list(shape)), {}, shape, dtype)
        self._claim(tensor).write(Layout.of(tensor), self._reshape(value, shape))

    def read(self, tensor: Tensor) -> Ref | Tensor:
        """A tensor's present value: a node, or a constant."""
        memory = self._memory_of(tensor)
        if memory is None:
            return self._snapshot(tensor)
        layout = Layout.of(tensor)
        if layout not in memory.views:
            sources, elements = memory.origins[:, layout.cells()]
            if (sources == CONSTANT).all():
                return self._snapshot(tensor)
            memory.views[layout] = self._gather(tensor, sources, elements)
        return memory.views[layout]

    def add(
        self,
        op: Any,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        shape: Sequence[int],
        dtype: torch.dtype,
        item: int | None = None,
    ) -> Ref:
        operands: list[int] = []
        key = (op, item, _key(args, operands), _key(tuple(kwargs.items()), operands))
        if key not in self._recorded:
            varies = any(self.nodes[index].varies for index in operands)
            self._recorded[key] = Ref(len(self.nodes))
            self.nodes.append(Node(op, args, kwargs, item, tuple(shape), dtype, varies, self._where()))
        return self._recorded[key]

    def finish(self, output: Tensor) -> Graph:
        """The graph of the inputs and of the nodes that lead to `output`."""
        value = self.read(output)
        if not isinstance(value, Ref):
            value = self.add(aten.clone.default, (value,), {}, output.shape, output.dtype)
        inputs = [index for index, node in enumerate(self.nodes) if node.op is None]
        kept = Graph(tuple(self.nodes), value).ancestors([*inputs, value.index])
        moved = {Ref(old): Ref(new) for new, old in enumerate(kept)}
        nodes = [self.nodes[index] for index in kept]
        for index, node in enumerate(nodes):
            if kept[index] != index:
                args, kwargs = substitute((node.args, node.kwargs), Ref, moved.get)
                nodes[index] = replace(node, args=args, kwargs=kwargs)
        return Graph(tuple(nodes), moved[value])

    def _memory_of(self, tensor: Tensor) -> Memory | None:
        memory = self._memory.get(tensor.untyped_storage()) if tensor.layout == torch.strided else None
        if memory is not None and memory.dtype != tensor.dtype:
            raise UntraceableError("it reads a tensor's bits as another dtype")
        return memory

    def _claim(self, tensor: Tensor) -> Memory:
        if tensor.layout != torch.strided or tensor.is_nested or tensor.is_quantized or tensor.is_complex():
            raise UntraceableError("it makes a sparse, nested, quantised or complex tensor from its input")
        return self._memory_of(tensor) or self._memory.setdefault(tensor.untyped_storage(), Memory(tensor))

    def _snapshot(self, tensor: Tensor) -> Tensor:
        """A copy of a constant, since the module may change it later. Broadcast axes stay unstored."""
        if tensor.layout != torch.strided:
            return tensor.detach().clone()
        key = (tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride())
        if key not in self._snapshots or not torch.equal(self._snapshots[key], tensor):
            stored = tensor.detach()
            if 0 in tensor.stride():
                stored = stored[tuple(slice(None if step else 1) for step in tensor.stride())]
            self._snapshots[key] = stored.clone().expand(tensor.shape)
        return self._snapshots[key]

    def _reshape(self, value: Ref, shape: tuple[int, ...]) -> Ref:
        node = self.nodes[value.index]
        if node.shape == shape:
            return value
        return self.add(aten.reshape.default, (value, list(shape)), {}, shape, node.dtype)

    def _gather(self, tensor: Tensor, sources: np.ndarray, elements: np.ndarray) -> Ref:
        """Assemble a tensor from the given elements of the given nodes."""
        parts: list[Ref | Tensor] = []
        picks, total = np.empty_like(elements), 0
        for source in np.unique(sources).tolist():
            mine = sources == source
            if source == CONSTANT:
                size = int(mine.sum())
                parts.append(tensor.detach().reshape(-1)[torch.as_tensor(mine, device=tensor.device)])
                picks[mine] = total + np.arange(size)
            else:
                size = self.nodes[source].numel
                parts.append(self._reshape(Ref(source), (size,)))
                picks[mine] = total + elements[mine]
            total += size
        value = parts[0]
        if len(parts) > 1 or not isinstance(value, Ref):
            value = self.add(aten.cat.default, (parts, 0), {}, (total,), tensor.dtype)
        if not np.array_equal(picks, np.arange(total)):
            index = torch.as_tensor(picks, device=tensor.device)
            value = self.add(aten.index_select.default, (value, 0, index), {}, picks.shape, tensor.dtype)
        return self._reshape(value, tuple(tensor.shape))


def _key(value: Any, operands: list[int]) -> Any:
    """A hashable form of arguments that tells 1 from 1.0 and 0.0 from -0.0. Collects the nodes read."""
    if isinstance(value, Ref):
        operands.append(value.index)
        return value.index
    if isinstance(value, list | tuple):
        return tuple([_key(item, operands) for item in value])
    return f"tensor {id(value)}" if isinstance(value, Tensor) else repr(value)
