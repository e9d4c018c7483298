"""Every mangled input ends in a result or an `InputError`. FUZZ_ROUNDS sets how many are tried."""

import contextlib
import os
import random
import re
from importlib.resources import files

import pytest

import obsynth as ob
from conftest import ROOT
from obsynth_plugins.formats.logs import LogOptions, read_log
from test_logs import CLEAN, PLANT, SEMICOLONS, timed

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 300))
PIECES = [
    *"()[]{},;\"'#=^*/+-.:\t\n\\ ",
    "\x00",
    "θ",
    "²",
    "٣",
    "1e999",
    "1e-320",
    "9" * 400,
    "0",
    "-1",
    "nan",
    "inf",
    "null",
    "true",
]
PIECES += [
    "[]",
    "{}",
    "[[]]",
    '""',
    "sin(",
    "sqrt(",
    "x1",
    "w",
    "^0.5",
    "/0",
    "dt",
    "2024-01-01",
    "[region]",
    "\\ud800",
    "1_0",
]


def mangled(text, rng):
    words = re.findall(r"\w+|\W", text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(words))
        words[at : at + rng.choice([0, 1, 1, 1, 3])] = [
            rng.choice(rng.choice([PIECES, PIECES, words]))
        ]
    return "".join(words)


def expression(rng, depth=4):
    if not depth or rng.random() < 0.15:
        return rng.choice(["x", "v", "u", "w", "0", "1", "-2", "0.5", "pi", "1e200", "1e-200"])
    forms = "{}+{}", "{}-{}", "{}*{}", "{}/{}", "{}^{}", "max({},{})", "atan2({},{})", "sat({},{})"
    forms += tuple(
        f"{name}({{}})"
        for name in ("sin", "tan", "log", "exp", "sqrt", "abs", "sign", "asin", "cosh")
    )
    return f"({rng.choice(forms).format(expression(rng, depth - 1), expression(rng, depth - 1))})"


def equations(rng, _):
    tables = {
        "inputs": ["u"],
        "disturbances": ["w"],
        "outputs": {"y": "x"},
        "bounds": {"budget": 1e5},
    }
    region = {name: rng.choice([[-1, 2], [0.5, 0.7], [0, "inf"], [1, 1]]) for name in "xvu"}
    plant = ob.load({"dynamics": {"x": expression(rng), "v": "x"}, "region": region} | tables)
    return plant.model.linearisation(), plant.A, plant.Bw


def plant_files(rng, folder):
    matrices = "dt = 0.1\nstates = ['a', 'b']\n[matrices]\nA = [[0, 1], [2, 3]]\nC = [[1, 0]]\n"
    matrices += "[nonlinearity]\nlipschitz = 1\nof = [[1, 0]]"
    text = rng.choice(
        [(files("obsynth_plugins") / "examples/polynomial.toml").read_text(), matrices]
    )
    (folder / "plant.toml").write_text(mangled(text, rng), "utf-8")
    ob.load(folder / "plant.toml")


def design_files(rng, folder):
    (folder / "design.json").write_text(
        mangled(rng.choice(sorted((ROOT / "tests/saved").iterdir())).read_text(), rng), "utf-8"
    )
    with contextlib.suppress(ob.CertificateError):
        ob.load_design(folder / "design.json").check()


def logs(rng, _):
    text = rng.choice(
        [CLEAN, SEMICOLONS, timed("1/2/24 1:00:00", "1/2/24 1:00:01,5", "2024-02-03T00:00:00Z")]
    )
    read_log(
        mangled(text, rng).encode(rng.choice(["utf-8", "utf-16", "cp1252"]), "replace"),
        PLANT,
        LogOptions(),
    )


@pytest.mark.parametrize("attempt", [equations, plant_files, design_files, logs])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_nothing_but_input_errors(attempt, tmp_path):
    outcomes = set()
    for seed in range(ROUNDS // (5 if attempt is equations else 1)):
        try:
            attempt(random.Random(seed), tmp_path)
            outcomes.add("read")
        except ob.InputError:
            outcomes.add("refused")
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error
    assert outcomes == {"read", "refused"}
