"""Proved bounds on a plant's Jacobians and second derivatives over its region."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy

import obsynth as ob
from obsynth_plugins.equations.branching import FAR, Boxes, Budget, Peak, Region, maximise
from obsynth_plugins.equations.intervals import Interval
from obsynth_plugins.equations.program import shown
from obsynth_plugins.equations.singularities import first_singularity

# Bounds are rounded up to these digits, so that they do not depend on a library's last bit.
DIGITS = Context(prec=13, rounding=ROUND_CEILING)


class Range(NamedTuple):
    """The proved range of one entry; `tight` says that both ends are within the tolerance."""

    low: float
    high: float
    tight: bool
    places: tuple[dict[Any, float], ...] = ()


class Constant(NamedTuple):
    """A Lipschitz constant of the centred rows and columns, and a point that reaches `attained`."""

    bound: float
    attained: float
    place: dict[Any, float]
    rows: list[int]
    columns: list[int]


@dataclass(frozen=True)
class Bounds:
    """`equations` are the dynamics and then the outputs, with no disturbance."""

    equations: Mapping[str, Any]
    jacobian: Mapping[tuple[int, int], Any]
    states: Sequence[Any]
    region: Region
    names: Mapping[Any, str]
    tolerance: float
    budget: float

    @cached_property
    def ranges(self) -> dict[tuple[int, int], Range]:
        """The entries that vary."""
        with np.errstate(all="ignore"):
            labels, budget, found = list(self.equations), Budget(self.budget), {}
            for label, equation in self.equations.items():
                if trouble := first_singularity([equation], self.states, self.region):
                    term, fault, place = trouble
                    raise ob.InputError(
                        f"In {label}, the term {shown(term, self.names)} {fault} near "
                        f"{self.describe(place)}. Give a [region] that leaves that out, or smooth "
                        "the term."
                    )
            varying = {place: e for place, e in self.jacobian.items() if not e.is_number}
            with ob.progress("bounding slopes", len(varying)) as advance:
                for (i, j), entry in varying.items():
                    found[i, j] = self._range(entry, budget)
                    if not math.isfinite(found[i, j].high - found[i, j].low):
                        raise self._unbounded(labels[i], j, entry, found[i, j])
                    advance()
            return found

    @cached_property
    def box(self) -> ob.Slopes:
        lower, upper = np.zeros((2, len(self.equations), len(self.states)))
        for place, entry in self.jacobian.items():
            lower[place], upper[place] = (
                (float(entry),) * 2 if entry.is_number else self.ranges[place][:2]
            )
        self.ranges  # noqa: B018  (a jump can hide behind a constant slope)
        return ob.Slopes(ob.as_array("A slope", lower), ob.as_array("A slope", upper))

    @cached_property
    def centre(self) -> ob.Matrix:
        return ob.as_array("A slope", self.box.lower / 2 + self.box.upper / 2)

    @cached_property
    def constants(self) -> tuple[Constant | None, Constant | None]:
        """For the dynamics, and for the outputs."""
        n = len(self.states)
        with np.errstate(all="ignore"):
            dynamics = self._constant([place for place in self.ranges if place[0] < n])
            return dynamics, self._constant([place for place in self.ranges if place[0] >= n])

    @cached_property
    def curvatures(self) -> tuple[float, float]:
        n, budget = len(self.states), Budget(self.budget)
        hessians: dict[int, Any] = {}
        with np.errstate(all="ignore"):
            for i, j in self.ranges:
                for k in range(j, n):
                    low, high, *_ = self._range(self.jacobian[i, j].diff(self.states[k]), budget)
                    hessian = hessians.setdefault(i, np.zeros((n, n)))
                    hessian[j, k] = hessian[k, j] = max(-low, high)
        sizes = np.zeros(len(self.equations))
        for i, hessian in hessians.items():
            sizes[i] = np.linalg.norm(hessian, 2) if np.isfinite(hessian).all() else math.inf
        return _up(math.hypot(*sizes[:n]) * (1 + 1e-14)), _up(math.hypot(*sizes[n:]) * (1 + 1e-14))

    def describe(self, place: Mapping[Any, float]) -> str:
        """A point in the user's names."""
        return ", ".join(
            f"{self.names.get(s, s)} = {round(v, 9) + 0.0:.6g}" for s, v in place.items()
        )

    def _range(self, entry: Any, budget: Budget) -> Range:
        if entry.is_number:
            return Range(float(entry), float(entry), True)
        found = self._search(entry, self.region, budget)
        if not math.isfinite(found.high - found.low) and (
            merged := _with_combinations(entry, self.region)
        ):
            other = self._search(*merged, budget)
            return other._replace(places=()) if math.isfinite(other.high - other.low) else found
        return found

    def _search(self, entry: Any, region: Region, budget: Budget) -> Range:
        boxes = Boxes([entry], region)
        points = boxes.samples()
        seen = boxes.plain(points, points).low
        width = float(np.ptp(seen[np.isfinite(seen)])) if np.isfinite(seen).any() else 0.0

        def tolerance(end: float) -> float:
            return (
                self.tolerance / 2 * min(width, max(abs(end), width / 10))
                + 1e-10 * abs(end)
                + 1e-300
            )

        top = maximise(boxes, lambda v: v.high[0], tolerance, budget, direction=1.0)
        if math.isinf(top.bound):
            return Range(-math.inf, math.inf, False, (top.place,))
        bottom = maximise(boxes, lambda v: -v.low[0], tolerance, budget, direction=-1.0)
        allowed = self.tolerance * (top.attained + bottom.attained) + 1e-9 * abs(top.attained)
        tight = max(top.bound - top.attained, bottom.bound - bottom.attained) <= allowed
        return Range(-_up(bottom.bound) + 0.0, _up(top.bound), tight, (bottom.place, top.place))

    def _constant(self, places: list[tuple[int, int]]) -> Constant | None:
        """The largest norm of the centred Jacobian, which is under that of its radii."""
        if not places:
            return None
        rows, columns = sorted({i for i, _ in places}), sorted({j for _, j in places})
        where = [rows.index(i) for i, _ in places], [columns.index(j) for _, j in places]
        lower, upper, centre = (
            M[tuple(np.transpose(places))][:, None] for M in (*self.box, self.centre)
        )

        def norms(entries: Any) -> Any:
            matrices = np.zeros((entries.shape[1], len(rows), len(columns)))
            matrices[:, *where] = entries.T
            return np.linalg.norm(matrices, 2, axis=(1, 2)) * (1 + 2e-15 * len(places))

        def measure(found: Interval) -> Any:
            low, high = np.fmax(found.low, lower) - centre, np.fmin(found.high, upper) - centre
            return np.minimum(
                norms(np.maximum(-low, high)), norms((low + high) / 2) + norms((high - low) / 2)
            )

        boxes = Boxes([self.jacobian[place] for place in places], self.region)
        boxes.cost += len(rows) * len(columns) * min(len(rows), len(columns))
        middle = boxes.samples().mean(axis=1)
        seeds = [
            [p.get(s, m) for s, m in zip(boxes.symbols, middle, strict=True)]
            for k in places
            for p in self.ranges[k].places
        ]
        peak: Peak = maximise(
            boxes,
            measure,
            lambda attained: self.tolerance * attained,
            Budget(self.budget),
            known=float(measure(Interval(lower, upper))[0]),
            seeds=np.reshape(seeds, (-1, len(middle))).T,
        )
        return Constant(_up(peak.bound), peak.attained, peak.place, rows, columns)

    def _unbounded(self, label: str, column: int, entry: Any, found: Range) -> ob.InputError:
        state = self.names[self.states[column]]
        slope = f"The slope of {label} in {state}, {shown(entry, self.names)},"
        open_ = [s for s in self.region if entry.has(s) and not np.isfinite(self.region[s]).all()]
        place = found.places[0]
        culprits = [s for s in open_ if abs(place.get(s, 0)) > FAR**0.1] or open_
        if not culprits or max(map(abs, place.values())) < 100:
            return ob.InputError(
                f"{slope} cannot be bounded near {self.describe(place)}. Give a [region] that "
                "leaves that out."
            )
        names = [self.names[symbol] for symbol in culprits]
        return ob.InputError(
            f"{slope} is unbounded as {' or '.join(names)} grows. Give a region, such as "
            f"{names[0]} = [-1, 1] under [region]."
        )


def _up(value: float) -> float:
    return max(float(DIGITS.create_decimal(value)), value)


def _with_combinations(entry: Any, region: Region) -> tuple[Any, Region] | None:
    """The entry with each linear combination, such as `x1 − x2`, as a free variable of its own."""
    merged, wider = {}, dict(region)
    for total in sorted(entry.atoms(sympy.Add), key=sympy.default_sort_key):
        terms = [term.as_coeff_Mul() for term in total.args if not term.is_number]
        if len(terms) > 1 and all(rest.is_Symbol for _, rest in terms):
            lead = min(terms, key=lambda term: str(term[1]))[0]
            name = sympy.Symbol(str(sympy.Add(*(c / lead * rest for c, rest in terms))))
            merged[total], wider[name] = (
                lead * name + total.as_coeff_Add()[0],
                (-math.inf, math.inf),
            )
    combined = entry.xreplace(merged)
    return (combined, wider) if merged and combined.free_symbols else None
