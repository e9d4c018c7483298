"""Example 1's feasibility regions and Example 2's averages over 30 runs. Writes PNG files here."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import obsynth as ob

P, Y = np.meshgrid(np.linspace(0.05, 6, 30), np.linspace(0, 40, 30))


def region(design, guarantees):
    """Where on the grid the design's inequality holds, at its multiplier."""

    def holds(p, y):
        certificate = {**design.certificate, "P": np.array([[p]])}
        try:
            replace(
                design, gain=np.array([[y / p]]), certificate=certificate, guarantees=guarantees
            ).check()
        except ob.CertificateError:
            return False
        return True

    return np.vectorize(holds)(P, Y)


plant = ob.Plant(0.5, 1, Bw=1, Dw=0.1, nonlinearity=ob.Conic(Cf=1, Df=1))
shared = {"gain_noise": [[[1]]], "form": "published"}
h2 = [
    ob.design(plant, "resilient", Cz=delta**0.5, multiplier=1, energy_bound=10, **shared)
    for delta in (0.1, 1, 3, 5)
]
# The tabled multiplier, 3, admits no solution. This one, the best, admits ε up to 0.9078.
strict = ob.design(
    plant, "resilient", criterion="input-strict", Cz=1, Dz=1, input_passivity=0.9, **shared
)
figure = Figure(figsize=(9, 3.5), layout="constrained")
left, right = figure.subplots(1, 2)
left.contourf(P, Y, sum(region(design, design.guarantees) for design in h2), np.arange(5) + 0.5)
left.set(xlabel="P", ylabel="Y", title="h2: δ = 0.1, 1, 3, 5")
P, Y = (grid * 3 * strict.certificate["P"].item() / 6 for grid in (P, Y * strict.gain.item() / 6))
right.contourf(
    P,
    Y,
    sum(region(strict, {"input_passivity": level}) for level in (0.1, 0.5, 0.7, 0.9)),
    np.arange(5) + 0.5,
)
right.set(xlabel="P", ylabel="Y", title="input-strict: ε = 0.1, 0.5, 0.7, 0.9")
figure.savefig("jeong_regions.png")

# The sine's true constant is 1; the paper's tables use 0.5 and 0.7.
sine = ob.Lipschitz(1, [0, 1], [1, 0], lambda v: -np.sin(v))
plant = ob.Plant(np.eye(2, k=1), [[1, 0]], Bw=[[1], [1]], Dw=[[0.2]], nonlinearity=sine)
shared = {"Cz": [[1, 1]], "Dz": 1, "gain_noise": [[[1], [1]]], "max_gain": 10}
disturbed = {"x0": [0, 0], "w": lambda t: 5 * 0.99 ** (100 * t)}
axes = Figure(layout="constrained").subplots()
for criterion, levels, experiment in (
    ("h2", {}, {"x0": [0.1, 0.1]}),
    ("input-strict", {"input_passivity": 0.5}, disturbed),
    ("output-strict", {"output_passivity": 0.5}, disturbed),
):
    design = ob.design(plant, "resilient", criterion=criterion, **levels, **shared)
    result = ob.simulate(design, 6, step=0.01, runs=30, **experiment)
    print(result)
    axes.plot(result.t, np.linalg.norm(result.errors, axis=2).mean(axis=0), label=criterion)
axes.set(xlabel="time", ylabel="‖e‖, mean of 30 runs")
axes.legend()
axes.figure.savefig("jeong_averages.png")
