"""The range and the curvature of sums of outputs, over the declared bounds."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nnoa.model.entries import Entries
from nnoa.model.evaluate import Matrices, sparse_matrix
from nnoa.model.form import StandardForm
from nnoa.model.outputs import arrange
from nnoa.model.registry import Registry

_USEFUL = 1e15  # A master can do nothing with a larger coefficient.
_PADDING = 1e-6  # of a range's size, so that no rounding reaches its end


@dataclass(frozen=True, eq=False)
class Survey:
    """For each row. An infinite end means that none is known."""

    lo: np.ndarray
    hi: np.ndarray
    convex: np.ndarray  # proved, if that was asked for
    concave: np.ndarray
    obstacle: str = ""  # an operation that has no enclosure


def survey(
    entries: Entries, registry: Registry, parameters: Mapping[str, np.ndarray], prove: bool = False
) -> Survey:
    """Of the part of the entries that reads outputs, with the modules' present weights."""
    found = arrange(registry, entries)
    calls, values = (
        found.call_forms(registry, parameters, Matrices()),
        registry.coefficients(found.entries, parameters),
    )
    matrix = sparse_matrix(found.entries, values, found.entries.columns, (entries.size, found.size))
    size, (lb, ub, integer) = entries.size, registry.box()
    if not calls:
        return Survey(np.zeros(size), np.zeros(size), np.ones(size, bool), np.ones(size, bool))
    form = StandardForm(
        lb=lb,
        ub=ub,
        integer=integer,
        cost=np.zeros(len(lb)),
        output_cost=np.zeros(matrix.shape[1]),
        constant=0.0,
        sign=1.0,
        matrix=sp.csr_array((size, len(lb))),
        output_matrix=matrix,
        row_lo=np.full(size, -np.inf),
        row_hi=np.full(size, np.inf),
        calls=calls,
        variables=tuple(registry.variables),
        constraints=(),
        parameters=parameters,
    )
    seen = registry.runner.survey(form, prove)
    lo = np.where(np.abs(seen.lo) < _USEFUL, seen.lo, -np.inf)
    hi = np.where(np.abs(seen.hi) < _USEFUL, seen.hi, np.inf)
    room = _PADDING * np.nan_to_num(np.abs([lo, hi]), posinf=0.0).max(0)
    return Survey(lo - room, hi + room, seen.convex, seen.concave, seen.obstacle)
