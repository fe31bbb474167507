"""A design's rows, grouped into cells by the values of their whole combinations.

The columns are changed to T′x, whose first w entries are a basis of the whole combinations. A cell
is a value of those entries. Arrays hold SymPy expressions where the cells are few and their
moments exact, and floats otherwise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from math import factorial
from typing import Any

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from qsym.core.bounded import RAISE_IT, fits, require_fit
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats, vectorised
from qsym.lattice.kinds import NEVER_DRAWN, discrete_combinations, whole_in_fixed_rows
from qsym.lattice.whole_numbers import whole_combinations
from qsym.model.checks import fixed_matrix
from qsym.model.design import Design
from qsym.model.regressors import atoms_of

Array = NDArray[Any]
Integers = NDArray[np.int64]

_MOST_POINTS = 5000
_MOST_EXACT_CELLS = 8
_MOST_EXACT_COLUMNS = 4
_WHOLE = 1e-9


@dataclass(frozen=True, eq=False)
class Cells:
    """The cells of one design.

    Attributes:
        values: The whole combinations in each cell, a row for each. They generate all of Zʷ.
        shares: Each cell's probability, or its share of the fixed rows.
        change: T. A move t of the new coefficients is a move T t of the design's.
        moments: For (order, power), E[x ⊗ … ⊗ x/scale^power; cell] in the new columns.
        row_count: The number of fixed rows; 0 for random ones.
        are_whole: False if the values are only nearly whole, and have been rounded.
    """

    values: Integers
    shares: list[sp.Expr]
    change: Array
    moments: Callable[[int, int], Array]
    row_count: int
    are_whole: bool

    @cached_property
    def second(self) -> Array:
        return self.moments(2, 1)

    @property
    def is_exact(self) -> bool:
        return self.second.dtype == object

    def typed(self, values: Any) -> Array:
        """Numbers in the arithmetic of the moments."""
        if self.is_exact:
            return np.array(np.frompyfunc(sp.sympify, 1, 1)(values), dtype=object)
        return np.array(values, dtype=float)

    def numbers(self, values: Any) -> Floats:
        try:
            return np.array(values, dtype=float)
        except TypeError:
            raise ConditionError(
                "its lattice term needs a value for each parameter of the regressors and the scale"
            ) from None

    @cached_property
    def jacobian(self) -> Array:
        """G, at a density of one."""
        return np.asarray(self.second.sum(axis=0))

    @cached_property
    def inverse(self) -> Array:
        if not self.is_exact:
            return np.linalg.inv(self.jacobian)
        return np.array(sp.Matrix(self.jacobian).adjugate(), dtype=object) / self.determinant

    @cached_property
    def determinant(self) -> Any:
        return determinants(self.jacobian)[()]

    @cached_property
    def first(self) -> Array:
        """E[x/scale; cell]. In a cell c, c′x = c′c. The cell of zeros, never needed, gets 0."""
        values = self.typed(self.values)
        lengths = self.typed(np.maximum((self.values**2).sum(axis=1), 1))
        whole = self.second[:, : self.values.shape[1]]
        return np.asarray((whole * values[:, :, None]).sum(axis=1) / lengths[:, None])

    @cached_property
    def rates(self) -> Array:
        """E[1/scale; cell], in the same way."""
        lengths = self.typed(np.maximum((self.values**2).sum(axis=1), 1))
        whole = self.first[:, : self.values.shape[1]]
        return np.asarray((whole * self.typed(self.values)).sum(axis=1) / lengths)


def determinants(matrices: Array) -> Array:
    """Over the last two axes, of floats or of expressions."""
    if matrices.dtype != object:
        return np.asarray(np.linalg.det(matrices))
    found = np.empty(matrices.shape[:-2], dtype=object)
    for index in np.ndindex(found.shape):
        matrix = sp.Matrix(*matrices.shape[-2:], matrices[index].ravel().tolist())
        found[index] = matrix.det(method="laplace") if matrix.rows else sp.S.One
    return found


@cache
def cells_of(design: Design) -> Cells:
    if design.regressors.rows and design.scale.free_symbols <= set(design.regressors.rows):
        return _of_fixed_rows(design)
    return _of_laws(design)


def _outer_powers(x: Array, order: int) -> Array:
    """x ⊗ … ⊗ x for each row of x."""
    found = x
    for _ in range(order - 1):
        found = found[..., None] * x.reshape(len(x), *[1] * (found.ndim - 1), -1)
    return found


def _of_fixed_rows(design: Design) -> Cells:
    rows, whole = design.regressors.rows, whole_in_fixed_rows(design).T
    basis, triangle = np.linalg.qr(fixed_matrix(design))
    inside = basis.T @ whole
    rest = np.linalg.svd(inside)[0][:, whole.shape[1] :] * np.sqrt(len(whole))
    x = np.hstack([whole, basis @ rest])
    scale = vectorised(design.scale, *rows)(*rows.values()) + np.zeros(len(x))
    values, cell, counts = np.unique(whole, axis=0, return_inverse=True, return_counts=True)

    def moments(order: int, power: int) -> Array:
        found = np.zeros((len(values), *[design.k] * order))
        weighted = x / (len(x) * scale[:, None] ** power) ** (1 / order)
        np.add.at(found, cell.ravel(), _outer_powers(weighted, order))
        return found

    return Cells(
        values.astype(np.int64),
        [sp.Rational(int(count), len(x)) for count in counts],
        np.linalg.solve(triangle, np.hstack([inside, rest])),
        cache(moments),
        len(x),
        bool(np.abs(basis @ inside - whole).max() < _WHOLE),
    )


def _of_laws(design: Design) -> Cells:
    directions, combinations = discrete_combinations(design)
    if design.regressors.rows and (combinations != [1] or len(whole_in_fixed_rows(design)) > 1):
        raise ConditionError("its lattice term needs a value for each parameter of the scale")
    points, chances = _points(design, combinations)
    table = sp.Matrix([[each.xreplace(point) for each in combinations] for point in points])
    whole, to_whole, are_whole = _whole_basis(table, chances)
    change = _completed(design, directions * to_whole)
    values, cell = np.unique(whole, axis=0, return_inverse=True)
    columns = _Columns(design, change[:, whole.shape[1] :], list(points[0]))
    loadings = [columns.loadings(*each) for each in zip(points, whole, strict=True)]

    def tensors(order: int, power: int) -> list[Array]:
        pairs = zip(points, chances, strict=True)
        return [columns.moments(point, order, power) * chance for point, chance in pairs]

    held = sp.Tuple(*change, *(x for array in [*loadings, *tensors(2, 1)] for x in array.ravel()))
    kind = _arithmetic(held, len(values), design.k)

    def moments(order: int, power: int) -> Array:
        found: Array = np.zeros((len(values), *[design.k] * order), dtype=kind)
        for c, tensor, loading in zip(cell.ravel(), tensors(order, power), loadings, strict=True):
            for _ in range(order):
                tensor = np.tensordot(tensor.astype(kind), loading.astype(kind), (0, 1))
            found[c] += tensor
        return found

    shares = [sp.S.Zero] * len(values)
    for c, chance in zip(cell.ravel(), chances, strict=True):
        shares[c] += chance
    to_design: Array = np.array(change, dtype=object).astype(kind)
    return Cells(values, shares, to_design, cache(moments), design.regressors.row_count, are_whole)


def _arithmetic(entries: sp.Tuple, cell_count: int, k: int) -> type:
    """Expressions where there are symbols, or few fractions; else floats."""
    if entries.free_symbols:
        require_fit(cell_count, _MOST_EXACT_CELLS)
        require_fit(factorial(k), factorial(_MOST_EXACT_COLUMNS))  # the terms of a determinant
        return object
    is_small = cell_count <= _MOST_EXACT_CELLS and k <= _MOST_EXACT_COLUMNS
    return object if is_small and all(x.is_Rational for x in entries) else float


class _Columns:
    """Once the variables of the whole combinations are fixed, a polynomial in the others."""

    def __init__(self, design: Design, directions: sp.Matrix, fixed: list[sp.Symbol]) -> None:
        self.design, columns = design, sp.Matrix(design.columns)
        centres = design.regressors.centres
        others = [v for v in centres if v not in fixed and columns.has(v)]
        about = {v: v + centres[v] for v in others}
        self.parts: list[dict[tuple[int, ...], sp.Expr]] = [
            sp.Poly(x.xreplace(about), *others).as_dict() if others else {(): x}
            for x in directions.T * columns
        ]
        self.powers = sorted({(0,) * len(others), *(ms for part in self.parts for ms in part)})
        self.monomials = [
            sp.Mul(*((v - centres[v]) ** m for v, m in zip(others, ms, strict=True)))
            for ms in self.powers
        ]
        self._weighted = cache(self._new_weighted)

    def loadings(self, point: dict, whole: Integers) -> Array:
        """Each new column's coefficients on the monomials."""
        found = [[sp.Integer(j)] + [sp.S.Zero] * (len(self.powers) - 1) for j in whole]
        for part in self.parts:
            found.append([part.get(ms, sp.S.Zero).xreplace(point) for ms in self.powers])
        return np.array(found, dtype=object)

    def moments(self, point: dict, order: int, power: int) -> Array:
        """E[m ⊗ … ⊗ m/scale^power] of the monomials m."""
        factor = self.design.scale.xreplace(point) ** -power
        constant, varying = factor.as_independent(*self.design.regressors.variables, as_Add=False)
        return np.asarray(self._weighted(order, varying) * constant)

    def _new_weighted(self, order: int, factor: sp.Expr) -> Array:
        regressors = self.design.regressors
        mean = cache(lambda m: regressors.expect_polynomial(m, regressors.weight(factor)))
        means = [mean(sp.Mul(*each)) for each in product(self.monomials, repeat=order)]
        return np.array(means, dtype=object).reshape([len(self.monomials)] * order)


def _points(design: Design, combinations: list[sp.Expr]) -> tuple[list[dict], list[sp.Expr]]:
    """The likely values of the variables in these combinations, and their probabilities."""
    laws = design.regressors.laws
    variables = sorted(sp.Tuple(*combinations).free_symbols, key=str)
    if not set(variables) <= set(laws):
        raise ConditionError("its lattice term needs a value for each parameter of the regressors")

    def is_likely(chance: sp.Expr) -> bool:
        return not chance.is_number or bool(chance > NEVER_DRAWN)

    atoms = [[(x, p) for x, p in atoms_of(laws[v]).items() if is_likely(p)] for v in variables]
    if not fits(sp.prod(map(len, atoms)), _MOST_POINTS):
        raise too_many_values()
    points, chances = [], []
    for point in product(*atoms):
        if is_likely(chance := sp.Mul(*(p for _, p in point))):
            points.append({v: x for v, (x, _) in zip(variables, point, strict=True)})
            chances.append(chance)
    return points, chances


def too_many_values() -> ConditionError:
    return ConditionError(
        "its lattice term is a sum over the values of the whole-number regressors, and they are "
        f"too many ({RAISE_IT})"
    )


def _whole_basis(table: sp.Matrix, chances: list[sp.Expr]) -> tuple[Integers, sp.Matrix, bool]:
    """The whole combinations of a table's columns: their values, their weights, and if exact."""
    from scipy.linalg import qr

    matrix = np.array(table, dtype=float)
    if np.linalg.matrix_rank(matrix) < table.cols:
        raise ConditionError("its lattice term rests on values that are almost never drawn")
    shares = np.array([float(p) if p.is_number else 1 / len(chances) for p in chances])
    whole = whole_combinations(matrix, shares).T.astype(np.int64)
    pivots = qr(np.linalg.qr(matrix)[0].T, mode="r", pivoting=True)[1][: table.cols].tolist()
    weights = table[pivots, :].solve(sp.Matrix(whole[pivots]))
    misses = matrix @ np.array(weights, dtype=float) - whole
    return whole, weights, bool(np.abs(misses).max() < _WHOLE)


def _completed(design: Design, whole: sp.Matrix) -> sp.Matrix:
    """Directions for the other columns. An intercept takes their origins, to keep digits."""
    identity = sp.eye(design.k)
    if design.columns[0] == 1:
        for i, column in enumerate(design.columns[1:], 1):
            identity[0, i] = -column.xreplace(design.regressors.centres)
    taken = whole.T.rref()[1]
    return whole.row_join(identity[:, [i for i in range(design.k) if i not in taken]])
