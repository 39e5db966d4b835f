"""SHOT on CBC. It reads the algebra from the OSiL file, and is told that the problem is convex."""

import numpy as np
import SHOTpy

from benchmarks.case import Case
from benchmarks.task import ABS_GAP, REL_GAP, Answer, Task

STATUSES = {
    "AbsoluteGap": "optimal",
    "RelativeGap": "optimal",
    "InfeasibleProblem": "infeasible",
    "UnboundedProblem": "unbounded",
    "TimeLimit": "time_limit",
}


def solve(case: Case, task: Task) -> Answer:
    solver = SHOTpy.Solver()
    settings = {
        "Dual.MIP.Solver": SHOTpy.MIPSolver.Cbc,
        "Dual.MIP.NumberOfThreads": 1,
        "Model.Convexity.AssumeConvex": case.convex,
        "Output.Console.LogLevel": 6,
        "Termination.ObjectiveGap.Absolute": ABS_GAP,
        "Termination.ObjectiveGap.Relative": REL_GAP,
        "Termination.TimeLimit": float(task.limit),
    }
    for name, value in settings.items():
        solver.updateSetting(name, value)
    solver.updateLogLevels()
    if not solver.setProblem(task.source):
        raise ValueError(f"SHOT cannot read {task.name}")
    solver.solveProblem()
    reason = solver.getTerminationReason().name
    status = STATUSES.get(reason, "stopped")
    if solver.getModelReturnStatus() == SHOTpy.ModelReturnStatus.OptimalGlobal:
        status = "optimal"
    if not solver.hasPrimalSolution():
        return Answer(status, note=reason)
    x = np.array(solver.getPrimalSolution().point[: len(case.lb)])
    return Answer(status, x, solver.getPrimalBound(), solver.getGlobalDualBound(), note=reason)
