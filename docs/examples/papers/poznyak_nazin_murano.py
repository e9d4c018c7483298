"""The paper's three gains and the optimal one, certified and simulated. Writes a PNG file here."""

import numpy as np
from matplotlib.figure import Figure

import obsynth as ob

plant = ob.Plant([[-5, 3], [2, -4]], [[1, 1]], B=np.eye(2))
noises = {"process_noise": 1e-4, "sensor_noise": 1e-4}
printed = {"K*": [0.7188, 1.1259], "Ku": [4.7188, 5.1259], "Kl": [0.1188, 0.2125]}
designs = {
    name: ob.certify(plant, "stochastic-lipschitz", gain=gain, **noises)
    for name, gain in printed.items()
}
designs["optimal"] = ob.design(plant, "stochastic-lipschitz", **noises)

axes = Figure(layout="constrained").subplots()
for name, design in designs.items():
    result = ob.simulate(
        design,
        10,
        step=0.01,
        x0=[0.1, 0.3],
        u=lambda t: [0.05 * np.sin(t), 0.08 * np.cos(t)],
        runs=50,
    )
    print(name, result)
    late = result.t > 3
    squares = (result.errors[:, late] ** 2).sum(axis=2).mean(axis=0)
    (line,) = axes.semilogy(
        result.t[late], squares.cumsum() / np.arange(1, late.sum() + 1), label=name
    )
    axes.axhline(design.guarantees["error_bound"], color=line.get_color(), linestyle=":")
axes.set(xlabel="time", ylabel="running mean of ‖e‖², and its bound")
axes.legend()
axes.figure.savefig("poznyak_gains.png")
