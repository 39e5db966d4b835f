"""From a sales history to the problem of planning next week's promotions."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

import nnoa
from nnoa._demo.store import IN_MAILER, MECHANICS, NO_PROMOTION, ON_DISPLAY, WEEKS, History, Store
from nnoa.nn import PromotionResponse

MARGIN = 0.3
FUNDING = 0.5
MIN_DISCOUNT, MAX_DISCOUNT = 0.05, 0.4
FEES = 20 + 120 * IN_MAILER + 160 * ON_DISPLAY
STOCK_COVER = 3.0  # weeks of usual sales
UNITS = 1000  # sales are modelled in thousands


@dataclass(frozen=True)
class Rules:
    budget: float
    mailer_slots: int
    displays: int
    together: tuple[tuple[int, int], ...]
    apart: tuple[tuple[int, int], ...]

    @classmethod
    def for_store(cls, store: Store) -> "Rules":
        products = len(store.names)

        def pairs(*firsts: int) -> tuple[tuple[int, int], ...]:
            """In each dozen, the named products, each with the next one of its category."""
            return tuple((i, i + 4) for i in range(products - 4) if i % 12 in firsts)

        return cls(
            budget=500.0 * products,
            mailer_slots=max(1, products // 3),
            displays=max(1, products // 4),
            together=pairs(1, 2),
            apart=pairs(0),
        )


@dataclass(frozen=True)
class Planning:
    """A problem whose objective is the gain over no promotion, and what a report needs of it."""

    problem: nnoa.Problem
    gain: nnoa.Expression  # [products, mechanics]
    spend: nnoa.Expression  # [products, mechanics]
    baseline: float  # expected profit with no promotion


def train(history: History, seed: int, steps: int = 400) -> PromotionResponse:
    """Fit the demand density by maximum likelihood."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        response = PromotionResponse(history.context.shape[-1], margin=MARGIN, funding=FUNDING, hidden=(16,))
        optimiser = torch.optim.Adam(response.parameters(), lr=0.03)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
        for _ in range(steps):
            rows = torch.randint(len(history.sales), (512,))
            likelihood = response.log_prob(history.sales[rows], history.discount[rows], history.context[rows])
            optimiser.zero_grad()
            (-likelihood.mean()).backward()
            optimiser.step()
            schedule.step()
    return response.double()


def next_week(store: Store) -> tuple[Tensor, Tensor, Tensor]:
    """The context, the price of a thousand units and the stock, by product and mechanic."""
    product, mechanic = np.indices((len(store.names), len(MECHANICS)))
    context = store.context(product, WEEKS, mechanic).double()
    price = torch.tensor(UNITS * store.price[product])
    stock = torch.tensor(STOCK_COVER * store.usual_sales[product])
    return context, price, stock


def formulate(store: Store, response: PromotionResponse, rules: Rules) -> Planning:
    """Give every product and mechanic a flag and a discount of its own: that keeps profit concave."""
    context, price, stock = next_week(store)
    with torch.no_grad():
        undiscounted = response.profit(torch.zeros_like(price), context, price, stock).numpy()
    baseline = undiscounted[:, [NO_PROMOTION]]

    problem = nnoa.Problem()
    run = problem.binary("run", undiscounted.shape)
    discount = problem.variable("discount", undiscounted.shape, lb=0, ub=MAX_DISCOUNT)
    promoted = run.sum(axis=1)

    from_discount = nnoa.call(response.profit, discount, context, price, stock) - undiscounted
    gain = from_discount + run * (undiscounted - baseline - FEES)
    spend = nnoa.call(response.spend, discount, context, price) + run * FEES
    problem.maximize(gain.sum())

    problem.add(promoted <= 1, name="one mechanic per product")
    problem.add(discount <= MAX_DISCOUNT * run, name="a discount needs a mechanic")
    problem.add(discount >= MIN_DISCOUNT * run, name="a mechanic needs a discount")
    problem.add(spend.sum() <= rules.budget, name="budget")
    problem.add((run @ IN_MAILER).sum() <= rules.mailer_slots, name="mailer slots")
    problem.add((run @ ON_DISPLAY).sum() <= rules.displays, name="displays")
    for a, b in rules.together:
        problem.add(promoted[a] == promoted[b], name=f"{store.names[a]} with {store.names[b]}")
    for a, b in rules.apart:
        problem.add(promoted[a] + promoted[b] <= 1, name=f"{store.names[a]} apart from {store.names[b]}")
    return Planning(problem, gain, spend, float(baseline.sum()))
