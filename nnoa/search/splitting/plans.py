"""Plans from the points that bounding meets. The tape screens them, so the modules see only the best."""

from dataclasses import replace

import numpy as np
import torch

from nnoa.analysis.tape.evaluate import evaluate
from nnoa.search.splitting import simplex
from nnoa.search.splitting.boxes import Boxes
from nnoa.search.splitting.by_store import leading, own
from nnoa.search.splitting.frame import as_array
from nnoa.search.splitting.simplex import Programs
from nnoa.search.splitting.statement import Statement

MENDED, MENDING_STEPS = 16, 3  # points of a batch, which its stores share


def measure(statement: Statement, w: np.ndarray, store: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The objective [B] and the rows' activities [B, m] at points."""
    tape = statement.tape
    with torch.no_grad():
        y = as_array(evaluate(tape, tape.tensor(w[:, statement.inputs]), statement.instances(store)))
    activity = statement.activity(w, store)
    activity[:, : statement.curved] += y[:, 1:]
    return (w * own(statement.cost, store)).sum(1) + y[:, 0] + own(statement.constant, store), activity


def misses(statement: Statement, activity: np.ndarray, store: np.ndarray) -> np.ndarray:
    """Positive above a row and negative below it, by more than the tolerance. NaN where it is undefined."""
    lo, hi, tolerance = (own(part, store) for part in (*statement.aims, statement.tolerance))
    return activity - np.clip(activity, lo - tolerance, hi + tolerance)


def candidates(
    statement: Statement,
    boxes: Boxes,
    hopeful: np.ndarray,
    point: np.ndarray,
    lps: Programs,
    origin: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The middles and LP points of the `hopeful` boxes, and the best of those mended; and their stores."""
    points, store = [point[hopeful], boxes.middle[hopeful]], boxes.store[hopeful]
    if statement.jumps:  # a threshold may lie on a variable's own bound
        lo, hi, lb, ub = boxes.lo[hopeful], boxes.hi[hopeful], statement.lb[store], statement.ub[store]
        on_lo, on_hi = (lo == lb) & (hi < ub), (hi == ub) & (lo > lb)
        points += [np.where(on_lo, lo, np.where(on_hi, hi, each)) for each in points]
    store = np.tile(store, len(points))
    if len(hopeful) and (statement.curved or (len(origin) and not statement.whole.all())):
        counts = np.full(statement.stores, max(MENDED // len(np.unique(store)), 2))
        best = leading(hopeful[boxes.bound[hopeful].argsort()], boxes.store, counts)
        points.append(_mended(statement, lps.some(best), origin, point[best], boxes.store[best]))
        store = np.r_[store, boxes.store[best]]
    return np.vstack(points), store


def worth_offering(
    statement: Statement, w: np.ndarray, store: np.ndarray, values: np.ndarray, most: int
) -> np.ndarray:
    """Which of some rounded points: the few best of each store that seem feasible, and below its value."""
    # Only the modules can say on which side of a threshold rounding puts a point.
    if statement.jumps or not len(w):
        return np.arange(len(w))
    value, activity = measure(statement, w, store)
    promising = np.isfinite(value) & (value < own(values, store))
    (chosen,) = (promising & ~misses(statement, activity, store).any(1)).nonzero()
    return leading(chosen[value[chosen].argsort()], store, np.full(statement.stores, most))


def _mended(
    statement: Statement, lps: Programs, origin: np.ndarray, w: np.ndarray, store: np.ndarray
) -> np.ndarray:
    """Newton steps onto the rows, with the integers fixed and the planes' slopes for derivatives.

    An LP's point lies on the planes, and so just outside the rows. `origin` gives each LP row's own.
    """
    w, whole = statement.rounded(w), statement.whole
    lo, hi = np.where(whole, w, lps.lo), np.where(whole, w, lps.hi)
    least, most = (own(side, store)[:, origin] for side in statement.aims)
    for _ in range(MENDING_STEPS):
        activity = measure(statement, w, store)[1]
        if not np.nan_to_num(misses(statement, activity, store)).any():
            break
        error = np.nan_to_num(activity[:, origin] - (lps.rows @ w[..., None])[..., 0])
        floor = np.where(np.isfinite(lps.floor), least - error, -np.inf)
        ceiling = np.where(np.isfinite(lps.ceiling), most - error, np.inf)
        w = simplex.solve(replace(lps, lo=lo, hi=hi, floor=floor, ceiling=ceiling), statement.units).point
    return w
