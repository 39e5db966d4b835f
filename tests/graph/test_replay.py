import numpy as np
import pytest
import torch
from torch import nn

from nnoa.graph.elements import Elements
from nnoa.graph.fuse import fuse
from nnoa.graph.replay import picked
from nnoa.graph.split import split
from nnoa.graph.trace import trace
from tests.graph.replays import batched

SCALAR = [
    lambda a, b, c: a + b,
    lambda a, b, c: a + b - a + a,
    lambda a, b, c: a + a,
    lambda a, b, c: a - c * b,
    lambda a, b, c: c - a / c,
    lambda a, b, c: torch.add(a, c, alpha=2),
    lambda a, b, c: a * b.tanh(),
    lambda a, b, c: a / (1 + b**2),
    lambda a, b, c: a.sin() ** 3,
    lambda a, b, c: a.clamp(min=-c),
    lambda a, b, c: torch.where(a > c, a, b),
    lambda a, b, c: torch.stack([a, b], 1).logsumexp(1),
    lambda a, b, c: (a[:, None] * torch.tensor([c, 1.0], dtype=a.dtype) + b[:, None]).mean(1),
    lambda a, b, c: a * torch.tensor(c, dtype=torch.float32),
]


def fused_size(parts):
    elements = Elements(parts.graph)
    return len(fuse(elements, elements.start[parts.node] + parts.element).nodes)


@pytest.mark.parametrize("seed", range(12))
def test_fusing_a_random_scalar_program_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    program = [(rng.choice(SCALAR), *rng.integers(n + 5, size=2), rng.uniform(0.5, 2)) for n in range(60)]

    def function(x, context):
        values = [*x.unbind(1), context]
        for step, first, second, number in program:
            values.append(step(values[first], values[second], number))
        return torch.stack(values[::3], 1)

    u, context = torch.tensor(rng.normal(size=(3, 4)), requires_grad=True), torch.tensor(rng.normal(size=3))
    graph = trace(function, u[:1], [context[:1]])
    elements = Elements(graph)
    fused = fuse(elements, elements.of(graph.output.index).ravel())
    found, expected = batched(fused, [fused.output.index])(u, context)[0], function(u, context)
    torch.testing.assert_close(found, expected)
    weights = torch.tensor(rng.normal(size=expected.shape))
    torch.testing.assert_close(*(torch.autograd.grad((y * weights).sum(), u)[0] for y in (found, expected)))


def test_least_squares_in_a_python_loop_becomes_a_few_operations(check):
    rows = np.random.default_rng(0).normal(size=(30, 6)).tolist()

    def function(x):
        return sum((sum(a * x[:, i] for i, a in enumerate(row)) - 1) ** 2 for row in rows)[:, None]

    parts = check(function, 6)
    assert len(parts.graph.nodes) > 400
    assert fused_size(parts) < 25


def test_a_network_in_a_python_loop_runs_once(check):
    net = nn.Sequential(nn.Linear(2, 5), nn.Softplus(), nn.Linear(5, 3), nn.Tanh()).double()
    parts = check(lambda x: sum(net(x[:, i : i + 2]) for i in range(0, 40, 2)), 40, exact=True)
    assert fused_size(parts) < 15


def test_a_value_outside_its_domain_spoils_no_other_term():
    parts = split(trace(lambda x: torch.stack([(2 * v + 1).sqrt() for v in x.T], 1), torch.ones(1, 20)))
    u = torch.tensor([[-1.0] + [4.0] * 19], requires_grad=True)
    terms = parts.terms(u)
    terms.sum().backward()
    assert terms[0, 0].isnan()
    assert terms[0, 1:].tolist() == [3] * 19
    assert u.grad[0, 1:].tolist() == pytest.approx([1 / 3] * 19)


def test_only_needed_nodes_run():
    graph = trace(lambda x, index: x.exp().gather(1, index), torch.ones(1, 2), [torch.tensor([[0]])])
    out_of_range = torch.tensor([[7]])
    assert batched(graph, [2])(torch.zeros(1, 2), out_of_range)[0].tolist() == [[1, 1]]


def test_a_replay_prepared_in_inference_mode_is_differentiable():
    with torch.inference_mode():
        graph = trace(lambda x: x * x, torch.ones(1, 3))
        evaluate = picked(graph, np.array([1, 1]), np.array([2, 0]))
    u = torch.tensor([[1.0, 2.0, 3.0]], requires_grad=True)
    evaluate(u).sum().backward()
    assert u.grad.tolist() == [[2, 0, 6]]
