"""What the layers share: argument checks, and the free network that reads the context."""

from collections.abc import Sequence
from itertools import pairwise
from numbers import Integral

from torch import Tensor, nn


def check_sizes(hidden: Sequence[int], **sizes: int) -> None:
    if isinstance(hidden, Integral) or len(hidden) == 0:
        raise ValueError(f"hidden must list one width per layer, such as (32, 32); got {hidden!r}")
    for name, size in [*sizes.items(), *(("each width in hidden", width) for width in hidden)]:
        if not isinstance(size, int | Integral) or size < 1:
            raise ValueError(f"{name} must be a whole number, at least 1; got {size!r}")


def check_features(name: str, tensor: Tensor, size: int) -> None:
    if tensor.shape[-1:] != (size,):
        raise ValueError(f"{name}: expected shape [..., {size}], got {list(tensor.shape)}")


def check_per_row(context: Tensor, **values: Tensor | float | None) -> None:
    """Refuse shapes such as [N, 1] beside a context of [N, C], which would broadcast to [N, N]."""
    rows = context.shape[:-1]
    for name, value in values.items():
        if not isinstance(value, Tensor) or value.ndim == 0 or not rows:
            continue
        if value.ndim != len(rows) or any(
            1 not in (size, row) and size != row for size, row in zip(value.shape, rows, strict=True)
        ):
            raise ValueError(
                f"{name}: expected shape {list(rows)}, one value per row of the context "
                f"(an axis of length 1 broadcasts), got {list(value.shape)}"
            )


def zero_linear(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer


def feature_layers(inputs: int, hidden: Sequence[int]) -> nn.Sequential:
    layers = [(nn.Linear(a, b), nn.SiLU()) for a, b in pairwise([inputs, *hidden])]
    return nn.Sequential(*(module for layer in layers for module in layer))


class ContextNet(nn.Module):
    """A linear model plus an MLP. Both start at zero, so training starts from a known prediction."""

    def __init__(self, inputs: int, outputs: int, hidden: Sequence[int]) -> None:
        super().__init__()
        self.linear = zero_linear(inputs, outputs)
        self.mlp = nn.Sequential(*feature_layers(inputs, hidden), zero_linear(hidden[-1], outputs))

    def forward(self, context: Tensor) -> Tensor:
        check_features("context", context, self.linear.in_features)
        return self.linear(context) + self.mlp(context)
