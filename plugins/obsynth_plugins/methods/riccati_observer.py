"""The observer whose gain follows a Riccati differential equation along the estimate."""

import math
from typing import Any

import numpy as np

import obsynth as ob
from obsynth_plugins.methods.noise import Noise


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
        self._correlated = bool(noise.cross.any())
        self._fixed_C = _constant_output_jacobian(plant)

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

    def advance(self, state: ob.Matrix, before: ob.Sample, now: ob.Sample) -> ob.Matrix:
        if self.plant.dt is not None:
            return self.rate(state, before.y, before.u)
        n, duration = self._n, now.t - before.t
        x, Q = self._predict(state[:n], state[n:].reshape(n, n), duration, before.u)
        x, Q = self._correct(x, Q, duration, now)
        return np.concatenate([x, (Q + Q.T).ravel() * 0.5])

    def _local(self, x: Any, u: Any, function: Any, rows: slice) -> tuple[Any, Any]:
        """A function and its Jacobian, continued linearly beyond the region."""
        inside = np.minimum(np.maximum(x, self._low), self._high)
        J = self.plant.model.jacobians(inside, u)[rows]
        return function(inside, u) + J.dot(x - inside), J

    def _predict(self, x: Any, Q: Any, remaining: float, u: Any) -> tuple[Any, Any]:
        """Third-order exponential Rosenbrock steps, each as long as the Jacobian allows."""
        model, I, rows = self.plant.model, self._I, slice(self._n)
        while True:
            f, A = self._local(x, u, model.f, rows)
            square = A.dot(A)
            # The fourth root of Σ|A²|∘|A²'| bounds the fastest pole, in any units.
            fastest = float(abs(square * square.T).sum()) ** 0.25
            count = ob.substeps(remaining, fastest + self.decay)
            h = remaining / count
            mean = I + (h / 2) * A + (h * h / 6) * square
            step = h * mean.dot(f)
            inside = np.minimum(np.maximum(x + step, self._low), self._high)
            bend = model.f(inside, u) - f - A.dot(inside - x)
            x = x + step + (h / 3) * bend
            flow, half = (
                (I + h * A.dot(mean)) * math.exp(self.decay * h),
                (h / 2) * self.noise.state,
            )
            Q = flow.dot(Q + half).dot(flow.T) + half
            if count == 1:
                return x, Q
            remaining -= h

    def _correct(self, x: Any, Q: Any, duration: float, now: ob.Sample) -> tuple[Any, Any]:
        if self._fixed_C is None:
            h, C = self._local(x, now.u, self.plant.model.h, slice(self._n, None))
        else:
            h, C = self.plant.model.h(x, now.u), self._fixed_C
        innovation, V, S = now.y - h, self.noise.output / duration, self.noise.cross
        if not now.complete:
            seen = ~np.isnan(now.y)
            innovation, C, V, S = innovation[seen], C[seen], V[np.ix_(seen, seen)], S[:, seen]
        across = Q.dot(C.T) + S if self._correlated else Q.dot(C.T)
        total = C.dot(across) + V + S.T.dot(C.T) if self._correlated else C.dot(across) + V
        K = across / total if len(total) == 1 else np.linalg.solve(total, across.T).T
        keep = self._I - K.dot(C)
        Q = keep.dot(Q).dot(keep.T) + K.dot(V).dot(K.T)
        if self._correlated:
            shared = keep.dot(S).dot(K.T)
            Q = Q - shared - shared.T
        return x + K.dot(innovation), Q


def _constant_output_jacobian(plant: ob.Plant) -> Any:
    """`Dh`, if the equations show that it is constant: it then need not be evaluated."""
    program, n = plant.model.program("jacobians"), len(plant.states)
    steps = [program.steps[k] for k in program.results[n * n :]] if program else []
    if not steps or any(step[0] != "number" for step in steps):
        return None
    return np.reshape([step[1] for step in steps], (-1, n))
