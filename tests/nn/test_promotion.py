import pytest
import torch

from nnoa.nn import PromotionResponse

MARGIN, FUNDING, PRICE = 0.3, 0.4, 2.5


def random_response(std):
    torch.manual_seed(0)
    response = PromotionResponse(3, margin=MARGIN, funding=FUNDING, hidden=(4,)).double()
    for parameter in response.parameters():
        torch.nn.init.normal_(parameter, std=std)
    return response.requires_grad_(False)


@pytest.mark.parametrize("cover", [None, 0.3, 1.5, 10])
def test_profit_is_concave_and_spend_convex_up_to_break_even(cover):
    response = random_response(std=1.5)
    context = torch.randn(60, 1, 3, dtype=torch.float64)
    assert response.slope(context).max() * response.break_even > 1.97  # the hardest case is among them
    discount = torch.linspace(0, response.break_even, 101, dtype=torch.float64)[None]
    mean = response.baseline(context)
    profit = response.profit(discount, context, PRICE, None if cover is None else cover * mean)
    assert (profit / mean).diff(n=2).max() < 1e-12
    assert (response.spend(discount, context, PRICE) / mean).diff(n=2).min() > -1e-12


@pytest.mark.parametrize("depth", [0.0, 0.2, 0.5])
def test_profit_and_spend_agree_with_integration_of_the_density(depth):
    response = random_response(std=0.3)
    context, discount = torch.randn(1, 3, dtype=torch.float64), torch.tensor([depth], dtype=torch.float64)
    demand = torch.linspace(-12, 12, 20001, dtype=torch.float64).exp()
    pdf = response.log_prob(demand, discount, context).exp()
    mean = torch.trapezoid(pdf * demand, demand).item()
    sold = torch.trapezoid(pdf * demand.clamp(max=2.0), demand).item()
    markdown = PRICE * depth * (1 - FUNDING)
    margin = PRICE * MARGIN - markdown

    assert response(discount, context).item() == pytest.approx(mean, rel=1e-5)
    assert response.profit(discount, context, PRICE).item() == pytest.approx(margin * mean, rel=1e-5)
    assert response.profit(discount, context, PRICE, 2.0).item() == pytest.approx(margin * sold, rel=0.01)
    assert response.spend(discount, context, PRICE).item() == pytest.approx(markdown * mean, rel=1e-5)
    below = torch.trapezoid(pdf[:10001], demand[:10001]).item()
    assert response.cdf(demand[10000], discount, context).item() == pytest.approx(below, abs=1e-5)


def test_training_recovers_each_slope_and_stops_at_the_cap():
    torch.manual_seed(0)
    slopes = torch.tensor([1.0, 3.0, 6.0])
    group, discount = torch.randint(3, (1500,)), torch.rand(1500) * 0.5
    demand = (1 + slopes[group] * discount + 0.2 * torch.randn(1500)).exp()
    response = PromotionResponse(3, margin=MARGIN, funding=FUNDING, hidden=(8,))
    optimiser = torch.optim.Adam(response.parameters(), lr=0.03)
    for _ in range(250):
        optimiser.zero_grad()
        (-response.log_prob(demand, discount, torch.eye(3)[group]).mean()).backward()
        optimiser.step()
    assert response.slope(torch.eye(3)).tolist() == pytest.approx([1.0, 3.0, 1.98 / 0.5], abs=0.2)


@pytest.mark.parametrize(
    ("terms", "message"),
    [({"margin": 30}, "margin must be"), ({"margin": 0.3, "funding": 1}, "funding must")],
)
def test_terms_must_be_fractions(terms, message):
    with pytest.raises(ValueError, match=message):
        PromotionResponse(3, **terms)


def test_a_price_per_product_needs_the_mechanic_axis():
    discount, context = torch.zeros(1, 4, 4), torch.zeros(1, 4, 4, 3)
    with pytest.raises(ValueError, match=r"price: expected shape \[1, 4, 4\]"):
        PromotionResponse(3, margin=0.3).profit(discount, context, torch.ones(1, 4))
