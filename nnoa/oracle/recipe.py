"""How a call's pieces are computed and differentiated, for one grouping of its terms."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from nnoa.arrays import distinct, rows_of
from nnoa.errors import ModelError
from nnoa.graph.split import Split
from nnoa.modules.kernel import Kernel
from nnoa.oracle.call import Call
from nnoa.oracle.grouping import colour, pattern, selection

MAX_JACOBIAN = 50_000_000  # entries, at one point


def check_jacobian(name: str, entries: float, limit: int = MAX_JACOBIAN) -> None:
    if entries > limit:
        raise ModelError(
            f"The Jacobian of module {name!r} would have {int(entries):,} entries; the limit is {limit:,}. "
            "Sum its outputs inside the module, or call it on blocks of variables that belong together."
        )


@dataclass(frozen=True, eq=False)
class Recipe:
    """Pieces as `weights @ function(u)`, where the function is the module or its raw terms."""

    output: np.ndarray  # [P]
    support: sp.csr_array  # [P, n]
    weights: sp.csr_array  # [P, T]
    colours: np.ndarray  # [P]
    function: Callable[..., Tensor]
    values: Kernel
    tangents: Kernel
    direct: bool  # each piece is a whole output of the module itself

    @classmethod
    def build(
        cls,
        call: Call,
        function: Callable[..., Tensor],
        weights: sp.csr_array,
        support: sp.csr_array,
        output: np.ndarray,
    ) -> "Recipe":
        colours = colour(support)
        count = int(colours.max(initial=0)) + 1
        check_jacobian(call.name, count * max(call.form.invocation.input_size, weights.shape[1]))
        seeds = np.zeros((count, weights.shape[1]))
        np.add.at(seeds, (colours[rows_of(weights)], weights.indices), weights.data)
        values, tangents = call.kernel(function), call.kernel(function, seeds)
        return cls(
            output, support, weights, colours, function, values, tangents, direct=function is call.prepared
        )


def dense_recipe(call: Call, reach: sp.csr_array) -> Recipe:
    """Each output as one piece, on every variable that `reach` [k, n] links to an input."""
    count, columns = call.prepared.layout.size, distinct(reach.indices)
    check_jacobian(call.name, count * len(columns))
    entries = (np.ones(count * len(columns)), np.tile(columns, count), np.arange(count + 1) * len(columns))
    support, outputs = sp.csr_array(entries, shape=(count, reach.shape[1])), np.arange(count)
    kept = outputs if len(columns) else outputs[:0]
    weights = selection(kept, count)
    return Recipe.build(call, call.prepared, weights, support[kept], kept)


def split_recipe(
    call: Call,
    split: Split,
    piece: np.ndarray,
    term_support: sp.csr_array,
    reach: sp.csr_array,
    may_be_direct: bool,
) -> Recipe:
    """The recipe that puts each summand in the given piece, or in none where that is negative."""
    kept, count = piece >= 0, int(piece.max(initial=-1)) + 1
    entries = (split.mix.data[kept], (piece[kept], split.mix.indices[kept]))
    weights = sp.csr_array(entries, shape=(count, split.mix.shape[1]))
    support = pattern(abs(weights) @ term_support)
    output = np.zeros(count, int)
    output[piece[kept]] = rows_of(split.mix)[kept]

    function: Callable[..., Tensor] = split.terms
    if may_be_direct and len(distinct(output)) == count:
        with_linear = support + abs(split.linear)[output] @ reach if split.linear.nnz else support
        if with_linear.nnz == support.nnz:
            function, weights = call.prepared, selection(output, split.mix.shape[0])
    return Recipe.build(call, function, weights, support, output)
