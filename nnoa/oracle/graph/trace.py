"""Record a module's operations by running it once."""

import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from types import FrameType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from nnoa.oracle.graph.nodes import Graph, Ref, UntraceableError, leaves, substitute
from nnoa.oracle.graph.schema import arguments, functional, name_of, tags_of, written
from nnoa.oracle.graph.tape import Tape

aten = torch.ops.aten

TO_PYTHON = "it turns a value computed from its input into a Python or NumPy value ({}), as an `if` does"
ESCAPES = {
    *("item", "tolist", "numpy", "data_ptr", "untyped_storage", "storage", "apply_", "map_", "map2_"),
    *("__bool__", "__int__", "__index__", "__float__", "__complex__", "__array__", "__dlpack__"),
    *("__format__", "__reduce_ex__"),
}
CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
SHAPE_ONLY = {
    *("empty_like", "zeros_like", "ones_like", "full_like", "is_same_size"),
    *("new_empty", "new_empty_strided", "new_zeros", "new_ones", "new_full"),
}
# These depend on strides, which a replay need not repeat. Their results are read from memory instead.
RELAYOUTS = {"as_strided", "detach", "detach_", "alias", "lift_fresh", "_reshape_alias"}
RESHAPES = {aten.view.default, aten._unsafe_view.default}
MASKS = (torch.bool, torch.uint8)

# Entering a dispatch mode saves and restores process-wide flags, so traces must not interleave.
_LOCK = threading.RLock()


def trace(function: Callable[..., Tensor], u: Tensor, context: Sequence[Tensor] = ()) -> Graph:
    """The graph of `function(u [1, k], *context) -> [1, m]`, valid for every value of its inputs."""
    with _LOCK, torch.inference_mode(False), torch.no_grad(), torch.jit.optimized_execution(False):
        inputs = [tensor.detach().clone(memory_format=torch.contiguous_format) for tensor in (u, *context)]
        recorder = _Recorder(inputs)
        try:
            with _Watcher(recorder), recorder:
                output = function(*inputs)
        except Exception as error:
            reason = recorder.obstacle or f"it raised {type(error).__name__} while being traced: {error}"
            raise UntraceableError(reason) from error
        if recorder.obstacle:
            raise UntraceableError(recorder.obstacle)
        return recorder.tape.finish(output)


class _Recorder(TorchDispatchMode):
    """Puts each operation that depends on an input on the tape.

    An obstacle is noted and not raised, because the module could catch it.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.obstacle = ""
        self.where = _Locator()
        self.tape = Tape(inputs, self.where)

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # the default imports the compiler, which takes seconds

    def refuse(self, reason: str) -> None:
        place = self.where()
        self.obstacle = self.obstacle or (f"{reason}, in {place}" if place else reason)

    def tracks(self, values: Any) -> bool:
        return any(isinstance(leaf, Tensor) and self.tape.tracks(leaf) for leaf in leaves(values))

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        with torch._C.DisableTorchFunction():
            if not self.obstacle:
                try:
                    return self._record(op, args, kwargs)
                except UntraceableError as error:
                    self.refuse(str(error))
                except Exception as error:
                    self.refuse(f"{name_of(op)} raised {type(error).__name__}: {error}")
                    raise
            return op(*args, **kwargs)

    def _record(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, tags = name_of(op), tags_of(op)
        if "nondeterministic_seeded" in tags and _is_random(arguments(op, args, kwargs)):
            raise UntraceableError(f"it draws random numbers ({name})")
        if name in SHAPE_ONLY or name in RELAYOUTS or not self.tracks((args, tuple(kwargs.values()))):
            return op(*args, **kwargs)
        if "inplace_view" in tags:
            return op(*args, **kwargs)
        if "dynamic_output_shape" in tags and (name != "index" or self._masks(args[1])):
            raise UntraceableError(f"the shape of a tensor depends on its input's values ({name})")
        if written(op):
            return self._overwrite(op, args, kwargs)
        if op.is_view and self.tape.known(args[0]) is None:
            return op(*args, **kwargs)  # often about to be written to, so it is gathered only when read
        return self._compute(op, args, kwargs)

    def _compute(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        result = op(*args, **kwargs)
        if isinstance(result, bool | int | float | complex):
            if not _is_validating():
                raise UntraceableError(TO_PYTHON.format(name_of(op).replace("_local_scalar_dense", "item")))
            return result
        operands = substitute((args, kwargs), Tensor, self.tape.read)
        if not any(isinstance(leaf, Ref) for leaf in leaves((operands[0], tuple(operands[1].values())))):
            return result
        if name_of(op) == "index_put" and self._masks(args[1]):
            self.tape.bind(result, self._masked_put(result, *operands[0]))
            return result
        op = aten.reshape.default if op in RESHAPES else op
        for item, tensor in enumerate(result) if isinstance(result, list | tuple) else [(None, result)]:
            if isinstance(tensor, Tensor):
                self.tape.bind(tensor, self.tape.add(op, *operands, tensor.shape, tensor.dtype, item))
            elif tensor is not None:
                raise UntraceableError(TO_PYTHON.format(name_of(op)))
        return result

    def _overwrite(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        given = arguments(op, args, kwargs)
        targets = [given[name] for name in written(op)]
        if name_of(op) in ("copy_", "fill_", "zero_"):
            results = [args[1] if len(args) > 1 and isinstance(args[1], Tensor) else torch.zeros(())]
        elif functional(op) is not None and all(isinstance(target, Tensor) for target in targets):
            rest = {name: value for name, value in kwargs.items() if name not in written(op)}
            result = self._compute(functional(op), args, rest)
            results = list(result) if isinstance(result, list | tuple) else [result]
        else:
            raise UntraceableError(f"it uses the in-place operation {name_of(op)}")
        values = [self.tape.read(result) for result in results]
        outcome = op(*args, **kwargs)
        for target, value in zip(targets, values, strict=True):
            self.tape.write(target, value)
        return outcome

    def _masks(self, indices: Sequence[Tensor | None]) -> bool:
        return any(i is not None and i.dtype in MASKS and self.tape.tracks(i) for i in indices)

    def _masked_put(
        self, result: Tensor, base: Any, indices: Any, value: Any, accumulate: bool = False
    ) -> Ref:
        """`base[mask] = number` keeps its shape whatever the mask holds."""
        mask = self.tape.nodes[indices[0].index] if isinstance(indices[0], Ref) else None
        if mask is None or mask.shape != result.shape or accumulate or isinstance(value, Ref) or value.dim():
            raise UntraceableError("it assigns through a mask computed from its input; use torch.where")
        return self.tape.add(aten.where.self, (indices[0], value, base), {}, result.shape, result.dtype)


class _Watcher(TorchFunctionMode):
    """Notices the ways out of torch that bypass the dispatcher."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(function, "__name__", "")
        if name in ESCAPES:
            read = args
        elif name in CONSTRUCTORS:
            read = [value for value in (*args, *kwargs.values()) if isinstance(value, list | tuple)]
        elif name == "tensor_split":
            read = [*args[1:], *kwargs.values()]
        else:
            read = ()
        if read and self.recorder.tracks(read) and not _is_validating():
            self.recorder.refuse(TO_PYTHON.format(name.strip("_")))
        return function(*args, **kwargs)


class _Locator:
    """Names the submodule that is running. It reads this thread's stack, so it needs no hooks."""

    def __init__(self) -> None:
        self._names: dict[int, str] = {}
        self._roots: dict[int, torch.nn.Module] = {}

    def __call__(self) -> str:
        modules = [f.f_locals["self"] for f in _frames() if f.f_code is torch.nn.Module._call_impl.__code__]
        if not modules:
            return ""
        root = modules[-1]
        if id(root) not in self._roots:
            self._roots[id(root)] = root
            self._names |= {id(module): name for name, module in root.named_modules()}
        name, kind = self._names.get(id(modules[0])), type(modules[0]).__name__
        return f"{name} ({kind})" if name else kind


def _frames() -> Iterator[FrameType]:
    """The running frames inside `trace`, innermost first."""
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code is not trace.__code__:
        yield frame
        frame = frame.f_back


def _is_validating() -> bool:
    """Whether torch.distributions is checking arguments, which can raise but cannot change a result."""
    caller = next((f for f in _frames() if f.f_globals is not globals()), None)
    return caller is not None and caller.f_globals.get("__name__") == "torch.distributions.distribution"


def _is_random(given: dict[str, Any]) -> bool:
    """Attention and recurrent layers are tagged as random even when their dropout is off."""
    return all(
        given.get(switch) not in (0, False) for switch in ("dropout_p", "dropout", "train", "training")
    )
