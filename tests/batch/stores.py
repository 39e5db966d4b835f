"""A family of small problems whose optima follow from arithmetic. Run it to fill a checkpoint."""

import itertools
import os
import signal
import sys
from pathlib import Path

import numpy as np
import torch

import nnoa
from nnoa.batch import local


class Loss(torch.nn.Module):
    """Squared distance from a target."""

    def __init__(self, weight=1.0, floor=1.0):
        super().__init__()
        self.weight, self.floor = torch.nn.Parameter(torch.tensor(weight)), floor

    def forward(self, x, target):
        return self.weight * (x - target).square().sum(-1) + self.floor


def build(loss=None, most=4):
    problem = nnoa.Problem()
    x = problem.variable("x", 3, 0, most, integer=True, labels=["a", "b", "c"])
    problem.add(x.sum() <= problem.parameter("budget", 6))
    problem.minimize(nnoa.call(loss or Loss(), x, problem.parameter("target", np.ones(3))))
    return problem


def stores(count, seed=0):
    rng = np.random.default_rng(seed)
    return [{"target": rng.uniform(0, 4, 3), "budget": int(rng.integers(2, 9))} for _ in range(count)]


def optimum(store, loss=None):
    points = np.array([p for p in itertools.product(range(5), repeat=3) if sum(p) <= store["budget"]], float)
    targets = torch.tensor(store["target"]).expand(len(points), 3)
    return (loss or Loss())(torch.tensor(points), targets).min().item()


def assert_solved(results, parameters, loss=None):
    assert [result.success for result in results] == [True] * len(parameters)
    expected = [optimum(store, loss) for store in parameters]
    np.testing.assert_allclose([result.objective for result in results], expected, rtol=2e-4, atol=2e-6)


def die_after(directory, stored):
    """Stores without end, until enough results are on disk and the process is killed."""
    for store in itertools.cycle(stores(10)):
        if len(list(Path(directory).glob("0*.json"))) >= stored:
            os.kill(os.getpid(), signal.SIGKILL)
        yield store


if __name__ == "__main__":
    local.IN_FLIGHT = 2
    build().solve_batch(die_after(sys.argv[1], 3), workers=1, checkpoint=sys.argv[1])
