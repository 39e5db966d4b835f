"""The lines below and above a nonlinear layer that a backward row passes through, and how to tune them."""

from typing import NamedTuple

import torch
from torch import Tensor

from nnoa.analysis.enclosure.relax import Planes, Range
from nnoa.analysis.tape.functions import RELU
from nnoa.analysis.tape.layers import Bend, Larger, Layer, Sum, pick


class Lines(NamedTuple):
    """The layer lies above `low` plus each source times its slope. All tensors are [B, width].

    It lies below that plus `gap`, and for a kink plus `turn` times the first source. The sources are the
    exact values of their maps, so `low` and `gap` hold the rounding.
    """

    sources: tuple[int, ...]
    slopes: tuple[Tensor, ...]
    low: Tensor
    gap: Tensor
    turn: Tensor | None = None
    pace: Tensor | None = None  # of a kink that may switch, one over a quarter of its source's range

    def follow(self, z: list[Tensor], weights: Tensor, rate: float) -> tuple[Tensor, "Lines"]:
        """The value at sources z, on the lines that a row of `weights` takes; and lines that do better there.

        Below a kink, any slope from 0 to 1 is valid.
        """
        above = weights.sign().clamp_(max=0)  # -1 on the upper line
        rise = self.gap if self.turn is None else torch.addcmul(self.gap, self.turn, z[0])
        value = torch.addcmul(self.low, rise, above, value=-1)
        for slope, source in zip(self.slopes, z, strict=True):
            value.addcmul_(slope, source)
        if self.turn is None or self.pace is None:
            return value, self
        step = (z[0] * self.pace).clamp_(-1, 1)
        slope = torch.addcmul(self.slopes[0], step, above.add_(1), value=rate).clamp_(0, 1)
        turn = (self.turn + self.slopes[0]).sub_(slope)
        return value, self._replace(slopes=(slope, *self.slopes[1:]), turn=turn)


def kink_of(layer: Layer) -> int | None:
    """The source whose sign alone decides which linear piece a layer is on."""
    return layer.sources[-1] if isinstance(layer, Bend | Larger) and layer.curve is RELU else None


def scaled_sum(layer: Sum, ranges: list[Range], instance: Tensor | None, rounding: float) -> Planes:
    """The planes of a sum whose scales differ by instance, so that no map can hold it. They are exact."""
    one = torch.ones_like(ranges[0][0])
    slopes = tuple(one if scale is None else pick(scale, instance) * one for scale in layer.scales)
    lo = hi = middle = 0 * one if layer.offset is None else pick(layer.offset, instance) * one
    size = middle.abs()
    for slope, ends in zip(slopes, ranges, strict=True):
        least, most = torch.stack(ends).mul_(slope).aminmax(dim=0)
        lo, hi, size = lo + least, hi + most, size + torch.maximum(most, -least)
    radius = size * (rounding * (1 + len(slopes)))
    return Planes(slopes, middle, radius, lo - radius, hi + radius)


def first_lines(layer: Layer, relaxation: Planes, ranges: list[Range], noises: list[Tensor]) -> Lines:
    """From the parallel planes. Below a kink goes whichever of its two pieces is the longer."""
    slopes, middle, radius, *_ = relaxation
    if (kink := kink_of(layer)) is None:
        for slope, noise in zip(slopes, noises, strict=False):
            radius = torch.addcmul(radius, slope.abs(), noise)
        return Lines(layer.sources[: len(slopes)], slopes, middle - radius, 2 * radius)
    (lo, hi), chord, lower = ranges[-1], slopes[0], slopes[0].round()
    tuning = chord - lower, (radius.sign().mul_(4) / (hi - lo)).nan_to_num_(0.0, 0.0, 0.0)
    if isinstance(layer, Bend):
        noise = noises[0] * chord.ceil()
        return Lines((kink,), (lower,), -noise, (radius + noise).mul_(2), *tuning)
    noise, sources = noises[0] + noises[1] + noises[2], (kink, layer.sources[1])
    return Lines(sources, (lower, torch.ones_like(lower)), -noise, (radius + noise).mul_(2), *tuning)
