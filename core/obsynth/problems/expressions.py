"""Affine matrix expressions that keep their structure."""

import operator
from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from obsynth.arrays import Matrix, as_array, as_number
from obsynth.errors import InputError
from obsynth.problems.algebra import Algebra, Placed, placed

Values: TypeAlias = Mapping["Variable", Matrix]

# No solver could hold the Newton system of a larger unknown; refusing it early costs no memory.
MAX_ENTRIES = 4_000_000


class Product(NamedTuple):
    """The term `left @ X @ right`, or `left @ X.T @ right` if `transposed`."""

    variable: "Variable"
    left: Matrix
    right: Matrix
    transposed: bool = False


class Multiple(NamedTuple):
    """The term `sum(weight * X) * matrix`: a scalar unknown, or a trace, times a matrix."""

    variable: "Variable"
    weight: Matrix
    matrix: Matrix


class Expression(Algebra):
    """`constant` plus `products` plus `multiples`. Build one from `Variable`s with operators."""

    def __init__(
        self,
        constant: Matrix,
        products: tuple[Product, ...] = (),
        multiples: tuple[Multiple, ...] = (),
    ) -> None:
        self.constant, self.products, self.multiples = constant, products, multiples
        self.shape = constant.shape[0], constant.shape[1]

    @classmethod
    def of(cls, value: Any) -> "Expression":
        """`value` as an expression. A flat array is a column."""
        if isinstance(value, Expression):
            return value
        if isinstance(value, float | int) and not isinstance(value, bool):
            return Expression(np.array([[as_number("A coefficient", value)]]))
        array = as_array("A coefficient", value)
        if array.ndim > 2:
            raise InputError(f"A coefficient must be a matrix; found shape {array.shape}.")
        return Expression(array if array.ndim == 2 else array.reshape(array.size, 1))

    @classmethod
    def assemble(cls, shape: tuple[int, int], parts: Placed) -> "Expression":
        """A block matrix of expressions."""
        products: list[Product] = []
        multiples: list[Multiple] = []
        for rows, columns, part in parts:
            for variable, left, right, transposed in part.products:
                tall = np.zeros((shape[0], left.shape[1]))
                wide = np.zeros((right.shape[0], shape[1]))
                tall[rows], wide[:, columns] = left, right
                products.append(Product(variable, tall, wide, transposed))
            for variable, weight, matrix in part.multiples:
                multiples.append(
                    Multiple(variable, weight, placed(shape, [(rows, columns, matrix)]))
                )
        constant = placed(shape, [(rows, columns, part.constant) for rows, columns, part in parts])
        return Expression(constant, tuple(products), tuple(multiples))

    @cached_property
    def variables(self) -> tuple["Variable", ...]:
        """The unknowns, each once."""
        terms: tuple[Product | Multiple, ...] = (*self.products, *self.multiples)
        return tuple(dict.fromkeys(term.variable for term in terms))

    @property
    def linear(self) -> "Expression":
        """This expression without its constant."""
        return Expression(np.zeros(self.shape), self.products, self.multiples)

    @property
    def T(self) -> "Expression":
        """The transpose."""
        return Expression(
            self.constant.T,
            tuple(Product(X, right.T, left.T, not flip) for X, left, right, flip in self.products),
            tuple(Multiple(X, weight, matrix.T) for X, weight, matrix in self.multiples),
        )

    @cached_property
    def magnitude(self) -> "Expression":
        """This expression with every coefficient made positive: the size of what it adds up."""
        return Expression(
            abs(self.constant),
            tuple(Product(X, abs(left), abs(right), t) for X, left, right, t in self.products),
            tuple(Multiple(X, abs(weight), abs(matrix)) for X, weight, matrix in self.multiples),
        )

    def at(self, values: Values) -> Matrix:
        """The value, for matrices given by unknown. An unknown that is left out is zero."""
        total = self.constant.copy()
        for X, left, right, transposed in self.products:
            if X in values:
                total += left @ (values[X].T if transposed else values[X]) @ right
        for X, weight, matrix in self.multiples:
            if X in values:
                total += np.vdot(weight, values[X]) * matrix
        return total

    def gradient(self, dual: Matrix) -> dict["Variable", Matrix]:
        """The derivative of `sum(dual * self)` by each unknown."""
        total = {X: np.zeros(X.shape) for X in self.variables}
        for X, left, right, transposed in self.products:
            part = left.T @ dual @ right.T
            total[X] += part.T if transposed else part
        for X, weight, matrix in self.multiples:
            total[X] += np.vdot(dual, matrix) * weight
        return {X: (part + part.T) / 2 if X.symmetric else part for X, part in total.items()}

    def _plus(self, other: "Expression") -> "Expression":
        return Expression(
            self.constant + other.constant,
            self.products + other.products,
            self.multiples + other.multiples,
        )

    def _times(self, scalar: "Expression") -> "Expression":
        _require_affine(self, scalar)
        factor = scalar.constant[0, 0]
        if not (scalar.products or scalar.multiples):
            return Expression(
                factor * self.constant,
                tuple(Product(X, left, factor * right, t) for X, left, right, t in self.products),
                tuple(Multiple(X, weight, factor * matrix) for X, weight, matrix in self.multiples),
            )
        terms = scalar._trace().multiples if scalar.products else scalar.multiples
        multiples = tuple(
            Multiple(X, weight * matrix[0, 0], self.constant) for X, weight, matrix in terms
        )
        return Expression(factor * self.constant, (), multiples)

    def _product(self, other: "Expression") -> "Expression":
        _require_affine(self, other)
        A, B = self.constant, other.constant
        return Expression(
            A @ B,
            tuple(Product(X, left, right @ B, t) for X, left, right, t in self.products)
            + tuple(Product(X, A @ left, right, t) for X, left, right, t in other.products),
            tuple(Multiple(X, weight, matrix @ B) for X, weight, matrix in self.multiples)
            + tuple(Multiple(X, weight, A @ matrix) for X, weight, matrix in other.multiples),
        )

    def _trace(self) -> "Expression":
        weights = self.gradient(np.eye(self.shape[0]))
        multiples = tuple(Multiple(X, weight, np.ones((1, 1))) for X, weight in weights.items())
        return Expression(np.array([[np.trace(self.constant)]]), (), multiples)

    def _reciprocal(self) -> "Expression":
        if self.variables or not self.constant.any():
            raise InputError("Cannot divide by zero or by an unknown.")
        return Expression(1 / self.constant)

    def __repr__(self) -> str:
        return f"<Expression {self.shape} in {', '.join(X.name for X in self.variables)}>"


def _require_affine(first: Expression, second: Expression) -> None:
    if (first.products or first.multiples) and (second.products or second.multiples):
        raise InputError(
            f"The product of the unknowns {first.variables[0].name} and "
            f"{second.variables[0].name} is not linear. Give the product an unknown of its own."
        )


class Variable(Expression):
    """An unknown scalar (no shape), column (one size) or matrix."""

    def __init__(
        self, name: str, shape: int | tuple[int, ...] = (), *, symmetric: bool = False
    ) -> None:
        try:
            sizes = tuple(operator.index(size) for size in np.atleast_1d(shape).tolist())
        except TypeError:
            sizes = (0,)
        if len(sizes) > 2 or any(size < 1 for size in sizes):
            raise InputError(f"The shape of {name} must be up to two positive sizes: {shape!r}.")
        rows, columns = (*sizes, 1, 1)[:2]
        if symmetric and rows != columns:
            raise InputError(f"{name} is symmetric, so it must be square; found shape {shape}.")
        if max(rows, columns) ** 2 > 25 * MAX_ENTRIES or rows * columns > MAX_ENTRIES:
            raise InputError(f"The unknown {name} of shape {shape} is too large for memory.")
        self.name, self.symmetric, self.given_shape = name, symmetric, sizes
        self.size = rows * (rows + 1) // 2 if symmetric else rows * columns
        zero = np.zeros((rows, columns))
        if self.size == 1:
            super().__init__(zero, (), (Multiple(self, np.ones((1, 1)), np.ones((1, 1))),))
        else:
            super().__init__(zero, (Product(self, np.eye(rows), np.eye(columns)),))

    @cached_property
    def positions(self) -> Any:
        """For each entry, which of the `size` scalars it is: row by row, the lower triangle."""
        if not self.symmetric:
            return np.arange(self.size).reshape(self.shape)
        index = np.arange(self.shape[0])
        larger = np.maximum.outer(index, index)
        return larger * (larger + 1) // 2 + np.minimum.outer(index, index)

    def __repr__(self) -> str:
        return f"Variable({self.name!r}, {self.given_shape})"
