"""The layers are proved from their operations, and solve to what arithmetic says."""

import numpy as np
import pytest
import torch

import nnoa
from nnoa.nn import ConcaveNet, ConvexNet, DemandDensity, Expectation, PromotionResponse


def scrambled(module, std=0.4):
    torch.manual_seed(0)
    for parameter in module.parameters():
        torch.nn.init.normal_(parameter, std=std)
    return module.requires_grad_(False)


@pytest.mark.parametrize(("kind", "sign"), [(ConvexNet, 1), (ConcaveNet, -1)])
@pytest.mark.parametrize("features", [0, 2])
def test_networks_are_proved_and_match_enumeration(kind, sign, features):
    net = scrambled(kind(2, context=features, hidden=(8, 8)))
    context = [torch.tensor([0.5, -1.0])] if features else []
    problem = nnoa.Problem()
    x = problem.variable("x", 2, lb=-3, ub=3, integer=True)
    inputs = [problem.parameter("context", value) for value in context]
    problem.minimize(sign * nnoa.call(net, x, *inputs))
    result = problem.solve()

    grid = torch.cartesian_prod(*[torch.arange(-3.0, 4)] * 2)
    assert (result.status, result.convexity) == ("optimal", "proved")
    assert result.objective == pytest.approx((sign * net(grid, *context)).min().item(), rel=1e-4, abs=1e-5)


def test_a_subclass_that_breaks_convexity_is_not_proved():
    class Squashed(ConvexNet):
        def forward(self, x):
            return super().forward(x).sin()

    problem = nnoa.Problem()
    problem.minimize(nnoa.call(scrambled(Squashed(2), std=1), problem.variable("x", 2, lb=-3, ub=3)))
    assert problem.solve(time_limit=5).convexity in ("unknown", "violated")


def test_newsvendor_orders_the_critical_quantile():
    density, context = scrambled(DemandDensity(2, nodes=64), std=0.1), torch.tensor([[0.0, 1.0], [2.0, -1.0]])
    profit = Expectation(lambda order, demand: 5 * torch.minimum(order, demand) - 2 * order, density)
    problem = nnoa.Problem()
    order = problem.variable("order", 2, lb=0, ub=50)
    problem.maximize(nnoa.call(profit, order, context).sum())
    result = problem.solve()

    assert (result.status, result.convexity) == ("optimal", "proved")
    quantile = density.cdf(torch.tensor(result[order]).float(), context)
    assert quantile.tolist() == pytest.approx([1 - 2 / 5] * 2, abs=0.06)


@pytest.mark.parametrize("stock", [None, 1e12])
def test_promotion_is_proved_up_to_the_steepest_slope(stock):
    response = scrambled(PromotionResponse(2, margin=0.3, funding=0.5, hidden=(4,)), std=1.5)
    context = 2 * torch.randn(12, 2)
    slope = response.slope(context).numpy()
    assert slope.max() * response.break_even > 1.97

    problem = nnoa.Problem()
    discount = problem.variable("discount", 12, lb=0, ub=response.break_even)
    price = 1 / response.baseline(context)
    problem.maximize(nnoa.call(response.profit, discount, context, price, stock).sum())
    problem.add(nnoa.call(response.spend, discount, context, price).sum() <= 100)
    result = problem.solve()

    best = np.maximum(0, 0.6 - 1 / slope)  # where (0.6 - d) exp(slope d) levels off
    assert (result.status, result.convexity) == ("optimal", "proved")
    assert result.objective == pytest.approx((0.5 * (0.6 - best) * np.exp(slope * best)).sum(), rel=2e-4)
