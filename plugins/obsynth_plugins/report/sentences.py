"""Each guarantee in a plain sentence."""

import obsynth as ob

SENTENCES = {
    "decay": "Without disturbance, the estimation error shrinks at least like exp(−{:.5g} t).",
    "global_decay": "From any first estimate, the error shrinks at least like exp(−{:.5g} t).",
    "radius": "The estimate converges if its first error is under {:.5g}.",
    "l2_gain": (
        "From a zero first error, the root energy of z = Cz e is at most {:.5g} times "
        "that of the disturbances."
    ),
    "lipschitz": (
        "The guarantees hold for every nonlinearity with a Lipschitz constant up to {:.5g}."
    ),
    "lipschitz_margin": (
        "A further unknown nonlinearity with a constant up to {:.5g} is tolerated, in "
        "the same channel."
    ),
    "objective": "The weighted objective, weight/γ + (1 − weight) μ², is at most {:.5g}.",
    "error_bound": (
        "Under the design's noise, the long-run average of the weighted squared error is "
        "at most {:.5g}."
    ),
    "error_variance": "Under the design's noise, the steady mean square error is at most {:.5g}.",
    "energy_bound": (
        "Without disturbance, the expected energy of z is at most {:.5g} times the first "
        "squared error."
    ),
    "condition_number": (
        "Without disturbance, the mean square error tends to zero and never exceeds "
        "{:.5g} times its first value."
    ),
    "input_passivity": (
        "From a zero first error, the expected supply ∫z'w is at least {:.5g} times the "
        "energy of w."
    ),
    "output_passivity": (
        "From a zero first error, the expected supply ∫z'w is at least {:.5g} times the "
        "energy of z."
    ),
}


def sentence(design: ob.Design, key: str) -> str:
    """What the guarantee says. A plugin's own key is given by name."""
    level = design.guarantees[key]
    if key == "decay" and not level:
        return "Without disturbance, the estimation error tends to zero; no rate was asked for."
    if key == "radius" and level > 1e200:
        return "The estimate converges from any first error."
    if key not in SENTENCES:
        return f"The method '{design.method}' guarantees {key} = {level:.5g}."
    return SENTENCES[key].format(level)
