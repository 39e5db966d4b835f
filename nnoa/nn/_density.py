"""A conditional density for demand, and expectations under it."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from nnoa.nn._common import ContextNet, check_per_row, check_sizes

# Standard deviations of log demand. The floor stops a component collapsing onto a repeated value;
# the ceiling stops a rare, wide component from dominating the mean.
_MIN_SPREAD, _MAX_SPREAD = 0.02, 1.5


class DemandDensity(nn.Module):
    """The distribution of a positive quantity given its context: a mixture of log-normals.

    Args:
        context: the number of context features.
        hidden: the widths of the network that maps them to the mixture.
        components: the number of log-normals.
        nodes: quadrature nodes per component.

    A context is `[..., context]`; every other argument and result has one value per row, `[...]`.
    """

    _points: Tensor
    _weights: Tensor
    _start: Tensor

    def __init__(
        self, context: int, *, hidden: Sequence[int] = (32, 32), components: int = 2, nodes: int = 24
    ) -> None:
        super().__init__()
        check_sizes(hidden, context=context, components=components, nodes=nodes)
        self._net = ContextNet(context, 1 + 3 * components, hidden)
        points, weights = _gauss_hermite(nodes)
        self.register_buffer("_points", points, persistent=False)
        self.register_buffer("_weights", weights, persistent=False)
        # Components that started alike would get the same gradients and stay alike.
        self.register_buffer("_start", torch.linspace(0, -1, components), persistent=False)

    def forward(self, context: Tensor) -> Tensor:
        """Expected demand."""
        log_share, centre, spread = self._mixture(context)
        return (log_share + centre + spread**2 / 2).exp().sum(-1)

    def log_prob(self, demand: Tensor, context: Tensor) -> Tensor:
        """The log-likelihood of observed demand, which must be positive. Train on minus its mean."""
        check_per_row(context, demand=demand)
        if not (demand > 0).all():
            raise ValueError("demand must be positive and not NaN: drop the other rows, or add 0.5 to counts")
        log_share, centre, spread = self._mixture(context)
        score = (demand.log()[..., None] - centre) / spread
        mixed = (log_share - score**2 / 2 - spread.log()).logsumexp(-1)
        return mixed - demand.log() - math.log(2 * math.pi) / 2

    def cdf(self, demand: Tensor, context: Tensor) -> Tensor:
        """The probability of at most this demand."""
        check_per_row(context, demand=demand)
        log_share, centre, spread = self._mixture(context)
        score = (demand.clamp(min=0).log()[..., None] - centre) / spread
        return (log_share.exp() * torch.special.ndtr(score)).sum(-1)

    def quadrature(self, context: Tensor) -> tuple[Tensor, Tensor]:
        """Demand scenarios and their probabilities, each `[..., components * nodes]`."""
        log_share, centre, spread = self._mixture(context)
        demand = (centre[..., None] + spread[..., None] * self._points).exp()
        probability = log_share.exp()[..., None] * self._weights
        return demand.flatten(-2), probability.flatten(-2)

    def _mixture(self, context: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each component's log probability, and its mean and standard deviation of log demand."""
        raw = self._net(context)
        level = raw[..., :1]
        share, shift, spread = raw[..., 1:].chunk(3, dim=-1)
        spread = _MIN_SPREAD + (_MAX_SPREAD - _MIN_SPREAD) * (spread + self._start).sigmoid()
        return share.log_softmax(-1), level + shift.tanh(), spread


class Expectation(nn.Module):
    """The expected value of `payoff(decision, demand)` under a density, by quadrature.

    The scenarios and their probabilities depend on the context and never on the decision, so the
    result is concave (or convex) in the decision whenever the payoff is.

    Args:
        payoff: a module or function. It gets the decision and any further inputs with a trailing
            axis, `[..., 1]`, and the demand scenarios, `[..., Q]`, and returns `[..., Q]`.
        density: a `DemandDensity`.
    """

    def __init__(self, payoff: Callable[..., Tensor], density: DemandDensity) -> None:
        super().__init__()
        self.payoff = payoff
        self.density = density

    def forward(self, decision: Tensor, context: Tensor, *inputs: Tensor) -> Tensor:
        """E[payoff(decision, demand, *inputs)], one value per row of the context."""
        check_per_row(context, decision=decision, **{f"inputs[{i}]": v for i, v in enumerate(inputs)})
        demand, probability = self.density.quadrature(context)
        payoff = self.payoff(decision[..., None], demand, *(value[..., None] for value in inputs))
        return (probability * payoff).sum(-1)


def _gauss_hermite(count: int) -> tuple[Tensor, Tensor]:
    """Nodes and weights for a standard normal, from the Hermite recurrence (Golub and Welsch)."""
    recurrence = torch.arange(1, count, dtype=torch.float64, device="cpu").sqrt().diag(-1)
    points, vectors = torch.linalg.eigh(recurrence)
    like = torch.empty(0)
    return points.to(like), vectors[0].square().to(like)
