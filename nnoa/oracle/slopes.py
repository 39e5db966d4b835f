"""Recover the slopes that 0 * inf spoils in a backward pass.

Zeroing each NaN and infinity where it arises keeps it from other pieces, but also gives sqrt the slope 0
at 0. So such a slope is believed only if it is the limit of the slopes at points that approach it.
"""

from collections.abc import Callable

import numpy as np

from nnoa.oracle.domain import Domain

NEAR, FAR = 1e-10, 1e-4  # of the way to a point inside the box


def limit_slopes(
    zeroed: Callable[[np.ndarray], list[np.ndarray]], points: np.ndarray, piece: np.ndarray, domain: Domain
) -> np.ndarray:
    """Slopes [B, nnz], NaN where there is no limit. `piece` [nnz] says whose each slope is."""
    share = np.random.default_rng(0).uniform(0.3, 0.7, points.shape[1])
    reach = 1 + np.abs(points)
    low, high = np.maximum(domain.lb, points - reach), np.minimum(domain.ub, points + reach)
    inwards = low + share * (high - low) - points
    values, slopes = zeroed(np.vstack([points, points + NEAR * inwards, points + FAR * inwards]))
    defined = np.isfinite(values).reshape(3, len(points), -1).all(0)[:, piece]
    here, near, far = slopes.reshape(3, len(points), -1)
    converges = np.abs(here - near) <= 0.01 * np.abs(near - far) + 1e-9 * np.abs(near)
    unmoved = (here == near) & (np.abs(near - far) > 1e-9 * np.abs(near))  # The step was lost to rounding.
    return np.where(defined & converges & ~unmoved, here, np.nan)
