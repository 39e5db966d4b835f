"""Boxes as a tape takes them, and its planes as the columns do."""

import numpy as np
import torch
from torch import Tensor

from nnoa.analysis.enclosure.protocol import Plane
from nnoa.search.splitting.simplex import ROUNDING
from nnoa.search.splitting.statement import Statement


def as_array(tensor: Tensor) -> np.ndarray:
    return tensor.cpu().double().numpy()


class Frame:
    """`lo` and `hi` are the boxes' inputs, in the tape's precision."""

    def __init__(self, statement: Statement, lo: np.ndarray, hi: np.ndarray) -> None:
        self._inputs, self._size, tape = statement.inputs, statement.shape[1], statement.tape
        self.lo, self.hi = (tape.tensor(end[:, statement.inputs]) for end in (lo, hi))
        if tape.dtype != torch.float64:
            endless = torch.full_like(self.lo, torch.inf)
            self.lo, self.hi = self.lo.nextafter(-endless), self.hi.nextafter(endless)
        lo, hi = as_array(self.lo), as_array(self.hi)
        half = (hi - lo) / 2
        usable = (half > 1e-300) & (half < np.inf)
        self._half, self._centre = np.where(usable, half, 0.0), np.where(usable, lo + half, 0.0)
        self._inverse = np.where(usable, 1 / half, 0.0)

    def columns(self, plane: Plane, outward: int) -> tuple[np.ndarray, np.ndarray]:
        """Levels [B, m] and slopes [B, m, n], moved down or up by their rounding."""
        own = as_array(plane.slopes) * self._inverse[:, None]
        slopes, terms = np.zeros((*own.shape[:2], self._size)), own * self._centre[:, None]
        level = as_array(plane.intercept) - (terms - outward * ROUNDING * np.abs(terms)).sum(-1)
        known = np.isfinite(level)
        slopes[..., self._inputs] = own if known.all() else np.where(known[..., None], own, 0.0)
        return np.where(known, level, outward * np.inf), slopes

    def tilt(self, slopes: np.ndarray) -> np.ndarray:
        """Slopes [B, n] in the boxes' own coordinates."""
        return slopes[:, self._inputs] * self._half
