"""Results on disk: one JSON document, versioned, that runs no code when it is read."""

import datetime
import json
import math
import os
import secrets
from collections.abc import Callable, Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from nnoa.model.form import Span
from nnoa.result import Plan, Record, Result, Stats, Status, read_only

FORMAT = "nnoa result"
VERSION = 1
_DTYPES = ("bool", "int64", "float64")

# What JSON lacks is written as an object with one of these keys.
_TAGS: dict[str, Callable[[Any], Any]] = {
    "$float": float,
    "$tuple": tuple,
    "$dict": dict,
    "$date": datetime.date.fromisoformat,
    "$datetime": datetime.datetime.fromisoformat,
}


def save_result(result: Result, path: str | os.PathLike[str]) -> None:
    write_atomically(Path(path), json.dumps(_to_document(result), allow_nan=False))


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result that `result.save` wrote. Raises ValueError if the file is not one, or is damaged."""
    content = Path(path).read_bytes()
    try:
        document = json.loads(content, object_hook=_untagged)
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise ValueError("it does not name the format")
        if document["version"] <= VERSION:
            return _from_document(document)
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{os.fspath(path)!r} is damaged or is not an nnoa result: {reason}.") from None
    raise ValueError(
        f"{os.fspath(path)!r} has format version {document['version']}, and this nnoa reads up to version "
        f"{VERSION}. Upgrade to a newer nnoa."
    )


def write_atomically(path: Path, text: str) -> None:
    """Readers see the old file or the whole new one, even if this process is killed."""
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        error.filename = os.fspath(path)  # the draft's name would mean nothing to the user
        raise
    finally:
        draft.unlink(missing_ok=True)


def _to_document(result: Result) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "status": str(result.status),
        "message": result.message,
        "convexity": result.convexity,
        "bound": _tagged(result.bound),
        "gap": _tagged(result.gap),
        **_plan_document(result),
        "alternatives": [_plan_document(plan) for plan in result.alternatives],
        "variables": [
            {"name": span.name, "shape": span.shape, "choice": span.choice, "labels": _axes_document(span)}
            for span in result._variables
        ],
        "parameters": [
            {"name": name, "dtype": value.dtype.name, "shape": value.shape, "values": _numbers(value)}
            for name, value in result._parameters.items()
        ],
        "history": [
            {name: _tagged(value) for name, value in asdict(record).items()} for record in result.history
        ],
        "stats": {name: _tagged(value) for name, value in result.stats.items()},
    }


def _plan_document(plan: Plan) -> dict[str, Any]:
    return {"objective": _tagged(plan.objective), "x": None if plan.x is None else _numbers(plan.x)}


def _axes_document(span: Span) -> list[Any]:
    return [None if axis is None else [_tagged(label) for label in axis] for axis in span.labels]


def _numbers(array: np.ndarray) -> list[Any]:
    values = array.ravel().tolist()
    return values if np.isfinite(array).all() else _tagged(values)


def _tagged(value: Any) -> Any:
    """The value in strict JSON. A label of a type that the format does not know is kept as its text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple):
        items = [_tagged(item) for item in value]
        return items if isinstance(value, list) else {"$tuple": items}
    if isinstance(value, Mapping):
        return {"$dict": [_tagged(list(pair)) for pair in value.items()]}
    if isinstance(value, datetime.date) and value == value:  # pandas' missing date is not equal to itself
        return {"$datetime" if isinstance(value, datetime.datetime) else "$date": value.isoformat()}
    return str(value)


def _untagged(item: dict[str, Any]) -> Any:
    tag = next(iter(item), None)
    return _TAGS[tag](item[tag]) if tag in _TAGS else item


def _from_document(document: dict[str, Any]) -> Result:
    spans = _spans(document["variables"])
    names = {"_variables": spans, "_parameters": dict(map(_parameter, document["parameters"]))}
    size = sum(span.size for span in spans)

    def plan(item: dict[str, Any]) -> dict[str, Any]:
        x = None if item["x"] is None else np.array(item["x"], float).reshape(size)
        if x is not None and not np.isfinite(x).all():
            raise ValueError("a value of x is not a finite number")
        return names | {"x": x, "objective": _optional_float(item["objective"])}

    return Result(
        status=Status(document["status"]),
        message=str(document["message"]),
        convexity=str(document["convexity"]),
        bound=_optional_float(document["bound"]),
        gap=_optional_float(document["gap"]),
        alternatives=tuple(Plan(**plan(item)) for item in document["alternatives"]),
        history=tuple(_filled(Record, item) for item in document["history"]),
        stats=_filled(Stats, document["stats"]),
        **plan(document),
    )


def _spans(items: list[dict[str, Any]]) -> tuple[Span, ...]:
    spans, start = [], 0
    for item in items:
        shape = tuple(map(int, item["shape"]))
        labels = tuple(None if axis is None else tuple(axis) for axis in item["labels"])
        if labels and any(axis is not None and len(axis) != n for axis, n in zip(labels, shape, strict=True)):
            raise ValueError(f"the labels of {item['name']!r} do not fit its shape")
        spans.append(Span(str(item["name"]), start, shape, labels, bool(item["choice"])))
        start += spans[-1].size
    return tuple(spans)


def _parameter(item: dict[str, Any]) -> tuple[str, np.ndarray]:
    if item["dtype"] not in _DTYPES:
        raise ValueError(f"parameter {item['name']!r} has an unknown dtype")
    return item["name"], read_only(np.array(item["values"], item["dtype"]).reshape(item["shape"]))


def _filled(kind: Any, item: dict[str, Any]) -> Any:
    """A dataclass from the keys it knows, so that a later release may add some within this version."""
    return kind(**{field.name: item[field.name] for field in fields(kind) if field.name in item})


def _optional_float(value: Any) -> float | None:
    return None if value is None else float(value)
