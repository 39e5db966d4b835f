"""An interior-point method for the LP in which each block mixes a few columns under shared rows.

The blocks' own equations are solved by hand, which leaves a system as large as the shared rows. So a step
costs a few passes over the columns, however many blocks there are. The LPs of all stores advance together.
Nothing is proved here: any prices give a valid bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

PENALTY = 1e5  # of a unit of violation, so that every LP is feasible
DENSE_ROWS = 200
STEPS = 80
SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Mixture(NamedTuple):
    weights: Tensor  # [N, P]
    prices: Tensor  # [S, R]
    excess: Tensor  # [S]: the violation that is left


def mix(
    cost: Tensor,
    usage: Tensor,
    rows: Tensor,
    store: Tensor,
    rhs: Tensor,
    equal: Tensor,
    gap: Tensor,
    checkpoint: Callable[[], None],
) -> Mixture:
    """Minimise cost [N, P] over mixtures, to within `gap` [S]. An infinite cost marks no column.

    Each block is of a `store` [N]. A column adds usage [N, Q, P] to the flat `rows` [N, Q], which may not
    pass, or must `equal`, rhs [S, R]. All should be in units of about one block's range.
    """
    system, table = _System(rows, *rhs.shape), _Table(cost, store, *rhs.shape)
    sides, columns = cost.new_tensor([[1.0], [-1.0]]), table.count - 2 * rhs.shape[1]
    slack_cost = torch.stack([PENALTY * equal.to(cost.dtype), torch.full_like(rhs, PENALTY)], 1)
    prices = (~equal).to(cost.dtype) / 2
    # Each operation has a fixed cost, so the steps work in place, through views that are made once.
    point, step = table.mask.new_ones(2, *table.mask.shape), table.mask.new_zeros(2, *table.mask.shape)
    primal, dual, primal_step, dual_step, ratio, aim = map(table.views, (*point, *step, *step.clone()))

    def unmet(right: Tensor, x: _Views, usage: Tensor) -> Tensor:
        return system.added(right - x.under + x.over, (x.columns * usage).sum(2), -1)

    reduced = cost[:, None] + prices.take(rows)[:, None] @ usage
    dual.columns.copy_((reduced - reduced.amin(2, True) + 1).nan_to_num(1, 1))
    dual.slacks.copy_(slack_cost + prices[:, None] * sides)
    torch.div(table.mask, dual.all, out=primal.all)
    primal.columns.div_(primal.columns.sum(2, True))
    primal.slacks.mul_(system.added(rhs, (primal.columns * usage).sum(2), -1).abs().add(1)[:, None])

    wanted, least = columns > 0, 1e-3 * gap
    for _ in range(STEPS):
        checkpoint()
        residual, left = unmet(rhs, primal, usage), table.spread(point)
        going = wanted & torch.where(left > gap, True, (left > least) & (_cost_of(residual, prices) > gap))
        if not going.any():
            break
        torch.div(primal.all, dual.all, out=ratio.all)
        whole, inverse = ratio.columns.sum(2, True), (point + 1e-300).reciprocal_()
        centred = usage - (usage * ratio.columns).sum(2, True) / whole
        solve = system.factor((centred * ratio.columns).bmm(centred.mT), ratio.under + ratio.over)
        torch.neg(primal.all, out=aim.all)
        for corrector in False, True:
            change = solve(-unmet(residual, aim, centred))
            rise = (centred * change.take(system.rows)).sum(1, True)
            torch.addcdiv(rise, aim.columns.sum(2, True), whole, out=dual_step.columns)
            torch.mul(change[:, None], sides, out=dual_step.slacks)
            torch.addcmul(aim.all, ratio.all, dual_step.all.mul_(table.mask), value=-1, out=primal_step.all)
            lengths = table.reach(step * inverse)
            if not corrector:
                ahead = table.spread(point.addcmul(table.by_line(lengths), step))
                target = table.by_line((ahead / left).clamp_(0, 1).square_() * left / table.count)
                centring = target.addcmul(primal_step.all, dual_step.all, value=-1).mul_(table.mask)
                torch.sub(centring.div_(dual.all), primal.all, out=aim.all)
        going &= (lengths.sum(0) + change.sum(1)).isfinite()
        lengths = torch.where(going, 0.995 * lengths, 0)
        point.addcmul_(table.by_line(lengths), step.nan_to_num_(0, 0, 0))
        primal.columns.div_(primal.columns.sum(2, True))
        prices = prices.addcmul(lengths[1, :, None], change.nan_to_num_(0, 0, 0))
    # A store with no choice left needs no prices.
    excess = torch.where(
        wanted,
        (primal.under * equal - primal.over).abs().sum(1),
        torch.where(equal, rhs.abs(), -rhs).clamp(min=0).sum(1),
    )
    return Mixture(
        primal.columns[:, 0], torch.where(equal, prices, prices.clamp(min=0)) * wanted[:, None], excess
    )


def _cost_of(residual: Tensor, prices: Tensor) -> Tensor:
    return residual.addcmul(residual, prices.abs()).norm(1, 1)


class _Views(NamedTuple):
    all: Tensor  # [T, P]
    columns: Tensor  # [N, 1, P]
    slacks: Tensor  # [S, 2, R]
    under: Tensor  # [S, R]: the first of those
    over: Tensor


class _Table:
    """The variables, in T lines of P: one for each block's columns, then some for each store's slacks."""

    def __init__(self, cost: Tensor, store: Tensor, stores: int, size: int) -> None:
        self._blocks, self._stores, self._size = len(cost), stores, size
        lines = -(-2 * size // cost.shape[1])
        self._store = torch.cat([store, torch.arange(stores * lines, device=store.device) // lines])
        self.mask = torch.cat([cost.isfinite().to(cost.dtype), cost.new_zeros(stores * lines, cost.shape[1])])
        self.views(self.mask).slacks.fill_(1)
        self._zeros, self._both = self.mask.new_zeros(stores), self._store.expand(2, -1)
        self._longest, self._lines = self.mask.new_full((2, stores), -1), self._store[:, None]
        self.count = self._zeros.index_add(0, self._store, self.mask.sum(1))

    def views(self, whole: Tensor) -> _Views:
        slacks = whole[self._blocks :].view(self._stores, -1)[:, : 2 * self._size].unflatten(1, (2, -1))
        return _Views(whole, whole[: self._blocks, None], slacks, *slacks.unbind(1))

    def by_line(self, each: Tensor) -> Tensor:
        """[..., T, 1], from [..., S]."""
        return each[..., self._lines]

    def spread(self, point: Tensor) -> Tensor:
        """[S]: the sums of primal times dual values."""
        return self._zeros.index_add(0, self._store, torch.mul(*point).sum(1))

    def reach(self, shares: Tensor) -> Tensor:
        """[2, S]: the longest steps, up to 1, that keep positive what they change by these shares."""
        return self._longest.scatter_reduce(1, self._both, shares.amin(2), "amin").reciprocal_().neg_()


class _System:
    """Adds the blocks' parts up by shared row, and solves the equations of a step."""

    def __init__(self, rows: Tensor, stores: int, size: int) -> None:
        self.rows, self._flat, self._stores, self._size = rows[..., None], rows.flatten(), stores, size
        self._pairs = (rows[:, :, None] * size + rows[:, None] % size).flatten()
        if size > DENSE_ROWS:
            keys, self._pairs = self._pairs.unique(return_inverse=True)
            row, column = np.divmod(keys.cpu().numpy(), size)
            self._entries = row, row - row % size + column
            self._order = _ordering(*self._entries, stores * size)

    def added(self, start: Tensor, parts: Tensor, times: float) -> Tensor:
        """[S, R], with parts [N, Q]."""
        return start.flatten().index_add(0, self._flat, parts.flatten(), alpha=times).view_as(start)

    def factor(self, parts: Tensor, diagonal: Tensor) -> Callable[[Tensor], Tensor]:
        size, dense = self._size, self._size <= DENSE_ROWS
        entries = parts.new_zeros(self._stores * size * size if dense else len(self._entries[0]))
        entries.index_add_(0, self._pairs, parts.flatten())
        diagonal = self.added(diagonal, parts.diagonal(0, 1, 2), 1e-13)
        if dense:
            lower = torch.linalg.cholesky_ex(entries.view(-1, size, size) + diagonal.diag_embed())[0]
            return lambda right: torch.cholesky_solve(right[..., None], lower)[..., 0]
        matrix = sp.csc_matrix((entries.cpu().numpy(), self._entries), (diagonal.numel(),) * 2)
        order, back = self._order, self._order.argsort()
        matrix = sp.csc_matrix(matrix + sp.diags(diagonal.cpu().numpy().ravel()))
        factors = splu(matrix[order][:, order], permc_spec="NATURAL", **SYMMETRIC)
        return lambda right: (
            torch.as_tensor(factors.solve(right.cpu().numpy().ravel()[order])[back]).to(right).view_as(right)
        )


def _ordering(row: np.ndarray, column: np.ndarray, size: int) -> np.ndarray:
    """An order of elimination with little fill. Dense rows go last, as they make the search for one slow."""
    degree = np.bincount(row, minlength=size)
    light, heavy = (np.flatnonzero(side) for side in (degree <= 10 * size**0.5, degree > 10 * size**0.5))
    pattern = sp.csc_matrix((np.ones(len(row)), (row, column)), (size, size)) + sp.diags(degree + 1.0)
    if len(light):
        light = light[
            splu(sp.csc_matrix(pattern)[light][:, light], "MMD_AT_PLUS_A", **SYMMETRIC).perm_c.argsort()
        ]
    return np.r_[light, heavy]
