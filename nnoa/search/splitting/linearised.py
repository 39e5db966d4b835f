"""The LP of each box: the statement, with planes in place of the outputs."""

import numpy as np

from nnoa.analysis.enclosure.protocol import Enclosure
from nnoa.search.splitting.boxes import Boxes
from nnoa.search.splitting.by_store import own
from nnoa.search.splitting.frame import Frame
from nnoa.search.splitting.simplex import Programs
from nnoa.search.splitting.statement import Statement


class Lineariser:
    """A row with outputs becomes one LP row for each of its sides. Those come first."""

    def __init__(self, statement: Statement) -> None:
        self._statement, curved = statement, statement.curved
        side, self._curved = np.nonzero(np.isfinite([statement.hi, statement.lo])[..., :curved].any(1))
        self._floored = side == 1
        self.origin = np.r_[self._curved, curved : statement.shape[0]]  # the statement's row behind each

    def programs(self, boxes: Boxes, enclosure: Enclosure, frame: Frame) -> tuple[Programs, np.ndarray]:
        """The LPs, and what their objectives leave out."""
        statement, origin, floored = self._statement, self.origin, self._floored
        (low, lower), (high, upper) = frame.columns(enclosure.lower, -1), frame.columns(enclosure.upper, 1)
        store, each = boxes.store, (statement.lo, statement.hi, statement.tolerance)
        rows = statement.dense[:, origin].take(store, 0, mode="clip")  # one table may be every store's
        floor, ceiling, tolerance = (part[:, origin][store] for part in each)
        first, output = slice(len(floored)), 1 + self._curved
        rows[:, first] += np.where(floored[:, None], upper[:, output], lower[:, output])
        floor[:, first] = np.where(floored, floor[:, first] - high[:, output], -np.inf)
        ceiling[:, first] = np.where(floored, np.inf, ceiling[:, first] - low[:, output])
        cost = own(statement.cost, store) + lower[:, 0]
        lps = Programs(cost, boxes.lo, boxes.hi, rows, floor, ceiling, tolerance)
        return lps, statement.constant[store] + low[:, 0]

    def prices(self, multipliers: np.ndarray) -> np.ndarray:
        """Of the statement's rows, from the LPs' multipliers."""
        prices = np.zeros((len(multipliers), self._statement.shape[0]))
        np.add.at(prices.T, self.origin, multipliers.T)
        return prices

    def planes(self, lps: Programs) -> tuple[np.ndarray, np.ndarray]:
        """The first rows as slopes @ w <= limits, with their tolerance."""
        first, floored = slice(len(self._floored)), self._floored
        limits = np.where(floored, -lps.floor[:, first], lps.ceiling[:, first]) + lps.tolerance[:, first]
        return lps.rows[:, first] * np.where(floored, -1, 1)[:, None], limits
