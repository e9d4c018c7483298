"""From a problem to a checked solution, and from a plant to a checked design."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from obsynth.arrays import as_matrix
from obsynth.errors import BackendUnavailableError, InputError, SolverError
from obsynth.files import load
from obsynth.options import build_options
from obsynth.plant import Plant
from obsynth.problems.base import DesignProblem, Limits, Solution
from obsynth.protocols import Backend, Formulation, Method, supports
from obsynth.registry import registry
from obsynth.result import Design

DEFAULT_BACKEND = "scipy"


def available_backend(name: str) -> Backend:
    """The backend of that name, if it can run here."""
    backend: Backend = registry.find("backend", name)
    if reason := backend.unavailable():
        raise BackendUnavailableError(f"The backend '{name}' cannot run here. {reason}")
    return backend


def solve(problem: DesignProblem, backend: str = DEFAULT_BACKEND, **limits: Any) -> Solution:
    """Solve a problem and check the answer. `limits` are the fields of `Limits`.

    Raises `InfeasibleError` or `UnboundedError` on evidence, and otherwise `SolverError`.
    """
    return solve_on(available_backend(backend), problem, **limits)


def solve_on(backend: Backend, problem: DesignProblem, **limits: Any) -> Solution:
    """`solve`, for a backend that is known to be available."""
    if not isinstance(problem, DesignProblem):
        raise InputError(f"Expected a problem such as obsynth.Riccati; found {problem!r:.60}.")
    if not supports(backend, type(problem)):
        raise InputError(cannot_solve(backend, [type(problem)]))
    for name in limits.keys() - Limits.__dataclass_fields__.keys():
        raise InputError.unknown("limit", name, Limits.__dataclass_fields__)
    checked = Limits(**limits)

    def call(primitive: DesignProblem, **own: Any) -> Solution:
        try:
            answer = backend.solve(primitive, replace(checked, **own) if own else checked)
        except (SolverError, InputError, BackendUnavailableError):
            raise
        except Exception as error:  # a crash, or a verdict that comes with no evidence
            raise SolverError(f"The backend '{backend.name}' failed: {error!r}") from error
        if not isinstance(answer, Solution):
            raise SolverError(f"The backend '{backend.name}' did not return a Solution.")
        return answer

    return replace(problem.run(call), backend=backend.name)


def cannot_solve(backend: Backend, needs: Sequence[type[DesignProblem]]) -> str:
    """Which of the problem types a backend lacks, and which backends have them."""
    lacking = next(need for need in needs if not supports(backend, need))
    able = [n for n, b in registry.of("backend").items() if all(supports(b, t) for t in needs)]
    others = f"; these do: {', '.join(able)}" if able else ""
    return f"The backend '{backend.name}' does not solve {lacking.__name__}{others}."


def runnable(backend: Backend, formulations: Sequence[Formulation]) -> list[Formulation]:
    """The formulations that a backend can run."""
    return [f for f in formulations if all(supports(backend, need) for need in f.needs)]


def plant_and_method(plant: Any, method: str) -> tuple[Plant, Method]:
    """What the first two arguments of a design stand for."""
    if isinstance(plant, str) and plant in registry.of("method"):
        raise InputError(f"Give the plant first, and then the method '{plant}'.")
    return load(plant), registry.find("method", method)


def design(
    plant: Any,
    method: str,
    *,
    backend: str = DEFAULT_BACKEND,
    formulation: str | None = None,
    **options: Any,
) -> Design:
    """Design an observer for a plant (or anything that `load` takes), and check its certificate."""
    plant, chosen = plant_and_method(plant, method)
    settings, solver = build_options(chosen, options), available_backend(backend)
    selected = _select(solver, chosen.formulations(plant, settings), formulation)
    return run_formulation(plant, chosen, options, solver, selected)


def certify(
    plant: Any, method: str, *, gain: Any, backend: str = DEFAULT_BACKEND, **options: Any
) -> Design:
    """The best guarantee that a method can prove for a gain made elsewhere."""
    plant, chosen = plant_and_method(plant, method)
    settings, solver = build_options(chosen, options), available_backend(backend)
    if not hasattr(chosen, "analyses"):
        raise InputError(f"The method '{method}' cannot certify a given constant gain.")
    gain = as_matrix("gain", gain, len(plant.states), len(plant.outputs))
    selected = _select(solver, chosen.analyses(plant, settings, gain), None)
    result = run_formulation(plant, chosen, options, solver, selected)
    if not np.array_equal(result.gain, gain):
        raise SolverError(f"The method '{method}' certified another gain than the given one.")
    return result


def _select(backend: Backend, offered: Sequence[Formulation], name: str | None) -> Formulation:
    if name is not None:
        if name not in (names := [formulation.name for formulation in offered]):
            raise InputError.unknown("formulation, for this plant and these options,", name, names)
        offered = [offered[names.index(name)]]
    if not (usable := runnable(backend, offered)):
        raise InputError(
            f"For this plant and these options the formulation is '{offered[0].name}'. "
            + cannot_solve(backend, offered[0].needs)
        )
    return usable[0]


def run_formulation(
    plant: Plant,
    method: Method,
    options: dict[str, Any],
    backend: Backend,
    formulation: Formulation,
) -> Design:
    """Run one formulation on one backend. What fails the check is never returned."""
    try:
        with np.errstate(all="ignore"):  # whatever overflows fails the check
            found = formulation.run(partial(solve_on, backend))
    except (np.linalg.LinAlgError, ArithmeticError) as error:
        raise SolverError(f"The design broke down numerically: {error}.") from error
    settings = build_options(method, options)
    result = Design(
        plant=plant,
        method=method.name,
        options={name: getattr(settings, name) for name in options if options[name] is not None},
        gain=_frozen(found.gain),
        guarantees={key: float(level) for key, level in found.guarantees.items()},
        certificate={key: _frozen(value) for key, value in found.certificate.items()},
        optimum={key: float(level) for key, level in found.optimum.items()},
        backend=backend.name,
        formulation=formulation.name,
        notes=(*found.notes, *plant.assumptions),
        details=dict(found.details),
        unique=tuple(found.optimum) if found.unique is None else found.unique,
    )
    result.check()
    return result


def _frozen(value: Any) -> Any:
    array = np.array(value, dtype=float)
    array.flags.writeable = False
    return array if array.ndim else float(array)
