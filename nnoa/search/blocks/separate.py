"""Write rows of module outputs as sums with one term for each block."""

import heapq
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from nnoa.analysis.tape.evaluate import evaluate
from nnoa.analysis.tape.layers import Bend
from nnoa.arrays import distinct, rows_of
from nnoa.graph.lowering.circuit import Circuit, Gate, Kind, elements, scaled
from nnoa.oracle.protocol import Oracle
from nnoa.search.blocks.partition import common

CONSTANT, MIXED = -1, -2  # labels of elements, besides the blocks' numbers
MAX_WEIGHTS = 50_000_000


@dataclass(frozen=True, eq=False)
class Separated:
    """The rows are `weights @ atoms + linear @ x + constant`. Each atom reads one block."""

    weights: sp.csr_array  # [rows, atoms]
    block: np.ndarray  # [atoms]
    linear: sp.csr_array
    constant: np.ndarray
    atoms: np.ndarray | Callable[[np.ndarray], np.ndarray]  # in the oracle's circuit, or at points
    faithful: bool = False  # their values are the ones that plans are judged by


def by_pieces(oracle: Oracle, rows: sp.csr_array, label: np.ndarray) -> Separated | None:
    pieces = oracle.pieces
    weights, support = sp.csr_array(rows @ pieces.mix), pieces.support
    block = np.full(support.shape[0], CONSTANT)
    block[rows_of(support)] = label[support.indices]
    if (block[weights.indices] < 0).any():
        return None
    return Separated(
        weights, block, sp.csr_array(rows @ pieces.linear), rows @ pieces.constant, oracle.values
    )


def by_outputs(oracle: Oracle, rows: sp.csr_array, label: np.ndarray) -> Separated | None:
    pieces = oracle.pieces
    reads = sp.csr_array(abs(pieces.mix) @ abs(pieces.support) + abs(pieces.linear).multiply(label >= 0))
    reads.eliminate_zeros()
    block = common(rows_of(reads), label[reads.indices], reads.shape[0])
    if (block[rows.indices] < 0).any():
        return None
    nothing = sp.csr_array((rows.shape[0], len(label)))
    return Separated(rows, block, nothing, np.zeros(rows.shape[0]), oracle.checked_outputs, faithful=True)


def by_circuit(oracle: Oracle, rows: sp.csr_array, label: np.ndarray) -> Separated | None:
    """Open the sums that span several blocks. None if anything else does."""
    circuit, outputs = oracle.wiring.circuit, oracle.wiring.outputs
    owner, count = _label_elements(circuit, label), rows.shape[0]
    constant, found, work = np.zeros(count), [], 0
    waiting: dict[int, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
    newest: list[int] = []

    def reach(row: np.ndarray, x: np.ndarray) -> None:
        constant[:] += np.bincount(row, x["offset"], count)
        mixed = owner[x["id"]] == MIXED
        kept = ~mixed & (x["id"] != 0)
        found.append((row[kept], x[kept]))
        row, x = row[mixed], x[mixed]
        for gate, at in circuit.by_gate(x["id"]):
            if gate.start not in waiting:
                heapq.heappush(newest, -gate.start)
            waiting[gate.start].append((row[at], x[at]))

    reach(rows_of(rows), scaled(outputs[rows.indices], rows.data))
    while newest:
        start = -heapq.heappop(newest)
        gate = circuit.gates[circuit.owners(np.array(start))]
        weights = _matrix(waiting.pop(start), (count, circuit.size)).tocoo()
        work += weights.nnz * gate.rows.shape[-1]
        if gate.kind is not Kind.SUM or work > MAX_WEIGHTS:
            return None
        terms = scaled(gate.operands(weights.col), weights.data[:, None])
        reach(weights.row.repeat(terms.shape[1]), terms.ravel())
    weights = _matrix(found, (count, circuit.size))
    atoms = distinct(weights.indices[weights.indices > len(label)])
    if len(fixed := atoms[owner[atoms] == CONSTANT]):  # as for a product whose bounds leave no choice
        tape = oracle.wiring.tape(elements(fixed)).tape
        if any(isinstance(layer, Bend) and layer.curve.jumps for layer in tape.layers):
            return None  # Rounding could put it on either side of a threshold.
        known = evaluate(tape, tape.tensor(np.zeros((1, 0))))[0].cpu().double().numpy()
        constant, atoms = constant + weights[:, fixed] @ known, np.setdiff1d(atoms, fixed)
    if not np.isfinite(constant).all() or (owner[atoms] < 0).any():
        return None
    return Separated(
        weights[:, atoms], owner[atoms], weights[:, 1 : len(label) + 1], constant, elements(atoms)
    )


def _matrix(parts: list[tuple[np.ndarray, np.ndarray]], shape: tuple[int, int]) -> sp.csr_array:
    row, x = map(np.concatenate, zip(*parts, strict=True))
    return sp.csr_array((x["scale"], (row, x["id"])), shape=shape)


def _label_elements(circuit: Circuit, label: np.ndarray) -> np.ndarray:
    """The one block that each element reads. A dense gate whose zeros part blocks is made sparse."""
    owner = np.full(circuit.size, CONSTANT, np.int32)
    owner[1 : len(label) + 1] = label
    for number, gate in enumerate(circuit.gates[2:], 2):
        found = _merged(owner[gate.rows["id"]]) if gate.rows.shape[-1] else np.full(gate.size, MIXED)
        if gate.weights is not None:
            found = found.repeat(gate.weights.shape[2])
            if (found == MIXED).any() and (sparse := _without_zeros(gate)) is not None:
                finer = _merged(owner[sparse.rows["id"]])
                if (finer != found).any():
                    circuit.gates[number], found = sparse, finer
        owner[gate.start : gate.start + gate.size] = found
    return owner


def _merged(labels: np.ndarray) -> np.ndarray:
    """Along the last axis."""
    last = labels.max(-1, keepdims=True)
    return np.where(((labels == last) | (labels == CONSTANT)).all(-1), last[..., 0], MIXED).ravel()


def _without_zeros(gate: Gate) -> Gate | None:
    assert gate.weights is not None
    length = max(1, int(np.count_nonzero(gate.weights, axis=1).max()))
    if length == gate.weights.shape[1] or gate.size * length > MAX_WEIGHTS:
        return None
    kept = np.argsort(gate.weights == 0, axis=1, kind="stable")[:, :length].swapaxes(
        1, 2
    )  # [batch, J, length]
    weights = np.take_along_axis(gate.weights.swapaxes(1, 2), kept, 2)
    rows = scaled(np.take_along_axis(gate.rows[:, :, None], kept[:, None], 3), weights[:, None])
    return replace(gate, rows=rows.reshape(-1, length), weights=None)
