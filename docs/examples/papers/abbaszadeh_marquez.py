"""The robot's estimates, the Pareto curve, and the two surfaces. Writes PNG files here."""

import numpy as np

import obsynth as ob

robot = ob.Plant(
    A=[[0, 1, 0, 0], [-48.6, -1.25, 48.6, 0], [0, 0, 0, 1], [19.5, 0, -19.5, 0]],
    C=np.eye(2, 4),
    Bw=np.ones((4, 1)),
    Dw=[[0.1], [0.25]],
    nonlinearity=ob.Lipschitz(3.33, [0, 0, 0, 1], [0, 0, 1, 0], lambda v: -3.33 * np.sin(v)),
)
design = ob.design(robot, "hinf", decay=0.2, Cz=np.eye(4) / 2, max_gain=100)
result = ob.simulate(design, 5, step=0.005, x0=[0, -1, 0, 2], estimate0=[1, 0, -0.5, 0])
print(result)
result.plot().savefig("abbaszadeh_estimates.png")

# Example 3, with the constant that the paper states.
plant = ob.Plant(
    [[0, 1], [-1, -1]], [[1, 0]], Bw=[[1], [1]], Dw=[[0.2]], nonlinearity=ob.Lipschitz(0.4167)
)
options = {"form": "published", "Cz": np.eye(2) / 2, "max_gain": 100}
curve = ob.sweep(
    plant, "tradeoff", over={"weight": np.linspace(0.3, 0.98, 18)}, decay=0.05, **options
)
curve.plot().savefig("abbaszadeh_pareto.png")
grid = {"weight": np.linspace(0.5, 0.95, 6), "decay": np.linspace(0, 0.1, 5)}
ob.sweep(plant, "tradeoff", over=grid, **options).plot().savefig("abbaszadeh_surfaces.png")
