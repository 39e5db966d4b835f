"""Record some operations in an equal form that replays faster or splits further."""

from collections.abc import Callable
from typing import Any

import torch

from nnoa.oracle.graph.builder import Builder
from nnoa.oracle.graph.nodes import Ref, UntraceableError
from nnoa.oracle.graph.schema import arguments, name_of

aten = torch.ops.aten
Arguments = dict[str, Any]


def record(
    builder: Builder,
    op: Any,
    args: tuple[Any, ...],
    kwargs: Arguments,
    result: torch.Tensor,
    item: int | None,
) -> Ref:
    """Add the nodes that compute `result`, which is the operation's `item`-th if it has several."""
    rule = _RULES.get(op)
    found = rule(builder, op, arguments(op, args, kwargs), result, item) if rule else None
    return found or builder.add(op, args, kwargs, result.shape, result.dtype, item)


def _reshape(builder: Builder, op: Any, given: Arguments, result: torch.Tensor, item: Any) -> Ref:
    """A view needs the strides that it was recorded with; a reshape does not."""
    return builder.reshape(given["self"], result.shape)


def _clone(builder: Builder, op: Any, given: Arguments, result: torch.Tensor, item: Any) -> Ref:
    return given["self"]


def _unbind(builder: Builder, op: Any, given: Arguments, result: torch.Tensor, item: Any) -> Ref:
    """One node per part, none of which makes the other parts again."""
    return builder.add(aten.select.int, (given["self"], given["dim"], item), {}, result.shape, result.dtype)


def _split(builder: Builder, op: Any, given: Arguments, result: torch.Tensor, item: Any) -> Ref:
    start = sum(given["split_sizes"][:item]) if "split_sizes" in given else given["split_size"] * item
    span = (given["self"], given["dim"], start, start + result.shape[given["dim"]])
    return builder.add(aten.slice.Tensor, span, {}, result.shape, result.dtype)


def _masked_put(builder: Builder, op: Any, given: Arguments, result: torch.Tensor, item: Any) -> Ref | None:
    """`base[mask] = number` is a `where`. Other uses of a computed mask have no fixed shapes."""
    indices, value = given["indices"], given["values"]
    masks = [i for i in indices if isinstance(i, Ref) and builder[i].dtype in (torch.bool, torch.uint8)]
    if not masks:
        return None
    if len(indices) > 1 or given["accumulate"] or isinstance(value, Ref) or value.dim():
        raise UntraceableError("it assigns through a mask computed from its input; use torch.where")
    shape = builder[masks[0]].shape
    mask = builder.reshape(builder.cast(masks[0], torch.bool), shape + (1,) * (result.dim() - len(shape)))
    return builder.add(aten.where.self, (mask, value, given["self"]), {}, result.shape, result.dtype)


def _decision_and_context(builder: Builder, given: Arguments, dtype: torch.dtype) -> tuple[Ref, Ref] | None:
    """The two operands of a product, if one varies and the other depends on context alone."""
    left, right = given.values()
    if (
        not (isinstance(left, Ref) and isinstance(right, Ref))
        or builder[left].varies == builder[right].varies
    ):
        return None
    if not dtype.is_floating_point or not builder[left].dtype == builder[right].dtype == dtype:
        return None
    return (left, right) if builder[left].varies else (right, left)


def _scaled_sum(builder: Builder, op: Any, given: Arguments, result: torch.Tensor, item: Any) -> Ref | None:
    """A context factor moves inside a sum, where it leaves the summands apart."""
    pair = _decision_and_context(builder, given, result.dtype)
    if pair is None or (name_of(op) == "div" and pair[0] != given["self"]):
        return None
    total = builder[pair[0]]
    while total.op is not None and name_of(total.op) in ("reshape", "squeeze", "unsqueeze"):
        total = builder[total.args[0]]
    if total.op is None or name_of(total.op) not in ("sum", "mean") or total.numel != result.numel():
        return None
    summands, dims = builder[total.args[0]], arguments(total.op, total.args, total.kwargs).get("dim")
    if summands.dtype != result.dtype or not summands.shape:
        return None
    axes = {dim % len(summands.shape) for dim in dims} if dims else range(len(summands.shape))
    kept = [1 if axis in axes else size for axis, size in enumerate(summands.shape)]
    factor = builder.reshape(builder.expand(pair[1], result.shape), kept)
    like = torch.empty(summands.shape, dtype=result.dtype, device="meta")
    scaled = record(builder, op, (total.args[0], factor), {}, like, None)
    summed = builder.add(total.op, (scaled, *total.args[1:]), total.kwargs, total.shape, total.dtype)
    return builder.reshape(summed, result.shape)


def _dot(builder: Builder, op: Any, given: Arguments, result: torch.Tensor, item: Any) -> Ref | None:
    """An inner product with context weights is a sum of products."""
    pair = _decision_and_context(builder, given, result.dtype)
    rows = result.numel()
    if pair is None or not rows or rows != (len(result) if op is aten.bmm.default else 1):
        return None
    shape = (rows, builder[pair[0]].numel // rows)
    factors = tuple(builder.reshape(side, shape) for side in pair)
    products = builder.add(aten.mul.Tensor, factors, {}, shape, result.dtype)
    summed = builder.add(aten.sum.dim_IntList, (products, [1]), {}, (rows,), result.dtype)
    return builder.reshape(summed, result.shape)


_RULES: dict[Any, Callable[[Builder, Any, Arguments, torch.Tensor, Any], Ref | None]] = {
    **dict.fromkeys((aten.view.default, aten._unsafe_view.default), _reshape),
    **dict.fromkeys((aten.split.Tensor, aten.unsafe_split.Tensor, aten.split_with_sizes.default), _split),
    **dict.fromkeys((aten.mul.Tensor, aten.div.Tensor), _scaled_sum),
    **dict.fromkeys((aten.bmm.default, aten.mm.default, aten.mv.default, aten.dot.default), _dot),
    aten.clone.default: _clone,
    aten.unbind.int: _unbind,
    aten.index_put.default: _masked_put,
}
