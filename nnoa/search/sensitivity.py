"""Sample the modules around the best plan, so that its result can give marginal values without them."""

from collections.abc import Callable, Sequence
from itertools import pairwise, starmap

import numpy as np
import scipy.sparse as sp

from nnoa.arrays import rows_of
from nnoa.model.form import Rule, Span, StandardForm
from nnoa.oracle.evaluator import Evaluator
from nnoa.results.neighbourhood import RADII, Neighbourhood

MOST_ENTRIES = 5_000_000  # that a result keeps
USUAL_SLOPES = 40_000  # Further samples are taken only within this many slopes, and this many module rows
USUAL_ROWS = 120  # or a quarter of those that the search took.
KINK = 1e-3  # the least change of slope that is one, as a share


def neighbourhoods(
    form: StandardForm,
    stores: Sequence[StandardForm],
    x: np.ndarray,
    y: np.ndarray,
    oracle: Evaluator,
    box: tuple[np.ndarray, np.ndarray],
    oracle_over: Callable[[np.ndarray, np.ndarray], Evaluator],
) -> Sequence[Neighbourhood | str]:
    """For each of the `stores` that `form` holds side by side, at the plan x with outputs y.

    Or why there is none. `oracle` knows the modules over `box`, which the rows have tightened.
    """
    (lb, ub), count = box, len(stores)
    free = ~form.integer & (form.lb < form.ub) & bool(stores[0].constraints)
    scale = 4 * np.maximum(np.abs(x), 1.0)
    scale = np.minimum(scale, np.where(ub - lb > 1e-5 * scale, ub - lb, form.ub - form.lb))
    read = np.zeros(len(x), bool)
    for call in form.calls:
        read[call.inputs.indices] = True
    margin = RADII[1] * scale
    if (free & read & ((lb > form.lb) & (x - lb < margin) | (ub < form.ub) & (ub - x < margin))).any():
        lb, ub = np.where(free, form.lb, lb), np.where(free, form.ub, ub)  # A larger right side leads there.
        oracle = oracle_over(lb, ub)

    kept, *rules, spans = zip(*map(_rules, stores, x.reshape(count, -1)), strict=True)
    rows, (sides, equal, effect) = np.flatnonzero(np.concatenate(kept)), map(np.concatenate, rules)
    whole = sp.vstack([form.matrix[rows], sp.csr_array(form.cost[None])], format="csr")
    outputs = sp.vstack([form.output_matrix[rows], sp.csr_array(form.output_cost[None])], format="csr")
    activity = (whole @ x + outputs @ y)[:-1]
    slack = np.where(sides > 0, form.row_hi[rows] - activity, activity - form.row_lo[rows])
    slack = np.where(sides == 0, np.inf, np.where(equal | (slack < 1e-9), 0.0, slack))
    oriented = sp.diags_array(np.append(sides * np.isfinite(slack), 1.0))
    steps = sp.eye_array(len(x), format="csc")[:, free] @ sp.diags_array(scale[free], shape=(free.sum(),) * 2)

    weights, support = sp.csr_array((len(rows) + 1, 0)), sp.csr_array((0, free.sum()))
    slopes, errors, unsound = np.empty((0, 0)), np.empty((0, 0)), np.empty((2, 0), bool)
    if (free & read).any():
        pieces = oracle.pieces
        if 2 * len(RADII) * pieces.support.nnz > MOST_ENTRIES:
            return ["its modules have too many slopes for a result to keep"] * count
        whole, weights = whole + outputs @ pieces.linear, oriented @ outputs @ pieces.mix
        support, slopes, errors, unsound, used = _sample(oracle, x, free, scale, lb, ub, count)
        weights = sp.csr_array(weights)[:, used]
    matrix = sp.csr_array(oriented @ whole @ steps)
    if matrix.nnz > MOST_ENTRIES:
        return ["its rows have too many coefficients for a result to keep"] * count
    variable_store, row_store = (
        np.flatnonzero(free) // len(stores[0].lb),
        rows // max(len(stores[0].row_lo), 1),
    )
    piece_store = variable_store[support.indices[support.indptr[:-1]]]
    order = np.argsort(piece_store, kind="stable")
    entries = np.argsort(piece_store[rows_of(support)], kind="stable")
    support, weights, slopes = support[order], weights[:, order], slopes[:, entries]
    cost, piece_cost = matrix[[-1]].toarray()[0], weights[[-1]].toarray()[0]
    lo, hi = ((side - x)[free] / scale[free] for side in (form.lb, form.ub))
    ends = (
        starmap(slice, pairwise(own.searchsorted(np.arange(count + 1))))
        for own in (variable_store, row_store, piece_store[order])
    )
    return [
        Neighbourhood(
            constraints=own,
            sign=form.sign,
            cost=cost[n],
            lo=lo[n],
            hi=hi[n],
            matrix=_part(matrix, r, n),
            slack=slack[r],
            equal=equal[r] & np.isfinite(slack[r]),
            effect=effect[r],
            piece_cost=piece_cost[p],
            weights=_part(weights, r, p),
            support=_part(support, p, n),
            slopes=slopes[:, support.indptr[p.start] : support.indptr[p.stop]],
            errors=errors[:, order[p]],
            unsound=unsound[:, order[p]],
        )
        for own, n, r, p in zip(spans, *ends, strict=True)
    ]


def _part(matrix: sp.csr_array, rows: slice, columns: slice) -> sp.csr_array:
    """Rows that have all their entries in those columns."""
    starts = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(starts[0], starts[-1])
    arrays = matrix.data[entries], matrix.indices[entries] - columns.start, starts - starts[0]
    return sp.csr_array(arrays, shape=(rows.stop - rows.start, columns.stop - columns.start))


def _rules(
    form: StandardForm, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, tuple[Span, ...]]:
    """Which rows are the elements of constraints as written. For each: 1 for a cap, -1 for a floor and 0
    if it is switched off; whether it is an equality; and its effect. Then the spans of those elements."""
    sides = np.where(np.isfinite(form.row_hi), 1.0, -1.0)
    equal, effect, kept = form.row_lo == form.row_hi, sides.copy(), np.ones(len(sides), bool)
    symbols, spans, dropped = np.append(1.0, x), [], 0
    for span in form.constraints:
        rule = span if isinstance(span, Rule) else Rule(span.name, span.start, span.shape)
        spans.append(Span(rule.name, rule.start - dropped, rule.shape[:-1] if rule.paired else rule.shape))
        if rule.effect < 0:
            effect[rule.place] *= -1
        if (unset := rule.unset) is not None:
            off = np.bincount(unset.rows, unset.values * symbols[unset.columns], unset.size) > 0.5
            sides[rule.place] *= ~off.repeat(1 + rule.paired)
        if rule.paired:
            equal[rule.place], kept[rule.place][1::2] = True, False
            dropped += rule.size // 2
    return kept, sides[kept], equal[kept], effect[kept], tuple(spans)


def _sample(
    oracle: Evaluator,
    x: np.ndarray,
    free: np.ndarray,
    scale: np.ndarray,
    lb: np.ndarray,
    ub: np.ndarray,
    stores: int,
) -> tuple[sp.csr_array, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The support, slopes, errors and soundness of the pieces that read a free variable, and which they are.

    Every variable moves at once, in pairs of opposite steps, so separate blocks need no more than one does.
    """
    pieces = oracle.pieces
    entries = free[pieces.support.indices]
    columns = pieces.support.indices[entries]
    kept, piece, lengths = np.unique(
        rows_of(pieces.support)[entries], return_inverse=True, return_counts=True
    )
    starts, widest = np.append(0, lengths.cumsum()), lengths.max(initial=0)
    support = sp.csr_array(
        (np.ones(len(columns)), (free.cumsum() - 1)[columns], starts), (len(kept), free.sum())
    )
    if not len(kept):
        return support, np.empty((0, 0)), np.empty((0, 0)), np.empty((2, 0), bool), kept
    # In a cohort more would cost as much as the search, and would add little for smooth pieces.
    rows = max(USUAL_ROWS, oracle.module_rows // 4) if stores == 1 or pieces.kinked.any() else 0
    affordable = min(stores * USUAL_SLOPES // pieces.support.nnz, rows)
    pairs = 1 if widest == 1 else int(np.clip(affordable // (2 * len(RADII)), 1, 2 * widest))
    directions = np.ones((len(RADII), pairs, len(x)))
    if widest > 1:
        rng = np.random.default_rng(0)
        directions = rng.uniform(0.1, 1, directions.shape) * rng.choice([-1, 1], directions.shape)
    precision = pieces.precision[kept]
    radii = np.maximum(RADII, 30 * precision.max())[:, None, None, None]
    steps = (radii * np.stack([directions, -directions], 2) * (scale * free)).reshape(-1, len(x))
    # Autograd's slope on a bound may be from beyond it, so a step that would leave the box turns back.
    steps = np.clip(np.where((x + steps <= lb) | (x + steps >= ub), -steps / 2, steps), lb - x, ub - x) * free
    values, slopes = oracle.tangents(np.vstack([x, x + steps]))

    def by_piece(terms: np.ndarray) -> np.ndarray:
        return np.add.reduceat(terms, starts[:-1], axis=1)

    with np.errstate(invalid="ignore", over="ignore"):
        slopes, steps = slopes[1:, entries] * scale[columns], steps[:, columns] / scale[columns]
        errors = np.abs(values[0, kept] - values[1:, kept] + by_piece(slopes * steps))
        errors = np.maximum(errors - 8 * precision * np.abs(values[0, kept]), 0.0)
        errors[~np.isfinite(errors)] = np.nan
        slopes = np.where(np.isfinite(errors)[:, piece], slopes, 0.0)
        near = 2 * pairs
        steepest = by_piece(np.abs(slopes).max(0) * np.abs(steps[:near]))
        singular = ~(errors[:near] <= 0.2 * steepest).any(0)
        bend = by_piece((slopes[:near:2] - slopes[1:near:2]) * (steps[:near:2] - steps[1:near:2]))
    unsound = singular | np.stack([(side * bend > KINK * steepest[::2]).any(0) for side in (-1, 1)])
    return support, slopes, errors, unsound, kept
