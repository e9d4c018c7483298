"""Equilibration, for every LMI backend."""

from collections.abc import Sequence
from typing import Any

import numpy as np

# A high power of the coefficients makes their sums act like maxima, and keeps the maps linear.
POWER = 4
PASSES = 12


def equilibrate(stacks: Sequence[Any], equalities: Any, size: int) -> tuple[list[Any], Any, Any]:
    """Ruiz's scaling: factors for each stack's rows, each equality, and each unknown.

    `equalities` has the constants in a last column, and the unknowns' factors one for it too.
    """
    powered = [stack.mapped(lambda M: (M * M) * (M * M)) for stack in stacks]
    equalities = equalities**POWER
    rows = [np.ones(stack.constant.shape[:2]) for stack in stacks]
    by_equality, by_unknown = np.ones(len(equalities)), np.ones(size + 1)
    for _ in range(PASSES):
        sums = by_equality @ equalities
        spread = 1.0
        for index, (stack, d) in enumerate(zip(powered, rows, strict=True)):
            both = d[:, :, None] * d[:, None, :]
            sums[:-1] += stack.adjoint(both)
            sums[-1] += np.vdot(stack.constant, both)
            total = (stack.apply(by_unknown[:-1]) + by_unknown[-1] * stack.constant) * both
            norms = _nonzero(total.max(axis=2))
            rows[index], spread = d / norms**0.25, max(spread, norms.max(), 1 / norms.min())
        norms = _nonzero(sums * by_unknown)
        by_equality = by_equality / _nonzero(by_equality * (equalities @ by_unknown)) ** 0.5
        by_unknown = by_unknown / norms**0.5
        if max(spread, norms.max(), 1 / norms.min()) < 4**POWER:
            break
    root = 1 / POWER
    return [d**root for d in rows], by_equality**root, by_unknown**root


def _nonzero(norms: Any) -> Any:
    return np.where(norms > 0, norms, 1.0)
