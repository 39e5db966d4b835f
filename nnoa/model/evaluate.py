"""The numbers that expressions and calls come to, given the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from nnoa.errors import ModelError
from nnoa.model.constants import read_only
from nnoa.model.entries import Entries, add_up, cancelled
from nnoa.model.expression import Expression
from nnoa.model.form import CallForm
from nnoa.model.quotients import as_quotients, weights_of_quotients
from nnoa.model.registry import Call, Registry, narrowed


def constants(entries: Entries, values: np.ndarray) -> np.ndarray:
    """The part of each element that reads nothing, where `values` are the entries' coefficients."""
    fixed = entries.columns == 0
    return add_up(entries.rows[fixed], values[fixed], entries.size)


class Matrices:
    """Makes sparse matrices, and gives the last one again while its entries have the same values."""

    def __init__(self) -> None:
        self._last: dict[Entries, tuple[np.ndarray, sp.csr_array]] = {}

    def of(
        self, entries: Entries, values: np.ndarray, places: np.ndarray, shape: tuple[int, int]
    ) -> sp.csr_array:
        used, last = values[places >= 0], self._last.get(entries)
        if last is None or last[1].shape != shape or not np.array_equal(last[0], used):
            last = self._last[entries] = used, sparse_matrix(entries, values, places, shape)
        return last[1]


def sparse_matrix(
    entries: Entries, values: np.ndarray, places: np.ndarray, shape: tuple[int, int]
) -> sp.csr_array:
    """The entries whose place is not negative, in canonical form, with the 32-bit indices of solvers."""
    kept = places >= 0
    coordinates = (entries.rows[kept].astype(np.int32), places[kept].astype(np.int32))
    matrix = sp.csr_array((values[kept], coordinates), shape=shape)
    if matrix.nnz < len(coordinates[0]):
        sizes = sp.csr_array((np.abs(values[kept]), coordinates), shape=matrix.shape)
        matrix.data = cancelled(matrix.data, sizes.data)
    matrix.eliminate_zeros()
    return matrix


def data_value(data: Expression, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
    entries, registry = data._entries, data._registry
    coefficients = entries.values if registry is None else registry.coefficients(entries, parameters)
    values = np.bincount(entries.rows, coefficients, entries.size)
    if np.isnan(values).any():
        raise ModelError(f"The parameters make {data!r} NaN.")
    return read_only(narrowed(values.reshape(data.shape), data._dtype))


def call_form(
    call: Call, registry: Registry, parameters: Mapping[str, np.ndarray], start: int, matrices: Matrices
) -> CallForm:
    (operand,) = call.operands
    values = registry.coefficients(operand, parameters)
    if not np.isfinite(values).all():
        raise ModelError(f"The parameters make an input of module {call.span.name!r} NaN or infinite.")
    inputs = matrices.of(operand, values, operand.columns - 1, (operand.size, registry.count))
    offset = constants(operand, values)
    context = tuple(data_value(data, parameters) for data in call.context)
    outputs = slice(start, start + call.span.size)
    _, divisor = as_quotients(operand, values, _divisors(registry, parameters))
    return CallForm(call.invocation, inputs, offset, context, outputs, call.span.token, divisor)


def _divisors(registry: Registry, parameters: Mapping[str, np.ndarray]) -> dict[float, float]:
    """Those of the constants, and those that the parameters come to."""
    divisors = dict(registry.divisors)
    for quotient, by in registry.divisions:
        entries = replace(quotient, values=registry.coefficients(quotient, parameters))
        with np.errstate(invalid="ignore"):
            divisors |= weights_of_quotients(
                entries, np.bincount(by.rows, registry.coefficients(by, parameters), by.size)
            )
    return divisors


def evaluate(
    entries: Entries,
    registry: Registry,
    parameters: Mapping[str, np.ndarray],
    points: np.ndarray,
    known: dict[str, np.ndarray],
) -> np.ndarray:
    """The entries' values [B, size] at points [B, n]. Calls are run and added to `known`, unless in it."""
    # A row for each column. The negative ones, which are outputs, count from the end.
    table = np.zeros((1 + registry.count + registry.output_count, len(points)))
    divisors = _divisors(registry, parameters)
    table[0], table[1 : 1 + registry.count] = 1.0, points.T

    def value(read: Entries) -> np.ndarray:
        values, divisor = as_quotients(read, registry.coefficients(read, parameters), divisors)
        sums = (sparse_matrix(read, values, read.columns % len(table), (read.size, len(table))) @ table).T
        return sums if divisor is None else sums / divisor

    for source in registry.sources_behind(entries.columns, known):
        token = source.span.token
        if source.function is not None:
            with np.errstate(all="ignore"):  # An element that is NaN may never be read.
                outputs = source.function(*map(value, source.operands))
        elif isinstance(source, Call):
            if token not in known:
                context = [data_value(data, parameters) for data in source.context]
                known[token] = registry.runner.outputs(source.invocation, value(*source.operands), context)
            outputs = np.atleast_2d(known[token])
        table[::-1][source.span.place] = outputs.T
    return value(entries)
