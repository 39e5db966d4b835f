"""A directory of finished results, from which a rerun resumes.

Each result is a file `<place>-<fingerprint of its form>.json`, as `Result.save` writes it, with a
summary of how the modules behaved on that problem. `batch.json` holds what they have in common: the options,
the weights, the calls' other arguments, and the modules' outputs on one problem.

The first release wrote neither the summaries nor the arguments, so both are optional.
"""

import json
import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from nnoa.batch import fingerprint
from nnoa.batch.jobs import Job
from nnoa.errors import ModelError
from nnoa.model.compile import Compiler
from nnoa.model.form import StandardForm
from nnoa.modules.checks import differ
from nnoa.options import Options
from nnoa.results.loading import load_result
from nnoa.results.result import Result, Status
from nnoa.results.saving import save_result, write_atomically

FORMAT = "nnoa checkpoint"
VERSION = 1
_RESULT_NAME = re.compile(r"(\d+)-([0-9a-f]{20})\.json")


class Checkpoint:
    """Opening one that belongs to another problem, other weights or other options raises ModelError."""

    def __init__(self, directory: str | os.PathLike[str], compiler: Compiler, options: Options) -> None:
        self._directory, self._options = Path(directory), fingerprint.of_options(options)
        self._directory.mkdir(parents=True, exist_ok=True)
        self._manifest = self._directory / "batch.json"
        matches = (_RESULT_NAME.fullmatch(name) for name in os.listdir(self._directory))
        self._stored = {int(match[1]): match[2] for match in matches if match}
        self.last_place = max(self._stored, default=-1)
        self._behaviour = fingerprint.Behaviour()
        self._contents: dict[str, str] = {}  # as they are when the run starts
        self._described = self._manifest.exists()
        if self._described:
            self._verify(compiler)
        elif self._stored:
            self._refuse(f"has results but no {self._manifest.name}, so their origin is unknown")

    def load(self, job: Job) -> Result | None:
        """The job's stored result, if it has one that can be read."""
        self._contents = self._contents or _contents(job.form)
        if job.place not in self._stored:
            return None
        if self._stored[job.place] != fingerprint.of_form(job.form):
            self.refuse_parameters(job.place)
        try:
            result = load_result(self._path(job))
        except ValueError:
            return None
        summary = json.loads(self._path(job).read_bytes()).get("behaviour")
        if summary is not None and not _is_summary(summary):
            return None
        if summary is not None and not self._behaviour.is_unchanged(job.form, result.x, summary):
            self._refuse(f"was made with other modules: their outputs have changed for problem {job.place}")
        # A file keeps labels as text at best, and the form has the user's own objects.
        alternatives = tuple(replace(plan, _variables=job.form.variables) for plan in result.alternatives)
        return replace(result, _variables=job.form.variables, alternatives=alternatives)

    def refuse_parameters(self, place: int) -> None:
        """Raise if a result is stored at this place: the parameters given for it are not its own."""
        if place in self._stored:
            self._refuse(f"was made with other parameters, or another order of them, for problem {place}")

    def store(self, job: Job, result: Result) -> None:
        """Keep a result, unless a rerun could do better."""
        if result.status in (Status.FAILED, Status.INTERRUPTED):
            return
        self._described = self._described or self._describe(job.form, result.x)
        if self._described:
            save_result(result, self._path(job), behaviour=self._behaviour.summary(job.form, result.x))

    def _path(self, job: Job) -> Path:
        return self._directory / f"{job.place:06d}-{fingerprint.of_form(job.form)}.json"

    def _describe(self, form: StandardForm, plan: np.ndarray | None) -> bool:
        try:
            outputs = self._behaviour.outputs(form, plan)
        except Exception:
            if plan is not None:
                raise
            return False  # With no feasible point, the modules need not run anywhere.
        manifest = {
            "format": FORMAT,
            "version": VERSION,
            "options": self._options,
            **self._contents,
            "form": fingerprint.of_form(form),
            "parameters": {name: value.tolist() for name, value in form.parameters.items()},
            "plan": None if plan is None else plan.tolist(),
            "outputs": outputs.tolist(),
        }
        write_atomically(self._manifest, json.dumps(manifest))
        return True

    def _verify(self, compiler: Compiler) -> None:
        manifest = self._read_manifest()
        stored = manifest["options"]
        if changed := [name for name, value in self._options.items() if stored.get(name) != value]:
            listed = ", ".join(f"{name}={stored.get(name)!r}" for name in changed)
            self._refuse(f"was made with other options ({listed})")
        try:
            form = compiler(manifest["parameters"])
        except ModelError:
            self._refuse("was made for another problem, with other parameters")
        if fingerprint.of_form(form) != manifest["form"]:
            self._refuse("was made for another problem: its variables, constraints or objective differ")
        self._contents, self._described = _contents(form), "arguments" in manifest
        if self._contents["weights"] != manifest["weights"]:
            self._refuse("was made with other weights in the modules, or other constant inputs")
        if self._described and self._contents["arguments"] != manifest["arguments"]:
            self._refuse("was made with other arguments in a call of a module")
        plan = None if manifest["plan"] is None else np.array(manifest["plan"])
        now, then = self._behaviour.outputs(form, plan), np.array(manifest["outputs"])
        if now.shape != then.shape or differ(then, now, 1e-14).any():
            self._refuse("was made with other modules: their outputs have changed")

    def _read_manifest(self) -> dict[str, Any]:
        try:
            manifest = json.loads(self._manifest.read_bytes())
        except ValueError:
            manifest = None
        if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
            self._refuse(f"has a {self._manifest.name} that is damaged, or that nnoa did not write")
        if manifest.get("version") != VERSION:
            self._refuse(f"has format version {manifest.get('version')!r}, and this nnoa reads {VERSION}")
        return manifest

    def _refuse(self, reason: str) -> NoReturn:
        raise ModelError(
            f"The checkpoint {str(self._directory)!r} {reason}. Use another directory, or delete this one."
        ) from None


def _contents(form: StandardForm) -> dict[str, str]:
    return {"weights": fingerprint.of_weights(form), "arguments": fingerprint.of_arguments(form)}


def _is_summary(value: object) -> bool:
    sized = isinstance(value, list) and len(value) == fingerprint.PROBES + 1
    return sized and all(isinstance(item, float | None) for item in value)  # type: ignore[attr-defined]
