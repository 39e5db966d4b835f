"""What the modules add to a block's slots, at points and over boxes. A batch may hold any blocks."""

from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from nnoa.analysis.enclosure.forward import sweep
from nnoa.analysis.enclosure.protocol import Enclosure, Plane
from nnoa.analysis.enclosure.steps import STEPS, sweep_with_steps
from nnoa.analysis.tape.evaluate import evaluate
from nnoa.analysis.tape.layers import Bend, Tape
from nnoa.arrays import ranks
from nnoa.oracle.wiring import Wiring

ENTRIES = 250_000  # in one layer of a batch of points
POINT_ENTRIES = 10_000_000  # in a batch of whole points


class Responses(Protocol):
    """x, lo and hi are [B, k] in each block's own order. Planes have slopes in the first d of those, and
    perhaps in further coordinates that stand for steps."""

    proves: bool  # False if its enclosures are guesses

    def values(self, block: Tensor, x: Tensor) -> Tensor: ...

    def enclose(self, block: Tensor, lo: Tensor, hi: Tensor) -> Enclosure: ...


class _Kind(NamedTuple):
    """The blocks that share a tape."""

    tape: Tape
    columns: Tensor  # [instances, inputs]: each input's place among its block's variables
    free: Tensor  # the inputs that boxes range over


class Tapes:
    """From the circuit, with enclosures."""

    proves = True

    def __init__(self, wiring: Wiring, targets: np.ndarray, column: np.ndarray, ranged: np.ndarray) -> None:
        """`targets` are [N, slots] values, `column` [n] is each variable's place, and `ranged` is [N, d]."""
        self._slots, self._dims = targets.shape[1], ranged.shape[1]
        self._kinds: list[_Kind] = []
        curved = np.flatnonzero(targets["id"].any(1))
        kind, instance = np.full(len(targets), -1), np.zeros(len(targets), int)
        ranged = np.pad(ranged, [(0, 0), (0, int(column.max()) + 1)])
        for found in wiring.tapes(targets[curved].ravel(), curved.repeat(self._slots)):
            kind[found.parts], instance[found.parts] = len(self._kinds), np.arange(len(found.parts))
            columns = column[found.inputs - 1]
            free = np.flatnonzero(ranged[found.parts[:, None], columns].any(0))
            self._kinds.append(
                _Kind(found.tape, *(torch.as_tensor(a).to(wiring.device) for a in (columns, free)))
            )
        self._kind, self._instance = (torch.as_tensor(a).to(wiring.device) for a in (kind, instance))
        self.jumps = any(
            isinstance(layer, Bend) and layer.curve.jumps for tape in self.tapes for layer in tape.layers
        )

    @property
    def tapes(self) -> list[Tape]:
        return [kind.tape for kind in self._kinds]

    def values(self, block: Tensor, x: Tensor) -> Tensor:
        made = x.new_zeros(len(x), self._slots)
        for (tape, columns, _), rows, instance in self._by_kind(block):
            size, inputs = (
                max(16, ENTRIES // tape.widest),
                x[rows].gather(1, columns[instance]).to(tape.dtype),
            )
            chunks = zip(inputs.split(size), instance.split(size), strict=True)
            made[rows] = torch.cat([evaluate(tape, *chunk) for chunk in chunks]).to(x.dtype)
        return made

    def enclose(self, block: Tensor, lo: Tensor, hi: Tensor) -> Enclosure:
        below, above, least, greatest = lo.new_zeros(4, len(lo), self._slots)
        slopes = lo.new_zeros(len(lo), self._slots, self._dims + STEPS * self.jumps)
        empty, run = lo.new_zeros(len(lo), dtype=torch.bool), sweep_with_steps if self.jumps else sweep
        for (tape, columns, free), rows, instance in self._by_kind(block):
            columns = columns[instance]
            found = run(
                tape,
                lo[rows].gather(1, columns).to(tape.dtype),
                hi[rows].gather(1, columns).to(tape.dtype),
                instance,
                free,
            )
            parts = found.centre - found.radius, found.centre + found.radius, found.lo, found.hi, found.slopes
            below[rows], above[rows], least[rows], greatest[rows], own = (part.to(lo.dtype) for part in parts)
            places = columns[:, free, None] == torch.arange(self._dims, device=lo.device)
            slopes[rows] = torch.cat([own[..., : len(free)] @ places.to(lo.dtype), own[..., len(free) :]], -1)
            empty[rows] = found.empty
        return Enclosure(Plane(below, slopes), Plane(above, slopes), least, greatest, empty)

    def _by_kind(self, block: Tensor) -> Iterator[tuple[_Kind, Tensor, Tensor]]:
        kind, order = self._kind[block].sort(stable=True)
        counts = torch.bincount(kind + 1, minlength=len(self._kinds) + 1).tolist()
        for own, rows in zip(self._kinds, order.split(counts)[1:], strict=True):
            if len(rows):
                yield own, rows, self._instance[block[rows]]


class Samples:
    """From whole points, where the circuit will not do. One row of a module call serves every block."""

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], np.ndarray],
        weights: sp.csr_array,
        variables: np.ndarray,
        dims: int,
        anchor: np.ndarray,
        proves: bool,
    ) -> None:
        """The slots are `weights @ evaluate(points).T`. `variables` [N, k] is n where it is padded."""
        self._evaluate, self._weights, self._variables, self._dims = evaluate, weights, variables, dims
        self._anchor, self.proves = np.append(anchor, 0.0), proves

    def values(self, block: Tensor, x: Tensor) -> Tensor:
        owner, own = block.cpu().numpy(), x.cpu().numpy()
        order = np.argsort(owner, kind="stable")
        row = np.empty_like(order)
        row[order] = ranks(owner[order])
        made = np.zeros((len(own), self._weights.shape[0] // len(self._variables)))
        step = max(1, POINT_ENTRIES // max(len(self._anchor), *self._weights.shape))
        for first in range(0, int(row.max(initial=-1)) + 1, step):
            at = np.flatnonzero((row >= first) & (row < first + step))
            points = np.tile(self._anchor, (row[at].max() + 1 - first, 1))
            points[row[at, None] - first, self._variables[owner[at]]] = own[at]
            slots = self._weights @ self._evaluate(points[:, :-1]).T
            made[at] = slots.reshape(len(self._variables), -1, len(points))[owner[at], :, row[at] - first]
        return torch.as_tensor(made).to(x)

    def enclose(self, block: Tensor, lo: Tensor, hi: Tensor) -> Enclosure:
        """A guess, from the values at the centre and on the faces."""
        centre, axes = (
            (lo + hi) / 2,
            torch.eye(lo.shape[1], dtype=torch.bool, device=lo.device)[: self._dims, None],
        )
        points = torch.cat([centre[None], torch.where(axes, lo, centre), torch.where(axes, hi, centre)])
        found = self.values(block.repeat(len(points)), points.flatten(0, 1)).unflatten(0, (len(points), -1))
        middle, below, above = found.split([1, self._dims, self._dims])
        slopes = ((above - below) / 2).nan_to_num(0, 0, 0).permute(1, 2, 0)
        radius = ((above + below) / 2 - middle).nan_to_num(0, 0, 0).abs().sum(0)
        known = torch.where(
            middle[0].isfinite(), middle[0], found.nan_to_num(torch.nan, torch.nan, torch.nan).nanmean(0)
        )
        endless, empty = torch.full_like(known, torch.inf), known.isnan().any(1)
        return Enclosure(
            Plane(known - radius, slopes), Plane(known + radius, slopes), -endless, endless, empty
        )
