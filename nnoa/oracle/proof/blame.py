"""Find the first operation that blocks a proof, and say what to do about it."""

import numpy as np

from nnoa.oracle.graph.nodes import Graph
from nnoa.oracle.graph.schema import name_of
from nnoa.oracle.proof.curves import LOG, POWER
from nnoa.oracle.proof.pool import NEITHER, NOT_CONCAVE, NOT_CONVEX, POLE, Block, Kind, Pool

SPOKEN = {"_to_copy": "a cast", "addmm": "a linear layer", "mm": "a matrix product", "mul": "a product"}
WORDS = {NOT_CONVEX: "convex", NOT_CONCAVE: "concave"}
REBUILD = "Use softplus or ReLU with nonnegative weights after them, as the layers of nnoa.nn do"


def blame(graph: Graph, pool: Pool, x: np.ndarray, want_convex: bool) -> str:
    """Follow the operands that lack the curvature asked of them, back to where it was lost."""
    doubt = NOT_CONVEX if want_convex else NOT_CONCAVE
    if pool.flags(x) & NEITHER == doubt:
        return (
            f"The output is proved {WORDS[NEITHER - doubt]}, but its use needs it {WORDS[doubt]}. "
            "Check the sign, the direction of the constraint, and minimize against maximize."
        )
    while True:
        block = pool.blocks[pool.owner[x["id"]]]
        operands = block.operands(x["id"][None])[0] if block.kind is not Kind.LEAF else block.rows[0]
        shapeless = pool.flags(operands) & NEITHER == NEITHER
        if not shapeless.any():
            node = graph.nodes[block.node]
            name = SPOKEN.get(name_of(node.op), name_of(node.op).strip("_")) if node.op else "an input"
            subject = f"{name} in {node.where}" if node.where else name
            return f"The proof stops at {subject}: it {_reason(graph, pool, block, int(x['id']), operands)}."
        x = operands[shapeless.argmax(), ...]


def _reason(graph: Graph, pool: Pool, block: Block, element: int, operands: np.ndarray) -> str:
    """Why an element has no curvature, although each of its operands has one."""
    flags = pool.flags(operands)
    if block.kind is Kind.LEAF:
        return f"{block.note}. Write it with operations that docs/guarantees.md lists"
    if block.kind is Kind.SUM:
        if block.weights is not None and (operands["scale"] < 0).any():
            return (
                "gives its curved inputs weights of both signs. Keep the weights after a nonlinearity "
                "nonnegative, as the layers of nnoa.nn do"
            )
        convex, concave = (_origin(graph, pool, operands[flags & NEITHER == doubt]) for doubt in WORDS)
        return f"adds a convex term{concave} to a concave one{convex}. Check the signs of their weights"
    if block.kind is Kind.PRODUCT:
        return (
            "multiplies or divides two values that both depend on the decisions. If one is a binary that "
            "switches a term off, drop it and constrain the term's variables instead, as in d <= dmax * z"
        )
    if (flags & POLE).any():
        return "could hide a division by zero at the edge of the box. Bound the divisor away from zero"
    if block.curve is None:
        return (
            "takes the larger of concave values, or the smaller of convex ones. Check their signs and ranges"
        )
    lo, hi = pool.bounds(operands)[:, 0]
    p = block.exponent[element - block.start, None]
    span = f"its input, which may range over [{lo:.4g}, {hi:.4g}]"
    if block.curve in (LOG, POWER) and block.curve.one_sided(p).all() and lo < 0:
        return f"is undefined or has a pole for part of {span}. Bound the variables to keep that positive"
    bend = block.curve.ranges(lo[None], hi[None], p)[2]
    if not (bend[0] >= 0 or bend[1] <= 0):
        return f"bends both ways over {span}. Tighten the variables' bounds. Or: {REBUILD.lower()}".replace(
            "relu", "ReLU"
        ).replace(". Or: use", ", or use")
    outer, inner = (
        "convex" if bend[0] >= 0 else "concave",
        WORDS[NEITHER - (flags[0] & NEITHER)] if flags[0] & NEITHER else "affine",
    )
    return (
        f"is {outer}, and its input is {inner} with range [{lo:.4g}, {hi:.4g}]. That proves nothing unless it "
        f"only {'rises' if outer == inner else 'falls'} there. Tighten the bounds, or rewrite the term"
    )


def _origin(graph: Graph, pool: Pool, terms: np.ndarray) -> str:
    node = graph.nodes[pool.blocks[pool.owner[terms["id"][0]]].node] if len(terms) else None
    return f" (from {name_of(node.op).strip('_')})" if node and node.op else ""
