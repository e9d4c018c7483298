"""The multiplier `θ` that allows the largest `s`, which is concave in it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

import obsynth as ob
from obsynth_plugins.methods.search.filters import Equation
from obsynth_plugins.methods.search.scalar import STANDOFF, least

ACCURACY = 2e-7  # of s, so of μ to seven digits
FLATNESS = 5 * ACCURACY
MISLED = 1e-4  # an error in s that would show in the optimum
NO_SOLUTION = "The Riccati equation has no solution at any level."


@dataclass
class _Curve:
    """The largest `s` by the logarithm of `θ`, and the tolerance to which each was sought."""

    equation: Equation
    first_guess: float
    ceiling: float
    advance: Callable[[], None]
    found: dict[float, float] = field(default_factory=dict)
    tolerances: dict[float, float] = field(default_factory=dict)

    def cost(self, where: float, *, rough: bool) -> float:
        # A first or distant θ only brackets the optimum, and needs few digits.
        distance = min((abs(where - known) for known in self.found), default=1.0)
        tolerance = min(max(ACCURACY, 3e-4 * distance**2), 1e-3) if rough else ACCURACY
        guess, stride = self._extrapolated(where) if self.found else (self.first_guess, 1.0)
        equation = replace(self.equation, theta=math.exp(where))
        if s := equation.largest(guess, stride, self.ceiling, tolerance):
            self.found[where], self.tolerances[where] = s, tolerance
        self.advance()
        return -math.log(s) if s else math.inf

    def is_misled(self, where: float) -> bool:
        """Whether a rough value at the optimum, or close by, fails when it is sought exactly."""
        for near, tolerance in list(self.tolerances.items()):
            doubtful = tolerance > (ACCURACY if near == where else MISLED / 10)
            if doubtful and abs(near - where) < 0.02:
                rough = -math.log(self.found[near])
                if abs(self.cost(near, rough=False) - rough) > MISLED:
                    return True
        return False

    def _extrapolated(self, where: float) -> tuple[float, float]:
        """A guess of `s` from the nearest known values, a little low, and its likely error."""
        near = sorted(self.found, key=lambda known: abs(known - where))[:3]
        logs = [math.log(self.found[known]) for known in near]
        guess = float(np.polyfit(np.subtract(near, where), logs, len(near) - 1)[-1])
        doubt = min(max(0.3 * abs(guess - logs[0]), 2 * STANDOFF), 1.0) if len(near) > 1 else 0.3
        return math.exp(min(max(guess, logs[0] - 5), logs[0] + 5) - doubt), doubt / 2


def best_multiplier(equation: Equation, guess: float, ceiling: float) -> tuple[float, Equation]:
    """The largest `s`, and the equation that reaches it, from one that is feasible at `s = 0`."""
    where = math.log(equation.theta)
    with ob.progress("Riccati search") as advance:
        curve = _Curve(equation, guess, ceiling, advance)
        if not equation.system.channels:
            curve.cost(where, rough=False)
        elif curve.is_misled(where := least(partial(curve.cost, rough=True), where, FLATNESS)):
            curve = _Curve(equation, curve.found[where] / 2, ceiling, advance)
            where = least(partial(curve.cost, rough=False), where, FLATNESS)
    if where not in curve.found:
        raise ob.SolverError(NO_SOLUTION)
    return curve.found[where], replace(equation, theta=math.exp(where))
