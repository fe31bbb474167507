"""The lattice terms of a quantile regression, from the steps of the k rows that it fits exactly.

Those rows are drawn with weight f₁ ⋯ fₖ det(x₁, …, xₖ)², and their steps h in [0, 1] make the
scores sum to zero. The delta calculus takes each h as uniform. But for a whole combination
j = x′v, Σ j h = tau Σ j modulo 1, where the last sum is over the sample. With B₁ and B₂ the
Bernoulli polynomials, and G = E[f x x′],

    b  gains  −G⁻¹ E Σ xᵢ B₁(hᵢ) = −Σ ρ B₁(θ) v,  over the lines v, with θ = {tau Σ j};
    m2 gains  G⁻¹ E[Σ xᵢxᵢ′ B₂(hᵢ) + Σ xᵢxₗ′ B₁(hᵢ) B₁(hₗ)] G⁻¹  −  Σ ρ B₁(θ) (v μ′ + μ v′).

ρ E[f j²] is the chance that just one fitted row has j ≠ 0, and μ/n is the estimator's mean then:

    μ = b + m1 E[f′ x ℓ] − (1/2 − tau) G⁻¹ E[f x ℓ],

where ℓ is a row's leverage among the rows with j = 0, less its leverage among all rows. Random rows
average all this over θ. The lower and upper tie rules are the limits from below and above in tau.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from itertools import combinations
from typing import Any

import numpy as np
import sympy as sp

from qsym.lattice import tied_optima
from qsym.lattice.cells import Array, Cells, cells_of, determinants
from qsym.lattice.dedekind import step_products
from qsym.lattice.flats import Flat, flats, lines
from qsym.lattice.positions import NeedsSize, Position, denominator
from qsym.moments.population import Population

_SIDES = {"lower": (-1,), "midpoint": (-1, 1), "upper": (1,)}
_MOST_POSITIONS = 3  # in a formula that is still short


@dataclass(frozen=True)
class Phase:
    """A line's θ is spread evenly over (a + i)/spread, i = 0, 1, …; tie is 1 if a = 0."""

    a: sp.Expr
    tie: sp.Expr
    spread: sp.Expr

    def b1(self, side: sp.Expr) -> sp.Expr:
        """E B₁(θ), where a tie is neared from below (−1), from above (1) or both (0)."""
        return (self.a - sp.S.Half + self.tie * (1 - side) / 2) / self.spread

    @property
    def b2(self) -> sp.Expr:
        return (self.a**2 - self.a + sp.Rational(1, 6)) / self.spread**2


class FittedRows:
    """The terms at one tau and n, either of which may be left out. `definitions` fills as used."""

    def __init__(self, population: Population, n: int | None) -> None:
        self.population, self.n = population, n
        self.level: sp.Expr = population.target.score.level
        self.cells = cells_of(population.design)
        self.sides = _SIDES[population.design.ties]
        self.definitions: dict[sp.Symbol, sp.Expr] = {}

    def _line_spread(self, line: Flat) -> sp.Expr:
        step = line.differences[0] if line.differences.cols else 0
        if step > 1 and not self.level.is_Rational:
            raise NeedsSize
        return denominator(self.level * step)

    @cached_property
    def _positions(self) -> dict[sp.Expr, Position]:
        shares = {self._share(line) for line in lines(self.cells)} - {0, 1}
        if len(shares) > _MOST_POSITIONS:
            raise NeedsSize
        labelled = {s: Position(str(i), s) for i, s in enumerate(sorted(shares), 1)}
        return labelled | {sp.S.One: Position()}

    def _share(self, line: Flat) -> sp.Expr:
        if line.differences == sp.eye(1):
            return sp.S.Zero
        return self._line_spread(line) * line.per_row[0]

    def phase(self, line: Flat) -> Phase:
        spread, share = self._line_spread(line), self._share(line)
        total = share * self.level * (self.n or self.cells.row_count or 1)
        if total.is_Integer or (self.n and total.is_Rational):
            return Phase(total % 1, sp.Integer(int(total.is_Integer)), spread)
        at = self._positions[share]
        self.definitions |= at.definitions(self.level)
        return Phase(at.a, at.tie, spread)

    def _sum(self, terms: list[tuple[sp.Expr, Array]], columns: int) -> sp.Matrix:
        """Σ factor × array, with the arrays of each symbolic factor added first."""
        gathered: dict[sp.Expr, Any] = {}
        for factor, array in terms:
            number, rest = factor.as_coeff_Mul()
            gathered[rest] = gathered.get(rest, 0) + self.cells.typed(number) * array
        parts = (rest * sp.Matrix(array) for rest, array in gathered.items())
        return sum(parts, sp.zeros(len(self.cells.change), columns))

    @cached_property
    def _shifts(self) -> list[tuple[Flat, sp.Expr]]:
        """Each line that one row can leave alone, and its −E B₁(θ) if that is not zero."""
        side = sp.Rational(sum(self.sides), len(self.sides))
        alone = (line for line in lines(self.cells) if line.weight != 0)
        found = ((line, -self.phase(line).b1(side * line.rise)) for line in alone)
        return [(line, shift) for line, shift in found if shift != 0]

    def _move(self, flat: Flat) -> Array:
        """The flat's directions in the design's coefficients."""
        return np.asarray(self.cells.change @ flat.basis)

    def bias(self) -> sp.Matrix:
        terms = [(shift, line.weight * self._move(line)) for line, shift in self._shifts]
        return self._sum(terms, 1) / self.population.error_factor((1,))

    def mse(self) -> sp.Matrix:
        cells, k = self.cells, len(self.cells.change)
        terms = []
        if len(self.sides) > 1:
            terms += [(-factor / 4, matrix) for factor, matrix in self._tied_optima()]
        steps = [term for plane in flats(cells, 2) for term in self._plane_steps(plane)]
        steps += [(self.phase(line).b2, _line_steps(line)) for line in lines(cells)]
        sandwich = cells.change @ cells.inverse
        terms += [(factor, sandwich @ matrix @ sandwich.T) for factor, matrix in steps]
        return self._sum(terms, k) / self.population.error_factor((1,)) ** 2 + self._cross_term()

    def _plane_steps(self, plane: Flat) -> list[tuple[sp.Expr, Array]]:
        """E Σ xᵢxₗ′ B₁(hᵢ) B₁(hₗ), over the pairs of fitted rows that the plane's moves leave."""
        cells, coset, moves = self.cells, plane.coset(self.level, self.n), ~plane.stays
        finer = np.array([[int(entry) for entry in row] for row in coset.finer.tolist()], object)
        x = [(a, b) for a, b in plane.values[moves].astype(object) @ finer.T]
        y1, y2 = (Fraction(entry.p, entry.q) for entry in coset.phase)
        factor, found = 1 / (coset.finer.det() * coset.spread) ** 2 / len(self.sides), []
        for chance, rises in plane.rises:
            # Between the normals to the outermost edges, so that every edge rises along it.
            a, b = (tied_optima.upward_edges(plane, rises)[[0, -1]] * [[1], [-1]]).sum(axis=0)
            u1, u2 = finer @ np.array([-int(b), int(a)], dtype=object)
            for side in self.sides:
                products = step_products(x, (y1, y2), (side * u1, side * u2), cells.typed)
                pairs = cells.first[moves].T @ products @ cells.first[moves]
                found.append((chance * factor, plane.weight * pairs))
        return found

    def _tied_optima(self) -> list[tuple[sp.Expr, Array]]:
        """The terms of E ΔΔ′."""
        found = []
        for line in lines(self.cells):
            phase = self.phase(line)
            if line.weight != 0 and phase.tie != 0:
                found.append((phase.tie / phase.spread, line, tied_optima.of_line(line)))
        faces = [*flats(self.cells, 2), *tied_optima.solids(self.cells)]
        ties = {flat: tie for flat in faces if (tie := flat.coset(self.level, self.n).tie_chance)}
        tied_optima.require_few_shapes([flat for flat in ties if flat.dimension > 2])
        for flat, tie in ties.items():
            term = tied_optima.of_plane if flat.dimension == 2 else tied_optima.of_solid
            found += [(tie * chance, flat, term(flat, rises)) for chance, rises in flat.rises]
        return [
            (factor, flat.weight * self._move(flat) @ c @ self._move(flat).T)
            for factor, flat, c in found
        ]

    def _cross_term(self) -> sp.Matrix:
        """−Σ ρ B₁(θ) (v μ′ + μ v′)."""
        population, cells, k = self.population, self.cells, len(self.cells.change)
        if not self._shifts:
            return sp.zeros(k, k)
        f, slope = (population.error_factor((order,)) for order in (1, 2))

        def summed(power: int, right: Array) -> sp.Matrix:
            terms = [
                (shift, np.outer(self._move(line), right @ _leverage(line, power)))
                for line, shift in self._shifts
            ]
            return self._sum(terms, k)

        half = self.bias() * population.total("b").T
        half -= (sp.S.Half - self.level) / f**2 * summed(1, cells.change @ cells.inverse)
        if slope != 0:
            # m1 acts on the design's columns, and the leverage is in the new ones.
            half += slope / f**2 * summed(2, _to_columns(cells)) * population.total("m1")
        return half + half.T


@cache
def _to_columns(cells: Cells) -> Array:
    if cells.is_exact:
        return np.array(sp.Matrix(cells.change).inv().T, dtype=object)
    return np.linalg.inv(cells.change).T


@cache
def _curvature(flat: Flat) -> Array:
    """The second derivatives of det G₀ in the entries of G₀: signed minors of order k − 2."""
    k = len(flat.still)
    found = flat.cells.typed(np.zeros((k,) * 4, dtype=int))
    if k < 2:
        return found
    pairs = np.array(list(combinations(range(k), 2)))
    kept = np.array([np.delete(np.arange(k), pair) for pair in pairs])
    signs = (-1) ** pairs.sum(axis=1)
    minors = determinants(flat.still[kept[:, None, :, None], kept[None, :, None, :]])
    minors = minors * np.outer(signs, signs)
    (i, j), (p, q) = pairs.T[:, :, None], pairs.T[:, None, :]
    found[i, p, j, q] = found[j, q, i, p] = minors
    found[i, q, j, p] = found[j, p, i, q] = -minors
    return found


@cache
def _line_steps(line: Flat) -> Array:
    """What multiplies B₂(θ) in E[Σ xᵢxᵢ′ B₂(hᵢ) + Σ xᵢxₗ′ B₁(hᵢ) B₁(hₗ)].

    If one fitted row has j ≠ 0, E B₂(h) = B₂(θ)/j². If two have, E B₁(h₁) B₁(h₂) = −B₂(θ)/(2 j₁j₂),
    unless their steps are tied down by a whole plane, which then has its own term.
    """
    cells, moves = line.cells, ~line.stays
    found = line.weight * (cells.jacobian - line.still)
    if len(cells.jacobian) == cells.values.shape[1]:  # every pair is then a plane's
        return np.asarray(found)
    planes = (plane for plane in flats(cells, 2) if line in plane.lines)
    curvature = _curvature(line) - sum(map(_curvature, planes))
    over_j = np.tensordot(1 / cells.typed(line.values[moves, 0]), cells.moments(3, 1)[moves], 1)
    pairs = np.tensordot(np.tensordot(over_j, curvature, 2), over_j, ((1, 2), (1, 2)))
    return np.asarray(found - pairs / (2 * cells.determinant))


@cache
def _leverage(line: Flat, power: int) -> Array:
    """ρ E[x ℓ/scale^power]. It is the derivative of ρ as the rows' weights are tilted along x."""
    cells, v = line.cells, line.basis[:, 0]
    third = cells.moments(3, power)
    among_all = np.tensordot(third.sum(axis=0), cells.inverse, 2)
    of_still = np.tensordot(_curvature(line), np.outer(v, v) / (v @ v) ** 2, 2)
    among_still = np.tensordot(third[line.stays].sum(axis=0), of_still, 2)
    return np.asarray(among_still / cells.determinant - line.weight * among_all)
