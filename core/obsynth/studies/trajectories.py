"""Integrating plant and observer together, for a batch of runs at once."""

import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from obsynth.arrays import Matrix, unit_diagonal
from obsynth.errors import SolverError
from obsynth.result import Design
from obsynth.running.base import MAX_SUBSTEPS, Observer
from obsynth.running.exponential import propagators

REACH = 0.3  # a substep times the fastest rate that is integrated explicitly


@dataclass(frozen=True)
class Experiment:
    """Inputs, disturbances and white noises are all held over each step."""

    design: Design
    t: Matrix
    x0: Matrix
    estimate0: Matrix
    u: Matrix  # a row per step
    w: Matrix
    process_noise: Matrix | None
    sensor_noise: Matrix | None
    gain_noise: tuple[Matrix, ...]

    @property
    def is_noisy(self) -> bool:
        return any(N is not None and N.any() for N in (self.process_noise, self.sensor_noise))

    def run(self, runs: int, seed: np.random.SeedSequence) -> tuple[Matrix, Matrix]:
        """The states and the estimates, each of shape (runs, times, states)."""
        plant, observer, rng = (
            self.design.plant,
            self.design.observer(),
            np.random.default_rng(seed),
        )
        n, model, h = len(self.x0), plant.model, self.t[1] - self.t[0]
        # White noise of a given intensity, averaged over a step, has that intensity over the step.
        scale = h**-0.5 if plant.dt is None else 1.0
        process, sensor = (
            _sampler(N, scale, runs, rng) for N in (self.process_noise, self.sensor_noise)
        )
        stepper = _Stepper(observer, n)
        states, estimates = np.empty((2, len(self.t), n, runs))
        x, z = np.repeat(self.x0[:, None], runs, axis=1), None
        with np.errstate(all="ignore"):
            for k, (u, w) in enumerate(zip(self.u[:, :, None], self.w[:, :, None], strict=True)):
                push, v = process(), sensor()
                if plant.disturbances:
                    w, push = w + push, 0.0
                y = model.h(x, u, w) + v
                if z is None:
                    z = observer.start(np.repeat(self.estimate0[:, None], runs, axis=1), y, u)
                states[k], estimates[k] = x, observer.estimate(z, y, u)
                if not (np.isfinite(x).all() and np.isfinite(z).all()):
                    raise SolverError(_divergence(self.t[k], x))
                if k + 1 == len(self.t):
                    break
                kicks = [
                    K @ (y - model.h(z[:n], u)) * rng.normal(0, h**0.5, runs)
                    for K in self.gain_noise
                ]

                def rate(
                    both: Matrix, u: Any = u, w: Any = w, push: Any = push, v: Any = v
                ) -> Matrix:
                    own = observer.rate(both[n:], model.h(both[:n], u, w) + v, u)
                    return np.concatenate([model.f(both[:n], u, w) + push, own])

                both = np.concatenate([x, z])
                both = rate(both) if plant.dt is not None else stepper.step(rate, both, h, u)
                x, z = both[:n], both[n:]
                z[:n] += sum(
                    kicks
                )  # Itô: the gain's noise acts on the innovation at the step's start
        return states.transpose(2, 0, 1), estimates.transpose(2, 0, 1)


def _divergence(t: float, x: Matrix) -> str:
    if np.isfinite(x).all():
        return f"The estimate diverged at t = {t:.6g}. Start it nearer to the plant's state."
    return (
        f"The plant diverged, or its equations became undefined, at t = {t:.6g}. Give an x0 and an "
        "input u that keep it in its region, or shorten the simulation."
    )


def _sampler(covariance: Matrix | None, scale: float, runs: int, rng: np.random.Generator) -> Any:
    if covariance is None or not covariance.any():
        return lambda: 0.0
    d = unit_diagonal(covariance.diagonal())
    levels, vectors = np.linalg.eigh(covariance * np.outer(d, d))
    root = scale * vectors * np.sqrt(np.maximum(levels, 0)) / d[:, None]
    return lambda: root @ rng.standard_normal((len(root), runs))


class _Stepper:
    """The fourth-order exponential Runge-Kutta method of Cox and Matthews.

    The linear part is exact, so a high gain costs no small steps. Without one it is classical.
    """

    def __init__(self, observer: Observer, n: int) -> None:
        self.observer, self.n, self.linear = observer, n, observer.linear_part()
        model = observer.plant.model
        own = 0.0 if model.is_linear and self.linear is not None else 1.0
        self.plant_rate = own * abs(np.linalg.eigvals(model.linearisation()[0])).max()
        self.weights = lru_cache(maxsize=8)(partial(_weights, self.linear))

    def step(self, rate: Any, both: Matrix, remaining: float, u: Matrix) -> Any:
        for _ in range(MAX_SUBSTEPS):
            fastest = max(self.observer.stiffness(both[self.n :], u), self.plant_rate)
            count = max(1, math.ceil(remaining * fastest / REACH))
            both = self._substep(rate, both, remaining / count)
            if count == 1 or not np.isfinite(both).all():
                return both
            remaining -= remaining / count
        raise SolverError("The simulation is too stiff for this step; give a shorter one.")

    def _substep(self, rate: Any, s: Any, h: float) -> Any:
        if self.linear is None:
            k1 = rate(s)
            k2 = rate(s + h / 2 * k1)
            k3 = rate(s + h / 2 * k2)
            return s + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(s + h * k3))

        def rest(s: Any) -> Any:
            return rate(s) - self.linear @ s

        half, push, free, first, middle, last = self.weights(float(f"{h:.12g}"))
        k1, coasting = rest(s), half @ s
        k2 = rest(a := coasting + push @ k1)
        k3 = rest(coasting + push @ k2)
        k4 = rest(half @ a + push @ (2 * k3 - k1))
        return free @ s + first @ k1 + middle @ (k2 + k3) + last @ k4


def _weights(linear: Any, h: float) -> tuple[Any, ...]:
    free, one, two, three = propagators(linear, h, 3)
    return (
        *propagators(linear, h / 2, 1),
        free,
        one - 3 * two + 4 * three,
        2 * two - 4 * three,
        4 * three - two,
    )
