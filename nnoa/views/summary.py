"""A result in a few lines, as text and as HTML."""

import html

import numpy as np

from nnoa.model.form import Span
from nnoa.model.names import printable
from nnoa.result import Result

_MOST_VARIABLES = 8
_MOST_VALUES = 8
_MOST_CHARACTERS = 40  # of one name or label


def number(value: float | None) -> str:
    return "-" if value is None else f"{value:.7g}"


def percent(gap: float | None) -> str:
    if gap is None:
        return "-"
    return ">999%" if gap >= 9.995 else f"{100 * gap:.3g}%" if gap >= 1e-5 or gap == 0 else "<0.001%"


def short(label: object) -> str:
    text = printable(label)
    return text if len(text) <= _MOST_CHARACTERS else text[: _MOST_CHARACTERS - 3] + "..."


def as_text(result: Result) -> str:
    facts, values = _facts(result), _values(result)
    width = max(len(name) for name, _ in facts + values)
    sections = [
        "\n".join(f"  {name:<{width}}  {text}" for name, text in rows) for rows in (facts, values) if rows
    ]
    return f"{result.status}: {printable(result.message)}\n" + "\n\n".join(sections)


def as_html(result: Result) -> str:
    def table(rows: list[tuple[str, str]]) -> str:
        row = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'
        return (
            f"<table>{''.join(row.format(*map(html.escape, cells)) for cells in rows)}</table>"
            if rows
            else ""
        )

    # The classes keep a notebook's MathJax from reading dollar signs in names as formulas.
    heading = f"<p><strong>{result.status}</strong>: {html.escape(printable(result.message))}</p>"
    tables = table(_facts(result)) + table(_values(result))
    return f'<div class="tex2jax_ignore mathjax_ignore">{heading}{tables}</div>'


def _facts(result: Result) -> list[tuple[str, str]]:
    stats = result.stats
    facts = [("objective", "none" if result.objective is None else number(result.objective))]
    if result.bound is not None:
        facts.append(
            ("bound", number(result.bound) + ("" if result.gap is None else f" (gap {percent(result.gap)})"))
        )
    facts.append(("convexity", result.convexity))
    facts.append(
        ("time", f"{stats.time:.2f} s (masters: {stats.masters}, module calls: {stats.module_calls})")
    )
    if result.alternatives:
        facts.append(
            (
                "alternatives",
                f"{len(result.alternatives)}, the best at {number(result.alternatives[0].objective)}",
            )
        )
    return facts


def _values(result: Result) -> list[tuple[str, str]]:
    spans = () if result.x is None else result._variables
    rows = [(short(span.name), _preview(result, span)) for span in spans[:_MOST_VARIABLES]]
    if len(spans) > _MOST_VARIABLES:
        rows.append(("...", f"and {len(spans) - _MOST_VARIABLES} more"))
    return rows


def _preview(result: Result, span: Span) -> str:
    values = result._point()[span.place].reshape(span.shape)
    if span.choice:
        options, values = span.labels[-1] or (), np.asarray(values.argmax(-1))
        texts = [short(options[index]) for index in values.flat[:_MOST_VALUES]]
    else:
        texts = [f"{value:.6g}" for value in values.flat[:_MOST_VALUES]]
    if values.ndim == 0:
        return texts[0]
    if values.ndim == 1 and span.labels and span.labels[0]:
        texts = [f"{short(label)}: {text}" for label, text in zip(span.labels[0], texts, strict=False)]
    more = ", ..." if values.size > _MOST_VALUES else ""
    shape = f" of shape {values.shape}" if more or values.ndim > 1 else ""
    return f"[{', '.join(texts)}{more}]{shape}"
