"""The beam search that stands in for the master, against enumeration."""

import itertools

import numpy as np
import pytest
import torch
from pytest import approx

import nnoa
from nnoa.search.blocks import beam

ITEMS, LEVELS = 6, 5
POINTS = np.array(list(itertools.product(range(LEVELS), repeat=ITEMS)))
# Over the sums of two outputs and of the levels.
RULES = {
    "one budget": lambda a, b, x, limit: [a <= limit[0]],
    "a floor and a ceiling": lambda a, b, x, limit: [a <= limit[0], b >= limit[1]],
    "an equation": lambda a, b, x, limit: [a <= limit[0], x == limit[2]],
    "a linear ceiling": lambda a, b, x, limit: [a <= limit[0], x <= limit[2] - 3],
    "a linear floor": lambda a, b, x, limit: [a <= limit[0], b <= limit[1], x >= limit[2]],
}
SEEDS = [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))]


def parts(x, turn):
    """The gain follows the first use closely, so that prices leave a gap. It has no value at some levels."""
    use = x + torch.sin(turn * x)
    return use + 0.2 * torch.cos(3 * turn * x) + 0.1 * (2.2 * turn - x).sqrt(), use, torch.cos(turn + x)


def build(rule):
    problem = nnoa.Problem()
    x = problem.variable("x", ITEMS, 0, LEVELS - 1, integer=True)
    gain, a, b = nnoa.call(parts, x, problem.parameter("turn", np.full(ITEMS, 2.0)))
    for row in RULES[rule](a.sum(), b.sum(), x.sum(), problem.parameter("limit", np.ones(3))):
        problem.add(row)
    problem.maximize(gain.sum())
    return problem


def draw(count, seed):
    rng = np.random.default_rng(seed)
    return [
        {"turn": rng.uniform(1.5, 3, ITEMS), "limit": [rng.uniform(9, 14), rng.uniform(-1, 1), 9 + place % 4]}
        for place in range(count)
    ]


def gains(rule, store, points):
    gain, a, b = (part.sum(1).numpy() for part in parts(torch.tensor(points), torch.tensor(store["turn"])))
    allowed = np.all(RULES[rule](a, b, points.sum(1), store["limit"]), 0)
    return np.where(allowed & np.isfinite(gain), gain, -np.inf)


def assert_best(results, rule, stores):
    for result, store in zip(results, stores, strict=True):
        best = gains(rule, store, POINTS).max()
        assert result.status == "optimal"
        assert gains(rule, store, result["x"][None]) == approx(result.objective)
        assert result.objective == approx(best, rel=1e-4)
        assert all(record.bound is None or record.bound >= best - 1e-9 for record in result.history)


@pytest.fixture
def choices(monkeypatch):
    made, search = [], beam.search
    monkeypatch.setattr(beam, "search", lambda *args: made.append(search(*args)) or made[-1])
    return made


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("rule", RULES)
def test_the_beam_makes_the_masters_choice(choices, rule, seed):
    stores = draw(8, seed)
    results = build(rule).solve_batch(stores, workers=1)
    assert_best(results, rule, stores)
    finished = sum(choice.finished.sum() for choice in choices)
    assert finished >= len(stores) / 2 > sum(result.stats.masters for result in results)


def test_a_single_solve_uses_it_too(choices):
    (store,) = draw(1, 0)
    assert_best([build("an equation").solve(parameters=store)], "an equation", [store])
    assert any(choice.finished.all() for choice in choices)


@pytest.mark.parametrize("limit, value", [("WIDTHS", (2,)), ("MOST_ENTRIES", 20_000)])
def test_a_master_takes_over_where_the_beam_cannot_finish(monkeypatch, limit, value):
    monkeypatch.setattr(beam, limit, value)
    stores = draw(8, 0)
    results = build("a floor and a ceiling").solve_batch(stores, workers=1)
    assert_best(results, "a floor and a ceiling", stores)
    assert sum(result.stats.masters for result in results) >= 4


def test_stores_take_turns_when_their_beams_would_fill_the_memory(monkeypatch):
    held, search = [], beam._beam

    def noting(start, rise, cells, bounds, width):
        held.append((len(start), width * cells.shape[2] * start.numel()))
        return search(start, rise, cells, bounds, width)

    monkeypatch.setattr(beam, "_beam", noting)
    monkeypatch.setattr(beam, "HELD", 20_000)
    stores = draw(8, 0)
    assert_best(build("one budget").solve_batch(stores, workers=1), "one budget", stores)
    assert 1 < max(held)[0] < len(stores) and all(count == 1 or size <= 20_000 for count, size in held)


def test_blocks_that_have_no_choice_are_taken_as_they_are(choices):
    """Each sine is highest at 0.5, where the budget allows all three to be."""
    problem = nnoa.Problem()
    x = problem.variable("x", 3, lb=0, ub=1.3)
    problem.add(x.sum() <= 2)
    problem.maximize(nnoa.call(lambda x: torch.sin(torch.pi * x), x).sum())
    result = problem.solve()
    assert (result.status, result.objective) == ("optimal", approx(3, rel=1e-4))
    assert choices[0].cells.tolist() == [True] * 3 and choices[0].finished.all()
