"""Faults of a module that would make a solve's answer meaningless."""

from collections.abc import Sequence

import numpy as np

from nnoa.errors import ModelError
from nnoa.oracle.kernel import Kernel, Meter


def differ(first: np.ndarray, second: np.ndarray, precision: float) -> np.ndarray:
    """Where two evaluations [B, m] of the same thing are further apart than rounding explains."""
    size = np.abs(np.nan_to_num(first, posinf=0, neginf=0))
    # An output may be small only because large numbers cancel, so its neighbours count too.
    allowed = precision**0.5 * size.max(0) + min(1e3 * precision, 0.03) * max(1.0, size.max(initial=0))
    with np.errstate(invalid="ignore"):
        return (np.abs(first - second) > allowed) | (np.isfinite(first) != np.isfinite(second))


def check_rows(kernel: Kernel, u: np.ndarray, context: Sequence[np.ndarray], meter: Meter) -> None:
    """A row's output must depend on that row alone. Also finds whether a batch of one works."""
    prepared = kernel.prepared
    u = u if len(u) > 2 else np.repeat(u, 3, 0)
    with prepared.running():  # Within one setting, so that the second call sees what the first one drew.
        inputs = [prepared.tensor(np.broadcast_to(a, (len(u), *a.shape[1:]))) for a in (u, *context)]
        rows = max(2, kernel.chunk)
        first, again = (prepared(*(t[:rows] for t in inputs)).detach().cpu().double().numpy() for _ in "12")
    if differ(first, again, prepared.precision).any():
        raise ModelError(
            f"Module {prepared.name!r} is random: it gave two outputs for one input, in eval mode. Pass "
            "training=self.training to dropout, call .eval() on any network that a function reaches "
            "indirectly, and draw Monte Carlo samples once, into a buffer."
        )
    last = [len(first) - 1] * 2
    with prepared.running():
        pair = prepared(*(tensor[last] for tensor in inputs)).detach().cpu().double().numpy()
    if differ(first, np.vstack([first[:-1], pair[:1]]), prepared.precision).any():
        raise ModelError(
            f"Module {prepared.name!r} mixes the rows of a batch: a point's output changed with the other "
            "points beside it. Reduce and normalise over the other axes only (sum(-1), not sum() or "
            "mean(0)), use batch_first=True for attention, or wrap a one-point function in nnoa.unbatched."
        )
    try:
        (alone,) = kernel(u[:1], context, meter)
        prepared.needs_two_rows = differ(first, np.vstack([alone, first[1:]]), prepared.precision).any()
    except (RuntimeError, IndexError, ValueError, TypeError):
        prepared.needs_two_rows = True


def no_value_error(name: str, probes: int) -> ModelError:
    return ModelError(
        f"Module {name!r} returned NaN or infinity at all {probes} points tried. Check its weights and its "
        "other inputs for NaN, and bound the variables to where it is defined (above 0 for a log, say)."
    )


def no_gradient_error(name: str, cause: RuntimeError) -> ModelError:
    reason = str(cause).partition("\n")[0]
    return ModelError(
        f"Module {name!r} has no gradient with respect to its inputs (torch says: {reason}). Look for "
        "detach(), no_grad(), item(), a cast to integers or NumPy inside it. Compute with torch "
        "operations, or give the gradient in a torch.autograd.Function."
    )


def check_slopes(name: str, values: np.ndarray, slopes: np.ndarray, step: float, precision: float) -> None:
    """Compare autograd with central differences, along one line through each of R points.

    `values` [4, R, m] lie at -2, -1, 1 and 2 steps along the lines, and `slopes` [R, m] are autograd's.
    """
    with np.errstate(invalid="ignore", over="ignore"):
        near, far = (values[2] - values[1]) / (2 * step), (values[3] - values[0]) / (4 * step)
        bend = np.abs(values[3] - values[2] - values[1] + values[0]) / step  # large at a kink
        noise = 100 * precision * np.abs(values).max(0) / step + 10 * np.abs(near - far) + bend
        wrong = np.abs(near - slopes) > 0.05 * np.maximum(np.abs(near), np.abs(slopes)) + noise
    outputs = np.flatnonzero(wrong.sum(0) >= max(2, len(wrong) / 2))
    if len(outputs):
        output = outputs[0]
        row = wrong[:, output].argmax()
        raise ModelError(
            f"The gradient of module {name!r} disagrees with its values: output {output} changes at the rate "
            f"{near[row, output]:.4g}, but autograd gives {slopes[row, output]:.4g}. Look for detach(), "
            "item() or NumPy on part of the computation, or a mistake in a custom backward."
        )
