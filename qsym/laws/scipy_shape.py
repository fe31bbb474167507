"""A user's SciPy distribution, which gives numbers and no formula."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import Floats
from qsym.laws.cdf_table import invert
from qsym.laws.family_shape import FAR, SciPyShape
from qsym.laws.far_tail import START, FarTail
from qsym.laws.shape import Sides
from qsym.laws.tail_index import tails_from_quantiles

_FARTHEST = 1e7  # interquartile ranges from zero


class AsFrozen:
    """One of SciPy's newer distribution objects, under the names of a frozen distribution."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable
        self.support, self.pdf, self.cdf = variable.support, variable.pdf, variable.cdf
        self.sf, self.ppf, self.isf = variable.ccdf, variable.icdf, variable.iccdf

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Floats:
        return self.variable.sample(size, rng=random_state)


class FrozenShape(SciPyShape):
    """The density's derivatives come from local Chebyshev fits."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        low, high = frozen.support()
        self.support = (sp.Float(low), sp.Float(high))
        if not abs(self.ppf(np.array([0.5]))[0]) < _FARTHEST * self.spread:
            raise InputError("it lies too far from zero, for its spread, to be computed in floats")

    @cached_property
    def tails(self) -> tuple[sp.Expr, sp.Expr]:
        return tails_from_quantiles(self, np.array([1e-6, 1e-9, 1e-12]))

    @cached_property
    def left_tail(self) -> FarTail | None:
        return self._far_tail("ppf", self.support[0])

    def ppf(self, p: Floats) -> Floats:
        return self._quantiles("ppf", p, lambda: self.left_tail)

    def isf(self, p: Floats) -> Floats:
        return self._quantiles("isf", p, lambda: self.right_tail)

    def _quantiles(self, method: str, p: Floats, far_tail: Callable[[], FarTail | None]) -> Floats:
        far = (p < FAR) & (p > 0)
        tail = far_tail() if far.any() else None
        if tail is not None:
            x: Floats = np.empty(p.shape)
            x[far], x[~far] = tail.quantile(p[far]), self._call(method, p[~far])
            return x
        x = self._call(method, p)
        end, mass = (self.support[0], self.cdf) if method == "ppf" else (self.support[1], self.sf)
        if far.any() and end.is_finite:
            # Where SciPy's search fails near an end, it can return any number.
            low, high = sorted([float(end), float(self._call(method, np.array(START)))])
            stray = far & ~((low <= x) & (x <= high))
            x[stray] = invert(mass, p[stray], np.array(low), np.array(high))
        return x

    def sides(self, point: sp.Expr, order: int) -> Sides:
        if order > 2:
            raise ConditionError("a SciPy distribution gives only two derivatives of its density")
        x = float(point)
        if across := self._fit(x, 1, 1, order):
            return Sides(across, across)
        left, right = (
            self._fit(x, below, 1 - below, order) or self._at_pole(x, sign, order)
            for below, sign in ((1, -1), (0, 1))
        )
        return Sides(left, right, 1e-5)

    def _fit(self, x: float, below: int, above: int, order: int) -> list[sp.Expr | None] | None:
        # Near an end, the density may change over distances far below the spread.
        room = min(self.spread, *(abs(x - float(end)) or np.inf for end in self.support))
        starts = [self.spread] if room == self.spread else [self.spread, room]
        for start in starts:
            for width in start / 2.0 ** np.arange(1, 14):
                rounding = 1e-15 * abs(x) / start
                # Some densities are themselves integrals; a wide fit averages their noise out.
                noise = 1e-10 if width > start / 20 else 0.0
                fit = np.polynomial.Chebyshev.interpolate(
                    self.pdf, 15, domain=[x - below * width, x + above * width]
                )
                size = np.abs(fit.coef)
                if size[-4:].max() <= (1e-13 + rounding + noise) * size.max():
                    return [sp.Float(fit.deriv(j)(x)) for j in range(order + 1)]
        return None

    def _at_pole(self, x: float, sign: int, order: int) -> list[sp.Expr | None]:
        """Where no fit holds, only an infinite density can be told from a rough one."""
        near, nearer = self.pdf(x + sign * self.spread * np.array([1e-6, 1e-12]))
        if nearer > 2 * near:
            return [None] * (order + 1)
        raise ConditionError(
            "the SciPy distribution's density is too rough, or too noisy, to be differentiated "
            "where the expansion needs it; give its formula"
        )
