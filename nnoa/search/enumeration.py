"""Prove a small all-integer problem by checking every point. That needs no convexity."""

import numpy as np

from nnoa.search.context import Search

MAX_POINTS = 100_000
MAX_CELLS = 20_000_000  # points times variables and rows
TRIAL, CHUNK = 512, 2048


def try_enumeration(search: Search) -> bool:
    """False, at little cost, if there are continuous variables or too many points for the time left."""
    program, tracker = search.program, search.tracker
    free = np.flatnonzero(program.lb < program.ub)
    if not program.integer[free].all():
        return False
    limit = min(MAX_POINTS, MAX_CELLS // max(len(program.lb) + len(program.row_lo), 1))
    if not (program.ub - program.lb < limit).all():
        return False
    matrix, slack = program.matrix.tocsc(), 2 * search.options.feasibility_tol
    span = program.ub - program.lb
    room_up, room_down = matrix.maximum(0) @ span, matrix.minimum(0) @ span
    slack += 1e-12 * (abs(matrix) @ (np.abs(program.lb) + span))
    points = program.lb[None]
    for j in free:
        tracker.checkpoint()
        if len(points) * (span[j] + 1) > 4 * limit:
            return False
        points = np.repeat(points, int(span[j]) + 1, 0)
        points[:, j] += np.arange(len(points)) % (span[j] + 1)
        column = matrix[:, [j]].toarray().ravel() * span[j]
        room_up, room_down = room_up - np.maximum(column, 0), room_down - np.minimum(column, 0)
        activity = (matrix @ points.T).T
        possible = (activity + room_up >= program.row_lo - slack) & (
            activity + room_down <= program.row_hi + slack
        )
        points = points[possible.all(1)]
    if len(points) > limit:
        return False
    trial, started = points[:TRIAL], tracker.elapsed
    tracker.offer(trial)
    # A limit must not find the search part-way through a list, with only its first corner seen.
    if (tracker.elapsed - started) * (len(points) / TRIAL - 1) > tracker.remaining / 2:
        return False
    for first in range(TRIAL, len(points), CHUNK):
        tracker.checkpoint()
        tracker.offer(points[first : first + CHUNK])
    tracker.raise_bound(tracker.value)
    tracker.record("enumeration")
    return True
