"""Fences: rows that keep the master out of the region where a leaf has no value.

A convex function's domain is convex. So is its gauge, which says how many times too far a point lies from
a centre inside the domain, and which bisection can measure. A fence is a tangent of the gauge.
"""

from dataclasses import dataclass

import numpy as np

from nnoa.search.outer.relaxation import MasterPoint, Relaxation

SAMPLES, DIGITS = 48, 52
LIGHT = 2000  # entries of a batch that costs little more than its call
THIN = 1e-6  # of the way to the centre: no fence fits between the domain and a point this near
SIDESTEP = 1e-5
HAIRS = np.geomspace(1e-14, 1e-4, 11)[:, None]


def fence_off(
    relaxation: Relaxation, point: MasterPoint, at: np.ndarray, suspects: np.ndarray, safe: np.ndarray
) -> int:
    """Rule the point out wherever a suspect leaf has no value at `at`. Returns the changes to the master.

    `safe` are slots where the leaves are likely to have one.
    """
    search, leaves = relaxation.search, relaxation.leaves
    rays = _Rays(relaxation, point.x, _apart(relaxation, suspects))
    outside = rays.chosen & ~rays.defined(at[None])[0]
    if not outside.any():
        return 0
    samples = _samples(relaxation, safe)
    inside = rays.defined(samples)
    known = (outside & inside.any(0))[leaves.slot_leaf]
    weights = (inside / np.maximum(inside.sum(0), 1))[:, leaves.slot_leaf]
    centre = np.where(known & leaves.free, (weights * samples).sum(0), at)

    (gauge,) = rays.gauge(centre, (at - centre)[None])
    slope, intercept = _tangents(rays, centre, at, gauge)
    with np.errstate(invalid="ignore"):
        heights = np.array([leaves.total(slope * slots) + intercept for slots in (at, *samples)])
    fenced = outside & (heights[0] > THIN / 2) & ~(inside & ~(heights[1:] <= 0)).any(0)
    relaxation.add_fences(np.where(fenced[leaves.slot_leaf], slope, 0.0), intercept, fenced)

    integer = search.program.integer[leaves.variable]
    if (movable := known & leaves.free & ~integer).any():
        step, shares = np.zeros((2, len(point.x)))
        step[leaves.variable[movable]] = (centre - at)[movable]
        shares[leaves.variable[movable]] = np.nan_to_num(1 - 1 / gauge)[leaves.slot_leaf][movable]
        search.tracker.offer(point.x + (shares + HAIRS) * step)

    # What is left lies on the very edge, like 0 for x * log(x), where integers can branch.
    left = outside & ~fenced
    loose = leaves.total((leaves.free & ~integer) | (integer & (np.abs(at - np.round(at)) > 1e-9))) > 0
    changes = int(fenced.sum())
    for leaf in np.flatnonzero(left & ~loose & (leaves.layer == 0) & ~rays.defined(np.round(at)[None])[0]):
        own = (leaves.slot_leaf == leaf) & integer
        changes += relaxation.parts.exclude(leaves.variable[own], np.round(at[own]))
    return changes


@dataclass(frozen=True, eq=False)
class _Rays:
    """Looks at leaves that share no variable, so that one row of a batch serves them all."""

    relaxation: Relaxation
    x: np.ndarray
    chosen: np.ndarray  # [leaves]

    def defined(self, slots: np.ndarray) -> np.ndarray:
        """[R, leaves], from [R, slots]."""
        search, leaves = self.relaxation.search, self.relaxation.leaves
        search.tracker.checkpoint()
        points, own = np.tile(self.x, (len(slots), 1)), self.chosen[leaves.slot_leaf]
        points[:, leaves.variable[own]] = np.clip(slots, leaves.lo, leaves.hi)[:, own]
        return np.isfinite(search.oracle.values(points))[:, self.relaxation.terms.piece[leaves.term]]

    def gauge(self, centre: np.ndarray, ways: np.ndarray) -> np.ndarray:
        """[R, leaves]: how many times too long each way [R, slots] is; NaN if it ends inside."""
        near, far = np.zeros((len(ways), len(self.chosen))), np.ones((len(ways), len(self.chosen)))
        bits = 4 if ways.size <= LIGHT else 1  # gained by each call
        shares, owner = np.arange(1, 2**bits)[:, None, None] / 2**bits, self.relaxation.leaves.slot_leaf
        for _ in range(DIGITS // bits):
            slots = centre + (near + shares * (far - near))[..., owner] * ways
            inside = self.defined(slots.reshape(-1, len(owner))).reshape(len(shares), *near.shape)
            passed, stride = inside.cumprod(0).sum(0), (far - near) / 2**bits
            near, far = near + passed * stride, near + (passed + 1) * stride
        return np.where(self.defined(centre + ways), np.nan, 1 / far)


def _apart(relaxation: Relaxation, suspects: np.ndarray) -> np.ndarray:
    """Some of the suspects, of which no two share a variable."""
    leaves, chosen = relaxation.leaves, np.zeros(len(suspects), dtype=bool)
    taken = np.zeros(len(relaxation.search.program.lb), dtype=bool)
    starts = np.searchsorted(leaves.slot_leaf, np.arange(len(leaves) + 1))
    for leaf in relaxation.search.rng.permutation(np.flatnonzero(suspects)):
        own = leaves.variable[starts[leaf] : starts[leaf + 1]]
        if not taken[own].any():
            chosen[leaf] = taken[own] = True
    return chosen


def _samples(relaxation: Relaxation, safe: np.ndarray) -> np.ndarray:
    """[SAMPLES, slots], at several distances from safe ground."""
    search, leaves = relaxation.search, relaxation.leaves
    plans = [] if search.tracker.best is None else [search.tracker.best.x]
    hubs = np.clip([safe, *(x[leaves.variable] for x in [*plans, *search.anchors])], leaves.lo, leaves.hi)
    hubs = hubs[search.rng.integers(len(hubs), size=SAMPLES)]
    reach = 10 * (1 + np.abs(hubs))
    targets = search.rng.uniform(np.maximum(leaves.lo, hubs - reach), np.minimum(leaves.hi, hubs + reach))
    return hubs + np.clip(np.geomspace(1e-4, 100, SAMPLES), 0, 1)[:, None] * (targets - hubs)


def _tangents(
    rays: _Rays, centre: np.ndarray, at: np.ndarray, gauge: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """slope . x + intercept <= 0 in each leaf's domain; NaN where none was found."""
    leaves, owner = rays.relaxation.leaves, rays.relaxation.leaves.slot_leaf
    thick = gauge > 1 + THIN
    if not thick.any():
        return np.zeros(len(at)), np.full(len(leaves), np.nan)
    # Halfway between the edge and the point, there is room to step aside within the box.
    beyond = np.where(thick, (gauge - 1) / 2, 0.0)
    way = (at - centre) * np.where(thick, (1 + beyond) / gauge, 0.0)[owner]
    room = np.minimum(np.minimum(centre - leaves.lo, leaves.hi - centre), leaves.total(np.abs(way))[owner])
    step = room * np.minimum(SIDESTEP, 0.01 * beyond / leaves.dimension.clip(1))[owner]
    rank = np.arange(len(at)) - np.searchsorted(owner, owner)
    aside = (np.arange(rank[thick[owner]].max() + 1)[:, None] == rank) * step
    level, *others = rays.gauge(centre, np.vstack([way, way + aside, way - aside]))
    cells = np.minimum(rank, len(aside) - 1), owner
    ahead, behind = (side[cells] - level[owner] for side in np.split(np.array(others), 2))
    with np.errstate(invalid="ignore", divide="ignore"):
        # By convexity, a true slope lies between those of the two sides.
        slope = np.where(leaves.free, (ahead - behind) / (2 * step), 0.0)
        doubt = np.where(leaves.free, (np.abs(ahead + behind) + 4e-16 * level[owner]) / (2 * step), 0.0)
        faint = np.abs(slope) <= doubt
        slope, doubt = np.where(faint, 0.0, slope), np.where(faint, 2 * doubt, doubt)
        reach = np.minimum(leaves.hi - leaves.lo, 1e3 * (1 + np.abs(at)))
        intercept = level - 1 - leaves.total(slope * (centre + way) + doubt * reach)
    return slope, np.where(thick, intercept, np.nan)
