"""Tells on what kind of lattice the sum of a step score lives."""

from dataclasses import dataclass
from enum import Enum
from functools import cache
from itertools import product

import numpy as np
import sympy as sp

from qsym.core.symbols import Floats, vectorised
from qsym.lattice.whole_numbers import whole_combinations
from qsym.laws.cubature import product_cubature
from qsym.model.checks import fixed_matrix, monomial_table
from qsym.model.design import Design
from qsym.model.regressors import atoms_of

_MOST_POINTS = 5000
_MOST_ROWS = 100_000
NEVER_DRAWN = 1e-12


class Lattice(Enum):
    NONE = "no lattice term at these orders"
    GROUPS = "as many distinct rows as coefficients: each group gives an order statistic"
    LINE = "an intercept and one continuous regressor"
    WHOLE = "whole-number combinations of the regressors"
    UNKNOWN = "a lattice whose term is not known"


@dataclass(frozen=True)
class Group:
    """The rows that share one value of x."""

    x: tuple[sp.Expr, ...]
    share: sp.Expr
    scale: sp.Expr


@cache
def lattice_of(design: Design) -> Lattice:
    if not design.score.is_step:
        return Lattice.NONE
    count, has_constant = discrete_directions(design)
    if count == 0 or (count == 1 and has_constant and design.k > 2):
        return Lattice.NONE
    if design.score.level is None or design.has_instruments or design.iv:
        return Lattice.UNKNOWN
    if len(groups(design)) == design.k:
        return Lattice.GROUPS
    return Lattice.LINE if count == 1 and has_constant and design.k == 2 else Lattice.WHOLE


@cache
def discrete_directions(design: Design) -> tuple[int, bool]:
    """How many independent combinations of z are whole numbers, and whether one is constant.

    A lattice too fine to matter is not counted; see `qsym.lattice.whole_numbers`.
    """
    if design.regressors.rows:
        matrix = fixed_matrix(design)
        basis = np.linalg.qr(matrix)[0]
        constant = np.allclose(basis @ basis.sum(axis=0), 1.0)
        return len(whole_in_fixed_rows(design)), bool(constant)
    monomials, table = monomial_table(design.instruments, design.regressors)
    varying = table.extract([i for i, m in enumerate(monomials) if m != 1], list(range(table.cols)))
    return _whole_count(design, discrete_combinations(design)[1]), varying.rank() < table.cols


@cache
def discrete_combinations(design: Design) -> tuple[sp.Matrix, list[sp.Expr]]:
    """A basis of the combinations of z that hold discrete laws alone: their weights, and them."""
    laws = design.regressors.laws
    monomials, table = monomial_table(design.instruments, design.regressors)
    continuous = [
        i
        for i, m in enumerate(monomials)
        if any(v not in laws or not atoms_of(laws[v]) for v in m.free_symbols)
    ]
    directions = table.extract(continuous, list(range(table.cols))).nullspace()
    combinations = [sp.expand((table * each).dot(monomials)) for each in directions]
    return sp.Matrix.hstack(*directions), combinations


@cache
def whole_in_fixed_rows(design: Design) -> Floats:
    """A basis of the combinations of the columns that are whole: their values in each row."""
    count = design.regressors.row_count
    return whole_combinations(fixed_matrix(design), np.full(count, 1 / count))


def _whole_count(design: Design, discrete: list[sp.Expr]) -> int:
    """Among combinations of discrete variables. All count, where their values cannot be listed."""
    variables = sorted(sp.Tuple(*discrete).free_symbols, key=str)
    laws = {v: design.regressors.laws[v] for v in variables if v in design.regressors.laws}
    if not laws or len(laws) < len(variables) or any(law.parameters for law in laws.values()):
        return len(discrete)
    if sp.prod(len(atoms_of(law)) for law in laws.values()) > _MOST_ROWS:
        return len(discrete)
    cubature = product_cubature(laws, {}, coarse=False)
    matrix = np.column_stack([vectorised(c, *laws)(*cubature.values.values()) for c in discrete])
    likely = cubature.weights > NEVER_DRAWN
    if np.linalg.matrix_rank(matrix[likely]) < len(discrete):
        return len(discrete)
    return len(whole_combinations(matrix[likely], cubature.weights[likely]))


@cache
def groups(design: Design) -> list[Group]:
    """The distinct non-zero rows of x; empty unless they are few and each has one scale."""
    row = sp.Tuple(design.scale, *design.columns)
    regressors = design.regressors
    variables = [v for v in regressors.variables if row.has(v)]
    if regressors.rows:
        values, counts = np.unique(
            [regressors.rows[v] for v in variables], axis=1, return_counts=True
        )
        if counts.size > 4 * design.k:
            return []
        exact = [[sp.Rational(repr(float(x))) for x in value] for value in values.T]
        shares = [sp.Rational(int(count), regressors.row_count) for count in counts]
        points = list(zip(exact, shares, strict=True))
    else:
        atoms = [atoms_of(regressors.laws[v]) if v in regressors.laws else {} for v in variables]
        if not 0 < sp.prod(map(len, atoms)) <= _MOST_POINTS:
            return []
        points = [
            ([x for x, _ in point], sp.prod(p for _, p in point))
            for point in product(*(each.items() for each in atoms))
        ]
    found: dict[tuple, Group] = {}
    for point, share in points:
        scale, *x = row.xreplace(dict(zip(variables, point, strict=True)))
        if any(entry != 0 for entry in x):
            earlier = found.get(tuple(x), Group((), sp.S.Zero, scale))
            if earlier.scale != scale:
                return []
            found[tuple(x)] = Group(tuple(x), earlier.share + share, scale)
    return list(found.values())


def has_fixed_sizes(design: Design) -> bool:
    """Whether n alone decides how many rows each group has."""
    return bool(design.regressors.rows) or groups(design)[0].share == 1
