"""The unknowns of an LMI as one vector, for backends that ask for it."""

from collections.abc import Iterable

import numpy as np

from obsynth.arrays import Matrix
from obsynth.problems.expressions import Expression, Values, Variable


class Layout:
    """Where each unknown's scalars lie in a vector of `size` entries."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self.variables = tuple(dict.fromkeys(variables))
        self.slices: dict[Variable, slice] = {}
        self.size = 0
        for X in self.variables:
            self.slices[X] = slice(self.size, self.size + X.size)
            self.size += X.size

    def values(self, vector: Matrix) -> dict[Variable, Matrix]:
        """The matrices that a vector stands for."""
        return {X: vector[place][X.positions] for X, place in self.slices.items()}

    def gradient(self, by_unknown: Values) -> Matrix:
        """A derivative by each unknown's entries, as a derivative by the vector."""
        vector = np.zeros(self.size)
        for X, part in by_unknown.items():
            vector[self.slices[X]] = np.bincount(X.positions.ravel(), part.ravel())
        return vector

    def coefficients(self, expression: Expression) -> Matrix:
        """One matrix per scalar: the expression is its constant plus `Σ vector[k] * result[k]`."""
        result = np.zeros((self.size, *expression.shape))
        by_entry: dict[Variable, Matrix] = {}
        for X, left, right, transposed in expression.products:
            part = left.T[:, None, :, None] * right[None, :, None, :]
            by_entry[X] = by_entry.get(X, 0) + (part.swapaxes(0, 1) if transposed else part)
        for X, weight, matrix in expression.multiples:
            by_entry[X] = by_entry.get(X, 0) + weight[:, :, None, None] * matrix
        for X, part in by_entry.items():
            if X.symmetric:
                index = np.arange(len(part))
                part = part + part.swapaxes(0, 1)
                part[index, index] /= 2
                part = part[index[:, None] >= index]
            result[self.slices[X]] = part.reshape(X.size, *expression.shape)
        return result
