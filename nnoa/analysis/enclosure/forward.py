"""Enclosures that carry each value forward as a linear function of the inputs, give or take a radius.

A box costs about as many rows through the module as it has free inputs, plus two. On smooth layers the radius
shrinks with the square of the box's width. Plain intervals go alongside, being better on wide boxes.

Rounding is allowed for to first order: each operation may be off by `tape.rounding` of its operands' size,
and a long sum by more.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import torch
from torch import Tensor

from nnoa.analysis.enclosure.protocol import Enclosure, Plane
from nnoa.analysis.enclosure.relax import Range, relax
from nnoa.analysis.enclosure.undefined import Undefined
from nnoa.analysis.tape.functions import RELU
from nnoa.analysis.tape.layers import (
    LINEAR,
    Bend,
    Dense,
    Gather,
    Layer,
    Sum,
    Tape,
    Total,
    Unknown,
    gather,
    pick,
    times,
)

CHUNK = {"cpu": 131_072}  # numbers in one tensor: a CPU is fastest within its cache
DEVICE_CHUNK = 20_000_000
SMALL_MATRIX = 64  # entries: such a dense layer, as of a quadrature, carries intervals at little cost


class Found(NamedTuple):
    centre: Tensor  # [B, m]
    slopes: Tensor  # [B, m, d]
    radius: Tensor
    lo: Tensor
    hi: Tensor
    empty: Tensor  # [B]
    undecided: Tensor  # [B]: how many steps may lie inside the box

    def with_rows(self, rows: Tensor, other: "Found") -> "Found":
        return Found(*(old.index_copy(0, rows, new) for old, new in zip(self, other, strict=True)))

    def enclosure(self) -> Enclosure:
        lower, upper = (
            Plane(self.centre - self.radius, self.slopes),
            Plane(self.centre + self.radius, self.slopes),
        )
        return Enclosure(lower, upper, self.lo, self.hi, self.empty)


def enclose(
    tape: Tape, lo: Tensor, hi: Tensor, instance: Tensor | None = None, free: Tensor | None = None
) -> Enclosure:
    """Over the boxes [B, k]. The planes have slopes in the inputs `free` [d], which by default are all."""
    free = torch.arange(lo.shape[1], device=lo.device) if free is None else free
    return sweep(tape, lo, hi, instance, free).enclosure()


def sweep(
    tape: Tape, lo: Tensor, hi: Tensor, instance: Tensor | None, free: Tensor, sides: Sequence[bool] = ()
) -> Found:
    """`sides` holds each box's first undecided steps up or down, so that it covers only part of the box."""
    size = max(16, CHUNK.get(tape.device.type, DEVICE_CHUNK) // (tape.widest * max(1, len(free) // 2)))

    def run(rows: Tensor | slice, careful: bool) -> Found:
        lows, highs = lo[rows].split(size), hi[rows].split(size)
        owns = [None] * len(lows) if instance is None else instance[rows].split(size)
        chunks = zip(lows, highs, owns, strict=True)
        parts = [_Pass(tape, low, high, own, free, careful, sides).outputs() for low, high, own in chunks]
        return parts[0] if len(parts) == 1 else Found(*map(torch.cat, zip(*parts, strict=True)))

    found = run(slice(None), careful=bool(sides))  # all sides must find the same steps undecided
    (doubtful,) = (~found.radius.isfinite().all(1) & ~found.empty).nonzero(as_tuple=True)
    return found.with_rows(doubtful, run(doubtful, True)) if len(doubtful) and not sides else found


@dataclass(eq=False, slots=True)
class _Band:
    """centre + slopes . t, give or take the radius, and also within the interval if there is one."""

    centre: Tensor  # [B, w]
    slopes: Tensor  # [d, B, w]
    radius: Tensor
    interval: Range | None
    rounded: bool = False  # the radius already allows for the rounding of the value itself
    signed: bool = True  # it may be negative
    measured: tuple[Range, Tensor] | None = None


class _Pass:
    """A quick pass lets an infinity spoil all that it touches. A `careful` one confines it."""

    def __init__(
        self,
        tape: Tape,
        lo: Tensor,
        hi: Tensor,
        instance: Tensor | None,
        free: Tensor,
        careful: bool,
        sides: Sequence[bool] = (),
    ) -> None:
        self._sides, self._undecided = sides, lo.new_zeros(len(lo), dtype=torch.int64)
        self._tape, self._instance, self._careful = tape, instance, careful
        self._shape, self._undefined = (len(free), len(lo)), Undefined(tape, instance, len(lo))
        half = (hi - lo) / 2
        own = free[:, None, None] == torch.arange(lo.shape[1], device=lo.device)
        slopes, radius = torch.where(own, half, 0.0), half.masked_fill(own.any(0), 0)
        self._bands = {0: self._confined(_Band(lo + half, slopes, radius, (lo, hi)))}
        for index, layer in enumerate(tape.layers[1:], 1):
            self._bands[index] = self._confined(self._step(index, layer))
            for source in tape.finished[index]:
                del self._bands[source]

    def outputs(self) -> Found:
        band = self._confined(self._bands[len(self._tape.layers) - 1], always=True)
        (lo, hi), radius = self._measure(band)
        return Found(
            band.centre, band.slopes.permute(1, 2, 0), radius, lo, hi, self._undefined.empty, self._undecided
        )

    def _measure(self, band: _Band) -> tuple[Range, Tensor]:
        """A band's range and its radius, once its own value is rounded."""
        if band.measured is None:
            rounding, slopes = self._tape.rounding, band.slopes
            spread = (slopes[0].abs() if len(slopes) == 1 else slopes.abs().sum(0)).add_(band.radius)
            radius = band.radius
            if not band.rounded:
                size = band.centre.abs().add_(spread)
                radius = torch.add(radius, size, alpha=rounding)
                spread.add_(size, alpha=rounding)
            lo, hi = (band.centre - spread).nan_to_num_(-inf, neginf=-inf), spread.add_(band.centre)
            hi.nan_to_num_(inf, inf)
            if band.interval is not None:
                least, greatest = _widened(band.interval, rounding)
                lo, hi = torch.maximum(lo, least), torch.minimum(hi, greatest)
            band.measured = (lo, hi), radius
        return band.measured

    def _step(self, index: int, layer: Layer) -> _Band:
        bands = [self._bands[source] for source in layer.sources]
        ranges = [] if isinstance(layer, LINEAR) else [self._measure(band)[0] for band in bands]
        ranges = self._undefined.follow(index, layer, ranges)
        match layer:
            case Gather():
                return self._gather(layer, bands)
            case Sum():
                return self._sum(layer, bands)
            case Total():
                return self._total(layer, bands[0])
            case Dense():
                return self._dense(layer, bands[0])
            case Unknown():
                endless = self._filled(layer.width, inf)
                return _Band(
                    self._filled(layer.width, 0.0), self._flat(layer.width), endless, (-endless, endless)
                )
        slopes, centre, radius, lo, hi = relax(layer, ranges, self._instance, self._tape.rounding)
        if isinstance(layer, Bend) and layer.curve.jumps:
            centre, radius, lo, hi = self._take_sides(centre, radius, lo, hi)
        if (beyond := self._undefined.beyond.pop(index, None)) is not None:
            # A hidden NaN must pass for some number that is both between the planes and within the range.
            slopes = (slopes[0].masked_fill(beyond, 0),)
            centre, radius = ((lo + hi) / 2).where(beyond, centre), ((hi - lo) / 2).where(beyond, radius)
        made, is_relu = None, isinstance(layer, Bend) and layer.curve is RELU
        for m, band in zip(slopes, bands, strict=False):
            own = self._measure(band)[1]
            own = own.masked_fill(m == 0, 0) if self._careful else own
            centre = torch.addcmul(centre, m, band.centre)
            radius = torch.addcmul(radius, m if is_relu else m.abs(), own)
            made = m * band.slopes if made is None else made.addcmul_(m, band.slopes)
        assert made is not None
        return _Band(centre, made, radius, (lo, hi), signed=not is_relu)

    def _take_sides(self, centre: Tensor, radius: Tensor, lo: Tensor, hi: Tensor) -> tuple[Tensor, ...]:
        undecided = hi - lo == 1
        number = self._undecided[:, None] + undecided.cumsum(1)
        self._undecided = number[:, -1]
        for count, up in enumerate(self._sides, 1):
            held, value = undecided & (number == count), hi if up else lo
            centre, lo, hi = (torch.where(held, value, part) for part in (centre, lo, hi))
            radius = radius.masked_fill(held, 0)
        return centre, radius, lo, hi

    def _gather(self, layer: Gather, bands: list[_Band]) -> _Band:
        fields = zip(*((b.centre, b.slopes, b.radius, *self._interval(b)) for b in bands), strict=True)
        centre, slopes, radius, lo, hi = (gather(layer, list(parts)) for parts in fields)
        return _Band(centre, slopes, radius, (lo, hi))

    def _sum(self, layer: Sum, bands: list[_Band]) -> _Band:
        terms = [self._scaled(band, scale) for band, scale in zip(bands, layer.scales, strict=True)]
        if len(terms) > 1:  # they may cancel
            rounded = [self._before_a_sum(term, 0, True) for term in terms]
            fields = [(t.centre, t.slopes, r, *(i or ())) for t, (r, i) in zip(terms, rounded, strict=True)]
            centre, slopes, radius, lo, hi = (sum(parts[1:], parts[0]) for parts in zip(*fields, strict=True))
            terms = [_Band(centre, slopes, radius, (lo, hi), rounded=True)]
        if not terms:
            zero = self._filled(layer.width, 0.0)
            terms = [_Band(zero, self._flat(layer.width), zero, (zero, zero))]
        band = terms[0]
        if layer.offset is None:
            return band
        offset = pick(layer.offset, self._instance)
        noise = self._tape.rounding * offset.abs()
        interval = band.interval and (
            band.interval[0] + (offset - noise),
            band.interval[1] + (offset + noise),
        )
        return _Band(band.centre + offset, band.slopes, band.radius + noise, interval, band.rounded)

    def _scaled(self, band: _Band, scale: Tensor | None) -> _Band:
        if scale is None:
            return band
        scale, interval = pick(scale, self._instance), None
        if band.interval is not None:
            one, other = band.interval[0] * scale, band.interval[1] * scale
            interval = torch.minimum(one, other), torch.maximum(one, other)
        return _Band(band.centre * scale, band.slopes * scale, band.radius * scale.abs(), interval)

    def _total(self, layer: Total, band: _Band) -> _Band:
        radius, interval = self._before_a_sum(band, band.centre.shape[1] // layer.width, True)
        assert interval is not None
        fields = (band.centre, band.slopes, radius, *interval)
        centre, slopes, radius, lo, hi = (x.unflatten(-1, (layer.width, -1)).sum(-1) for x in fields)
        return _Band(centre, slopes, radius, (lo, hi))

    def _dense(self, layer: Dense, band: _Band) -> _Band:
        _, length, outputs = layer.matrices.shape
        radius, interval = self._before_a_sum(band, length, self._careful or length * outputs <= SMALL_MATRIX)

        def through(x: Tensor, matrices: Tensor, endless: float) -> Tensor:
            if not self._careful:
                return times(layer, x, matrices, self._instance)
            finite = x.isfinite()
            reached = times(layer, (~finite).to(x.dtype), matrices.abs(), self._instance) > 0
            return times(layer, x.masked_fill(~finite, 0), matrices, self._instance).masked_fill(
                reached, endless
            )

        if interval is not None:
            (lo, hi), up, down = interval, layer.matrices.clamp(min=0), layer.matrices.clamp(max=0)
            interval = (
                through(lo, up, -inf) + through(hi, down, -inf),
                through(hi, up, inf) + through(lo, down, inf),
            )
        centre, slopes = (times(layer, x, layer.matrices, self._instance) for x in (band.centre, band.slopes))
        return _Band(centre, slopes, through(radius, layer.magnitudes, inf), interval, rounded=True)

    def _before_a_sum(self, band: _Band, length: int, with_interval: bool) -> tuple[Tensor, Range | None]:
        """The terms' radius and interval, with room for the rounding of a sum of that length."""
        rounding, (lo, hi) = self._tape.rounding * (1 + length**0.5 / 4), self._interval(band)
        radius = torch.add(band.radius, torch.maximum(hi, -lo) if band.signed else hi, alpha=rounding)
        return radius, _widened((lo, hi), rounding) if with_interval else None

    def _interval(self, band: _Band) -> Range:
        return band.interval or self._measure(band)[0]

    def _confined(self, band: _Band, always: bool = False) -> _Band:
        """Where the linear function is lost, the interval stands in for it."""
        if not (self._careful or always):
            return band
        lost = ~(band.centre + band.radius + band.slopes.sum(0)).isfinite()
        lo, hi = _widened(self._interval(band), 0.0)
        half = ((hi - lo) / 2).nan_to_num(inf, inf, inf) if self._careful else torch.full_like(lo, inf)
        centre = torch.where(lost, (lo + half).nan_to_num(0.0, 0.0, 0.0), band.centre)
        return _Band(centre, band.slopes.masked_fill(lost, 0), torch.where(lost, half, band.radius), (lo, hi))

    def _filled(self, width: int, value: float) -> Tensor:
        return torch.full((self._shape[1], width), value, dtype=self._tape.dtype, device=self._tape.device)

    def _flat(self, width: int) -> Tensor:
        return self._filled(width, 0.0).expand(self._shape[0], -1, -1)


def _widened(interval: Range, rounding: float) -> Range:
    """Each end keeps its sign. One that is NaN becomes infinite."""
    lo, hi = interval
    lo, hi = torch.add(lo, lo.abs(), alpha=-rounding), torch.add(hi, hi.abs(), alpha=rounding)
    return lo.nan_to_num_(-inf, inf, -inf), hi.nan_to_num_(inf, inf, -inf)
