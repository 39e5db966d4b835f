"""CBC and its LP solver Clp, through python-mip's C layer, which takes NumPy buffers whole."""

import re
import sys
import time
import weakref
from typing import Any

import numpy as np
from mip.cbc import cbclib as cbc
from mip.cbc import ffi

from nnoa.master.arrays import Model, Rows
from nnoa.master.child.backend import POOL_SIZE, LpClaim, MilpClaim, has_big_m
from nnoa.master.protocol import Settings

# These are in the libraries that python-mip loads, but it does not declare them.
_DECLARATIONS = """
    void Cbc_loadProblem(void *, int, int, int *, int *, double *, double *, double *, double *,
                         double *, double *);
    typedef struct {
        int size, kind; double seconds, primal, dual, gap; int nodes, has_incumbent, has_bound; char *source;
    } Cbc_ProgressInfo;
    void Cbc_setProgressCallback(void *, int (*)(void *, Cbc_ProgressInfo *, void *), void *);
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
    int Clp_status(void *);
    int Clp_secondaryStatus(void *);
    double *Clp_getColSolution(void *);
    double *Clp_getRowPrice(void *);
    double *Clp_infeasibilityRay(void *);
    void Clp_freeRay(void *, double *);
"""
ffi.cdef(_DECLARATIONS, override=True)
# Only on Windows does a library's handle not reach the libraries that it depends on.
clp = ffi.dlopen("libClp-0.dll") if sys.platform == "win32" else cbc
for _name in re.findall(r"(\w+_\w+)\(", _DECLARATIONS):  # A missing one must show now, and not mid-search.
    getattr(clp if _name.startswith("Clp") else cbc, _name)

LP_METHODS = 3
# "cuts off" misses these. Lift-and-project aborts the process on a free column.
_CUTS_LEFT_ON = "lift", "reduce2", "GMI", "zeroHalf", "twoMir", "implied", "oddwheel", "probing"
_INFINITY = sys.float_info.max
_FAINT = 1e-6
_INCREMENT = 1e-9  # CBC prunes what is not this much better than its incumbent; its default is 1e-4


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
        self._run = clp.Clp_primal if method == 2 else clp.Clp_dual
        self._scaling = 0 if method == 1 else 3
        clp.Clp_setLogLevel(lp, 0)
        clp.Clp_loadProblem(lp, *_problem(model))
        clp.Clp_setPerturbation(lp, 50)
        clp.Clp_setPrimalTolerance(lp, 1e-8)
        clp.Clp_setDualTolerance(lp, 1e-8)
        clp.Clp_scaling(lp, self._scaling)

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
        run, self._run = self._run, clp.Clp_dual
        run(lp, 0)
        if clp.Clp_status(lp) == 0 and clp.Clp_secondaryStatus(lp) in (2, 3, 4):  # optimal only as scaled
            clp.Clp_scaling(lp, 0)
            clp.Clp_dual(lp, 0)
            clp.Clp_scaling(lp, self._scaling)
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


class _Progress:
    """The bound that CBC reports as it goes. The one that it gives at the end cannot be used.

    After a stop on the gap that one is the objective itself. And CBC takes an LP or a preprocessing
    pass that its time limit has cut short for infeasible, so nothing said near that limit counts.
    """

    def __init__(self, time_limit: float) -> None:
        self.bound = -np.inf
        self._trusted_until = time.monotonic() + 0.95 * time_limit

    @property
    def late(self) -> bool:
        return time.monotonic() >= self._trusted_until

    def report(self, info: Any) -> bool:
        """Take note of a report. True asks CBC to stop."""
        if self.late:
            return True
        if info.has_bound and ffi.string(info.source) != b"final":
            self.bound = info.dual
        return False


@ffi.callback("int(void *, Cbc_ProgressInfo *, void *)")
def _on_progress(_: Any, info: Any, progress: Any) -> bool:
    return ffi.from_handle(progress).report(info)


def branch_and_bound(model: Model, settings: Settings, seed: int, threads: int) -> MilpClaim:
    """A fresh CBC model each time, so that no setting or stale solution outlives a solve."""
    progress = _Progress(settings.time_limit)
    handle = ffi.new_handle(progress)
    milp = cbc.Cbc_newModel()
    try:
        cbc.Cbc_loadProblem(milp, *_problem(model))
        for column in np.flatnonzero(model.integer).tolist():
            cbc.Cbc_setInteger(milp, column)
        _configure(milp, settings, seed, threads)
        _set(milp, _strategy(settings, has_big_m(model)) | _numerics(model))
        cbc.Cbc_setProgressCallback(milp, _on_progress, handle)
        cbc.Cbc_solve(milp)
        return _claim(milp, model, settings, progress)
    finally:
        cbc.Cbc_deleteModel(milp)


def _set(milp: Any, parameters: dict[str, object]) -> None:
    for name, value in parameters.items():
        cbc.Cbc_setParameter(milp, name.encode(), str(value).encode())


def _configure(milp: Any, settings: Settings, seed: int, threads: int) -> None:
    cbc.Cbc_setLogLevel(milp, 0)
    cbc.Cbc_setLPmethod(milp, cbc.LPM_Dual)
    cbc.Cbc_setIntParam(milp, cbc.INT_PARAM_RANDOM_SEED, 1 + seed % (2**31 - 2))  # 0 means the clock
    cbc.Cbc_setIntParam(milp, cbc.INT_PARAM_ELAPSED_TIME, 1)
    cbc.Cbc_setIntParam(milp, cbc.INT_PARAM_MAX_SAVED_SOLS, POOL_SIZE)
    cbc.Cbc_setIntParam(milp, cbc.INT_PARAM_NUMBER_BEFORE, 2)  # strong branchings before pseudocosts
    cbc.Cbc_setIntParam(milp, cbc.INT_PARAM_ROUND_INT_VARS, 0)
    # With its default of 1e-6, CBC discards a node whose big-M flag is nearly whole, unexplored.
    cbc.Cbc_setDblParam(milp, cbc.DBL_PARAM_INT_TOL, 1e-9)
    # CBC's relative gap is of the larger of bound and objective, and it may round both gaps up.
    cbc.Cbc_setAllowableFractionGap(milp, 0.999 * (1 - 1 / (1 + settings.rel_gap)))
    cbc.Cbc_setAllowableGap(milp, min(0.999 * settings.abs_gap, 1e20))
    _set(milp, {"increment": _INCREMENT, "progressMinChange": 1e-7, "progressInterval": 0.05})
    if threads > 1:
        cbc.Cbc_setIntParam(milp, cbc.INT_PARAM_THREADS, threads)
    if settings.time_limit < np.inf:
        cbc.Cbc_setMaximumSeconds(milp, settings.time_limit)
    if settings.node_limit is not None:
        cbc.Cbc_setMaximumNodes(milp, min(settings.node_limit, 2**31 - 1))
    if settings.cutoff < np.inf:
        _set(milp, {"cutoff": float(settings.cutoff)})  # as text, to keep all its digits


def _strategy(settings: Settings, big_m: bool) -> dict[str, object]:
    """CBC's defaults suit one long solve. On masters they spend most of the time before the first node."""
    # The default mipOptions, 1057, also shrinks each node's LP, which loses optima under big-M rows.
    parameters: dict[str, object] = {"mipOptions": 1056, "depthMiniBab": -999, "preprocess": "off"}
    parameters |= dict.fromkeys(("cuts", "heur", "Vnd", *_CUTS_LEFT_ON), "off")
    parameters |= {"hotStartMaxIts": 20, "strongBoostRows": 0, "strongBoostSize": 0}
    if settings.careful:
        return parameters | {"preRootLPStrenghtening": "off", "nodeBoundProp": "off"}
    if settings.cutting_planes:
        parameters |= dict.fromkeys(("gomory", "mixed", "flow", "knapsack", "clique"), "root")
        parameters["passCuts"] = 5
    if settings.plunging and not big_m:
        # Clp's own depth-first search takes a node several times faster than CBC does.
        parameters["depthMiniBab"] = 1 if settings.cutting_planes else -12
    if settings.heuristics and settings.cutoff == np.inf:  # no point is known yet
        parameters["DivingCoefficient"] = "on"
    return parameters


def _numerics(model: Model) -> dict[str, object]:
    """Clp scales by geometric means, so a few faint entries make it lose the optimum more often than not.

    The model comes scaled, and only big-M rows do better with more. The default tolerance of 1e-7 also
    loses optima, along wide columns.
    """
    helps = has_big_m(model) and np.abs(model.rows.values).min() >= _FAINT
    return {"dualTolerance": 1e-9} | ({} if helps else {"scaling": "off"})


def _claim(milp: Any, model: Model, settings: Settings, progress: _Progress) -> MilpClaim:
    size = len(model.cost)
    saved = range(cbc.Cbc_numberSavedSolutions(milp))
    points = tuple(_read(cbc.Cbc_savedSolution(milp, index), size) for index in saved)
    best = float(model.cost @ points[0]) if points else np.inf
    reported = min(progress.bound, best - _INCREMENT)
    if progress.late:
        return MilpClaim("limit", points, reported)
    if cbc.Cbc_isAbandoned(milp) or cbc.Cbc_isContinuousUnbounded(milp):
        return MilpClaim("failed", points)
    if cbc.Cbc_isProvenInfeasible(milp):
        return MilpClaim("infeasible", points)
    if not cbc.Cbc_isProvenOptimal(milp):
        return MilpClaim("limit", points, reported)
    if not points:
        return MilpClaim("failed")
    allowed = max(_INCREMENT, settings.abs_gap, settings.rel_gap * abs(best))
    return MilpClaim("optimal", points, max(reported, best - allowed))
