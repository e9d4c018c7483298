"""Both of the paper's examples; and a radius beside what simulation finds. Writes PNG files."""

from importlib.resources import files

import numpy as np

import obsynth as ob

for name, options in (
    ("james_bilinear", {}),
    ("james_sine", {"process_noise": 0.2, "sensor_noise": 9, "initial_covariance": 0.01}),
):
    design = ob.design(
        str(files("obsynth_plugins") / "examples" / f"{name}.toml"), "extended", **options
    )
    result = ob.simulate(design, 8, step=0.02, u=np.sin, x0=[3, -2])
    print(design, result, sep="\n")
    result.plot().savefig(f"{name}.png")

pendulum = {"dynamics": {"x": "v", "v": "-sin(x) - 2*v"}, "outputs": {"y": "x"}}
design = ob.design(pendulum, "extended")
print(f"The guaranteed radius is {design.guarantees['radius']:.4g}.")
for size in (1, 10, 100):
    starts = [size * np.array([np.cos(turn), np.sin(turn)]) for turn in (0, 1, 2)]
    worst = max(
        np.abs(ob.simulate(design, 20, step=0.2, estimate0=start).errors[0, -1]).max()
        for start in starts
    )
    print(f"Seen, not guaranteed: first errors of size {size} end under {worst:.0e}.")
