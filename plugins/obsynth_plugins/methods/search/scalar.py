"""Searches in one variable, where each trial is costly and may fail."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from obsynth_plugins.methods.search.base import NoOptimum

MAX_TRIALS = 120


class Reading(NamedTuple):
    """What a trial shows: whether it is feasible, and measures that reach zero at the edge.

    The first measure changes sign there. Past the edge of the second, there is no reading.
    """

    feasible: bool
    measures: Sequence[float]


def edge(trial: Callable[[float], Reading | None], start: float, stride: float, tolerance: float, ceiling: float) -> float:
    """The largest feasible value, or 0 if none is: secants on the measures, kept in a bracket."""
    low, high, value = 0.0, math.inf, start
    readings: list[tuple[float, Reading]] = []
    expected, last_step, zero_tried = math.nan, math.inf, False
    for _ in range(MAX_TRIALS):
        reading = trial(value)
        if reading is not None:
            readings.append((value, reading))
        if reading is not None and reading.feasible:
            low = value
        else:
            high = value
        if high <= low * (1 + tolerance):
            break
        if low > ceiling:
            raise NoOptimum
        if not low and high < start / 8 and not zero_tried:
            at_zero, zero_tried = trial(0.0), True
            if at_zero is None or not at_zero.feasible:
                return 0.0
        root, kind = _secant(readings[-2:], low, high) if reading is not None else (math.nan, 0)
        step = abs(root - value)
        if step <= tolerance * root or (abs(root - expected) <= tolerance * root and step <= 1e-3 * root):
            return root
        expected = root
        if step < 0.6 * last_step and root < 100 * value:
            value, last_step = (root if kind == 0 else root - 0.02 * (root - low)), step
            continue
        last_step = math.inf
        if math.isinf(high) or not low:
            value = low * (1 + stride) if low else high / (1 + stride)
            stride = min(4 * stride, 1e3)
        elif reading is None and high > 1.001 * low:
            value = low * (high / low) ** 0.5
        else:
            value = math.sqrt(low * high)
    return low


def _secant(readings: list[tuple[float, Reading]], low: float, high: float) -> tuple[float, int]:
    """The nearest zero of a measure inside the bracket, and which measure it is."""
    if len(readings) < 2:
        return math.nan, 0
    (a, first), (b, second) = readings
    roots = [
        (b - at_b * (b - a) / (at_b - at_a), kind)
        for kind, (at_a, at_b) in enumerate(zip(first.measures, second.measures, strict=True))
        if (at_b - at_a) * (b - a) < 0
    ]
    return min(((root, kind) for root, kind in roots if low <= root <= high), default=(math.nan, 0))


def least(cost: Callable[[float], float], start: float, tolerance: float, *, floor: float = -math.inf, span: float = 25.0) -> float:
    """The minimiser of a unimodal cost that is finite at `start` and may be infinite above it.

    Raises `NoOptimum` if the cost still falls `span` above the start.
    """
    known = {start: cost(start)}
    stride, settled = 1.0, 0
    for _ in range(MAX_TRIALS):
        points = sorted(known)
        index = min(range(len(points)), key=lambda k: known[points[k]])
        b = points[index]
        if index == len(points) - 1 or (index == 0 and b > floor):
            upward = index == len(points) - 1
            if abs(b - start) > span:
                flat = known[points[index + (-1 if upward else 1)]] - known[b] <= 1e3 * tolerance
                if upward and not flat:
                    raise NoOptimum
                break
            trial = b + stride if upward else max(b - stride, floor)
            stride = min(1.6 * stride, 4.0)
        elif index == 0:  # at the floor: is it the minimiser, or only near it?
            if points[1] - b < 1e-3:
                break
            trial = b + max(5e-4, (points[1] - b) / 30)
        else:
            a, c = points[index - 1], points[index + 1]
            left, right = (known[a] - known[b]) / (b - a), (known[c] - known[b]) / (c - b)
            if max(left * (c - b), right * (b - a)) <= tolerance or c - a < 10 * tolerance:
                break
            trial = b + 0.382 * (c - b if c - b > b - a else a - b)
            if math.isfinite(left + right) and len(known) % 8:
                move = (left * (c - b) - right * (b - a)) / (2 * (left + right))
                promise = (left + right) / (c - a) * move**2
                settled = settled + 1 if promise <= tolerance else 0
                if settled > 1:
                    break
                reach = math.sqrt(10 * tolerance * (c - a) / (left + right))
                trial = b + (move if not settled else math.copysign(min(reach, abs(trial - b)), trial - b))
        known[trial] = cost(trial)
    return min(known, key=known.__getitem__)
