"""Problems over linear matrix inequalities.

A backend solves one of them: `LMIOptimization`, read as non-strict. Strict inequalities,
feasibility and scalarisation are reduced to it here, once for every backend.
"""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from obsynth.arrays import Matrix, as_array
from obsynth.errors import InfeasibleError, InputError, SolverError, UnboundedError
from obsynth.machine import require_memory
from obsynth.problems import evidence
from obsynth.problems.algebra import Constraint
from obsynth.problems.base import Call, DesignProblem, Solution
from obsynth.problems.expressions import Expression, Variable
from obsynth.problems.flat import Layout

# A larger mismatch between a matrix and its transpose is a mistake in the model, not round-off.
ASYMMETRY = 1e-8
REFUTED = (
    "The inequalities have no solution: a dual certificate refutes them, for coefficients within "
    f"a relative {evidence.REFUTATION:g} of those given."
)


def _checked(constraints: Iterable[Constraint]) -> tuple[Constraint, ...]:
    if isinstance(constraints, Constraint | Expression):
        raise InputError("constraints must be a list of inequalities.")
    checked = []
    for index, constraint in enumerate(constraints):
        if not isinstance(constraint, Constraint):
            raise InputError(
                f"Constraint {index} is {type(constraint).__name__}, not an inequality. "
                "Write it with >>, <<, >=, <=, == or positive_definite."
            )
        expression = Expression.of(constraint.expression)
        if constraint.kind == "semidefinite" and not _is_symmetric(expression):
            raise InputError(f"Constraint {index} is a matrix inequality but is not symmetric.")
        if expression.constant.size:
            checked.append(Constraint(expression, constraint.kind, constraint.strict))
    return tuple(checked)


def _is_symmetric(expression: Expression) -> bool:
    if expression.shape[0] <= 1:
        return True
    probe = {X: 2 + np.sin(1.7 * k + X.positions**1.5) for k, X in enumerate(expression.variables)}
    value = expression.at(probe)
    skew = abs(value - value.T).max()
    return bool(skew == 0 or skew <= ASYMMETRY * expression.magnitude.at(probe).max())


def _scalar(name: str, value: Any) -> Expression:
    expression = Expression.of(value)
    if expression.shape != (1, 1):
        raise InputError(f"{name} must be a scalar; found shape {expression.shape}.")
    return expression


@dataclass(frozen=True, eq=False)
class LMIOptimization(DesignProblem):
    """Minimise (or maximise) a linear objective over matrix inequalities and equalities."""

    minimize: Any = None
    constraints: Sequence[Constraint] = ()
    _: KW_ONLY
    maximize: Any = None
    objective: Expression = field(init=False)
    """What a backend minimises."""

    def __post_init__(self) -> None:
        if (self.minimize is None) == (self.maximize is None):
            raise InputError("Give exactly one of minimize and maximize.")
        if self.maximize is None:
            objective = _scalar("minimize", self.minimize)
        else:
            objective = -_scalar("maximize", self.maximize)
        object.__setattr__(self, "objective", objective)
        object.__setattr__(self, "constraints", _checked(self.constraints))
        if not self.layout.size:
            raise InputError("The problem has no unknown.")
        require_memory(self.layout.size**2, f"An LMI in {self.layout.size} unknowns")

    @cached_property
    def layout(self) -> Layout:
        """The unknowns as one vector, for a backend that needs them flat."""
        expressions = [self.objective, *(c.expression for c in self.constraints)]
        return Layout(X for expression in expressions for X in expression.variables)

    def refuted_by(self, duals: Sequence[Matrix]) -> bool:
        """Whether one matrix per constraint is accepted as evidence of infeasibility."""
        return evidence.refutes(self.constraints, duals)

    def unbounded_along(self, direction: Any) -> bool:
        """Whether a direction, given by unknown, is accepted as evidence of unboundedness."""
        return evidence.is_ray(self.objective, self.constraints, direction)

    def run(self, backend: Call) -> Solution:
        """Solve the non-strict problem, then step just inside the strict inequalities."""
        solution = backend(self)
        if fault := self.fault(solution):
            raise SolverError(fault)
        if solution.status == "infeasible":
            raise InfeasibleError(REFUTED, solution.duals)
        if solution.status == "unbounded":
            if any(constraint.expression.variables for constraint in self.constraints):
                LMIFeasibility(self.constraints).run(backend)
            raise UnboundedError("The objective improves without limit. Add a bound.")
        strict = [constraint for constraint in self.constraints if constraint.strict]
        if not all(evidence.holds_strictly(c, solution.values) for c in strict):
            solution = self._stepped_inside(solution, strict, backend)
        value = self.objective.at(solution.values).item()
        return replace(solution, value=value if self.maximize is None else -value)

    def fault(self, answer: Solution) -> str | None:
        """What is wrong with a backend's answer to the non-strict problem, if anything."""
        shapes = [constraint.expression.shape for constraint in self.constraints]
        has_duals = [np.shape(dual) for dual in answer.duals] == shapes and all(
            np.isfinite(dual).all() for dual in answer.duals
        )
        unfounded = f"The solver said {answer.status}, but its evidence does not hold."
        if answer.status == "infeasible":
            return None if has_duals and self.refuted_by(answer.duals) else unfounded
        for X in self.layout.variables:
            value = answer.values.get(X)
            if value is None or np.shape(value) != X.shape or not np.isfinite(value).all():
                return f"The solver returned no usable value for {X.name}."
        if answer.status == "unbounded":
            return None if self.unbounded_along(answer.values) else unfounded
        if not evidence.is_feasible(self.constraints, answer.values):
            return "The solver's answer violates the constraints."
        if has_duals and not evidence.is_optimal(
            self.objective, self.constraints, answer.values, answer.duals
        ):
            return "The solver's answer is feasible, but not shown to be optimal."
        return None

    def _stepped_inside(self, edge: Solution, strict: list[Constraint], backend: Call) -> Solution:
        inside = LMIFeasibility(self.constraints).run(backend).values
        for step in np.logspace(-12, 0, 25):
            values = {X: v + step * (inside.get(X, v) - v) for X, v in edge.values.items()}
            if all(evidence.holds_strictly(constraint, values) for constraint in strict):
                break
        best, found = (self.objective.at(point).item() for point in (edge.values, values))
        span = abs(self.objective.at(inside).item() - best)
        if found - best > evidence.OPTIMALITY * max(abs(best), 1e-2 * span):
            raise SolverError("No point near the optimum satisfies the strict inequalities.")
        return replace(edge, values=values)


@dataclass(frozen=True, eq=False)
class LMIFeasibility(DesignProblem):
    """Find a point that satisfies the constraints, the strict ones strictly."""

    constraints: Sequence[Constraint]

    def __post_init__(self) -> None:
        object.__setattr__(self, "constraints", _checked(self.constraints))

    @classmethod
    def primitives(cls) -> tuple[type[DesignProblem], ...]:
        """Any backend for `LMIOptimization` solves it."""
        return (LMIOptimization,)

    def run(self, backend: Call) -> Solution:
        """Solve `scale * constant + linear ⪰ I`, `scale ≥ 1`: every strict point scales to it.

        So no margin has to be guessed, and none can make a feasible problem infeasible.
        """
        if not any(constraint.strict for constraint in self.constraints):
            return LMIOptimization(0, self.constraints).run(backend)
        scale = Variable("scale")
        scaled = [scale >= 1]
        for constraint in self.constraints:
            expression = constraint.expression.linear + scale * constraint.expression.constant
            if constraint.strict:
                expression -= np.eye(expression.shape[0])
            scaled.append(Constraint(expression, constraint.kind))
        answer = LMIOptimization(0, scaled).run(backend)
        values = {X: v / answer[scale] for X, v in answer.values.items() if X is not scale}
        if not all(evidence.holds_strictly(c, values) for c in self.constraints if c.strict):
            raise SolverError("The solver's answer does not satisfy the strict inequalities.")
        return Solution(values=values, iterations=answer.iterations)


@dataclass(frozen=True, eq=False)
class Scalarization(DesignProblem):
    """Several objectives to minimise: a weighted sum, or one with the others capped.

    Give `weights`, or `caps` with `None` for the objective to minimise. The solution's
    `details["objectives"]` holds the value of each.
    """

    objectives: Sequence[Any]
    constraints: Sequence[Constraint]
    _: KW_ONLY
    weights: Sequence[float] | None = None
    caps: Sequence[float | None] | None = None
    single: LMIOptimization = field(init=False)
    """The equivalent problem with one objective."""

    def __post_init__(self) -> None:
        objectives = tuple(_scalar("An objective", objective) for objective in self.objectives)
        given = self.caps if self.weights is None else self.weights
        if given is None or not (self.weights is None or self.caps is None):
            raise InputError("Give exactly one of weights and caps.")
        if len(given) != len(objectives):
            raise InputError(f"{len(objectives)} objectives need as many weights or caps.")
        if self.caps is None:
            weights = as_array("weights", given)
            if weights.min() < 0 or not weights.any():
                raise InputError("weights must be nonnegative, and not all zero.")
            total = sum(w * objective for w, objective in zip(weights, objectives, strict=True))
            single = LMIOptimization(total, self.constraints)
        else:
            pairs = list(zip(objectives, self.caps, strict=True))
            free = [objective for objective, cap in pairs if cap is None]
            if len(free) != 1:
                raise InputError("Exactly one cap must be None: its objective is minimised.")
            capped = [objective <= cap for objective, cap in pairs if cap is not None]
            single = LMIOptimization(free[0], [*self.constraints, *capped])
        object.__setattr__(self, "objectives", objectives)
        object.__setattr__(self, "single", single)

    @classmethod
    def primitives(cls) -> tuple[type[DesignProblem], ...]:
        """Any backend for `LMIOptimization` solves it."""
        return (LMIOptimization,)

    def run(self, backend: Call) -> Solution:
        """Solve the equivalent problem with one objective."""
        solution = self.single.run(backend)
        reached = tuple(objective.at(solution.values).item() for objective in self.objectives)
        return replace(solution, details={**solution.details, "objectives": reached})
