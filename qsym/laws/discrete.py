"""Discrete laws, for regressors and instruments, and the law that is left unstated."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np
import sympy as sp

from qsym.algebra.assumptions import positive
from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import DIGITS, Floats, U
from qsym.laws.shape import Shape

MAX_ATOMS = 2000
POISSON_MEAN = "poisson's mean must be a number above 0 and at most 1000"


class DiscreteShape(Shape):
    """Finitely many values. Poisson's tail is cut where no float could see it.

    `mass` is a multiple of the probability at u, where the family has one formula for it.
    """

    discrete = True

    def __init__(
        self, atoms: Iterable[tuple[sp.Expr, sp.Expr]], mass: sp.Expr | None = None
    ) -> None:
        self.mass = mass
        self.atoms: dict[sp.Expr, sp.Expr] = {}
        for value, probability in atoms:
            if not (value.is_number and value.is_finite):
                raise InputError(f"the values of a discrete law must be numbers, not {value}")
            if not probability.is_zero:
                self.atoms[value] = self.atoms.get(value, 0) + probability
        self.atoms = dict(sorted(self.atoms.items()))
        self.support = (min(self.atoms), max(self.atoms))

    @property
    def parameters(self) -> set[sp.Symbol]:
        return sp.Tuple(*self.atoms.values()).free_symbols

    @property
    def tails(self) -> tuple[sp.Expr, sp.Expr]:
        return sp.oo, sp.oo

    @cached_property
    def values(self) -> Floats:
        return np.array(list(self.atoms), dtype=float)

    @cached_property
    def probabilities(self) -> Floats:
        return np.array(list(self.atoms.values()), dtype=float)

    def moment_formula(self, order: int) -> sp.Expr:
        return sp.expand(sp.Add(*(value**order * weight for value, weight in self.atoms.items())))

    def pdf(self, x: Floats) -> Floats:
        return np.zeros(x.shape)

    def cdf(self, x: Floats) -> Floats:
        return np.append(0.0, np.cumsum(self.probabilities))[self.values.searchsorted(x, "right")]

    def sf(self, x: Floats) -> Floats:
        return 1 - self.cdf(x)

    def ppf(self, p: Floats) -> Floats:
        return self.values[np.cumsum(self.probabilities)[:-1].searchsorted(p)]

    def isf(self, p: Floats) -> Floats:
        return self.ppf(1 - p)


class AnyShape(Shape):
    """A continuous law that is left unstated: formulas keep its density or moments as symbols."""

    @property
    def tails(self) -> None:
        return None

    def pdf(self, x: Floats) -> Floats:
        raise ConditionError("numbers need a stated law, not 'any'")

    cdf = sf = ppf = isf = pdf  # type: ignore[assignment]


class SymbolicPoisson(Shape):
    """A Poisson law whose mean has no value, so that its atoms cannot be listed."""

    discrete = True
    support = (sp.S.Zero, sp.oo)

    def __init__(self, mean: sp.Expr) -> None:
        self.mean, self.mass = mean, mean**U * sp.exp(-mean)

    @property
    def parameters(self) -> set[sp.Symbol]:
        return self.mean.free_symbols

    @property
    def tails(self) -> tuple[sp.Expr, sp.Expr]:
        return sp.oo, sp.oo

    def moment_formula(self, order: int) -> sp.Expr:
        return sp.bell(order, sp.Dummy()).replace(lambda node: node.is_Dummy, lambda _: self.mean)

    def pdf(self, x: Floats) -> Floats:
        raise ConditionError("numbers need a value for poisson's mean")

    cdf = sf = ppf = isf = pdf  # type: ignore[assignment]


def mass_conditions(shape: Shape) -> list[sp.Basic]:
    """What a discrete law's free parameters must satisfy, as 0 < p < 1."""
    if isinstance(shape, SymbolicPoisson):
        return [positive(shape.mean)]
    if not isinstance(shape, DiscreteShape):
        return []
    factors = (factor for p in shape.atoms.values() for factor in sp.Mul.make_args(p))
    bases = dict.fromkeys(
        factor.as_base_exp()[0] if factor.is_Pow else factor for factor in factors
    )
    return [positive(base) for base in bases if base.free_symbols]


def _probability(p: sp.Expr) -> sp.Expr:
    if p.is_number and not 0 <= p <= 1:
        raise InputError(f"p must lie between 0 and 1, not {float(p):g}")
    return p


def _count(value: sp.Expr, what: str) -> int:
    if not (value.is_Integer and 0 <= value < MAX_ATOMS):
        raise InputError(f"{what} must be a whole number from 0 to {MAX_ATOMS - 1}")
    return int(value)


def bernoulli(p: sp.Expr) -> DiscreteShape:
    return binomial(sp.S.One, p)


def binomial(trials: sp.Expr, p: sp.Expr) -> DiscreteShape:
    m, p = _count(trials, "trials"), _probability(p)
    atoms = ((sp.Integer(j), sp.binomial(m, j) * p**j * (1 - p) ** (m - j)) for j in range(m + 1))
    return DiscreteShape(atoms, p**U * (1 - p) ** (m - U))


def poisson(mean: sp.Expr) -> Shape:
    if mean.free_symbols:
        return SymbolicPoisson(mean)
    if not 0 < mean <= 1000:
        raise InputError(POISSON_MEAN)
    last, rate = int(mean + 15 * sp.sqrt(mean) + 40), mean.evalf(DIGITS)
    return DiscreteShape(
        (sp.Integer(j), sp.exp(-rate) * rate**j / sp.factorial(j)) for j in range(last)
    )


def discrete_uniform(low: sp.Expr, high: sp.Expr) -> DiscreteShape:
    return discrete(*(low + j for j in range(_count(high - low, "high - low") + 1)))


def discrete(value: sp.Expr, *more: sp.Expr) -> DiscreteShape:
    return DiscreteShape((v, sp.Rational(1, 1 + len(more))) for v in (value, *more))


DISCRETE: dict[str, Callable[..., Shape]] = {
    law.__name__: law for law in (bernoulli, binomial, poisson, discrete_uniform, discrete)
}
