"""The exact MILP of a ReLU network, as OMLT builds it (big-M from interval bounds), on SciPy's HiGHS."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp
from torch import nn

from benchmarks.case import Case
from benchmarks.neural import Shifted
from benchmarks.task import REL_GAP, Answer, Task

STATUSES = {0: "optimal", 1: "time_limit", 2: "infeasible", 3: "unbounded"}


def solve(case: Case, task: Task) -> Answer:
    if not isinstance(case.f, Shifted) or not any(isinstance(m, nn.ReLU) for m in case.f.modules()):
        raise ValueError(f"{case.name} is not a ReLU network")
    linear = (module for module in case.f.modules() if isinstance(module, nn.Linear))
    *hidden, (last, last_bias) = [(layer.weight.numpy(), layer.bias.numpy()) for layer in linear]

    # Columns: z, then for each hidden layer its activations and its on/off flags.
    n = len(case.lb)
    size = n + 2 * sum(len(bias) for _, bias in hidden)
    columns = sp.eye_array(size, format="csr")
    lb, ub, integer = np.zeros(size), np.ones(size), np.zeros(size, bool)
    lb[:n], ub[:n], integer[:n] = case.lb, case.ub, case.integer
    rows = [LinearConstraint(case.A @ columns[:n], case.lo, case.hi)]
    inputs, free = np.arange(n), n
    for weight, bias in hidden:
        units, flags = free + np.arange(2 * len(bias)).reshape(2, -1)
        middle = weight @ (lb[inputs] + ub[inputs]) / 2 + bias
        radius = abs(weight) @ (ub[inputs] - lb[inputs]) / 2
        low, high = middle - radius, middle + radius
        ub[units], integer[flags] = np.maximum(high, 0), True
        lift = columns[units] - sp.csr_array(weight) @ columns[inputs]
        rows += [
            LinearConstraint(lift, lb=bias),
            LinearConstraint(lift - sp.diags_array(low) @ columns[flags], ub=bias - low),
            LinearConstraint(columns[units] - sp.diags_array(high) @ columns[flags], ub=0),
        ]
        inputs, free = units, flags[-1] + 1

    cost = case.c @ columns[:n] + case.f.scale * last[0] @ columns[inputs]
    offset = float(case.const + case.f.scale * last_bias[0] - case.f.level)
    options = {"time_limit": task.limit, "mip_rel_gap": REL_GAP}
    found = milp(cost, integrality=integer, bounds=Bounds(lb, ub), constraints=rows, options=options)
    status = STATUSES.get(found.status, "failed")
    if found.x is None:
        return Answer(status)
    return Answer(status, found.x[:n], bound=found.mip_dual_bound + offset)
