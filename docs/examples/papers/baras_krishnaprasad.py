"""The Kalman filter's error tends to the observer's as the noise shrinks. Writes a PNG file."""

import numpy as np
from matplotlib.figure import Figure

import obsynth as ob

plant = ob.Plant([[0, 1], [-1, 0]], [[1, 0]])
experiment = {"duration": 8, "step": 0.01, "x0": [1, 0]}
limit = ob.simulate(ob.design(plant, "filter-limit"), **experiment)
axes = Figure(layout="constrained").subplots()
for size in (1e-1, 1e-2, 1e-4):
    kalman = ob.design(plant, "kalman", process_noise=size, sensor_noise=size)
    result = ob.simulate(kalman, **experiment)
    print(
        f"noise {size:g}: the errors differ by at most "
        f"{np.abs(result.errors - limit.errors).max():.4f}"
    )
    axes.plot(result.t, result.errors[0, :, 0], linewidth=0.8, label=f"Kalman, noise {size:g}")
axes.plot(limit.t, limit.errors[0, :, 0], "k--", label="filter-limit")
axes.set(xlabel="time", ylabel="error in the first state")
axes.legend()
axes.figure.savefig("baras_limit.png")
