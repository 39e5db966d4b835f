"""The model that `nnoa demo` trains and plans with, as a case: `make("demo-48-1")` has 48 products."""

from collections.abc import Callable
from functools import cache
from threading import Lock

import numpy as np
from torch import Tensor, nn

from benchmarks.case import Case
from nnoa._demo import planning, store

_TRAINING = Lock()  # training draws from torch's global generator, and answers are checked in threads


class _OnDiscounts(nn.Module):
    """One of the response's functions, on z = (flags, discounts), with a term per product and mechanic."""

    def __init__(self, function: Callable[..., Tensor], *data: Tensor) -> None:
        super().__init__()
        self.function, self.data = function, data

    def forward(self, z: Tensor) -> Tensor:
        discount = z.reshape(len(z), 2, -1, len(store.MECHANICS))[:, 1]
        return self.function(discount, *(part.expand(len(z), *part.shape) for part in self.data)).flatten(1)


class _Overspend(nn.Module):
    def __init__(self, spend: nn.Module, fees: np.ndarray, budget: float) -> None:
        super().__init__()
        self.spend, self.fees, self.budget = spend, fees, budget

    def forward(self, z: Tensor) -> Tensor:
        return (self.spend(z).sum(1) + z @ z.new_tensor(self.fees) - self.budget)[:, None]


@cache
def make(name: str) -> Case:
    _, products, seed = name.split("-")
    shop, history = store.simulate(int(products), int(seed))
    with _TRAINING:
        response = planning.train(history, int(seed)).eval().requires_grad_(False)
    context, price, stock = planning.next_week(shop)
    form = planning.formulate(shop, response, planning.Rules.for_store(shop)).problem._compile()
    uses_module = abs(form.output_matrix).sum(1) > 0
    (budget,), linear = np.flatnonzero(uses_module), np.flatnonzero(~uses_module)
    spend = _OnDiscounts(response.spend, context, price)
    return Case(
        name=name,
        sense="max",
        lb=form.lb,
        ub=form.ub,
        integer=form.integer,
        A=form.matrix[linear],
        lo=form.row_lo[linear],
        hi=form.row_hi[linear],
        c=-form.cost,
        const=-form.constant,
        f=_OnDiscounts(response.profit, context, price, stock),
        g=_Overspend(spend, form.matrix[[budget]].toarray()[0], float(form.row_hi[budget])),
    )
