"""Where descents begin."""

import numpy as np

from nnoa.search.context import Search
from nnoa.search.dense.functions import Functions, units

WIDE = 1e3  # in a wider range, half the starts lie near an anchor, at every order of magnitude


def scatter(search: Search, count: int) -> np.ndarray:
    """Random points of the box, some of them drawn towards an anchor and so towards the linear rows."""
    program, rng = search.program, search.rng
    shape = count, len(program.lb)
    anchors = search.anchors[rng.integers(len(search.anchors), size=count)]
    width = program.ub - program.lb
    nearby = anchors + rng.normal(size=shape) * np.maximum(np.abs(anchors), 1) * 10 ** rng.uniform(
        -1, 2, (count, 1)
    )
    uniform = np.isfinite(width) & ((width <= WIDE) | (rng.random((count, 1)) < 0.5))
    points = np.where(uniform, program.lb + width * rng.random(shape), nearby)
    pull = np.minimum(rng.uniform(0, 3, (count, 1)), 1.0)
    return np.clip(anchors + pull * (points - anchors), program.lb, program.ub)


def screened(functions: Functions, count: int, tried: int) -> np.ndarray:
    """Half the best of many random points, which may sit in a narrow well, and half of any that are defined."""
    points = scatter(functions.search, max(count, tried))
    values = functions.values(points)
    defined = np.isfinite(values).all(1)
    excess = functions.excess(values)
    typical = excess[defined].sum(0) / max(defined.sum(), 1)
    best = np.lexsort((values[:, 0], (excess / np.where(typical > 0, typical, 1.0)).sum(1), ~defined))
    rest = np.sort(best[count // 2 :])
    rest = rest[np.argsort(~defined[rest], kind="stable")]
    return points[np.append(best[: count // 2], rest)[:count]]


def shaken(search: Search, plans: np.ndarray, count: int) -> np.ndarray:
    """Good plans, with a random share of their variables taken from another plan or thrown elsewhere."""
    program, rng = search.program, search.rng
    points, partners = plans[(len(plans) * rng.random((2, count)) ** 2).astype(int)]
    points = np.where(rng.random(points.shape) < rng.uniform(-0.5, 0.5, (count, 1)), partners, points)
    thrown = rng.random(points.shape) < rng.uniform(0.1, 0.6, (count, 1))
    return np.clip(
        points + thrown * rng.normal(size=points.shape) * units(search, points) / 2, program.lb, program.ub
    )
