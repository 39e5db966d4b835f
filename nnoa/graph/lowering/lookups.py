"""Rules for reading a small table at an index that depends on the decisions."""

from collections.abc import Sequence
from math import prod
from typing import Any

import numpy as np
import torch

from nnoa.graph.lowering.algebra import Algebra, UnsupportedError, Values, is_constant, numbers
from nnoa.graph.lowering.jumps import above
from nnoa.graph.lowering.linear import matmul
from nnoa.graph.lowering.pointwise import reduced
from nnoa.graph.lowering.rules import rule

MAX_ENTRIES = 1024


def look_up(al: Algebra, tables: Values, index: Values) -> Values:
    """[batch, I, R] from tables [batch, N, R] and index [batch, I]: the first row, plus each rise passed."""
    if tables.shape[1] > MAX_ENTRIES:
        raise UnsupportedError(f"has an index that depends on the decisions, and over {MAX_ENTRIES} entries")
    if tables.shape[1] == 1:
        return np.broadcast_to(tables, (*index.shape, tables.shape[2]))
    passed = above(al, index[..., None], np.arange(tables.shape[1] - 1) + 0.5)
    if al.may_be_nan(tables).any():  # a NaN in a row that is not read would spoil the sum
        made = tables[:, :1]
        for row in range(1, tables.shape[1]):
            made = al.select(passed[..., row - 1, None], tables[:, row, None], made)
        return made
    return al.add(matmul(al, passed, al.subtract(tables[:, 1:], tables[:, :-1])), tables[:, :1])


@rule("index_select")
def index_select(al: Algebra, x: Any, dim: int, index: Any) -> Values:
    table = np.moveaxis(np.atleast_1d(al.lift(x)), dim, 0)
    made = look_up(al, table.reshape(1, len(table), -1), al.lift(index).reshape(1, -1))
    return np.moveaxis(made.reshape(-1, *table.shape[1:]), 0, dim)


@rule("embedding")
def embedding(al: Algebra, weight: Any, indices: Any, **training: Any) -> Values:
    if is_constant(indices):
        return weight[numbers(indices).astype(np.intp)]
    return index_select(al, weight, 0, indices)


@rule("gather")
def gather(al: Algebra, x: Any, dim: int, index: Any, sparse_grad: bool = False) -> Values:
    tables, index = (np.moveaxis(np.atleast_1d(al.lift(part)), dim, -1) for part in (x, index))
    tables = tables[tuple(map(slice, index.shape[:-1]))]
    made = look_up(al, tables.reshape(-1, tables.shape[-1], 1), index.reshape(-1, index.shape[-1]))
    return np.moveaxis(made.reshape(index.shape), -1, dim)


@rule("take")
def take(al: Algebra, x: Any, index: Any) -> Values:
    return indexed(al, al.lift(x).ravel(), [index])


@rule("index")
def indexed(al: Algebra, x: Any, indices: Sequence[Any]) -> Values:
    if any(isinstance(index, torch.Tensor) and index.dtype in (torch.bool, torch.uint8) for index in indices):
        raise UnsupportedError("has both a mask and an index that depends on the decisions")
    axes = [axis for axis, index in enumerate(indices) if index is not None]
    fixed = [axis for axis in axes if is_constant(indices[axis])]
    free = [axis for axis in axes if axis not in fixed]
    table = np.moveaxis(al.lift(x), fixed + free, range(len(axes)))
    shape = np.broadcast_shapes(*(tuple(indices[axis].shape) for axis in axes))
    sizes, rest, flat = table.shape[len(fixed) : len(axes)], table.shape[len(axes) :], al.lift(0)
    for axis, size in zip(free, sizes, strict=True):
        wrapped = al.add(indices[axis], al.rescale(above(al, -0.5, indices[axis]), size))
        flat = al.add(al.rescale(flat, size), wrapped)
    table = table[tuple(np.broadcast_to(numbers(indices[axis]), shape).astype(np.intp) for axis in fixed)]
    tables = table.reshape(-1, prod(sizes), prod(rest))
    made = look_up(al, tables, np.broadcast_to(flat, shape).reshape(len(tables), -1)).reshape(*shape, *rest)
    first = axes[0] if axes[-1] - axes[0] < len(axes) else 0  # adjacent indices leave their axes in place
    return np.moveaxis(made, range(len(shape)), range(first, first + len(shape)))


@rule("nll_loss_forward", "nll_loss2d_forward")
def class_loss(al: Algebra, x: Values, target: Any, weight: Any, reduction: int, ignore_index: int) -> Values:
    classes = numbers(target).astype(np.intp)
    counted, scores = classes != ignore_index, np.moveaxis(x, min(1, x.ndim - 1), -1)
    classes = np.where(counted, classes, 0).reshape(scores.shape[:-1])
    shares = counted * (1.0 if weight is None else numbers(weight)[classes])
    picked = np.where(counted, np.take_along_axis(scores, classes[..., None], -1)[..., 0], al.lift(0))
    losses = al.rescale(picked, -shares)
    return (
        al.divide(reduced(al, losses, 2), shares.sum()) if reduction == 1 else reduced(al, losses, reduction)
    )
