"""The `Model` of a plant written as equations."""

from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy

import obsynth as ob
from obsynth_plugins.equations.bounds import Bounds, Constant
from obsynth_plugins.equations.program import compiled, program_of, shown


class EquationModel:
    """`equations` holds the dynamics and then the outputs, by a label for messages."""

    def __init__(
        self,
        source: Mapping[str, Any],
        equations: Mapping[str, Any],
        symbols: tuple[list[Any], list[Any], list[Any]],
        names: Mapping[Any, str],
        region: ob.Matrix,
        effort: tuple[float, float],
    ) -> None:
        self.source, self.equations, self.names, self.region = source, equations, names, region
        (self.x, self.u, self.w), self.effort = symbols, effort
        calm = dict.fromkeys(self.w, sympy.S.Zero)
        self.calm = {label: equation.xreplace(calm) for label, equation in equations.items()}
        for label, equation in self.calm.items():
            complex_ = any(p.is_number and p.base < 0 for p in equation.atoms(sympy.Pow))
            if complex_ or equation.has(sympy.zoo, sympy.nan, sympy.I):
                raise ob.InputError(f"With no disturbance, {label} is undefined.")

    def __reduce__(self) -> tuple[Any, ...]:
        from obsynth_plugins.equations.reader import model_from

        return model_from, (self.source,)

    def _derivatives(
        self, equations: Mapping[str, Any], symbols: list[Any]
    ) -> dict[tuple[int, int], Any]:
        """Those that are not zero, by row and column."""
        index = {symbol: j for j, symbol in enumerate(symbols)}
        return {
            (i, j): equation.diff(symbols[j])
            for i, equation in enumerate(equations.values())
            for j in sorted(index[s] for s in equation.free_symbols if s in index)
        }

    @cached_property
    def _jacobian(self) -> dict[tuple[int, int], Any]:
        return self._derivatives(self.calm, self.x)

    @cached_property
    def bounds(self) -> Bounds:
        """The proved bounds, computed as they are asked for."""
        region = dict(zip([*self.x, *self.u], map(tuple, self.region.tolist()), strict=True))
        return Bounds(self.calm, self._jacobian, self.x, region, self.names, *self.effort)

    @property
    def is_linear(self) -> bool:
        return all(entry.is_number for entry in self._jacobian.values())

    def _expressions(self, part: str, equations: Mapping[str, Any]) -> list[Any]:
        n, rows = len(self.x), list(equations.values())
        if part == "jacobians":
            return [self._jacobian.get(place, sympy.S.Zero) for place in np.ndindex(len(rows), n)]
        return rows[:n] if part == "f" else rows[n:]

    @cached_property
    def _calm(self) -> dict[str, Callable[..., Any]]:
        parts = "f", "h", "jacobians"
        return {
            part: compiled(self._expressions(part, self.calm), [self.x, self.u]) for part in parts
        }

    @cached_property
    def _disturbed(self) -> dict[str, Callable[..., Any]]:
        groups = [self.x, self.u, self.w]
        return {part: compiled(self._expressions(part, self.equations), groups) for part in "fh"}

    def f(self, x: ob.Matrix, u: ob.Matrix, w: ob.Matrix | None = None) -> Any:
        return self._calm["f"](x, u) if w is None else self._disturbed["f"](x, u, w)

    def h(self, x: ob.Matrix, u: ob.Matrix, w: ob.Matrix | None = None) -> Any:
        return self._calm["h"](x, u) if w is None else self._disturbed["h"](x, u, w)

    def jacobians(self, x: ob.Matrix, u: ob.Matrix) -> Any:
        return self._calm["jacobians"](x, u).reshape(-1, *x.shape)

    @cached_property
    def _nominal(self) -> list[Any]:
        return np.split(ob.nominal_point(self.region), [len(self.x)])

    def linearisation(self) -> tuple[ob.Matrix, ob.Matrix]:
        both = self.jacobians(*self._nominal)
        if not np.isfinite(both).all():
            point = dict(zip([*self.x, *self.u], np.concatenate(self._nominal), strict=True))
            raise ob.InputError(
                f"The plant has no linearisation at {self.bounds.describe(point)}. Give a [region] "
                "about the operating point."
            )
        return both[: len(self.x)], both[len(self.x) :]

    @cached_property
    def _by_disturbance(self) -> ob.Matrix:
        both = np.zeros((len(self.equations), len(self.w)))
        for (i, j), entry in self._derivatives(self.equations, self.w).items():
            if not entry.is_number:
                raise ob.InputError(
                    f"The disturbance {self.names[self.w[j]]} enters {list(self.equations)[i]} "
                    "through "
                    f"{shown(entry, self.names)}, which is not constant; this method cannot cover "
                    "that. "
                    "Make the whole term a disturbance of its own, or use the method 'lipschitz'."
                )
            both[i, j] = float(entry)
        return ob.as_array("Bw", both)

    def disturbance_matrices(self) -> tuple[ob.Matrix, ob.Matrix]:
        return self._by_disturbance[: len(self.x)], self._by_disturbance[len(self.x) :]

    @cached_property
    def _split(self) -> ob.Split:
        n, centre = len(self.x), self.bounds.centre
        by_input = np.zeros((len(centre), len(self.u)))
        for place, entry in self._derivatives(self.calm, self.u).items():
            by_input[place] = float(entry) if entry.is_number else 0.0
        by_input.flags.writeable = False
        terms: list[Any] = []
        for constant, rows in zip(self.bounds.constants, (slice(n), slice(n, None)), strict=True):
            if constant is None:
                terms.append(None)
                continue
            into, of = np.eye(len(centre))[rows, constant.rows], np.eye(n)[constant.columns]
            function = partial(self._remainder, constant, by_input)
            terms.append(
                ob.Lipschitz(constant.bound, ob.as_array("G", into), ob.as_array("H", of), function)
            )
        return ob.Split(centre[:n], by_input[:n], centre[n:], by_input[n:], *terms)

    def _remainder(self, constant: Constant, by_input: ob.Matrix, v: Any, u: Any) -> Any:
        x, u = self._nominal[0].copy(), np.asarray(u, dtype=float)
        x[constant.columns] = np.clip(v, *self.region[constant.columns].T)
        total = np.concatenate([self.f(x, u), self.h(x, u)])
        return (total - self.bounds.centre @ x - by_input @ u)[constant.rows]

    def split(self) -> ob.Split:
        return self._split

    def slopes(self) -> ob.Slopes:
        return self.bounds.box

    def curvatures(self) -> tuple[float, float]:
        return self.bounds.curvatures

    def caveats(self) -> tuple[str, ...]:
        done = vars(self.bounds) if "bounds" in vars(self) else {}
        loose = not all(found.tight for found in done.get("ranges", {}).values()) or any(
            c and c.bound > (1 + 1.01 * self.effort[0]) * c.attained
            for c in done.get("constants", ())
        )
        words = (
            "A bound on the slopes is proved, but looser than the tolerance: the work budget ended."
        )
        return (words,) if loose else ()

    def program(self, part: str) -> ob.Program:
        loads = {
            s: (kind, k)
            for kind, group in (("x", self.x), ("u", self.u))
            for k, s in enumerate(group)
        }
        return program_of(self._expressions(part, self.calm), loads)

    def description(self) -> Mapping[str, Any]:
        return deepcopy(self.source)
