"""A design at every point of a grid of options."""

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, product
from typing import Any

import numpy as np

from obsynth.errors import InfeasibleError, InputError
from obsynth.files import load
from obsynth.options import build_options
from obsynth.registry import registry
from obsynth.result import Design
from obsynth.studies.workers import outcomes
from obsynth.synthesis import DEFAULT_BACKEND, available_backend, design

MAX_POINTS = 100_000


@dataclass(frozen=True, eq=False)
class Sweep:
    """`points`, `designs` and `errors` run in step; the last option in `over` varies fastest."""

    method: str
    over: Mapping[str, list[Any]]
    points: list[dict[str, Any]]
    designs: list[Design | None]
    errors: list[Exception | None]

    def rows(self) -> list[dict[str, Any]]:
        """For each point: its options, `status`, guarantees, optimum, `gain_norm` and `message`."""
        rows = []
        for point, found, error in zip(self.points, self.designs, self.errors, strict=True):
            row = {name: np.asarray(value).tolist() for name, value in point.items()}
            if found is None:
                status = "infeasible" if isinstance(error, InfeasibleError) else "failed"
                rows.append(row | {"status": status, "message": str(error)})
                continue
            row["status"] = "solved"
            for key, level in found.guarantees.items():
                row[f"guaranteed_{key}" if key in point else key] = level
            row |= {f"best_{key}": level for key, level in found.optimum.items()}
            norm = float(np.linalg.norm(found.gain, 2))
            rows.append(row | {"gain_norm": norm, "message": " ".join(found.notes)})
        return rows

    def plot(self) -> Any:
        """A Matplotlib figure: curves over one option, surfaces over two."""
        return registry.find("view", "sweep").show(self)


def sweep(
    plant: Any,
    method: str,
    *,
    over: Mapping[str, Iterable[Any]],
    executor: Executor | None = None,
    backend: str = DEFAULT_BACKEND,
    formulation: str | None = None,
    **options: Any,
) -> Sweep:
    """Design at every combination of the values in `over`. A point that fails loses no other."""
    plant, chosen = load(plant), registry.find("method", method)
    available_backend(backend)
    if not isinstance(over, Mapping) or not over:
        raise InputError("over must map at least one option to its values.")
    values = {}
    for name, given in over.items():
        if options.get(name) is not None:
            raise InputError(f"{name} is both swept and fixed; give it once.")
        is_list = isinstance(given, Iterable) and not isinstance(given, str)
        values[name] = list(islice(given, MAX_POINTS + 1)) if is_list else []
        if not values[name]:
            raise InputError(f"The values of {name} must be a list with at least one entry.")
    if math.prod(map(len, values.values())) > MAX_POINTS:
        raise InputError(f"A sweep has at most {MAX_POINTS} points.")
    points = [dict(zip(values, point, strict=True)) for point in product(*values.values())]
    for point in points:
        build_options(chosen, options | point)
    one = partial(design, plant, method, backend=backend, formulation=formulation)
    results = outcomes("sweep", [partial(one, **options | point) for point in points], executor)
    if all(isinstance(result, InputError) for result in results):
        raise results[0]
    designs = [replace(r, plant=plant) if isinstance(r, Design) else None for r in results]
    errors = [None if isinstance(r, Design) else r for r in results]
    return Sweep(method, values, points, designs, errors)
