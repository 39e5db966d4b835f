"""Where to split: what a box's bound still lacks is shared among whatever is wrong at its LP's point."""

import numpy as np

from nnoa.search.splitting.boxes import Boxes
from nnoa.search.splitting.by_store import own
from nnoa.search.splitting.statement import Statement

FRACTIONAL = 1e-7


def lack_of(statement: Statement, boxes: Boxes, cutoff: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """[B], in the objective's units. Without a plan or a bound, the objective's span stands in."""
    width = np.nan_to_num(boxes.hi - boxes.lo, posinf=1.0)
    span = spans[:, 0] + (width * np.abs(own(statement.cost, boxes.store))).sum(1)
    lack = cutoff - boxes.bound
    return np.where(np.isfinite(lack), lack, np.where((span > 0) & (span < np.inf), span, 1.0)).clip(0)


def unpriced(weights: np.ndarray, misses: np.ndarray, spans: np.ndarray, lack: np.ndarray) -> np.ndarray:
    """Weights [B, m] for the outputs of rows that the point breaks, though the LP gave them no price."""
    extra = np.zeros_like(weights)
    extra[:, 1:] = np.sign(misses) * lack[:, None] / spans[:, 1:]
    return np.where((weights == 0) & np.isfinite(extra), extra, 0.0)


def by_column(
    statement: Statement, boxes: Boxes, errors: np.ndarray | None, point: np.ndarray, lack: np.ndarray
) -> np.ndarray:
    """`errors` is the blame of `Pass.below`. What that cannot explain goes to the widest inputs."""
    width = np.minimum((boxes.hi - boxes.lo) / statement.units, 2.0)[:, statement.inputs]
    width = np.nan_to_num(width / width.max(1, initial=0.0, keepdims=True))
    shares = unknown = width * np.maximum(lack, 1e-300)[:, None] / 2
    if errors is not None:
        shares = errors[:, :-1] + errors[:, -1:] * width
        shares = np.where(np.isfinite(shares).all(1)[:, None], shares, unknown)
    off = np.where(statement.whole, np.abs(point - point.round()), 0.0)
    rest = np.maximum(lack - shares.sum(1), 0.1 * lack)
    blame = np.where(off > FRACTIONAL, (0.5 + off) * rest[:, None], 0.0)
    blame[:, statement.inputs] += shares
    return blame
