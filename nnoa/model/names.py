"""The user's names for places in the flat order of variables or rows."""

import bisect
from collections.abc import Sequence

import numpy as np

from nnoa.model.form import Span


def element_name(spans: Sequence[Span], flat_index: int) -> str:
    """For example "discount[3]", "stock[2, 0]", or "budget" for a scalar."""
    span = spans[bisect.bisect_right(spans, flat_index, key=lambda span: span.start) - 1]
    return printable(span.name) + subscript(span.shape, flat_index - span.start)


def subscript(shape: tuple[int, ...], flat_index: int | np.integer) -> str:
    return f"[{', '.join(map(str, np.unravel_index(flat_index, shape)))}]" if shape else ""


def printable(text: object) -> str:
    """The text with control characters spelt out, so that a terminal shows them and does not obey them."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(text))
