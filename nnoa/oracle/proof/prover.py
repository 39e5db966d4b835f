"""Interpret a graph over a box, one node at a time."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnoa.oracle.graph.nodes import Graph, Node, Ref, leaves, substitute
from nnoa.oracle.graph.replay import apply
from nnoa.oracle.graph.schema import arguments, name_of
from nnoa.oracle.proof.algebra import UnsupportedError
from nnoa.oracle.proof.blame import blame
from nnoa.oracle.proof.layers import RULES
from nnoa.oracle.proof.linear import LinearAlgebra, Weights
from nnoa.oracle.proof.operations import COMPARISONS
from nnoa.oracle.proof.pool import NOT_CONCAVE, NOT_CONVEX, VALUE, constants

RESHAPES = {"reshape", "squeeze", "unsqueeze", "clone"}
# The operations that only move data, and the arguments that they move.
MOVES = {
    **dict.fromkeys(("cat", "stack"), ("tensors",)),
    **dict.fromkeys(("slice_scatter", "select_scatter", "diagonal_scatter", "scatter"), ("self", "src")),
    "index_put": ("self", "values"),
    "index_copy": ("self", "source"),
    "constant_pad_nd": ("self", "value"),
    **dict.fromkeys(
        (
            *("select", "slice", "unbind", "split", "split_with_sizes", "unsafe_split", "expand", "repeat"),
            *(
                "t",
                "transpose",
                "permute",
                "flip",
                "roll",
                "unfold",
                "diagonal",
                "diag_embed",
                "tril",
                "triu",
            ),
            *("index", "index_select", "gather", "take", "reflection_pad1d", "reflection_pad2d"),
            *("replication_pad1d", "replication_pad2d"),
        ),
        ("self",),
    ),
}
SINGLE_RESOLUTION = 1e-4  # float32 may round a value by this share of its range


class Prover:
    """Proves the curvature of a graph's nodes, for any box and context."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        arrays = (leaf for node in graph.nodes for leaf in node.args if isinstance(leaf, Tensor))
        self._weights: dict[Any, Weights | None] = {
            (id(array), transposed): None for array in arrays for transposed in (False, True)
        }

    def prove(self, lb: np.ndarray, ub: np.ndarray, context: Sequence[Tensor] = ()) -> "Proof":
        """What holds for every u in [lb, ub]. A decision whose bounds are equal is a constant."""
        algebra = LinearAlgebra(self._weights)
        lb, ub = np.asarray(lb, float)[None], np.asarray(ub, float)[None]
        with np.errstate(all="ignore"), torch.no_grad():
            interpreter = _Interpreter(self.graph, algebra, context)
            interpreter.keep(np.where(lb == ub, constants(lb), algebra.leaves(lb, ub, 0)), at=0)
            for node in self.graph.nodes[1 + len(context) :]:
                interpreter.run(node)
        return Proof(self.graph, algebra, interpreter.results)


class Proof:
    """What is proved of each node's elements, in their flat order."""

    def __init__(self, graph: Graph, algebra: LinearAlgebra, results: list[Any]) -> None:
        self._graph, self._algebra, self._results = graph, algebra, results

    def convex(self, node: int) -> np.ndarray:
        return self._flags(node) & NOT_CONVEX == 0

    def concave(self, node: int) -> np.ndarray:
        return self._flags(node) & NOT_CONCAVE == 0

    def bounds(self, node: int) -> np.ndarray:
        """[2, numel]: the least and the greatest finite value, up to rounding."""
        with np.errstate(all="ignore"):
            return self._algebra.pool.bounds(self._values(node))

    def obstacle(self, node: int, element: int, want_convex: bool) -> str:
        """The first operation that blocks the proof, and what to do about it; empty if none does."""
        if (self.convex(node) if want_convex else self.concave(node))[element]:
            return ""
        with np.errstate(all="ignore"):
            return blame(self._graph, self._algebra.pool, self._values(node)[element, ...], want_convex)

    def _values(self, node: int) -> np.ndarray:
        return self._algebra.lift(self._results[node]).ravel()

    def _flags(self, node: int) -> np.ndarray:
        if isinstance(self._results[node], Tensor):
            return np.zeros(self._graph.nodes[node].numel, np.uint8)
        with np.errstate(all="ignore"):
            self._algebra.settle(self._values(node)["id"])
        return self._algebra.pool.flags(self._values(node))


class _Interpreter:
    """Each result is a tensor if it is constant on the box, and an array of values if not."""

    def __init__(self, graph: Graph, algebra: LinearAlgebra, context: Sequence[Tensor]) -> None:
        self.graph, self.algebra = graph, algebra
        self.results: list[Any] = [None, *context, *[None] * (len(graph.nodes) - 1 - len(context))]
        self.next = 1 + len(context)
        held = (leaf for node in graph.nodes for leaf in node.args if isinstance(leaf, Tensor))
        self.device = next((t.device for t in (*context, *held) if t.ndim), torch.device("cpu"))

    def keep(self, made: np.ndarray, at: int) -> None:
        self.results[at] = made if made["id"].any() else self._tensor(made, self.graph.nodes[at].dtype)

    def run(self, node: Node) -> None:
        index = self.algebra.pool.node = self.next
        self.next += 1
        varying = [operand for operand in node.operands if isinstance(self.results[operand], np.ndarray)]
        try:
            if not varying:
                self.results[index] = self._evaluate(node, lambda ref: self.results[ref.index])
                return
            made = (
                self._interpret(node, varying).reshape(node.shape)
                if node.numel
                else constants(np.zeros(node.shape))
            )
        except UnsupportedError as reason:
            made = self._with_fixed_elements(node, self.algebra.unknown(node.shape, str(reason)))
        self.keep(made, index)

    def _evaluate(self, node: Node, value_of: Callable[[Ref], Tensor]) -> Tensor:
        try:
            return apply(node, value_of)
        except (RuntimeError, IndexError, ValueError) as error:  # as an index out of range in this context
            raise UnsupportedError(f"raised {type(error).__name__}") from error

    def _tensor(self, fixed: np.ndarray, dtype: torch.dtype) -> Tensor:
        return torch.from_numpy(fixed["offset"].copy()).to(dtype).to(self.device)

    def _interpret(self, node: Node, varying: list[int]) -> np.ndarray:
        name = name_of(node.op)
        for operand in varying:
            self._check_cast(self.results[operand], self.graph.nodes[operand].dtype, node.dtype, name)
        if name in RESHAPES or name == "_to_copy":
            return self.results[varying[0]]
        args, kwargs = substitute((node.args, node.kwargs), Ref, lambda ref: self.results[ref.index])
        if name == "select":
            return np.asarray(args[0].take(args[2], args[1]))
        given = arguments(node.op, args, kwargs)
        if name in MOVES:
            return self._move(node, given, MOVES[name])
        rule = _rule(node.op)
        if rule is None or node.item or not (node.dtype.is_floating_point or name in (*COMPARISONS, "where")):
            raise UnsupportedError("has no rule")
        if any(0 in getattr(argument, "shape", ()) for argument in args):
            raise UnsupportedError("has an empty input")
        made = rule(self.algebra, node.shape, given)
        return self._with_fixed_elements(node, made) if name in COMPARISONS else made

    def _check_cast(self, x: np.ndarray, old: torch.dtype, new: torch.dtype, name: str) -> None:
        """Rounding to float32 is noise unless it leaves few steps across the range; coarser is a staircase."""
        if old == new or name in COMPARISONS or (old == torch.bool and name in ("where", "masked_fill")):
            return
        if not new.is_floating_point:
            raise UnsupportedError(f"converts to {new}, which jumps")
        if (
            old.is_floating_point
            and torch.finfo(new).eps < torch.finfo(old).eps
            and torch.finfo(new).bits > 16
        ):
            return
        lo, hi = self.algebra.pool.bounds(x[x["id"] != 0])
        error = torch.finfo(new).eps * np.maximum(-lo, hi)
        if old != torch.bool and (
            torch.finfo(new).bits < 32 or (error > SINGLE_RESOLUTION * (hi - lo)).any()
        ):
            raise UnsupportedError(f"rounds to {new}, which is too coarse for the range of its input")

    def _move(self, node: Node, given: dict[str, Any], moved: tuple[str, ...]) -> np.ndarray:
        """Run the operation on the positions of its data. Position 0 holds zero, which some fill with."""
        parts = [constants([0.0])]

        def positions(data: Any) -> Any:
            if isinstance(data, list | tuple):
                return [positions(item) for item in data]
            start, lifted = sum(map(len, parts)), self.algebra.lift(data)
            parts.append(lifted.ravel())
            codes = torch.arange(start, start + lifted.size, dtype=torch.float64).reshape(lifted.shape)
            return codes if isinstance(data, Tensor | np.ndarray) else float(start)

        settings = {name: value for name, value in given.items() if name not in moved}
        if any(isinstance(leaf, np.ndarray) for leaf in leaves(settings.values())):
            raise UnsupportedError("has an index that depends on the decisions")
        if settings.get("accumulate") or "reduce" in settings or not given.keys() >= set(moved):
            raise UnsupportedError("has no rule in this form")
        settings = substitute(settings, Tensor, Tensor.cpu) | {name: positions(given[name]) for name in moved}
        try:
            codes = node.op(
                *(settings[name] for name in list(given)[: len(node.args)]),
                **{n: settings[n] for n in list(given)[len(node.args) :]},
            )
        except (RuntimeError, IndexError) as error:
            raise UnsupportedError(f"raised {type(error).__name__}") from error
        data = np.concatenate([part.view(np.void(VALUE.itemsize).dtype) for part in parts]).view(VALUE)
        return np.asarray(data[(codes if node.item is None else codes[node.item]).long().numpy()])

    def _with_fixed_elements(self, node: Node, made: np.ndarray) -> np.ndarray:
        """Whatever an elementwise operation is, it makes constants of constants."""
        if torch.Tag.pointwise not in node.op.tags and name_of(node.op) != "_to_copy":
            return made
        varying = {i: self.results[i] for i in node.operands if isinstance(self.results[i], np.ndarray)}
        fixed = np.ones(node.shape, bool)
        for operand in varying.values():
            fixed &= operand["id"] == 0
        if not varying or not fixed.any():
            return made
        tensors = {i: self._tensor(x, self.graph.nodes[i].dtype) for i, x in varying.items()}
        try:
            result = self._evaluate(node, lambda ref: tensors.get(ref.index, self.results[ref.index]))
        except UnsupportedError:
            return made
        return np.where(fixed, self.algebra.lift(result), made)


@cache
def _rule(op: Any) -> Callable[[LinearAlgebra, tuple[int, ...], dict[str, Any]], np.ndarray] | None:
    """An operation's rule, if there is one that knows all of this overload's arguments."""
    rule = RULES.get(name_of(op))
    if rule is None:
        return None
    names = ["x" if name in ("self", "input") else name for name in arguments(op, (), {})]
    signature = inspect.signature(rule)
    extra = ["shape"] if "shape" in signature.parameters else []
    try:
        signature.bind(None, **dict.fromkeys(names + extra))
    except TypeError:
        return None
    keys = names + extra
    return lambda algebra, shape, given: rule(
        algebra, **dict(zip(keys, [*given.values(), shape], strict=False))
    )
