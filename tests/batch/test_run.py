import gc
import itertools
import os
import signal
import sys
import threading
import weakref

import numpy as np
import psutil
import pytest
import torch

import nnoa
from nnoa.batch import local, table
from nnoa.model.compile import Compiler
from tests.batch.stores import Loss, assert_solved, build, stores


def wavy(x, target):
    return (x - target).square().sum(-1) + 2 * torch.sin(3 * x + target).sum(-1)


@pytest.mark.parametrize("loss", [Loss(), wavy], ids=["convex", "nonconvex"])
def test_each_problem_gets_its_own_optimum(loss):
    parameters = stores(6)
    assert_solved(build(loss).solve_batch(parameters, workers=2), parameters, loss)


def test_rows_of_many_problems_share_module_calls():
    problem, parameters = build(), stores(16)
    together = sum(result.stats.module_calls for result in problem.solve_batch(parameters, workers=2))
    assert together < 16 * problem.solve(parameters=parameters[0]).stats.module_calls / 2


def test_a_proof_is_not_carried_over_to_other_parameters():
    problem = nnoa.Problem()
    x = problem.variable("x", (), -1, 2)
    problem.minimize(nnoa.call(lambda x, a: a * x**2, x, problem.parameter("a", 1.0)))
    results = problem.solve_batch([{"a": 1.0}, {"a": -1.0}, {"a": 2.0}])
    assert [r.convexity == "proved" for r in results] == [True, False, True]
    assert [r.objective for r in results] == pytest.approx([0, -4, 0], abs=1e-5)


def test_a_module_that_reads_one_context_for_all_rows_is_not_merged():
    def first_row_only(x, target):
        return (x - torch.tensor(target[0].tolist(), dtype=x.dtype)).square().sum(-1)

    parameters = stores(5)
    assert_solved(build(first_row_only).solve_batch(parameters, convex=True), parameters, first_row_only)


def test_a_bad_problem_fails_alone():
    def picky(x, target):
        if (target < 0).any():
            raise KeyError("negative target")
        return Loss()(x, target)

    good = stores(3)
    bad = [{"target": -np.ones(3)}, {"target": np.ones(2)}, {"budgte": 1}, {"budget": np.nan}, None]
    results = build(picky).solve_batch([bad[0], good[0], *bad[1:], *good[1:], {"budget": -1}], convex=True)
    assert_solved([results[1], *results[6:8]], good)
    causes = ["negative target", "shape", "budgte", "NaN", "mapping"]
    for result, cause in zip([results[0], *results[2:6]], causes, strict=True):
        assert result.status == "failed"
        assert cause in result.message
    assert results[8].status == "infeasible"


def test_killed_masters_lose_no_problem():
    parameters, killed = stores(8), []

    def kill_masters(record):
        if not killed:
            children = psutil.Process().children()
            killed.extend(child for child in children if "nnoa" in " ".join(child.cmdline()))
            for child in killed:
                child.kill()

    assert_solved(build().solve_batch(parameters, workers=2, callback=kill_masters), parameters)
    assert killed


def test_a_generator_is_read_only_as_problems_finish(monkeypatch):
    monkeypatch.setattr(local, "IN_FLIGHT", 3)
    problem, forms, alive = build(), [], []
    compile_form = Compiler.__call__

    def noting(*arguments):
        forms.append(weakref.ref(form := compile_form(*arguments)))
        gc.collect()
        alive.append(sum(form() is not None for form in forms))
        return form

    monkeypatch.setattr(Compiler, "__call__", noting)
    assert_solved(problem.solve_batch(iter(stores(12)), workers=1), stores(12))
    assert gc.get_freeze_count() < 10_000
    assert max(alive) <= 7


def test_ctrl_c_returns_what_is_done(monkeypatch):
    monkeypatch.setattr(local, "IN_FLIGHT", 2)

    class Interrupting(list):
        def __iter__(self):
            for place, store in enumerate(super().__iter__()):
                if place == 5:
                    signal.raise_signal(signal.SIGINT)
                yield store

    parameters = stores(20)
    results = build().solve_batch(Interrupting(parameters), workers=1)
    done = [place for place, result in enumerate(results) if result.status != "interrupted"]
    assert len(results) == 20
    assert 4 <= len(done) <= 5
    assert_solved([results[place] for place in done], [parameters[place] for place in done])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("nnoa-search")]


def test_an_error_in_the_input_carries_the_results_so_far():
    def broken():
        yield from stores(2)
        raise OSError("lost the database")

    with pytest.raises(OSError, match="database") as error:
        build().solve_batch(broken())
    assert_solved(error.value.results, stores(2))


def test_a_problems_clock_does_not_count_other_problems_turns(monkeypatch):
    """Each record costs its problem an hour of a false clock."""
    hours = itertools.count(1)
    offset, real = [0.0], table.time.perf_counter
    monkeypatch.setattr(table.time, "perf_counter", lambda: real() + offset[0])

    def spend_an_hour(record):
        offset[0] = 3600.0 * next(hours)

    results = build().solve_batch(stores(12), callback=spend_an_hour, workers=1)
    # An hour counts for its own problem, and for the one whose master was running meanwhile.
    assert offset[0] <= sum(result.stats.time for result in results) < 2 * offset[0] + 3600


def test_the_table_and_the_progress_bar(capsys):
    parameters = [{"target": [1, 2, 0.2], "budget": 3}, {"budget": -1}, {"target": [4, 0, 0], "budget": 3}]
    results = build().solve_batch(parameters, verbose=True)
    frame = results.to_pandas("x", "budget")
    assert frame["status"].tolist() == ["optimal", "infeasible", "optimal"]
    np.testing.assert_allclose(frame["objective"], [1.04, np.nan, 2])
    np.testing.assert_array_equal(
        frame[["x[a]", "x[b]", "budget"]], [[1, 2, 3], [np.nan] * 2 + [-1], [3, 0, 3]]
    )
    assert "3/3" in capsys.readouterr().out
    assert repr(results) == "Results(2 optimal, 1 infeasible)"


def test_no_problems_give_no_results(capsys):
    assert build().solve_batch([]) == []
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("parameters", "options", "cause"),
    [({"budget": 1}, {}, "one mapping"), ([], {"workers": 0}, "workers"), ([], {"executor": "dask"}, "ray")],
)
def test_bad_arguments_are_named(parameters, options, cause):
    with pytest.raises(nnoa.ModelError, match=cause):
        build().solve_batch(parameters, **options)


linux = pytest.mark.skipif(sys.platform != "linux" or torch.cuda.is_available(), reason="needs fork")


@linux
@pytest.mark.parametrize("fork_dies", [False, True])
def test_a_long_batch_uses_a_second_process_and_survives_its_death(monkeypatch, tmp_path, fork_dies):
    monkeypatch.setattr(local, "IN_FLIGHT", 3)
    parent, threads = os.getpid(), torch.get_num_threads()

    def noting(x, target):
        (tmp_path / str(os.getpid())).touch()
        if fork_dies and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return (x - target).square().sum(-1) + 1

    assert_solved(build(noting).solve_batch(stores(8), workers=2), stores(8))
    (fork,) = {int(path.name) for path in tmp_path.iterdir()} - {parent}
    assert not psutil.pid_exists(fork)
    assert torch.get_num_threads() == threads


def test_the_table_shows_the_options_of_a_choice():
    problem = nnoa.Problem()
    size = problem.choice("size", ["small", "large"], 2, labels=["north", "south"])
    problem.add(size @ [1, 5] >= problem.parameter("need", [1, 1]))
    problem.minimize(size[:, 1].sum())
    frame = problem.solve_batch([{"need": [1, 4]}, {"need": [4, 1]}], workers=1).to_pandas(size)
    assert frame[["size[north]", "size[south]"]].values.tolist() == [["small", "large"], ["large", "small"]]
