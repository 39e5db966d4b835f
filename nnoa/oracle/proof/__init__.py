"""Proofs of convexity, element by element, from a module's graph and a box.

`operations` restates each torch operation in the few primitives of `algebra`, which apply the
composition rules and record every scalar in a `pool`. Where those rules fail, `products`, `powers`,
`quadratic` and `univariate` look back through the pool for a reason that they missed.
"""

from nnoa.oracle.proof.prover import Proof, Prover

__all__ = ["Proof", "Prover"]
