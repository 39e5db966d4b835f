"""From a problem's declarations to its standard form."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from nnoa.errors import ModelError
from nnoa.model.constraint import Constraint, plain_rows
from nnoa.model.entries import Entries, add_up, join
from nnoa.model.evaluate import Matrices, constants
from nnoa.model.expression import Expression
from nnoa.model.form import Rule, Span, StandardForm
from nnoa.model.names import element_name
from nnoa.model.outputs import Outputs, arrange
from nnoa.model.registry import Registry
from nnoa.model.switches import restate

_SIDES = {"<=": 1.0, ">=": -1.0, "==": 0.0}


class Compiler:
    """Forms for one problem under any parameters. They share the matrices that those leave alone."""

    def __init__(self, registry: Registry, objective: Expression, sign: float) -> None:
        self._registry, self._objective, self._sign = registry, Constraint(objective, "=="), sign
        self._rows: _Rows | None = None

    def __call__(self, changes: Mapping[Any, Any] | None = None) -> StandardForm:
        """The form for the current parameters, with `changes`. It has only the calls that are used."""
        registry, sign, rows = self._registry, self._sign, self._rows
        parameters = registry.parameter_values(changes)
        blocks = [*plain_rows(registry.constraints, registry, parameters), self._objective]
        if rows is None or list(map(id, blocks)) != list(map(id, rows.blocks)):
            rows = self._rows = _Rows(registry, blocks)
        entries, values = rows.entries, registry.coefficients(rows.entries, parameters)
        constant = constants(entries, values)
        _check_numbers(registry, rows, values, constant)
        matrix, cost = _apart(rows.matrices, entries, values, entries.columns - 1, registry.count)
        lb, ub, integer = registry.box()
        form = StandardForm(
            lb=lb,
            ub=ub,
            integer=integer,
            cost=sign * cost + 0.0,
            constant=float(sign * constant[-1] + 0.0),
            sign=sign,
            matrix=matrix,
            row_lo=np.where(rows.side > 0, -np.inf, 0.0 - constant)[:-1],
            row_hi=np.where(rows.side < 0, np.inf, 0.0 - constant)[:-1],
            variables=tuple(registry.variables),
            constraints=rows.spans[:-1],
            parameters=parameters,
            **self._output_fields(rows.outputs, parameters, rows.matrices),
        )
        restated, extended = restate(entries, np.append(rows.side[:-1], sign), registry, parameters)
        if restated is entries:
            return form
        fields = self._output_fields(arrange(registry, restated), extended, Matrices())
        return replace(form, **fields, written=form)

    def _output_fields(
        self, outputs: Outputs, parameters: Mapping[str, np.ndarray], matrices: Matrices
    ) -> dict[str, Any]:
        entries, values = outputs.entries, self._registry.coefficients(outputs.entries, parameters)
        matrix, cost = _apart(matrices, entries, values, entries.columns, outputs.size)
        calls = outputs.call_forms(self._registry, parameters, matrices)
        return {"calls": calls, "output_matrix": matrix, "output_cost": self._sign * cost + 0.0}


class _Rows:
    """The entries of all constraints. The objective is the last row."""

    def __init__(self, registry: Registry, blocks: list[Constraint]) -> None:
        parts: list[Entries] = []
        spans: list[Span] = []
        offsets, size = [], 0
        for name, block in zip([*registry.constraints, "objective"], blocks, strict=True):
            body, unset = block._body, None if block._unset is None else block._unset._entries
            paired = block._unset is not None and block._unset.ndim < body.ndim
            spans.append(Rule(name, size, body.shape, effect=block._effect, paired=paired, unset=unset))
            parts += body._parts
            offsets += [size] * len(body._parts)
            size += body.size
        self.blocks, self.spans, self.entries = blocks, tuple(spans), join(parts, size, offsets)
        self.side = np.repeat([_SIDES[block._sense] for block in blocks], [span.size for span in spans])
        self.outputs, self.matrices = arrange(registry, self.entries), Matrices()


def _apart(
    matrices: Matrices, entries: Entries, values: np.ndarray, places: np.ndarray, width: int
) -> tuple[sp.csr_array, np.ndarray]:
    """The matrix of the constraints, and the objective's row."""
    last = entries.rows == entries.size - 1
    (costs,) = (last & (places >= 0)).nonzero()
    matrix = matrices.of(entries, values, np.where(last, -1, places), (entries.size - 1, width))
    return matrix, add_up(places[costs], values[costs], width)


def _check_numbers(registry: Registry, rows: _Rows, values: np.ndarray, constant: np.ndarray) -> None:
    """Constants were checked when they were used, but parameters and overflow can still spoil a row."""
    entries, spans = rows.entries, rows.spans
    never_binds = (rows.side > 0) & (constant == -np.inf) | (rows.side < 0) & (constant == np.inf)
    spoilt = ~np.isfinite(constant) & ~never_binds
    spoilt[entries.rows[~np.isfinite(values) & (entries.columns != 0)]] = True
    if spoilt.any():
        row = int(spoilt.argmax())
        culprits = (entries.rows == row) & ~np.isfinite(values)
        names = registry.parameters_behind(entries.where(culprits))
        where = "The objective" if row == entries.size - 1 else f"Constraint '{element_name(spans, row)}'"
        remedy = f"Check parameter {', '.join(map(repr, names))}." if names else "Scale its numbers down."
        raise ModelError(f"{where} has a NaN or infinite coefficient. {remedy}")
