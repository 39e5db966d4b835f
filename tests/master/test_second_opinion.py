"""The child's checks, run in this process against a solver that is made to lie."""

import importlib
from types import SimpleNamespace

import numpy as np
import pytest

from nnoa.master.arrays import Model, Rows
from nnoa.master.child import milp
from nnoa.master.child.backend import LpClaim, MilpClaim
from nnoa.master.child.scaled import ScaledModel
from nnoa.master.protocol import Settings


@pytest.fixture(params=["cbc", "highs"])
def backend(request):
    honest = importlib.import_module(f"nnoa.master.child.{request.param}")
    return SimpleNamespace(**vars(honest), honest=honest)


def textbook(backend):
    """Maximise 5x + 4y with 6x + 4y <= 24 and x + 2y <= 6: 21 at (3, 1.5), or 20 at (4, 0) if whole."""
    model = Model(np.zeros(2), np.full(2, np.inf), np.array([-5.0, -4]), np.ones(2, bool))
    rows = Rows(np.array([2, 2]), np.array([0, 1, 0, 1]), np.array([6.0, 4, 1, 2]))
    model.add_rows(rows, np.full(2, -np.inf), np.array([24.0, 6]))
    return ScaledModel(backend, model, seed=0, threads=1)


@pytest.mark.parametrize(
    "lie",
    [
        LpClaim("infeasible", duals=np.array([-1.0, 0])),
        LpClaim("unbounded"),
        LpClaim("failed"),
        LpClaim("optimal", np.array([9.0, 9]), np.zeros(2)),
        LpClaim("optimal", np.array([1.0, 1]), np.zeros(2)),
        LpClaim("optimal", np.array([np.nan, 1]), np.zeros(2)),
    ],
)
def test_a_false_lp_claim_is_caught(backend, lie):
    liar = SimpleNamespace(solve=lambda *_: lie)
    backend.simplex = lambda model, method: backend.honest.simplex(model, method) if method else liar
    assert textbook(backend).solve(Settings(), relax=True).bound == pytest.approx(-21)


def test_an_lp_that_no_method_solves_fails_with_a_cause(backend):
    backend.simplex = lambda *_: SimpleNamespace(solve=lambda *_: LpClaim("unbounded"))
    found = textbook(backend).solve(Settings(), relax=True)
    assert (found.outcome, found.bound) == ("failed", -np.inf) and "check" in found.message


@pytest.mark.parametrize(
    "lie",
    [
        MilpClaim("infeasible"),
        MilpClaim("failed"),
        MilpClaim("optimal", (np.array([3, 1.5, 0]),), -21),
        MilpClaim("optimal", (np.array([3.0, 1, 0]),), -1),
    ],
)
def test_a_false_milp_claim_is_caught(backend, lie, monkeypatch):
    monkeypatch.setattr(milp, "NODES_PER_FRACTION", 0)
    backend.branch_and_bound = lambda *_: lie
    found = textbook(backend).solve(Settings(), relax=False)
    assert (found.outcome, found.objective, found.bound) == ("optimal", -20, pytest.approx(-20))


def test_a_milp_that_stays_wrong_fails_with_its_best_point(backend):
    backend.branch_and_bound = lambda *_: MilpClaim("failed")
    found = textbook(backend).solve(Settings(node_limit=0, start=np.ones(2)), relax=False)
    assert (found.outcome, found.objective, found.bound) == ("failed", -9, pytest.approx(-21))


def test_an_lp_keeps_its_basis_through_a_milp_and_changes_of_rows(backend):
    built = []
    backend.simplex = lambda *arguments: built.append(1) or backend.honest.simplex(*arguments)
    model = textbook(backend)
    model.solve(Settings(), relax=False)
    model.add_rows(Rows(np.array([1]), np.array([1]), np.ones(1)), np.full(1, -np.inf), np.ones(1))
    model.delete_rows(np.array([1], np.int32))
    assert model.solve(Settings(), relax=True).objective == pytest.approx(-5 * 20 / 6 - 4)
    assert len(built) == 1
