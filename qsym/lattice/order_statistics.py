"""Bias and MSE of an order statistic, or of a mean of two neighbours, to any order in 1/n.

The statistic of rank r is Q(U), with U ~ Beta(r, n + 1 − r). Q is expanded about tau, and the
moments of U − tau are expanded in 1/n with the offset o = r − n tau held fixed.
"""

from collections.abc import Callable
from functools import cache
from math import comb, factorial
from typing import Any

import sympy as sp
from sympy.polys.ring_series import rs_mul, rs_series_inversion

from qsym.core.symbols import TAU, density_symbol, named

OFFSET = named("o_tau")
MAX_ORDER = 6

_RING, _STEP, _TAU, _OFFSET = sp.ring([sp.Dummy("1/n"), TAU, OFFSET], sp.QQ)


@cache
def _raw(i: int, j: int, terms: int) -> Any:
    """E U(r)^i U(r+1)^j: a ratio of rising factorials, as a series in 1/n."""
    if i + j == 0:
        return _RING.one
    lower, shift = (_raw(i, j - 1, terms), i + j) if j else (_raw(i - 1, 0, terms), i - 1)
    divisor = rs_series_inversion(1 + (i + j) * _STEP, _STEP, terms)
    return rs_mul(lower * (_TAU + (_OFFSET + shift) * _STEP), divisor, _STEP, terms)


@cache
def _central(i: int, j: int, terms: int) -> list[sp.Expr]:
    """The coefficients of E (U(r) − tau)^i (U(r+1) − tau)^j."""
    series: Any = sum(
        comb(i, a) * comb(j, b) * (-_TAU) ** (i + j - a - b) * _raw(a, b, terms)
        for a in range(i + 1)
        for b in range(j + 1)
    )
    return [series.coeff_wrt(_STEP, power).as_expr() for power in range(terms)]


@cache
def quantile_derivative(order: int) -> sp.Expr:
    """Q⁽ʲ⁾(tau) in the density and its derivatives: Q′ = 1/f, and d/dp is (1/f) d/du."""
    f = [density_symbol(j) for j in range(order)]
    if order == 1:
        return 1 / f[0]
    lower = quantile_derivative(order - 1)
    return sp.expand(sum(lower.diff(f[j]) * f[j + 1] for j in range(order - 1)) / f[0])


def _taylor(order: int) -> sp.Expr:
    return quantile_derivative(order) / factorial(order)


@cache
def bias_term(power: int, weight: sp.Expr = sp.S.Zero) -> sp.Expr:
    """The coefficient of n^(−power) in the bias of rank r, moved by `weight` toward rank r + 1.

    >>> sp.expand(bias_term(1).subs("f1", 0)).coeff(OFFSET)
    1/f
    """
    term = sp.Add(*(_taylor(j) * _central(j, 0, power + 1)[power] for j in range(1, 2 * power + 1)))
    return (1 - weight) * term + weight * term.subs(OFFSET, OFFSET + 1) if weight else term


@cache
def mse_term(power: int, weight: sp.Expr = sp.S.Zero) -> sp.Expr:
    """The same for the mean squared error about Q(tau)."""
    pairs = [(i, j) for i in range(1, 2 * power) for j in range(1, 2 * power + 1 - i)]

    def product(moment: Callable[[int, int], list[sp.Expr]]) -> sp.Expr:
        return sp.Add(*(_taylor(i) * _taylor(j) * moment(i, j)[power] for i, j in pairs))

    square = product(lambda i, j: _central(i + j, 0, power + 1))
    if not weight:
        return square
    found = (1 - weight) ** 2 * square + weight**2 * square.subs(OFFSET, OFFSET + 1)
    if weight == 1:
        return found
    return found + 2 * weight * (1 - weight) * product(lambda i, j: _central(i, j, power + 1))
