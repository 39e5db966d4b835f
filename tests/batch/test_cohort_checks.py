"""What the stores of a batch share: a proof of convexity, a check of their plans, and matrices."""

import gc
import itertools
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from pytest import approx
from torch.nn.functional import softplus

import nnoa
from nnoa.model.compile import Compiler
from nnoa.oracle import joint
from tests.batch.stores import assert_solved, build, optimum, stores


def bowl(x, target):
    return torch.logsumexp(torch.cat([x - target, 2 * (target - x)], -1), -1)


@pytest.fixture
def joint_proofs(monkeypatch):
    made, repeated = [], joint._Repeated
    monkeypatch.setattr(joint, "_Repeated", lambda *args: made.append(args) or repeated(*args))
    return made


def test_one_proof_serves_all_contexts(alone, joint_proofs):
    results = build(bowl).solve_batch(stores(8), workers=1)
    assert_solved(results, stores(8), bowl)
    assert joint_proofs and not alone and {result.convexity for result in results} == {"proved"}


@pytest.mark.parametrize("odd", [None, 0, 7])
def test_a_proof_covers_the_whole_range_of_the_contexts(joint_proofs, odd):
    """The square of a convex function is convex only while that is not negative."""

    def ring(x, target):
        return (bowl(x, 2.0) + target[..., 0]).square() + 1

    parameters = stores(8)
    for store in parameters:
        store["target"][0] += 6
    if odd is not None:
        parameters[odd] = {"target": [-3.3, 0, 0], "budget": 8}
    results = build(ring).solve_batch(parameters, workers=1)
    assert_solved(results, parameters, ring)
    assert [result.convexity != "proved" for result in results] == [place == odd for place in range(8)]
    assert bool(joint_proofs) == (odd is None)


def test_the_first_stores_context_does_not_decide_what_the_others_read(alone):
    def masked(x, target):
        return bowl(x * target, 1.0)

    parameters = [{"target": mask, "budget": 5} for mask in itertools.product([0.0, 0.7], repeat=3)][1:] * 2
    assert_solved(build(masked).solve_batch(parameters, workers=1), parameters, masked)
    assert not alone


def test_an_integer_context_picks_each_stores_own_entries(alone):
    table = torch.tensor([[0.2, 3.1, 1.0], [2.6, 0.3, 0.9], [1.4, 1.2, 3.7]], dtype=torch.float64)
    problem = nnoa.Problem()
    x = problem.variable("x", 3, 0, 4, integer=True)
    problem.add(x.sum() <= problem.parameter("budget", 6))
    problem.minimize(nnoa.call(lambda x, row: bowl(x, table[row]), x, problem.parameter("row", np.array(0))))
    parameters = [{"row": np.array(place % 3), "budget": 2 + place} for place in range(8)]
    best = [optimum(store | {"target": table[store["row"]].tolist()}, bowl) for store in parameters]
    assert [result.objective for result in problem.solve_batch(parameters, workers=1)] == approx(best)
    assert not alone


class Remembering(torch.nn.Module):
    """Keeps a tensor for each size of batch."""

    def __init__(self):
        super().__init__()
        self.ones = {}

    def forward(self, x, target):
        return bowl(x * self.ones.setdefault((len(x), x.dtype), torch.ones_like(x)), target)


def writes_in_place(x, target):
    moved = torch.zeros(x.shape, dtype=x.dtype)
    moved[:] = x - target
    return bowl(moved, 0.0)


def mapped_by_a_loop(x, target):
    return bowl(x.clone().addcmul_(target, -torch.ones_like(x)), 0.0)


@pytest.mark.parametrize(
    "module", [lambda x, target: bowl(x, target[0]), Remembering(), writes_in_place, mapped_by_a_loop]
)
def test_plans_are_checked_however_the_module_is_written(alone, module):
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = build(module).solve_batch(stores(8), workers=1)
    assert_solved(results, stores(8), bowl)
    assert not alone and not [warning for warning in caught if warning.category is UserWarning]


@pytest.mark.parametrize("hooked", [False, True])
def test_a_module_is_mapped_unless_it_keeps_tensors(monkeypatch, alone, hooked):
    layer, seen, mapped, vmap = torch.nn.Linear(3, 3), [], [], torch.vmap
    layer.load_state_dict({"weight": torch.eye(3), "bias": torch.zeros(3)})
    if hooked:
        layer.register_forward_hook(lambda layer, x, y: seen.append(y.detach()))
    monkeypatch.setattr(torch, "vmap", lambda *args: mapped.append(args) or vmap(*args))
    results = build(lambda x, target: bowl(layer(x), target)).solve_batch(stores(8), workers=1)
    assert_solved(results, stores(8), bowl)
    assert not alone and bool(mapped) != hooked
    assert not hooked or torch.cat(seen).max() >= max(result.x.max() for result in results)


def test_a_branch_on_the_context_is_taken_for_each_store():
    def either(x, target):
        return bowl(x, target) if target[0, 0] > 2 else softplus(bowl(x, 4 - target))

    assert_solved(build(either).solve_batch(stores(8), workers=1), stores(8), either)


def shop():
    problem = nnoa.Problem()
    x = problem.variable("x", 3, 0, 4, integer=True)
    problem.add(problem.parameter("price", np.ones(3)) @ x <= problem.parameter("budget", 6))
    stretched = problem.parameter("stretch", np.ones(3)) * x
    loss = nnoa.call(bowl, stretched, problem.parameter("target", np.ones(3)))
    problem.add(problem.parameter("weight", 1.0) * loss <= 50)
    problem.minimize(loss)
    return problem, x


def test_forms_share_only_the_matrices_that_are_equal():
    problem, _ = shop()
    compiler = Compiler(problem._registry, problem._objective, 1.0)
    changes = [{}, {"budget": 2}, {"price": [1, 0, 3]}, {"stretch": [2, 0, 1]}, {"weight": 0}, {"weight": 3}]
    forms = [compiler(change) for change in changes]
    assert forms[0].matrix is forms[1].matrix and forms[0].calls[0].inputs is forms[2].calls[0].inputs
    for form, change in zip(forms, changes, strict=True):
        assert form.matrix.toarray().tolist() == [change.get("price", [1, 1, 1]), [0, 0, 0]]
        assert form.calls[0].inputs.diagonal().tolist() == change.get("stretch", [1, 1, 1])
        assert form.output_matrix.toarray().tolist() == [[0], [change.get("weight", 1)]]


def test_a_compiler_keeps_no_matrix_but_the_last():
    def held():
        gc.collect()
        return sum(type(each) is sp.csr_array for each in gc.get_objects())

    problem, _ = shop()
    compiler = Compiler(problem._registry, problem._objective, 1.0)
    compiler()
    before = held()
    for size in range(2, 50):
        compiler({"price": [size, 1, 1], "stretch": [size, 1, 1], "weight": size})
    assert held() <= before


@pytest.mark.parametrize("between_batches", [True, False])
def test_a_problem_may_change_between_stores(between_batches):
    (problem, x), parameters = shop(), stores(16)

    def reading():
        yield from parameters[:8]
        problem.add(x.sum() <= 2)
        yield from parameters[8:]

    source = reading()
    first = problem.solve_batch(itertools.islice(source, 8), workers=1) if between_batches else []
    results = [*first, *problem.solve_batch(source, workers=1)]
    assert_solved(results, parameters[:8] + [store | {"budget": 2} for store in parameters[8:]], bowl)
