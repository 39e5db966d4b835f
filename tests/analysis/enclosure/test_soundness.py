"""No point of a box escapes its enclosure, and the test notices when one does."""

import numpy as np
import pytest
import torch

from nnoa.analysis.enclosure import backward, forward, relax, stationary
from nnoa.analysis.tape.evaluate import evaluate
from nnoa.graph.lowering import curves
from tests.analysis.enclosure.graphs import JUMPING, KINKED, PARTIAL, SMOOTH, boxes, draw, tape_of

RULES = len(SMOOTH + KINKED + PARTIAL + JUMPING)
ENCLOSERS = {"forward": forward.enclose, "backward": backward.enclose}


def escapes(function, inputs, enclose, seed, dtype=torch.float64, tape_dtype=torch.float64):
    """How many values lie outside, at corners, at random points, and on climbs towards the planes."""
    tape, columns = tape_of(function, inputs, dtype, tape_dtype)
    lo, hi = (end.to(dtype).to(tape_dtype).double() for end in boxes(seed, inputs))
    found = enclose(tape, lo[:, columns].to(tape_dtype), hi[:, columns].to(tape_dtype))
    generator = torch.Generator().manual_seed(seed)
    t = torch.rand((24, *lo.shape), generator=generator, dtype=torch.float64) * 2 - 1
    t[:8] = t[:8].sign()
    aim = torch.randn((24, *found.lo.shape), generator=generator, dtype=torch.float64) ** 5
    count, half = 0, (hi - lo) / 2
    for step in 0.5 * 0.6 ** np.arange(8):
        x = (lo + half * (1 + t.requires_grad_())).clamp(lo, hi).to(dtype)
        y = function(x.flatten(0, 1)).unflatten(0, x.shape[:2]).double()
        at = ((x - lo) / half - 1).nan_to_num(0, 0, 0)[..., None, columns]
        below, above = (side.intercept + (side.slopes * at).sum(-1) for side in (found.lower, found.upper))
        outside = (y < below) | (y > above) | (y < found.lo) | (y > found.hi) | found.empty[:, None]
        count += int(outside[y.isfinite().all(-1)].sum())
        rise = y - (found.upper.slopes * t[..., None, columns]).sum(-1)
        (slope,) = torch.autograd.grad((aim * rise).nan_to_num(0, 0, 0).sum(), t)
        t = (t.detach() + step * slope.nan_to_num().sign()).clamp(-1, 1)
    return count


def sweep(seeds, enclose, dtype=torch.float64, tape_dtype=torch.float64):
    return [seed for seed in seeds if escapes(*draw(seed, dtype), enclose, seed, dtype, tape_dtype)]


@pytest.mark.parametrize("enclose", ENCLOSERS.values(), ids=ENCLOSERS)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("lap", [0, *(pytest.param(lap, marks=pytest.mark.slow) for lap in (1, 2, 3))])
def test_no_point_escapes(enclose, dtype, lap):
    assert sweep(range(lap * RULES, (lap + 1) * RULES), enclose, dtype) == []


@pytest.mark.parametrize("enclose", ENCLOSERS.values(), ids=ENCLOSERS)
def test_a_tape_in_float32_allows_for_its_own_rounding(enclose):
    assert sweep(range(RULES), enclose, torch.float64, torch.float32) == []


def _narrowed(rule):
    def wrong(*arguments):
        found = rule(*arguments)
        return found._replace(radius=0.98 * found.radius)

    return wrong


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("_relu", torch.relu),
        ("_smooth", torch.exp),
        ("_product", lambda x: x * x.flip(1)),
        ("_staircase", torch.floor),
        ("_select", lambda x: torch.where(x > 0, 1.0, 0 * x)),
    ],
)
def test_a_rule_that_is_slightly_wrong_is_caught(monkeypatch, name, function):
    assert escapes(function, 2, forward.enclose, 0) == 0
    monkeypatch.setattr(relax, name, _narrowed(getattr(relax, name)))
    assert escapes(function, 2, forward.enclose, 0) > 0


def test_a_misplaced_tangent_is_caught(monkeypatch):
    monkeypatch.setitem(stationary.STATIONARY, curves.EXP, lambda m, lo, hi: [m.log() + 0.1])
    assert escapes(torch.exp, 2, forward.enclose, 0) > 0


@pytest.mark.parametrize("enclose", ENCLOSERS.values(), ids=ENCLOSERS)
@pytest.mark.parametrize(
    "function",
    [
        lambda x: (x + 1000) - 1000,
        lambda x: (x + 1000) + (x.flip(1) - 1000),
        lambda x: (x.tanh() * 1e-3 + 100) * 2 - 200,
        lambda x: x * 1000.001 - x * 1000,
        lambda x: (x.repeat(1, 40) + 1000) - 1000,
    ],
)
def test_the_rounding_of_numbers_that_cancel_is_allowed_for(function, enclose):
    assert escapes(function, 2, enclose, 0, torch.float32) == 0


@pytest.mark.parametrize("enclose", ENCLOSERS.values(), ids=ENCLOSERS)
@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.sqrt().cumsum(1)[:, :1] + x[:, 1:],
        lambda x: torch.nn.functional.avg_pool1d(x.log()[:, None], 1)[:, :, 0] + x[:, 1:],
        lambda x: torch.cat([x[:, :1].sqrt(), x[:, :1]], 1).gather(1, (x[:, 1:] > 0).long()),
        lambda x: torch.where(x > 0, x.sqrt(), x),
        lambda x: torch.where(x > 0, x**1.5, -x),
    ],
    ids=["running sum", "pooling", "lookup", "root", "power"],
)
def test_a_nan_that_the_module_leaves_aside_rules_out_no_point(function, enclose):
    assert escapes(function, 2, enclose, 0) == 0


def test_a_nan_that_a_running_sum_passes_on_empties_the_box():
    tape, _ = tape_of(lambda x: x.sqrt().cumsum(1)[:, 1:], 2)
    assert forward.enclose(tape, tape.tensor([[1, -2]]), tape.tensor([[2, -1]])).empty.all()


def test_float32_escapes_an_enclosure_that_allows_only_for_float64():
    def careless(tape, lo, hi):
        return forward.enclose(type(tape)(tape.layers, 1e-15, tape.dtype, tape.device), lo, hi)

    assert escapes(torch.tanh, 2, careless, 0, torch.float32) > 0


@pytest.mark.parametrize("enclose", ENCLOSERS.values(), ids=ENCLOSERS)
@pytest.mark.parametrize("seed", range(len(SMOOTH)))
def test_the_error_shrinks_with_the_square_of_the_width(enclose, seed):
    function, inputs = draw(seed, rules=SMOOTH)
    tape, columns = tape_of(function, inputs)
    half = torch.tensor([[1e-3], [1e-4]], dtype=torch.float64).expand(-1, len(columns))
    found = enclose(tape, 0.3 - half, 0.3 + half)
    wide, narrow = (found.upper.intercept - found.lower.intercept).sum(1)
    assert narrow <= wide / 90 + 1e-12 * (1 + found.hi.abs().sum())


@pytest.mark.parametrize("seed", range(RULES))
def test_a_tape_computes_what_the_module_does(seed):
    function, inputs = draw(seed)
    tape, columns = tape_of(function, inputs)
    x = torch.tensor(np.random.default_rng(seed).normal(size=(20, inputs)))
    expected = function(x)
    known = expected.abs().amax(1) < 1e6
    np.testing.assert_allclose(evaluate(tape, x[:, columns])[known], expected[known], rtol=1e-6, atol=1e-7)
