"""The default backend: an interior-point method and doubling, in NumPy and SciPy."""

import obsynth as ob
from obsynth_backends.equations import EQUATIONS
from obsynth_backends.threads import one_thread


class SciPy:
    """Solves every problem type."""

    name = "scipy"
    summary = "structured interior point; structure-preserving doubling"
    solves = (ob.LMIOptimization, *EQUATIONS)

    def unavailable(self) -> str | None:
        return None

    def solve(self, problem: ob.DesignProblem, limits: ob.Limits) -> ob.Solution:
        from obsynth_backends.refinement import solve_equation
        from obsynth_backends.scipy.doubling import Routines
        from obsynth_backends.scipy.interior_point import solve_lmi

        with one_thread():
            if isinstance(problem, ob.LMIOptimization):
                return solve_lmi(problem, limits)
            return solve_equation(problem, Routines(limits), limits)


@ob.hookimpl
def obsynth_backends() -> list[ob.Backend]:
    return [SciPy()]
