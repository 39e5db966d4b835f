"""What bounding costs, in seconds on a typical core. It comes from counts, so that a solve repeats."""

import numpy as np

from nnoa.analysis.enclosure.backward import Backward
from nnoa.analysis.tape.layers import LINEAR, Dense
from nnoa.search.splitting.statement import Statement

ROUND, LAYER, PIVOT = 1.5e-3, 6e-4, 2.5e-4  # whatever the number of boxes
CELL, PRODUCT = 1.5e-9, 5e-11  # an element in one operation; a multiplication inside a matrix product
BATCH_CELLS = 1_500_000  # kept by one pass


class Effort:
    def __init__(self, statement: Statement, backward: Backward | None) -> None:
        layers, rows = statement.tape.layers, 1 + len(statement.inputs)
        bent = [layer.width for layer in layers[1:] if not isinstance(layer, LINEAR)]
        products = sum(layer.width * layer.matrices.shape[1] for layer in layers if isinstance(layer, Dense))
        cells = sum(bent) if backward else sum(layer.width for layer in layers) / 2
        self._table = (statement.shape[0] + statement.curved + 1) * statement.shape[1]
        self._round = ROUND + LAYER * len(bent)
        self._box = CELL * (cells * (150 + 8 * rows) + 200 * statement.shape[1] + 40 * self._table)
        self._box += PRODUCT * products * (rows + 12)
        self._row = CELL * 8 * cells + PRODUCT * products  # two, each through half of the tape
        self.largest = int(np.clip(BATCH_CELLS // (2 * cells * rows + 4 * self._table + 1), 8, 4096))
        self.seconds = np.zeros(statement.stores)
        self._last = self._box + self._row * sum(bent) * bool(backward and backward.narrowed)

    @property
    def per_box(self) -> float:
        """In the last batch."""
        return self._last

    @property
    def smallest(self) -> int:
        """The batch that costs as much as a round's overhead."""
        return int(np.clip(self._round / self._last, 2, self.largest))

    def count(self, store: np.ndarray, narrowed: int, pivots: int) -> None:
        """A batch of boxes, whose stores share its cost."""
        self._last = self._box + self._row * narrowed / len(store) + 3 * CELL * pivots * self._table
        each = (self._round + PIVOT * pivots) / len(store) + self._last
        self.seconds += each * np.bincount(store, minlength=len(self.seconds))
