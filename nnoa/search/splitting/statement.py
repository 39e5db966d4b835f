"""The problem as splitting sees it, over columns w: the free variables, then the sums that modules read.

minimise    cost @ w + y[0] + constant
subject to  lo <= matrix @ w <= hi, with y[1:] added to the first rows
where       y = tape(w[inputs])

The stores of a search have the same columns, rows and tape, and their own numbers in them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from nnoa.analysis.tape.build import Instances
from nnoa.analysis.tape.layers import Bend, Tape
from nnoa.analysis.tape.writer import shared
from nnoa.arrays import extent
from nnoa.oracle.grouping import distinct_rows
from nnoa.search.context import Search
from nnoa.search.splitting.by_store import own
from nnoa.search.stores import Stores

LINK_TOLERANCE = 1e-12  # of a sum's size


@dataclass(frozen=True, eq=False)
class Statement:
    """It `serves` the most stores that one tape can. Any other has the numbers of one that it does."""

    tape: Tape
    serves: np.ndarray  # [S]
    instance: np.ndarray  # [S]: of the tape
    inputs: np.ndarray
    free: np.ndarray  # the variables behind the first columns
    fixed: np.ndarray  # [S, variables]: the others' values, and zero for those
    sums: sp.csr_array  # the last columns, from the first
    lb: np.ndarray  # [S, n]
    ub: np.ndarray
    whole: np.ndarray  # [n]
    cost: np.ndarray  # [S, n]
    constant: np.ndarray  # [S]
    matrix: sp.csr_array  # [S * m, n]
    lo: np.ndarray  # [S, m]
    hi: np.ndarray
    tolerance: np.ndarray
    margin: float  # the share of a module row's limit by which plans keep inside it

    @classmethod
    def build(cls, search: Search, stores: Stores) -> "Statement":
        form, program, count = search.form, search.program, len(stores)
        binding = (np.isfinite(form.row_lo) | np.isfinite(form.row_hi)).reshape(count, -1).any(0)
        linear = form.linear_rows.reshape(count, -1).all(0)
        curved = np.flatnonzero(binding & ~linear)
        rows = np.r_[curved, np.flatnonzero(binding & linear)]
        rows = len(binding) * np.arange(count)[:, None] + rows  # [S, m]: their places in the form
        aim = 0.0 if search.tracker.unbounded_if_feasible else 1.0
        found, instance, reads = _commonest_tape(search, stores, aim, rows[:, : len(curved)])
        serves = instance >= 0
        seat = np.where(serves, np.arange(count), serves.argmax())

        def seated(vector: np.ndarray) -> np.ndarray:
            return vector.reshape(count, -1)[seat]

        lb, ub, cost, rows = seated(program.lb), seated(program.ub), aim * seated(form.cost), rows[seat]
        varies = (lb < ub).any(0)
        free, fixed = np.flatnonzero(varies), np.where(varies, 0.0, lb)
        lb, ub = lb[:, free], ub[:, free]
        reads, summed = reads[:, free], np.diff(reads.indptr) > 1
        sums, links = reads[summed], int(summed.sum())
        inputs = np.where(summed, len(free) + np.cumsum(summed) - 1, reads.indices[reads.indptr[:-1]])
        least, greatest = extent(sums, lb, ub)
        slack = LINK_TOLERANCE * (abs(sums) @ np.nan_to_num(np.maximum(ub, -lb), posinf=1.0).T).T
        matrix, shift = (
            _folded(form.matrix[rows.ravel()], count)[:, free],
            (form.matrix @ fixed.ravel())[rows],
        )
        if links:
            matrix = sp.block_array([[matrix, None], [sums, -sp.eye_array(links)]], format="csr")
            last = np.tile(rows.size + np.arange(links), (count, 1))
            matrix = matrix[np.hstack([np.arange(rows.size).reshape(rows.shape), last]).ravel()]
        whole, zeros = search.oracle.wiring.is_whole(found.inputs[:, summed]).all(0), np.zeros((count, links))
        tolerance = np.concatenate([tracker.row_tolerance for tracker in stores.trackers])
        return cls(
            tape=found.tape,
            serves=serves,
            instance=instance[seat],
            inputs=inputs,
            free=free,
            fixed=fixed,
            sums=sums,
            lb=np.hstack([lb, least - slack * ~whole]),
            ub=np.hstack([ub, greatest + slack * ~whole]),
            whole=np.r_[seated(form.integer)[:, free].all(0), whole],
            cost=np.hstack([cost[:, free], zeros]),
            constant=aim * np.array([each.constant for each in stores.forms])[seat] + (cost * fixed).sum(1),
            matrix=matrix,
            lo=np.hstack([form.row_lo[rows] - shift, zeros]),
            hi=np.hstack([form.row_hi[rows] - shift, zeros]),
            tolerance=np.hstack([tolerance[rows], slack]),
            margin=stores.margin * search.oracle.wiring.rounding,
        )

    @property
    def stores(self) -> int:
        return len(self.serves)

    @property
    def shape(self) -> tuple[int, int]:
        """One store's rows and columns."""
        return self.lo.shape[1], self.lb.shape[1]

    def instances(self, store: np.ndarray) -> Tensor | None:
        return None if self.stores == 1 else torch.from_numpy(self.instance[store]).to(self.tape.device)

    @property
    def curved(self) -> int:
        """How many rows hold module outputs."""
        return self.tape.layers[-1].width - 1

    @property
    def all_whole(self) -> bool:
        return bool(self.whole[: len(self.free)].all())

    @cached_property
    def dense(self) -> np.ndarray:
        """[S or 1, m, n]"""
        return shared(self.matrix.toarray().reshape(self.stores, *self.shape))

    @cached_property
    def units(self) -> np.ndarray:
        """Each column's whole range, if that is finite."""
        width = (self.ub - self.lb).max(0)
        return np.where(np.isfinite(width) & (width > 0), width, 1.0)

    @cached_property
    def aims(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows' sides for a plan, which the module's own rounding should not take over them."""
        movable = (np.arange(self.shape[0]) < self.curved) & (self.lo < self.hi) & (not self.all_whole)
        up, down = (
            self.margin * movable * np.abs(np.nan_to_num(s, posinf=0, neginf=0)) for s in (self.lo, self.hi)
        )
        return self.lo + up, self.hi - down

    @cached_property
    def jumps(self) -> bool:
        return any(isinstance(layer, Bend) and layer.curve.jumps for layer in self.tape.layers)

    def count_points(self, lo: np.ndarray, hi: np.ndarray) -> np.ndarray:
        """[B]: the most points that each box can hold; infinite if a variable is continuous."""
        if not self.all_whole:
            return np.full(len(lo), np.inf)
        width = (hi - lo)[:, : len(self.free)]
        return (1 + self._choices @ width.T).prod(0)

    @cached_property
    def _choices(self) -> sp.csr_array:
        """Groups the variables: those of which at most one can be 1 go together, and the rest alone."""
        group, rows = np.arange(len(self.free)), self.matrix[:, : len(self.free)]
        taken = (self.lb != 0).any(0)[: len(group)]
        for row in self.curved + np.flatnonzero((self.hi == 1).all(0)[self.curved :]):
            columns, weights = (
                part[rows.indptr[row] : rows.indptr[row + 1]] for part in (rows.indices, rows.data)
            )
            if len(columns) and (weights == 1).all() and not taken[columns].any():
                group[columns], taken[columns] = columns[0], True
        labels, group = np.unique(group, return_inverse=True)
        return sp.csr_array((np.ones(len(group)), (group, np.arange(len(group)))), (len(labels), len(group)))

    def rounded(self, w: np.ndarray) -> np.ndarray:
        """Points [B, n] with whole integers, and with the sums that go with those."""
        x = np.where(self.whole, w.round(), w)[:, : len(self.free)]
        return np.hstack([x, (self.sums @ x.T).T]) if self.sums.shape[0] else x

    def variables(self, w: np.ndarray, store: np.ndarray) -> np.ndarray:
        x = self.fixed[store]
        x[:, self.free] = w[:, : len(self.free)]
        return x

    def activity(self, w: np.ndarray, store: np.ndarray) -> np.ndarray:
        """[B, m]: of the rows, without the outputs."""
        rows = own(self.dense, store)
        return w @ rows[0].T if len(rows) == 1 else (rows @ w[..., None])[..., 0]


def _commonest_tape(
    search: Search, stores: Stores, aim: float, curved: np.ndarray
) -> tuple[Instances, np.ndarray, sp.csr_array]:
    """The tape of the objective and the rows `curved` [S, c]; each store's instance of it, or else -1;
    and its inputs, from one store's variables."""
    form, wiring, count = search.form, search.oracle.wiring, len(stores)
    places = stores.of_output, np.arange(len(form.output_cost))
    costs = sp.csr_array((aim * form.output_cost, places), (count, len(form.output_cost)))
    weights = sp.vstack([costs, form.output_matrix[curved.ravel()]], "csr")
    weights.eliminate_zeros()
    targets = wiring.combine(weights, wiring.outputs)
    part = np.r_[np.arange(count), np.arange(count).repeat(curved.shape[1])]
    for cut in wiring.sums, None:
        found = max(wiring.tapes(targets, part, cut), key=lambda each: stores.going[each.parts].sum())
        every, width = _folded(wiring.matrix_of(found.inputs.ravel()), count), found.inputs.shape[1]
        reads = every[:width]
        if not reads.nnz > width >= len(np.unique(reads.indices)):  # or else the variables are no more
            break
    kind, instance = distinct_rows(every, weighted=True).reshape(found.inputs.shape), np.full(count, -1)
    (alike,) = (kind == kind[0]).all(1).nonzero()
    instance[found.parts[alike]] = alike
    return found, instance, reads


def _folded(rows: sp.csr_array, count: int) -> sp.csr_array:
    """Rows that are each of one of so many stores, over that store's variables alone."""
    width = rows.shape[1] // count
    return sp.csr_array((rows.data, rows.indices % max(width, 1), rows.indptr), (rows.shape[0], width))
