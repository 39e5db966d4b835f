"""Judges answers by the cases and their reference values, never by a solver's word."""

from collections.abc import Iterable

from benchmarks.task import REL_GAP, Answer, Run, Task

# nnoa is held to what it promises. The peers' own tolerances are looser, or apply to scaled rows.
OWN_TOLERANCE, PEER_TOLERANCE = 1.01e-6, 1e-4
SLACK = 1e-5  # how far those tolerances and the rounding of references may move an objective, relatively
NEAR = 1e-3  # a value this close to the reference has reached it


def record(task: Task, answer: Answer, seconds: float, megabytes: float) -> Run:
    case = task.load()
    reference, optimal = task.reference()
    return Run(
        task=task,
        status=answer.status,
        seconds=seconds,
        megabytes=megabytes,
        sense=case.sense,
        objective=None if answer.x is None else case.objective(answer.x),
        violation=None if answer.x is None else case.violation(answer.x),
        claimed=answer.objective,
        bound=answer.bound,
        reference=reference,
        reference_is_optimal=optimal,
        progress=answer.progress,
        note=answer.note,
    )


def feasible(run: Run) -> bool:
    tolerance = OWN_TOLERANCE if run.task.program == "nnoa" else PEER_TOLERANCE
    return run.violation is not None and run.violation <= tolerance


def _excess(run: Run, value: float, target: float) -> float:
    """How much worse `value` is than `target`, relative to it."""
    return run.sign * (value - target) / max(1.0, abs(target))


def _problem(run: Run) -> str:
    return run.task.name.replace("opaque-", "promo-")


class Judge:
    """A listed optimum is the truth. Without one, claims must stand against every checked point."""

    def __init__(self, runs: Iterable[Run]) -> None:
        self._best: dict[str, float] = {}
        for run in runs:
            if run.objective is not None and run.violation is not None and run.violation <= OWN_TOLERANCE:
                known = self._best.get(_problem(run), run.objective)
                self._best[_problem(run)] = run.sign * min(run.sign * known, run.sign * run.objective)

    def best(self, run: Run) -> float | None:
        if run.reference_is_optimal:
            return run.reference
        values = [value for value in (run.reference, self._best.get(_problem(run))) if value is not None]
        return min(values, key=lambda value: run.sign * value, default=None)

    def fault(self, run: Run) -> str | None:
        """What is wrong with an answer, if anything."""
        best, objective = self.best(run), run.objective
        if run.status in ("optimal", "converged") and objective is None:
            return "success without a point"
        if objective is not None and not feasible(run):
            return f"the point violates a constraint by {run.violation:.2g}"
        if objective is not None and run.claimed is not None:  # noqa: SIM102
            if not abs(_excess(run, run.claimed, objective)) <= SLACK:
                return f"reports {run.claimed:.9g} for a point worth {objective:.9g}"
        if best is None:
            return None
        if run.status == "infeasible" or (run.status == "unbounded" and run.reference_is_optimal):
            return f'"{run.status}", but the best value is {best:.9g}'
        if run.bound is not None and _excess(run, run.bound, best) > SLACK:
            return f"the bound {run.bound:.9g} cuts off {best:.9g}"
        excess = 0.0 if objective is None else _excess(run, objective, best)
        if run.status == "optimal" and excess > REL_GAP + SLACK:
            return f'"optimal" at {objective:.9g}, but the best value is {best:.9g}'
        if run.reference_is_optimal and excess < -NEAR:
            return f"{objective:.9g} is better than the listed optimum {best:.9g}"
        return None

    def solved(self, run: Run) -> bool:
        return run.status == "optimal" and run.seconds <= run.task.limit and self.fault(run) is None

    def charged(self, run: Run) -> float:
        """The time to a proved optimum; any other outcome counts as the limit."""
        return run.seconds if self.solved(run) else run.task.limit

    def shortfall(self, run: Run) -> float | None:
        """How much worse the run's point is than the reference (or else the best known), relatively."""
        target = self.best(run) if run.reference is None else run.reference
        if run.objective is None or target is None or not feasible(run):
            return None
        return _excess(run, run.objective, target)

    def reached(self, run: Run) -> float | None:
        """When the run first came near the reference, provided that its checked point is."""
        shortfall = self.shortfall(run)
        if shortfall is None or run.objective is None or shortfall > NEAR:
            return None
        target = run.objective if run.reference is None else run.reference
        return min(
            (at for at, value in run.progress if _excess(run, value, target) <= NEAR), default=run.seconds
        )
