"""The exceptions that nnoa raises."""

import difflib
from collections.abc import Iterable


class ModelError(ValueError):
    """A mistake in a model. The message names the variable, constraint or module."""


class UsageError(ModelError, TypeError):
    """A mistake that Python reports as a TypeError: an unknown option, an unsupported operation."""


class MisfitError(ModelError, RuntimeError):
    """A mistake that torch reports as a RuntimeError: a module given inputs of the wrong shape."""


class UnknownNameError(ModelError, KeyError):
    """A name that the problem or the result does not have."""

    __str__ = ValueError.__str__  # a KeyError would print its message in quotes


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the closest of the known names, or else lists some."""
    names = list(known)
    if close := difflib.get_close_matches(str(name), names, n=1):
        return f"Did you mean {close[0]!r}?"
    if not names:
        return "There are none."
    return f"Choose from {', '.join(map(repr, names[:20]))}{', ...' if len(names) > 20 else '.'}"
