"""What follows where a logarithm or a power may be NaN or infinite."""

from math import inf
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from nnoa.analysis.enclosure.relax import Range, domain
from nnoa.analysis.tape.layers import (
    LINEAR,
    Bend,
    Dense,
    Gather,
    Layer,
    Product,
    Select,
    Tape,
    Total,
    Unknown,
    pick,
)
from nnoa.graph.lowering.curves import LOG, POWER

_HIDDEN: WeakKeyDictionary[Tape, tuple[list[bool], list[bool]]] = WeakKeyDictionary()


class Undefined:
    """Follows one pass over a tape, and adjusts the ranges that its nonlinear layers are relaxed on."""

    def __init__(self, tape: Tape, instance: Tensor | None, rows: int) -> None:
        self._instance, (self._hides_nan, self._hides_infinity) = instance, what_later_layers_hide(tape)
        self._suspect: dict[int, Tensor] = {}  # [B]: the layer may hold a NaN somewhere in the box
        self.empty = torch.zeros(rows, dtype=torch.bool, device=tape.device)  # the outputs always do
        self.beyond: dict[
            int, Tensor
        ] = {}  # [B, width]: a curve's range leaves its domain, and may be hidden

    @property
    def suspect(self) -> Tensor:
        """[B]: some layer may hold a NaN that the outputs do not show."""
        return torch.stack([torch.zeros_like(self.empty), *self._suspect.values()]).any(0)

    def follow(self, index: int, layer: Layer, ranges: list[Range]) -> list[Range]:
        """Call it for every layer in turn; a linear one needs no ranges."""
        suspects = [self._suspect[source] for source in layer.sources if source in self._suspect]
        if isinstance(layer, Bend) and layer.curve in (LOG, POWER):
            (lo, hi), p = (
                ranges[0],
                None if layer.parameter is None else pick(layer.parameter, self._instance),
            )
            inside = domain(layer.curve, p, lo, hi)
            if self._hides_nan[index]:
                singular = lo <= 0 if p is None else (lo <= 0) & (hi >= 0) & (p < 0)
                self.beyond[index] = inside[0] > lo
                suspects.append((singular | self.beyond[index]).any(1))
            else:
                self.empty |= (inside[1] > hi).any(1)
            if p is None and not self._hides_infinity[index]:  # so that x * log(x) is bounded near 0
                least = torch.finfo(lo.dtype).tiny * torch.finfo(lo.dtype).eps
                ranges = [(lo.clamp(min=least), hi.clamp(min=least))]
        if isinstance(layer, Unknown):
            suspects.append(torch.ones_like(self.empty))
        if suspects:
            suspect = torch.stack(suspects).any(0)
            if isinstance(layer, Bend) and layer.curve.jumps:  # a comparison with NaN is false
                ranges = [(ranges[0][0].masked_fill(suspect[:, None], -inf), ranges[0][1])]
            self._suspect[index] = suspect
        return ranges


def what_later_layers_hide(tape: Tape) -> tuple[list[bool], list[bool]]:
    """For each layer, whether the outputs could be finite though it holds a NaN, or an infinity."""
    if tape in _HIDDEN:
        return _HIDDEN[tape]
    nan, infinity = [False] * len(tape.layers), [False] * len(tape.layers)
    for index, layer in reversed(list(enumerate(tape.layers))):
        hides = isinstance(layer, Select | Unknown) or (isinstance(layer, Bend) and layer.curve.jumps)
        for source in layer.sources:
            nan[source] |= nan[index] or hides
            infinity[source] |= infinity[index] or not isinstance(layer, (*LINEAR, Product))
    if any(isinstance(layer, Bend) and layer.curve in (LOG, POWER) for layer in tape.layers):
        nan = [hidden or not felt.all() for hidden, felt in zip(nan, _felt(tape), strict=True)]
    _HIDDEN[tape] = nan, infinity
    return nan, infinity


def _felt(tape: Tape) -> list[np.ndarray]:
    """The elements of each layer that reach an output through no weight of zero.

    A dense layer may stand for a running sum or a pooling, where such a weight passes on no NaN.
    """
    felt = [np.zeros(layer.width, bool) for layer in tape.layers]
    felt[-1][:] = True
    for layer, own in zip(tape.layers[::-1], felt[::-1], strict=True):
        sources = [felt[source] for source in layer.sources]
        parts = [own] * len(sources)
        if isinstance(layer, Gather):
            ends = np.cumsum([len(source) for source in sources])
            places = np.arange(layer.width) if layer.index is None else layer.index.cpu().numpy()
            parts = np.split(np.bincount(places[own], minlength=ends[-1]) > 0, ends[:-1])
        elif isinstance(layer, Total):
            parts = [own.repeat(len(sources[0]) // layer.width)]
        elif isinstance(layer, Dense):
            links = (layer.matrices != 0).cpu().numpy()
            which = np.zeros((1, 1), int) if layer.which is None else layer.which.cpu().numpy()
            parts = [_through(own.reshape(-1, links.shape[2]), links, which).ravel()]
        for source, part in zip(sources, parts, strict=True):
            source |= part
    return felt


def _through(felt: np.ndarray, links: np.ndarray, which: np.ndarray) -> np.ndarray:
    """[I, K]: the inputs that are linked to a felt output [I, J], in every instance."""
    found = np.ones((len(felt), links.shape[1]), bool)
    for number, matrix in enumerate(links):
        rows = np.broadcast_to((which == number).any(0), len(felt))
        found[rows] &= felt[rows].astype(np.float32) @ matrix.T > 0
    return found
