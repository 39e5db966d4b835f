"""Nothing that is proved of a random graph may be refuted by sampling it."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from nnoa.analysis.curvature import CurvatureReader
from nnoa.graph.lowering import bundles
from nnoa.graph.nodes import UntraceableError
from nnoa.graph.trace import trace
from tests.graph.replays import batched

WIDTH, PAIRS = 4, 150
# Zeros, ones and ends of ranges coincide on purpose: that is where poles, kinks and ties are.
NUMBERS = [-3, -2, -1, -0.5, 0, 0, 0.25, 0.5, 1, 1, 2, 3]
RANGES = [
    *[(-2, 2), (-1, 3), (0, 1), (0, 1), (0, 3), (0.5, 2), (1, 4), (0.25, 0.5), (-3, -0.5), (-1, 0)],
    *[(0, np.inf), (1, np.inf), (-np.inf, 0), (-np.inf, np.inf), (0, 0), (1, 1)],
]


def operations(rng):
    """Functions of two tensors [B, WIDTH], with freshly drawn constants."""

    def draw(*shape, among=NUMBERS):
        return torch.tensor(rng.choice(among, shape), dtype=torch.float64)

    c, k, s, matrix = draw(WIDTH), draw(WIDTH), float(draw()), draw(WIDTH, WIDTH)
    p = draw(WIDTH, among=[-2, -1, -0.5, 0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4])
    gram = matrix @ matrix.T - float(draw(among=[0, 0, 0.1, 1])) * torch.eye(WIDTH)
    order, kernel = rng.integers(0, WIDTH, WIDTH).tolist(), draw(2, 1, 3)

    def spread(x):
        return x.reshape(-1, 1).expand(-1, WIDTH)

    def tariff(a, at, jump):
        return torch.where(a < at, c * a, c * at + k * (a - at) + jump)

    def huber(a, at, slope):
        return torch.where(a.abs() <= at, a * a / 2, slope * (a.abs() - at) + at * at / 2)

    def symmetric(a):
        return (matrix * a[:, None].nan_to_num(0, 0, 0)) @ matrix.T + ridge * torch.eye(WIDTH)

    def inverse(a):
        return torch.linalg.inv_ex(symmetric(a)).inverse

    miss, ridge = float(draw(among=[0, 0, 0, 1e-3, -0.5])), float(draw(among=[0.1, 1, 1, 20]))
    inner = rng.choice([torch.log1p, torch.exp, torch.sqrt, torch.log, torch.square, torch.tanh, torch.relu])
    count, falling = int(rng.integers(1, WIDTH + 1)), c.sort(descending=True).values
    simple = [torch.exp, torch.log, torch.sqrt, torch.rsqrt, torch.reciprocal, torch.abs, torch.relu]
    simple += [torch.neg, torch.square, torch.sigmoid, torch.tanh, F.softplus, F.logsigmoid, F.elu, F.selu]
    simple += [F.silu, F.gelu, torch.sin, torch.cos, torch.cosh, torch.sinh, torch.atan, torch.erf]
    simple += [torch.log1p, torch.expm1, torch.special.entr, torch.floor, torch.sign, torch.nan_to_num]
    simple += [F.hardsigmoid, F.relu6, F.softshrink, torch.exp, torch.log, torch.sqrt, torch.square]
    return [
        *[lambda a, b, f=f: f(a) for f in simple],
        *[lambda a, b: a * c + k, lambda a, b: a + c, lambda a, b: a * b, lambda a, b: a / b] * 4,
        *[lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a**p, lambda a, b: a ** float(p[0])] * 4,
        *[lambda a, b: a[:, order], lambda a, b: a @ matrix.abs(), lambda a, b: spread(a.sum(1))] * 2,
        *[lambda a, b: torch.maximum(a, b), lambda a, b: a.clamp(max=c), lambda a, b: a.clamp(min=c)] * 2,
        lambda a, b: (k - a) * torch.exp(c * a),
        lambda a, b: (k - a) * torch.exp(c * a).clamp(max=s),
        lambda a, b: (k + c * a) * (a + s) ** p,
        lambda a, b: (k + c * a) * torch.log(a + s),
        lambda a, b: (k + c * a) / (a + s),
        lambda a, b: a.abs() ** p * b.abs() ** p.flip(0),
        lambda a, b: a**2 / b,
        lambda a, b: torch.exp(p * torch.log(a) + p.flip(0) * torch.log(b)),
        lambda a, b: spread(((a @ gram) * a).sum(1)),
        lambda a, b: spread((((a @ gram) * a + c * a).sum(1) + s).sqrt()),
        lambda a, b: spread(((a ** float(p[0])).sum(1) + s) ** float(p[1])),
        lambda a, b: spread(((c * a.exp()).sum(1) + s).log()),
        lambda a, b: spread(a.prod(1) ** float(p[0])),
        lambda a, b: spread(torch.linalg.vector_norm(a, float(p[0].abs()), dim=1)),
        lambda a, b: spread(a.logsumexp(1) + b.amax(1)),
        lambda a, b: spread(a.std(1)),
        lambda a, b: a.log_softmax(1),
        lambda a, b: a.softmax(1),
        lambda a, b: a.cumsum(1),
        lambda a, b: a @ matrix,
        lambda a, b: (matrix @ a.T).T,
        lambda a, b: torch.minimum(a, b),
        lambda a, b: torch.fmax(a, b),
        lambda a, b: torch.xlogy(a, b),
        lambda a, b: a**b,
        lambda a, b: c.abs() ** a,
        lambda a, b: torch.where(a > s, a, b),
        lambda a, b: torch.where(a <= c, b, k),
        lambda a, b: a.masked_fill(c > 0, -np.inf),
        lambda a, b: a * (b >= s),
        lambda a, b: a.long().double() + b,
        lambda a, b: F.softplus(a, beta=s or 1, threshold=float(p[0])),
        lambda a, b: F.leaky_relu(a, s),
        lambda a, b: F.prelu(a, c),
        lambda a, b: F.elu(a, s),
        lambda a, b: F.celu(a, s or 1),
        lambda a, b: F.huber_loss(a, b, reduction="none", delta=abs(s) or 1),
        lambda a, b: F.conv1d(a[:, None], kernel, padding=1, stride=2).flatten(1),
        lambda a, b: F.max_pool1d(a[:, None], 3, 1, 1)[:, 0],
        lambda a, b: F.avg_pool1d(a[:, None], 3, 1, 1)[:, 0],
        lambda a, b: F.batch_norm(a, c, k.abs(), c, k),
        lambda a, b: a * torch.log(a / b),
        lambda a, b: torch.xlogy(a, a) - torch.xlogy(a + miss, b),
        lambda a, b: (b + miss) * inner(c * a / b + k),
        lambda a, b: (b + s) * inner(a / (b + s)),
        lambda a, b: a * b / (a + k * b + miss),
        lambda a, b: (c / a + k / b + miss) ** float(p[0]),
        lambda a, b: spread((a ** -p.abs()).sum(1) ** -float(p[0].abs())),
        lambda a, b: spread(a.topk(count, largest=s >= 0).values.sum(1)),
        lambda a, b: spread(a.sort().values @ (falling + miss * k)),
        lambda a, b: spread(F.cross_entropy(a, torch.full((len(a),), count - 1), c, reduction="none")),
        lambda a, b: tariff(a, s, miss),
        lambda a, b: huber(a - b, abs(s), abs(s) + miss),
        lambda a, b: c * a.clamp(s - 1, s) + k * (a - s - miss).clamp(0, 1) + p * (a - s - 1).relu(),
        lambda a, b: spread((c * a.clamp(max=s)).sum(1) + (k * a.clamp(min=s + miss)).sum(1)),
        lambda a, b: (a <= s) * (c * (a - s)) + (a > s + miss) * (k * (a - s)),
        lambda a, b: torch.where(a > b, c * (a - b + miss), 0),
        lambda a, b: torch.where(a == s, a + miss, a),
        lambda a, b: spread(symmetric(a).slogdet()[1]),
        lambda a, b: spread(symmetric(a).det() ** float(p[0] / WIDTH)),
        lambda a, b: torch.linalg.eigvalsh(symmetric(a)),
        lambda a, b: spread(torch.linalg.eigvalsh(symmetric(a)) @ (falling + miss * k)),
        lambda a, b: spread(inner(torch.linalg.eigvalsh(symmetric(a))).sum(1)),
        lambda a, b: spread(torch.linalg.svdvals(symmetric(a)[:, :3]) @ falling[:3]),
        lambda a, b: inverse(a).diagonal(0, 1, 2),
        lambda a, b: spread((inverse(a) * gram).sum((1, 2))),
        lambda a, b: torch.cat([a[:, :2], b[:, 1:3]], 1),
    ]


def random_function(rng, length, among):
    steps = []
    for count in range(1, length + 1):
        choices = operations(rng)[-among:] if among and rng.random() < 0.7 else operations(rng)
        first, second = (int(rng.choice([0, count - 1, rng.integers(count)])) for _ in range(2))
        steps.append((choices[rng.integers(len(choices))], first, second))

    def function(x):
        made = [x]
        for operation, first, second in steps:
            made.append(operation(made[first], made[second] if second or not among else x.roll(1, 1)))
        return torch.cat(made, 1)

    return function


def chords(rng, lb, ub):
    """[first, second or between; pair; input]: long and short, from ends of ranges and from zeros too."""
    lo, hi = np.maximum(lb, -5), np.minimum(ub, 5)
    ends = rng.uniform(lo, hi, (2, PAIRS, WIDTH))
    ends = np.where(rng.random(ends.shape) < 0.25, rng.choice([*NUMBERS, -5, 5], ends.shape), ends).clip(
        lo, hi
    )
    near = ends[0] + (ends[1] - ends[0]) * rng.choice([0.01, 0.1], (PAIRS, 1))
    ends[1] = np.where(rng.random((PAIRS, 1)) < 0.4, near, ends[1])
    return np.array([*ends, ends.mean(0)]).clip(lo, hi)


def check(seed, length=12, among=0):
    """The number of curved elements that were proved, after checking every claim.

    With `among`, most operations are from that many at the end of the list.
    """
    rng = np.random.default_rng(seed)
    function = random_function(rng, length, among)
    ranges = rng.integers(len(RANGES), size=WIDTH if rng.random() < 0.5 else 1)
    lb, ub = np.array(RANGES)[np.resize(ranges, WIDTH)].T
    points = torch.tensor(chords(rng, lb, ub).reshape(-1, WIDTH))
    try:
        graph = trace(function, points[:1])
    except UntraceableError:  # rounding noise, magnified by a pole, can look like a dependence on the batch
        return 0
    proof = CurvatureReader(graph).prove(lb, ub)
    nodes = [i for i, node in enumerate(graph.nodes) if node.numel]
    sizes, curved = {}, 0
    for node, result in zip(nodes, batched(graph, nodes)(points), strict=True):
        values = result.double().numpy().reshape(3, PAIRS, -1)
        finite = np.isfinite(values)
        values = np.where(finite, values, 0)
        # Rounding goes by the largest number met on the way.
        inherited = [sizes.get(operand, 1.0) for operand in graph.nodes[node].operands]
        sizes[node] = np.maximum.reduce(
            np.broadcast_arrays(np.abs(values).max((0, 2))[:, None], 1.0, *inherited)
        )
        noise, (lo, hi) = 1e-7 * sizes[node], proof.bounds(node)
        where = f"seed {seed}, node {node}: {graph.nodes[node].op}"
        assert not (finite & ((values < lo - noise) | (values > hi + noise))).any(), where
        bulge = np.where(finite.all(0), values[2] - values[0] / 2 - values[1] / 2, 0)
        convex, concave = proof.convex(node), proof.concave(node)
        assert not ((bulge > noise) & convex).any(), where
        assert not ((bulge < -noise) & concave).any(), where
        curved += np.count_nonzero(convex != concave)
    for element in np.flatnonzero(~proof.convex(graph.output.index))[::5]:
        assert proof.obstacle(graph.output.index, element, True).endswith(".")
    return curved


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("small", [0, 64], ids=["node by node", "in bundles"])
def test_random_graphs(small, monkeypatch):
    monkeypatch.setattr(bundles, "SMALL", small)
    with np.errstate(all="ignore"):
        curved = sum(check(seed) for seed in range(small, small + 50))
    assert curved > 500, "too little was proved for the test to mean anything"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is a performance drop")
def test_short_graphs_of_the_operations_that_need_a_second_look():
    with np.errstate(all="ignore"):
        curved = sum(check(seed, length=3, among=26) for seed in range(200))
    assert curved > 1000, "too little was proved for the test to mean anything"
