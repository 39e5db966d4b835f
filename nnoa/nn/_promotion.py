"""Demand that grows with a discount, no faster than keeps profit concave."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from nnoa.nn._common import ContextNet, check_per_row
from nnoa.nn._density import DemandDensity

# (R - d) exp(b d) has second derivative b exp(b d) (b (R - d) - 2), so it is concave on d >= 0 when
# 0 <= b R <= 2. Staying 1% short leaves room for rounding.
_MAX_SLOPE_TIMES_RANGE = 1.98


class PromotionResponse(nn.Module):
    """Demand is `exp(slope * discount)` times a random baseline. Both are learned from the context.

    The discount is a fraction of the regular price, and must not be a feature of the context.
    The mechanic (mailer, display) is one.

    Args:
        context: the number of context features.
        margin: the retailer's margin, as a fraction of the regular price.
        funding: the share of a markdown that the supplier pays.
        hidden, components, nodes: as for `DemandDensity`.

    A context is `[..., context]`; every other argument and result has one value per row, `[...]`.
    """

    def __init__(
        self,
        context: int,
        *,
        margin: float,
        funding: float = 0.0,
        hidden: Sequence[int] = (32, 32),
        components: int = 2,
        nodes: int = 24,
    ) -> None:
        super().__init__()
        if not 0 < margin <= 1:
            raise ValueError(f"margin must be a fraction above 0 and at most 1, such as 0.3; got {margin!r}")
        if not 0 <= funding < 1:
            raise ValueError(f"funding must be a fraction from 0 to below 1, such as 0.5; got {funding!r}")
        self._margin = float(margin)
        self._own_share = 1 - float(funding)
        self.baseline = DemandDensity(context, hidden=hidden, components=components, nodes=nodes)
        self._slope = ContextNet(context, 1, hidden)

    @property
    def break_even(self) -> float:
        """The discount at which a sale earns nothing. Keep discounts at or below it."""
        return self._margin / self._own_share

    def slope(self, context: Tensor) -> Tensor:
        """The growth of log demand per unit of discount, from 0 to `1.98 / break_even`."""
        return _MAX_SLOPE_TIMES_RANGE / self.break_even * self._slope(context)[..., 0].sigmoid()

    def forward(self, discount: Tensor, context: Tensor) -> Tensor:
        """Expected demand. Convex in the discount."""
        return self.baseline(context) * self._log_lift(discount, context).exp()

    def log_prob(self, demand: Tensor, discount: Tensor, context: Tensor) -> Tensor:
        """The log-likelihood of observed demand, which must be positive. Train on minus its mean."""
        check_per_row(context, demand=demand)
        log_lift = self._log_lift(discount, context)
        return self.baseline.log_prob(demand / log_lift.exp(), context) - log_lift

    def cdf(self, demand: Tensor, discount: Tensor, context: Tensor) -> Tensor:
        """The probability of at most this demand."""
        check_per_row(context, demand=demand)
        return self.baseline.cdf(demand / self._log_lift(discount, context).exp(), context)

    def profit(
        self, discount: Tensor, context: Tensor, price: Tensor | float, stock: Tensor | float | None = None
    ) -> Tensor:
        """The margin left after the discount, times E[min(demand, stock)]. Concave in the discount.

        With a stock, it is exact up to `break_even` and overstates the loss beyond.
        """
        check_per_row(context, price=price, stock=stock)
        headroom = self.break_even - discount
        lifted = headroom * self._log_lift(discount, context).exp()
        if stock is None:
            return self._own_share * price * self.baseline(context) * lifted
        # The headroom goes inside the minimum, where concavity shows: each side is concave by itself.
        demand, probability = self.baseline.quadrature(context)
        earned = torch.minimum(demand * lifted[..., None], (stock * headroom)[..., None])
        return self._own_share * price * (probability * earned).sum(-1)

    def spend(self, discount: Tensor, context: Tensor, price: Tensor | float) -> Tensor:
        """The retailer's share of the markdown on expected demand. Convex in the discount.

        It ignores stock, so it errs on the high side: capped by stock it would not be convex.
        """
        check_per_row(context, price=price)
        lifted = discount * self._log_lift(discount, context).exp()
        return self._own_share * price * self.baseline(context) * lifted

    def _log_lift(self, discount: Tensor, context: Tensor) -> Tensor:
        check_per_row(context, discount=discount)
        return self.slope(context) * discount
