"""What every observer does: take samples in order, and give an estimate for each."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from obsynth.arrays import Matrix, as_array, as_number
from obsynth.errors import InputError, SolverError
from obsynth.feedback import progress
from obsynth.plant import Plant

DIVERGED = 1e100  # no estimate means anything at this size, and soon none is finite
MAX_SUBSTEPS = 100_000  # between two samples
REACH = 0.2  # a substep times the fastest rate that is integrated explicitly
PERIOD_TOLERANCE = 0.05  # the jitter allowed in a discrete plant's sample times, in periods
ROWS_PER_REPORT = 10_000


class Sample(NamedTuple):
    """One row of a record. `complete` says that no entry of `y` is missing."""

    t: float
    y: Matrix
    u: Matrix
    complete: bool


def substeps(duration: float, rate: float) -> int:
    """Into how many steps to cut an interval, for dynamics of that rate."""
    if not duration * rate <= REACH * MAX_SUBSTEPS:
        raise OverflowError(f"a step of {duration:g} is too long for dynamics of rate {rate:.3g}")
    return max(1, math.ceil(duration * rate / REACH))


class Observer(ABC):
    """A running observer. A subclass gives `rate` and `stiffness`; the rest has defaults.

    Inputs are held from each sample to the next. NaN in `y` is a missing sample.
    """

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.state: Any = None
        self._first = plant.nominal_state
        self._last: Sample | None = None
        self.samples = 0  # taken since the last reset

    @abstractmethod
    def rate(self, state: Matrix, y: Matrix, u: Matrix) -> Matrix:
        """The state's derivative (the next state in discrete time), for a column per run."""

    @abstractmethod
    def stiffness(self, state: Matrix, u: Matrix) -> float:
        """The fastest rate in `rate`, apart from `linear_part`."""

    def linear_part(self) -> Matrix | None:
        """How plant and observer, stacked, move linearly; a simulation integrates that exactly."""
        return None

    def start(self, x0: Matrix, y: Matrix, u: Matrix) -> Matrix:
        """The state for a first estimate."""
        return x0

    def estimate(self, state: Matrix, y: Matrix, u: Matrix) -> Matrix:
        """The estimate of the plant's state."""
        return state[: len(self._first)]

    def advance(self, state: Matrix, before: Sample, now: Sample) -> Matrix:
        """The state at the next sample. This default needs complete samples."""
        if not (before.complete and now.complete):
            raise InputError("This observer cannot run with missing samples.")
        if self.plant.dt is not None:
            return self.rate(state, before.y, before.u)
        count = substeps(now.t - before.t, self.stiffness(state, before.u))
        h, rise, u = (now.t - before.t) / count, (now.y - before.y) / count, before.u
        for y in before.y + np.outer(np.arange(count), rise):
            k1 = self.rate(state, y, u)
            k2 = self.rate(state + h / 2 * k1, y + rise / 2, u)
            k3 = self.rate(state + h / 2 * k2, y + rise / 2, u)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + self.rate(state + h * k3, y + rise, u))
        return state

    def reset(self, x0: Any = None) -> None:
        """Forget every sample, and start again from `x0` (by default the nominal state)."""
        n = len(self._first)
        self._first = self.plant.nominal_state if x0 is None else _record("x0", x0, 1, n)[0]
        self._last, self.samples = None, 0

    def step(self, t: float, y: Any, u: Any = None) -> Matrix:
        """Take one sample, and return the estimate at its time."""
        y, u = self._signals(1, y, u)
        sample = Sample(as_number("t", t), y[0], u[0], not np.isnan(y).any())
        with np.errstate(all="ignore"):
            return self._take(sample).copy()

    def run(self, t: Any, y: Any, u: Any = None, x0: Any = None) -> Matrix:
        """Start from `x0`, and return an estimate for each sample of a record, one per row."""
        times = as_array("t", t)
        if times.ndim != 1:
            raise InputError(f"t must be one time per sample; found shape {times.shape}.")
        y, u = self._signals(len(times), y, u)
        complete = ~np.isnan(y).any(axis=1)
        estimates = np.empty((len(times), len(self._first)))
        self.reset(x0)
        starts = range(0, len(times), ROWS_PER_REPORT)
        with np.errstate(all="ignore"), progress("estimating", len(starts)) as advance:
            for first in starts:
                rows = slice(first, first + ROWS_PER_REPORT)
                samples = map(
                    Sample, times[rows].tolist(), y[rows], u[rows], complete[rows].tolist()
                )
                for row, sample in enumerate(samples, first):
                    estimates[row] = self._take(sample)
                advance()
        return estimates

    def _signals(self, count: int, y: Any, u: Any) -> tuple[Matrix, Matrix]:
        inputs = self.plant.inputs
        if u is None and inputs:
            raise InputError(f"The plant has inputs ({', '.join(inputs)}), so u must be given.")
        u = np.zeros((count, 0)) if u is None else _record("u", u, count, len(inputs))
        return _record("y", y, count, len(self.plant.outputs), missing=True), u

    def _take(self, now: Sample) -> Matrix:
        try:
            if self._last is None:
                state = self.start(self._first, now.y, now.u)
            else:
                state = self._reach(self._last, now)
            estimate = self.estimate(state, now.y, now.u)
            if not estimate.dot(estimate) < DIVERGED**2:
                raise OverflowError("it is no longer finite")
        except InputError as error:
            raise InputError(
                f"At sample row {self.samples} (counted from 0; t = {now.t:.12g}): {error}"
            ) from None
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            raise SolverError(
                f"The estimate diverged at sample row {self.samples} (counted from 0; t = "
                f"{now.t:.12g}): {error}. "
                "Check the units of the record, the first estimate and the model."
            ) from None
        self.state, self._last, self.samples = state, now, self.samples + 1
        return estimate

    def _reach(self, before: Sample, now: Sample) -> Any:
        state, dt = self.state, self.plant.dt
        if now.t < before.t:
            raise InputError(f"time runs backwards, from {before.t:.12g}.")
        if now.t == before.t:
            raise InputError("the time is the same as in the row before; it must increase.")
        if dt is not None:
            periods = (now.t - before.t) / dt
            if abs(periods - max(1, round(periods))) > PERIOD_TOLERANCE or periods > MAX_SUBSTEPS:
                raise InputError(f"the step is {periods:.6g} sample periods of dt = {dt:g}.")
            for _ in range(round(periods) - 1):
                skipped = Sample(before.t + dt, np.full(len(now.y), np.nan), before.u, False)
                state, before = self.advance(state, before, skipped), skipped
        return self.advance(state, before, now)


def _record(name: str, value: Any, rows: int, columns: int, *, missing: bool = False) -> Matrix:
    array = as_array(name, value, missing=missing)
    flat = (
        array.size == rows * columns
        and 1 in (rows, columns)
        and max(array.shape, default=1) == array.size
    )
    if array.shape != (rows, columns) and not flat:
        expected = f"({columns},)" if rows == 1 else f"({rows}, {columns}), a row per sample"
        raise InputError(f"{name} must have shape {expected}; found {array.shape}.")
    return array.reshape(rows, columns)
