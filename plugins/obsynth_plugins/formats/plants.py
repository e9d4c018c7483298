"""Plants from mappings, and from TOML, MATLAB and NumPy files."""

import io
import re
import tomllib
import warnings
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

import obsynth as ob
from obsynth_plugins.formats.text import decoded

MAX_TOML_BYTES = 16 * 2**20
MAX_ARRAY_BYTES = 256 * 2**20  # unpacked

MATRICES = ("A", "C", "B", "D", "Bw", "Dw")
NAMES = ("states", "inputs", "outputs", "disturbances")
MATRIX_KEYS = ("name", "dt", "matrices", "nonlinearity", "output_nonlinearity", *NAMES)
EQUATION_TABLES = ("parameters", "definitions", "dynamics", "outputs", "region", "bounds")
USES_DT = re.compile(r"\bdt\b")
EQUATION_KEYS = ("name", "dt", "states", "inputs", "disturbances", *EQUATION_TABLES)


def from_mapping(description: Any) -> ob.Plant | None:
    """The plant that a mapping with a plant file's keys describes."""
    if not isinstance(description, Mapping):
        return None
    if "matrices" in description and "dynamics" in description:
        raise ob.InputError("Give the plant as [dynamics] or as [matrices], not both.")
    if "dynamics" in description:
        return _from_equations(_checked("key", description, EQUATION_KEYS))
    if "matrices" not in description:
        _checked("key", description, (*EQUATION_KEYS, *MATRIX_KEYS[2:5]))
        raise ob.InputError("A plant needs a table [dynamics] of equations, or [matrices].")
    given = _checked("key", description, MATRIX_KEYS)
    matrices = _checked("key in [matrices]:", given.pop("matrices"), MATRICES, required=("A", "C"))
    terms: dict[str, Any] = {
        key: _nonlinearity(key, given[key]) for key in MATRIX_KEYS[3:5] if key in given
    }
    return ob.Plant(**matrices, **given | terms)


def _checked(
    kind: str, table: Any, known: tuple[str, ...], required: tuple[str, ...] = ()
) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ob.InputError(
            f"Expected a table with the keys {', '.join(known)}; found {table!r:.40}."
        )
    for key in table:
        if key not in known:
            error = ob.InputError.unknown(kind, key, known)
            above = key in ("dt", "name", *NAMES)
            raise ob.InputError(f"{error} {key} belongs above the first table.") if above else error
    for key in required:
        if key not in table:
            raise ob.InputError(f"Missing {kind} {key}.")
    return dict(table)


def _nonlinearity(name: str, table: Any) -> ob.Lipschitz | ob.Conic:
    kind = f"key in [{name}]:"
    if isinstance(table, Mapping) and "Cf" in table:
        return ob.Conic(**_checked(kind, table, ("Cf", "Df", "into")))
    given = _checked(kind, table, ("lipschitz", "into", "of", "region", "sampled"), ("lipschitz",))
    given["sampled"] = bool(given.get("sampled"))
    return ob.Lipschitz(given.pop("lipschitz"), **given)


def _with_dt(description: dict[str, Any]) -> dict[str, Any]:
    """The sample time as a parameter, where the equations use it without defining it."""
    tables = [t for key in EQUATION_TABLES if isinstance(t := description.get(key), Mapping)]
    defined, parameters = any("dt" in table for table in tables), description.get("parameters", {})
    if description.get("dt") is None:
        if defined:
            warnings.warn(
                "dt stands in a table, so the plant is in continuous time. For discrete time, put "
                "dt above the first table; the equations can use it there too.",
                stacklevel=5,
            )
        return description
    texts = (text for table in tables for text in table.values() if isinstance(text, str))
    defined = defined or "dt" in re.findall(r"\w+", str([description.get(k) for k in NAMES]))
    if defined or not isinstance(parameters, Mapping) or not any(map(USES_DT.search, texts)):
        return description
    return description | {"parameters": {**parameters, "dt": description["dt"]}}


def _from_equations(description: dict[str, Any]) -> ob.Plant:
    from obsynth_plugins.equations.reader import model_from

    model = model_from(_with_dt(description))
    states = list(model.source["dynamics"])
    if description.get("states", states) != states:
        raise ob.InputError("states must list the keys of [dynamics] in order, or be left out.")
    return ob.Plant.from_model(
        model,
        states=states,
        outputs=list(model.source["outputs"]),
        inputs=model.source.get("inputs", ()),
        disturbances=model.source.get("disturbances", ()),
        name=description.get("name", ""),
        dt=description.get("dt"),
    )


def read_toml(data: bytes) -> ob.Plant:
    """A plant file."""
    if len(data) > MAX_TOML_BYTES:
        raise ob.InputError(f"The file is larger than the limit of {MAX_TOML_BYTES >> 20} MiB.")
    text = re.sub("[\u00a0\u202f]", " ", decoded(data))
    if re.search(r"""\.(?:[ \t]*+[\w"'-]++[ \t]*+\.){40}""", text):  # quadratic work in tomllib
        raise ob.InputError("A key is nested too deeply.")
    try:
        description = tomllib.loads(text)
    except RecursionError:
        raise ob.InputError("The file is nested too deeply.") from None
    except ValueError as error:
        lines = text.split("\n")
        found = re.search(r"at line (\d+)", str(error))
        number = int(found[1]) if found else len(text.rstrip().split("\n"))
        raise ob.InputError(
            f"Line {number} is not valid TOML: {error}. It reads: "
            f"{lines[number - 1].strip()[:80]!r}. "
            'Expressions need straight quotes, as in x = "-x + u", and so do names like "θ".'
        ) from None
    plant = from_mapping(description)
    assert plant is not None
    return plant


def read_npz(data: bytes) -> ob.Plant:
    """Arrays named like the matrices. Pickled objects are never loaded."""
    try:
        if (
            sum(item.file_size for item in zipfile.ZipFile(io.BytesIO(data)).infolist())
            > MAX_ARRAY_BYTES
        ):
            raise ValueError(f"it unpacks to more than the limit of {MAX_ARRAY_BYTES >> 20} MiB")
        arrays = dict(np.load(io.BytesIO(data), allow_pickle=False))
    except Exception as error:  # a damaged archive fails in many ways
        raise ob.InputError(f"This is not a readable .npz file: {error}.") from None
    return _from_arrays(arrays)


def read_mat(data: bytes) -> ob.Plant:
    """Variables named like the matrices, at the top level or in one struct."""
    from scipy.io import loadmat, whosmat

    try:
        if (
            8 * sum(np.prod(shape, dtype=float) for _, shape, _ in whosmat(io.BytesIO(data)))
            > MAX_ARRAY_BYTES
        ):
            raise ValueError(f"it unpacks to more than the limit of {MAX_ARRAY_BYTES >> 20} MiB")
        arrays = loadmat(io.BytesIO(data))
    except Exception as error:  # a damaged file fails in many ways
        raise ob.InputError(
            f"This is not a readable .mat file (save it with -v7): {error}."
        ) from None
    structs = [
        v for v in arrays.values() if isinstance(v, np.ndarray) and "A" in (v.dtype.names or ())
    ]
    if "A" not in arrays and len(structs) == 1 and structs[0].size == 1:
        arrays = {name: structs[0][name].item() for name in structs[0].dtype.names}
    return _from_arrays(arrays)


def _from_arrays(arrays: Mapping[str, Any]) -> ob.Plant:
    """A workspace holds other variables too, so unknown names are passed over."""
    if missing := [name for name in "AC" if name not in arrays]:
        found = ", ".join(name for name in arrays if not name.startswith("__")) or "nothing"
        raise ob.InputError(f"The file has no matrix {missing[0]}; it holds {found}.")
    given = {
        name: ob.as_array(name, arrays[name])
        for name in (*MATRICES, "dt", "Ts", "lipschitz", "into", "of")
        if name in arrays
    }
    given = {name: value for name, value in given.items() if value.size}
    scalars = {
        name: ob.as_matrix(name, given[name], 1, 1).item()
        for name in ("dt", "Ts", "lipschitz")
        if name in given
    }
    if np.array_equal(given.get("D", ()), [[0]]):
        del given["D"]
    term = None
    if "lipschitz" in scalars:
        term = ob.Lipschitz(scalars["lipschitz"], given.get("into"), given.get("of"))
    matrices: dict[str, Any] = {name: given.get(name) for name in MATRICES}
    return ob.Plant(**matrices, dt=scalars.get("dt", scalars.get("Ts")) or None, nonlinearity=term)
