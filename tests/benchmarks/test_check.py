from dataclasses import replace

import numpy as np
import pytest

from benchmarks import check, report
from benchmarks.check import Judge
from benchmarks.solvers import PROGRAMS
from benchmarks.suites import Suite
from benchmarks.task import Answer, Run, Task, append, load_runs


def run(solver="nnoa", name="icnn-10-1", **fields):
    right = {"status": "optimal", "seconds": 2.0, "objective": 100.0, "violation": 0.0}
    known = {"reference": 100.0, "reference_is_optimal": True}
    return Run(Task(name, solver, 10), **right | known | fields)


def test_a_point_is_measured_by_the_case_and_not_by_the_solver():
    task = Task(PROGRAMS["scip"].warm_up[0], "scip", 10)
    checked = check.record(task, Answer("optimal", np.array([3.0, 0.0]), objective=0.0), 1.0, 1.0)
    assert checked.objective == pytest.approx(1.6**2 + 2.3**2)
    assert checked.violation == 3**2 - 4


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"objective": None, "violation": None}, "without a point"),
        ({"violation": 1e-5}, "violates"),
        ({"claimed": 99.0}, "reports 99"),
        ({"objective": 100.1}, '"optimal" at 100.1'),
        ({"objective": 99.9, "sense": "max"}, '"optimal" at 99.9'),
        ({"objective": 99.0}, "better than the listed"),
        ({"status": "time_limit", "objective": 120.0, "bound": 100.01}, "cuts off"),
        ({"status": "time_limit", "objective": 80.0, "bound": 99.99, "sense": "max"}, "cuts off"),
        ({"status": "infeasible", "objective": None, "violation": None}, "infeasible"),
    ],
)
def test_wrong_answers_are_caught_and_charged_the_limit(fields, words):
    wrong = run(**fields)
    assert words in Judge([wrong]).fault(wrong)
    assert Judge([wrong]).charged(wrong) == 10


def test_without_a_reference_a_claim_must_stand_against_other_solvers_points():
    unlisted = {"reference": None, "reference_is_optimal": False}
    claim, better = run(**unlisted), run("optuna", status="time_limit", objective=90.0, **unlisted)
    assert Judge([claim, replace(better, violation=0.1)]).solved(claim)
    assert not Judge([claim, better]).solved(claim)


def test_the_reference_is_reached_when_the_first_near_incumbent_appears():
    found = run(status="converged", progress=[(0.1, 130.0), (0.4, 100.05), (1.5, 100.0)])
    assert Judge([]).reached(found) == 0.4
    assert Judge([]).reached(replace(found, violation=1.0)) is None


def test_tables_take_bonmins_best_right_answer_and_count_a_time_out_as_the_limit():
    suite = Suite("Two cases", ["icnn-10-1", "icnn-20-1"], ["nnoa", "bonmin"], 10, shift=1)
    runs = [
        run(seconds=1.0),
        run(name="icnn-20-1", seconds=7.0),
        run("bonmin:B-Hyb", seconds=0.1, objective=105.0),
        run("bonmin:B-OA", seconds=9.0),
        run("bonmin:B-BB", seconds=4.5),
        run("bonmin:B-BB", "icnn-20-1", status="killed", seconds=12.0, objective=None, violation=None),
    ]
    text = report.markdown([suite], runs)
    assert "| nnoa | 2 of 2 | 0 | 3.00 s | 1.00 |" in text  # sqrt(2 * 8) - 1
    assert f"| bonmin | 1 of 2 | 0 | {(5.5 * 11) ** 0.5 - 1:.2f} s | 2.26 |" in text
    assert "| icnn-10-1 | 100 | 1.00 s | 4.50 s (B-BB) |" in text
    assert '| icnn-10-1 | bonmin:B-Hyb | "optimal" at 105' in text
    judge = Judge(runs)
    assert report.profile(report.grid(suite, runs, judge), judge) == {"nnoa": [1, 1], "bonmin": [4.5]}


def test_a_rerun_replaces_the_stored_run(tmp_path):
    path, runs = tmp_path / "runs.jsonl", [run(), run("scip"), run(seconds=3.0)]
    for each in runs:
        append(path, each)
    assert load_runs(path) == [runs[2], runs[1]]
