"""Laws typed as a density, a distribution function or a quantile function."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import mpmath
import numpy as np
import sympy as sp

from qsym.algebra.integrals import closed_integral
from qsym.algebra.pieces import Pieces, split
from qsym.core.errors import InputError, naming
from qsym.core.symbols import TAU, Floats, P, U, precise, vectorised
from qsym.laws.cdf_table import DensityTable
from qsym.laws.shape import SAME_POINT, Law, Shape, Sides, one_sided, sides_of
from qsym.laws.tail_index import index, steady_slope, tails_from_quantiles

_FAR_TAIL = 1e-5


class TypedShape(Shape):
    """`assumes` gathers the conditions of each integral that has been taken in closed form."""

    assumes: dict[sp.Basic, None]

    def _integral(self, function: Pieces) -> sp.Expr | None:
        found = closed_integral(function)
        if found is None:
            return None
        self.assumes |= dict.fromkeys(found[1])
        return found[0]


def _is_polynomial(function: Pieces) -> bool:
    return all(part.is_polynomial(function.variable) for part in function.parts)


class DensityShape(TypedShape):
    density: Pieces

    def __init__(self, raw: Pieces) -> None:
        while len(raw.parts) > 1 and raw.parts[0] == 0:
            raw = replace(raw, edges=raw.edges[1:], parts=raw.parts[1:])
        while len(raw.parts) > 1 and raw.parts[-1] == 0:
            raw = replace(raw, edges=raw.edges[:-1], parts=raw.parts[:-1])
        self.density, self.support = raw, (raw.edges[0], raw.edges[-1])
        self.assumes = {}
        if all(part == 0 for part in raw.parts):
            raise InputError("the density is zero, or too small to compute, everywhere")
        self.total = self._total(raw)
        had_parameters = bool(self.parameters)
        self.density = raw.with_parts([part / self.total for part in raw.parts])
        if had_parameters and not self.parameters:  # they were only a factor, as in a*u
            self.table = DensityTable(self.density)

    def _total(self, raw: Pieces) -> sp.Expr:
        if self.parameters:
            return self._integral(raw) or sp.Integral(raw.expression(), (U, *self.support))
        self.table = DensityTable(raw)
        if abs(self.table.total - 1) < 1e-13:
            return sp.S.One
        exact = self._integral(raw) if _is_polynomial(raw) else None
        return exact or sp.Float(self.table.total, 17)

    @cached_property
    def tails(self) -> tuple[sp.Expr, sp.Expr] | None:
        if self.parameters:
            return (sp.oo, sp.oo) if all(end.is_finite for end in self.support) else None
        left, right = (
            sp.oo if end.is_finite else self._tail(sign)
            for end, sign in zip(self.support, (-1, 1), strict=True)
        )
        return left, right

    def _tail(self, sign: int) -> sp.Expr:
        median = self.ppf(np.array([0.5]))
        distances = self.spread * 10.0 ** np.arange(1, 41)
        values = self.pdf(median + sign * distances)
        last = int(np.cumprod(values > 1e-250).sum()) - 1
        if last < 4:
            return sp.oo
        points = [last // 2, 3 * last // 4, last]
        return index(steady_slope(distances[points], values[points]) - 1)

    def moment_formula(self, order: int) -> sp.Expr | None:
        if not (self.parameters or _is_polynomial(self.density)) or self.total.has(sp.Integral):
            return None
        parts = [U**order * part for part in self.density.parts]
        return self._integral(self.density.with_parts(parts))

    def pdf(self, x: Floats) -> Floats:
        return self.table.pdf(x)

    def cdf(self, x: Floats) -> Floats:
        return self.table.cdf(x)

    def sf(self, x: Floats) -> Floats:
        return self.table.sf(x)

    def ppf(self, p: Floats) -> Floats:
        return self.table.ppf(p)

    def isf(self, p: Floats) -> Floats:
        return self.table.isf(p)


def from_density(text: str, density: sp.Expr, low: sp.Expr, high: sp.Expr) -> Law:
    return _density_law(text, split(density, U, low, high, text))


def _density_law(text: str, density: Pieces) -> Law:
    shape = DensityShape(density)
    total = f"{float(shape.total):.10g}" if shape.total.is_Float else str(shape.total)
    note = f"The density '{text}' was normalised: divided by {total}."
    notes = () if shape.total == 1 else (note,)
    return Law(text, shape, assumes=(*_assumed(density), *shape.assumes), notes=notes)


def _assumed(function: Pieces) -> list[sp.Basic]:
    """A typed law's parameters are positive, and put its breaks in their order."""
    return [*(sp.Gt(s, 0) for s in function.example if s != TAU), *function.assumes]


def from_distribution_function(text: str, cdf: sp.Expr, low: sp.Expr, high: sp.Expr) -> Law:
    pieces = split(cdf, U, low, high, text)
    with naming("it is no distribution function"):
        law = _density_law(text, pieces.diff())
    assert isinstance(law.shape, DensityShape)
    if law.parameters or law.shape.total.free_symbols:
        law.shape.density, law.shape.total = pieces.diff(), sp.S.One
        return Law(text, law.shape, assumes=law.assumes)
    levels = np.linspace(0.01, 0.99, 99)
    typed = vectorised(pieces.expression(), U)(law.shape.ppf(levels))
    if not (abs(law.shape.table.total - 1) < 1e-7 and np.abs(typed - levels).max() < 1e-7):
        raise InputError("a distribution function must rise from 0 to 1 without jumps")
    return Law(text, law.shape)


class QuantileShape(TypedShape):
    def __init__(self, function: Pieces) -> None:
        self.function, self.assumes = function, {}
        if not self.parameters:
            self._fast = vectorised(self.function.expression(), P)
            self._slow = precise(self.function.expression(), P)
            self._slope = vectorised(self.function.diff().expression(), P)
            self._check()
            self.support = (self._end(sp.S.Zero, 1), self._end(sp.S.One, -1))

    def _check(self) -> None:
        p = 1 / (1 + np.exp(-np.linspace(-11, 11, 4000)))
        values = self._fast(p)
        if not np.isfinite(values).all():
            raise InputError(f"it is not a real number at p = {p[~np.isfinite(values)][0]:.3g}")
        falls = (np.diff(values) < 0) | (self._slope(p[1:]) <= 0)
        if falls.any():
            raise InputError(
                f"a quantile function must increase, and does not at p = {p[1:][falls][0]:.3g}"
            )
        for p_break in self.function.breaks:
            left, right = (one_sided(self.function, p_break, sign) for sign in (-1, 1))
            if left is None or right is None or abs(left - right) > 1e-12 * (1 + abs(left)):
                raise InputError(
                    f"the quantile function jumps at p = {p_break}; "
                    "type a law with a gap as a density or a mixture"
                )

    def _end(self, p: sp.Expr, inward: int) -> sp.Expr:
        value = one_sided(self.function, p, inward)
        return -inward * sp.oo if value is None else value

    @property
    def parameters(self) -> set[sp.Symbol]:
        return self.function.expression().free_symbols - {P}

    @cached_property
    def tails(self) -> tuple[sp.Expr, sp.Expr] | None:
        if self.parameters:
            return None
        return tails_from_quantiles(self, np.array([1e-20, 1e-40, 1e-60]))

    @property
    def kinks(self) -> list[sp.Expr]:
        return [self.quantile_formula(p) for p in self.function.breaks]

    def quantile_formula(self, p: sp.Expr) -> sp.Expr:
        return self.function.expression().subs(P, p)

    def moment_formula(self, order: int) -> sp.Expr | None:
        if not (self.parameters or _is_polynomial(self.function)):
            return None
        parts = [part**order for part in self.function.parts]
        return self._integral(self.function.with_parts(parts))

    def density_derivatives(self, order: int) -> list[Pieces]:
        """f, f1, ... as functions of p: f = 1/Q', and d/du is f d/dp."""
        density = self.function.with_parts([1 / slope for slope in self.function.diff().parts])
        found = [density]
        for _ in range(order):
            pairs = zip(density.parts, found[-1].diff().parts, strict=True)
            found.append(density.with_parts([f * slope for f, slope in pairs]))
        return found

    def sides(self, point: sp.Expr, order: int) -> Sides:
        level = float(self.cdf(np.array([float(point)]))[0])
        if not self.support[0] < point < self.support[1]:
            return Sides([sp.S.Zero] * (order + 1), [sp.S.Zero] * (order + 1))
        breaks = (b for b in self.function.breaks if abs(level - b) < SAME_POINT)
        p = next(breaks, sp.nsimplify(level, rational=True, tolerance=1e-14 * level))
        return sides_of(self.density_derivatives(order), p)

    def _quantiles(self, tail: Floats, level: Callable[[Floats], Floats]) -> Floats:
        """In a far tail 1 - p has lost its digits, so the formula is evaluated in mpmath."""
        values = np.array(self._fast(level(tail)))
        far = (tail < _FAR_TAIL) & (tail > 0)
        if far.any():
            with mpmath.workdps(130):
                values[far] = [float(self._slow(level(mpmath.mpf(t))).real) for t in tail[far]]
        return values

    def ppf(self, p: Floats) -> Floats:
        return self._quantiles(p, lambda tail: tail)

    def isf(self, p: Floats) -> Floats:
        return self._quantiles(p, lambda tail: 1 - tail)

    def logit(self, x: Floats) -> Floats:
        low, high = np.full(x.shape, -36.0), np.full(x.shape, 36.0)
        for _ in range(60):
            middle = (low + high) / 2
            below = self._fast(1 / (1 + np.exp(-middle))) < x
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return np.where(np.abs(middle) > 35.9, np.copysign(700.0, middle), middle)

    def cdf(self, x: Floats) -> Floats:
        return 1 / (1 + np.exp(-self.logit(x)))

    def sf(self, x: Floats) -> Floats:
        return 1 / (1 + np.exp(self.logit(x)))

    def pdf(self, x: Floats) -> Floats:
        logit = self.logit(x)
        with np.errstate(divide="ignore"):
            return np.where(np.abs(logit) < 700, 1 / self._slope(1 / (1 + np.exp(-logit))), 0.0)


def from_quantile_function(text: str, quantile: sp.Expr) -> Law:
    function = split(quantile, P, sp.S.Zero, sp.S.One, text)
    return Law(text, QuantileShape(function), assumes=tuple(_assumed(function)))


def check_support(low: sp.Expr, high: sp.Expr) -> None:
    if low.has(U) or high.has(U) or (low.is_number and high.is_number and not low < high):
        raise InputError("the support must be 'on (low, high)' with low below high")
