"""Reads an OSiL file, as MINLPLib publishes them, into linear rows and opaque torch modules.

A nonlinear objective becomes one summed output and each side of a nonlinear row one output, so a solver
gets no hint of their structure. Nothing in the format says whether a problem is convex: it is taken to be
unless a nonlinear row has two sides.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from pathlib import Path
from xml.etree.ElementTree import Element, parse

import numpy as np
import scipy.sparse as sp

from benchmarks.algebra import OPERATIONS, Formulas, Sum, add, apply, divide, multiply, power, scale, variable
from benchmarks.case import Case

OBJECTIVE = -1  # the row index by which OSiL means the objective

_COMBINE: dict[str, Callable[..., Sum]] = {
    "sum": add,
    "plus": add,
    "minus": lambda left, right: add(left, scale(right, -1.0)),
    "negate": lambda part: scale(part, -1.0),
    "product": lambda *parts: reduce(multiply, parts),
    "times": multiply,
    "divide": divide,
    "power": power,
}


def read(path: str | Path) -> Case:
    root = parse(path).getroot()
    lb, ub, integer = _variables(root.findall(".//{*}variables/{*}var"))
    (objective,) = root.findall(".//{*}objectives/{*}obj")
    cost = np.zeros(len(lb))
    for entry in objective.findall("{*}coef"):
        cost[int(entry.attrib["idx"])] += float(entry.text or "")

    rows = root.findall(".//{*}constraints/{*}con")
    shift = _attribute(rows, "constant", 0.0)
    lo, hi = _attribute(rows, "lb", -np.inf) - shift, _attribute(rows, "ub", np.inf) - shift
    matrix = _matrix(root, len(rows), len(lb))

    parts = _nonlinear_parts(root)
    f = Formulas(len(lb), [parts.pop(OBJECTIVE)]) if OBJECTIVE in parts else None
    excesses = [e for i in sorted(parts) for e in _excesses(parts[i], matrix[[i]], lo[i], hi[i])]
    linear = np.setdiff1d(np.arange(len(rows)), list(parts))
    return Case(
        name=Path(path).stem,
        sense=objective.get("maxOrMin", "min"),
        lb=lb,
        ub=ub,
        integer=integer,
        A=matrix[linear],
        lo=lo[linear],
        hi=hi[linear],
        c=cost,
        const=float(objective.get("constant", 0.0)),
        f=f,
        g=Formulas(len(lb), excesses) if excesses else None,
        convex=not any(np.isfinite(lo[i]) and np.isfinite(hi[i]) for i in parts),
    )


def _attribute(elements: Sequence[Element], name: str, default: float) -> np.ndarray:
    return np.array([float(element.get(name, default)) for element in elements])


def _variables(elements: Sequence[Element]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    kinds = np.array([element.get("type", "C") for element in elements])
    if unknown := set(kinds.tolist()) - {"C", "B", "I"}:
        raise ValueError(f"variables of type {', '.join(sorted(unknown))} are not supported")
    lb, ub = _attribute(elements, "lb", 0.0), _attribute(elements, "ub", np.inf)
    return lb, np.where(kinds == "B", np.minimum(ub, 1.0), ub), kinds != "C"


def _vector(block: Element, name: str) -> np.ndarray:
    """An element stands for `mult` values, each `incr` more than the one before."""
    values: list[float] = []
    for entry in block.findall(f"{{*}}{name}/{{*}}el"):
        first, step = float(entry.text or ""), float(entry.get("incr", 0.0))
        values += [first + step * i for i in range(int(entry.get("mult", 1)))]
    return np.array(values)


def _matrix(root: Element, height: int, width: int) -> sp.csr_array:
    block = root.find(".//{*}linearConstraintCoefficients")
    if block is None:
        return sp.csr_array((height, width))
    by_row = block.find("{*}colIdx") is not None
    layout, index = (sp.csr_array, "colIdx") if by_row else (sp.csc_array, "rowIdx")
    arrays = _vector(block, "value"), _vector(block, index).astype(int), _vector(block, "start").astype(int)
    return layout(arrays, shape=(height, width)).tocsr()


def _nonlinear_parts(root: Element) -> dict[int, Sum]:
    parts = defaultdict(list)
    for term in root.findall(".//{*}qTerm"):
        first = variable(int(term.attrib["idxOne"]), float(term.get("coef", 1.0)))
        parts[int(term.attrib["idx"])].append(multiply(first, variable(int(term.attrib["idxTwo"]))))
    for tree in root.findall(".//{*}nl"):
        parts[int(tree.attrib["idx"])].append(_expression(tree[0]))
    return {row: add(*terms) for row, terms in parts.items()}


def _expression(node: Element) -> Sum:
    tag = node.tag.rpartition("}")[2]
    if tag == "number":
        return Sum(float(node.attrib["value"]))
    if tag == "variable":
        return variable(int(node.attrib["idx"]), float(node.get("coef", 1.0)))
    if tag in _COMBINE:
        return _COMBINE[tag](*map(_expression, node))
    if tag in OPERATIONS:
        return apply(tag, *map(_expression, node))
    raise ValueError(f"the OSiL operator <{tag}> is not supported")


def _excesses(nonlinear: Sum, row: sp.csr_array, lo: float, hi: float) -> list[Sum]:
    """By how much a row passes each of its finite sides."""
    body = add(nonlinear, *map(variable, row.indices.tolist(), row.data.tolist()))
    sides = [(1.0, float(hi)), (-1.0, float(lo))]
    return [scale(add(body, Sum(-side)), sign) for sign, side in sides if np.isfinite(side)]
