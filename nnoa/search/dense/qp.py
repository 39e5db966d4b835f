"""A batch of small strictly convex quadratic programs, solved together.

minimise    d @ hessian @ d / 2 + gradient @ d
subject to  lo <= (d, rows @ d) <= hi

Rows are soft, with a very stiff quadratic penalty. So every program has one solution, and an infeasible
one shows itself by huge multipliers that point along a proof of infeasibility.
"""

from dataclasses import dataclass

import numpy as np

SOFTNESS = 1e-9  # a scaled row is violated by this much per unit of its multiplier
RIDGE = 1e-8
TOLERANCE = 1e-11
PIVOTS = 8
BARRIER_STEPS = 40


@dataclass(frozen=True)
class Step:
    direction: np.ndarray  # [B, n]
    multipliers: np.ndarray  # [B, m]: positive on an upper side
    sides: np.ndarray  # [B, n + m]: -1 held at lo, 1 held at hi, 0 loose


def solve_qp(
    hessian: np.ndarray,
    gradient: np.ndarray,
    rows: np.ndarray,
    lo: np.ndarray,
    hi: np.ndarray,
    guess: Step,
) -> Step:
    """Solve from a guess of the sides and multipliers. Variables must be boxed, at a scale of about one."""
    n, sides = gradient.shape[1], guess.sides
    # Variables that the whole batch holds at zero, and rows that nobody can violate, are left out.
    moves = (lo[:, :n] != 0) | (hi[:, :n] != 0)
    rows, gradient = rows * moves[:, None], gradient * moves
    middle, swing = apply(rows, lo[:, :n] + hi[:, :n]) / 2, apply(np.abs(rows), hi[:, :n] - lo[:, :n]) / 2
    binds = (middle - swing < lo[:, n:]) | (middle + swing > hi[:, n:])
    columns, binding = np.flatnonzero(moves.any(0)), np.flatnonzero(binds.any(0))
    kept = np.concatenate([columns, n + binding])
    if len(kept) < lo.shape[1]:
        hessian, gradient = hessian[:, columns][:, :, columns], gradient[:, columns]
        rows = rows[:, binding][:, :, columns]

    row_size, size = _magnitude(rows), _magnitude(gradient)[:, None]
    scale = np.concatenate([np.ones_like(gradient), row_size], 1)
    system = _kkt_matrix(hessian / size[:, :, None], rows / row_size[:, :, None])
    # Moving a row in by what it is expected to give makes it exact once the multipliers settle.
    give = SOFTNESS * np.clip(guess.multipliers[:, binding] * row_size / size, -1e3, 1e3)
    give = np.concatenate([np.zeros_like(gradient), give], 1)
    solution, new_sides = np.zeros(lo.shape), np.zeros_like(sides)
    if len(kept):
        found, new_sides[:, kept] = _solve_scaled(
            system, gradient / size, lo[:, kept] / scale - give, hi[:, kept] / scale - give, sides[:, kept]
        )
        found[:, len(columns) :] *= size / row_size
        solution[:, kept] = np.where(np.isfinite(found).all(1, keepdims=True), found, 0.0)
    return Step(np.clip(solution[:, :n], lo[:, :n], hi[:, :n]), solution[:, n:], new_sides)


def compliance(hessian: np.ndarray, rows: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """[B, n]: moving a loose variable by t, under the active sides, costs t^2 / (2 compliance)."""
    n = hessian.shape[1]
    size = _magnitude(np.einsum("bii->bi", hessian))[:, None]
    system = _kkt_matrix(hessian / size[:, :, None], rows / _magnitude(rows)[:, :, None])
    inverse = _solve(_restrict(system, _unknown(sides, n)), np.eye(sides.shape[1], n)[None])
    return np.einsum("bii->bi", inverse[:, :n]) / size


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _magnitude(vectors: np.ndarray) -> np.ndarray:
    largest = np.abs(vectors).max(-1, initial=0.0)
    return np.where(largest > 0, largest, 1.0)


def _kkt_matrix(hessian: np.ndarray, rows: np.ndarray) -> np.ndarray:
    count, m, n = rows.shape
    system = np.zeros((count, n + m, n + m))
    system[:, :n, :n], system[:, n:, :n], system[:, :n, n:] = hessian, rows, rows.transpose(0, 2, 1)
    np.einsum("bii->bi", system)[...] += np.repeat([RIDGE, -SOFTNESS], [n, m])
    return system


def _unknown(sides: np.ndarray, n: int) -> np.ndarray:
    """Loose variables and the multipliers of held rows; the rest is known."""
    return (sides == 0) == (np.arange(sides.shape[1]) < n)


def _restrict(system: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    return np.where(unknown[:, :, None], system, np.eye(system.shape[1]))


def _solve(systems: np.ndarray, right: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(systems, right)
    except np.linalg.LinAlgError:  # rounding made one of them singular
        return np.linalg.pinv(np.nan_to_num(systems, posinf=0.0, neginf=0.0)) @ right


def _solve_scaled(
    system: np.ndarray, gradient: np.ndarray, lo: np.ndarray, hi: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """(direction, multipliers) and the sides. Pivoting is quick from a good guess but may cycle."""
    n = gradient.shape[1]
    sides = np.where(lo == hi, 1, np.where(np.isfinite(np.where(sides > 0, hi, lo)), sides, 0))
    solution, todo = np.zeros(lo.shape), np.arange(len(lo))
    for _ in range(PIVOTS):
        solution[todo], better = _pivot(system[todo], gradient[todo], lo[todo], hi[todo], sides[todo])
        changed = (better != sides[todo]).any(1)
        sides[todo] = better
        todo = todo[changed]
        if len(todo) == 0:
            return solution, sides
    solution[todo], sides[todo] = _barrier(system[todo], gradient[todo], lo[todo], hi[todo])
    # The barrier stops just inside the box, and leaves small multipliers on loose rows.
    exact, confirmed = _pivot(system[todo], gradient[todo], lo[todo], hi[todo], sides[todo])
    solution[todo] = np.where((confirmed == sides[todo]).all(1, keepdims=True), exact, solution[todo])
    solution[:, n:] *= np.isfinite(np.where(solution > 0, hi, lo))[:, n:]
    return solution, sides


def _pivot(
    system: np.ndarray, gradient: np.ndarray, lo: np.ndarray, hi: np.ndarray, sides: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One primal-dual active set step: the solution for `sides`, and the sides that it asks for."""
    n = gradient.shape[1]
    right = np.where(sides > 0, hi, np.where(sides < 0, lo, 0.0))
    right[:, :n] = np.where(sides[:, :n] == 0, -gradient, right[:, :n])
    solution = _solve(_restrict(system, _unknown(sides, n)), right[:, :, None])[:, :, 0]
    image = apply(system, solution)
    primal = np.concatenate([solution[:, :n], image[:, n:]], 1)
    dual = np.concatenate([-gradient - image[:, :n], solution[:, n:]], 1)
    crossed = (primal > hi + TOLERANCE).astype(int) - (primal < lo - TOLERANCE)
    released = (sides * dual < -TOLERANCE) & (lo < hi)
    return solution, np.where(sides == 0, crossed, np.where(released, 0, sides))


def _barrier(
    system: np.ndarray, gradient: np.ndarray, lo: np.ndarray, hi: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mehrotra's interior point method over v = (d, row values), with both sides stacked on axis 0."""
    n = gradient.shape[1]
    is_row = np.arange(lo.shape[1]) >= n
    far = 2.0 * n * max(1.0, np.abs(lo[:, :n]).max(initial=0.0), np.abs(hi[:, :n]).max(initial=0.0))
    lo, hi = np.maximum(lo, np.minimum(hi, 0.0) - far), np.minimum(hi, np.maximum(lo, 0.0) + far)
    loose = hi - lo > TOLERANCE
    inward = np.array([1.0, -1.0])[:, None, None]
    margin = np.minimum((hi - lo) / 2, 1.0)
    v = np.clip(0.0, lo + margin, hi - margin)
    slack = np.where(loose, np.stack([v - lo, hi - v]), 1.0)
    dual = loose / slack
    solution = np.where(is_row, 0.0, v)
    linear = np.concatenate([gradient, np.zeros_like(lo[:, n:])], 1)
    pairs = np.maximum(2 * loose.sum(1, keepdims=True), 1)
    unsolved = np.ones((len(lo), 1))  # the share of the first residual that is left

    for _ in range(BARRIER_STEPS):
        gap = (slack * dual).sum((0, 2))[:, None] / pairs
        live = (gap > 1e-12) | (unsolved > 1e-10)
        if not live.any():
            break
        stiffness = np.where(loose, (dual / slack).sum(0), 1e30)
        newton = system.copy()
        np.einsum("bii->bi", newton)[...] += np.where(is_row, -1 / stiffness, stiffness)
        residual = is_row * v - linear - apply(system, solution)
        target = np.zeros_like(slack)
        for corrector in (False, True):
            push = -(inward * target / slack).sum(0)
            right = residual + np.where(is_row, (solution - push) / stiffness, -push)
            change = _solve(newton, right[:, :, None])[:, :, 0]
            move = loose * np.where(is_row, (solution + change - push) / stiffness, change)
            slack_move = inward * move
            dual_move = (target - dual * slack_move) / slack - dual
            shrink = np.maximum(-slack_move / slack, -dual_move / np.maximum(dual, 1e-300))
            length = live / np.maximum(shrink.max((0, 2))[:, None] / 0.995, 1.0)
            if not corrector:
                reached = ((slack + length * slack_move) * (dual + length * dual_move)).sum((0, 2))
                centring = np.minimum(reached[:, None] / pairs / np.maximum(gap, 1e-300), 1.0) ** 3
                target = loose * (centring * gap - length * slack_move * dual_move)
        v, solution = v + length * move, solution + length * change
        slack, dual = slack + length * slack_move, dual + length * dual_move
        unsolved *= 1 - length
    held = dual > slack
    return solution, np.where(loose, held[1].astype(int) - held[0], 1)
