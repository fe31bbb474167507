"""The distribution function of a typed density, by adaptive integration."""

from collections.abc import Callable

import numpy as np
import sympy as sp

from qsym.algebra.pieces import Pieces, real_roots
from qsym.core.errors import InputError
from qsym.core.symbols import Floats, U, vectorised
from qsym.laws.quadrature import panels

_OFFSETS = 4.0 ** np.arange(-200, 201)
_MAX_PANELS = 60_000
_LOST_MASS = 1e-6
_ORDER = 16


def invert(
    function: Callable[[Floats], Floats], level: Floats, low: Floats, high: Floats
) -> Floats:
    """Where a monotone function reaches each positive level, between low and high."""
    from scipy.optimize.elementwise import find_root

    if level.size == 0:
        return np.empty(level.shape)
    with np.errstate(all="ignore"):
        found = find_root(
            lambda x, goal: function(x) / goal - 1, (low, high), args=(level,),
            tolerances={"fatol": 1e-15},
        )  # fmt: skip
        # Rounding can leave the root just outside its bracket.
        nearer = np.abs(function(low) - level) <= np.abs(function(high) - level)
    return np.where(found.success, found.x, np.where(nearer, low, high))


def _without_overflow(density: Pieces) -> Callable[[Floats], Floats]:
    """Far out, u^27 (1 + u)^(−30) is infinity times zero, unless its logarithms are added."""

    def logarithm(part: sp.Expr) -> sp.Expr:
        powers = (factor.as_base_exp() for factor in sp.Mul.make_args(part))
        return sp.Add(*(power * sp.log(base) for base, power in powers))

    direct = vectorised(density.expression(), U)
    if not any(_rises_and_falls(part) for part in density.parts):
        return direct
    parts = [logarithm(p) if _rises_and_falls(p) else sp.nan for p in density.parts]
    logarithms = vectorised(density.with_parts(parts).expression(), U)

    def evaluate(x: Floats) -> Floats:
        values = direct(x)
        if (lost := ~np.isfinite(values) | (values == 0)).any():
            with np.errstate(over="ignore"):
                again = np.exp(logarithms(x))
            values = np.where(lost & np.isfinite(again), again, values)
        return values

    return evaluate


def _rises_and_falls(part: sp.Expr) -> bool:
    """Whether it is a positive number times several factors, one of them a high power."""
    number, rest = part.as_independent(U, as_Add=False)
    powers = [factor.exp for factor in rest.args if factor.is_Pow and factor.exp.is_number]
    return bool(rest.is_Mul and number.is_positive and any(abs(p) > 4 for p in powers))


class DensityTable:
    """Panels on which a density is resolved, with their masses. Refuses what is no density."""

    def __init__(self, density: Pieces) -> None:
        self._formula = density.expression()
        self._function = _without_overflow(density)
        anchors = _anchors(density)
        low, high = float(density.edges[0]), float(density.edges[-1])
        self.edges = self._refine(_first_edges(anchors, low, high))
        self._check_values(anchors)
        masses = self._mass(self.edges[:-1], self.edges[1:])
        self.total = float(masses.sum())
        self._check_mass(masses, density)
        self._below = np.append(0.0, np.cumsum(masses)) / self.total
        self._above = np.append(np.cumsum(masses[::-1])[::-1], 0.0) / self.total

    def _values(self, x: Floats) -> Floats:
        """Overflow in a far tail counts as zero; `_check_values` has made sure that it is."""
        return np.nan_to_num(self._function(x), nan=0.0, posinf=0.0, neginf=0.0)

    def _mass(self, low: Floats, high: Floats) -> Floats:
        nodes, weights = panels(low, high, _ORDER)
        with np.errstate(over="ignore", invalid="ignore"):
            return (self._values(nodes) * weights).sum(axis=-1)

    def _refine(self, edges: Floats) -> Floats:
        low, high = edges[:-1], edges[1:]
        for _ in range(50):
            middle = (low + high) / 2
            whole = self._mass(low, high)
            with np.errstate(over="ignore", invalid="ignore"):
                halves = self._mass(low, middle) + self._mass(middle, high)
                total = np.abs(self._mass(edges[:-1], edges[1:])).sum()
                rough = np.abs(whole - halves) > 1e-11 * np.abs(halves) + 1e-18 * total
            rough &= high - low > 1e-11 * np.abs(middle)
            if not rough.any():
                break
            edges = np.union1d(edges, middle[rough])
            if edges.size > _MAX_PANELS:
                raise InputError("the density oscillates too fast, or is not integrable")
            low, high = np.append(low[rough], middle[rough]), np.append(middle[rough], high[rough])
        return edges

    def _check_values(self, anchors: Floats) -> None:
        x = panels(self.edges[:-1], self.edges[1:], _ORDER)[0].ravel()
        values = self._function(x)
        finite = np.isfinite(values)
        # Negative values within rounding of a zero, as in 1 - cos(u), are not the density's.
        negative = np.flatnonzero(finite & (values < 0))
        for i in negative[np.argsort(np.abs(np.log(np.abs(x[negative]) + 1e-300)))[:3]]:
            if self._exactly(x[i]).is_negative:
                raise InputError(
                    f"the density is negative at u = {x[i]:.4g}; "
                    "a support is given as 'on (low, high)'"
                )
        runs = np.split(np.arange(x.size), np.flatnonzero(np.diff(finite)) + 1)
        largest = np.abs(values[finite]).max(initial=0.0)
        for run in (run for run in runs[:20] if not finite[run[0]]):
            distances = np.abs(x[run, None] - anchors).min(axis=1)
            point = x[run[np.argmin(np.abs(np.log(distances + 1e-300)))]]
            value = self._exactly(point)
            if not value.is_extended_real:
                raise InputError(
                    f"the density is not a real number at u = {point:.4g}; "
                    "a support is given as 'on (low, high)'"
                )
            if abs(value) > 1e-30 * largest:
                raise InputError(f"the density is not integrable: it blows up near u = {point:.4g}")

    def _exactly(self, x: float) -> sp.Expr:
        return self._formula.subs(U, sp.Float(x, 50)).evalf(15)

    def _check_mass(self, masses: Floats, density: Pieces) -> None:
        if self.total == 0 and not masses.any():
            raise InputError("the density is zero, or too small to compute, everywhere")
        # Where the mass does not die out toward an edge, the integral diverges.
        live = np.flatnonzero(masses)
        for edge in map(float, density.edges):
            if np.isinf(edge):
                far = np.sign(edge) * self.edges[1:] > 1e30
                outermost = live[-2:] if edge > 0 else live[:2]
                lost = masses[outermost][far[outermost]].sum()
            else:
                near = np.searchsorted(self.edges, edge)
                lost = masses[max(near - 1, 0) : near + 1].sum()
            if not (np.isfinite(self.total) and lost <= _LOST_MASS * self.total):
                raise InputError(
                    f"the density is not integrable near u = {edge:g} (or too nearly so to compute)"
                )

    def _panel(self, x: Floats) -> tuple[Floats, np.ndarray]:
        x = np.clip(x, self.edges[0], self.edges[-1])
        return x, np.clip(np.searchsorted(self.edges, x) - 1, 0, self.edges.size - 2)

    def pdf(self, x: Floats) -> Floats:
        return self._values(x) * ((self.edges[0] <= x) & (x <= self.edges[-1])) / self.total

    def cdf(self, x: Floats) -> Floats:
        x, i = self._panel(x)
        return np.clip(self._below[i] + self._mass(self.edges[i], x) / self.total, 0, 1)

    def sf(self, x: Floats) -> Floats:
        x, i = self._panel(x)
        return np.clip(self._above[i + 1] + self._mass(x, self.edges[i + 1]) / self.total, 0, 1)

    def ppf(self, p: Floats) -> Floats:
        i = np.clip(np.searchsorted(self._below, p) - 1, 0, self.edges.size - 2)
        return invert(self.cdf, p, self.edges[i], self.edges[i + 1])

    def isf(self, p: Floats) -> Floats:
        i = np.clip(np.searchsorted(-self._above, -p, side="right") - 1, 0, self.edges.size - 2)
        return invert(self.sf, p, self.edges[i], self.edges[i + 1])


def _anchors(density: Pieces) -> Floats:
    """Where mass may hide: the breaks, and the zeros and turning points of inner polynomials."""
    points = {sp.S.Zero, *(edge for edge in density.edges if edge.is_finite)}
    for polynomial in sp.Tuple(*density.parts).atoms(sp.Add):
        if polynomial.has(U) and polynomial.is_polynomial(U) and sp.degree(polynomial, U) <= 4:
            for form in (polynomial, polynomial.diff(U)):
                points.update(real_roots(form, U) or [])
    return np.unique([float(point) for point in points])


def _first_edges(anchors: Floats, low: float, high: float) -> Floats:
    """Panels that grow fourfold away from each anchor, up to half way to the next."""
    borders = np.concatenate([[-np.inf], (anchors[:-1] + anchors[1:]) / 2, [np.inf]])
    edges = [anchors, borders[1:-1]]
    for i, anchor in enumerate(anchors):
        offsets = _OFFSETS[1e-13 * abs(anchor) < _OFFSETS]
        around = np.concatenate([anchor - offsets, anchor + offsets])
        edges.append(around[(borders[i] < around) & (around < borders[i + 1])])
    found = np.unique(np.concatenate(edges))
    return found[(low <= found) & (found <= high)]
