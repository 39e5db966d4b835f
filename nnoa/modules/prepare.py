"""Turn a user's module into a function of one flat input, in the widest dtype that it allows."""

import copy
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from nnoa.errors import ModelError
from nnoa.model.form import ConstantInput, ContextInput, DecisionInput, Invocation
from nnoa.modules.clone import Cloner
from nnoa.modules.contents import weights_of
from nnoa.modules.layout import Layout, leaves, rebuild
from nnoa.modules.members import Member, prepare_members
from nnoa.modules.modes import DrawsError, Promote, TrainsError, Watch, exclusive, plain_torch

WITHOUT_FLOAT64 = {"mps"}


class Prepared:
    """A private copy of a module, as `function(u [B, k], *context [B, ...]) -> [B, m]`."""

    layout: Layout
    trial_point: np.ndarray  # an input that it ran at

    def __init__(
        self,
        invocation: Invocation,
        dtype: torch.dtype | None,
        device: torch.device,
        promote: bool,
        members: Sequence[Member] = (),
        converts: bool = True,
    ) -> None:
        """`dtype` is that of the inputs, and with `converts` of the weights. None keeps the module's own."""
        cloner = Cloner(dtype if converts else None, device)
        self.name = invocation.name
        self._function = cloner.clone(invocation.function)
        args, kwargs = cloner.clone((invocation.args, dict(invocation.kwargs)))
        floats = [weight.dtype for weight in cloner.weights if weight.is_floating_point()]
        self.dtype = dtype or next(iter(floats), torch.get_default_dtype())
        self.device, self.has_weights = device, bool(floats)
        self._args = [self._place(argument) for argument in args]
        self._kwargs = {key: self._place(argument) for key, argument in kwargs.items()}
        self.members, self.promotes = members, promote
        if members:
            self._kwargs["members"] = members
        self.precision = torch.finfo(self.dtype).eps
        self.row_bytes = 0  # of the tensors that one more row makes
        self.jumps = False  # it has a comparison, a `floor` or the like
        self.draws = False  # from torch's global generator
        self.needs_two_rows = False  # as after a `squeeze()` in the middle of `forward`
        self.gradient_error: RuntimeError | None = None
        self.custom_backward = False
        self.replay: Callable[[], Callable[..., Tensor]] | None = None  # gives its graph, once verified

    def __call__(self, u: Tensor, *context: Tensor) -> Tensor:
        if self.needs_two_rows and len(u) == 1:
            return self(*(torch.cat([tensor, tensor]) for tensor in (u, *context)))[:1]
        parts = leaves(self._run(u, context))
        if sum(part.numel() for part in parts) != len(u) * self.layout.size:
            raise self._shape_error(len(u), parts, f"{self.layout.size} values for each row, as before")
        flat = [part.reshape(len(u), -1).to(self.dtype) for part in parts if part.numel()]
        return flat[0] if len(flat) == 1 else torch.cat(flat, 1)

    def twin(self) -> "Prepared":
        """Another copy, for calls that may leave something in it."""
        twin = copy.copy(self)
        twin._function, twin._kwargs = Cloner(None, self.device).clone(self._function), dict(self._kwargs)
        if self.members:
            twin._kwargs["members"] = [replace(own, prepared=own.prepared.twin()) for own in self.members]
        return twin

    @property
    def flaws(self) -> tuple[bool, float]:
        """Orders the ways of running a module, best first."""
        return self.gradient_error is not None, self.precision

    def tensor(self, array: np.ndarray) -> Tensor:
        """A copy on the module's device. Floats take its dtype, and other kinds keep theirs."""
        dtype = self.dtype if array.dtype.kind == "f" else None
        return torch.from_numpy(np.array(array, order="C")).to(dtype=dtype).to(self.device)

    @contextmanager
    def running(self, grad: bool = False) -> Iterator[None]:
        """The setting for every call: free of the caller's modes, and harmless to the caller's RNG."""
        with plain_torch(self.device.type, grad):
            if not self.draws:
                yield
                return
            kind = "cuda" if self.device.type == "cpu" else self.device.type
            devices = [] if self.device.type == "cpu" else [self.device]
            with exclusive(), torch.random.fork_rng(devices, device_type=kind):
                yield

    def try_out(self, point: np.ndarray, context: Sequence[np.ndarray]) -> None:
        """Learn the layout, precision and appetite for memory, from batches of two and three rows."""
        state = torch.get_rng_state()
        try:
            (two, small), (three, large) = (self._watch(point, context, rows) for rows in (2, 3))
        except DrawsError:
            torch.set_rng_state(state)  # It may have set the seed first.
            self.draws = True
            return self.try_out(point, context)
        except TrainsError:
            raise ModelError(
                f"Module {self.name!r} runs a batch norm in training mode, which mixes the rows of a batch. "
                "Call .eval() on the network that it uses, or pass that network itself."
            ) from None
        if two.shapes != three.shapes:
            raise ModelError(
                f"Module {self.name!r} mixes the rows of a batch: one row's output has shape {two.shape} in "
                f"a batch of 2 and {three.shape} in a batch of 3. Look for [B] broadcast against [B, 1]."
            )
        self.layout, self.trial_point, self.jumps = two, point, large.jumps
        self.precision = max(self.precision, large.precision)
        self.row_bytes = max(large.bytes - small.bytes, 8 * (len(point) + two.size))

    def try_gradient(self, point: np.ndarray, context: Sequence[np.ndarray]) -> None:
        with self.running(grad=True):
            u, *rest = self._repeated(point, context, 2)
            try:
                total = self(u.requires_grad_(), *rest).sum()
                self.custom_backward = any(isinstance(step, FunctionCtx) for step in backward_steps(total))
                torch.autograd.grad(total, u)
            except RuntimeError as error:
                self.gradient_error = error

    def _repeated(self, point: np.ndarray, context: Sequence[np.ndarray], rows: int) -> list[Tensor]:
        return [self.tensor(np.repeat(array[None], rows, 0)) for array in (point, *context)]

    def _watch(self, point: np.ndarray, context: Sequence[np.ndarray], rows: int) -> tuple[Layout, Watch]:
        with self.running():
            u, *rest = self._repeated(point, context, rows)
            with exclusive(), Watch(self.draws) as watch:
                output = self._run(u, rest)
        parts = leaves(output)
        if not parts or not all(isinstance(part, Tensor) and not part.is_complex() for part in parts):
            kinds = ", ".join(str(getattr(p, "dtype", "")) + " " + type(p).__name__ for p in parts[:3])
            raise ModelError(
                f"Module {self.name!r} must return a real tensor, or a tuple or dict of them, but returned "
                f"{kinds.strip() or 'nothing'}. Compute the result with torch operations, so that it has a "
                "gradient."
            )
        if any(part.shape[:1] != (rows,) for part in parts) or not any(part.numel() for part in parts):
            raise self._shape_error(rows, parts, f"[{rows}, ...]")
        shapes = tuple(tuple(part.shape[1:]) for part in parts)
        return Layout(rebuild(output, itertools.repeat(...)), shapes), watch

    def _shape_error(self, rows: int, parts: list[Tensor], expected: str) -> ModelError:
        shapes = ", ".join(str(list(part.shape)) for part in parts)
        return ModelError(
            f"Module {self.name!r} must keep the rows of a batch apart: for a batch of {rows}, expected "
            f"{expected}, got {shapes}. If it mixes rows, as sum() does, reduce over the other axes only, "
            "as sum(-1) does. If it is written for one point, wrap it in nnoa.unbatched."
        )

    def _place(self, argument: Any) -> Any:
        if not isinstance(argument, ConstantInput):
            return argument
        value = argument.value.detach()
        dtype = self.dtype if value.is_floating_point() else None
        return ConstantInput(value.to(self.device, dtype, copy=True))

    def _run(self, u: Tensor, context: Sequence[Tensor]) -> Any:
        args = [_build(argument, u, context) for argument in self._args]
        kwargs = {key: _build(argument, u, context) for key, argument in self._kwargs.items()}
        with Promote(self.dtype, self.device) if self.promotes else nullcontext():
            return self._function(*args, **kwargs)


def backward_steps(values: Tensor) -> set[Any]:
    """The nodes of autograd's graph that lead to `values`, without its leaves."""
    waiting, seen = [values.grad_fn], set()
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen and node.next_functions:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return seen


def _build(argument: Any, u: Tensor, context: Sequence[Tensor]) -> Any:
    """One argument of the module. Tensors are copies, which the module may overwrite."""
    if isinstance(argument, DecisionInput):
        stop = argument.start + torch.Size(argument.shape).numel()
        whole = stop - argument.start == u.shape[1]
        value = (u if whole else u[:, argument.start : stop]).reshape(len(u), *argument.shape)
    elif isinstance(argument, ContextInput):
        value = context[argument.index]
    elif isinstance(argument, ConstantInput):
        value = argument.value.expand(len(u), *argument.value.shape)
    else:
        return argument
    return value.clone(memory_format=torch.contiguous_format)


def prepare(
    invocation: Invocation,
    points: np.ndarray,
    context: Sequence[np.ndarray],
    device: Any = None,
    dtype: torch.dtype | None = None,
) -> Prepared:
    """The most precise way to run the module, up to `dtype`, tried at the first of `points` [A, k] that it
    accepts."""
    weights = weights_of(invocation)
    if any(map(torch.nn.parameter.is_lazy, weights)):
        raise ModelError(f"Module {invocation.name!r} has lazy weights that are not set. Run it once first.")
    device = home_device(weights) if device is None else _checked(device)
    alike = functools.partial(prepare, device=device, dtype=dtype)
    members = prepare_members(invocation, points, context, alike)
    make = functools.cache(lambda way, promote: Prepared(invocation, way, device, promote, members))
    failures, narrow = [], dtype is torch.float32 or device.type in WITHOUT_FLOAT64
    for point in points:
        try:
            with plain_torch():
                return _best_way(make, narrow, point, context)
        except ModelError:
            raise
        except Exception as error:
            failures.append(error)
    failures[0].add_note(
        f"nnoa tried module {invocation.name!r} at {len(points)} points within the variables' bounds. Each "
        "input has a leading batch axis: wrap a function that takes one point in nnoa.unbatched."
    )
    raise failures[0]


def _best_way(
    make: Callable[..., Prepared], narrow: bool, point: np.ndarray, context: Sequence[np.ndarray]
) -> Prepared:
    """If no way works, the error is from the last, which is how the user runs the module."""
    ways = [(torch.float64, False), (torch.float64, True), (torch.float32, False), (None, False)]
    if narrow:
        ways = [(torch.float32, False), (torch.float32, True), (None, False)]
    working: list[Prepared] = []
    for way in ways:
        try:
            prepared = make(*way)
            prepared.try_out(point, context)
            prepared.try_gradient(point, context)
        except Exception as error:
            if isinstance(error, ModelError) or (way is ways[-1] and not working):
                raise
            continue
        working.append(prepared)
        if prepared.members or prepared.flaws == (False, torch.finfo(prepared.dtype).eps):
            break
    return min(working, key=lambda prepared: prepared.flaws)


def home_device(weights: list[Tensor]) -> torch.device:
    devices = (tensor.device for tensor in weights)
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))


def _checked(device: Any) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        reason = str(error).partition("\n")[0]
        raise ModelError(f"Device {str(device)!r} is not available ({reason}). Try device='cpu'.") from None
