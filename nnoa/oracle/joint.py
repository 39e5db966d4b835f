"""One proof for all the stores of a cohort, over the range of their contexts.

An output that is convex in its inputs and its context together is convex in its inputs at every context.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from torch import Tensor

from nnoa.analysis.curvature import CurvatureReader, Proof
from nnoa.graph.nodes import Graph, UntraceableError
from nnoa.graph.trace import trace
from nnoa.modules.kernel import to_host
from nnoa.oracle.call import Call


class JointReader(CurvatureReader):
    """For the outputs of a graph of `count` stores. After one failure, it reads each store's own part."""

    def __init__(self, graph: Graph, one: Call, count: int) -> None:
        super().__init__(graph)
        self._count, self._joint = count, None
        # A network of the context alone is seldom convex, and a proof for each store only has to run it.
        sizes = np.bincount([node.varies for node in graph.nodes], [node.numel for node in graph.nodes], 2)
        if sizes[0] <= sizes[1] and all(array.dtype.kind == "f" for array in one.context):
            with suppress(UntraceableError):
                self._joint = _joint_graph(one)

    def prove(self, lb: np.ndarray, ub: np.ndarray, context: Sequence[Tensor] = ()) -> Proof:
        if self._joint is not None:
            low, high = (
                np.hstack([part.reshape(self._count, -1) for part in (end, *map(to_host, context))])
                for end in (lb, ub)
            )
            if all(bool(part.isfinite().all()) for part in context):
                proof, node = (
                    CurvatureReader(self._joint).prove(low.min(0), high.max(0)),
                    self._joint.output.index,
                )
                if (proof.convex(node) | proof.concave(node)).all():
                    return _Repeated(self._graph, proof, node, self._count)
            self._joint = None
        return super().prove(lb, ub, context)


class _Repeated(Proof):
    def __init__(self, graph: Graph, proof: Proof, node: int, count: int) -> None:
        super().__init__(graph)
        self.tied, self._flags = proof.tied, np.tile(proof._flags_of(node), count)

    def _flags_of(self, node: int) -> np.ndarray:
        return self._flags if node == self._graph.output.index else super()._flags_of(node)


def _joint_graph(one: Call) -> Graph:
    prepared = one.prepared
    assert prepared.replay is not None
    replay, parts = prepared.replay(), [prepared.trial_point[None], *one.context]

    def function(row: Tensor) -> Tensor:
        columns = row.split([part.size for part in parts], 1)
        return replay(
            *(own.reshape(len(row), *part.shape[1:]) for own, part in zip(columns, parts, strict=True))
        )

    with prepared.running():
        return trace(function, prepared.tensor(np.hstack([part.reshape(1, -1) for part in parts])))
