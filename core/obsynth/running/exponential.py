"""Exact integration of a linear system under a polynomial input."""

from typing import Any

import numpy as np

from obsynth.arrays import Matrix
from obsynth.problems.spectra import balanced


def propagators(F: Matrix, h: float, count: int) -> list[Any]:
    """`exp(F h)`, then `h φₖ(F h)` for k = 1 … `count`: the responses to `1`, `t/h`, `t²/2h²`, …"""
    from scipy.linalg import expm

    n = len(F)
    scaled, d = balanced(F)
    chain = np.eye((count + 1) * n, k=n)
    chain[:n, :n] = h * scaled
    first, *rest = (d[:, None] * part / d for part in np.hsplit(expm(chain)[:n], count + 1))
    return [first, *(h * part for part in rest)]
