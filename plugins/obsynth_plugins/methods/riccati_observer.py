"""The observer whose gain follows a Riccati differential equation along the estimate."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

import obsynth as ob
from obsynth_plugins.methods.noise import Noise
from obsynth_plugins.methods.unrolling import VARIES, unrolled

MOST_UNROLLED = 5  # states


class RiccatiObserver(ob.Observer):
    """`x̂' = f + K (y − h)` and `Q' = A Q + Q A' − K V K' + W`, with `K = (Q C' + S) V⁻¹`.

    A good sensor makes this stiff. So on samples it predicts up to each one and corrects there,
    with the variance `V / Δt` and in Joseph's form, which keeps `Q` symmetric and positive.
    """

    def __init__(
        self, plant: ob.Plant, noise: Noise, initial: ob.Matrix, decay: float = 0.0
    ) -> None:
        super().__init__(plant)
        self.noise, self.initial, self.decay = noise, initial, decay
        self.region = plant.model.region[: len(initial)]
        self._low, self._high = self.region.T.copy()
        self._n, self._I = len(initial), np.eye(len(initial))
        self._ranges = [(k, *r) for k, r in enumerate(self.region.tolist()) if np.isfinite(r).any()]
        self._pattern = _jacobian_pattern(plant)
        self._linear_output = not np.isnan(self._pattern[self._n :]).any()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_formulas"}

    @property
    def covariance(self) -> ob.Matrix:
        """`Q` after the last sample."""
        return (
            self.initial
            if self.state is None
            else self.state[self._n :].reshape(self._n, -1).copy()
        )

    def start(self, x0: ob.Matrix, y: ob.Matrix, u: ob.Matrix) -> ob.Matrix:
        return np.concatenate([x0, np.multiply.outer(self.initial.ravel(), np.ones(x0.shape[1:]))])

    def rate(self, state: ob.Matrix, y: ob.Matrix, u: ob.Matrix) -> ob.Matrix:
        n, (W, V, S) = self._n, self.noise
        x, Q = state[:n], state[n:].T.reshape(*state.shape[1:], n, n)
        inside = x.T.clip(self._low, self._high).T
        jacobians = np.moveaxis(self.plant.model.jacobians(inside, u), (0, 1), (-2, -1))
        beyond = (jacobians @ (x - inside).T[..., None])[..., 0].T
        f, h = (
            self.plant.model.f(inside, u) + beyond[:n],
            self.plant.model.h(inside, u) + beyond[n:],
        )
        A, C = jacobians[..., :n, :], jacobians[..., n:, :]
        seen = ~np.isnan(y).reshape(len(y), -1).any(axis=1)
        C, V, S, innovation = C[..., seen, :], V[np.ix_(seen, seen)], S[:, seen], (y - h)[seen]
        if self.plant.dt is None:
            K, factor = (Q @ C.mT + S) @ np.linalg.inv(V), 1.0
            drift = (A + self.decay * self._I) @ Q
            change = drift + drift.mT - K @ V @ K.mT + W
        else:
            factor = math.exp(self.decay * self.plant.dt)
            K = (factor * A @ Q @ C.mT + S) @ np.linalg.inv(C @ Q @ C.mT + V)
            loop, shared = factor * A - K @ C, K @ S.T
            change = loop @ Q @ loop.mT + W + K @ V @ K.mT - shared - shared.mT
        moved = f + (K @ innovation.T[..., None])[..., 0].T / factor
        return np.concatenate([moved, ((change + change.mT) / 2).reshape(*Q.shape[:-2], -1).T])

    def stiffness(self, state: ob.Matrix, u: ob.Matrix) -> float:
        n = self._n
        Q = state[n:].T.reshape(*state.shape[1:], n, n)
        inside = state[:n].T.clip(self._low, self._high).T
        jacobians = np.moveaxis(self.plant.model.jacobians(inside, u), (0, 1), (-2, -1))
        A, C = jacobians[..., :n, :], jacobians[..., n:, :]
        seen = C.mT @ np.linalg.solve(self.noise.output, C)
        loop = A - Q @ seen - self.noise.cross @ np.linalg.solve(self.noise.output, C)
        sudden = abs(np.einsum("...ij,ji", seen, self.noise.state)).max() ** 0.5
        return float(2 * abs(np.linalg.eigvals(loop)).max() + sudden + 2 * self.decay)

    def advance(self, state: ob.Matrix, before: ob.Sample, now: ob.Sample) -> Any:
        if self.plant.dt is not None:
            return self.rate(state, before.y, before.u)
        n, duration, model = self._n, now.t - before.t, self.plant.model
        x, Q = self._predict(state[:n], state[n:].reshape(n, n), duration, before.u)
        if self._linear_output:
            h, C = model.h(x, now.u), self._pattern[n:]
        else:
            h, C = self._local(x, now.u, model.h, slice(n, None))
        if now.complete:
            return self._formulas[1](x, Q, now.y - h, C, duration)
        seen = ~np.isnan(now.y)
        return self._corrected(x, Q, (now.y - h)[seen], C[seen], duration, seen)

    @cached_property
    def _formulas(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """`_flown` and `_corrected`, unrolled where that is faster."""
        n, (A, C) = self._n, np.split(self._pattern, [self._n])
        if n > MOST_UNROLLED or len(C) > n:
            return self._flown, self._corrected
        x, Q, y = (np.full(shape, VARIES) for shape in (n, (n, n), len(C)))
        return (
            unrolled(self._flown, x, Q, x, A, VARIES, VARIES if self.decay else 1.0),
            unrolled(self._corrected, x, Q, y, C, VARIES),
        )

    def _clipped(self, x: Any) -> Any:
        """`x` itself, if it is in the region."""
        values = x.tolist()
        for k, low, high in self._ranges:
            if not low <= values[k] <= high:
                return x.clip(self._low, self._high)
        return x

    def _local(self, x: Any, u: Any, function: Any, rows: slice) -> tuple[Any, Any]:
        """A function and its Jacobian, continued linearly from the region's nearest point."""
        inside = self._clipped(x)
        value, J = function(inside, u), self.plant.model.jacobians(inside, u)[rows]
        return value if inside is x else value + J.dot(x - inside), J

    def _predict(self, x: Any, Q: Any, remaining: float, u: Any) -> tuple[Any, Any]:
        """Third-order exponential Rosenbrock steps, each as long as the Jacobian allows."""
        model, n, flown = self.plant.model, self._n, self._formulas[0]
        while True:
            f, A = self._local(x, u, model.f, slice(n))
            h = remaining  # at first; if that is too long, only the pole's bound is used
            found = flown(x, Q, f, A, h, math.exp(min(self.decay * h, 1.0)))
            if (count := ob.substeps(remaining, found.item(0) ** 0.25 + self.decay)) > 1:
                h = remaining / count
                found = flown(x, Q, f, A, h, math.exp(self.decay * h))
            ahead, Q = found[1 : n + 1], found[n + 1 :].reshape(n, n)
            inside = self._clipped(ahead)
            x = ahead + (model.f(inside, u) - f - A.dot(inside - x)) * (h / 3)
            if count == 1:
                return x, Q
            remaining -= h

    def _flown(self, x: Any, Q: Any, f: Any, A: Any, h: Any, growth: Any) -> Any:
        """A bound on the fastest pole⁴, in any units; then `x` and `Q` along the linear flow."""
        square = A.dot(A)
        integral = (self._I + A * (h / 2) + square * (h * h / 6)) * h
        flow, half = (self._I + A.dot(integral)) * growth, self.noise.state * (h / 2)
        Q = _mirrored(flow.dot(Q + half).dot(flow.T) + half)
        return np.concatenate([[abs(square * square.T).sum()], x + integral.dot(f), Q.ravel()])

    def _corrected(
        self, x: Any, Q: Any, innovation: Any, C: Any, duration: Any, seen: Any = slice(None)
    ) -> Any:
        """The state after a sample of the outputs that were `seen`."""
        V, S = self.noise.output[seen][:, seen] / duration, self.noise.cross[:, seen]
        across = Q.dot(C.T) + S
        K = _solved(C.dot(across) + V + S.T.dot(C.T), across.T).T
        keep = self._I - K.dot(C)
        shared = keep.dot(S).dot(K.T)
        Q = _mirrored(keep.dot(Q).dot(keep.T) + K.dot(V).dot(K.T) - shared - shared.T)
        return np.concatenate([x + K.dot(innovation), Q.ravel()])


def _mirrored(matrix: Any) -> Any:
    """The symmetric matrix with this lower triangle."""
    return np.where(np.tri(len(matrix), dtype=bool), matrix, matrix.T)


def _solved(definite: Any, right: Any) -> Any:
    """Gauss-Jordan elimination, which needs no pivoting here and so can be unrolled."""
    both = np.hstack([definite, right])
    for k in range(len(both)):
        row = both[k] / both[k, k]
        both = both - np.outer(both[:, k], row)
        both[k] = row
    return both[:, len(both) :]


def _jacobian_pattern(plant: ob.Plant) -> Any:
    """The entries of `Df` and `Dh` that the equations show to be constant."""
    program, n = plant.model.program("jacobians"), len(plant.states)
    if program is None:
        return np.full((n + len(plant.outputs), n), VARIES)
    steps = [program.steps[k] for k in program.results]
    return np.reshape([s[1] if s[0] == "number" else VARIES for s in steps], (-1, n))
