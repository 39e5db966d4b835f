import numpy as np
import pytest
import torch
from scipy import stats

from nnoa.nn import DemandDensity, Expectation
from nnoa.nn._density import _gauss_hermite

GRID = torch.linspace(-14, 14, 40001, dtype=torch.float64).exp()


@pytest.fixture
def density():
    torch.manual_seed(0)
    density = DemandDensity(2, components=3).double()
    for parameter in density.parameters():
        torch.nn.init.normal_(parameter, std=0.2)
    return density.requires_grad_(False)


@pytest.fixture
def context():
    return torch.tensor([[0.3, -1.0]], dtype=torch.float64)


def test_density_cdf_and_mean_agree_with_integration(density, context):
    pdf = density.log_prob(GRID, context).exp()
    assert torch.trapezoid(pdf, GRID) == pytest.approx(1, abs=1e-6)
    assert torch.trapezoid(pdf * GRID, GRID) == pytest.approx(density(context).item(), rel=1e-6)
    cumulative = torch.cumulative_trapezoid(pdf, GRID)
    torch.testing.assert_close(density.cdf(GRID[1:], context), cumulative, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    ("payoff", "tolerance"),
    [(lambda q, demand: (q + demand).log(), 1e-6), (torch.minimum, 0.01)],
    ids=["smooth", "kinked"],
)
def test_expectation_agrees_with_integration(density, context, payoff, tolerance):
    decisions = torch.tensor([0.5, 1.0, 2.0, 5.0], dtype=torch.float64)
    pdf = density.log_prob(GRID, context).exp()
    exact = torch.trapezoid(pdf * payoff(decisions[:, None], GRID), GRID)
    actual = Expectation(payoff, density)(decisions, context)
    torch.testing.assert_close(actual, exact, rtol=tolerance, atol=0)


@pytest.mark.parametrize(
    ("spread", "percent"), [(0.2, [0.8, 0.3, 0.1]), (0.5, [2.4, 0.8, 0.3]), (1.0, [5.9, 1.9, 0.7])]
)
def test_error_at_a_kink_is_as_documented(spread, percent):
    score = np.linspace(-5, 5, 4001)
    stock = np.exp(spread * score)
    exact = np.exp(spread**2 / 2) * stats.norm.cdf(score - spread) + stock * stats.norm.sf(score)
    for nodes, documented in zip([8, 24, 64], percent, strict=True):
        points, weights = (tensor.numpy() for tensor in _gauss_hermite(nodes))
        sold = np.minimum(np.exp(spread * points), stock[:, None]) @ weights
        assert 100 * abs(sold / exact - 1).max() == pytest.approx(documented, abs=0.05)


def test_expectation_passes_further_inputs(density, context):
    revenue = Expectation(lambda share, demand, price: share * price * demand, density)
    actual = revenue(torch.tensor([0.5]), context, torch.tensor([6.0]))
    assert actual.item() == pytest.approx(3 * density(context).item(), rel=1e-6)


def test_training_nears_the_likelihood_of_the_truth():
    torch.manual_seed(0)
    context = torch.rand(3000, 1) * 2 - 1
    centre, spread = 2 + context[:, 0] ** 2, 0.3 + 0.15 * context[:, 0]
    demand = (centre + spread * torch.randn(3000)).exp()
    density = DemandDensity(1, hidden=(16,))
    optimiser = torch.optim.Adam(density.parameters(), lr=0.03)
    for _ in range(250):
        optimiser.zero_grad()
        (-density.log_prob(demand[:1000], context[:1000]).mean()).backward()
        optimiser.step()
    truth = stats.lognorm.logpdf(demand, spread.numpy(), scale=np.exp(centre.numpy()))[1000:].mean()
    assert density.log_prob(demand, context)[1000:].mean().item() == pytest.approx(truth, abs=0.03)


@pytest.mark.parametrize("value", [0.0, -1.0, float("nan")])
def test_demand_without_a_likelihood_is_refused(density, context, value):
    with pytest.raises(ValueError, match="demand must be positive"):
        density.log_prob(torch.tensor([value]), context)


def test_a_column_of_demand_is_refused_rather_than_broadcast(density, context):
    with pytest.raises(ValueError, match=r"demand: expected shape \[5\].*got \[5, 1\]"):
        density.log_prob(torch.ones(5, 1), context.expand(5, 2))
