"""Print each paper's figures beside obsynth's, as the table in docs/papers.md."""

import numpy as np

import obsynth as ob

A = [[0, 1, 0, 0], [-48.6, -1.25, 48.6, 0], [0, 0, 0, 1], [19.5, 0, -19.5, 0]]
T, HALF = np.diag([1, 1, 4, 0.1]), np.eye(2) / 2
unstable = ob.Plant([[0, 1], [1, -1]], [[0, 1]])
linear = ob.Plant(A, np.eye(2, 4))
disturbances = {"Bw": np.ones((4, 1)), "Dw": [[0.1], [0.25]]}
robot = ob.Plant(
    A, linear.C, nonlinearity=ob.Lipschitz(3.33, [0, 0, 0, 1], [0, 0, 1, 0]), **disturbances
)
moved = ob.Plant(
    T @ A @ np.linalg.inv(T), linear.C, nonlinearity=ob.Lipschitz(0.083), **disturbances
)
third = ob.Plant(
    [[0, 1], [-1, -1]], [[1, 0]], Bw=[[1], [1]], Dw=[[0.2]], nonlinearity=ob.Lipschitz(0.4167)
)
scalar = ob.Plant(0.5, 1, Bw=1, Dw=0.1, nonlinearity=ob.Conic(1, 1))
printed_gain = np.array(
    [[33.4865, 129.9249, 59.89713, 108.2134], [38.5694, 282.8603, 102.1561, 171.0910]]
).T


def best(plant, method, *keys, **options):
    try:
        design = (ob.certify if "gain" in options else ob.design)(plant, method, **options)
    except ob.InfeasibleError:
        return "infeasible"
    return ", ".join(f"{design.optimum[key]:.4g}" for key in keys)


def published(plant, method, *keys, **options):
    return best(plant, method, *keys, form="published", **options)


def steepest_slope():
    """Of Example 3's nonlinear terms, on the paper's region with x2 = 0."""
    terms = {"x1": "x1^3", "x2": "-6*x1^5 - 6*x1^2*x2 - 2*x1^4 - 2*x1^2"}
    model, x1 = (
        ob.load({"dynamics": terms, "outputs": {"y": "x1"}}).model,
        np.linspace(-0.25, 0.25, 101),
    )
    slopes = model.jacobians(np.array([x1, 0 * x1]), np.zeros((0, 1)))[:2]
    return f"{np.linalg.norm(slopes, 2, axis=(0, 1)).max():.4g}"


def jeong(gain, constant, **options):
    term = ob.Lipschitz(constant, of=[1, 0])
    plant = ob.Plant(np.eye(2, k=1), [[1, 0]], Bw=[[1], [1]], Dw=[[0.2]], nonlinearity=term)
    return published(
        plant, "resilient", "energy_bound", gain=gain, Cz=[[1, 1]], gain_noise=[1, 1], **options
    )


passive = {"criterion": "input-strict", "Cz": 1, "Dz": 1, "gain_noise": 1}
sine = {"dynamics": {"x1": "-x1", "x2": "-2*x2"}, "outputs": {"y": "sin(x1)"}}
james = ob.design(sine, "extended", process_noise=0.2, sensor_noise=9, initial_covariance=0.01)
poznyak = ob.design(ob.Plant([[-5, 3], [2, -4]], [[1, 1]]), "stochastic-lipschitz")

ROWS = [
    (
        "A&M 1: γ*, Theorem 1",
        "1.1933",
        published(unstable, "lipschitz", "lipschitz"),
        "No gain tolerates more than 1.",
    ),
    (
        "A&M 1: γ of the printed gain",
        "1.1933",
        best(unstable, "lipschitz", "lipschitz", gain=[56.8334, 21.9074]),
        "The exact constant, by the tight form.",
    ),
    (
        "A&M 1: tight form at that gain's norm",
        "-",
        best(unstable, "lipschitz", "lipschitz", max_gain=60.9),
        "A better gain of the same size.",
    ),
    (
        "A&M 2: γ*",
        "0.4472",
        published(linear, "lipschitz", "lipschitz"),
        "The printed value is short of the optimum, which no finite gain attains.",
    ),
    (
        "A&M 2: γ*, transformed",
        "2.4177",
        published(linear, "lipschitz", "lipschitz", transform=T),
        "Likewise.",
    ),
    (
        "A&M 2: tight form at gain 100",
        "-",
        best(robot, "lipschitz", "lipschitz", max_gain=100),
        "It uses the structure, and needs no transform.",
    ),
    (
        "A&M 2: μ*, Theorem 3",
        "0.5753",
        published(moved, "hinf", "l2_gain", decay=0.2, Cz=np.eye(4) / 2),
        "Not reproduced. Here γ = 0.083, and Bw is not transformed.",
    ),
    (
        "A&M 2: μ of the printed gain",
        "0.5753",
        best(robot, "hinf", "l2_gain", gain=printed_gain, decay=0.2, Cz=np.eye(4) / 2),
        "The gain is better than its theorem can show.",
    ),
    (
        "A&M 3: γ on the region",
        "0.4167",
        steepest_slope(),
        "A slope that is reached, even with x2 = 0.",
    ),
    (
        "A&M 3: γ*, μ* at weight 0.9",
        "0.5525, 1.1705",
        published(third, "tradeoff", "lipschitz", "l2_gain", weight=0.9, decay=0.05, Cz=HALF),
        "The printed pair has the objective 1.766; this one 1.743.",
    ),
    (
        "A&M 3: μ* at decay 0.5",
        "0.4686",
        published(third, "hinf", "l2_gain", decay=0.5, Cz=HALF),
        "Theorem 3 has no solution there with γ = 0.4167.",
    ),
    (
        "JYY 1: ε with multiplier 3",
        "up to 0.9",
        published(scalar, "resilient", "input_passivity", multiplier=3, **passive),
        "With Df = 1 that multiplier is too large.",
    ),
    (
        "JYY 1: ε with a free multiplier",
        "up to 0.9",
        published(scalar, "resilient", "input_passivity", **passive),
        "So the tabled levels can be had.",
    ),
    (
        "JYY 2: energy bound of the h2 gain, constant 0.5",
        "-",
        jeong([1.7027, 1.585], 0.5),
        "It certifies with the tabled constant.",
    ),
    (
        "JYY 2: the same, constant 1",
        "-",
        jeong([1.7027, 1.585], 1),
        "The sine's true constant is 1.",
    ),
    (
        "PNM: optimal gain",
        "0.7188, 1.1259",
        ", ".join(f"{k:.3f}" for k in poznyak.gain.ravel()),
        "The paper does not give its multipliers. With none, the optimum is Kalman's.",
    ),
    (
        "J&B 5.2: δ",
        "7.82",
        f"{james.details['delta']:.4g}",
        "The paper's own formula gives 16.08; the sharper bound q gives this.",
    ),
]

print("| example | printed | obsynth | why |\n|---|---|---|---|")
for row in ROWS:
    print("|", " | ".join(row), "|")
