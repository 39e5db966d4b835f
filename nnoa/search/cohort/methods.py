"""The methods that can search many stores at once, in the order they are tried."""

from collections.abc import Callable
from typing import NamedTuple

from nnoa.oracle.evaluator import Evaluator
from nnoa.oracle.stack import StackedCall
from nnoa.search.blocks.layout import blocks_of, find_blocks
from nnoa.search.blocks.run import rounds_of
from nnoa.search.cohort.members import Members
from nnoa.search.context import Search
from nnoa.search.dense.functions import WIDE
from nnoa.search.dense.stacked import StackedFunctions
from nnoa.search.dense.tree import grow, is_dense
from nnoa.search.program import Program
from nnoa.search.splitting import run as splitting

MAX_PIECES = 256  # or outputs, of a store in the tree: each takes a backward pass
MAX_PRODUCTS = 200_000  # in one row of a store's modules. With more, one store's boxes keep a CPU busy


class Method(NamedTuple):
    suits: Callable[[Program, Evaluator], bool]  # judged from one store
    run: Callable[[Search, Members], None]
    needs_convexity: bool = False


def _price_blocks(search: Search, members: Members) -> None:
    if blocks := find_blocks(search):
        for _ in rounds_of(search, members, blocks):
            pass


def _suits_tree(program: Program, oracle: Evaluator) -> bool:
    """Small, boxed, smooth and convex."""
    pieces = oracle.pieces
    if max(pieces.mix.shape) > MAX_PIECES or pieces.kinked.any() or (program.ub - program.lb > WIDE).any():
        return False
    return is_dense(program, pieces) and not (program.needs & ~pieces.proved).any()


def _grow_trees(search: Search, members: Members) -> None:
    assert isinstance(search.oracle, Evaluator)
    calls = [call for call in search.oracle.referees if isinstance(call, StackedCall)]
    functions = StackedFunctions(search, members, calls)
    members.suspect, members.meter = functions.suspect, functions.meter
    members.going &= ~functions.suspect
    grow(functions, members)


def _suits_splitting(program: Program, oracle: Evaluator) -> bool:
    """Small and boxed, and not convex, which has quicker methods."""
    if not splitting.suits(program) or (program.ub - program.lb > WIDE).any():
        return False
    if not (program.needs & ~oracle.pieces.proved).any():
        return False
    wiring = oracle.wiring
    products = sum(gate.size * gate.rows.shape[-1] for gate in wiring.circuit.gates)
    return products <= MAX_PRODUCTS or wiring.device.type != "cpu"


METHODS = (
    Method(lambda program, oracle: blocks_of(program, oracle.pieces) is not None, _price_blocks),
    Method(_suits_tree, _grow_trees, needs_convexity=True),
    Method(_suits_splitting, splitting.split_together),
)
