import numpy as np
import pytest
import torch

from nnoa.graph.split import split
from nnoa.graph.trace import trace
from tests.graph.replays import batched, run


def jacobian(values, u):
    """[B, outputs, k], for rows that are independent."""
    if not values.requires_grad or not values.numel():
        return np.zeros((*values.shape, u.shape[1]))
    grads = [torch.autograd.grad(v.sum(), u, retain_graph=True, materialize_grads=True)[0] for v in values.T]
    return torch.stack(grads, 1).numpy()


@pytest.fixture
def check():
    """Trace at one point; compare every reading of the graph with the function itself at three others."""

    def check(function, k, *context, slopes=True, exact=False, dtype=torch.float64):
        close = {"rtol": 1e-9, "atol": 1e-9} if dtype == torch.float64 else {"rtol": 1e-4, "atol": 1e-4}
        points = torch.randn(4, k, dtype=dtype, generator=torch.Generator().manual_seed(k))
        graph = trace(function, points[:1], [tensor[:1] for tensor in context])
        u, context = points[1:].requires_grad_(), [tensor[1:] for tensor in context]
        with torch.set_grad_enabled(slopes):
            expected = function(u.clone(), *(tensor.clone() for tensor in context))

        values = run(graph, u[:1], [tensor[:1] for tensor in context])
        assert [(v.shape, v.dtype) for v in values] == [(node.shape, node.dtype) for node in graph.nodes]
        torch.testing.assert_close(values[graph.output.index], expected[:1], **close)
        torch.testing.assert_close(batched(graph, [graph.output.index])(u, *context)[0], expected, **close)

        parts = split(graph)
        terms = parts.terms(u, *context)
        elements = [values[i].reshape(-1)[e].item() for i, e in zip(parts.node, parts.element, strict=True)]
        np.testing.assert_allclose(terms[0].detach(), elements, **close)
        total = terms.detach().numpy() @ parts.mix.T + u.detach().numpy() @ parts.linear.T + parts.constant
        np.testing.assert_allclose(total, expected.detach(), **close)

        term_slopes = jacobian(terms, u)
        reads, support = (np.abs(term_slopes) > 0).any(0), parts.support.toarray() > 0
        assert (reads == support).all() if exact else (reads <= support).all()
        assert parts.support.has_sorted_indices
        if slopes:
            combined = parts.mix.toarray() @ term_slopes + parts.linear.toarray()
            np.testing.assert_allclose(combined, jacobian(expected, u), **close)
        return parts

    return check
