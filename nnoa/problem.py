"""The problem that a user builds and solves."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from nnoa.errors import ModelError, UsageError
from nnoa.model.algebra import as_expression
from nnoa.model.compile import Compiler
from nnoa.model.constraint import Constraint
from nnoa.model.expression import Expression
from nnoa.model.form import StandardForm
from nnoa.model.limits import check_size
from nnoa.model.registry import Registry
from nnoa.model.variables import Parameter, Variable, checked_name, declare_choice, declare_variable
from nnoa.options import Options
from nnoa.oracle.runner import ModuleRunner
from nnoa.results.result import Result
from nnoa.search.progress import progress

if TYPE_CHECKING:
    from nnoa.batch.results import Results
    from nnoa.reports.conflict import ConflictReport
    from nnoa.reports.convexity import ConvexityReport

Shape = int | Sequence[int]


class Problem:
    """Variables, constraints and an objective, written with the variables and the outputs of modules."""

    def __init__(self) -> None:
        self._registry = Registry(ModuleRunner())
        self._objective = as_expression(0.0)
        self._sign = 1.0
        self._rows = 0
        self._coefficients = 0

    def variable(
        self,
        name: str,
        shape: Shape = (),
        lb: Any = -math.inf,
        ub: Any = math.inf,
        integer: Any = False,
        *,
        labels: Any = None,
    ) -> Variable:
        """An array of decisions. `lb`, `ub` and `integer` broadcast to `shape`.

        `labels` names the elements for `result.to_pandas`: a sequence, or one for each of several axes.
        Bounds that are pandas objects lend their labels.
        """
        return declare_variable(self._registry, name, shape, lb, ub, integer, labels)

    def binary(self, name: str, shape: Shape = (), *, labels: Any = None) -> Variable:
        """An array of integers in 0..1."""
        return self.variable(name, shape, 0, 1, True, labels=labels)

    def choice(self, name: str, options: Iterable[Any], shape: Shape = (), *, labels: Any = None) -> Variable:
        """One-hot binaries of shape `(*shape, len(options))`. `result.labels` gives the options taken."""
        choice = declare_choice(self._registry, name, options, shape, labels)
        self.add(choice.sum(-1) == 1, self._unused_name(f"one option of {name}"))
        return choice

    def parameter(self, name: str, value: Any) -> Parameter:
        """Data that may change between solves, through `.value` or the `parameters` option."""
        return Parameter(self._registry, name, value)

    def add(self, constraint: Constraint, name: str | None = None) -> None:
        """Require an array of comparisons, or an implication. Reports refer to it by `name`."""
        if not isinstance(constraint, Constraint):
            raise UsageError(
                f"problem.add takes one constraint, such as x <= 3; got {constraint!r:.80}. One side of "
                "the comparison must be an nnoa expression. Add several constraints one at a time."
            )
        constraints, body = self._registry.constraints, constraint._body
        self._check_owner(body)
        name = self._unused_name(f"constraint {len(constraints) + 1}") if name is None else checked_name(name)
        if name in constraints:
            raise ModelError(f"A constraint is already named {name!r}. Choose another name.")
        rows, coefficients = self._rows + body.size, self._coefficients + sum(map(len, body._parts))
        check_size("rows", rows, "The problem")
        check_size("coefficients", coefficients, "The problem")
        self._rows, self._coefficients = rows, coefficients
        constraints[name] = constraint

    def minimize(self, expr: Any) -> None:
        """Set the objective, an expression of one element. It replaces any earlier one."""
        self._set_objective(expr, 1.0)

    def maximize(self, expr: Any) -> None:
        """Set the objective, an expression of one element. It replaces any earlier one."""
        self._set_objective(expr, -1.0)

    def solve(self, **options: Any) -> Result:
        """Find the best plan, and leave the problem as it was.

        The usual options are `time_limit`, `rel_gap`, `convex`, `parameters`, `start` and `verbose`;
        docs/reference.md lists them all.
        """
        from nnoa.search.solve import solve

        parsed = Options.parse(**options)
        form = self._compile(parsed.parameters)
        with progress(parsed) as observer:
            result = solve(form, parsed, observer=observer)
            if observer is not None:
                observer.finish(result)
        return result

    def solve_batch(
        self,
        parameters: Iterable[Mapping[str, Any]],
        *,
        workers: int | None = None,
        executor: str = "local",
        checkpoint: str | os.PathLike[str] | None = None,
        **options: Any,
    ) -> Results:
        """One result for each mapping of parameters, in order. Limits apply to each problem."""
        from nnoa.batch.run import solve_batch

        parsed = Options.parse(**options)
        return solve_batch(
            Compiler(self._registry, self._objective, self._sign),
            parameters,
            workers=workers,
            executor=executor,
            checkpoint=checkpoint,
            options=parsed,
        )

    def check_convexity(self, parameters: Mapping[str, Any] | None = None) -> ConvexityReport:
        """For each module: proved to curve the right way, or what blocks the proof, or a counterexample."""
        from nnoa.reports.convexity import check_convexity

        return check_convexity(self._compile(parameters))

    def explain_infeasibility(self, **options: Any) -> ConflictReport:
        """A minimal set of constraints and bounds that cannot hold together."""
        from nnoa.reports.conflict import explain_infeasibility

        parsed = Options.parse(**options)
        return explain_infeasibility(self._compile(parsed.parameters), parsed)

    def __repr__(self) -> str:
        registry = self._registry
        return (
            f"Problem(variables={registry.count}, integers={registry.box()[2].sum()}, rows={self._rows}, "
            f"calls={sum(registry.call_names.values())}, parameters={list(registry.parameters)})"
        )

    def _compile(self, parameters: Mapping[Any, Any] | None = None) -> StandardForm:
        return Compiler(self._registry, self._objective, self._sign)(parameters)

    def _set_objective(self, value: Any, sign: float) -> None:
        if callable(value) or isinstance(value, Constraint):
            raise UsageError(
                f"The objective must be an expression; got a {type(value).__name__}. "
                "Apply a module with nnoa.call(module, x), and give a constraint to problem.add."
            )
        objective = as_expression(value)
        self._check_owner(objective)
        if objective.size != 1:
            raise ModelError(
                f"The objective must have one element, but has shape {objective.shape}. Use .sum()."
            )
        self._objective, self._sign = objective, sign

    def _check_owner(self, expression: Expression) -> None:
        if expression._registry not in (None, self._registry):
            raise ModelError(f"{expression!r} belongs to another problem. Use this problem's own variables.")

    def _unused_name(self, name: str) -> str:
        while name in self._registry.constraints:
            name += "'"
        return name
