"""The observer `x̂' = f(x̂, u) + L (y − h(x̂, u))`, stable at any sample rate.

Between two samples `y` is a straight line, and `A − L C` is integrated exactly, so a high gain
cannot make the integration unstable. Only the bounded remainder is integrated explicitly.
"""

from typing import Any

import numpy as np

from obsynth.arrays import Matrix
from obsynth.model import MatrixModel
from obsynth.nonlinearities import Conic
from obsynth.plant import Plant
from obsynth.running.base import Observer, Sample, substeps
from obsynth.running.exponential import propagators

SAME_STEP = 1e-9  # steps this close share their matrices: logged times differ by rounding
REMEMBERED_STEPS = 64


class ConstantGainObserver(Observer):
    """The observer of a constant gain.

    `linearised` runs the plant's equations about their linearisation, with no use of a bound.
    In discrete time, `update` is a gain that corrects each estimate with its own sample.
    """

    def __init__(
        self, plant: Plant, gain: Matrix, *, linearised: bool = False, update: Matrix | None = None
    ) -> None:
        super().__init__(plant)
        self.gain, self.update = gain, update
        self.region = plant.model.region[: len(gain)]
        if linearised:
            self.A, self.C = plant.model.linearisation()
            self.region = np.tile([-np.inf, np.inf], (len(gain), 1))
            self.remainder_rate = 0.0 if plant.model.is_linear else _radius(self.A)
        else:
            self.A, self.C = plant.A, plant.C
            self.remainder_rate = self._remainder_rate()
        self._clips = bool(np.isfinite(self.region).any())
        self._is_affine = isinstance(plant.model, MatrixModel) and plant.model.is_linear
        self._known: dict[bytes, list[tuple[float, list[Any]]]] = {}

    def _remainder_rate(self) -> float:
        """By how much the nonlinearities can speed up the loops that they close."""
        coupling = abs(self.A) * (1 - np.eye(len(self.A)))
        total = coupling.copy()
        terms = self.plant.nonlinearity, self.plant.output_nonlinearity
        for term, through in zip(terms, (np.eye(len(total)), self.gain), strict=True):
            if term is not None:
                of = term.Cf if isinstance(term, Conic) else term.constant * term.of
                into = np.linalg.norm(through @ term.into, axis=1)
                total += np.outer(into, np.linalg.norm(of, axis=0))
        return max(0.0, _radius(total) - _radius(coupling))

    def remainders(self, x: Matrix, u: Matrix) -> tuple[Any, Any]:
        """`f − A x` and `h − C x`, which keep their value at the region's edge beyond it."""
        if self._is_affine:
            return self.plant.B @ u, self.plant.D @ u
        if self._clips:
            x = np.minimum(np.maximum(x.T, self.region[:, 0]), self.region[:, 1]).T
        model = self.plant.model
        return model.f(x, u) - self.A @ x, model.h(x, u) - self.C @ x

    def _innovation(self, x: Matrix, y: Matrix, u: Matrix) -> Any:
        difference = y - self.C @ x - self.remainders(x, u)[1]
        return np.where(np.isnan(y), 0.0, difference)

    def rate(self, state: Matrix, y: Matrix, u: Matrix) -> Matrix:
        f, h = self.remainders(state, u)
        innovation = np.where(np.isnan(y), 0.0, y - self.C @ state - h)
        return np.asarray(self.A @ state + f + self.gain @ innovation)

    def stiffness(self, state: Matrix, u: Matrix) -> float:
        return self.remainder_rate

    def linear_part(self) -> Matrix:
        LC = self.gain @ self.C
        return np.block([[self.A, 0 * LC], [LC, self.A - LC]])

    def start(self, x0: Matrix, y: Matrix, u: Matrix) -> Matrix:
        self._silence, self._parting = np.zeros(len(y)), np.zeros(len(y))
        return x0

    def estimate(self, state: Matrix, y: Matrix, u: Matrix) -> Matrix:
        if self.update is None:
            return state
        return np.asarray(state + self.update @ self._innovation(state, y, u))

    def advance(self, state: Matrix, before: Sample, now: Sample) -> Matrix:
        if self.plant.dt is not None:
            return self.rate(state, before.y, before.u)
        duration, y = now.t - before.t, now.y
        if len(now.u):  # the input is held, so take its jump out of the last output
            y = y - self.remainders(state, now.u)[1] + self.remainders(state, before.u)[1]
        if before.complete and now.complete:
            return self._integrate(state, duration, self.gain, before.y, y, before.u)
        # A channel with a gap is left out. When it returns, its innovation is taken to have
        # moved in a straight line across the gap.
        had, has = ~np.isnan(before.y), ~np.isnan(now.y)
        self._parting[had] = self._innovation(state, before.y, before.u)[had]
        self._silence[had] = 0
        self._silence += duration
        ends = np.nan_to_num(before.y), np.nan_to_num(y)
        state = self._integrate(state, duration, self.gain * (had & has), *ends, before.u)
        innovation = self._innovation(state, now.y, now.u)
        for j in np.flatnonzero(has & ~had):
            _, held, ramp = self._propagators(self.gain * has, self._silence[j])
            response = (held - ramp) * self._parting[j] + ramp * innovation[j]
            state = state + response @ self.gain[:, j]
        return state

    def _integrate(self, x: Matrix, duration: float, L: Any, y: Any, y_end: Any, u: Any) -> Matrix:
        """Second-order exponential Runge-Kutta."""
        count = substeps(duration, self.remainder_rate)
        free, held, ramp = self._propagators(L, duration / count)
        rise = (y_end - y) / count
        for _ in range(count):
            f, h = self.remainders(x, u)
            x = free @ x + held @ (f + L @ (y - h)) + ramp @ (L @ rise)
            if not self._is_affine:
                f_end, h_end = self.remainders(x, u)
                x = x + ramp @ (f_end - f - L @ (h_end - h))
            y = y + rise
        return x

    def _propagators(self, L: Matrix, h: float) -> list[Any]:
        if len(self._known) > REMEMBERED_STEPS:
            self._known.clear()
        known = self._known.setdefault(L.tobytes(), [])
        for step, matrices in known:
            if abs(step - h) <= SAME_STEP * h:
                return matrices
        known[:] = [(h, propagators(self.A - L @ self.C, h, 2)), *known[:REMEMBERED_STEPS]]
        return known[0][1]


def _radius(matrix: Matrix) -> float:
    return float(abs(np.linalg.eigvals(matrix)).max())
