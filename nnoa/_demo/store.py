"""A simulated grocer: its products, its promotion mechanics and its sales history."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

MECHANICS = ("shelf tag", "mailer", "display", "mailer + display")
IN_MAILER = np.array([0, 1, 0, 1])
ON_DISPLAY = np.array([0, 0, 1, 1])
NO_PROMOTION = 0  # a shelf tag with no discount on it
WEEKS = 104

_CATEGORIES = 4
_NAMES = (  # in turn a drink, a snack, a pantry staple and a breakfast food
    *("cola", "tortilla chips", "pasta", "coffee"),
    *("store-brand cola", "salsa", "pasta sauce", "cereal"),
    *("lemonade", "biscuits", "rice", "orange juice"),
)


@dataclass(frozen=True)
class Store:
    names: list[str]
    category: np.ndarray
    price: np.ndarray
    usual_sales: np.ndarray

    def context(self, product: np.ndarray, week: np.ndarray | int, mechanic: np.ndarray) -> Tensor:
        """What the network is told, `[..., features]`. The arguments broadcast."""
        season = 2 * np.pi * week / 52
        features = [
            *(self.category[product] == category for category in range(_CATEGORIES)),
            np.log(self.usual_sales[product]),
            np.sin(season),
            np.cos(season),
            IN_MAILER[mechanic],
            ON_DISPLAY[mechanic],
        ]
        return torch.tensor(np.stack(np.broadcast_arrays(*features), axis=-1), dtype=torch.float32)


@dataclass(frozen=True)
class History:
    """One row per product and week. Sales are in thousands of units."""

    context: Tensor
    discount: Tensor
    sales: Tensor


def simulate(products: int, seed: int) -> tuple[Store, History]:
    rng = np.random.default_rng(seed)
    store = Store(
        names=[_name(product) for product in range(products)],
        category=np.arange(products) % _CATEGORIES,
        price=rng.integers(2, 6, products) - 0.01,
        usual_sales=rng.lognormal(0, 0.35, products),
    )
    return store, _history(store, rng)


def _name(product: int) -> str:
    variety, kind = divmod(product, len(_NAMES))
    return _NAMES[kind] + (f" {variety + 1}" if variety else "")


def _history(store: Store, rng: np.random.Generator) -> History:
    """Sales under the true demand, which the network never sees."""
    week, product = np.divmod(np.arange(WEEKS * len(store.names)), len(store.names))
    promoted = rng.random(len(week)) < 0.6
    mechanic = np.where(promoted, rng.integers(len(MECHANICS), size=len(week)), NO_PROMOTION)
    discount = promoted * rng.uniform(0.05, 0.4, len(week))

    def by_category(low: float, high: float) -> np.ndarray:
        return rng.uniform(low, high, _CATEGORIES)[store.category[product]]

    log_lift = (
        0.2 * np.sin(2 * np.pi * week / 52 + by_category(0, 2 * np.pi))
        + by_category(0.15, 0.35) * IN_MAILER[mechanic]
        + by_category(0.15, 0.35) * ON_DISPLAY[mechanic]
        + (by_category(1.9, 2.7) + 0.4 * IN_MAILER[mechanic]) * discount
        + by_category(0.1, 0.2) * rng.standard_normal(len(week))
    )
    return History(
        context=store.context(product, week, mechanic),
        discount=torch.tensor(discount, dtype=torch.float32),
        sales=torch.tensor(store.usual_sales[product] * np.exp(log_lift), dtype=torch.float32),
    )
