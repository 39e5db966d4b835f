"""Interval bounds on functions of one element, and on their first two derivatives, over cells of its range.

A *jet* is an array [value, slope or bend; least or greatest; element; cell]. A kink is an infinite bend.
"""

import numpy as np

from nnoa.analysis.curvature.facts import Facts, TooLargeError, interval_product
from nnoa.graph.lowering.circuit import Gate, Kind
from nnoa.graph.lowering.curves import POWER

MAX_OPERANDS = 450_000
WHOLE_LINE = np.array([-np.inf, np.inf])[:, None, None]


class Lineage:
    """The steps from some elements' sources to those elements."""

    def __init__(self, facts: Facts, ids: np.ndarray) -> None:
        self.sources, self.home = np.unique(facts.source[ids], return_inverse=True)
        seen, frontier, self.size = np.zeros(facts.size, bool), ids, 0
        seen[0] = seen[self.sources] = seen[ids] = True
        while len(frontier):
            groups = list(facts.by_gate(frontier))
            self.size += sum(len(at) * gate.rows.shape[-1] for gate, at in groups)
            if self.size > MAX_OPERANDS:
                raise TooLargeError
            found = np.concatenate([gate.operands(frontier[at])["id"].ravel() for gate, at in groups])
            frontier = np.unique(found[~seen[found]])
            seen[frontier] = True
        self.ids = np.flatnonzero(seen)
        self.targets = np.searchsorted(self.ids, ids)
        made = np.flatnonzero(facts.source[self.ids] != self.ids)
        self.steps = [(gate, made[at]) for gate, at in facts.by_gate(self.ids[made])]
        self.switches = [(gate, at) for gate, at in self.steps if gate.kind is Kind.MAXIMUM or _jumps(gate)]
        self.jumps = any(_jumps(gate) for gate, _ in self.switches)

    def jets(self, cells: np.ndarray) -> np.ndarray:
        """The targets' jets over cells [2, source, cell] of their sources."""
        return self.table(cells)[:, :, self.targets]

    def table(self, cells: np.ndarray) -> np.ndarray:
        """The jets of all of `ids`."""
        table = np.zeros((3, 2, len(self.ids), cells.shape[2]))
        at = np.searchsorted(self.ids, self.sources)
        table[0][:, at], table[1][:, at] = cells, 1.0
        for gate, at in self.steps:
            made = _step(gate, self.ids[at], self.operand_jets(table, gate, at))
            table[:, :, at] = np.where(np.isnan(made), WHOLE_LINE, made)
        return table

    def operand_jets(self, table: np.ndarray, gate: Gate, at: np.ndarray) -> np.ndarray:
        operands = gate.operands(self.ids[at])
        jets = table[:, :, np.searchsorted(self.ids, operands["id"])] * operands["scale"][..., None]
        jets = np.where(operands["scale"][..., None] < 0, jets[:, ::-1], jets)
        jets[0] += operands["offset"][..., None]
        return jets


def _jumps(gate: Gate) -> bool:
    return gate.curve is not None and gate.curve.jumps


def _step(gate: Gate, ids: np.ndarray, jets: np.ndarray) -> np.ndarray:
    """The jets of a gate's elements, from those of their operands along the last axis but one."""
    if gate.kind is Kind.SUM:
        return jets.sum(3)
    if gate.kind is Kind.MAXIMUM:
        return _maximum(jets)
    if gate.kind is Kind.SELECT:
        return _choice(*np.moveaxis(jets, 3, 0))
    a, times = jets[:, :, :, 0], interval_product
    if gate.kind is Kind.PRODUCT:
        b = jets[:, :, :, 1]
        bend = times(a[2], b[0]) + 2 * times(a[1], b[1]) + times(a[0], b[2])
        return np.array([times(a[0], b[0]), times(a[1], b[0]) + times(a[0], b[1]), bend])
    assert gate.curve is not None
    if gate.curve.jumps:
        ends = gate.curve.value(a[0], np.zeros(()))
        return np.array([ends, *[np.where(ends[0] == ends[1], 0.0, WHOLE_LINE)] * 2])
    p, (lo, hi) = gate.parameter[ids - gate.start, None], a[0]
    f = gate.curve.ranges(lo, hi, p)
    undefined = gate.curve.one_sided(p) & np.where((gate.curve is POWER) & (p > 0), lo < 0, lo <= 0)
    squared = np.array([np.maximum(np.maximum(a[1, 0], -a[1, 1]), 0), np.abs(a[1]).max(0)]) ** 2
    made = np.array([f[0], times(f[1], a[1]), times(f[2], squared) + times(f[1], a[2])])
    return np.where(undefined | np.isnan(f).any((0, 1)), np.nan, made)


def _choice(condition: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    either = np.full(first.shape, np.nan)
    either[0] = np.minimum(first[0, 0], second[0, 0]), np.maximum(first[0, 1], second[0, 1])
    return np.where(condition[0, 0] > 0.5, first, np.where(condition[0, 1] < 0.5, second, either))


def _maximum(jets: np.ndarray) -> np.ndarray:
    live = jets[0, 1] >= jets[0, 0].max(1, keepdims=True)
    made = np.stack(
        [np.where(live, jets[:, 0], np.inf).min(2), np.where(live, jets[:, 1], -np.inf).max(2)], 1
    )
    made[0] = jets[0].max(2)
    made[2, 1][live.sum(1) > 1] = np.inf
    return made
