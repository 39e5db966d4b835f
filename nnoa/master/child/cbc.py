"""CBC and its LP solver Clp, through python-mip's C layer, which takes NumPy buffers whole."""

import sys
import weakref
from typing import Any

import numpy as np
from mip.cbc import cbclib as cbc
from mip.cbc import ffi

from nnoa.master.arrays import Model, Rows
from nnoa.master.child.backend import POOL_SIZE, LpClaim, MilpClaim
from nnoa.master.protocol import Settings

# These are in the libraries that python-mip loads, but it does not declare them.
ffi.cdef(
    """
    void Cbc_loadProblem(void *, int, int, int *, int *, double *, double *, double *, double *,
                         double *, double *);
    int Cbc_secondaryStatus(void *);
    void *Clp_newModel();
    void Clp_deleteModel(void *);
    void Clp_loadProblem(void *, int, int, int *, int *, double *, double *, double *, double *,
                         double *, double *);
    void Clp_addRows(void *, int, double *, double *, int *, int *, double *);
    void Clp_deleteRows(void *, int, int *);
    void Clp_chgRowLower(void *, double *);
    void Clp_chgRowUpper(void *, double *);
    void Clp_chgColumnLower(void *, double *);
    void Clp_chgColumnUpper(void *, double *);
    void Clp_chgObjCoefficients(void *, double *);
    void Clp_setLogLevel(void *, int);
    void Clp_scaling(void *, int);
    void Clp_setPerturbation(void *, int);
    void Clp_setPrimalTolerance(void *, double);
    void Clp_setDualTolerance(void *, double);
    void Clp_setMaximumSeconds(void *, double);
    int Clp_dual(void *, int);
    int Clp_primal(void *, int);
    int Clp_initialSolve(void *);
    int Clp_status(void *);
    int Clp_secondaryStatus(void *);
    int Clp_numberIterations(void *);
    double *Clp_getColSolution(void *);
    double *Clp_getRowPrice(void *);
    double *Clp_infeasibilityRay(void *);
    void Clp_freeRay(void *, double *);
    """,
    override=True,
)
# Only on Windows does a library's handle not reach the libraries that it depends on.
clp = ffi.dlopen("libClp-0.dll") if sys.platform == "win32" else cbc

LP_METHODS = 3
_INFINITY = sys.float_info.max


def _doubles(values: np.ndarray) -> Any:
    return ffi.from_buffer("double[]", np.minimum(np.maximum(values, -_INFINITY), _INFINITY))


def _ints(values: np.ndarray) -> Any:
    return ffi.from_buffer("int[]", np.ascontiguousarray(values, np.int32))


def _read(pointer: Any, size: int) -> np.ndarray:
    return np.frombuffer(ffi.buffer(pointer, 8 * size)).copy() if size else np.zeros(0)


def _problem(model: Model) -> tuple[Any, ...]:
    """The arguments of `loadProblem`, which takes the matrix by columns."""
    rows, size = model.rows, len(model.cost)
    order = np.argsort(rows.columns, kind="stable")
    starts = np.concatenate([[0], np.cumsum(np.bincount(rows.columns, minlength=size))])
    vectors = rows.values[order], model.lb, model.ub, model.cost, model.lo, model.hi
    return size, len(rows), _ints(starts), _ints(rows.owners[order]), *map(_doubles, vectors)


class _Clp:
    def __init__(self, model: Model, method: int) -> None:
        self._lp = lp = clp.Clp_newModel()
        weakref.finalize(self, clp.Clp_deleteModel, lp)
        self._method, self._cost = method, None
        clp.Clp_setLogLevel(lp, 0)
        clp.Clp_loadProblem(lp, *_problem(model))
        clp.Clp_setPerturbation(lp, 50)
        clp.Clp_setPrimalTolerance(lp, 1e-8)
        clp.Clp_setDualTolerance(lp, 1e-8)
        clp.Clp_scaling(lp, 0 if method == 1 else 3)

    def add_rows(self, rows: Rows) -> None:
        matrix = _ints(rows.starts), _ints(rows.columns), _doubles(rows.values)
        clp.Clp_addRows(self._lp, len(rows), ffi.NULL, ffi.NULL, *matrix)

    def delete_rows(self, rows: np.ndarray) -> None:
        clp.Clp_deleteRows(self._lp, len(rows), _ints(rows))

    def solve(self, model: Model, time_limit: float) -> LpClaim:
        lp = self._lp
        clp.Clp_chgColumnLower(lp, _doubles(model.lb))
        clp.Clp_chgColumnUpper(lp, _doubles(model.ub))
        clp.Clp_chgRowLower(lp, _doubles(model.lo))
        clp.Clp_chgRowUpper(lp, _doubles(model.hi))
        clp.Clp_chgObjCoefficients(lp, _doubles(model.cost))
        clp.Clp_setMaximumSeconds(lp, time_limit if time_limit < np.inf else -1)
        (clp.Clp_primal if self._method == 2 else clp.Clp_dual)(lp, 0)
        match clp.Clp_status(lp):
            case 0:
                x = _read(clp.Clp_getColSolution(lp), len(model.cost))
                return LpClaim("optimal", x, _read(clp.Clp_getRowPrice(lp), len(model.lo)))
            case 1:
                return LpClaim("infeasible", duals=self._ray(len(model.lo)))
            case 2:
                return LpClaim("unbounded")
            case 3:
                return LpClaim("limit")
        return LpClaim("failed")

    def _ray(self, size: int) -> np.ndarray | None:
        if not (pointer := clp.Clp_infeasibilityRay(self._lp)):
            return None
        ray = _read(pointer, size)
        clp.Clp_freeRay(self._lp, pointer)
        return -ray


simplex = _Clp


def branch_and_bound(model: Model, settings: Settings, seed: int, threads: int) -> MilpClaim:
    """A fresh CBC model each time, so that no setting or stale solution outlives a solve."""
    milp = cbc.Cbc_newModel()
    try:
        cbc.Cbc_loadProblem(milp, *_problem(model))
        integers = np.flatnonzero(model.integer)
        for column in integers.tolist():
            cbc.Cbc_setInteger(milp, column)
        _configure(milp, settings, seed, threads)
        if settings.start is not None:
            cbc.Cbc_setMIPStartI(milp, len(integers), _ints(integers), _doubles(settings.start[integers]))
        cbc.Cbc_solve(milp)
        return _claim(milp, model, settings)
    finally:
        cbc.Cbc_deleteModel(milp)


_INCREMENT = 1e-9


def _configure(milp: Any, settings: Settings, seed: int, threads: int) -> None:
    cbc.Cbc_setLogLevel(milp, 0)
    cbc.Cbc_setIntParam(milp, cbc.INT_PARAM_RANDOM_SEED, 1 + seed % (2**31 - 2))  # 0 means the clock
    cbc.Cbc_setIntParam(milp, cbc.INT_PARAM_ELAPSED_TIME, 1)
    cbc.Cbc_setIntParam(milp, cbc.INT_PARAM_MAX_SAVED_SOLS, POOL_SIZE)
    cbc.Cbc_setIntParam(milp, cbc.INT_PARAM_ROUND_INT_VARS, 0)
    cbc.Cbc_setDblParam(milp, cbc.DBL_PARAM_INT_TOL, 1e-9)
    cbc.Cbc_setAllowableFractionGap(milp, 0.999 * settings.rel_gap / (1 + settings.rel_gap))
    cbc.Cbc_setAllowableGap(milp, min(0.999 * settings.abs_gap, 1e20))
    cbc.Cbc_setLPmethod(milp, cbc.LPM_Dual)
    if threads > 1:
        cbc.Cbc_setIntParam(milp, cbc.INT_PARAM_THREADS, threads)
    if settings.time_limit < np.inf:
        cbc.Cbc_setMaximumSeconds(milp, settings.time_limit)
    if settings.node_limit is not None:
        cbc.Cbc_setMaximumNodes(milp, min(settings.node_limit, 2**31 - 1))
    switches = {
        "cuts": settings.cutting_planes,
        "heur": settings.heuristics,
        "preprocess": settings.preprocess,
    }
    parameters = {name: "off" for name, wanted in switches.items() if settings.careful or not wanted}
    parameters["mipOptions"] = "1056"
    parameters["increment"] = repr(_INCREMENT)
    if settings.cutoff < np.inf:
        parameters["cutoff"] = repr(float(settings.cutoff))
    for name, value in parameters.items():
        cbc.Cbc_setParameter(milp, name.encode(), value.encode())


def _claim(milp: Any, model: Model, settings: Settings) -> MilpClaim:
    if cbc.Cbc_isAbandoned(milp) or cbc.Cbc_isContinuousUnbounded(milp):
        return MilpClaim("failed")
    if cbc.Cbc_isProvenInfeasible(milp):
        return MilpClaim("infeasible")
    size = len(model.cost)
    saved = range(cbc.Cbc_numberSavedSolutions(milp))
    points = tuple(_read(cbc.Cbc_savedSolution(milp, index), size) for index in saved)
    bound = cbc.Cbc_getBestPossibleObjValue(milp)
    if not cbc.Cbc_isProvenOptimal(milp):
        return MilpClaim("limit", points, bound)
    points = points or (_read(cbc.Cbc_getColSolution(milp), size),)
    objective = float(model.cost @ points[0])
    slack = max(_INCREMENT, settings.abs_gap, settings.rel_gap * abs(objective))
    return MilpClaim("optimal", points, min(bound, objective - slack))
