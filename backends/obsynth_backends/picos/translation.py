"""An LMI problem as a PICOS model: equilibrated, with no equality and no redundant unknown.

CVXOPT needs full rank, and calls badly scaled feasible problems infeasible.
"""

from typing import Any

import numpy as np
import picos
import scipy.linalg

import obsynth as ob
from obsynth_backends.conic.cones import Cones
from obsynth_backends.conic.equilibration import equilibrate

RANK = 1e-12  # pivots below this fraction of the largest are round-off
POLISHES = 2  # of a certificate, which solvers leave as rough as their tolerance
COPIES = 8  # of the flat coefficients, that PICOS and the solver hold between them


class Translation:
    """`model` to solve, unless the answer is already known and is in `trivial`."""

    def __init__(self, problem: ob.LMIOptimization) -> None:
        self.problem, size = problem, problem.layout.size
        entries = sum(c.expression.constant.size for c in problem.constraints)
        ob.require_memory(COPIES * size * (entries + size), f"An LMI in {size} unknowns")
        self.cones = cones = Cones(problem, dense=True)
        rows, self.by_equality, units = equilibrate(cones.stacks, cones.equalities, size)
        self.units = units[:-1] / units[-1]
        self.scalings = [units[-1] * d[:, :, None] * d[:, None, :] for d in rows]
        self.F, self.F0 = np.zeros((size, 0)), np.zeros(0)
        for stack, scaling in zip(cones.stacks, self.scalings, strict=True):
            flat = stack.scaled_rows(np.eye(scaling.shape[-1])) * scaling.ravel()
            self.F = np.hstack([self.F, self.units[:, None] * flat])
            self.F0 = np.concatenate([self.F0, (scaling * stack.constant).ravel()])
        self.cost_unit = abs(cones.cost * self.units).max() or 1.0
        self.c = cones.cost * self.units / self.cost_unit
        self.by_equality *= units[-1]
        equalities = self.by_equality[:, None] * cones.equalities
        self.A, b = equalities[:, :-1] * self.units, -equalities[:, -1]
        self.trivial = self._reduce(b)
        if self.trivial is None:
            self._build()

    def _reduce(self, b: Any) -> ob.Solution | None:
        """Write the unknowns as `origin + basis @ z`."""
        self.origin, self.basis = np.zeros(len(self.c)), np.eye(len(self.c))
        if len(b):
            self.origin = np.linalg.lstsq(self.A, b, rcond=RANK)[0]
            miss = b - self.A @ self.origin
            duals = self.cones.duals([0 * s for s in self.scalings], miss * self.by_equality)
            if self.problem.refuted_by(duals):
                return ob.Solution(status="infeasible", duals=duals)
            self.basis = scipy.linalg.null_space(self.A, rcond=RANK)
        reduced = self.basis.T @ self.F
        left, singular, _ = np.linalg.svd(np.transpose(np.linalg.qr(reduced.T, mode="r")))
        rank = int((singular > RANK * singular.max(initial=0)).sum())
        if rank < len(reduced):
            idle = self.basis @ left[:, rank:]
            ray = self._values(-idle @ (self.c @ idle))
            if self.problem.unbounded_along(ray):
                return ob.Solution(status="unbounded", values=ray)
            self.basis = self.basis @ left[:, :rank]
        return None if rank else self._constant_answer()

    def _constant_answer(self) -> ob.Solution:
        """With no freedom left, the constraints hold or their negative parts refute them."""
        negative = []
        for value in self._split(self.F0 + self.origin @ self.F):
            levels, vectors = np.linalg.eigh(value)
            negative.append((vectors * np.maximum(-levels, 0)[:, None, :]) @ vectors.mT)
        duals = self._duals(negative, 0.0)
        if self.problem.refuted_by(duals):
            return ob.Solution(status="infeasible", duals=duals)
        return ob.Solution(values=self._values(self.origin))

    def _build(self) -> None:
        self.model = picos.Problem()
        self.z = picos.RealVariable("z", self.basis.shape[1])
        self.model.set_objective("min", picos.Constant((self.c @ self.basis)[None]) * self.z)
        self.constraints: list[list[Any]] = []
        constants = self._split(self.F0 + self.origin @ self.F)
        for constant, F in zip(constants, self._split(self.basis.T @ self.F), strict=True):
            if constant.shape[-1] == 1:
                inequalities = [self._affine(F, constant) >= 0]
            else:
                inequalities = [
                    self._affine(F[:, k], F0).reshaped(F0.shape) >> 0
                    for k, F0 in enumerate(constant)
                ]
            self.constraints.append([self.model.add_constraint(c) for c in inequalities])

    def solution(self, found: Any, status: str) -> ob.Solution:
        """PICOS's answer in the problem's terms; `SolverError` if the core would not accept it.

        PICOS fills in the unknowns whatever the status, so they mean nothing without it.
        """
        if status == "infeasible":
            duals = self._duals(stacks := self._found_duals(found), 0.0)
            for _ in range(POLISHES):
                if not self.problem.refuted_by(duals):
                    duals = self._duals(stacks := self._polished(stacks), 0.0)
            answer = ob.Solution(status="infeasible", duals=duals)
        else:
            x = self.basis @ np.ravel(found.primals[self.z])
            if status == "unbounded":
                answer = ob.Solution(status="unbounded", values=self._values(x))
            else:
                duals = self._duals(self._found_duals(found), 1.0)
                answer = ob.Solution(values=self._values(self.origin + x), duals=duals)
        if fault := self.problem.fault(answer):
            raise ob.SolverError(f"{fault} (Its status was {status}.)")
        return answer

    def _affine(self, F: Any, constant: Any) -> Any:
        linear = picos.Constant(np.ascontiguousarray(F.reshape(len(F), -1).T))
        return linear * self.z + picos.Constant(constant.reshape(-1, 1))

    def _split(self, flat: Any) -> list[Any]:
        parts = np.split(flat, np.cumsum([s.size for s in self.scalings]), axis=-1)
        shapes = [(*flat.shape[:-1], *scaling.shape) for scaling in self.scalings]
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]

    def _values(self, x: Any) -> Any:
        return self.problem.layout.values(self.units * x)

    def _found_duals(self, found: Any) -> list[Any]:
        return [
            np.reshape([np.array(found.duals[c]) for c in constraints], scaling.shape)
            for constraints, scaling in zip(self.constraints, self.scalings, strict=True)
        ]

    def _polished(self, stacks: list[Any]) -> list[Any]:
        """The nearest duals, in their own metric, against which every unknown cancels."""
        roots = [V * np.sqrt(np.maximum(w, 0))[:, None, :] for w, V in map(np.linalg.eigh, stacks)]
        parts = zip(roots, self._split(self.basis.T @ self.F), strict=True)
        rows = np.hstack([(R.mT @ F @ R).reshape(len(F), -1) for R, F in parts])
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
        identity = np.concatenate([(np.eye(R.shape[-1]) + 0 * R).ravel() for R in roots])
        middles = self._split(identity - np.linalg.lstsq(rows, rows @ identity, rcond=RANK)[0])
        return [R @ middle @ R.mT for R, middle in zip(roots, middles, strict=True)]

    def _duals(self, stacks: list[Any], cost: float) -> tuple[ob.Matrix, ...]:
        flat = np.concatenate([np.zeros(0), *(Z.ravel() for Z in stacks)])
        y = np.linalg.lstsq(self.A.T, cost * self.c - self.F @ flat, rcond=RANK)[0]
        scaled = [self.cost_unit * Z * s for Z, s in zip(stacks, self.scalings, strict=True)]
        return self.cones.duals(scaled, self.cost_unit * y * self.by_equality)
