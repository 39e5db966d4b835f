"""All of a problem's module calls as one circuit over its variables."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch

from nnoa.analysis.enclosure.forward import enclose
from nnoa.analysis.tape.build import Instances, build_tapes
from nnoa.arrays import extent
from nnoa.graph.lowering.circuit import VALUE, Circuit, Gate, Kind, constants, elements, scaled
from nnoa.graph.lowering.lower import lower
from nnoa.modules.prepare import WITHOUT_FLOAT64
from nnoa.oracle.call import Call
from nnoa.oracle.grouping import distinct_rows


class Wiring:
    """Element j + 1 is variable j, unless that is fixed. `outputs` are the values of y.

    A module input is a rescaled variable, or else one of the elements `sums`: `sum_matrix @ x`.
    """

    def __init__(
        self, calls: Sequence[Call], lb: np.ndarray, ub: np.ndarray, integer: np.ndarray, dtype: torch.dtype
    ) -> None:
        self.circuit, self._dtype = Circuit(len(lb)), dtype
        self.rounding = max((max(call.rounding, call.prepared.precision) for call in calls), default=0.0)
        self.device = calls[0].prepared.device if calls else torch.device("cpu")
        if self.device.type in WITHOUT_FLOAT64:  # Prices and bounds over many blocks need the digits.
            self.device = torch.device("cpu")
        fixed = lb == ub
        reads = sp.vstack([sp.csr_array((0, len(lb))), *(call.form.inputs for call in calls)], format="csr")
        shift = np.concatenate([[], *(call.form.offset for call in calls)]) + reads @ np.where(fixed, lb, 0)
        reads = sp.csr_array(reads.multiply(~fixed))
        reads.eliminate_zeros()
        _, first, copy = np.unique(
            distinct_rows(reads, weighted=True), return_index=True, return_inverse=True
        )
        first, copy = np.unique(first[copy], return_inverse=True)  # in the order that modules read them
        distinct = reads[first]
        u = self.combine(distinct, self.circuit.inputs)
        long = np.flatnonzero(np.diff(distinct.indptr) > 1)
        long = long[np.argsort(u["id"][long])]
        self.sums, self.sum_matrix = u["id"][long], distinct[long]
        broken = self.sum_matrix.copy()
        broken.data = 1.0 * ((broken.data % 1 != 0) | ~integer[broken.indices])
        self._whole = np.r_[np.flatnonzero(integer) + 1, self.sums[broken.sum(axis=1) == 0]]
        u = u[copy]
        u["offset"] += shift
        ends = np.cumsum([call.form.invocation.input_size for call in calls])
        parts = [self._lower(call, own) for call, own in zip(calls, np.split(u, ends), strict=False)]
        self.outputs = np.concatenate([np.empty(0, VALUE), *parts])

    def combine(self, matrix: sp.csr_array, x: np.ndarray) -> np.ndarray:
        """The values `matrix @ x`. Rows of one length share a gate."""
        made, lengths = constants(np.zeros(matrix.shape[0])), np.diff(matrix.indptr)
        for length in np.unique(lengths[lengths > 0]):
            rows = np.flatnonzero(lengths == length)
            entries = matrix.indptr[rows, None] + np.arange(length)
            terms = scaled(x[matrix.indices[entries]], matrix.data[entries])
            made[rows] = terms[:, 0] if length == 1 else self.circuit.add(Gate(Kind.SUM, terms))
        return made

    def tapes(self, targets: np.ndarray, part: np.ndarray, cut: np.ndarray | None = None) -> list[Instances]:
        """Tapes of flat values in separate parts, from the variables or else from the elements `cut`."""
        cut = np.zeros(0, int) if cut is None else cut
        settings = {"rounding": self.rounding, "dtype": self._dtype, "device": self.device}
        return build_tapes(self.circuit, targets, part, cut=cut, whole=self._whole, **settings)  # type: ignore[arg-type]

    def tape(self, targets: np.ndarray) -> Instances:
        """One tape of all the targets, from the modules' inputs. See `matrix_of` for those."""
        return self.tapes(targets, np.zeros(len(targets), int), self.sums)[0]

    def matrix_of(self, inputs: np.ndarray) -> sp.csr_array:
        """[k, n]: a tape's inputs [k] are this matrix times the variables."""
        count = len(self.circuit.inputs)
        rows = np.where(inputs <= count, inputs - 1, count + self.sums.searchsorted(inputs))
        return sp.vstack([sp.eye_array(count, format="csr"), self.sum_matrix], format="csr")[rows]

    def is_whole(self, inputs: np.ndarray) -> np.ndarray:
        return np.isin(inputs, self._whole)

    def ranges(self, found: Instances, lb: np.ndarray, ub: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest of a `tape`'s values over a box of the variables, from one enclosure."""
        tape = found.tape
        lo, hi = (tape.tensor(end)[None] for end in extent(self.matrix_of(found.inputs[0]), lb, ub))
        affordable = lo.shape[1] * tape.widest <= 10_000_000
        enclosure = enclose(tape, lo, hi, free=torch.arange(lo.shape[1] * affordable, device=tape.device))
        return enclosure.lo[0].cpu().double().numpy(), enclosure.hi[0].cpu().double().numpy()

    def _lower(self, call: Call, u: np.ndarray) -> np.ndarray:
        call.meter.checkpoint()
        structure, prepared, first = call.structure, call.prepared, len(self.circuit.gates)
        if isinstance(structure, str):
            self.circuit.origin = f"module {call.name!r}"
            note = f"could not be traced, because {structure}"
            return self.circuit.add(
                Gate(Kind.UNKNOWN, elements(np.zeros((prepared.layout.size, 0), int)), note=note)
            )
        with prepared.running():
            output = lower(structure.graph, self.circuit, u, tuple(map(prepared.tensor, call.context))).output
        for gate in self.circuit.gates[first:]:
            gate.origin += f" of module {call.name!r}"
        return output
