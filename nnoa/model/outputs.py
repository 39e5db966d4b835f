"""From the outputs that rows read to the calls of a standard form, whose inputs are affine."""

import hashlib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import accumulate

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from nnoa.model.composite import compose
from nnoa.model.directions import distinct_rows
from nnoa.model.entries import Entries, join
from nnoa.model.evaluate import Matrices, call_form
from nnoa.model.form import CallForm
from nnoa.model.registry import Call, Registry, Source

_MOST_ROWS = 8  # An element that more rows read is an output of its own, or each would get a copy of it.
_MOST_FORMULAS = 8  # More unconnected formulas than this are joined, for the sake of loops.
_KEPT = 6  # arrangements: a solve uses up to four, and parameters may change which outputs are read


@dataclass(frozen=True, eq=False)
class Outputs:
    """Some entries, with their columns counting the outputs of `calls` from 0."""

    calls: tuple[Call, ...]
    entries: Entries

    @property
    def size(self) -> int:
        return sum(call.span.size for call in self.calls)

    def call_forms(
        self, registry: Registry, parameters: Mapping[str, np.ndarray], matrices: Matrices
    ) -> tuple[CallForm, ...]:
        starts = accumulate((call.span.size for call in self.calls), initial=0)
        return tuple(
            call_form(call, registry, parameters, start, matrices)
            for call, start in zip(self.calls, starts, strict=False)
        )


def arrange(registry: Registry, entries: Entries) -> Outputs:
    """The part of the entries that reads outputs. Equal parts get the same calls, so batches share traces."""
    read = entries.where(entries.columns < 0)
    sources = registry.sources_in(read.columns)
    if all(source.function is None and source.depth == 0 for source in sources):
        return _plain(sources, read)
    read = read.collected()
    digest = hashlib.blake2b(np.array([read.size]).data)
    for array in (read.rows, read.columns, read.factors, read.values):
        digest.update(array.tobytes())
    key, kept = digest.digest(), registry.arranged
    found = kept.get(key) or _composed(registry, read)
    registry.arranged = dict([*((k, v) for k, v in kept.items() if k != key), (key, found)][-_KEPT:])
    return found


def _plain(sources: list[Source], read: Entries) -> Outputs:
    """Calls on affine inputs that nothing nonlinear reads go into the form as they are."""
    shift = np.cumsum([0, *(source.span.size for source in sources)])[:-1] - _starts(sources)
    places = -1 - read.columns + shift[_owners(sources, read.columns)]
    return Outputs(tuple(s for s in sources if isinstance(s, Call)), replace(read, columns=places))


def _composed(registry: Registry, read: Entries) -> Outputs:
    sources = registry.sources_behind(read.columns)
    if not sources:  # Its terms have cancelled.
        return _plain([], read)
    label = _groups(sources, read)
    of_entry = label[_owners(sources, read.columns)]
    plain = _plain([sources[i] for i in np.flatnonzero(label < 0)], read.where(of_entry < 0))
    calls, parts = list(plain.calls), [plain.entries]
    groups = defaultdict(list)
    for source, number in zip(sources, label.tolist(), strict=True):
        groups[number].append(source)
    size = sum(call.span.size for call in calls)
    for number in np.unique(of_entry[of_entry >= 0]).tolist():
        outputs, uses = _sums(read.where(of_entry == number))
        calls.append(compose(registry, groups[number], outputs))
        parts.append(replace(uses, columns=uses.columns + size))
        size += outputs.size
    return Outputs(tuple(calls), join(parts, read.size))


def _groups(sources: list[Source], read: Entries) -> np.ndarray:
    """A label for each source: one for all that go into one composite, and -1 for a plain call.

    A source goes with those that it reads, so that each module runs once. Operations that lead to no module
    also go with their neighbours in a row.
    """
    count = len(sources)
    columns = [[operand.columns for operand in source.operands] for source in sources]
    readers = np.repeat(np.arange(count), [sum(map(len, own)) for own in columns])
    flat = np.concatenate([np.zeros(0, np.int64), *(part for own in columns for part in own)])
    label = _components(count, readers[flat < 0], _owners(sources, flat[flat < 0]))
    is_call = np.array([source.function is None for source in sources], bool)
    algebra = np.bincount(label, is_call)[label] == 0
    owner = _owners(sources, read.columns)
    rows, linked = read.rows[algebra[owner]], label[owner[algebra[owner]]]
    same = rows[1:] == rows[:-1]
    label = _components(count, linked[1:][same], linked[:-1][same])[label]
    if len(np.unique(label[algebra])) > _MOST_FORMULAS:
        label[algebra] = label[algebra][0]
    return np.where(is_call & (np.bincount(label)[label] == 1), -1, label)


def _sums(read: Entries) -> tuple[Entries, Entries]:
    """The outputs for a composite to give, and `read` in terms of them.

    A row's terms are added up inside, as they may curve the right way only together: x @ Q @ x does.
    A parameter that multiplies them stays outside.
    """
    _, element, uses = np.unique(read.columns, return_inverse=True, return_counts=True)
    apart = np.where(uses[element] > _MOST_ROWS, read.columns, 0)
    order = np.lexsort((apart, read.factors, read.rows))
    keys = np.stack([read.rows, read.factors, apart])[:, order]
    new = np.concatenate([[True], (keys[:, 1:] != keys[:, :-1]).any(0)])
    (firsts,) = new.nonzero()
    number, values = new.cumsum() - 1, read.values[order]
    unit = np.sign(values[firsts]) * np.maximum.reduceat(np.abs(values), firsts)
    sums = Entries(len(firsts), number, read.columns[order], np.zeros_like(number), values / unit[number])
    outputs, label, multiple = distinct_rows(sums)
    return outputs, Entries(read.size, keys[0, firsts], label, keys[1, firsts], unit * multiple)


def _starts(sources: list[Source]) -> np.ndarray:
    return np.array([source.span.start for source in sources], np.int64)


def _owners(sources: list[Source], columns: np.ndarray) -> np.ndarray:
    return _starts(sources).searchsorted(-1 - columns, "right") - 1


def _components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    links = sp.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]
