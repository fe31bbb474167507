"""Shapes whose numbers come from SciPy, as the named families' do."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
import sympy as sp

from qsym.algebra.pieces import split
from qsym.core.errors import InputError
from qsym.core.symbols import Floats, P, U
from qsym.laws.families import Family
from qsym.laws.far_tail import START, FarTail
from qsym.laws.shape import Law, Shape

FAR = 1e-7  # a tail probability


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
        x = self._call("isf", p)
        lost = (p < FAR) & (p > 0) & bool(self.support[1].is_infinite)
        if lost.any():
            lost &= ~(np.abs(self.sf(x) - p) <= 1e-9 * p)
        if lost.any() and self.right_tail:
            x[lost] = self.right_tail.quantile(p[lost])
        return x

    @cached_property
    def right_tail(self) -> FarTail | None:
        return self._far_tail("isf", self.support[1])

    def _far_tail(self, quantile: str, end: sp.Expr) -> FarTail | None:
        if end.is_finite:
            return None
        start, nearer = self._call(quantile, np.array([START, 3 * START]))
        tail = FarTail(self.pdf, start, start - nearer)
        return tail if tail.is_whole else None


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
        return None if self.family.moment is None else self.family.moment(order)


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
