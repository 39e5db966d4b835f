"""What is known of a module whatever the parameters: its prepared copy, its graph and its terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.sparse as sp

from nnoa.analysis.curvature import CurvatureReader
from nnoa.graph.nodes import Graph, UntraceableError
from nnoa.graph.replay import picked
from nnoa.graph.split import Split, split
from nnoa.graph.trace import trace
from nnoa.modules.checks import differ
from nnoa.modules.kernel import Kernel, Meter
from nnoa.modules.prepare import Prepared


@dataclass(frozen=True, eq=False)
class Structure:
    """A module's split, which agreed with the module at the probes."""

    graph: Graph
    split: Split
    curvature: CurvatureReader
    module_slopes_hold: bool  # False after a partial `detach`, where only the graph gives true gradients


def analyse(
    prepared: Prepared,
    u: np.ndarray,
    context: Sequence[np.ndarray],
    meter: Meter,
    batch_size: int | None,
    split: Callable[[Graph], Split] = split,
) -> Structure | str:
    """The module's structure, checked at the probes u [R, k], or the reason why it has none."""
    try:
        with prepared.running():
            graph = trace(prepared, prepared.tensor(u[:1]), [prepared.tensor(array) for array in context])
    except UntraceableError as error:
        return str(error)
    meter.checkpoint()
    try:
        with prepared.running():
            terms = split(graph)
        slopes_hold = _verify(prepared, terms, u, context, batch_size)
        outputs = np.arange(prepared.layout.size)
        prepared.replay = cache(lambda: picked(graph, np.full_like(outputs, graph.output.index), outputs))
        return Structure(graph, terms, CurvatureReader(graph), slopes_hold)
    except UntraceableError as error:
        return str(error)
    except (RuntimeError, NotImplementedError, MemoryError) as error:
        return f"its recorded operations could not be run again ({str(error).partition(chr(10))[0]})"


def _verify(
    prepared: Prepared, terms: Split, u: np.ndarray, context: Sequence[np.ndarray], batch_size: int | None
) -> bool:
    """Raise unless the split gives the module's values. Returns whether their gradients agree too."""
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (1, terms.mix.shape[0]))
    differentiable = prepared.gradient_error is None
    own = Kernel(prepared, prepared, weights if differentiable else None, batch_size)(u, context, Meter())
    raw, gradients = np.empty((len(u), 0)), np.zeros((len(u), 1, u.shape[1]))
    if terms.mix.shape[1]:
        raw, gradients = Kernel(prepared, terms.terms, weights @ terms.mix, batch_size)(u, context, Meter())

    with np.errstate(invalid="ignore", over="ignore"):
        rebuilt = _apply(terms.mix, raw) + _apply(terms.linear, u) + terms.constant
        size = _apply(abs(terms.mix), np.abs(raw)) + _apply(abs(terms.linear), np.abs(u))
        tolerance = prepared.precision**0.5 * (size + np.abs(terms.constant))
        apart = differ(own[0], rebuilt, prepared.precision) & ~(np.abs(own[0] - rebuilt) <= tolerance)
    if (apart & np.isfinite(own[0])).any():
        raise UntraceableError("its recorded operations give other values than the module itself")
    # A detach or a custom backward may be right at the probes, and wrong elsewhere.
    if not differentiable or terms.graph.hides or prepared.custom_backward:
        return False
    by_graph, by_module = gradients[:, 0] + weights @ terms.linear, own[1][:, 0]
    known = np.isfinite(by_graph)
    with np.errstate(invalid="ignore"):
        gap = np.where(known, np.abs(by_graph - by_module), 0)
    return bool((gap <= prepared.precision**0.5 * np.abs(np.where(known, by_graph, 0)).max(0)).all())


def _apply(matrix: sp.csr_array, rows: np.ndarray) -> np.ndarray:
    return (matrix @ rows.T).T
