"""Input-convex networks, after Amos, Xu and Kolter, "Input Convex Neural Networks" (2017)."""

import math
from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor, nn
from torch.nn import functional

from nnoa.nn._common import check_features, check_sizes, feature_layers, zero_linear

_SHARPNESS = 3.0  # of the softplus; at 1 it is too nearly linear on standardised inputs to learn corners


class ConvexNet(nn.Module):
    """A smooth network whose every output is convex in `x`, and free to take any shape in the context.

    That holds for all values of the parameters, so training needs no clamping.

    Args:
        inputs: the number of decisions.
        outputs: the number of outputs.
        context: the number of context features.
        hidden: the widths of the hidden layers.
    """

    def __init__(
        self, inputs: int, outputs: int = 1, *, context: int = 0, hidden: Sequence[int] = (32, 32)
    ) -> None:
        super().__init__()
        check_sizes(hidden, inputs=inputs, outputs=outputs)
        if not isinstance(context, int | Integral) or context < 0:
            raise ValueError(f"context must be the number of context features, or 0; got {context!r}")
        self._inputs, self._context = inputs, context
        self._features = feature_layers(context, hidden) if context else None
        features = context + hidden[-1] if context else 0
        self._layers = nn.ModuleList(
            _ConvexLayer(inputs, features, previous, width)
            for previous, width in zip([0, *hidden], [*hidden, outputs], strict=True)
        )

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        """Map `[..., inputs]` and `[..., context]` to `[..., outputs]`."""
        check_features("x", x, self._inputs)
        features = self._read(context)
        first, *others = self._layers
        value = first(x, features, None)
        for layer in others:
            value = layer(x, features, value)
        return value

    def _read(self, context: Tensor | None) -> Tensor | None:
        if self._features is None:
            if context is not None:
                raise ValueError("this network takes no context: build it with context=<number of features>")
            return None
        if context is None:
            raise ValueError(f"this network needs a context of shape [..., {self._context}]")
        check_features("context", context, self._context)
        return torch.cat([context, self._features(context)], dim=-1)


class ConcaveNet(nn.Module):
    """`ConvexNet` upside down, with the same arguments: every output is concave in `x`."""

    def __init__(
        self, inputs: int, outputs: int = 1, *, context: int = 0, hidden: Sequence[int] = (32, 32)
    ) -> None:
        super().__init__()
        self._negated = ConvexNet(inputs, outputs, context=context, hidden=hidden)

    def forward(self, x: Tensor, context: Tensor | None = None) -> Tensor:
        """Map `[..., inputs]` and `[..., context]` to `[..., outputs]`."""
        return -self._negated(x, context)


class _ConvexLayer(nn.Module):
    """Affine in x, plus a nonnegative mix of the activated previous layer. The context gates both."""

    def __init__(self, inputs: int, features: int, previous: int, width: int) -> None:
        super().__init__()
        self.direct = nn.Linear(inputs, width)
        # Nonnegative weights add up rather than cancel, so they start at 1/n, not the usual 1/sqrt(n).
        self.mix = nn.Parameter(torch.randn(width, previous) / previous) if previous else None
        self.sizes = [inputs, previous, width]
        self.gates = zero_linear(features, sum(self.sizes)) if features else None

    def forward(self, x: Tensor, features: Tensor | None, previous: Tensor | None) -> Tensor:
        if self.gates is None:
            value, gain = self.direct(x), None
        else:
            scale, gain, shift = self.gates(features).split(self.sizes, dim=-1)
            value = self.direct(x * (1 + scale)) + shift
        if self.mix is None or previous is None:
            return value
        # Centred, so that the mean does not build up from layer to layer.
        activated = functional.softplus(previous, beta=_SHARPNESS) - math.log(2) / _SHARPNESS
        if gain is not None:
            activated = activated * (2 * gain.sigmoid())
        return value + functional.linear(activated, self.mix.abs())
