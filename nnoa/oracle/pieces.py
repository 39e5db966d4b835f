"""The pieces of one call: how they are chosen, what is proved of them, and their values and slopes."""

from functools import partial

import numpy as np
import scipy.sparse as sp

from nnoa.analysis.curvature import Proof
from nnoa.arrays import distinct, rows_of
from nnoa.modules import checks
from nnoa.oracle.call import Call
from nnoa.oracle.grouping import Partitions, all_within, pattern
from nnoa.oracle.kinks import Roughness, Subgradients, kinked_nodes
from nnoa.oracle.lazy import lazy
from nnoa.oracle.recipe import Recipe, check_jacobian, dense_recipe, split_recipe
from nnoa.oracle.slopes import inner_tangents, limit_slopes
from nnoa.oracle.structure import Structure

MANY_PIECES = 20  # from here on, a proof is not made just in case
BLOCK_ENTRIES = 4_000_000  # of raw values and compressed gradients held at once


class CallPieces:
    """A call's outputs as `mix @ p(x) + linear @ x + constant`. This class makes each output one piece."""

    recipe: Recipe
    linear: sp.csr_array
    constant: np.ndarray

    def __init__(self, call: Call, prove: bool) -> None:
        self.call, self._prove = call, prove
        free = call.domain.lb < call.domain.ub
        self._reach = pattern(call.form.inputs, free[call.form.inputs.indices])  # [k, n]
        self._key = (self._reach.indptr.tobytes(), self._reach.indices.tobytes())
        self._choose()

    def _choose(self) -> None:
        call = self.call
        self.recipe = call.shared.recent(call.key, self._key, partial(dense_recipe, call, self._reach))
        self.linear = sp.csr_array((call.prepared.layout.size, self._reach.shape[1]))
        self.constant = np.zeros(call.prepared.layout.size)
        if not len(self.recipe.output):
            self.constant = call.outputs(call.probes[:1])[0]
        elif not call.doubted:  # Its rounding is coarse, and would pass for a wrong gradient.
            call.shared.once((call.key, "slopes"), self._check_slopes)

    @lazy
    def proved(self) -> np.ndarray:
        """[2, P]: the pieces that are proved convex, and concave, over the whole box."""
        return self.curvature(self.call.domain.lb, self.call.domain.ub)

    def curvature(self, lb: np.ndarray, ub: np.ndarray) -> np.ndarray:
        return np.tile(self.recipe.support @ (lb < ub) == 0, (2, 1))

    def obstacle(self, output: int, want_convex: bool) -> str:
        return f"it could not be traced, because {self.call.structure}"

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.call.tolerantly(partial(self._blocks, slopes=False), points)[0]

    def tangents(self, points: np.ndarray) -> list[np.ndarray]:
        if not self._kink_on_edge:
            return self._autograd(points)
        call = self.call
        return inner_tangents(
            self._autograd, points, self.recipe.support, call.domain, call.prepared.precision
        )

    def subgradients(self, points: np.ndarray, lb: np.ndarray, ub: np.ndarray) -> list[np.ndarray]:
        return self._subgradients(points, lb, ub) if self._roughness.kinks else self._autograd(points)

    def add_sums(self, points: np.ndarray, weights: np.ndarray, gradients: np.ndarray) -> np.ndarray:
        """Add those of `weights @ pieces` to the gradients [B, K, n], and return the pieces' values."""
        call, recipe, sums = self.call, self.recipe, np.flatnonzero(weights.any(1))
        if len(sums) == 0:
            return np.full((len(points), len(recipe.output)), np.nan)
        kernel = call.kernel(recipe.function, np.ascontiguousarray(weights[sums] @ recipe.weights))
        raw, by_input = call.tolerantly(partial(call.run, kernel), points)
        by_variable = by_input.reshape(-1, by_input.shape[2]) @ call.form.inputs
        free = call.domain.lb < call.domain.ub
        gradients[:, sums] += np.where(free, by_variable, 0.0).reshape(len(points), len(sums), -1)
        return (recipe.weights @ raw.T).T

    @property
    def kinked(self) -> np.ndarray:
        """[P]: the pieces that are not known to be smooth."""
        return np.full(len(self.recipe.output), self._roughness.kinks)

    @lazy
    def _subgradients(self) -> Subgradients:
        return Subgradients(self.call, self._roughness, self.recipe.support, self._autograd)

    @lazy
    def _roughness(self) -> Roughness:
        call = self.call
        graph = None if isinstance(call.structure, str) else call.structure.graph
        return call.shared.once((call.key, "roughness"), lambda: Roughness.of(call, graph))

    @lazy
    def _kink_on_edge(self) -> bool:
        return False  # without a graph there is no telling

    def _autograd(self, points: np.ndarray) -> list[np.ndarray]:
        values, slopes = self.call.tolerantly(self._blocks, points)
        # Slopes this close together are lost to rounding in anything coarser than float64.
        if not np.isfinite(slopes).all() and self.call.prepared.precision < 1e-12:
            piece = rows_of(self.recipe.support)
            spoilt = ~np.isfinite(slopes) & np.isfinite(values)[:, piece]
            if len(rows := np.flatnonzero(spoilt.any(1))):
                zeroed = partial(self.call.tolerantly, partial(self._blocks, finite=True))
                limits = limit_slopes(zeroed, points[rows], piece, self.call.domain)
                slopes[rows] = np.where(spoilt[rows] & np.isfinite(limits), limits, slopes[rows])
        return [values, slopes]

    @lazy
    def _gather(self) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
        """The chain rule from inputs to the variables in use, and each slope's place in its result."""
        used, column = np.unique(self.recipe.support.indices, return_inverse=True)
        return (
            self.call.form.inputs.T.tocsr()[used],
            column,
            self.recipe.colours[rows_of(self.recipe.support)],
        )

    @lazy
    def _block(self) -> int:
        gradient = (self.recipe.colours.max(initial=0) + 1) * max(self._gather[0].shape)
        return max(1, BLOCK_ENTRIES // (self.recipe.weights.shape[1] + int(gradient)))

    def _blocks(self, points: np.ndarray, slopes: bool = True, finite: bool = False) -> list[np.ndarray]:
        if len(points) <= self._block:
            return self._compute(points, slopes, finite)
        parts = []
        for start in range(0, len(points), self._block):
            self.call.meter.checkpoint()
            parts.append(self._compute(points[start : start + self._block], slopes, finite))
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

    def _compute(self, points: np.ndarray, slopes: bool, finite: bool) -> list[np.ndarray]:
        call, recipe = self.call, self.recipe
        if finite:
            raw, *gradients = recipe.tangents(call.inputs(points), call.context, call.meter, finite=True)
        else:
            raw, *gradients = call.run(recipe.tangents if slopes else recipe.values, points)
        values = raw[:, recipe.output] if recipe.direct else (recipe.weights @ raw.T).T
        if not slopes:
            return [values]
        chain, column, colour = self._gather
        count, colours, inputs = gradients[0].shape
        by_variable = (chain @ gradients[0].reshape(-1, inputs).T).reshape(-1, count, colours)
        return [values, by_variable[column, :, colour].T]

    def _check_slopes(self) -> None:
        """No graph vouches for the gradient, so compare it with the values between pairs of probes."""
        call, support = self.call, self.recipe.support
        ends = call.probes[: max(2, min(4, self._block))]
        lines = np.roll(ends, 1, 0) - ends
        centres, step = ends + 0.382 * lines, min(call.prepared.precision ** (1 / 3), 0.15)
        steps = step * np.array([-2, -1, 1, 2])[:, None, None]
        values = self.values((centres + steps * lines).reshape(-1, ends.shape[1])).reshape(4, len(ends), -1)
        slopes = self._autograd(centres)[1] * lines[:, support.indices]
        rates = np.add.reduceat(slopes, support.indptr[:-1], axis=1)
        checks.check_slopes(call.name, values, rates, step, call.prepared.precision)


class TracedPieces(CallPieces):
    """Pieces made of the terms that the module's graph shows."""

    def __init__(self, call: Call, structure: Structure, split: bool, prove: bool) -> None:
        self._structure, self._split = structure, split
        super().__init__(call, prove)

    def _choose(self) -> None:
        call, terms = self.call, self._structure.split
        term_support, partitions = call.shared.recent(call.key, self._key, self._partition)
        self._fixed = np.diff(term_support.indptr)[terms.mix.indices] == 0
        self._output = partitions.output
        labels = partitions.component if self._split else partitions.output
        if self._split and partitions.can_refine:
            call.meter.checkpoint()
            self._prove = True
            labels = partitions.refined(*self._summand_curvature(self._proof))

        constant, folded = self._fold_constants()
        self._piece = np.full(len(labels), -1)
        self._piece[~folded] = _in_order(labels[~folded])
        # A piece that is only part of a component cannot borrow its output's proof.
        self._whole = (labels == partitions.component) | (not self._split)
        arguments = (self._piece, term_support, self._reach, self._structure.module_slopes_hold)
        build = partial(split_recipe, call, terms, *arguments)
        self.recipe = call.shared.recent(call.key, (self._key, self._piece.tobytes()), build)

        apart = np.ones(len(constant), bool)  # A direct piece includes its output's affine part.
        apart[self.recipe.output] = not self.recipe.direct
        self.linear = terms.linear @ call.form.inputs
        self.linear.data *= apart[rows_of(self.linear)]
        self.linear.eliminate_zeros()
        self.linear.sort_indices()
        self.constant = np.where(apart, constant + terms.linear @ call.form.offset, 0.0)

    def _partition(self) -> tuple[sp.csr_array, Partitions]:
        terms, reach = self._structure.split, self._reach
        width = len(distinct(reach.indices))
        inputs = pattern(terms.support)
        sizes = np.minimum(inputs @ np.diff(reach.indptr), width)
        check_jacobian(self.call.name, np.minimum(pattern(terms.mix) @ sizes, width).sum())
        term_support = pattern(inputs @ reach)
        return term_support, Partitions(terms.mix, term_support)

    def _fold_constants(self) -> tuple[np.ndarray, np.ndarray]:
        """The outputs' constants, and the summands that went into them: those of an affine output."""
        call, terms = self.call, self._structure.split
        folded = all_within(self._output, self._fixed, len(terms.constant))[self._output]
        if not folded.any():
            return terms.constant, folded
        (raw,) = call.run(call.kernel(terms.terms), call.probes[:1])
        values = terms.mix.data * raw[0, terms.mix.indices]
        folded &= np.isfinite(values)  # A NaN is at home in a piece, and not in a row's bounds.
        added = np.bincount(self._output[folded], values[folded], len(terms.constant))
        return terms.constant + added, folded

    @property
    def kinked(self) -> np.ndarray:
        if not self._roughness.kinks:
            return super().kinked
        terms, kept = self._structure.split, self._piece >= 0
        summands = kinked_nodes(self._structure.graph)[terms.node[terms.mix.indices]]
        return ~all_within(self._piece[kept], ~summands[kept], len(self.recipe.output))

    @lazy
    def _proof(self) -> Proof:
        return self._prove_over(self.call.domain.lb, self.call.domain.ub)

    @lazy
    def _kink_on_edge(self) -> bool:
        unasked = len(self.recipe.output) >= MANY_PIECES and "_proof" not in vars(self)
        return self._roughness.kinks and (unasked or self._proof.tied)

    def _prove_over(self, lb: np.ndarray, ub: np.ndarray) -> Proof:
        prepared = self.call.prepared
        with prepared.running():
            context = tuple(map(prepared.tensor, self.call.context))
            return self._structure.curvature.prove(*self.call.input_box(lb, ub), context)

    def _summand_curvature(self, proof: Proof) -> np.ndarray:
        terms = self._structure.split
        curvature = np.zeros((2, len(terms.node)), bool)
        for node in np.unique(terms.node).tolist():
            own = terms.node == node
            curvature[:, own] = (
                proof.convex(node)[terms.element[own]],
                proof.concave(node)[terms.element[own]],
            )
        curvature = curvature[:, terms.mix.indices]
        return np.where(terms.mix.data > 0, curvature, curvature[::-1]) | self._fixed

    def _piece_curvature(self, proof: Proof) -> np.ndarray:
        node, kept = self._structure.graph.output.index, self._piece >= 0
        outputs = np.stack([proof.convex(node), proof.concave(node)])[:, self._output]
        summands = self._summand_curvature(proof) | (outputs & self._whole)
        if self.recipe.direct:  # Such a piece is also NaN where a term is that the split saw cancel.
            varying = all_within(self._output, ~self._fixed, len(self.constant))
            summands &= ~(proof.has_gaps(node) & varying)[self._output]
        return np.stack(
            [all_within(self._piece[kept], row[kept], len(self.recipe.output)) for row in summands]
        )

    @lazy
    def proved(self) -> np.ndarray:
        if self._prove and len(self.recipe.output):
            return self._piece_curvature(self._proof)
        return np.zeros((2, len(self.recipe.output)), bool)

    def curvature(self, lb: np.ndarray, ub: np.ndarray) -> np.ndarray:
        known = self.proved | super().curvature(lb, ub)
        return known if known.all() else known | self._piece_curvature(self._prove_over(lb, ub))

    def obstacle(self, output: int, want_convex: bool) -> str:
        return self._proof.obstacle(self._structure.graph.output.index, output, want_convex)


def _in_order(labels: np.ndarray) -> np.ndarray:
    """The labels renumbered from 0, in order of first appearance."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
