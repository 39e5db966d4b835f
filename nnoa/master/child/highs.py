"""HiGHS, through highspy."""

import highspy
import numpy as np

from nnoa.master.arrays import Model, Rows
from nnoa.master.child.backend import POOL_SIZE, LpClaim, MilpClaim
from nnoa.master.protocol import Outcome, Settings

LP_METHODS = 3

_Status = highspy.HighsModelStatus
_OUTCOMES: dict[highspy.HighsModelStatus, Outcome] = {
    _Status.kOptimal: "optimal",
    _Status.kInfeasible: "infeasible",
    _Status.kObjectiveBound: "infeasible",
    _Status.kUnbounded: "unbounded",
    _Status.kUnboundedOrInfeasible: "unbounded",
    _Status.kTimeLimit: "limit",
    _Status.kIterationLimit: "limit",
    _Status.kSolutionLimit: "limit",
}


def _load(model: Model, **options: bool | int | float | str) -> highspy.Highs:
    highs = highspy.Highs()
    _set(highs, output_flag=False, small_matrix_value=1e-12, large_matrix_value=np.inf, **options)
    highs.addVars(len(model.cost), model.lb, model.ub)
    highs.changeColsCost(len(model.cost), np.arange(len(model.cost), dtype=np.int32), model.cost)
    _add_rows(highs, model.rows, model.lo, model.hi)
    return highs


def _set(highs: highspy.Highs, **options: bool | int | float | str) -> None:
    for name, value in options.items():
        highs.setOptionValue(name, value)  # an older HiGHS ignores the options that it lacks


def _add_rows(highs: highspy.Highs, rows: Rows, lo: np.ndarray, hi: np.ndarray) -> None:
    status = highs.addRows(len(rows), lo, hi, len(rows.values), rows.starts[:-1], rows.columns, rows.values)
    if status == highspy.HighsStatus.kError:
        raise ArithmeticError("HiGHS refused a row: a side or a coefficient is too large")


_threads = 1


def _run(highs: highspy.Highs, time_limit: float, threads: int | None = None) -> Outcome:
    global _threads
    if threads not in (None, _threads):  # the process has one scheduler, of a fixed size
        highspy.Highs.resetGlobalScheduler(True)
        _threads = threads or 1
    _set(highs, threads=_threads, time_limit=highs.getRunTime() + time_limit)  # its clock runs on
    highs.run()
    return _OUTCOMES.get(highs.getModelStatus(), "failed")


class _Simplex:
    def __init__(self, model: Model, method: int) -> None:
        self._highs = _load(
            model,
            presolve="on" if method == 2 else "off",
            simplex_strategy=4 if method == 1 else 1,  # primal, or dual
            primal_feasibility_tolerance=1e-8,
            dual_feasibility_tolerance=1e-8,
        )
        self._sent = model.variant(lo=model.lo.copy(), hi=model.hi.copy())

    def add_rows(self, rows: Rows) -> None:
        free, sent = np.full(len(rows), np.inf), self._sent
        _add_rows(self._highs, rows, -free, free)
        sent.lo, sent.hi = np.concatenate([sent.lo, -free]), np.concatenate([sent.hi, free])

    def delete_rows(self, rows: np.ndarray) -> None:
        self._highs.deleteRows(len(rows), rows)
        self._sent.lo, self._sent.hi = np.delete(self._sent.lo, rows), np.delete(self._sent.hi, rows)

    def solve(self, model: Model, time_limit: float) -> LpClaim:
        highs, sent = self._highs, self._sent
        columns = np.flatnonzero((model.lb != sent.lb) | (model.ub != sent.ub)).astype(np.int32)
        highs.changeColsBounds(len(columns), columns, model.lb[columns], model.ub[columns])
        columns = np.flatnonzero(model.cost != sent.cost).astype(np.int32)
        highs.changeColsCost(len(columns), columns, model.cost[columns])
        for row in np.flatnonzero((model.lo != sent.lo) | (model.hi != sent.hi)).tolist():
            highs.changeRowBounds(row, model.lo[row], model.hi[row])
        self._sent = model.variant(lo=model.lo.copy(), hi=model.hi.copy())
        outcome = _run(highs, time_limit)
        if outcome == "optimal":
            solution = highs.getSolution()
            return LpClaim(outcome, np.array(solution.col_value), np.array(solution.row_dual))
        if outcome == "infeasible":
            _, found, ray = highs.getDualRay()  # type: ignore[attr-defined]
            return LpClaim(outcome, duals=np.array(ray) if found else None)
        return LpClaim(outcome)


simplex = _Simplex


def branch_and_bound(model: Model, settings: Settings, seed: int, threads: int) -> MilpClaim:
    highs = _load(
        model,
        random_seed=seed % 2**31,
        mip_rel_gap=float(settings.rel_gap),
        mip_abs_gap=float(settings.abs_gap),
        objective_bound=float(settings.cutoff),
        mip_improving_solution_save=True,
        mip_feasibility_tolerance=1e-9 if settings.careful else 1e-7,
        presolve="on" if settings.preprocess and not settings.careful else "off",
        mip_heuristic_run_feasibility_jump=False,
    )
    if settings.node_limit is not None:
        _set(highs, mip_max_nodes=int(min(settings.node_limit, 2**31 - 1)))
    if not settings.heuristics:
        _set(highs, mip_heuristic_effort=0.0, mip_heuristic_run_rins=False, mip_heuristic_run_rens=False)
    integers = np.flatnonzero(model.integer).astype(np.int32)
    highs.changeColsIntegrality(len(integers), integers, np.ones(len(integers), np.uint8))
    outcome = _run(highs, settings.time_limit, threads)
    if outcome not in ("optimal", "limit"):
        return MilpClaim(outcome)
    best = highs.getSolution()
    found = [best] * best.value_valid + highs.getSavedMipSolutions()[::-1][:POOL_SIZE]
    return MilpClaim(
        outcome, tuple(np.array(point.col_value) for point in found), highs.getInfo().mip_dual_bound
    )
