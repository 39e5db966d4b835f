"""A tape's runs of linear layers, each fused into one map, so that a row crosses it in one product."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from nnoa.analysis.tape.layers import LINEAR, Dense, Gather, Layer, Sum, Tape, Total, gather, times

FEW_CELLS, MAX_CELLS = 200_000, 20_000_000  # of the matrices
WASTE = 16  # beyond the first limit, fused matrices may be this much larger than the tape's own


@dataclass(frozen=True, eq=False)
class Map:
    """A layer as an affine function of its *origins*: the inputs, and the layers that are not fused."""

    matrices: dict[int, Tensor]  # by origin, [its width, width]
    offset: Tensor  # [instances, width]
    # The same if no terms ever cancelled, which is what rounding errors scale with.
    sizes: dict[int, Tensor]
    offset_size: Tensor
    roundings: float  # on the longest way from an origin, whose own is the first

    @cached_property
    def magnitudes(self) -> dict[int, Tensor]:
        return {origin: matrix.abs() for origin, matrix in self.matrices.items()}

    @cached_property
    def signed(self) -> dict[int, Tensor]:
        """[2, width, the origin's]: the row of each element, and of its negative."""
        return {origin: torch.stack([matrix.T, -matrix.T]) for origin, matrix in self.matrices.items()}


def fuse(tape: Tape) -> dict[int, Map] | None:
    """The maps of the outputs and of what the origins read.

    None if they would be wastefully large, or if the instances differ in their matrices.
    """
    if any(isinstance(layer, Dense) and not is_fused(layer) for layer in tape.layers) or not _is_affordable(
        tape
    ):
        return None
    maps: list[Map] = []
    for index, layer in enumerate(tape.layers):
        if is_fused(layer):
            maps.append(_extended(tape, layer, [maps[source] for source in layer.sources]))
        else:
            same = {index: torch.eye(layer.width, dtype=tape.dtype, device=tape.device)}
            zero = _zeros(tape, 1, layer.width)
            maps.append(Map(same, zero, same, zero, 1.0))
    read = {source for layer in tape.layers if not is_fused(layer) for source in layer.sources}
    return {index: maps[index] for index in sorted({*read, len(maps) - 1})}


def is_fused(layer: Layer) -> bool:
    """Linear, and the same for all instances but for its offset."""
    factors = layer.scales if isinstance(layer, Sum) else (layer.which,) if isinstance(layer, Dense) else ()
    return isinstance(layer, LINEAR) and all(factor is None or len(factor) == 1 for factor in factors)


def _is_affordable(tape: Tape) -> bool:
    origins: list[set[int]] = []
    fused = own = 0
    for index, layer in enumerate(tape.layers):
        linear = is_fused(layer)
        origins.append(set().union(*(origins[source] for source in layer.sources)) if linear else {index})
        fused += layer.width * sum(tape.layers[origin].width for origin in origins[-1])
        own += layer.width * (layer.matrices.shape[1] if isinstance(layer, Dense) else 1)
    return fused <= min(max(FEW_CELLS, WASTE * own), MAX_CELLS)


def _extended(tape: Tape, layer: Layer, sources: list[Map]) -> Map:
    def matrices(parts: list[dict[int, Tensor]], absolute: bool) -> dict[int, Tensor]:
        made = {}
        for origin in sorted(set().union(*parts)):
            height = tape.layers[origin].width
            padded = [
                part[origin] if origin in part else _zeros(tape, height, source.offset.shape[1])
                for part, source in zip(parts, sources, strict=True)
            ]
            made[origin] = _through(layer, padded, absolute)
        return made

    def offset(parts: list[Tensor], absolute: bool) -> Tensor:
        made = _zeros(tape, 1, layer.width)
        if parts:
            made = _through(layer, [part.expand(max(map(len, parts)), -1) for part in parts], absolute)
        if isinstance(layer, Sum) and layer.offset is not None:
            return made + (layer.offset.abs() if absolute else layer.offset)
        return made

    if isinstance(layer, Dense | Total):
        length = (
            layer.matrices.shape[1] if isinstance(layer, Dense) else sources[0].offset.shape[1] / layer.width
        )
        roundings = 1 + length**0.5 / 4
    else:
        roundings = isinstance(layer, Sum)
    return Map(
        matrices([source.matrices for source in sources], False),
        offset([source.offset for source in sources], False),
        matrices([source.sizes for source in sources], True),
        offset([source.offset_size for source in sources], True),
        roundings + max((source.roundings for source in sources), default=0.0),
    )


def _through(layer: Layer, parts: list[Tensor], absolute: bool) -> Tensor:
    """Rows through a linear layer, without its offset."""
    match layer:
        case Gather():
            return gather(layer, parts)
        case Dense():
            return times(layer, parts[0], layer.magnitudes if absolute else layer.matrices, None)
        case Sum():
            terms = [
                part if scale is None else part * (scale.abs() if absolute else scale)
                for part, scale in zip(parts, layer.scales, strict=True)
            ]
            return sum(terms[1:], terms[0])
    return parts[0].unflatten(-1, (layer.width, -1)).sum(-1)


def _zeros(tape: Tape, *shape: int) -> Tensor:
    return torch.zeros(shape, dtype=tape.dtype, device=tape.device)
