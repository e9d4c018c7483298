"""Matrix formulas as scalar Python. At a few states, NumPy's calls cost more than the sums."""

import math
import operator
import re
from collections.abc import Callable
from functools import partialmethod
from typing import Any

import numpy as np

import obsynth as ob

NAMES = re.compile(r"t\d+")


class _Name:
    """A number that is known only by its name. Arithmetic on it writes a line of code."""

    def __init__(self, name: str, lines: dict[str, str]) -> None:
        self.name, self.lines = name, lines

    def __str__(self) -> str:
        return self.name

    def line(self, code: str) -> "_Name":
        return _Name(self.lines.setdefault(code, f"t{len(self.lines)}"), self.lines)

    def _with(self, sign: str, other: Any, *, reflected: bool = False) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if sign == "*" and other == 0:
            return 0.0
        neutral = 1 if sign in "*/" else 0
        if other == neutral and not (reflected and sign in "-/"):
            return self
        left, right = (other, self) if reflected else (self, other)
        return self.line(f"{left} {sign} {right}")

    __add__ = __radd__ = partialmethod(_with, "+")
    __mul__ = __rmul__ = partialmethod(_with, "*")
    __sub__, __rsub__ = partialmethod(_with, "-"), partialmethod(_with, "-", reflected=True)
    __truediv__ = partialmethod(_with, "/")
    __rtruediv__ = partialmethod(_with, "/", reflected=True)

    def __abs__(self) -> "_Name":
        return self.line(f"abs({self})")


def traced(program: ob.Program, x: Any, u: Any) -> Any:
    """A program's results, for use inside a formula that is being unrolled."""
    values: list[Any] = []
    for operation, *arguments in program.steps:
        if operation in ("x", "u"):
            values.append({"x": x, "u": u}[operation][arguments[0]])
        elif operation == "number":
            values.append(arguments[0])
        elif operation in ("add", "mul"):
            values.append(getattr(operator, operation)(*(values[k] for k in arguments)))
        else:
            values.append(x[0].line(f"{operation}({', '.join(str(values[k]) for k in arguments)})"))
    return np.array([values[k] for k in program.results], object)


def unrolled(formula: Callable[..., Any], *sizes: int) -> Callable[..., list[float]]:
    """A function of vectors of these sizes, with no branch in it, as a function of lists."""
    from obsynth_plugins.equations.functions import FUNCTIONS

    lines: dict[str, str] = {}
    names = [[f"a{k}_{index}" for index in range(size)] for k, size in enumerate(sizes)]
    source = [f"[{', '.join(group)}] = a{k}" for k, group in enumerate(names)]
    arguments = [np.array([_Name(name, lines) for name in group], object) for group in names]
    results = ", ".join(map(str, formula(*arguments)))
    source += _needed(lines, results)
    head = f"def formula({', '.join(f'a{k}' for k in range(len(sizes)))}):"
    space: dict[str, Any] = {name: function.scalar for name, function in FUNCTIONS.items()}
    space |= {"pow": math.pow, "inf": math.inf}
    # The code holds these names and floats, and no text of the user's.
    exec("\n    ".join([head, *source, f"return [{results}]"]), space)
    return space["formula"]  # type: ignore[no-any-return]


def _needed(lines: dict[str, str], results: str) -> list[str]:
    """The assignments on which the results depend."""
    used, kept = set(NAMES.findall(results)), []
    for code, name in reversed(lines.items()):
        if name in used:
            used.update(NAMES.findall(code))
            kept.append(f"{name} = {code}")
    return kept[::-1]
