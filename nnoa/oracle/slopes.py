"""Mend the slopes that autograd gets wrong at special points."""

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import rows_of
from nnoa.oracle.domain import Compute, Domain

NEAR, FAR = 1e-10, 1e-4  # of the way to a point inside the box


def inner_tangents(
    tangents: Compute, points: np.ndarray, support: sp.csr_array, domain: Domain, precision: float
) -> list[np.ndarray]:
    """Values and slopes. On the edge of the box, the slopes are read just inside it.

    relu(x) rises on [0, 1], but autograd's slope of 0 at 0 would hold a descent there.
    """
    step, width = precision**0.75, domain.ub - domain.lb
    margin = np.minimum(step * (np.abs(points) + np.minimum(width, 1e3)), width / 4)
    margin *= np.bincount(support.indices, minlength=len(width)) > 0
    inside = np.clip(points, domain.lb + margin, domain.ub - margin)
    edge = np.flatnonzero((inside != points).any(1))
    (values, inner_values), (slopes, inner_slopes) = (
        np.split(part, [len(points)]) for part in tangents(np.vstack([points, inside[edge]]))
    )
    piece = rows_of(support)
    owners = sp.csr_array((np.ones(support.nnz), np.arange(support.nnz), support.indptr))
    with np.errstate(invalid="ignore", over="ignore"):
        rises = (inner_slopes * (inside - points)[edge][:, support.indices]).T
        miss = np.abs(values[edge] + (owners @ rises).T - inner_values)
        allowed = step * (1 + np.abs(inner_values)) + 0.1 * (owners @ np.abs(rises)).T
    # A tangent that misses the value on the edge shows an infinite slope, as of sqrt(relu(x)).
    inner_slopes = np.where(miss[:, piece] <= allowed[:, piece], inner_slopes, np.nan)
    replaced = np.isfinite(slopes[edge]) & np.isfinite(miss[:, piece])
    slopes[edge] = np.where(replaced, inner_slopes, slopes[edge])
    return [values, slopes]


def limit_slopes(zeroed: Compute, points: np.ndarray, piece: np.ndarray, domain: Domain) -> np.ndarray:
    """Slopes [B, nnz] that 0 * inf spoilt, NaN where there is no limit. `piece` [nnz] says whose each is.

    Zeroing each NaN and infinity where it arises keeps it from other pieces, but also gives sqrt the slope 0
    at 0. So such a slope is believed only if it is the limit of the slopes at points that approach it.
    """
    share = np.random.default_rng(0).uniform(0.3, 0.7, points.shape[1])
    reach = 1 + np.abs(points)
    low, high = np.maximum(domain.lb, points - reach), np.minimum(domain.ub, points + reach)
    inwards = low + share * (high - low) - points
    values, slopes = zeroed(np.vstack([points, points + NEAR * inwards, points + FAR * inwards]))
    defined = np.isfinite(values).reshape(3, len(points), -1)[:, :, piece].all(0)
    here, near, far = slopes.reshape(3, len(points), -1)
    converges = np.abs(here - near) <= 0.01 * np.abs(near - far) + 1e-9 * np.abs(near)
    unmoved = (here == near) & (np.abs(near - far) > 1e-9 * np.abs(near))  # The step was lost to rounding.
    return np.where(defined & converges & ~unmoved, here, np.nan)
