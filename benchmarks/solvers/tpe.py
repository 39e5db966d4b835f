"""Optuna's default sampler, TPE, for as long as the limit allows. It is told each point's violation."""

import time

import numpy as np
import optuna

from benchmarks.case import Case
from benchmarks.task import Answer, Task


def solve(case: Case, task: Task) -> Answer:
    started = time.perf_counter()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    sign = 1 if case.sense == "min" else -1
    best, best_value, progress = None, np.inf, []
    while time.perf_counter() - started < task.limit:
        trial = study.ask()
        z = _suggest(trial, case)
        value, violation = sign * case.objective(z), case.violation(z)
        trial.set_constraint("violation", violation)
        study.tell(trial, value)
        if violation <= 0 and value < best_value:
            best, best_value = z, value
            progress.append((time.perf_counter() - started, sign * value))
    return Answer("time_limit", best, progress=progress, note=f"{len(study.trials)} trials")


def _suggest(trial: optuna.Trial, case: Case) -> np.ndarray:
    values = [
        trial.suggest_int(str(i), int(lb), int(ub)) if whole else trial.suggest_float(str(i), lb, ub)
        for i, (lb, ub, whole) in enumerate(zip(case.lb, case.ub, case.integer, strict=True))
    ]
    return np.array(values, dtype=float)
