"""The `slycot` backend: SLICOT's Riccati, Lyapunov and Sylvester routines."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import obsynth as ob
from obsynth_backends.equations import EQUATIONS, Inverse
from obsynth_backends.threads import one_thread


def _own(*matrices: ob.Matrix) -> list[Any]:
    """Copies, since SLICOT overwrites what it is given."""
    return [np.array(matrix, order="F") for matrix in matrices]


def _workspace(order: int) -> int:
    """Enough for LAPACK's blocked algorithms; slycot's default is the bare minimum."""
    return 2 * order * order + 200 * order + 50


class Routines:
    """SLICOT's routines, in obsynth's sign and transpose conventions."""

    def riccati(
        self, problem: ob.Riccati | ob.DiscreteRiccati
    ) -> Iterator[Callable[[], ob.Matrix]]:
        from slycot import sb02md, sb02od

        n, work = len(problem.A), _workspace(len(problem.A))
        if isinstance(problem, ob.Riccati):
            yield lambda: sb02md(n, *_own(problem.A.T, problem.G, problem.Q), "C", ldwork=work)[0]
            levels, vectors = np.linalg.eigh(problem.G)
            B, R = vectors * np.sqrt(abs(levels)), np.diag(np.copysign(1.0, levels))
            S, time = np.zeros((n, n)), "C"
        else:
            B, R, S, time = problem.C.T, problem.R, problem.S, "D"
        *matrices, cross = _own(problem.A.T, B, problem.Q, R, S)
        yield lambda: sb02od(n, len(R), *matrices, time, L=cross, ldwork=work + 3 * len(R))[0]

    def lyapunov(self, A: ob.Matrix, *, discrete: bool) -> Inverse:
        from slycot import sb03md57, sb04qd

        n = len(A)

        def solve(Q: ob.Matrix) -> Any:
            if not np.array_equal(Q, Q.T):  # sb03md would read one triangle alone
                return sb04qd(n, n, *_own(-A, A.T, Q)) if discrete else self.sylvester(A, A.T)(-Q)
            A_own, right = _own(A.T, -Q)
            time = "D" if discrete else "C"
            _, _, X, scale, *_ = sb03md57(A_own, C=right, dico=time, ldwork=_workspace(n))
            return X / scale

        return solve

    def sylvester(self, A: ob.Matrix, B: ob.Matrix) -> Inverse:
        from slycot import sb04md

        work = _workspace(len(A) + len(B))
        return lambda C: sb04md(len(A), len(B), *_own(A, B, C), ldwork=work)


class Slycot:
    """Solves the matrix equations."""

    name = "slycot"
    summary = "SLICOT's Schur and QZ methods"
    solves = EQUATIONS

    def unavailable(self) -> str | None:
        return ob.missing_extra("slycot", "slycot")

    def solve(self, problem: ob.DesignProblem, limits: ob.Limits) -> ob.Solution:
        from obsynth_backends.refinement import solve_equation

        with one_thread():
            return solve_equation(problem, Routines(), limits)


@ob.hookimpl
def obsynth_backends() -> list[ob.Backend]:
    return [Slycot()]
