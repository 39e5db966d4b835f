import pytest
import torch

from nnoa.nn import ConcaveNet, ConvexNet


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def fit(net, inputs, target, steps):
    optimiser = torch.optim.Adam(net.parameters(), lr=0.01)
    for _ in range(steps):
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(net(*inputs)[:, 0], target).backward()
        optimiser.step()


@pytest.mark.parametrize(("kind", "sign"), [(ConvexNet, 1), (ConcaveNet, -1)])
@pytest.mark.parametrize("features", [0, 2])
def test_chords_lie_on_the_right_side_for_any_parameters(kind, sign, features):
    net = kind(3, 4, context=features, hidden=(8, 6, 5)).double()
    for parameter in net.parameters():
        torch.nn.init.normal_(parameter)
    a, b = torch.randn(2, 2000, 3, dtype=torch.float64)
    context = torch.randn(2000, features, dtype=torch.float64) if features else None
    excess = sign * ((net(a, context) + net(b, context)) / 2 - net((a + b) / 2, context))
    assert excess.min() > -1e-6
    assert excess.max() > 0.1


@pytest.mark.parametrize("depth", [1, 4, 12])
def test_outputs_start_at_the_scale_of_standardised_targets(depth):
    output = ConvexNet(5, 8, hidden=[128] * depth)(torch.randn(500, 5))
    assert 0.2 < output.square().mean().sqrt() < 2


def test_learns_a_function_that_is_convex_in_x_but_not_in_the_context():
    x, context = torch.randn(900, 2), torch.rand(900, 1) * 4 - 2
    target = (x[:, 0] - context[:, 0].sin()) ** 2 / 2 + x[:, 1] * context[:, 0] - context[:, 0] ** 2
    net = ConvexNet(2, context=1, hidden=(16, 16))
    fit(net, (x[:600], context[:600]), target[:600], steps=200)
    error = net(x[600:], context[600:])[:, 0] - target[600:]
    assert error.square().mean() < 0.02 * target.var()


def test_stays_concave_when_trained_on_a_convex_target():
    x = torch.linspace(-2, 2, 101, dtype=torch.float64)[:, None]
    net = ConcaveNet(1, hidden=(8, 8)).double()
    fit(net, (x,), x[:, 0] ** 2, steps=100)
    assert net(x)[:, 0].diff(n=2).max() < 1e-8


def test_leading_axes_broadcast():
    net = ConvexNet(3, 2, context=4)
    x, context = torch.randn(5, 7, 3), torch.randn(7, 4)
    torch.testing.assert_close(net(x, context)[2, 6], net(x[2, 6], context[6]))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ConvexNet(0), "inputs must be"),
        (lambda: ConvexNet(2, hidden=32), "one width per layer"),
        (lambda: ConvexNet(2, context=-1), "number of context features"),
        (lambda: ConvexNet(2)(torch.ones(4, 3)), r"expected shape \[..., 2\], got \[4, 3\]"),
        (lambda: ConvexNet(2)(torch.ones(4, 2), torch.ones(4, 1)), "takes no context"),
        (lambda: ConcaveNet(2, context=3)(torch.ones(4, 2)), "needs a context"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        mistake()
