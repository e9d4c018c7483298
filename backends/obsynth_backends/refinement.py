"""Balancing and Newton refinement around a library's bare equation solvers."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg.lapack import dgebal

import obsynth as ob
from obsynth_backends.equations import Inverse, Routines

NEWTON_STEPS = 40
# Beyond this order a Newton step costs as much as the solve, so it must have more to gain.
LARGE_ORDER, CONVERGED_LARGE = 120, 1e-12
COARSEST = 1e-11  # well inside what the core accepts
GOOD = 1e-12  # a residual for which no other route is tried
FAILURES = (np.linalg.LinAlgError, ArithmeticError, ValueError)

AnyRiccati = ob.Riccati | ob.DiscreteRiccati


def solve_equation(problem: Any, routines: Routines, limits: ob.Limits) -> ob.Solution:
    """The best answer that the routines reach. The core decides whether it stands."""
    # Near a double root the error is the root of the residual, so aim for the tolerance squared.
    large = max(problem.shape) > LARGE_ORDER
    target = min(max(limits.tolerance**2, CONVERGED_LARGE if large else 0.0), COARSEST)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            if isinstance(problem, AnyRiccati):
                return _riccati(problem, routines, target)
            return ob.Solution(_linear(problem, routines, target))
    except FAILURES as failure:
        raise ob.SolverError(f"The equation solver failed: {str(failure).strip()}") from None


def _balancing(A: ob.Matrix) -> Any:
    return dgebal(A, scale=1, permute=0)[3]


def _lyapunov(A: ob.Matrix, routines: Routines, *, discrete: bool) -> Inverse:
    d = _balancing(A)
    solve = routines.lyapunov(A * d / d[:, None], discrete=discrete)
    return lambda Q: solve(Q / np.outer(d, d)) * np.outer(d, d)


def _linear(problem: Any, routines: Routines, target: float) -> ob.Matrix:
    if isinstance(problem, ob.Sylvester):
        a, b = _balancing(problem.A), _balancing(problem.B)
        solve = routines.sylvester(problem.A * a / a[:, None], problem.B * b / b[:, None])

        def correction(residual: ob.Matrix) -> Any:
            return solve(-residual * b / a[:, None]) * a[:, None] / b
    else:
        discrete = isinstance(problem, ob.DiscreteLyapunov)
        inverse = _lyapunov(problem.A, routines, discrete=discrete)
        symmetric = np.array_equal(problem.Q, problem.Q.T)

        def correction(residual: ob.Matrix) -> Any:
            if not symmetric:
                return inverse(residual)
            X = inverse((residual + residual.T) / 2)
            return (X + X.T) / 2

    X = correction(problem.residual(np.zeros(problem.shape)))
    return _refined(problem, X, lambda X: correction(problem.residual(X)), target)[0]


def _refined(
    problem: Any, X: ob.Matrix, step: Callable[[ob.Matrix], ob.Matrix], target: float
) -> tuple[ob.Matrix, float]:
    """The best of a run of corrections. Newton's residual may rise before it falls."""
    best, least = X, problem.error(X)
    misses = 0
    for _ in range(NEWTON_STEPS):
        if not least > target or misses > (0 if least < COARSEST and len(X) > LARGE_ORDER else 2):
            break
        try:
            X = X + step(X)
            error = problem.error(X)
        except FAILURES:
            break
        misses = 0 if error < least / 2 else misses + 1
        if error < least:
            best, least = X, error
    return best, least


def _riccati(problem: AnyRiccati, routines: Routines, target: float) -> ob.Solution:
    discrete = isinstance(problem, ob.DiscreteRiccati)

    def newton(X: ob.Matrix) -> Any:
        step = _lyapunov(problem.closed_loop(X), routines, discrete=discrete)(problem.residual(X))
        return (step + step.T) / 2

    best: tuple[float, ob.Matrix] | None = None
    for attempt, first in enumerate(_first_solutions(problem, routines)):
        if attempt == 1 and best is None and problem.obstacle:
            break
        if first is None:
            continue
        X, error = _refined(problem, first, newton, target)
        if problem.stabilises(X) and error < (np.inf if best is None else best[0]):
            best = error, X
        if best is not None and best[0] <= max(GOOD, target):
            break
    if best is None:
        raise ob.SolverError("No stabilising solution was found.")
    return ob.Solution(best[1])


def _first_solutions(problem: AnyRiccati, routines: Routines) -> Iterator[ob.Matrix | None]:
    """Each routine's answer under each scaling; `None` where it gave none."""
    found: list[ob.Matrix] = []
    for d in _scalings(problem, found):
        for routine in routines.riccati(_scaled(problem, d)):
            try:
                X = routine() * np.outer(d, d)
                problem.closed_loop(X)
            except FAILURES:
                X = np.full(problem.shape, np.nan)
            if np.isfinite(X).all():
                found.append((X + X.T) / 2)
            yield found[-1] if np.isfinite(X).all() else None


def _scalings(problem: AnyRiccati, found: list[ob.Matrix]) -> Iterator[Any]:
    """Units for the states: from the Hamiltonian, then from a rough solution, then as given."""
    n = len(problem.A)
    if isinstance(problem, ob.Riccati):
        G = abs(problem.G)
    else:
        noise = abs(problem.R.diagonal()) + abs(problem.C @ problem.Q @ problem.C.T).diagonal()
        G = abs(problem.C.T) / np.where(noise > 0, noise, 1.0) @ abs(problem.C)
    Q = abs(problem.Q)
    A = abs(problem.A) * (1 - np.eye(n))
    level = (Q.max() / G.max()) ** 0.25 if Q.any() and G.any() else 1.0
    scale = _balancing(np.block([[A, Q / level**2], [G * level**2, A.T]]))
    yield np.exp2(np.round(np.log2(level * np.sqrt(scale[:n] / scale[n:]))))
    if found and found[-1].any():
        size = abs(found[-1].diagonal())
        yield 1 / ob.unit_diagonal(np.maximum(size, 1e-24 * size.max()))
    yield np.ones(n)


def _scaled(problem: AnyRiccati, d: ob.Matrix) -> AnyRiccati:
    A, Q = problem.A * d / d[:, None], problem.Q / np.outer(d, d)
    if isinstance(problem, ob.Riccati):
        return ob.Riccati(A, problem.G * np.outer(d, d), Q)
    C = problem.C * d
    e = ob.unit_diagonal(abs(problem.R.diagonal()) + (C * C).sum(axis=1))
    return ob.DiscreteRiccati(
        A, e[:, None] * C, Q, problem.R * np.outer(e, e), problem.S * e / d[:, None]
    )
