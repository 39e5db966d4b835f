"""The numbers that expressions and calls come to, given parameters and points."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from nnoa.errors import ModelError, UsageError
from nnoa.model.algebra import as_expression, holds_expression
from nnoa.model.expression import Expression
from nnoa.model.form import CallForm
from nnoa.model.registry import Call, Registry, narrowed
from nnoa.model.terms import Terms
from nnoa.result import Plan, find_span, read_only


def linear_parts(terms: Terms, values: np.ndarray, variables: int) -> tuple[sp.csr_array, np.ndarray]:
    """The matrix on the variables and the constant, where `values` are the terms' coefficients."""
    fixed = terms.columns == 0
    constant = np.bincount(terms.rows[fixed], values[fixed], terms.size).astype(float)
    return sparse_matrix(terms, values, terms.columns - 1, variables), constant


def sparse_matrix(terms: Terms, values: np.ndarray, places: np.ndarray, width: int) -> sp.csr_array:
    """The terms whose place is not negative, in canonical form, with the 32-bit indices of solvers."""
    kept = places >= 0
    coordinates = (terms.rows[kept].astype(np.int32), places[kept].astype(np.int32))
    matrix = sp.csr_array((values[kept], coordinates), shape=(terms.size, width))
    matrix.eliminate_zeros()
    return matrix


def data_value(data: Expression, registry: Registry, parameters: Mapping[str, np.ndarray]) -> np.ndarray:
    terms = data._terms
    values = np.bincount(terms.rows, registry.coefficients(terms, parameters), terms.size)
    if np.isnan(values).any():
        raise ModelError(f"The parameters make {data!r} NaN.")
    return read_only(narrowed(values.reshape(data.shape), data._dtype))


def call_form(
    call: Call, registry: Registry, parameters: Mapping[str, np.ndarray], start: int = 0
) -> CallForm:
    values = registry.coefficients(call.inputs, parameters)
    if not np.isfinite(values).all():
        raise ModelError(f"The parameters make an input of module {call.span.name!r} NaN or infinite.")
    inputs, offset = linear_parts(call.inputs, values, registry.count)
    context = tuple(data_value(data, registry, parameters) for data in call.context)
    outputs = slice(start, start + call.span.size)
    return CallForm(call.invocation, inputs, offset, context, outputs, call.span.token)


def value_in(plan: Plan, key: Any) -> np.ndarray:
    if not holds_expression(key):
        raise UsageError(
            f"Index a result with a variable, its name or an expression, not {type(key).__name__}. "
            "result.x holds all the variables, flat."
        )
    expression = as_expression(key)
    if expression._registry is None:
        return data_value(expression, Registry(), {}).copy()
    point = point_of(plan, expression)
    return values_at(point[None], expression, plan, known=plan._outputs)[0, ...]


def point_of(plan: Plan, *expressions: Expression) -> np.ndarray:
    """The plan's values for the variables that the expressions need, in their problem's order."""
    registry = expressions[0]._registry
    assert registry is not None
    columns = np.concatenate([expression._terms.columns for expression in expressions])
    columns = np.concatenate([columns, *(call.inputs.columns for call in registry.calls_in(columns))])
    point = np.zeros(registry.count)
    for span in registry.variables_in(columns):
        point[span.place] = plan._point()[find_span(plan._variables, span).place]
    return point


def values_at(
    points: np.ndarray, expression: Expression, plan: Plan, known: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The expression at points [B, n], under the plan's parameters. Calls not `known` are run."""
    registry, terms = expression._registry, expression._terms
    assert registry is not None
    parameters = dict(registry.parameters)
    for name in parameters.keys() & plan._parameters.keys():
        if plan._parameters[name].shape != parameters[name].shape:
            raise ModelError(f"Parameter {name!r} belongs to another problem than the one that was solved.")
        parameters[name] = plan._parameters[name]
    values = registry.coefficients(terms, parameters)
    matrix, constant = linear_parts(terms, values, registry.count)
    total = matrix @ points.T + constant[:, None]
    for call in registry.calls_in(terms.columns):
        outputs = known.get(call.span.token)
        if outputs is None:
            outputs = call.run(call_form(call, registry, parameters), points)
        places = -1 - terms.columns - call.span.start
        weights = sparse_matrix(terms, values, np.where(places < call.span.size, places, -1), call.span.size)
        total += weights @ np.atleast_2d(outputs).T
    return total.T.reshape(len(points), *expression.shape)
