"""Cheap, rough descent from many points at once: Adam on an augmented Lagrangian.

It needs no linear algebra, so it suits any size, and its momentum rolls over kinks and small bumps.
Rows are measured as distances and stiffen as the step shrinks, so no scale of the problem matters.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from nnoa.search.dense.functions import Functions, Table, finite_tangents, units

MOMENTUM, MEMORY = 0.7, 0.9
STIFFNESS = 0.7  # a row's pull at one step's distance, where the objective's on a variable is one
LEARNING = 0.15  # the share of that pull which its multiplier keeps
NEAR = 0.02  # in units: a row this close can be met by refinement


@dataclass
class Swarm(Table):
    x: np.ndarray  # [B, n]
    multipliers: np.ndarray  # [B, m]
    estimate: np.ndarray  # [B]: the objective once the rows are met, to first order
    distance: np.ndarray  # [B]: to the farthest row, or zero if all are near

    @classmethod
    def at(cls, points: np.ndarray, multipliers: np.ndarray) -> "Swarm":
        multipliers = np.broadcast_to(multipliers, (len(points), multipliers.shape[-1])).copy()
        return cls(points, multipliers, np.full(len(points), np.inf), np.full(len(points), np.inf))

    @property
    def order(self) -> np.ndarray:
        return np.lexsort((self.estimate, self.distance))


class Descent:
    def __init__(self, functions: Functions) -> None:
        self._functions, self._search = functions, functions.search
        matrix = functions.search.program.matrix
        self._transposed, self._squares = sp.csr_array(matrix.T), sp.csr_array(matrix.multiply(matrix))
        self._by_row = _summing(functions.cell_row, 1 + functions.curved)
        self._by_column = _summing(functions.cell_column, matrix.shape[1])

    def run(self, swarm: Swarm, lb: np.ndarray, ub: np.ndarray, rates: np.ndarray) -> Swarm:
        """One step per rate, a share of each variable's range. The boxes are [B, n]."""
        functions, search = self._functions, self._search
        x, multipliers = np.clip(swarm.x, lb, ub), swarm.multipliers
        unit = units(search, x) * (lb < ub)
        cell_unit = unit[:, functions.cell_column]
        sizes = np.zeros((len(x), 1 + len(functions.lo)))
        sizes[:, 1 + functions.curved :] = np.sqrt(self._squares @ (unit**2).T).T
        head = sizes[:, : 1 + functions.curved]
        safe, safe_values = np.clip(search.anchors[0], lb, ub), np.full(sizes.shape, np.nan)
        spread = np.sqrt(np.maximum((lb < ub).sum(1, keepdims=True), 1))
        velocity, energy = np.zeros_like(x), np.zeros_like(x)

        for step, rate in enumerate(rates, 1):
            search.tracker.checkpoint()
            piece_values, slopes, _ = finite_tangents(search, x)
            values, cells = functions.combine(x, piece_values), functions.cells(slopes)
            norms = np.sqrt(self._by_row @ ((cells * cell_unit) ** 2).T).T
            defined = np.isfinite(values.sum(1) + norms.sum(1))[:, None]
            safe, safe_values = np.where(defined, x, safe), np.where(defined, values, safe_values)
            # A geometric mean follows a slope that falls by orders of magnitude.
            head[:] = np.where(defined & (norms > 0), np.where(head > 0, head**0.7 * norms**0.3, norms), head)
            scale = np.where(sizes[:, :1] > 0, sizes[:, :1], 1.0) / spread

            forces = self._forces(values, multipliers, STIFFNESS / rate * scale / sizes[:, 1:] ** 2)
            multipliers = np.where(defined, multipliers + LEARNING * (forces - multipliers), multipliers)
            gradient = np.where(defined, self._gradient(cells, forces) * unit / scale, 0.0)
            velocity = np.where(defined, MOMENTUM * velocity + (1 - MOMENTUM) * gradient, 0.0)
            energy = MEMORY * energy + (1 - MEMORY) * gradient**2
            move = velocity / (1 - MOMENTUM**step) / (np.sqrt(energy / (1 - MEMORY**step)) + 1e-12)
            x = np.where(defined, np.clip(x - rate * unit * move, lb, ub), (x + safe) / 2)
        return self._judge(safe, safe_values, multipliers, sizes[:, 1:])

    def _forces(self, values: np.ndarray, multipliers: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """The augmented Lagrangian's slope in each row's value. A row that nothing can move has none."""
        shifted = values[:, 1:] + multipliers / stiffness
        forces = stiffness * (shifted - np.clip(shifted, self._functions.lo, self._functions.hi))
        return np.where(np.isfinite(forces), forces, 0.0)

    def _gradient(self, cells: np.ndarray, forces: np.ndarray) -> np.ndarray:
        curved = self._functions.curved
        weights = np.concatenate([np.ones((len(cells), 1)), forces[:, :curved]], 1)
        head = self._by_column @ (cells * weights[:, self._functions.cell_row]).T
        return (head + self._transposed @ forces[:, curved:].T).T

    def _judge(self, x: np.ndarray, values: np.ndarray, multipliers: np.ndarray, sizes: np.ndarray) -> Swarm:
        functions = self._functions
        estimate, excess = _lagrangian(functions, values, multipliers), functions.excess(values)
        distances = np.where(sizes > 0, excess / sizes, 1 + np.log1p(excess))
        distances[(excess <= self._search.options.feasibility_tol) | (distances < NEAR)] = 0.0
        lost = ~np.isfinite(values).all(1)
        return Swarm(
            x, multipliers, np.where(lost, np.inf, estimate), np.where(lost, np.inf, distances.sum(1))
        )


def _lagrangian(functions: Functions, values: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """[B]: the objective, with each row's overshoot or spare room at its multiplier's price."""
    sides = np.where(multipliers > 0, functions.hi, functions.lo)
    return values[:, 0] + (multipliers * np.where(np.isfinite(sides), values[:, 1:] - sides, 0.0)).sum(1)


def _summing(groups: np.ndarray, count: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), shape=(count, len(groups)))
