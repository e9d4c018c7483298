"""What a backend for matrix equations supplies. Scaling and refinement are in `refinement`."""

from collections.abc import Callable, Iterator
from typing import Protocol

import obsynth as ob

EQUATIONS = (ob.Riccati, ob.DiscreteRiccati, ob.Lyapunov, ob.DiscreteLyapunov, ob.Sylvester)

Inverse = Callable[[ob.Matrix], ob.Matrix]


class Routines(Protocol):
    """A library's bare solvers. Each raises `LinAlgError` or `ArithmeticError` where it fails."""

    def riccati(
        self, problem: ob.Riccati | ob.DiscreteRiccati
    ) -> Iterator[Callable[[], ob.Matrix]]:
        """Ways to a first solution, the fastest first."""

    def lyapunov(self, A: ob.Matrix, *, discrete: bool) -> Inverse:
        """The solution of the Lyapunov equation in `A`, as a function of `Q`."""

    def sylvester(self, A: ob.Matrix, B: ob.Matrix) -> Inverse:
        """The solution of `A X + X B = C`, as a function of `C`."""
