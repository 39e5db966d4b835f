"""Find the terms that depend on a few integer settings, and list those settings.

A block is a term's variables, plus the flags that switch them on and off. The rows that lie wholly
inside it say which integer settings are possible, and what range each leaves the other variables.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from nnoa.search.program import Program

SHORT_ROW = 24
MAX_FLAGS_IN_ROW = 8


@dataclass(frozen=True)
class _Limits:
    variables: int
    settings: int
    copies: int


WORTHWHILE = _Limits(24, 16, 48)  # beyond this a hull costs the master more than it gains
AFFORDABLE = _Limits(200, 1024, 1500)  # for a term that is convex only with its integers fixed


@dataclass(frozen=True, eq=False)
class Block:
    variables: np.ndarray  # [k], sorted
    lo: np.ndarray  # [settings, k]; lo == hi for the integers
    hi: np.ndarray
    implied_rows: np.ndarray  # linear rows that the hull of the settings makes redundant
    required: bool  # a term here is not convex across settings, so they must not be mixed
    terms: list[int] = field(default_factory=list)


def find_blocks(
    program: Program,
    supports: sp.csr_array,
    wanted: np.ndarray,
    required: np.ndarray,
    tolerance: float,
    checkpoint: Callable[[], None],
) -> list[Block]:
    """Blocks for as many wanted terms as allow one. `supports` is [terms, n]."""
    sizes = np.diff(supports.indptr)
    small = wanted & (sizes > 0) & (sizes <= np.where(required, AFFORDABLE.variables, WORTHWHILE.variables))
    if not program.integer.any() or not small.any():
        return []
    rows = _ShortRows(program)
    blocks: list[Block] = []
    homes: dict[int, list[tuple[set[int], Block]]] = defaultdict(list)
    # Larger terms go first, so that smaller ones can share their blocks.
    for term in np.lexsort((-sizes, ~required)).tolist():
        if not small[term]:
            continue
        checkpoint()
        support = set(supports.indices[supports.indptr[term] : supports.indptr[term + 1]].tolist())
        members = support | rows.flags(support)
        key = min(support, key=lambda j: len(homes[j]))
        block = next((block for variables, block in homes[key] if members <= variables), None)
        if block is None:
            block = _enumerate(program, rows, members, bool(required[term]), tolerance)
            if block is None and required[term]:
                block = _enumerate(program, rows, support, True, tolerance)
            if block is None:
                continue
            blocks.append(block)
            variables = set(block.variables.tolist())
            for j in variables:
                homes[j].append((variables, block))
        block.terms.append(term)
    return blocks


class _ShortRows:
    """The linear rows short enough to lie inside a block, with fixed variables moved to the right."""

    def __init__(self, program: Program) -> None:
        fixed = program.lb == program.ub
        shift = program.matrix @ np.where(fixed, program.lb, 0.0)
        matrix = sp.csr_array(program.matrix @ sp.diags_array((~fixed).astype(float)))
        matrix.eliminate_zeros()
        self.lo, self.hi = program.row_lo - shift, program.row_hi - shift
        self.entries: dict[int, dict[int, float]] = {}
        self._by_rarest: dict[int, list[int]] = defaultdict(list)
        self._switches: dict[int, set[int]] = defaultdict(set)
        degree = np.bincount(matrix.indices, minlength=len(fixed)).tolist()
        binary = (program.integer & (program.ub - program.lb == 1)).tolist()
        start, columns, weights = matrix.indptr.tolist(), matrix.indices.tolist(), matrix.data.tolist()
        lengths = np.diff(matrix.indptr)
        for row in np.flatnonzero((lengths > 0) & (lengths <= SHORT_ROW)).tolist():
            span = slice(start[row], start[row + 1])
            entries = self.entries[row] = dict(zip(columns[span], weights[span], strict=True))
            self._by_rarest[min(entries, key=degree.__getitem__)].append(row)
            others = [j for j in entries if not binary[j]]
            if len(others) == 1 and len(entries) <= MAX_FLAGS_IN_ROW + 1:
                self._switches[others[0]].update(j for j in entries if binary[j])

    def flags(self, support: set[int]) -> set[int]:
        """The binaries that set the range of one of these variables."""
        return set().union(*(self._switches.get(j, ()) for j in support))

    def inside(self, members: set[int]) -> list[int]:
        rows = (row for j in members for row in self._by_rarest.get(j, ()))
        return sorted(row for row in rows if self.entries[row].keys() <= members)


def _enumerate(
    program: Program, rows: _ShortRows, members: set[int], required: bool, tolerance: float
) -> Block | None:
    variables = np.array(sorted(members))
    lb, ub, integer = program.lb[variables], program.ub[variables], program.integer[variables]
    limits = AFFORDABLE if required else WORTHWHILE
    if len(variables) > limits.variables or not integer.any() or not np.isfinite(ub - lb).all():
        return None
    own = np.array(rows.inside(members), dtype=int)
    dense = np.array([[rows.entries[row].get(j, 0.0) for j in variables.tolist()] for row in own.tolist()])
    dense = dense.reshape(len(own), len(variables))
    matrix, right = np.vstack([dense, -dense]), np.concatenate([rows.hi[own], -rows.lo[own]])
    matrix, right = matrix[np.isfinite(right)], right[np.isfinite(right)]
    rising, falling = np.maximum(matrix, 0.0), np.minimum(matrix, 0.0)

    lo, hi = lb[None], ub[None]
    for j in np.flatnonzero(integer):
        if len(lo) * (ub[j] - lb[j] + 1) > 8 * limits.settings:
            return None
        values = np.arange(lb[j], ub[j] + 1)
        lo, hi = np.repeat(lo, len(values), 0), np.repeat(hi, len(values), 0)
        lo[:, j] = hi[:, j] = np.resize(values, len(lo))
        possible = (lo @ rising.T + hi @ falling.T <= right + tolerance).all(1)
        lo, hi = lo[possible], hi[possible]
    if not 0 < len(lo) <= limits.settings:
        return None

    for j in np.flatnonzero(~integer):
        others = np.arange(len(variables)) != j
        room = right - (lo * others) @ rising.T - (hi * others) @ falling.T
        up, down = matrix[:, j] > 0, matrix[:, j] < 0
        hi[:, j] = np.maximum((room[:, up] / matrix[up, j]).min(1, initial=ub[j]), lb[j])
        lo[:, j] = np.minimum((room[:, down] / matrix[down, j]).max(1, initial=lb[j]), ub[j])
        # Crossed by rounding: the setting stays, as one point. Crossed for good: it goes.
        scale = np.abs(matrix[up | down, j]).min(initial=np.inf)
        possible = lo[:, j] - hi[:, j] <= 2 * tolerance / scale
        lo, hi = np.minimum(lo, hi)[possible], hi[possible]
    if len(lo) == 0 or (lo < hi).sum() > limits.copies:
        return None
    implied = own[np.count_nonzero(dense[:, ~integer], axis=1) <= 1]
    return Block(variables, lo, hi, implied, required)
