"""An observer as C99: a source file and a header, with no allocation and only `math.h`.

Names from the plant file appear only in comments and strings, both escaped.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import obsynth as ob
from obsynth_plugins.methods.riccati_observer import RiccatiObserver

MAX_STATES = 40  # the work arrays live on the stack
RENAMED = {"abs": "fabs", "min": "fmin", "max": "fmax"}
FORMULAS = {
    "add": "{0} + {1}",
    "mul": "{0} * {1}",
    "sign": "(real)(({0} > 0) - ({0} < 0))",
    "slope": "(real)(({0} > 0) - ({0} < 0))",
    "impulse": "0 * {0}",
    "sech2": "1 / (cosh{f}({0}) * cosh{f}({0}))",
}


def write(
    design: Any, name: str, precision: str = "double", prefix: str | None = None
) -> Mapping[str, bytes]:
    """The source, and the header beside it. `prefix` starts every public name."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    if not isinstance(design, ob.Design):
        raise ob.InputError(f"A {type(design).__name__} cannot be saved as .c.")
    if precision not in ("double", "float"):
        raise ob.InputError.unknown("precision", precision, ("double", "float"))
    if not re.fullmatch(r"[\w .+-]+", name):
        raise ob.InputError(
            f"C cannot include a header named {name!r}; choose a plainer file name."
        )
    if prefix is None:
        prefix = re.sub(r"\W+", "_", name, flags=re.ASCII).strip("_")
        prefix = prefix if prefix[:1].isalpha() else f"observer_{prefix}".rstrip("_")
    if not re.fullmatch(r"[A-Za-z]\w*", prefix, re.ASCII):
        raise ob.InputError(f"prefix must be a C identifier; found {prefix!r}.")
    design.check()
    design = design if precision == "double" else rounded_to_float(design)
    plant, observer, suffix = design.plant, design.observer(), "f" * (precision == "float")
    varying = isinstance(observer, RiccatiObserver)
    if not (type(observer) is ob.ConstantGainObserver or (varying and plant.dt is None)):
        raise ob.InputError("C export covers constant gains, and varying gains in continuous time.")
    if len(plant.states) > MAX_STATES:
        raise ob.InputError(f"C export is limited to {MAX_STATES} states.")

    def number(value: float) -> str:
        if np.isinf(value):
            return "INFINITY" if value > 0 else "-INFINITY"
        if suffix and abs(value) > float(np.finfo(np.float32).max):
            raise ob.InputError(f"The number {value:g} does not fit a float; export in double.")
        return f"{float(np.float32(value))!r}f" if suffix else repr(float(value))

    def body(part: str) -> list[str]:
        program = plant.model.program(part)
        if program is None:
            raise ob.InputError(
                "C code needs the nonlinearity as equations, not as a bound or a Python function."
            )
        return _statements(program, number, suffix)

    templates = Environment(
        loader=PackageLoader(__package__),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {"number": number, "comment": _comment, "string": _string}
    templates.filters["array"] = lambda values: "{" + ", ".join(map(number, np.ravel(values))) + "}"
    context = {
        "design": design,
        "plant": plant,
        "observer": observer,
        "varying": varying,
        "body": body,
    }
    context |= {"name": name, "p": prefix, "P": prefix.upper(), "real": precision, "f": suffix}
    source, header = (
        templates.get_template(f"observer.{k}.jinja").render(context).encode() for k in "ch"
    )
    return {".h": header, "": source}


def rounded_to_float(design: ob.Design) -> ob.Design:
    """The design with its gain as a float holds it, and guarantees that hold for that gain."""
    if not isinstance(design.observer(), ob.ConstantGainObserver):
        return design  # its gain is computed as it runs
    with np.errstate(over="ignore"):
        rounded = replace(design, gain=design.gain.astype(np.float32).astype(float))
    try:
        rounded.check()
    except ob.CertificateError:
        options = {key: value for key, value in design.options.items() if key != "max_gain"}
        rounded = ob.certify(design.plant, design.method, gain=rounded.gain, **options)
        note = (
            "The certificate did not survive rounding the gain to float; these are new guarantees."
        )
        rounded = replace(rounded, notes=(*rounded.notes, note))
    return rounded


def _statements(program: ob.Program, number: Any, suffix: str) -> list[str]:
    needed = set(program.results)
    for index in reversed(range(len(program.steps))):
        operation, *arguments = program.steps[index]
        if index in needed and operation not in ("x", "u", "number"):
            needed.update(arguments)
    names: dict[int, str] = {}
    lines: list[str] = []
    for index in sorted(needed):
        operation, *arguments = program.steps[index]
        if operation in ("x", "u", "number"):
            names[index] = (
                f"({number(arguments[0])})"
                if operation == "number"
                else f"{operation}[{arguments[0]}]"
            )
            continue
        operands = [names[argument] for argument in arguments]
        value = f"{RENAMED.get(operation, operation)}{suffix}({', '.join(operands)})"
        if operation in FORMULAS:
            value = FORMULAS[operation].format(*operands, f=suffix)
        elif operation == "pow" and (power := program.steps[arguments[1]][1]) in (2, -1):
            value = f"{operands[0]} * {operands[0]}" if power == 2 else f"1 / {operands[0]}"
        names[index] = f"v{len(lines)}"
        lines.append(f"const real {names[index]} = {value};")
    return lines + [f"out[{k}] = {names[index]};" for k, index in enumerate(program.results)]


def _comment(text: object) -> str:
    """Text that cannot end a comment, start one, continue a line or form a trigraph."""
    plain = re.sub(r"[^ -~]", lambda match: f"<U+{ord(match[0]):04X}>", str(text))
    return re.sub(r"(?<=[*/?])(?=[*/?])", " ", plain).replace("\\", "<U+005C>")


def _string(text: str) -> str:
    """A string literal of the UTF-8 bytes."""
    data = text[:200].encode(errors="replace")
    safe = (
        chr(b) if (chr(b).isalnum() and b < 128) or chr(b) in " _-.[]" else f"\\{b:03o}"
        for b in data
    )
    return '"' + "".join(safe) + '"'
