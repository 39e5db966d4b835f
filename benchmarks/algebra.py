"""Algebraic expressions, and a torch module that evaluates many of them at once."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

OPERATIONS: dict[str, Callable[..., Tensor]] = {
    "abs": torch.abs,
    "cos": torch.cos,
    "divide": torch.div,
    "exp": torch.exp,
    "ln": torch.log,
    "power": torch.pow,
    "product": torch.mul,
    "reciprocal": torch.reciprocal,
    "sin": torch.sin,
    "sqrt": torch.sqrt,
    "square": torch.square,
}


@dataclass(frozen=True)
class Sum:
    """A constant plus weighted terms. A term is a variable's index or an operation."""

    constant: float = 0.0
    terms: tuple[tuple["int | Operation", float], ...] = ()


@dataclass(frozen=True)
class Operation:
    name: str
    arguments: tuple[Sum, ...]
    scalars: tuple[float, ...] = ()  # constant arguments that follow: a power's exponent

    @cached_property
    def depth(self) -> int:
        return 1 + max((inner.depth for inner in _operations(self.arguments)), default=0)


def variable(index: int, weight: float = 1.0) -> Sum:
    return Sum(0.0, ((index, weight),))


def scale(part: Sum, factor: float) -> Sum:
    terms = tuple((term, factor * weight) for term, weight in part.terms)
    return Sum(factor * part.constant, terms if factor else ())


def add(*parts: Sum) -> Sum:
    return Sum(sum(part.constant for part in parts), tuple(term for part in parts for term in part.terms))


def apply(name: str, *arguments: Sum, scalars: tuple[float, ...] = ()) -> Sum:
    if any(argument.terms for argument in arguments):
        return Sum(0.0, ((Operation(name, arguments, scalars), 1.0),))
    values = (torch.tensor(argument.constant, dtype=torch.float64) for argument in arguments)
    return Sum(float(OPERATIONS[name](*values, *scalars)))


def multiply(left: Sum, right: Sum) -> Sum:
    if left.terms and right.terms:
        return apply("product", left, right)
    return scale(left, right.constant) if left.terms else scale(right, left.constant)


def divide(top: Sum, bottom: Sum) -> Sum:
    if top.terms and bottom.terms:
        return apply("divide", top, bottom)
    return multiply(top, apply("reciprocal", bottom))


def power(base: Sum, exponent: Sum) -> Sum:
    if exponent.terms:
        return apply("exp", multiply(exponent, apply("ln", base)))
    return apply("power", base, scalars=(exponent.constant,))


def _operations(sums: Iterable[Sum]) -> list[Operation]:
    return [term for part in sums for term, _ in part.terms if isinstance(term, Operation)]


class _Sums(nn.Module):
    """Weighted sums of columns, gathered: in a matrix product one infinite column would spoil every sum."""

    index: Tensor
    weight: Tensor
    constant: Tensor

    def __init__(self, sums: Sequence[Sum], columns: dict[int | Operation, int]) -> None:
        super().__init__()
        width = max(1, *(len(part.terms) for part in sums))
        index, weight = [], []
        for part in sums:
            used, padding = [columns[term] for term, _ in part.terms], width - len(part.terms)
            index.append(used + (used[:1] or [0]) * padding)
            weight.append([value for _, value in part.terms] + [0.0] * padding)
        self.register_buffer("index", torch.tensor(index))
        self.register_buffer("weight", torch.tensor(weight, dtype=torch.float64))
        self.register_buffer("constant", torch.tensor([part.constant for part in sums], dtype=torch.float64))

    def forward(self, values: Tensor) -> Tensor:
        return (values[:, self.index] * self.weight).sum(-1) + self.constant


class _Stage(nn.Module):
    """Operations of one kind, none of which needs another."""

    def __init__(self, operations: Sequence[Operation], columns: dict[int | Operation, int]) -> None:
        super().__init__()
        self.name, self.scalars = operations[0].name, operations[0].scalars
        positions = zip(*(operation.arguments for operation in operations), strict=True)
        self.arguments = nn.ModuleList(_Sums(sums, columns) for sums in positions)

    def forward(self, values: Tensor) -> Tensor:
        return OPERATIONS[self.name](*(argument(values) for argument in self.arguments), *self.scalars)


class Formulas(nn.Module):
    """[B, n] -> [B, len(outputs)]. Each stage appends its results as new columns for later stages."""

    def __init__(self, n: int, outputs: Sequence[Sum]) -> None:
        super().__init__()
        columns: dict[int | Operation, int] = {index: index for index in range(n)}
        self.stages = nn.ModuleList()
        for operations in _schedule(outputs):
            self.stages.append(_Stage(operations, columns))
            columns |= {operation: len(columns) + i for i, operation in enumerate(operations)}
        self.outputs = _Sums(outputs, columns)

    def forward(self, z: Tensor) -> Tensor:
        for stage in self.stages:
            z = torch.cat([z, stage(z)], 1)
        return self.outputs(z)


def _schedule(outputs: Sequence[Sum]) -> list[list[Operation]]:
    """The distinct operations under `outputs`, grouped by kind, innermost first."""
    found = _operations(outputs)
    for operation in found:
        found += _operations(operation.arguments)
    stages = defaultdict(list)
    for operation in dict.fromkeys(found):
        stages[operation.depth, operation.name, operation.scalars].append(operation)
    return [stages[key] for key in sorted(stages)]
