"""Multiply out a tape's linear layers, so that only its neurons remain."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from nnoa.analysis.enclosure.relax import SOFTPLUS_JUMP
from nnoa.analysis.enclosure.undefined import what_later_layers_hide
from nnoa.analysis.rows.neurons import Level, Neurons, NoisyRows
from nnoa.analysis.tape.layers import (
    Bend,
    Dense,
    Gather,
    Larger,
    Layer,
    Product,
    Select,
    Sum,
    Tape,
    Total,
    Unknown,
)
from nnoa.arrays import kept, scale_rows, widened
from nnoa.graph.lowering.curves import ELU, GELU, SOFTPLUS

CANCELLATION = 8  # torch computes GELU and ELU as differences of about this size


def count_weights(tape: Tape) -> int:
    """About as many entries as its neurons' operands would have."""
    return sum(
        layer.width * (layer.matrices.shape[1] if isinstance(layer, Dense) else 1) for layer in tape.layers
    )


def unfold(tape: Tape, inputs: sp.csr_array, checkpoint: Callable[[], None]) -> Neurons:
    """The tape has one instance, whose inputs are `inputs @ variables`."""
    unfolding, (hidden, _) = _Unfolding(tape, inputs.shape[1]), what_later_layers_hide(tape)
    start = widened(inputs, unfolding.room)
    lengths = np.diff(start.indptr)
    values = {0: NoisyRows(start, scale_rows(abs(start), tape.rounding * np.sqrt(lengths)))}
    with np.errstate(invalid="ignore", over="ignore"):
        for index, layer in enumerate(tape.layers[1:], 1):
            checkpoint()
            values[index] = unfolding.step(layer, [values[source] for source in layer.sources], hidden[index])
            for source in tape.finished[index]:
                del values[source]
        unfolding.copy(values[len(tape.layers) - 1])
    return unfolding.finish()


class _Unfolding:
    def __init__(self, tape: Tape, variables: int) -> None:
        self._rounding, self._one, self._size = tape.rounding, variables, variables + 1
        self.room = self._size + 3 * sum(layer.width for layer in tape.layers)  # columns, at most
        self.room += sum(
            tape.layers[layer.sources[0]].width for layer in tape.layers if isinstance(layer, Dense)
        )
        self._levels: list[Level] = []

    def step(self, layer: Layer, parts: list[NoisyRows], hidden: bool) -> NoisyRows:
        width = layer.width
        match layer:
            case Gather():
                return _gather(parts, layer.index)
            case Sum():
                terms = [self._scaled(part, scale) for part, scale in zip(parts, layer.scales, strict=True)]
                offset = np.zeros(width) if layer.offset is None else _array(layer.offset)[0]
                return self._sum([*terms, self._constant(offset)])
            case Total():
                count = parts[0].matrix.shape[0]
                starts = np.arange(width + 1) * (count // width)
                return self._times(sp.csr_array((np.ones(count), np.arange(count), starts)), parts[0])
            case Dense():
                return self._dense(layer, parts[0])
            case Bend():
                power = None if layer.parameter is None else torch.from_numpy(_array(layer.parameter))
                whole = None if layer.whole is None else layer.whole.cpu()
                return self._add(Bend(width, (), layer.curve, power, whole), parts, hidden)
            case Larger():
                excess = self._add(Bend(width, (), layer.curve), parts[2:], hidden, parts[:2])
                return self.copy(self._sum([parts[1], excess]))
            case Select():
                change = self._add(Product(width, ()), [parts[3], parts[2]], hidden, parts[:2])
                return self.copy(self._sum([parts[1], change]))
        assert isinstance(layer, Product | Unknown)
        return self._add(layer, parts, hidden)

    def copy(self, x: NoisyRows) -> NoisyRows:
        return self._add(Layer(x.matrix.shape[0], ()), [x], False)

    def finish(self) -> Neurons:
        def fitted(values: tuple[NoisyRows, ...]) -> tuple[NoisyRows, ...]:
            return tuple(
                NoisyRows(widened(x.matrix, self._size), widened(x.noise, self._size)) for x in values
            )

        levels = [
            replace(old, operands=fitted(old.operands), branches=fitted(old.branches)) for old in self._levels
        ]
        return Neurons(self._one, self._size, tuple(levels))

    def _add(
        self, layer: Layer, operands: list[NoisyRows], hidden: bool, branches: Sequence[NoisyRows] = ()
    ) -> NoisyRows:
        level = Level(self._size, layer, tuple(operands), hidden, tuple(branches))
        self._levels.append(level)
        self._size += layer.width
        own = sp.eye_array(layer.width, self.room, k=level.start, format="csr")
        noise = own * (self._rounding * level.is_smooth)
        if level.curve in (GELU, ELU, SOFTPLUS):
            floor = SOFTPLUS_JUMP if level.curve is SOFTPLUS else CANCELLATION * self._rounding
            noise = noise + self._constant(np.full(layer.width, floor)).matrix
        return NoisyRows(own, kept(noise, noise.data != 0))

    def _constant(self, numbers: np.ndarray) -> NoisyRows:
        """An infinite one, such as a mask, is a value of which nothing is known."""
        count, finite = len(numbers), np.isfinite(numbers)
        ones = sp.csr_array(
            (np.ones(count), np.full(count, self._one), np.arange(count + 1)), (count, self.room)
        )
        return NoisyRows(
            scale_rows(ones, np.where(finite, numbers, 0.0)), scale_rows(ones, np.where(finite, 0, np.inf))
        )

    def _scaled(self, x: NoisyRows, scale: Tensor | None) -> NoisyRows:
        if scale is None:
            return x
        factors = _array(scale)[0]
        return NoisyRows(scale_rows(x.matrix, factors), scale_rows(x.noise, np.abs(factors)))

    def _sum(self, terms: list[NoisyRows]) -> NoisyRows:
        noises = [term.noise + self._rounding * abs(term.matrix) for term in terms]
        return NoisyRows(
            sum((term.matrix for term in terms[1:]), terms[0].matrix), sum(noises[1:], noises[0])
        )

    def _times(self, weights: sp.csr_array, x: NoisyRows) -> NoisyRows:
        rounding = self._rounding * (1 + np.sqrt(np.diff(weights.indptr).max(initial=0)) / 4)
        return NoisyRows(weights @ x.matrix, abs(weights) @ (x.noise + rounding * abs(x.matrix)))

    def _dense(self, layer: Dense, x: NoisyRows) -> NoisyRows:
        (_, length, outputs), count = layer.matrices.shape, x.matrix.shape[0]
        if outputs > 2 and (x.matrix.indices != self._one).sum() > 1.5 * count:
            x = self.copy(x)  # or each output would repeat those sums
        which = np.zeros(count // length, int) if layer.which is None else layer.which[0].cpu().numpy()
        data = _array(layer.matrices).swapaxes(1, 2)[which]
        columns = np.broadcast_to(np.arange(count).reshape(-1, 1, length), data.shape)
        weights = sp.csr_array((data.ravel(), columns.ravel(), length * np.arange(layer.width + 1)))
        return self._times(kept(weights, weights.data != 0), x)


def _gather(parts: list[NoisyRows], index: Tensor | None) -> NoisyRows:
    def gathered(matrices: list[sp.csr_array]) -> sp.csr_array:
        joined = matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")
        return joined if index is None else joined[index.cpu().numpy()]

    return NoisyRows(gathered([part.matrix for part in parts]), gathered([part.noise for part in parts]))


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().double().numpy()
