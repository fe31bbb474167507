"""Shapes whose numbers come from SciPy: the named families, and a user's frozen distribution."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from qsym.errors import ConditionError, InputError
from qsym.laws.families import Family
from qsym.laws.shape import Law, Shape, Sides
from qsym.laws.table import invert
from qsym.laws.tails import tails_from_quantiles
from qsym.pieces import split
from qsym.symbols import Floats, P, U

_FAR_TAIL = 1e-7


class SciPyShape(Shape):
    frozen: Any

    def _call(self, method: str, values: Floats) -> Floats:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # far tails underflow; the rules drop such nodes
            return np.asarray(getattr(self.frozen, method)(values), dtype=float)

    def pdf(self, x: Floats) -> Floats:
        return self._call("pdf", x)

    def cdf(self, x: Floats) -> Floats:
        return self._call("cdf", x)

    def sf(self, x: Floats) -> Floats:
        return self._call("sf", x)

    def ppf(self, p: Floats) -> Floats:
        return self._call("ppf", p)

    def isf(self, p: Floats) -> Floats:
        """Some of SciPy's laws go through 1 - p, which loses the far tail."""
        x = self._call("isf", p)
        lost = (p < _FAR_TAIL) & (p > 0) & bool(self.support[1].is_infinite)
        if lost.any():
            lost &= ~(np.abs(self.sf(x) - p) <= 1e-9 * p)
            low = np.full(lost.sum(), np.arcsinh(self._call("isf", np.array(2 * _FAR_TAIL))))
            x[lost] = np.sinh(invert(lambda v: self.sf(np.sinh(v)), p[lost], low, 0 * low + 700))
        return x


class NamedShape(SciPyShape):
    def __init__(self, family: Family) -> None:
        self.family = family
        self.support = family.support
        self.density = split(family.density, U, *family.support)

    @cached_property
    def frozen(self) -> Any:
        from scipy import stats

        name, *arguments = self.family.scipy
        return getattr(stats, name)(*map(float, arguments))

    @property
    def tails(self) -> tuple[sp.Expr, sp.Expr]:
        return self.family.tails

    def quantile_formula(self, p: sp.Expr) -> sp.Expr | None:
        return None if self.family.quantile is None else self.family.quantile.subs(P, p)

    def moment_formula(self, order: int) -> sp.Expr | None:
        return self.family.moment and self.family.moment(order)


def named_law(name: str, text: str, family: Family) -> Law:
    assumes = []
    for label, value in family.positive.items():
        if value.is_positive is False or value.is_infinite:
            raise InputError(f"{name}'s {label} must be positive and finite, not {value}")
        if value.free_symbols:
            assumes.append(sp.Gt(value, 0, evaluate=False))
    if family.loc.is_infinite:
        raise InputError(f"{name}'s location must be finite")
    return Law(text, NamedShape(family), family.loc, family.scale, tuple(assumes))


class FrozenShape(SciPyShape):
    """A SciPy distribution with no formula: its derivatives come from local Chebyshev fits."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        low, high = frozen.support()
        if np.isnan([low, high]).any():
            raise InputError(f"SciPy's {frozen.dist.name} has invalid parameters")
        self.support = (sp.Float(low), sp.Float(high))

    @cached_property
    def tails(self) -> tuple[sp.Expr, sp.Expr]:
        return tails_from_quantiles(self, np.array([1e-6, 1e-9, 1e-12]))

    def sides(self, point: sp.Expr, order: int) -> Sides:
        if order > 2:
            raise ConditionError("a SciPy distribution gives only two derivatives of its density")
        x = float(point)
        left, right = (self._fit(x, below, 1 - below, order) for below in (1, 0))
        across = self._fit(x, 1, 1, order)
        return Sides(left, right, 1e-5) if None in across else Sides(across, across)

    def _fit(self, x: float, below: int, above: int, order: int) -> list[sp.Expr | None]:
        for width in self.spread / 2.0 ** np.arange(1, 14):
            fit = np.polynomial.Chebyshev.interpolate(
                self.pdf, 15, domain=[x - below * width, x + above * width]
            )
            if np.abs(fit.coef[-4:]).max() <= 1e-13 * np.abs(fit.coef).max():
                return [sp.Float(fit.deriv(j)(x)) for j in range(order + 1)]
        return [None] * (order + 1)
