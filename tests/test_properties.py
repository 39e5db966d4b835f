"""Random small problems, whose answers come from enumeration, solved through the public interface."""

from functools import partial

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from benchmarks import puzzles, rewrite
from benchmarks.stress import OPTIONS, Trial

DECLARED = {"convex": True}


def examples(count):
    # A puzzle is drawn from a seed, and a smaller seed is no simpler, so there is nothing to shrink.
    return settings(max_examples=count, derandomize=True, deadline=None, phases=[Phase.generate])


def drawn(*kinds):
    def make(kind, seed):
        return kind(np.random.default_rng(seed))

    return st.builds(make, st.sampled_from(kinds), st.integers(0, 2**32))


def factors(count, low, high):
    factor = st.builds(
        lambda sign, power: sign * 10.0**power, st.sampled_from([1, -1]), st.integers(low, high)
    )
    return st.lists(factor, min_size=count, max_size=count).map(np.array)


convex = drawn(puzzles.line, puzzles.grid, puzzles.switch)
nonconvex = drawn(puzzles.ripple, partial(puzzles.grid, convex=False))


def assert_right(trial):
    assert trial.fault(trial.solve()) is None


@pytest.mark.parametrize("solver", ["cbc", "highs"])
@pytest.mark.parametrize("options", [{}, *OPTIONS], ids=str)
@examples(5)
@given(convex)
def test_every_option_agrees_with_enumeration(solver, options, puzzle):
    assert_right(Trial(puzzle, puzzle.case, options=DECLARED | options | {"solver": solver}))


@examples(8)
@given(drawn(puzzles.planted))
def test_a_planted_optimum_is_found(puzzle):
    assert_right(Trial(puzzle, puzzle.case, options=DECLARED))


@examples(15)
@given(convex | nonconvex)
def test_nothing_false_is_claimed_when_convexity_is_not_declared(puzzle):
    assert_right(Trial(puzzle, puzzle.case))


@examples(15)
@given(convex, st.sampled_from(["auto", "basic"]), st.integers(1, 4))
def test_no_bound_passes_the_optimum_however_early_the_stop(puzzle, method, iterations):
    result = Trial(puzzle, puzzle.case, options=DECLARED).solve(method=method, max_iterations=iterations)
    if puzzle.minimum is None:
        assert result.x is None
        return
    slack = 1e-5 * max(1, abs(puzzle.minimum))
    for state in [*result.history, result]:
        assert state.bound is None or state.bound <= puzzle.minimum + slack
        assert state.objective is None or state.objective >= puzzle.minimum - 10 * slack
    assert result.status in ("optimal", "iteration_limit")


@examples(8)
@given(convex, st.sampled_from(["flat", "arrays"]), st.data())
def test_permuting_the_variables_leaves_the_answer_alone(puzzle, layout, data):
    order = np.array(data.draw(st.permutations(range(len(puzzle.case.lb)))))
    assert_right(Trial(puzzle, rewrite.permute(puzzle.case, order), layout=layout, options=DECLARED))


@examples(12)
@given(convex, st.sampled_from([-1.0, 1e-6, -1e-3, 1e3, -1e6]))
def test_mirroring_or_rescaling_the_objective_leaves_the_answer_alone(puzzle, factor):
    assert_right(Trial(puzzle, rewrite.scale_objective(puzzle.case, factor), factor, options=DECLARED))


@examples(12)
@given(convex, st.data())
def test_mirroring_or_rescaling_rows_and_variables_leaves_the_answer_alone(puzzle, data):
    case = rewrite.scale_rows(puzzle.case, data.draw(factors(len(puzzle.case.lo), -1, 4)))
    case = rewrite.change_units(case, data.draw(factors(len(case.lb), -3, 1)))
    assert_right(Trial(puzzle, case, options=DECLARED))


@examples(8)
@given(convex, st.sampled_from([0.0, 0.1, -3.0, 250.0]))
def test_a_fixed_variable_leaves_the_answer_alone(puzzle, value):
    assert_right(Trial(puzzle, rewrite.add_fixed_variable(puzzle.case, value), options=DECLARED))
