"""Choose the formulation, and build the master with its first cuts."""

import numpy as np

from nnoa.arrays import greatest
from nnoa.search.context import Search
from nnoa.search.outer.blocks import find_blocks
from nnoa.search.outer.cutter import Cutter
from nnoa.search.outer.leaves import Leaves, lay_out
from nnoa.search.outer.oriented import Terms
from nnoa.search.outer.relaxation import Relaxation
from nnoa.search.outer.scales import Scales
from nnoa.search.outer.switches import find_switches
from nnoa.search.outer.tangents import Tangents, tangents_at

MAX_PROOFS = 256
SEEDS = 5  # fewer cost more rounds of cuts, and more slow every node


class NotConvexBySetting(Exception):
    """Some term is not known to be convex, even with its integers fixed."""


def build_cutter(search: Search, doubtful: np.ndarray | None, hulls: bool, worst_only: bool) -> Cutter:
    """`doubtful` marks the terms that may be cut only under settings where they are proved convex."""
    program, support = search.program, search.oracle.pieces.support
    terms = Terms.orient(program)
    required = np.zeros(len(terms), dtype=bool) if doubtful is None else doubtful
    if required.any():
        _try_one_setting(search, terms, required)
    tolerance, checkpoint = search.options.feasibility_tol, search.tracker.checkpoint
    supports = support[terms.piece]
    mixed = supports @ (~program.integer).astype(float) > 0
    switches = find_switches(program, terms, supports, mixed & ~required & hulls)
    wanted = hulls & ~np.isin(np.arange(len(terms)), list(switches))
    while True:
        families, home = find_blocks(program, supports, wanted, required, tolerance, checkpoint)
        if (required & (home < 0)).any():
            raise NotConvexBySetting
        leaves, polytope = lay_out(program, terms, support, families, home)
        _prove_settings(search, terms, leaves, required)
        samples = _sample_anchors(search, terms, leaves)
        # A setting where the module gives no number may be a quirk of the batch, so it is not ruled out.
        defined = np.any([np.isfinite(sample.intercept) for sample in samples], axis=0)
        undefined = leaves.term[~defined & (leaves.layer > 0)]
        if len(undefined) == 0:
            break
        wanted[undefined] = False
    known = np.fmax.reduce([sample.value for sample in samples])
    sizes = _term_sizes(terms, leaves, samples)
    anchor = search.anchors[0]
    level = float(terms.cost @ sizes + np.abs(program.cost) @ np.maximum(np.abs(anchor), 1.0)) or 1.0
    scales = Scales.fit(search, terms, anchor, sizes, level)
    return Cutter(Relaxation(search, terms, leaves, polytope, known, scales, switches), worst_only, level)


def seed_cuts(cutter: Cutter, count: int = SEEDS) -> None:
    """Spread tangents over each leaf's box before the first solve: they cost little."""
    search, leaves, curved = cutter.search, cutter.relaxation.leaves, cutter.relaxation.curved
    if not curved.any():
        return
    anchor = search.anchors[0]
    lo = np.where(np.isfinite(leaves.lo), leaves.lo, np.minimum(anchor[leaves.variable], leaves.hi) - 10)
    hi = np.where(np.isfinite(leaves.hi), leaves.hi, np.maximum(anchor[leaves.variable], leaves.lo) + 10)
    # Along a diagonal for each variable alone, in a different order for each: a Latin hypercube.
    grid = np.tile(np.linspace(0.0, 1.0, count)[:, None], len(anchor))
    shares = search.rng.permuted(grid, axis=0)[:, leaves.variable]
    for tangents in cutter.evaluate(lo + (hi - lo) * shares, anchor, curved):
        cutter.add(tangents, np.abs(tangents.intercept) < 1e5 * cutter.relaxation.units)
    for anchor in search.anchors:
        bare = curved & (np.bincount(cutter.relaxation.cuts.leaf, minlength=len(leaves)) == 0)
        if bare.any():
            cutter.add(cutter.evaluate(cutter.slots(anchor)[None], anchor, bare)[0], bare)


def _try_one_setting(search: Search, terms: Terms, required: np.ndarray) -> None:
    """Most nonconvex problems fail this at once, before anything is built."""
    program = search.program
    setting = np.round(search.anchors[0])
    lb, ub = (np.where(program.integer, setting, side) for side in (program.lb, program.ub))
    support = search.oracle.pieces.support[terms.piece]
    if not (support @ program.integer.astype(float) > 0)[required].all():
        raise NotConvexBySetting
    mixed = required & (support @ (lb < ub).astype(float) > 0)
    if mixed.any() and not terms.select(*search.oracle.curvature(lb, ub))[mixed].all():
        raise NotConvexBySetting


def _prove_settings(search: Search, terms: Terms, leaves: Leaves, required: np.ndarray) -> None:
    unproved = required[leaves.term] & (leaves.dimension > 0)
    layers = np.unique(leaves.layer[unproved])
    if len(layers) > MAX_PROOFS:
        raise NotConvexBySetting
    for layer in layers:
        search.tracker.checkpoint()
        slots = (leaves.layer == layer)[leaves.slot_leaf]
        lb, ub = search.program.lb.copy(), search.program.ub.copy()
        lb[leaves.variable[slots]], ub[leaves.variable[slots]] = leaves.lo[slots], leaves.hi[slots]
        convex = terms.select(*search.oracle.curvature(lb, ub))
        if not convex[leaves.term[unproved & (leaves.layer == layer)]].all():
            raise NotConvexBySetting


def _sample_anchors(search: Search, terms: Terms, leaves: Leaves) -> list[Tangents]:
    """Each leaf near each anchor, until every one has shown a tangent of modest size."""
    samples: list[Tangents] = []
    for anchor in search.anchors if len(leaves) else ():
        at = np.clip(anchor[leaves.variable], leaves.lo, leaves.hi)
        samples += tangents_at(search.oracle, terms, leaves, at[None], anchor, np.ones(len(leaves), bool))
        if (np.abs(samples[-1].intercept) < 1e6).all():
            break
    return samples or [Tangents(*[np.zeros(0)] * 4)]


def _term_sizes(terms: Terms, leaves: Leaves, samples: list[Tangents]) -> np.ndarray:
    """At the anchor where each is smallest: a huge value is far more often an overshoot than the scale."""
    with np.errstate(invalid="ignore"):
        spans = [
            np.abs(s.value) + leaves.total(np.abs(s.slope) * np.minimum(np.abs(s.at), 1.0)) for s in samples
        ]
    return greatest(leaves.term, np.nan_to_num(np.fmin.reduce(spans), nan=0.0, posinf=0.0), len(terms))
