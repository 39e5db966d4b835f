"""One module call of one problem: its inputs, its probes and its outputs."""

import hashlib
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from nnoa.arrays import rows_of
from nnoa.model.form import CallForm
from nnoa.modules import checks
from nnoa.modules.contents import numbers_of
from nnoa.modules.given import as_given
from nnoa.modules.kernel import Kernel, Meter
from nnoa.modules.prepare import prepare
from nnoa.oracle.domain import Compute, Domain
from nnoa.oracle.judge import Judge, Outputs
from nnoa.oracle.lazy import lazy
from nnoa.oracle.shared import Shared
from nnoa.oracle.structure import Structure, analyse

LEVEL_BYTES = 4 << 20  # of intermediate tensors, spent on looking for flips


class Call:
    """Making one prepares the module and checks that it is a function of one row, with a value."""

    def __init__(
        self,
        form: CallForm,
        domain: Domain,
        shared: Shared,
        meter: Meter,
        device: object,
        dtype: torch.dtype | None,
        batch_size: int | None,
        doubted: bool = False,
        narrowed: bool = False,
    ) -> None:
        """A call that is `narrowed` works with its faithful copy; one that is `doubted`, as a black box."""
        self.form, self.domain, self.shared, self.meter = form, domain, shared, meter
        self.name, self._batch_size, self.doubted = form.invocation.name, batch_size, doubted
        self.narrowed = narrowed
        self.context = [np.asarray(array)[None] for array in form.context]
        # A trace is good for any values of the context, but only for these shapes and kinds.
        self.key: tuple = (form.invocation, *((array.shape, array.dtype) for array in self.context))
        self._first_key = self.key
        self.wide, self._safe = shared.once((self.key, "module"), lambda: self._prepare(device, dtype))
        self.plain, self.prepared = self.wide, self.wide.prepared  # the working copy
        self.probes, self._probe_outputs = self._probe()
        shared.once((self.key, "rows"), self._check_rows)
        if doubted or narrowed or (self.may_flip and self._meets_flips()):
            self.key = (*self.key, "doubted" if doubted else "narrow")
            self.plain = shared.once((self.key, "module"), self._prepare_narrow)
            self.prepared = self.plain.prepared
            self.probes, self._probe_outputs = self._probe()

    @lazy
    def given(self) -> Kernel:
        """The faithful copy."""
        return self.shared.once((self._first_key, "given"), self._prepare_given)

    @property
    def rounding(self) -> float:
        """The machine epsilon of the module's arithmetic, as the user runs it."""
        return self.given.prepared.precision

    @property
    def may_flip(self) -> bool:
        """Whether the module has a threshold, and rounds otherwise than its wide copy."""
        return self.wide.prepared.jumps and self.given is not self.wide

    @lazy
    def judge(self) -> Judge:
        epsilon = max(self.rounding, self.wide.prepared.precision)
        return Judge(
            self.alone(self.given),
            epsilon,
            self._probe_outputs,
            self.input_box(self.domain.lb, self.domain.ub),
        )

    def inputs(self, points: np.ndarray) -> np.ndarray:
        return self.form.inputs_at(points)

    def input_box(self, lb: np.ndarray, ub: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        matrix = self.form.inputs
        used = matrix.data != 0
        rows, columns, weights = rows_of(matrix)[used], matrix.indices[used], matrix.data[used]
        ends = np.sort([weights * lb[columns], weights * ub[columns]], axis=0)
        low, high = (np.bincount(rows, end, matrix.shape[0]) + self.form.offset for end in ends)
        return low, high

    def kernel(self, function: Callable[..., Tensor], seeds: np.ndarray | None = None) -> Kernel:
        """Problems that get the same kernel can have their rows evaluated together."""
        if function is self.prepared and seeds is None:
            return self.plain
        key = (function, None if seeds is None else hashlib.blake2b(seeds.data).digest())
        return self.shared.recent(
            self.key, key, lambda: Kernel(self.prepared, function, seeds, self._batch_size)
        )

    def run(self, kernel: Kernel, points: np.ndarray) -> list[np.ndarray]:
        return self.shared.run(kernel, self.inputs(points), self.context, self.meter)

    def alone(self, kernel: Kernel) -> Outputs:
        """The kernel's values as a function of the inputs, never in a batch with another problem's."""
        return lambda u: self.shared.run_alone(kernel, u, self.context, self.meter)[0]

    def tolerantly(self, compute: Compute, points: np.ndarray) -> list[np.ndarray]:
        return self.domain.evaluate(compute, points, self._safe, self.meter.checkpoint)

    def outputs(self, points: np.ndarray) -> np.ndarray:
        return self.tolerantly(lambda rows: self.run(self.plain, rows), points)[0]

    @lazy
    def structure(self) -> Structure | str:
        """The module's structure, or the reason why it has none."""
        if self.doubted:
            return "a copy of it gave other values than the module itself"
        structure = self.shared.once((self.key, "structure"), self._analyse)
        error = self.prepared.gradient_error
        mended = isinstance(structure, Structure) and checks.graph_mends(error)
        if error is not None and not mended and self._varies():
            raise checks.no_gradient_error(self.name, error) from error
        return structure

    def _analyse(self) -> Structure | str:
        return analyse(self.prepared, self.inputs(self.probes), self.context, self.meter, self._batch_size)

    def _varies(self) -> bool:
        outputs = np.vstack([self._probe_outputs, self.outputs(self.domain.wider_probes())])
        return bool((np.fmax.reduce(outputs) > np.fmin.reduce(outputs)).any())

    def _prepare(self, device: object, dtype: torch.dtype | None) -> tuple[Kernel, np.ndarray]:
        candidates = np.vstack([self.domain.probes, self.domain.scatter(16)])
        context = [array[0] for array in self.context]
        inputs = self.inputs(candidates)
        prepared = prepare(self.form.invocation, inputs, context, device, dtype)
        safe = candidates[(inputs == prepared.trial_point).all(1).argmax()]
        return Kernel(prepared, prepared, batch_size=self._batch_size), safe

    def _prepare_given(self) -> Kernel:
        wide = self.wide.prepared
        given = as_given(self.form.invocation, wide, [array[0] for array in self.context])
        return self.wide if given is wide else Kernel(given, given, batch_size=self._batch_size)

    def _prepare_narrow(self) -> Kernel:
        """The faithful copy as a working copy: on the solve's device, if it runs there unaided."""
        wide, narrow, context = self.wide.prepared, self.given.prepared, [array[0] for array in self.context]
        if narrow.device != wide.device:
            moved = as_given(self.form.invocation, wide, context, wide.device)
            narrow = moved if moved.dtype == narrow.dtype else narrow
        narrow.try_gradient(narrow.trial_point, context)
        return Kernel(narrow, narrow, batch_size=self._batch_size)

    def _meets_flips(self) -> bool:
        """Whether the wide copy would mislead a search, at the values that plans tend to take."""
        count = int(np.clip(LEVEL_BYTES // max(self.prepared.row_bytes, 8 * len(self._safe)), 8, 1024))
        numbers = [*numbers_of(self.form.invocation), *(array.ravel() for array in self.context)]
        u = self.inputs(np.vstack([self.probes, self.domain.levels(count, numbers)]))
        wide = self.alone(self.wide)
        try:
            truth, values = self.judge.faithful(u), wide(u)
        except Exception:  # It need not run off the linear rows, and the faithful copy is always safe.
            return True
        return bool((self.judge.compare(u, truth, values, wide) & np.isfinite(truth)).any())

    def _probe(self) -> tuple[np.ndarray, np.ndarray]:
        """Points where the module has a value, those with the most first, and its outputs there."""
        points = self.domain.probes
        outputs = self.outputs(points)
        if np.isfinite(outputs).any(1).sum() < len(points) / 2:
            points = np.vstack([points, self.domain.wider_probes()])
            outputs = self.outputs(points)
        finite = np.isfinite(outputs).sum(1)
        if not finite.any():
            raise checks.no_value_error(self.name, len(points))
        best = np.argsort(-finite, kind="stable")[: min(len(self.domain.probes), np.count_nonzero(finite))]
        return points[best], outputs[best]

    def _check_rows(self) -> None:
        checks.check_rows(self.prepared, self.inputs(self.probes), self.context)
