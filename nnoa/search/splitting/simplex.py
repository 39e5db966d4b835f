"""Many small LPs at once: minimise cost @ w over a box, subject to floor <= rows @ w <= ceiling.

The dual simplex method, with long steps. Nothing rests on its accuracy: it gives multipliers, and
`lagrangian` turns any multipliers into a valid bound.
"""

from dataclasses import dataclass

import numpy as np

FAR = 1e9  # in units: stands in for an infinite bound
PIVOT = 1e-10
CANCELLED = 1e-11  # a sum this small beside its terms is zero, where it meets an infinite bound
ROUNDING = 1e-14


@dataclass(frozen=True, eq=False)
class Programs:
    cost: np.ndarray  # [B, n]
    lo: np.ndarray
    hi: np.ndarray
    rows: np.ndarray  # [B, m, n]
    floor: np.ndarray  # [B, m]
    ceiling: np.ndarray
    tolerance: np.ndarray  # [B, m]: a row that is missed by no more is met

    def some(self, chosen: np.ndarray) -> "Programs":
        return Programs(**{name: own[chosen] for name, own in vars(self).items()})


@dataclass(frozen=True, eq=False)
class Solutions:
    point: np.ndarray  # [B, n]: in the box, and on the rows if all went well
    multipliers: np.ndarray  # [B, m]: positive on a ceiling, negative on a floor
    infeasible: np.ndarray  # [B]: proved, with the tolerance allowed for
    pivots: int


def least(slopes: np.ndarray, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
    """Of slopes @ w over boxes, along the last axis, less what rounding could hide."""
    terms = np.where(slopes == 0, 0.0, slopes * np.where(slopes > 0, lo, hi))
    return terms.sum(-1) - ROUNDING * np.abs(terms).sum(-1)


def lagrangian(lps: Programs, multipliers: np.ndarray, cost: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A level [B] and slopes [B, n] that lie below cost @ w wherever the rows hold."""
    limits = np.where(multipliers == 0, 0.0, multipliers * np.where(multipliers > 0, lps.ceiling, lps.floor))
    slopes = cost + (multipliers[:, None] @ lps.rows)[:, 0]
    sizes = np.abs(cost) + (np.abs(multipliers[:, None]) @ np.abs(lps.rows))[:, 0]
    reach = np.maximum(lps.hi, -lps.lo)
    endless = np.isinf(reach)
    slopes[endless & (np.abs(slopes) <= CANCELLED * sizes)] = 0.0
    noise = np.abs(limits).sum(1) + (sizes * np.where(endless, 0.0, reach)).sum(1)
    return -limits.sum(1) - ROUNDING * noise, slopes


def solve(lps: Programs, units: np.ndarray) -> Solutions:
    """`units` [n] are the columns' typical sizes."""
    tableau = _Tableau(lps, units)
    live, pivots = np.arange(len(lps.cost)), 0
    for _ in range(10 + 4 * min(lps.rows.shape[1:])):
        if not len(live := tableau.pivot(live)):
            break
        pivots += 1
    infeasible = np.asarray(tableau.rays.any(1))
    if infeasible.any():
        level, slopes = lagrangian(lps, tableau.rays, np.zeros_like(lps.cost))
        infeasible &= level + least(slopes, lps.lo, lps.hi) > (np.abs(tableau.rays) * lps.tolerance).sum(1)
    return Solutions(
        np.clip(tableau.point() * units, lps.lo, lps.hi), tableau.multipliers(), infeasible, pivots
    )


class _Tableau:
    """The columns and the rows' activities are numbered together. Each basic one is a row of `table` times
    the others, whose `value` lies at a bound unless their reduced cost is zero."""

    def __init__(self, lps: Programs, units: np.ndarray) -> None:
        count, m, n = lps.rows.shape
        self._lps, self._table = lps, lps.rows * units
        self._size = np.abs(self._table).max(2, initial=0.0)
        self._size[self._size == 0] = 1.0
        self._table /= self._size[..., None]
        lo, hi = lps.lo / units, lps.hi / units
        self._lo, self._hi = (
            np.hstack([lo, lps.floor / self._size]),
            np.hstack([hi, lps.ceiling / self._size]),
        )
        self._slack = np.hstack([np.full((count, n), 1e-13), lps.tolerance / 2 / self._size + 1e-15])
        self._basic, self._other = np.tile(n + np.arange(m), (count, 1)), np.tile(np.arange(n), (count, 1))
        self._reduced = lps.cost * units
        idle = np.where(np.isfinite(hi - lo), (lo + hi) / 2, np.clip(0.0, lo, hi))
        value = np.where(self._reduced > 0, lo, np.where(self._reduced < 0, hi, idle))
        self._value = np.where(np.isinf(value), idle + FAR * np.sign(value), value)
        self.rays = np.zeros((count, m))

    def pivot(self, live: np.ndarray) -> np.ndarray:
        """One step of each of these LPs. Returns those that took one."""
        basic, b = self._basic[live], live[:, None]
        level = (self._table[live] @ self._value[live, :, None])[..., 0]
        target = np.clip(level, self._lo[b, basic], self._hi[b, basic])
        miss = np.abs(target - level) - self._slack[b, basic]
        going = np.flatnonzero(miss.max(1, initial=0.0) > 0)
        if not len(going):
            return going
        live, leaving = live[going], miss[going].argmax(1)
        b, each, target = live[:, None], np.arange(len(live)), target[going, leaving]
        need, row = target - level[going, leaving], self._table[live, leaving]
        pull, other, value = row * np.sign(need)[:, None], self._other[live], self._value[live]
        end = np.where(pull > 0, self._hi[b, other], self._lo[b, other])
        usable = (np.abs(pull) > PIVOT) & (end != value)
        ratio = np.where(usable, np.abs(self._reduced[live] / pull), np.inf)
        order = (ratio - 1e-12 * np.abs(pull)).argsort(1)
        reach = np.take_along_axis(np.where(usable, pull * (end - value), 0.0), order, 1).cumsum(1)
        enough = np.abs(need) - self._slack[live, self._basic[live, leaving]]
        stuck = reach[:, -1] < enough
        if stuck.any():
            self._note_rays(live[stuck], leaving[stuck], pull[stuck], np.sign(need[stuck]))
        passed = (reach < np.minimum(np.abs(need), reach[:, -1])[:, None]).sum(1)
        flipped = np.zeros_like(usable)
        np.put_along_axis(flipped, order, np.arange(order.shape[1]) < passed[:, None], 1)
        value, entering = np.where(flipped & usable, end, value), order[each, passed]
        value[each, entering] = target
        go = ~stuck & usable[each, entering]
        self._value[live[go]] = value[go]
        self._exchange(live[go], leaving[go], entering[go], row[go])
        return live[go]

    def _exchange(self, live: np.ndarray, leaving: np.ndarray, entering: np.ndarray, row: np.ndarray) -> None:
        each = np.arange(len(live))
        pivot = row[each, entering]
        solved = -row / pivot[:, None]  # the entering one, in terms of the leaving one and the rest
        solved[each, entering] = 1 / pivot
        table, reduced = self._table[live], self._reduced[live]
        column, price = table[each, :, entering], reduced[each, entering]
        table[each, :, entering], reduced[each, entering] = 0.0, 0.0
        table += column[..., None] * solved[:, None]
        table[each, leaving] = solved
        self._table[live], self._reduced[live] = table, reduced + price[:, None] * solved
        self._basic[live, leaving], self._other[live, entering] = (
            self._other[live, entering],
            self._basic[live, leaving],
        )

    def _note_rays(self, lps: np.ndarray, leaving: np.ndarray, pull: np.ndarray, sign: np.ndarray) -> None:
        rays = np.zeros((len(lps), self._lo.shape[1]))
        np.put_along_axis(rays, self._other[lps], pull, 1)
        rays[np.arange(len(lps)), self._basic[lps, leaving]] = -sign
        self.rays[lps] = self._on_rows(rays, lps)

    def _on_rows(self, weights: np.ndarray, lps: np.ndarray | slice) -> np.ndarray:
        """The rows' share of weights on everything, without any that lean on a missing side."""
        weights = weights[:, self._other.shape[1] :] / self._size[lps]
        side = np.where(weights > 0, self._lps.ceiling[lps], self._lps.floor[lps])
        return np.where(np.isfinite(side) & np.isfinite(weights), weights, 0.0)

    def multipliers(self) -> np.ndarray:
        weights = np.zeros_like(self._lo)
        np.put_along_axis(weights, self._other, -self._reduced, 1)
        return self._on_rows(weights, slice(None))

    def point(self) -> np.ndarray:
        values = np.zeros_like(self._lo)
        np.put_along_axis(values, self._other, self._value, 1)
        np.put_along_axis(values, self._basic, (self._table @ self._value[..., None])[..., 0], 1)
        return np.nan_to_num(values[:, : self._other.shape[1]])
