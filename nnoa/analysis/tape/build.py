"""Turn parts of a circuit into tapes, one for each group of parts that are alike."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from nnoa import heap
from nnoa.analysis.tape.alike import Group, Matching, Share, fan_out, operands
from nnoa.analysis.tape.functions import RELU
from nnoa.analysis.tape.layers import Bend, Dense, Gather, Product, Select, Tape, Total, Unknown
from nnoa.analysis.tape.writer import CONSTANT, Operands, Writer, joined, shared, sorting_stages
from nnoa.graph.lowering.algebra import cancels
from nnoa.graph.lowering.circuit import VALUE, Circuit, Gate, Kind
from nnoa.graph.lowering.curves import POWER, SOFTPLUS

SHORT_SUM = 3  # more operands than this are gathered into one layer
MAX_SORTED = 256
OWN_ROUNDING = 8  # units in the last place, for a tape's own arithmetic


@dataclass(frozen=True, eq=False)
class Instances:
    """A tape, and the parts of the circuit that it stands for."""

    tape: Tape
    parts: np.ndarray  # [N]
    inputs: np.ndarray  # [N, k]: the element behind each input
    targets: np.ndarray  # [N, m]: the target behind each output, in their given order


def build_tapes(
    circuit: Circuit,
    targets: np.ndarray,
    part: np.ndarray,
    *,
    cut: np.ndarray,
    whole: np.ndarray,
    rounding: float,
    dtype: torch.dtype,
    device: torch.device,
) -> list[Instances]:
    """Tapes of the flat values `targets`, each of which belongs to a `part`. Parts may share no element.

    They start from the circuit's inputs, or from the elements `cut`. The elements `whole` take whole values
    only. `rounding` is the machine epsilon of the module as the user runs it.
    """
    heap.steady()
    matching = Matching(circuit, cut, targets, part)
    is_whole = np.zeros(circuit.size, bool)
    is_whole[whole] = True
    return [
        _Builder(group, matching.position, is_whole[group.inputs].all(0), dtype, device).build(rounding)
        for group in matching.groups()
    ]


class _Builder:
    def __init__(
        self, group: Group, position: np.ndarray, whole: np.ndarray, dtype: torch.dtype, device: torch.device
    ) -> None:
        self._group, self._position = group, position
        self._writer, self._rounding = Writer(len(whole), dtype, device), 0.0
        # Both by position, so that the inputs count from the end.
        steps = [shares[0] for shares in group.steps.values()]
        size = 1 + sum(share.rows.shape[1] * fan_out(share.gate) for share in steps)
        self._slot = np.r_[np.full(size, CONSTANT), np.arange(len(whole))[::-1]]
        self._whole = np.r_[np.ones(size, bool), whole[::-1]]

    def build(self, rounding: float) -> Instances:
        group, writer, made = self._group, self._writer, 1
        *steps, last = (group.steps[step] for step in sorted(group.steps))
        for shares in steps:
            layer, whole = self._layer(shares, *self._operands(shares))
            slots = writer.values_of(layer).slot
            self._slot[made : made + len(slots)], self._whole[made : made + len(slots)] = slots, whole
            made += len(slots)
        output = writer.sum(self._operands(last)[0])
        if output != len(writer.layers) - 1:
            writer.add(Gather(writer.layers[output].width, (output,), None))
        rounding = max(rounding, self._rounding) + OWN_ROUNDING * torch.finfo(writer.dtype).eps
        tape = Tape(tuple(writer.layers), rounding, writer.dtype, writer.device)
        return Instances(tape, group.parts, group.inputs, last[0].rows)

    def _collect(self, shares: list[Share], read: Callable[[Gate, np.ndarray], np.ndarray]) -> np.ndarray:
        """[instances, count, ...]: what `read` gives for each row."""
        parts = [read(share.gate, share.rows.ravel()) for share in shares]
        table = parts[0] if len(parts) == 1 else np.concatenate(parts)
        table = table.reshape(len(self._group.parts), shares[0].rows.shape[1], *table.shape[1:])
        return table if len(parts) == 1 else table[np.concatenate([s.members for s in shares]).argsort()]

    def _operands(self, shares: list[Share]) -> tuple[Operands, np.ndarray]:
        """The operands [count, K], and which of them take whole values only."""
        table = self._collect(shares, operands)
        assert table.dtype == VALUE
        position = self._position[table["id"][0]]
        x = Operands(self._slot[position], shared(table["scale"]), shared(table["offset"]))
        whole = self._whole[position]
        if (whole & (position != 0)).any():
            return x, whole & _is_whole(x.scale) & _is_whole(x.offset)
        return x, np.zeros_like(whole)

    def _layer(self, shares: list[Share], x: Operands, whole: np.ndarray) -> tuple[int, np.ndarray | bool]:
        """The layer that holds a step's elements, and which of those are whole."""
        gate, writer, (count, arity) = shares[0].gate, self._writer, x.slot.shape
        all_whole = np.asarray(whole.all(1))
        match gate.kind:
            case Kind.SUM if gate.weights is not None:
                return self._dense(shares, x, all_whole)
            case Kind.SUM:
                return self._total(x), all_whole
            case Kind.PRODUCT:
                return writer.add(Product(count, (writer.sum(x[0]), writer.sum(x[1])))), all_whole
            case Kind.CURVE:
                assert gate.curve is not None
                power = writer.tensor(self._parameter(shares)) if gate.curve is POWER else None
                steps = writer.tensor(whole[:, 0], torch.bool) if gate.curve.jumps and whole.any() else None
                return writer.add(Bend(count, (writer.sum(x),), gate.curve, power, steps)), gate.curve.jumps
            case Kind.MAXIMUM:
                return self._maximum(x), all_whole
            case Kind.LOGSUMEXP:
                return writer.sum(self._in_pairs(x, gate.kind)), False
            case Kind.SELECT:
                sources = (*writer.with_difference(x[1], x[2]), writer.sum(x[0]))
                return writer.add(Select(count, sources)), whole[:, 1] & whole[:, 2]
            case Kind.LARGEST if arity <= MAX_SORTED:
                ordered, taken = self._sorted(x), np.arange(arity) < self._parameter(shares)[..., None]
                return self._total(
                    Operands(ordered.slot, ordered.scale * taken, ordered.offset * taken)
                ), False
            case Kind.ROUND:
                self._rounding = max(self._rounding, float(self._parameter(shares).max()))
                return writer.sum(x), whole[:, 0]
        note = gate.note if gate.kind is Kind.UNKNOWN else "has no enclosure"
        return writer.add(Unknown(count, (), f"{gate.origin} {note}")), False

    def _parameter(self, shares: list[Share]) -> np.ndarray:
        return shared(self._collect(shares, lambda gate, rows: gate.parameter[rows]))

    def _dense(self, shares: list[Share], x: Operands, whole: np.ndarray) -> tuple[int, np.ndarray]:
        known: dict[bytes, tuple[int, np.ndarray]] = {}  # a layer run in a loop has one matrix

        def numbered(gate: Gate, rows: np.ndarray) -> np.ndarray:
            assert gate.weights is not None
            used, which = np.unique(rows // gate.rows.shape[1], return_inverse=True)
            numbers = [known.setdefault(m.tobytes(), (len(known), m))[0] for m in gate.weights[used]]
            return np.array(numbers)[which]

        writer, which = self._writer, shared(self._collect(shares, numbered))
        matrices = np.array([matrix for _, matrix in known.values()])
        picks = writer.tensor(which, torch.int64) if len(matrices) > 1 else None
        layer = Dense(len(x.slot) * matrices.shape[2], (writer.sum(x),), writer.tensor(matrices), picks)
        whole = whole[:, None] & (whole.any() and _is_whole(matrices).all(0))
        return writer.add(layer), np.broadcast_to(whole, (len(x.slot), matrices.shape[2])).ravel()

    def _total(self, x: Operands) -> int:
        writer, (count, arity) = self._writer, x.slot.shape
        if arity <= SHORT_SUM and not cancels(x.offset).any():
            return writer.sum(*(x[column] for column in range(arity)))
        return writer.add(Total(count, (writer.sum(x),)))

    def _maximum(self, x: Operands) -> int:
        writer, zero = self._writer, ((x.slot == CONSTANT) & (x.offset == 0)).all((0, 1))
        if zero.all() or not zero.any():
            return writer.sum(self._in_pairs(x, Kind.MAXIMUM))
        return writer.add(Bend(len(x.slot), (writer.sum(self._in_pairs(x[~zero], Kind.MAXIMUM)),), RELU))

    def _in_pairs(self, x: Operands, kind: Kind) -> Operands:
        while half := x.slot.shape[1] // 2:
            pairs = self._writer.larger(
                x[:half], x[half : 2 * half], RELU if kind is Kind.MAXIMUM else SOFTPLUS
            )
            x = joined(pairs, x[2 * half :])
        return x

    def _sorted(self, x: Operands) -> Operands:
        """Largest first."""
        places = np.arange(x.slot.shape[1])
        for first, second in sorting_stages(len(places)):
            rest = np.setdiff1d(places, [first, second])
            high = self._writer.larger(x[first], x[second], RELU)
            low = -self._writer.larger(-x[first], -x[second], RELU)
            x = joined(high, low, x[rest])[np.r_[first, second, rest].argsort()]
        return x


def _is_whole(array: np.ndarray) -> np.ndarray:
    return (np.abs(array) < 2**23).all(0) & (array == np.round(array)).all(0)
