"""Runs the Python blocks of the README and the manual. The blocks of one page share a namespace."""

import re
import sys
from pathlib import Path

import matplotlib
import pytest

import nnoa
from nnoa.options import Options

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    text = page.read_text("utf-8")
    for block in BLOCK.finditer(text):
        padding = "\n" * text.count("\n", 0, block.start(1))  # so that a traceback shows the page's own lines
        exec(compile(padding + block[1], str(page), "exec"), namespace)
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs/reference.md").read_text("utf-8")
    code = " ".join(re.findall(r"`([^`\n]+)`", text))
    classes = (nnoa.Problem, nnoa.Result, nnoa.Variable, nnoa.Parameter, nnoa.Constraint)
    records = (Options, nnoa.Result, nnoa.result.Record, nnoa.result.Stats)
    names = {*nnoa.__all__, *nnoa.Status}
    names |= {name for kind in classes for name in dir(kind)}
    names |= {name for kind in records for name in kind.__dataclass_fields__}
    assert {name for name in names if not name.startswith("_")} - set(re.findall(r"\w+", code)) == set()
