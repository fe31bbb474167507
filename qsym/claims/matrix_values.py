"""The value of a claim's matrix: a sum of symbolic factors, each times a matrix of fractions.

The column x is Σ xⱼ eⱼ, so a product of columns has one matrix for each monomial. Taking a mean or
an inverse then costs a few operations on fractions, where a matrix of polynomials would be slow.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import product

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMNonInvertibleMatrixError

from qsym.core.bounded import require_fit, written_length
from qsym.core.errors import ConditionError
from qsym.core.symbols import DIGITS, E

_MOST_PRODUCTS = 20_000_000
_LONGEST_INVERSE = 2000  # symbols and operations in a matrix that is inverted with symbols in it


class MatrixValue:
    def __init__(self, shape: Sequence[int], parts: Iterable[tuple[sp.Expr, np.ndarray]]) -> None:
        self.shape = tuple(shape)
        self.parts: dict[sp.Expr, np.ndarray] = {}
        for factor, array in parts:
            for term in sp.Add.make_args(factor):
                number, rest = _split(term)
                scaled = array if number == 1 else array * sp.QQ(number.p, number.q)
                self.parts[rest] = self.parts[rest] + scaled if rest in self.parts else scaled
        self.parts = {factor: array for factor, array in self.parts.items() if array.any()}

    @classmethod
    def of(cls, matrix: sp.Matrix) -> "MatrixValue":
        def unit(index: tuple[int, ...]) -> np.ndarray:
            array = np.full(matrix.shape, sp.QQ(0), dtype=object)
            array[index] = sp.QQ(1)
            return array

        filled = (index for index in np.ndindex(matrix.shape) if matrix[index] != 0)
        return cls(matrix.shape, ((matrix[index], unit(index)) for index in filled))

    def entries(self) -> sp.Matrix:
        def entry(i: int, j: int) -> sp.Expr:
            return sp.Add(*(f * sp.QQ.to_sympy(array[i, j]) for f, array in self.parts.items()))

        return sp.Matrix(*self.shape, entry)

    def with_factors(self, change: Callable[[sp.Expr], sp.Expr]) -> "MatrixValue":
        """For a linear operation on each entry, such as a mean."""
        return MatrixValue(self.shape, ((change(f), array) for f, array in self.parts.items()))

    def rearranged(self, change: Callable[[np.ndarray], np.ndarray]) -> "MatrixValue":
        shape = change(np.empty(self.shape)).shape
        return MatrixValue(shape, ((f, change(array)) for f, array in self.parts.items()))

    def plus(self, other: "MatrixValue") -> "MatrixValue":
        return MatrixValue(self.shape, [*self.parts.items(), *other.parts.items()])

    def times(self, other: "MatrixValue") -> "MatrixValue":
        return self._product(other, np.dot, (self.shape[0], other.shape[1]), self.shape[1])

    def kron(self, other: "MatrixValue") -> "MatrixValue":
        return self._product(other, np.kron, np.multiply(self.shape, other.shape).tolist(), 1)

    def _product(
        self, other: "MatrixValue", multiply: Callable, shape: Sequence[int], inner: int
    ) -> "MatrixValue":
        work = len(self.parts) * len(other.parts) * (shape[0] * shape[1] * inner + 100)
        require_fit(work, _MOST_PRODUCTS)
        pairs = product(self.parts.items(), other.parts.items())
        return MatrixValue(shape, ((f * g, multiply(a, b)) for (f, a), (g, b) in pairs))

    def inverse(self) -> "MatrixValue":
        try:
            if single := self._single_part():
                factor, array = single
                inverse = DomainMatrix(array.tolist(), self.shape, sp.QQ).inv().to_list()
                return MatrixValue(self.shape, [(1 / factor, np.array(inverse, dtype=object))])
            entries = self.entries()
            require_fit(written_length(*entries) * self.shape[0] ** 2, _LONGEST_INVERSE)
            return MatrixValue.of(DomainMatrix.from_Matrix(entries).to_field().inv().to_Matrix())
        except DMNonInvertibleMatrixError:
            raise ConditionError("the claim inverts a singular matrix") from None

    def _single_part(self) -> tuple[sp.Expr, np.ndarray] | None:
        """One factor and one matrix, if all the matrices are multiples of each other."""
        if not self.parts:
            raise DMNonInvertibleMatrixError
        first = next(iter(self.parts.values()))
        at = np.flatnonzero(first)[0]
        ratios = {f: array.flat[at] / first.flat[at] for f, array in self.parts.items()}
        if any((array != first * ratios[f]).any() for f, array in self.parts.items()):
            return None
        return sp.Add(*(f * sp.QQ.to_sympy(ratio) for f, ratio in ratios.items())), first


def _split(term: sp.Expr) -> tuple[sp.Rational, sp.Expr]:
    """A fraction, and what is left. A number such as √2 becomes a fraction with 40 digits."""
    if term.has(sp.zoo, sp.nan, sp.oo, -sp.oo):
        raise ConditionError("the claim is not a real number in this design")
    if term.is_number and not (term.is_Rational or term.has(E)):
        term = term.evalf(DIGITS)
    number, rest = term.as_coeff_Mul()
    return sp.Rational(number), rest
