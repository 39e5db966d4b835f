"""The ranges and curvature of a product with constant matrices."""

import numpy as np

from nnoa.analysis.curvature.facts import Flag
from nnoa.analysis.curvature.folding import GAPS, Folding
from nnoa.graph.lowering.algebra import NOT_FINITE
from nnoa.graph.lowering.circuit import Gate, Kind, values


class Weights:
    """Matrices [batch, K, J], split by sign."""

    def __init__(self, matrices: np.ndarray) -> None:
        self.matrices = matrices
        self.negative = np.minimum(matrices, 0) if (matrices < 0).any() else None
        self.positive = matrices if self.negative is None else matrices - self.negative

    def spread(self, bounds: np.ndarray, *marks: np.ndarray) -> list[np.ndarray]:
        """The products' bounds, then for each mark the products that a nonzero weight carries it to.

        Arrays are [2 or 1, batch, I, K], and the two of a pair swap under a negative weight. All go through
        one product, since reading the weights is most of the cost.
        """
        present = [bounds, *(mark for mark in marks if mark.any())]
        cuts, (batch, rows, _) = np.cumsum([len(part) for part in present])[:-1], bounds.shape[1:]
        tall = np.concatenate(present, dtype=float).swapaxes(0, 1).reshape(batch, -1, bounds.shape[3])

        def times(matrices: np.ndarray) -> list[np.ndarray]:
            return np.split(
                (tall @ matrices).reshape(batch, -1, rows, matrices.shape[2]).swapaxes(0, 1), cuts
            )

        found = times(self.positive)
        for index, flipped in enumerate([] if self.negative is None else times(self.negative)):
            found[index] += flipped[::-1] if index == 0 else -flipped[::-1]
        reached, none = iter(found[1:]), np.zeros(found[0].shape, bool)
        return [found[0], *(next(reached) > 0 if mark.any() else none for mark in marks)]


def weigh(folding: Folding, x: np.ndarray, weights: Weights) -> np.ndarray:
    ids = x["id"]
    if not np.isfinite(x["offset"]).all():
        return folding.unknown((*x.shape[:2], weights.matrices.shape[2]), NOT_FINITE)
    only = ids.max(2, keepdims=True)
    single = ((ids == only) | (ids == 0)).all(2, keepdims=True)
    if single.all():
        return _folded(folding, x, only, weights)
    made = _sums(folding, x, weights)
    if (gaps := folding.has_gaps(ids)).any():  # zero times NaN is NaN
        unseen = gaps @ (weights.matrices == 0).astype(float) > 0
        made[unseen] = folding.unknown((int(unseen.sum()),), GAPS)
    return np.where(single, _folded(folding, x, only, weights), made) if single.any() else made


def _folded(folding: Folding, x: np.ndarray, only: np.ndarray, weights: Weights) -> np.ndarray:
    scale, offset = np.split(np.concatenate([x["scale"], x["offset"]], 1) @ weights.matrices, 2, axis=1)
    made = values(only, scale, offset, scale.shape)
    return folding.mended(made, made)


def _sums(folding: Folding, x: np.ndarray, weights: Weights) -> np.ndarray:
    source = folding.facts.common_source(x)
    flags, bounds = folding.new.term_flags(x, source), folding.facts.bounds(x)
    endless, varies, quadratic = np.isinf(bounds), x["id"] != 0, flags & Flag.QUADRATIC
    doubts = np.array([flags & Flag.NOT_CONVEX, flags & Flag.NOT_CONCAVE])
    bounds, endless, doubts, varies, quadratic = weights.spread(
        np.where(endless, 0.0, bounds), endless, doubts, varies[None], quadratic[None]
    )
    bounds[0][endless[0]], bounds[1][endless[1]] = -np.inf, np.inf
    inherited = np.bitwise_or.reduce(flags, 2, keepdims=True) & Flag.INHERITED
    flags = (
        inherited | doubts[0] * Flag.NOT_CONVEX | doubts[1] * Flag.NOT_CONCAVE | quadratic[0] * Flag.QUADRATIC
    )
    gate, source = Gate(Kind.SUM, x, weights.matrices), source.repeat(flags.shape[2])
    made = folding.new.add_sums(gate, bounds.reshape(2, -1), flags.ravel(), source).reshape(flags.shape)
    if (fixed := ~varies[0] & (inherited & Flag.DOMAIN == 0)).any():
        made[fixed] = folding.fixed(bounds[0][fixed])
    return made
