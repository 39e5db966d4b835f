"""Flatten nested sums into their terms."""

import heapq
from dataclasses import dataclass

import numpy as np

from nnoa.analysis.curvature.facts import Facts, TooLargeError, may_have_gaps
from nnoa.graph.lowering.circuit import Kind

MAX_TERMS = 4_000_000


@dataclass(frozen=True, eq=False)
class Expansion:
    """Value r is `constant[r]` plus `weight * element` over the entries whose `row` is r."""

    row: np.ndarray
    id: np.ndarray
    weight: np.ndarray
    constant: np.ndarray


def expand(facts: Facts, x: np.ndarray, only: int = 0) -> Expansion:
    """The terms of flat values. Sums that have none of the flags `only` count as terms themselves."""
    constant, work = x["offset"].copy(), 0
    waiting: dict[int, list[tuple[np.ndarray, ...]]] = {}
    newest: list[int] = []
    found = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]

    def visit(row: np.ndarray, ids: np.ndarray, weight: np.ndarray) -> None:
        if len(ids) <= 2:  # as in a long chain of scalar additions, where grouping costs the most
            groups = [(facts.gates[facts.owner[id_]], slice(at, at + 1)) for at, id_ in enumerate(ids)]
        for gate, at in groups if len(ids) <= 2 else facts.by_gate(ids):
            part = row[at], ids[at], weight[at]
            if gate.kind is not Kind.SUM:
                found.append(part)
                continue
            owner = facts.owner[gate.start]
            if owner not in waiting:
                heapq.heappush(newest, -owner)
            waiting.setdefault(owner, []).append(part)

    visit(np.arange(len(x)), x["id"], x["scale"])
    while newest:
        owner = -heapq.heappop(newest)
        row, ids, weight = _merged(waiting.pop(owner))
        opened = (facts.flag[ids] & only != 0) | (not only)
        if not opened.all():
            found.append((row[~opened], ids[~opened], weight[~opened]))
            row, ids, weight = row[opened], ids[opened], weight[opened]
        width = facts.gates[owner].rows.shape[-1]
        work += len(ids) * width
        if work > MAX_TERMS:
            raise TooLargeError
        operands = facts.gates[owner].operands(ids)
        np.add.at(constant, row, weight * operands["offset"].sum(1))
        visit(row.repeat(width), operands["id"].ravel(), (operands["scale"] * weight[:, None]).ravel())
    row, ids, weight = _merged(found)
    if may_have_gaps(facts.flag[ids[weight == 0]]).any():  # such a term does not cancel
        raise TooLargeError
    return Expansion(row[weight != 0], ids[weight != 0], weight[weight != 0], constant)


def _merged(parts: list) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The entries of all parts, with the weights of equal ones added."""
    if len(parts) == 1 and len(parts[0][0]) == 1:
        return parts[0]
    row, ids, weight = map(np.concatenate, zip(*parts, strict=True))
    stride = ids.max(initial=0) + 1
    keys, place = np.unique(row * stride + ids, return_inverse=True)
    return keys // stride, keys % stride, np.bincount(place, weight, len(keys))
