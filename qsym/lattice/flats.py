"""The spaces of directions in which a fit can move while it keeps passing through some cells.

Along a line v, the whole combination j = x′v is zero in cells that span all other whole directions.
A flat of dimension r is spanned by lines, and its cells of zeros span all but r directions.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
import sympy as sp
from sympy.matrices.normalforms import hermite_normal_form

from qsym.core.bounded import fits
from qsym.core.errors import ConditionError
from qsym.lattice.cells import Array, Cells, Integers, determinants, too_many_values
from qsym.lattice.positions import NeedsSize, denominator

_MOST_SETS = 250_000  # of cells, tried for the flats of one dimension
_MOST_FLATS = 4000
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Coset:
    """Where the sum of the scores lies, as seen along a flat.

    Attributes:
        finer: Takes a cell's values to the lattice over which random rows spread tau Σ x.
        phase: tau Σ x, in those coordinates.
        spread: The lattice is finer still by this factor in every direction.
    """

    finer: sp.Matrix
    phase: sp.Matrix
    spread: sp.Expr

    @property
    def tie_chance(self) -> sp.Expr:
        """The chance that the sum of the scores can be zero along the whole flat."""
        if not all(entry.is_Integer for entry in self.phase):
            return sp.S.Zero
        return 1 / (abs(self.finer.det()) * self.spread ** len(self.phase))


@dataclass(frozen=True, eq=False)
class Flat:
    """`directions` is a basis, w by r, of the flat's whole directions. `lines` are those in it."""

    cells: Cells
    directions: Integers
    lines: tuple["Flat", ...] = ()

    @property
    def dimension(self) -> int:
        return int(self.directions.shape[1])

    @cached_property
    def values(self) -> Integers:
        """Each cell's j along each direction."""
        return self.cells.values @ self.directions

    @cached_property
    def stays(self) -> Array:
        """The cells whose fitted values do not move."""
        return np.asarray(~self.values.any(axis=1))

    @cached_property
    def basis(self) -> Array:
        """The directions as k-vectors."""
        found = np.zeros((len(self.cells.jacobian), self.dimension), dtype=np.int64)
        found[: len(self.directions)] = self.directions
        return self.cells.typed(found)

    @cached_property
    def still(self) -> Array:
        """G₀, the part of G that comes from the cells that stay."""
        return np.asarray(self.cells.second[self.stays].sum(axis=0) + 0 * self.cells.jacobian)

    @cached_property
    def weight(self) -> Any:
        """ρ: r rows outside G₀ complete it to a determinant of ρ det G det(their j)²."""
        cells, k = self.cells, len(self.basis)
        if not cells.is_exact and np.linalg.matrix_rank(self.still) < k - self.dimension:
            return 0
        completed = determinants(self.still + self.basis @ self.basis.T)[()]
        if cells.is_exact and sp.expand(completed) == 0:
            return 0
        return completed / determinants(self.basis.T @ self.basis)[()] ** 2 / cells.determinant

    @cached_property
    def mean(self) -> sp.Matrix:
        """E j along each direction."""
        if self.cells.row_count:
            return sp.Matrix(_counts(self.cells) @ self.values) / self.cells.row_count
        return sp.Matrix(self.values.T) * sp.Matrix(self.cells.shares)

    @cached_property
    def rise(self) -> sp.Expr:
        """For a line, 1 if the tie rule calls its direction upward, and else −1.

        It is 0 for random rows with E j = 0, where the sample's mean of j decides.
        """
        cells, j = self.cells, self.values[:, 0]
        if j.min() >= 0 or j.max() <= 0:
            return sp.sign(j.sum())
        if cells.row_count:
            if self.mean[0]:
                return sp.sign(self.mean[0])
            move = cells.change @ self.basis[:, 0]
            moves = np.abs(move) > _ROUNDING * np.abs(cells.change) @ np.abs(self.basis[:, 0])
            return sp.Integer(int(np.sign(move[moves][0])))
        if not all(share.is_number for share in cells.shares):
            return sp.sign(sp.factor(self.mean[0]))
        mean, size = chances(cells) @ j, chances(cells) @ np.abs(j)
        return sp.Integer(int(np.sign(mean)) if abs(mean) > _ROUNDING * size else 0)

    @cached_property
    def rises(self) -> list[tuple[sp.Expr, Integers]]:
        """The ways in which the tie rule can orient the flat's lines, each with its chance."""
        rises = self.cells.numbers([line.rise for line in self.lines]).astype(np.int64)
        level = rises == 0
        if not level.any():
            return [(sp.S.One, rises)]
        if level.sum() == 1:
            return [(sp.S.Half, np.where(level, sign, rises)) for sign in (-1, 1)]
        # The sample means of these j are normal, so their signs cut a circle into sectors.
        j = np.hstack([line.values for line in self.lines if line.rise == 0])
        _, sizes, axes = np.linalg.svd(np.sqrt(chances(self.cells))[:, None] * j, False)
        if sizes[2:].max(initial=0) > _ROUNDING * sizes[0]:
            raise ConditionError(
                "three or more combinations of the regressors have a mean of zero, and the lattice "
                "term of the tie rule is not computed for that"
            )
        angles = np.arctan2(sizes[1] * axes[1], sizes[0] * axes[0])
        cuts = np.sort(np.append(angles - np.pi / 2, angles + np.pi / 2) % (2 * np.pi))
        found = []
        for start, end in zip(cuts, np.append(cuts[1:], cuts[0] + 2 * np.pi), strict=True):
            signs = rises.copy()
            signs[level] = np.sign(np.cos((start + end) / 2 - angles))
            found.append((sp.Float((end - start) / (2 * np.pi)), signs))
        return found

    @cached_property
    def differences(self) -> sp.Matrix:
        """A basis of the amounts by which Σ j can differ between two samples of one size."""
        if self.cells.row_count:
            return sp.zeros(self.dimension, 0)
        return _lattice_basis(self.values - self.values[0])

    @cached_property
    def per_row(self) -> sp.Matrix:
        """Σ j is n times this, but for those differences."""
        return self.mean if self.cells.row_count else sp.Matrix(self.values[0])

    def coset(self, level: sp.Expr, n: int | None) -> Coset:
        """Raises `NeedsSize` if it depends on a tau or an n that is not given."""
        identity = sp.eye(self.dimension)
        if self.differences == identity:
            return Coset(identity, 0 * self.per_row, denominator(level))
        finer = identity
        if self.differences.cols:
            if not level.is_Rational:
                raise NeedsSize
            finer = level.q * hermite_normal_form(self.differences.row_join(level.q * finer)).inv()
        phase = finer * self.per_row * level * (n or self.cells.row_count or 1)
        if not all(entry.is_Integer or (n and entry.is_Rational) for entry in phase):
            raise NeedsSize
        return Coset(finer, phase, sp.S.One)


@cache
def chances(cells: Cells) -> Array:
    return cells.numbers(cells.shares)


@cache
def _counts(cells: Cells) -> Integers:
    return np.array([int(share * cells.row_count) for share in cells.shares])


def _lattice_basis(vectors: Integers) -> sp.Matrix:
    """Its columns generate the same whole vectors as these rows."""
    return hermite_normal_form(sp.Matrix(np.unique(vectors, axis=0).T))


def primitive(vectors: Integers) -> Integers:
    """Each row over its greatest common divisor, with its first entry that is not zero positive."""
    first = np.take_along_axis(vectors, (vectors != 0).argmax(axis=1)[:, None], axis=1)
    return vectors // np.maximum(np.gcd.reduce(vectors, axis=1), 1)[:, None] * np.sign(first)


def _sets(cells: Cells, size: int) -> Integers:
    if not fits(comb(len(cells.values), size), _MOST_SETS):
        raise too_many_values()
    return np.array(list(combinations(range(len(cells.values)), size)), dtype=np.int64)


@cache
def lines(cells: Cells) -> tuple[Flat, ...]:
    """The normals to w − 1 independent cells, by their cofactors."""
    w = cells.values.shape[1]
    spanning = cells.values[_sets(cells, w - 1)]
    cofactors = [(-1) ** i * np.linalg.det(np.delete(spanning, i, axis=2)) for i in range(w)]
    normals = np.column_stack(cofactors).round().astype(np.int64)
    if (spanning @ normals[:, :, None]).any():  # the cofactors were too large for floats
        raise too_many_values()
    normals = np.unique(primitive(normals[normals.any(axis=1)]), axis=0)
    if not fits(len(normals), _MOST_FLATS):
        raise too_many_values()
    # A combination of one sign is taken as positive.
    signs = np.where((normals @ cells.values.T).max(axis=1) > 0, 1, -1)
    return tuple(Flat(cells, normal[:, None]) for normal in normals * signs[:, None])


@cache
def flats(cells: Cells, dimension: int) -> tuple[Flat, ...]:
    """Those of a dimension above one that have a weight."""
    w, every = cells.values.shape[1], lines(cells)
    if dimension > w:
        return ()
    stays = np.array([line.stays for line in every])
    members = {
        tuple(np.flatnonzero(stays[:, each].all(axis=1))) for each in _sets(cells, w - dimension)
    }
    if not fits(len(members), _MOST_FLATS):
        raise too_many_values()
    found = []
    for member in sorted(members):
        inside = tuple(every[i] for i in member)
        spanning = np.hstack([line.directions for line in inside])
        if np.linalg.matrix_rank(spanning) == dimension:
            found.append(Flat(cells, _whole_directions(cells, spanning, dimension), inside))
    return tuple(flat for flat in found if flat.weight != 0)


def _whole_directions(cells: Cells, spanning: Integers, dimension: int) -> Integers:
    """A basis of all whole vectors in a span: the one in which the cells' values generate Zʳ."""
    if dimension == len(spanning):
        return np.eye(dimension, dtype=np.int64)
    some = sp.Matrix(spanning).columnspace()
    independent = np.array(sp.Matrix.hstack(*some), dtype=np.int64)
    values = _lattice_basis(cells.values @ independent)
    return np.array(sp.Matrix(independent) * values.inv().T, dtype=np.int64)
