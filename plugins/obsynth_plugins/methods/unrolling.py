"""Matrix formulas as scalar Python. At a few states, NumPy's calls cost more than the sums."""

import re
from collections.abc import Callable
from functools import partialmethod
from typing import Any

import numpy as np

VARIES = np.nan
NAMES = re.compile(r"t\d+")


class _Name:
    """A number that is known only by its name. Arithmetic on it writes a line of code."""

    def __init__(self, name: str, lines: dict[str, str]) -> None:
        self.name, self.lines = name, lines

    def __str__(self) -> str:
        return self.name

    def _line(self, code: str) -> "_Name":
        return _Name(self.lines.setdefault(code, f"t{len(self.lines)}"), self.lines)

    def _with(self, sign: str, other: Any, *, reflected: bool = False) -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        if sign == "*" and other == 0:
            return 0.0
        if other == (sign in "*/") and not (reflected and sign in "-/"):
            return self
        left, right = (other, self) if reflected else (self, other)
        return self._line(f"{left} {sign} {right}")

    __add__ = __radd__ = partialmethod(_with, "+")
    __mul__ = __rmul__ = partialmethod(_with, "*")
    __sub__, __rsub__ = partialmethod(_with, "-"), partialmethod(_with, "-", reflected=True)
    __truediv__ = partialmethod(_with, "/")
    __rtruediv__ = partialmethod(_with, "/", reflected=True)

    def __abs__(self) -> "_Name":
        return self._line(f"abs({self})")


def unrolled(formula: Callable[..., Any], *patterns: Any) -> Callable[..., Any]:
    """The same function of numbers and arrays, whose result is one vector, with no branch in it.

    Each pattern has its argument's shape, and holds `VARIES` or the value that an entry always has.
    """
    lines: dict[str, str] = {}
    source, arguments = [], []
    for k, pattern in enumerate(map(np.asarray, patterns)):
        names = [f"a{k}_{index}" for index in range(pattern.size)]
        unpacked = f"a{k}.ravel().tolist()" if pattern.ndim else f"a{k},"
        source.append(f"{', '.join(names)}, = {unpacked}")
        entries = zip(names, pattern.ravel().tolist(), strict=True)
        traced = [_Name(name, lines) if np.isnan(value) else value for name, value in entries]
        arguments.append(np.array(traced, object).reshape(pattern.shape)[()])
    results = ", ".join(map(str, formula(*arguments)))
    source += _needed(lines, results)
    head = f"def formula({', '.join(f'a{k}' for k in range(len(patterns)))}):"
    space: dict[str, Any] = {"array": np.array}
    # The code holds these names and floats, and no text of the user's.
    exec("\n    ".join([head, *source, f"return array([{results}])"]), space)
    return space["formula"]  # type: ignore[no-any-return]


def _needed(lines: dict[str, str], results: str) -> list[str]:
    """The assignments on which the results depend."""
    used, kept = set(NAMES.findall(results)), []
    for code, name in reversed(lines.items()):
        if name in used:
            used.update(NAMES.findall(code))
            kept.append(f"{name} = {code}")
    return kept[::-1]
