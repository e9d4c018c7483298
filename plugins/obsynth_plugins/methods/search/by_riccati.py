"""Solving the small-gain inequality by Riccati equations, at O(n³) a step.

With `s = 1/μ²` and `θ = τ/μ²`, the pair is feasible exactly when the H∞ filter for the inputs
`[G/√θ, Bw]` and the weight `θγ² H'H + s Cz'Cz` exists. The largest `s` is concave in `θ`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

import obsynth as ob
from obsynth_plugins.methods.error_system import System
from obsynth_plugins.methods.search.base import Levels, NoOptimum, Point
from obsynth_plugins.methods.search.reduction import regular_part
from obsynth_plugins.methods.search.scalar import STANDOFF, Reading, edge, least
from obsynth_plugins.methods.search.scales import Scales, with_default_limit

ACCURACY = 2e-7  # of s, so of μ to seven digits
UNBOUNDED = 1e26  # s beyond this multiple of its natural size is round-off's doing
# Where a mode on the axis has no noise, the infimum is a limit: approach it by a little decay.
EXTRA_DECAYS = (1e-5, 1e-4, 1e-7, 1e-3)  # of the plant's slowest rate
# The same for exact outputs that cannot be removed, by a little sensor noise.
EXTRA_NOISES = (1e-9, 1e-13)


def needs(plant: ob.Plant) -> tuple[type[ob.DesignProblem], ...]:
    """The problem types that this search poses."""
    if plant.dt is None:
        return ob.Riccati, ob.Lyapunov
    return ob.DiscreteRiccati, ob.DiscreteLyapunov


class Filter(NamedTuple):
    X: Any
    gain: Any
    slowest: float  # the decay rate of the Riccati equation's slowest pole
    reading: Reading


@dataclass(frozen=True)
class Equation:
    """The filter's equation for one `θ`, with extra decay, sensor noise and process noise."""

    system: System
    solve: ob.Solve
    theta: float
    decay: float = 0.0
    sensor_noise: Any = 0.0
    process_noise: Any = 0.0

    @cached_property
    def _parts(self) -> tuple[Any, ...]:
        system, (p, n) = self.system, self.system.C.shape
        A, factor = system.shifted(self.decay)
        B, D = (factor * M for M in system.inputs([self.theta**-0.5] * len(system.channels)))
        B = np.hstack([B, np.zeros((n, p))])
        D = np.hstack([D, np.sqrt(self.sensor_noise) * np.eye(p)])
        # Whitened outputs: R is never formed, so small noises keep their accuracy.
        basis, root = np.linalg.qr(D.T)
        whiten = np.linalg.inv(root.T)
        C, S = factor * whiten @ system.C, B @ basis
        rest = B - S @ basis.T
        rest[abs(rest) < 1e-14 * np.linalg.norm(B, axis=1)[:, None]] = 0
        watched = [self.theta**0.5 * c.constant * c.of for c in system.channels]
        H = np.vstack([np.zeros((0, n)), *watched])
        return A - S @ C, C, rest @ rest.T + self.process_noise * np.eye(n), H, S, whiten

    def filter(self, s: float, sizes: Any = None) -> Filter | None:
        """The central filter at `s`, or `None` if the equation has no stabilising solution."""
        try:
            A, C, Q, H, S, whiten = self._parts
            Z = np.vstack([H, s**0.5 * self.system.Cz])
            if self.system.discrete:
                signs = np.diag(np.r_[np.ones(len(C)), -np.ones(len(Z))])
                problem: Any = ob.DiscreteRiccati(A, np.vstack([C, Z]), Q, signs) if len(signs) else None
            else:
                problem = ob.Riccati(A, C.T @ C - Z.T @ Z, Q)
            solution = self.solve(problem, tolerance=1e-6)
            X, poles = solution.X, solution.details["poles"]
            if self.system.discrete:
                room = np.eye(len(Z)) - Z @ X @ Z.T
                measure = np.linalg.eigvalsh(room)[0]
                inflated = X + X @ Z.T @ np.linalg.solve(room, Z @ X)
                gain = np.linalg.solve(np.eye(len(C)) + C @ inflated @ C.T, C @ inflated @ A.T).T
                slowest = -math.log(max(abs(poles).max(), 1e-3))
            else:
                d = np.linalg.norm(Z, axis=0) if sizes is None else sizes
                levels = np.linalg.eigvalsh(X * np.outer(d, d))
                extreme = levels[0] if levels[0] < -1e-7 * levels[-1] else levels[-1]
                measure, gain, slowest = 1 / (extreme or 1e-300), X @ C.T, -poles.real.max()
            feasible = bool(measure > 0) and self._is_semidefinite(X, A - gain @ C)
        except (ob.InfeasibleError, ob.SolverError, ob.InputError, np.linalg.LinAlgError):
            return None
        return Filter(X, (gain + S) @ whiten, slowest, Reading(feasible, (measure, slowest**2)))

    def _is_semidefinite(self, X: Any, loop: Any) -> bool:
        d = ob.unit_diagonal(abs(X.diagonal()))
        if np.linalg.eigvalsh(X * np.outer(d, d))[0] > 1e-10:
            return True
        # For a nearly singular X, its equivalent is the better test: the filter is stable.
        poles = np.linalg.eigvals(loop)
        return bool(abs(poles).max() < 1 if self.system.discrete else poles.real.max() < 0)

    def largest(self, start: float, stride: float, ceiling: float, tolerance: float) -> float:
        """The largest feasible `s`."""
        weights = [self.theta * c.constant**2 * (c.of**2).sum(axis=0) for c in self.system.channels]
        sizes = np.sqrt(sum(weights) + start * (self.system.Cz**2).sum(axis=0))

        def trial(s: float) -> Reading | None:
            found = self.filter(s, sizes)
            return found and found.reading

        return edge(trial, start, stride, tolerance, ceiling)


class RiccatiSearch:
    """A `Search` of the small-gain inequality with at most one multiplier."""

    def __init__(self, system: System, solve: ob.Solve) -> None:
        self.system, self.solve, self.scales = system, solve, Scales.of(system)
        self.attains = not len(system.C)

    def best(self) -> Levels:
        return self._scalars(*self._optimum[:2])

    def _scalars(self, s: float, theta: float) -> Levels:
        return {"level": 1 / s} | ({"multiplier 1": theta / s} if self.system.channels else {})

    @cached_property
    def _has_exact_output(self) -> bool:
        noise = self.system.inputs(self.scales.channel_sizes(self.system))[1]
        return bool(len(noise) and np.linalg.matrix_rank(noise / self.scales.outputs[:, None], 1e-7) < len(noise))

    @cached_property
    def _optimum(self) -> tuple[float, float, float]:
        """`s`, `θ`, and the extra decay that reaching them took."""
        system = self.system
        if not system.discrete:
            regular = regular_part(system)
            if not regular.Cz.any():
                raise NoOptimum
            try:
                return self._maximise(regular, 0.0)
            except ob.SolverError:
                if regular is system:
                    raise
        elif not self._has_exact_output:
            return self._maximise(system, 0.0)
        found = [self._maximise(system, extra * self.scales.outputs**2) for extra in EXTRA_NOISES]
        if found[1][0] > 30 * found[0][0]:
            raise NoOptimum
        if abs(found[1][0] / found[0][0] - 1) > 1e-2:
            raise ob.SolverError("The level does not settle as the sensors' noise vanishes.")
        return found[1]

    @cached_property
    def _slow_rate(self) -> float:
        """The plant's slowest rate, apart from its integrators."""
        sizes = abs(np.linalg.eigvals(self.system.A))
        return float(sizes[sizes > 1e-7 * self.scales.rate].min(initial=self.scales.rate))

    def _maximise(self, system: System, sensor_noise: Any) -> tuple[float, float, float]:
        natural = np.linalg.norm(abs(self.system.Cz) @ self.scales.states) ** -2.0
        thetas = [size**-2 for size in self.scales.channel_sizes(self.system)]
        # With no weight at all this is a Kalman filter, which fails only for poles on the axis.
        idle = replace(system, channels=tuple(c._replace(constant=0.0) for c in system.channels))
        base = Equation(idle, self.solve, thetas[0] if thetas else 1.0, 0.0, sensor_noise)
        start = _first_feasible(lambda _: base, 0.0, [0.0])
        if not start or start[1].slowest < 1e-6 * self._slow_rate:
            start = _first_feasible(lambda extra: replace(base, decay=extra * self._slow_rate), 0.0, EXTRA_DECAYS) or start
        if start and thetas:
            base = replace(start[0], system=system)
            start = _first_feasible(lambda theta: replace(base, theta=theta), 0.0, thetas[0] * np.logspace(0, -16.5, 12))
        if not start:
            raise ob.SolverError("The Riccati equation has no solution at any level.")
        equation, first = start
        Z, ceiling = system.Cz, UNBOUNDED * natural
        variance = np.linalg.eigvalsh(Z @ first.X @ Z.T)[-1]
        if variance <= 1e-13 * (abs(Z) @ abs(first.X) @ abs(Z.T)).max():
            raise NoOptimum
        rate = 0.5 if system.discrete else max(first.slowest, 1e-3 * self.scales.rate)
        found: dict[float, float] = {}

        with ob.progress("Riccati search") as advance:

            def cost(log_theta: float) -> float:
                guess, stride = _extrapolated(found, log_theta) if found else (min(rate / variance, ceiling), 1.0)
                s = replace(equation, theta=math.exp(log_theta)).largest(guess, stride, ceiling, ACCURACY)
                advance()
                if s:
                    found[log_theta] = s
                return -math.log(s) if s else math.inf

            where = math.log(equation.theta)
            if thetas:
                where = least(cost, where, ACCURACY)
            else:
                cost(where)
        if where not in found:
            raise ob.SolverError("The Riccati equation has no solution at any level.")
        return found[where], math.exp(where), equation.decay

    def points(self, levels: Levels | None) -> Iterator[Point]:
        """Spend the room below the optimum on a smaller gain, then on margins for the check."""
        best, theta, decay = self._optimum
        targets = [1 / levels["level"]] if levels else [best / (1 + f) for f in (2e-5, 2e-4, 1.5e-3)]
        for target in targets:
            room = min(math.log(best / target), 1.0)
            equation = Equation(self.system, self.solve, theta, decay)
            stages = (self._with_sensor_noise, self._with_decay, self._with_process_noise)
            found: Any = None
            # A filter at the edge of existence has a huge gain, so most of the room is kept; but
            # an exact output needs noise before it has a finite gain at all.
            shares = (0.4, 0.35, 0.3) if self._has_exact_output else (0.85, 0.8, 0.75)
            for share, stage in zip(shares, stages, strict=True):
                chosen = stage(equation, found, target * math.exp(share * room), room)
                if chosen is not None:
                    equation, found = chosen
                elif found is None:
                    break
            if found is not None:
                inside = equation.filter(target * math.exp(0.08 * room))
                found = inside if inside and inside.reading.feasible else found
                # The claim is weaker than what was solved, in both inputs and both outputs.
                d = ob.unit_diagonal(abs(found.X.diagonal()))
                P = np.linalg.pinv(found.X * np.outer(d, d), 1e-17, hermitian=True) * np.outer(d, d)
                scalars = self._scalars(target, theta)
                factor = math.exp(-0.05 * room) / target / (1 - self.system.shift * self.system.discrete)
                if self.system.channels:
                    scalars = {**scalars, "multiplier 1": theta * math.exp(-0.05 * room) / target}
                yield Point(found.gain, factor * (P + P.T) / 2, scalars)

    def _with_sensor_noise(self, equation: Equation, _: Any, s: float, room: float) -> Any:
        noise = self.scales.outputs**2
        if not len(noise):
            return _first_feasible(lambda _: equation, s, [0.0])
        own = (self.system.Dw**2).sum(axis=1) / noise
        start = min(room / 10 * own.max(), 1.0) or 1.0

        def vary(size: float) -> Equation:
            return replace(equation, sensor_noise=size * noise)

        found = _first_feasible(vary, s, start * np.logspace(0, -32, 33))
        while found and found[0].sensor_noise[0] >= start * noise[0] and start < 1e6:
            start *= 10
            found = _first_feasible(vary, s, [start]) or found
        return found

    def _with_decay(self, equation: Equation, found: Filter, s: float, room: float) -> Any:
        sizes = max(found.slowest, self._slow_rate) * room * np.logspace(-1.5, -9, 6)
        return _first_feasible(lambda size: replace(equation, decay=equation.decay + size), s, sizes)

    def _with_process_noise(self, equation: Equation, found: Filter, s: float, room: float) -> Any:
        """Give each state the noise that it can take for an equal share of the cost."""
        system = self.system.corrected(found.gain)
        loop, _ = system.shifted()
        B, _ = system.inputs([equation.theta**-0.5] * len(system.channels))
        weight = s * system.Cz.T @ system.Cz
        for c in system.channels:
            weight = weight + equation.theta * c.constant**2 * c.of.T @ c.of
        noise = np.maximum(found.X.diagonal() * self.scales.rate, (self.scales.rate * self.scales.states) ** 2)
        kind = ob.DiscreteLyapunov if system.discrete else ob.Lyapunov
        with suppress(ob.InfeasibleError, ob.SolverError):  # then the states' own sizes share it out
            gramian = self.solve(kind(loop.T, weight), tolerance=1e-6).X
            cost = abs(gramian.diagonal()) / (abs(np.vdot(gramian @ B, B)) or 1.0)
            noise = np.where(cost > 1e-25 * cost.max(), 1 / cost, noise)
        sizes = room / len(noise) * np.logspace(-1, -14.5, 10)
        return _first_feasible(lambda size: replace(equation, process_noise=size * noise), s, sizes)

    def limited(self, step: int) -> tuple["RiccatiSearch", str]:
        system, words = with_default_limit(self.system, step)
        return RiccatiSearch(system, self.solve), words


def _first_feasible(vary: Callable[[float], Equation], s: float, sizes: Any) -> tuple[Equation, Filter] | None:
    for equation in map(vary, sizes):
        if (found := equation.filter(s)) and found.reading.feasible:
            return equation, found
    return None


def _extrapolated(found: dict[float, float], where: float) -> tuple[float, float]:
    """A guess of `s` from the nearest known values, a little low, and how far off it may be."""
    near = sorted(found, key=lambda known: abs(known - where))[:3]
    logs = [math.log(found[known]) for known in near]
    guess = float(np.polyfit(np.subtract(near, where), logs, len(near) - 1)[-1])
    doubt = min(max(0.3 * abs(guess - logs[0]), 2 * STANDOFF), 1.0) if len(near) > 1 else 0.3
    return math.exp(min(max(guess, logs[0] - 5), logs[0] + 5) - doubt), doubt / 2
