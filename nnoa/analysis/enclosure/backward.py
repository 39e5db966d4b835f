"""Enclosures by backward substitution, after CROWN (Zhang and others, 2018) and alpha-beta-CROWN.

A row of weights on some layer goes back to the inputs, and takes the lower or the upper line of each
nonlinear element by its sign. Errors that a forward pass adds up can then cancel. Each layer's ranges come
from a forward pass, and rows narrow only those that matter: on a ReLU network, those that may switch.
"""

from dataclasses import dataclass
from math import inf

import torch
from torch import Tensor

from nnoa.analysis.enclosure import forward
from nnoa.analysis.enclosure.backward_lines import Lines, first_lines, kink_of, scaled_sum
from nnoa.analysis.enclosure.backward_maps import Map, fuse, is_fused
from nnoa.analysis.enclosure.protocol import Enclosure, Plane
from nnoa.analysis.enclosure.relax import Range, relax
from nnoa.analysis.enclosure.undefined import Undefined
from nnoa.analysis.tape.layers import LINEAR, Bend, Dense, Sum, Tape, pick

CHUNK = {"cpu": 16_000}  # numbers in one side of a batch of rows: a CPU is fastest within its cache
DEVICE_CHUNK = 10_000_000
NARROWED_WIDTH, NARROWED_DEPTH = 512, 24  # beyond either, a row for each element costs more than it saves
UNEXPLAINED = 0.002  # of a range: keeps an input with a faint slope from taking all the blame
RATE, DECAY, SOFTNESS = 0.5, 0.8, 0.5


class Backward:
    """What all passes over one tape share. Use `of` to make one."""

    def __init__(self, tape: Tape, maps: dict[int, Map]) -> None:
        self.tape, self.maps, self.output = tape, maps, len(tape.layers) - 1
        self.nonlinear = [i for i, layer in enumerate(tape.layers) if i and not isinstance(layer, LINEAR)]
        kinks = (kink_of(tape.layers[index]) for index in self.nonlinear)
        self.kinks = sorted({kink for kink in kinks if kink is not None})
        self.kink_widths = [tape.layers[kink].width for kink in self.kinks]
        self.jumps = any(isinstance(layer, Bend) and layer.curve.jumps for layer in tape.layers)
        self.narrowed = self._worth_narrowing()
        widest = max(tape.layers[index].width for index in (0, *self.nonlinear))
        self.chunk = max(16, CHUNK.get(tape.device.type, DEVICE_CHUNK) // max(widest, 1))

    @classmethod
    def of(cls, tape: Tape) -> "Backward | None":
        """None where only a forward enclosure suits."""
        maps = None if tape.obstacle else fuse(tape)
        return None if maps is None else cls(tape, maps)

    def _worth_narrowing(self) -> set[int]:
        """The maps whose range a row can beat: a dense layer mixes errors that may cancel."""
        depth, mixed = list[int](), list[bool]()
        for index, layer in enumerate(self.tape.layers):
            own = (index in self.nonlinear) + (kink_of(layer) is not None)  # a kink's lines are not parallel
            depth.append(own + max((depth[source] for source in layer.sources), default=0))
            mixed.append((isinstance(layer, Dense) and depth[-1] > 0) or any(mixed[s] for s in layer.sources))
        read = {source for index in self.nonlinear for source in self.tape.layers[index].sources}
        return {
            index
            for index in {*read, self.output}
            if mixed[index] and 2 <= depth[index] <= NARROWED_DEPTH
            if self.tape.layers[index].width <= NARROWED_WIDTH
        }


def enclose(tape: Tape, lo: Tensor, hi: Tensor, instance: Tensor | None = None) -> Enclosure:
    """Over the boxes [B, k]: backward where that suits, and otherwise forward."""
    backward = Backward.of(tape)
    return (
        Pass(backward, lo, hi, instance).enclosure() if backward else forward.enclose(tape, lo, hi, instance)
    )


@dataclass(eq=False, slots=True)
class _Band:
    """rows[0] + rows[1:] . t, give or take the radius, and also within the range."""

    rows: Tensor  # [1 + k, B, w]
    radius: Tensor
    range: Range
    noise: Tensor  # of a map, how far rounding may move it; of an origin, its size


class Pass:
    """The lines of every nonlinear layer over some boxes [B, k].

    `signs` [B, kinks] are those of a pass over boxes that hold these: what could not switch there is skipped.
    """

    def __init__(
        self,
        backward: Backward,
        lo: Tensor,
        hi: Tensor,
        instance: Tensor | None = None,
        signs: Tensor | None = None,
    ) -> None:
        self._backward, self._box, self._instance, tape = backward, (lo, hi), instance, backward.tape
        self._half = (hi - lo) / 2
        self._centre = lo + self._half
        parts = () if signs is None else signs.split(backward.kink_widths, 1) if backward.kinks else ()
        self._signs = dict(zip(backward.kinks, parts, strict=False))
        rows = torch.cat([self._centre[None], torch.diag_embed(self._half).transpose(0, 1)])
        self._origins = {0: _Band(rows, torch.zeros_like(lo), (lo, hi), torch.maximum(hi, -lo))}
        self._bands: dict[int, _Band] = {}
        self._lines: dict[int, Lines] = {}
        self.narrowed = 0  # rows, as a measure of the work done
        undefined = Undefined(tape, instance, len(lo))
        for index, layer in enumerate(tape.layers[1:], 1):
            if is_fused(layer):
                undefined.follow(index, layer, [])
                continue
            bands = [self._band(source) for source in layer.sources]
            ranges = undefined.follow(index, layer, [band.range for band in bands])
            self._relax(index, bands, ranges)
        self.empty, self._suspect = undefined.empty, undefined.suspect

    @property
    def signs(self) -> Tensor:
        """1 or -1 where a kink's source keeps that sign all over the box, and otherwise 0."""
        ranges = (self._bands[kink].range for kink in self._backward.kinks)
        parts = [(lo >= 0).to(torch.int8) - (hi <= 0).to(torch.int8) for lo, hi in ranges]
        return torch.cat([self._half.new_zeros(len(self._half), 0, dtype=torch.int8), *parts], 1)

    def enclosure(self, rough: bool = False) -> Enclosure:
        """A `rough` one takes no rows back from the outputs, for a caller who will ask for `below`."""
        output = self._backward.output
        band = self._band(output, narrow=False)
        (lo, hi), radius = band.range, band.radius + band.noise
        slopes = band.rows[1:].permute(1, 2, 0).expand(2, -1, -1, -1) * lo.new_tensor([1, -1]).view(
            2, 1, 1, 1
        )
        intercept = torch.stack([band.rows[0] - radius, -band.rows[0] - radius])
        if output in self._backward.narrowed and not rough:
            intercept, slopes = self._both_sides(output, *torch.ones_like(lo).nonzero(as_tuple=True))
            intercept, slopes = intercept.view(2, *lo.shape) - band.noise, slopes.unflatten(1, lo.shape)
        least = intercept - slopes.abs().sum(-1)
        ends, empty = torch.fmax(torch.stack([lo, -hi]), least), self.empty
        lost = ~least.isfinite().all(2).all(0) | self._suspect
        (doubtful,) = (lost | self._backward.jumps).nonzero(as_tuple=True)
        if len(doubtful):  # a forward pass confines infinities, and sees on which side of a jump a face lies
            instance = None if self._instance is None else self._instance[doubtful]
            other = forward.enclose(
                self._backward.tape, self._box[0][doubtful], self._box[1][doubtful], instance
            )
            level, lost = torch.stack([other.lower.intercept, -other.upper.intercept]), lost[doubtful, None]
            better = lost | (level > intercept[:, doubtful])
            intercept[:, doubtful] = level.where(better, intercept[:, doubtful])
            tilt = torch.stack([other.lower.slopes, -other.upper.slopes])
            slopes[:, doubtful] = tilt.where(better[..., None], slopes[:, doubtful])
            ends[:, doubtful] = (
                ends[:, doubtful].masked_fill(lost, -inf).fmax(torch.stack([other.lo, -other.hi]))
            )
            empty = empty.index_put((doubtful,), other.empty)
        return Enclosure(
            Plane(intercept[0], slopes[0]), Plane(-intercept[1], -slopes[1]), ends[0], -ends[1], empty
        )

    def below(self, weights: Tensor, tilt: Tensor, steps: int) -> tuple[Plane, Tensor]:
        """A plane below weights [B, m] . outputs, and how much of its error each input is to blame for.

        Its lines are tuned, in so many steps, to raise its least value once `tilt` [B, k] . t is added.
        The plane has no axis of outputs. The last column of the blame [B, k + 1] is what no input explains.
        """
        output, lines = self._backward.output, self._lines
        noise = (weights.abs() * self._band(output, narrow=False).noise).sum(1)
        tried, met = list[tuple[Tensor, Tensor]](), dict[int, Tensor]()
        for step in range(1 + steps * bool(self._backward.kinks)):
            if tried:
                total = tried[-1][1] + tilt
                t = (total / total.abs().mean(1, keepdim=True)).mul_(-1 / SOFTNESS).nan_to_num_(0.0)
                lines = self._leaned(lines, met, t.clamp_(-1, 1), RATE * DECAY ** (step - 1))
            tried.append(self._substitute(output, weights, lines, None, met))
        levels, slopes = (torch.stack(part) for part in zip(*tried, strict=True))
        least, best = (levels - (slopes + tilt).abs_().sum(2)).nan_to_num_(-inf, -inf, -inf).max(0)
        chosen = best, torch.arange(len(best), device=best.device)
        lost = ~(least - noise).isfinite() | self._suspect
        plane = Plane(
            (levels[chosen] - noise).masked_fill_(lost, -inf), slopes[chosen].masked_fill_(lost[:, None], 0)
        )
        return plane, self._blame(met)

    def _band(self, index: int, narrow: bool = True) -> _Band:
        if index in self._bands:
            return self._bands[index]
        fused, shape = self._backward.maps[index], (len(self._half), self._backward.tape.layers[index].width)
        offset = pick(fused.offset, self._instance).expand(shape)
        rows, middle, spreads = None, offset, offset.new_zeros(2, *shape)
        size = pick(fused.offset_size, self._instance).expand(shape)
        for number, matrix in fused.matrices.items():
            origin = self._origins[number]
            half = (origin.range[1] - origin.range[0]).mul_(0.5)
            rows = origin.rows @ matrix if rows is None else rows.add_(origin.rows @ matrix)
            middle = torch.addmm(middle, origin.range[0] + half, matrix)
            spreads += torch.stack([origin.radius, half]) @ fused.magnitudes[number]
            size = torch.addmm(size, origin.noise, fused.sizes[number])
        rows = offset.new_zeros(1 + self._half.shape[1], *shape) if rows is None else rows
        centre, noise = rows[0].add_(offset), size * (self._backward.tape.rounding * fused.roundings)
        spread = rows[1:].abs().sum(0).add_(spreads[0])
        lo = torch.fmax(centre - spread, middle - spreads[1]).sub_(noise).nan_to_num_(-inf, -inf, -inf)
        hi = torch.fmin(centre + spread, middle + spreads[1]).add_(noise).nan_to_num_(inf, inf, inf)
        if (sign := self._signs.get(index)) is not None:
            lo, hi = lo.masked_fill_((sign > 0) & (lo < 0), 0), hi.masked_fill_((sign < 0) & (hi > 0), 0)
        if narrow and index in self._backward.narrowed:
            box, element = ((lo < 0) & (hi > 0) if index in self._backward.kinks else lo < hi).nonzero(
                as_tuple=True
            )
            intercept, slopes = self._both_sides(index, box, element)
            least = (intercept - slopes.abs().sum(-1) - noise[box, element]).nan_to_num_(-inf, -inf, -inf)
            lo[box, element] = torch.maximum(lo[box, element], least[0])
            hi[box, element] = torch.minimum(hi[box, element], -least[1])
        self._bands[index] = _Band(rows, spreads[0], (lo, hi), noise)
        return self._bands[index]

    def _relax(self, index: int, bands: list[_Band], ranges: list[Range]) -> None:
        layer = self._backward.tape.layers[index]
        given = ranges, self._instance, self._backward.tape.rounding
        relaxation = scaled_sum(layer, *given) if isinstance(layer, Sum) else relax(layer, *given)
        slopes, middle, radius, lo, hi = relaxation
        rows = None
        for slope, band in zip(slopes, bands, strict=False):
            rows = slope * band.rows if rows is None else rows.addcmul_(slope, band.rows)
            radius = torch.addcmul(radius, slope.abs(), band.radius + band.noise)
        assert rows is not None
        rows[0] += middle
        self._origins[index] = _Band(rows, radius, (lo, hi), torch.maximum(hi, -lo))
        self._lines[index] = first_lines(layer, relaxation, ranges, [band.noise for band in bands])

    def _both_sides(self, index: int, box: Tensor, element: Tensor) -> tuple[Tensor, Tensor]:
        """Planes [2, R] and [2, R, k] below some elements of a map, and below their negatives."""
        self.narrowed += len(box)
        size = self._backward.chunk
        parts = [
            self._substitute(index, element[at : at + size], self._lines, box[at : at + size])
            for at in range(0, max(len(box), 1), size)
        ]
        return torch.cat([part[0] for part in parts], 1), torch.cat([part[1] for part in parts], 1)

    def _substitute(
        self,
        index: int,
        start: Tensor,
        lines: dict[int, Lines],
        box: Tensor | None,
        met: dict[int, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The intercepts [R] and slopes [R, k] of planes below rows of a map, each over its `box`.

        `start` is the rows [R, w]. Or it is elements [R], and a first axis holds them and their negatives.
        `met` gets the weights that the rows put on each nonlinear layer.
        """

        def own(x: Tensor) -> Tensor:
            return x if box is None else x.index_select(0, box)

        def cross(fused: Map, row: Tensor) -> Tensor:
            for origin, matrix in fused.matrices.items():
                rows[origin] = row @ matrix.T if origin not in rows else rows[origin].add_(row @ matrix.T)
            if len(fused.offset) == 1:
                return row @ fused.offset[0]
            return (row * own(pick(fused.offset, self._instance))).sum(-1)

        maps, rows = self._backward.maps, dict[int, Tensor]()
        if start.dim() == 1:
            for origin, table in maps[index].signed.items():
                rows[origin] = table.index_select(1, start)
            level = own(pick(maps[index].offset, self._instance).expand(len(self._half), -1)).gather(
                1, start[:, None]
            )
            level = torch.cat([level.T, -level.T])
        else:
            level = cross(maps[index], start)
        while (origin := max(rows, default=0)) > 0:
            row, line = rows.pop(origin), lines[origin]
            if met is not None:
                met[origin] = row
            falling = row.clamp(max=0)
            level += (row * own(line.low)).addcmul_(falling, own(line.gap)).sum(-1)
            for position, (source, slope) in enumerate(zip(line.sources, line.slopes, strict=True)):
                onward = row * own(slope)
                if position == 0 and line.turn is not None:
                    onward.addcmul_(falling, own(line.turn))
                level += cross(maps[source], onward)
        slopes = rows[0] if rows else level.new_zeros(*level.shape, self._half.shape[1])
        return level + (slopes * own(self._centre)).sum(-1), slopes * own(self._half)

    def _leaned(
        self, lines: dict[int, Lines], met: dict[int, Tensor], t: Tensor, rate: float
    ) -> dict[int, Lines]:
        """Follow t along the lines that a row took: that gives its bound's gradient in their slopes."""
        values, made = {0: torch.addcmul(self._centre, self._half, t)}, dict(lines)
        for index in sorted(met):
            z = []
            for source in lines[index].sources:
                fused = self._backward.maps[source]
                z.append(pick(fused.offset, self._instance))
                for origin, matrix in fused.matrices.items():
                    z[-1] = torch.addmm(z[-1], values[origin], matrix)
            values[index], made[index] = lines[index].follow(z, met[index], rate)
        return made

    def _blame(self, met: dict[int, Tensor]) -> Tensor:
        """An element's error is shared among the inputs as the width of its sources' ranges is."""
        blame, unexplained = torch.zeros_like(self._half.T), self._half.new_zeros(len(self._half))
        for index, row in met.items():
            line = self._lines[index]
            sources = line.sources if line.turn is None else line.sources[:1]
            # Tuning mends much of the error below a kink, and none of that above.
            weight = row.abs() if line.turn is None else torch.maximum(-row, 0.25 * row)
            error = weight.mul_(line.gap).div_(len(sources))
            for source in sources:
                band = self._bands[source]
                reach, rest = band.rows[1:].abs(), (band.range[1] - band.range[0]).mul_(UNEXPLAINED)
                share = (error / reach.sum(0).add_(rest)).nan_to_num_(0.0, 0.0, 0.0)
                blame += reach.mul_(share).sum(-1)
                unexplained += rest.mul_(share).sum(-1)
        return torch.cat([blame.T, unexplained[:, None]], 1)
