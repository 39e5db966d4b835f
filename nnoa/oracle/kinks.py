"""Tangents that hold at kinks and ties, where autograd's slope need not be a subgradient.

Two clamps that meet at a point both pass their slope there, or neither does. Such points have no volume,
so the slope is read a hair away, in a direction that no tie shares, and that tangent is the one returned.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch

from nnoa.arrays import rows_of
from nnoa.graph.nodes import Graph, leaves
from nnoa.graph.schema import name_of
from nnoa.modules.contents import weights_of
from nnoa.modules.kernel import to_host
from nnoa.oracle.call import Call
from nnoa.oracle.domain import Compute

# An operation that is in neither list is taken to jump, which costs time and never truth.
SMOOTH = re.compile(
    r"r?sub|add(mm|mv|cmul|cdiv)?|neg|mul|div|reciprocal|pow|square|r?sqrt|exp(m1|2)?|log(1p|2|10)?"
    r"|a?(sin|cos|tan)h?|erfc?|sigmoid|softplus|silu|gelu|log_sigmoid_forward|logaddexp|logsumexp|var"
    r"|_(log_)?softmax|sum|mean|prod|cumsum|b?mm|baddbmm|mv|dot|convolution|.*avg_pool.*|.*batch_norm.*"
    r"|.*view|.*reshape.*|expand|t|transpose|permute|(un)?squeeze|(select|slice)(_scatter)?|split.*|unbind"
    r"|cat|stack|index(_select|_add|_put)?|gather|scatter_add|repeat|flip|roll|diagonal|tri[lu]|constant_pad_nd"
    r"|clone|copy|alias|detach|_to_copy|.*_like|new_.*|mse_loss|xlogy|special_entr"
    r"|_?linalg_(slogdet|det|inv_ex|cholesky_ex|solve_ex|solve_triangular|check_errors)|logdet|trace"
)
CONTINUOUS = re.compile(
    r"abs|clamp.*|hardtanh|(leaky_)?relu|_prelu_kernel|[cs]?elu|a?(max|min)|maximum|minimum|max_pool.*"
    r"|sort|topk|.*norm|_?c?dist.*|std|hypot|huber_loss|smooth_l1_loss|softshrink"
)
STEEP = 30  # times a piece's usual slope
SINGLE = float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Roughness:
    kinks: bool
    jumps: bool
    single: bool  # its data were rounded to float32, so kinks that should meet may miss each other

    @classmethod
    def of(cls, call: Call, graph: Graph | None) -> "Roughness":
        """With no graph, anything may happen."""
        nodes = [node for node in graph.nodes if node.op] if graph else []
        names = {name_of(node.op) for node in nodes if node.varies}
        rough = [name for name in names if not SMOOTH.fullmatch(name)]
        casts = any(name_of(n.op) == "_to_copy" and n.varies and not n.dtype.is_floating_point for n in nodes)
        jumps = graph is None or casts or not all(map(CONTINUOUS.fullmatch, rough))
        if not (rough or jumps):
            return cls(False, False, False)
        constants = [item for node in nodes for item in leaves(node.args) if isinstance(item, torch.Tensor)]
        data = _samples([*weights_of(call.form.invocation), *constants], call.context)
        return cls(True, jumps, call.prepared.precision >= SINGLE or any(map(_is_single, data)))


def kinked_nodes(graph: Graph) -> np.ndarray:
    """The nodes that are not known to be smooth in the decisions."""
    kinked = np.zeros(len(graph.nodes), dtype=bool)
    for index, node in enumerate(graph.nodes):
        if node.op and node.varies:
            kinked[index] = not SMOOTH.fullmatch(name_of(node.op)) or kinked[list(node.operands)].any()
    return kinked


class Subgradients:
    """Of one call's pieces. `autograd` gives their values [B, P] and slopes [B, support.nnz]."""

    def __init__(self, call: Call, roughness: Roughness, support: sp.csr_array, autograd: Compute) -> None:
        self._roughness, self._autograd, self._precision = roughness, autograd, call.prepared.precision
        self._used, self._columns = np.unique(support.indices), support.indices
        self._piece = rows_of(support)
        self._owners = sp.csr_array((np.ones(support.nnz), np.arange(support.nnz), support.indptr))
        self._inside = call.probes[0, self._used]
        self._shares = np.random.default_rng(0).uniform(0.5, 1.0, len(self._used))
        self._step = max(4 * self._precision, 4 * SINGLE) if roughness.single else self._precision**0.75
        self._usual_slopes = np.abs(np.nan_to_num(autograd(call.probes[:2])[1], posinf=0, neginf=0)).max(0)

    def __call__(self, points: np.ndarray, lb: np.ndarray, ub: np.ndarray) -> list[np.ndarray]:
        beside = points.copy()
        beside[:, self._used] += self._nudges(*(array[..., self._used] for array in (points, lb, ub)))
        moves = (beside - points)[:, self._columns]
        values, slopes = self._autograd(beside)
        with np.errstate(invalid="ignore", over="ignore"):
            rises = np.where(moves == 0, 0.0, slopes * moves)
            values, swing = values - self._total(rises), self._total(np.abs(rises))
            usual = self._total(self._usual_slopes * np.abs(moves)) + self._step * np.abs(values)
        steep = ~(np.isfinite(values) & (swing <= STEEP * usual))
        rows = np.flatnonzero(steep.any(1) | self._roughness.jumps)
        if len(rows) == 0:
            return [values, slopes]

        # Here the point's own value may be far from the tangent's: past a jump, or at the tip of a root.
        own_values, own_slopes = self._autograd(points[rows])
        on_edge = self._total(((points == lb) | (points == ub))[rows][:, self._columns] & (moves[rows] != 0))
        with np.errstate(invalid="ignore"):
            allowed = np.where(steep, 0.1 * swing, 2 * (swing + usual))[rows]
            fits = np.abs(own_values - values[rows]) <= np.nan_to_num(allowed, posinf=0.0)
        no_tangent = ~fits & (steep[rows] | (on_edge > 0))
        spare = np.where(np.isfinite(values[rows])[:, self._piece], np.nan, own_slopes)
        values[rows] = np.where(fits, values[rows], own_values)
        slopes[rows] = np.where(no_tangent[:, self._piece], spare, slopes[rows])
        return [values, slopes]

    def _nudges(self, x: np.ndarray, lb: np.ndarray, ub: np.ndarray) -> np.ndarray:
        """Towards a point where the module has a value, as far as the box allows."""
        width = ub - lb
        size = self._step * (np.abs(x) + np.minimum(width, 1.0 if self._roughness.single else 1e3))
        size = self._shares * np.minimum(size, min(100 * self._step**0.75, 0.25) * width)
        way = np.clip(self._inside, lb, ub) - x
        return np.where(np.where(np.abs(way) > size, way > 0, ub - x >= x - lb), size, -size)

    def _total(self, entries: np.ndarray) -> np.ndarray:
        return (self._owners @ entries.T).T


def _samples(tensors: list[torch.Tensor], arrays: list[np.ndarray]) -> Iterator[np.ndarray]:
    yield from (array.ravel() for array in arrays if array.dtype.kind == "f")
    for tensor in tensors:
        if tensor.is_floating_point() and tensor.layout == torch.strided:
            yield to_host(tensor.flatten()[:1000])


def _is_single(values: np.ndarray) -> bool:
    """Whether they fit float32 and fill it, as round numbers do not."""
    digits = np.frexp(values[np.isfinite(values)])[0]
    return bool((digits * 2**24 % 1 == 0).all() and (digits * 2**18 % 1 != 0).any())
