"""A cached property that holds no lock."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class lazy(Generic[T]):
    """Use this for anything that may call a module or a master.

    On Python 3.11, `functools.cached_property` holds one lock for all instances. That makes concurrent
    solves wait for each other, and deadlocks a batch run, whose searches take turns.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
