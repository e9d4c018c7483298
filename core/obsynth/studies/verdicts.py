"""Each guarantee, beside what happened in a simulation."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from obsynth.arrays import Matrix
from obsynth.studies.trajectories import Experiment

QUADRATURE = 0.01  # the allowance for integrals and noise taken on the time grid
STANDARD_ERRORS = 4  # the allowance for an average over random runs
NUMERICAL_FLOOR = 1e-9  # an error this small, relative to the state, is the integrator's


class Verdict(NamedTuple):
    """`holds` is `None` where this experiment does not test the guarantee."""

    guarantee: str
    measure: str
    limit: float
    observed: float | None
    holds: bool | None

    def outcome(self) -> str:
        """The verdict in words."""
        if self.holds and self.observed is not None and self.observed > self.limit:
            return "over the limit, but within the error of this experiment"
        return {True: "holds", False: "BROKEN", None: "not tested by this experiment"}[self.holds]

    def sentence(self) -> str:
        """What was seen, and the outcome."""
        if self.observed is None:
            return self.outcome()
        return f"{self.measure} is {self.observed:.5g}, limit {self.limit:.5g}: {self.outcome()}"


def verdicts(
    experiment: Experiment, scenario: Mapping[str, Any], x: Matrix, estimates: Matrix
) -> Iterator[Verdict]:
    """One for each guarantee that a trajectory can bear on."""
    design, t, e = experiment.design, experiment.t, x - estimates
    promised, w, e0 = design.guarantees, experiment.w[:-1], experiment.x0 - experiment.estimate0
    Cz = scenario.get("Cz", np.eye(e.shape[2]))
    Dz = scenario.get("Dz", np.zeros((len(Cz), w.shape[1])))
    stored = float(e0 @ design.certificate["P"] @ e0) if "P" in design.certificate else 0.0
    quiet = not experiment.is_noisy
    calm = quiet and not w.any() and bool(e0.any())

    def integral(integrand: Any) -> Any:
        """For each run, of a function of z; trapezoids, with w held."""
        ends = [
            integrand(part @ Cz.T + w @ Dz.T).sum(axis=(1, 2)) for part in (e[:, :-1], e[:, 1:])
        ]
        return ends[0] if design.plant.dt is not None else (t[1] - t[0]) * (ends[0] + ends[1]) / 2

    def judged(
        key: str, measure: str, limit: float, applies: bool, samples: Any, root: float = 1.0
    ) -> Verdict:
        if not applies:
            return Verdict(key, measure, limit, None, None)
        values = np.ravel(samples())
        doubt = (
            STANDARD_ERRORS * values.std(ddof=1) / len(values) ** 0.5 if len(values) > 1 else 0.0
        )
        holds = values.mean() - doubt <= (1 + QUADRATURE) * limit ** (1 / root)
        # One random run says nothing of an expectation.
        decided = len(values) > 1 or not experiment.gain_noise
        return Verdict(
            key, measure, limit, float(values.mean()) ** root, bool(holds) if decided else None
        )

    effort = float((w**2).sum() * (t[1] - t[0] if design.plant.dt is None else 1))
    if (envelope := design.envelope(t, np.linalg.norm(e0))) is not None:
        floor = NUMERICAL_FLOOR * np.maximum.accumulate(
            np.linalg.norm(x, axis=2) + np.linalg.norm(e0), axis=1
        )
        tested = calm and bool(np.isfinite(envelope).all())
        yield judged(
            "decay",
            "peak of ‖e‖ over its envelope",
            1.0,
            tested,
            lambda: (np.linalg.norm(e, axis=2) / (envelope + floor)).max(),
        )
    if level := promised.get("l2_gain"):
        supply = effort + stored / level**2
        yield judged(
            "l2_gain",
            "‖z‖ / ‖w‖, with the first error counted in w",
            level,
            quiet and supply > 0,
            lambda: integral(np.square) / supply,
            0.5,
        )
    if level := promised.get("energy_bound"):
        yield judged(
            "energy_bound",
            "mean ∫‖z‖² / ‖e(0)‖²",
            level,
            calm,
            lambda: integral(np.square) / (e0 @ e0),
        )
    if level := promised.get("condition_number"):
        squares = (e**2).sum(axis=2)
        yield judged(
            "condition_number",
            "peak of mean ‖e‖² / ‖e(0)‖²",
            level,
            calm,
            lambda: squares[:, squares.mean(axis=0).argmax()] / (e0 @ e0),
        )
    if keys := [key for key in ("input_passivity", "output_passivity") if key in promised]:
        epsilon, delta = promised.get("input_passivity", 0.0), promised.get("output_passivity", 0.0)

        def deficit() -> Any:
            demand = epsilon * effort + delta * integral(np.square)
            supplied = integral(lambda z: z * w) + stored
            return 1 + (demand - supplied) / (abs(supplied).mean() + demand.mean())

        for key in keys:
            yield judged(
                key,
                "1 + relative shortfall of the supply ∫z'w",
                1.0,
                quiet and effort + stored > 0,
                deficit,
            )
    for key in ("error_bound", "error_variance"):
        if key in promised:
            late = e[:, len(t) // 2 :]
            squares = ((late @ scenario.get("error_weight", np.eye(e.shape[2]))) * late).sum(axis=2)
            parts = np.array_split(squares, min(squares.shape[1], 1 if len(e) >= 8 else 8), axis=1)
            as_designed = not w.any() and all(
                np.array_equal(getattr(experiment, name), scenario.get(name, ()))
                for name in ("process_noise", "sensor_noise")
            )
            means = np.ravel([part.mean(axis=1) for part in parts])
            yield judged(
                key, "mean square error in the second half", promised[key], as_designed, means.copy
            )
