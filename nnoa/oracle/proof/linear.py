"""Matrix products, and the layers that come down to them."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import numpy as np
import torch

from nnoa.oracle.proof.algebra import NOT_FINITE, Algebra, UnsupportedError, either, numbers
from nnoa.oracle.proof.pool import (
    DOMAIN,
    NOT_CONCAVE,
    NOT_CONVEX,
    QUADRATIC,
    VALUE,
    Block,
    Kind,
    constants,
    values,
)  # fmt: skip

MAX_SIZE = 4_000_000  # of an array that only the proof needs
TOO_LARGE = "is too large to analyse"


class Weights:
    """Matrices [batch, K, J], split by sign."""

    def __init__(self, matrices: np.ndarray) -> None:
        if not np.isfinite(matrices).all():
            raise UnsupportedError(NOT_FINITE)
        self.matrices = matrices
        self.negative = np.minimum(matrices, 0) if (matrices < 0).any() else None
        self.positive = matrices if self.negative is None else matrices - self.negative


class LinearAlgebra(Algebra):
    def __init__(self, cache: dict[Any, Weights | None]) -> None:
        """`cache` has a key (id, transposed) for each tensor that outlives this proof."""
        super().__init__()
        self._cache = cache

    def matmul(self, a: Any, b: Any) -> np.ndarray:
        """[batch, I, K] @ [batch, K, J]. Either may lack the batch axis, and a vector its other one."""
        if _is_constant(b):
            weights = self._weights(b, transposed=False)
            return self._weigh(self.lift(a).reshape(len(weights.matrices), -1, a.shape[-1]), weights)
        b = b.reshape(-1, *b.shape[-2:]) if b.ndim > 1 else b.reshape(1, -1, 1)
        if _is_constant(a):
            return self._weigh(b.swapaxes(1, 2), self._weights(a, transposed=True)).swapaxes(1, 2)
        require_small(a.size * b.shape[2])
        return self.total(self.multiply(a.reshape(len(b), -1, 1, b.shape[1]), b.swapaxes(1, 2)[:, None]))

    def transform(
        self, x: np.ndarray, axes: int, function: Callable[[torch.Tensor], torch.Tensor]
    ) -> np.ndarray:
        """A linear function of the last `axes` axes, read off from what it does to a basis."""
        shape = x.shape[x.ndim - axes :]
        require_small(prod(shape) ** 2)
        images = function(torch.eye(prod(shape), dtype=torch.float64).reshape(-1, *shape))
        made = self.matmul(x.reshape(-1, prod(shape)), images.reshape(prod(shape), -1))
        return made.reshape(*x.shape[: x.ndim - axes], *images.shape[1:])

    def scatter_sum(self, base: np.ndarray, places: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """`base` with each of the flat `terms` added at its flat place."""
        order = np.argsort(places, kind="stable")
        counts = np.bincount(places, minlength=base.size)
        require_small(base.size * counts.max())
        rows = constants(np.zeros((base.size, counts.max() + 1)))
        rows[places[order], np.arange(len(places)) - (np.cumsum(counts) - counts)[places[order]]] = terms[
            order
        ]
        rows[:, -1] = base.ravel()
        return self.total(rows)

    def _weights(self, tensor: Any, transposed: bool) -> Weights:
        key = id(tensor), transposed
        weights = self._cache.get(key)
        if weights is None:
            array = numbers(tensor)
            array = array.reshape(-1, *array.shape[-2:]) if array.ndim > 1 else array.reshape(1, -1, 1)
            weights = Weights(array.swapaxes(1, 2) if transposed and tensor.ndim > 1 else array)
            if key in self._cache:
                self._cache[key] = weights
        return weights

    def _weigh(self, x: np.ndarray, weights: Weights) -> np.ndarray:
        ids = x["id"]
        if not np.isfinite(x["offset"]).all():
            raise UnsupportedError(NOT_FINITE)
        only = ids.max(2, keepdims=True)
        single = ((ids == only) | (ids == 0)).all(2, keepdims=True)
        if single.all():
            return self._folded(x, only, weights)
        made = self._sums(x, weights)
        return np.where(single, self._folded(x, only, weights), made) if single.any() else made

    def _folded(self, x: np.ndarray, only: np.ndarray, weights: Weights) -> np.ndarray:
        scale, offset = np.split(np.concatenate([x["scale"], x["offset"]], 1) @ weights.matrices, 2, axis=1)
        made = values(only, scale, offset, scale.shape)
        return self._checked(made, made)

    def _sums(self, x: np.ndarray, weights: Weights) -> np.ndarray:
        """Each pair of rows below swaps places under a negative weight, so two products give all."""
        source = self.pool.common_source(x)
        flags, bounds = self.term_flags(x, source), self.pool.bounds(x)
        endless = ~np.isfinite(bounds)
        pairs = {
            "bounds": np.where(endless, 0.0, bounds),
            "endless": endless,
            "doubts": np.array([flags & NOT_CONVEX, flags & NOT_CONCAVE]),
            "kinds": np.array([x["id"] != 0, flags & QUADRATIC]),
        }
        needed = {name: pair for name, pair in pairs.items() if pair.any()}
        stacked = np.array(list(needed.values()), float)  # [pair, 2, batch, I, K]
        found = _product(stacked, weights.positive)
        if weights.negative is not None:
            flipped = _product(stacked, weights.negative)
            for index, name in enumerate(needed):
                mirrored = flipped[index] if name == "kinds" else flipped[index, ::-1]
                found[index] += mirrored if name == "bounds" else -mirrored
        got = dict.fromkeys(pairs, np.zeros_like(found[0])) | dict(zip(needed, found, strict=True))
        bounds = np.where(got["endless"] > 0, np.array([-np.inf, np.inf]).reshape(2, 1, 1, 1), got["bounds"])
        (not_convex, not_concave), (varies, quadratic) = got["doubts"] > 0, got["kinds"] > 0
        flags = np.bitwise_or.reduce(flags, 2, keepdims=True) & DOMAIN
        flags = flags | not_convex * NOT_CONVEX | not_concave * NOT_CONCAVE | quadratic * QUADRATIC
        source = source.repeat(varies.shape[2])
        made = self.add_sums(
            Block(Kind.SUM, x, weights.matrices), bounds.reshape(2, -1), flags.ravel(), source
        )
        kept = (varies | (flags & DOMAIN != 0)).ravel()
        return either(
            kept, lambda made, _: made, lambda _, lo: constants(lo), made, bounds[0].ravel()
        ).reshape(varies.shape)


def _product(stacked: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """One pass over the weights, since reading them is most of the cost."""
    pairs, _, batch, rows, _ = stacked.shape
    tall = stacked.transpose(2, 0, 1, 3, 4).reshape(batch, pairs * 2 * rows, -1)
    return (tall @ matrices).reshape(batch, pairs, 2, rows, -1).transpose(1, 2, 0, 3, 4)


def _is_constant(x: Any) -> bool:
    return not (isinstance(x, np.ndarray) and x.dtype == VALUE and x["id"].any())


def require_small(size: int) -> None:
    if size > MAX_SIZE:
        raise UnsupportedError(TOO_LARGE)


def windows(
    x: np.ndarray, counts: Sequence[int], kernel: Any, stride: Any, padding: Any, dilation: Any, fill: float
) -> np.ndarray:
    """[..., *counts, window size]: what a sliding window sees along the last `len(counts)` axes."""
    axes = len(counts)
    settings = [np.broadcast_to(setting, axes) for setting in (kernel, stride, padding, dilation)]
    require_small(prod(x.shape[:-axes]) * prod(counts) * prod(settings[0]))
    index, inside = [], np.array(True)
    for axis, (size, step, pad, gap) in enumerate(zip(*settings, strict=True)):
        shape = [1] * 2 * axes
        shape[axis], shape[axes + axis] = counts[axis], size
        places = (np.arange(counts[axis])[:, None] * step + np.arange(size) * gap - pad).reshape(shape)
        index.append(places.clip(0, x.shape[axis - axes] - 1))
        inside = inside & (places == index[-1])
    return np.where(inside, x[(..., *index)], constants(fill)).reshape(*x.shape[:-axes], *counts, -1)
