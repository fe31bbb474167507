"""What a law must be able to answer, symbolically and numerically."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property

import mpmath
import numpy as np
import sympy as sp

from qsym.algebra.pieces import Pieces
from qsym.core.symbols import DIGITS, Floats, U, precise
from qsym.laws.quadrature import Quadrature

SAME_POINT = 1e-12

_LIMIT_DIGITS = 250


@dataclass(frozen=True)
class Sides:
    """A density and its derivatives just left and right of a point; None where infinite."""

    left: list[sp.Expr | None]
    right: list[sp.Expr | None]
    tolerance: float = 1e-10


class Shape(ABC):
    """A law before its location and scale. The numeric methods need all parameters set."""

    discrete = False
    support: tuple[sp.Expr, sp.Expr] = (-sp.oo, sp.oo)
    density: Pieces | None = None

    @property
    def parameters(self) -> set[sp.Symbol]:
        if self.density is None:
            return set()
        return sp.Tuple(*self.density.edges, *self.density.parts).free_symbols - {U}

    @property
    @abstractmethod
    def tails(self) -> tuple[sp.Expr, sp.Expr] | None:
        """Moments of order below these exist on the left and the right. None if not known."""

    def quantile_formula(self, p: sp.Expr) -> sp.Expr | None:
        return None

    def moment_formula(self, order: int) -> sp.Expr | None:
        return None

    @abstractmethod
    def pdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def cdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def sf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def ppf(self, p: Floats) -> Floats: ...

    @abstractmethod
    def isf(self, p: Floats) -> Floats: ...

    @property
    def kinks(self) -> list[sp.Expr]:
        """The inner points where the density may not be smooth."""
        return list(self.density.breaks) if self.density else []

    @cached_property
    def quadrature(self) -> Quadrature:
        return Quadrature(self.at_logit, self.logit, np.array(self.kinks, dtype=float), self.spread)

    @cached_property
    def spread(self) -> float:
        """The interquartile range: the unit in which tolerances are stated."""
        return float(np.ptp(self.ppf(np.array([0.25, 0.75]))))

    def at_logit(self, logit: Floats) -> Floats:
        """The quantile at log(p / (1 - p)), which keeps its accuracy in both tails."""
        tail = 1 / (1 + np.exp(np.minimum(np.abs(logit), 700.0)))
        values = np.empty(tail.shape)
        lower = logit < 0
        values[lower], values[~lower] = self.ppf(tail[lower]), self.isf(tail[~lower])
        return values

    def logit(self, x: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(self.cdf(x)) - np.log(self.sf(x))

    def quantile(self, tau: sp.Rational) -> sp.Expr:
        """The tau-quantile as a number, and exactly a kink where it falls on one."""
        for kink in self.kinks:
            if abs(self.cdf(np.array([float(kink)]))[0] - tau) < SAME_POINT * min(tau, 1 - tau):
                return kink
        formula = self.quantile_formula(tau)
        if formula is not None:
            return formula if formula.is_Rational else formula.evalf(DIGITS)
        logit = np.array([float(sp.log(tau / (1 - tau)))])
        return self.snap(float(self.at_logit(logit)[0]))

    def snap(self, x: float) -> sp.Expr:
        """A computed point as a number, moved onto zero or a kink that is within rounding."""
        for point in (*self.kinks, sp.S.Zero):
            if abs(x - float(point)) < SAME_POINT * self.spread and self._no_mass_between(x, point):
                return point
        return sp.Float(x, DIGITS)

    def _no_mass_between(self, x: float, point: sp.Expr) -> bool:
        here, there = self.cdf(np.array([x, float(point)]))
        return bool(abs(here - there) <= 1e-9 * min(here, 1 - here))

    def sides(self, point: sp.Expr, order: int) -> Sides:
        assert self.density is not None
        derivatives = [self.density]
        for _ in range(order):
            derivatives.append(derivatives[-1].diff())
        return sides_of(derivatives, point)


def sides_of(functions: list[Pieces], point: sp.Expr) -> Sides:
    left, right = ([one_sided(f, point, sign) for f in functions] for sign in (-1, 1))
    return Sides(left, right)


def one_sided(function: Pieces, point: sp.Expr, sign: int) -> sp.Expr | None:
    """The limit from one side (zero outside the pieces), or None if it is not finite."""
    centre = sp.Rational(point.evalf(_LIMIT_DIGITS))
    near, nearer = (centre + sign * (abs(centre) or 1) / sp.Integer(10) ** d for d in (50, 100))
    part = next((part for low, high, part in function.spans() if low < near < high), sp.S.Zero)
    evaluate = precise(part, function.variable)
    with mpmath.workdps(_LIMIT_DIGITS):
        try:
            first, second = (mpmath.mpf(evaluate(mpmath.mpf(x.p) / x.q)) for x in (near, nearer))
        except (ArithmeticError, TypeError, ValueError):
            return None
    if abs(second) <= abs(first) / 2:
        return sp.S.Zero
    return sp.Float(second, DIGITS) if abs(first - second) <= 1e-3 * abs(second) else None


@dataclass(frozen=True)
class Law:
    """The law of loc + scale × shape.

    Attributes:
        text: How the user wrote it.
        assumes: What its free parameters must satisfy.
        notes: What was done to it on reading, such as normalising.
        rho: For one period's value of an AR(1), its coefficient. None for independent draws.
    """

    text: str
    shape: Shape = field(repr=False)
    loc: sp.Expr = field(default=sp.S.Zero, repr=False)
    scale: sp.Expr = field(default=sp.S.One, repr=False)
    assumes: tuple[sp.Basic, ...] = field(default=(), repr=False)
    notes: tuple[str, ...] = field(default=(), repr=False)
    rho: sp.Expr | None = field(default=None, repr=False)

    @property
    def parameters(self) -> set[sp.Symbol]:
        return self.shape.parameters | self.loc.free_symbols | self.scale.free_symbols

    @property
    def tail_index(self) -> sp.Expr | None:
        """Moments of order below this exist."""
        return None if self.shape.tails is None else sp.Min(*self.shape.tails)

    def place(self, standard: Floats) -> Floats:
        """Values of the shape as values of the law."""
        if self.loc == 0 and self.scale == 1:
            return standard
        return float(self.loc) + float(self.scale) * standard

    def standardise(self, x: Floats) -> Floats:
        return (x - float(self.loc)) / float(self.scale)

    def moment_formula(self, order: int, centre: sp.Expr = sp.S.Zero) -> sp.Expr | None:
        """E (x - centre)^order in closed form, where the shape has one."""
        total, shift = sp.S.Zero, self.loc - centre
        for j in range(order if shift == 0 else 0, order + 1):
            moment = self.shape.moment_formula(j) if j else sp.S.One
            if moment is None:
                return None
            total += sp.binomial(order, j) * shift ** (order - j) * self.scale**j * moment
        return total
