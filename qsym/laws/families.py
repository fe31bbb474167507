"""The named continuous laws. A new family is one function here.

Its signature gives the parameters, and it returns the standard density with what else is known
in closed form. The tests check every closed form against quadrature and against SciPy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy import Expr, exp, log, oo, pi, sqrt

from qsym.core.symbols import HALF, Phi_inv, normal_cdf, normal_pdf
from qsym.core.symbols import P as p
from qsym.core.symbols import U as u

ZERO, ONE = sp.S.Zero, sp.S.One
POSITIVE = (ZERO, oo)
UNIT = (ZERO, ONE)


@dataclass(frozen=True)
class Family:
    """One family at given parameters: the law of loc + scale × (a variable with `density`).

    `scipy` is the name and shape arguments of the same standard law in `scipy.stats`, and
    `positive` maps what must be above zero to its value.
    """

    density: Expr
    scipy: tuple[Any, ...]
    positive: dict[str, Expr]
    support: tuple[Expr, Expr] = (-oo, oo)
    loc: Expr = ZERO
    scale: Expr = ONE
    quantile: Expr | None = None
    moment: Callable[[int], Expr] | None = None
    tails: tuple[Expr, Expr] = (oo, oo)


FAMILIES: dict[str, Callable[..., Family]] = {}


def family(function: Callable[..., Family]) -> Callable[..., Family]:
    FAMILIES[function.__name__] = function
    return function


def _even(moment: Callable[[int], Expr]) -> Callable[[int], Expr]:
    return lambda m: ZERO if m % 2 else moment(m)


def _beta(a: Expr, b: Expr) -> Expr:
    return _gamma(a) * _gamma(b) / _gamma(a + b)


def _gamma(x: Expr) -> Expr:
    """SymPy would compute every digit of a large factorial."""
    return sp.gamma(x.evalf(60) if x.is_number and x > 200 else x)


def _from_cumulants(cumulant: Callable[[int], Expr], m: int) -> Expr:
    terms = (
        sp.binomial(m - 1, j - 1) * cumulant(j) * _from_cumulants(cumulant, m - j)
        for j in range(1, m + 1)
    )
    return sp.expand(sum(terms)) if m else ONE


@family
def normal(mean: Expr = ZERO, sd: Expr = ONE) -> Family:
    return Family(
        normal_pdf(u), ("norm",), {"sd": sd}, loc=mean, scale=sd,
        quantile=Phi_inv(p), moment=_even(lambda m: sp.factorial2(m - 1)),
    )  # fmt: skip


@family
def uniform(low: Expr = ZERO, high: Expr = ONE) -> Family:
    return Family(
        ONE, ("uniform",), {"high - low": high - low}, UNIT, loc=low, scale=high - low,
        quantile=p, moment=lambda m: ONE / (m + 1),
    )  # fmt: skip


@family
def exponential(rate: Expr = ONE) -> Family:
    return Family(
        exp(-u), ("expon",), {"rate": rate}, POSITIVE, scale=1 / rate,
        quantile=-log(1 - p), moment=sp.factorial,
    )  # fmt: skip


@family
def t(df: Expr, loc: Expr = ZERO, scale: Expr = ONE) -> Family:
    return Family(
        (1 + u**2 / df) ** (-(df + 1) / 2) / (sqrt(df) * _beta(HALF, df / 2)),
        ("t", df), {"df": df, "scale": scale}, loc=loc, scale=scale, tails=(df, df),
        moment=_even(lambda m: sp.prod(df * (j - 1) / (df - j) for j in range(2, m + 1, 2))),
    )  # fmt: skip


@family
def cauchy(loc: Expr = ZERO, scale: Expr = ONE) -> Family:
    return Family(
        1 / (pi * (1 + u**2)), ("cauchy",), {"scale": scale}, loc=loc, scale=scale,
        quantile=-sp.cot(pi * p), tails=(ONE, ONE),
    )  # fmt: skip


@family
def logistic(loc: Expr = ZERO, scale: Expr = ONE) -> Family:
    return Family(
        exp(u) / (1 + exp(u)) ** 2, ("logistic",), {"scale": scale}, loc=loc, scale=scale,
        quantile=log(p / (1 - p)),
        moment=_even(lambda m: (2**m - 2) * pi**m * abs(sp.bernoulli(m))),
    )  # fmt: skip


@family
def laplace(loc: Expr = ZERO, scale: Expr = ONE) -> Family:
    return Family(
        exp(-abs(u)) / 2, ("laplace",), {"scale": scale}, loc=loc, scale=scale,
        quantile=sp.Piecewise((log(2 * p), p < HALF), (-log(2 - 2 * p), True)),
        moment=_even(sp.factorial),
    )  # fmt: skip


@family
def gumbel(loc: Expr = ZERO, scale: Expr = ONE) -> Family:
    def cumulant(j: int) -> Expr:
        return sp.EulerGamma if j == 1 else sp.factorial(j - 1) * sp.zeta(j)

    return Family(
        exp(-u - exp(-u)), ("gumbel_r",), {"scale": scale}, loc=loc, scale=scale,
        quantile=-log(-log(p)), moment=lambda m: _from_cumulants(cumulant, m),
    )  # fmt: skip


@family
def lognormal(mu: Expr = ZERO, sigma: Expr = ONE) -> Family:
    return Family(
        normal_pdf(log(u) / sigma) / (sigma * u), ("lognorm", sigma), {"sigma": sigma}, POSITIVE,
        scale=exp(mu), quantile=exp(sigma * Phi_inv(p)), moment=lambda m: exp((m * sigma) ** 2 / 2),
    )  # fmt: skip


@family
def gamma(shape: Expr, scale: Expr = ONE) -> Family:
    return Family(
        u ** (shape - 1) * exp(-u) / _gamma(shape), ("gamma", shape),
        {"shape": shape, "scale": scale}, POSITIVE, scale=scale, moment=lambda m: sp.rf(shape, m),
    )  # fmt: skip


@family
def chi2(df: Expr) -> Family:
    return Family(
        (u / 2) ** (df / 2 - 1) * exp(-u / 2) / (2 * _gamma(df / 2)), ("chi2", df), {"df": df},
        POSITIVE, moment=lambda m: 2**m * sp.rf(df / 2, m),
    )  # fmt: skip


@family
def beta(a: Expr, b: Expr) -> Family:
    return Family(
        u ** (a - 1) * (1 - u) ** (b - 1) / _beta(a, b), ("beta", a, b), {"a": a, "b": b}, UNIT,
        moment=lambda m: sp.rf(a, m) / sp.rf(a + b, m),
    )  # fmt: skip


@family
def weibull(shape: Expr, scale: Expr = ONE) -> Family:
    return Family(
        shape * u ** (shape - 1) * exp(-(u**shape)), ("weibull_min", shape),
        {"shape": shape, "scale": scale}, POSITIVE, scale=scale,
        quantile=(-log(1 - p)) ** (1 / shape), moment=lambda m: _gamma(1 + m / shape),
    )  # fmt: skip


@family
def triangular(low: Expr, mode: Expr, high: Expr) -> Family:
    c = (mode - low) / (high - low)
    inside = {} if c in (0, 1) else {"mode - low": mode - low, "high - mode": high - mode}
    rising, falling = (2 * u / c, sqrt(c * p)), (2 * (1 - u) / (1 - c), 1 - sqrt((1 - c) * (1 - p)))

    def cases(i: int, variable: Expr) -> Expr:
        if c in (0, 1) or (not c.is_extended_real and c.is_number):
            return (rising if c == 1 else falling)[i]
        return sp.Piecewise((rising[i], variable < c), (falling[i], True))

    return Family(
        cases(0, u), ("triang", c), {"high - low": high - low, **inside}, UNIT, loc=low,
        scale=high - low, quantile=cases(1, p),
        moment=lambda m: 2 * sum(c**j for j in range(m + 1)) / ((m + 1) * (m + 2)),
    )  # fmt: skip


@family
def pareto(shape: Expr, scale: Expr = ONE) -> Family:
    return Family(
        shape * u ** (-shape - 1), ("pareto", shape), {"shape": shape, "scale": scale}, (ONE, oo),
        scale=scale, quantile=(1 - p) ** (-1 / shape), moment=lambda m: shape / (shape - m),
        tails=(oo, shape),
    )  # fmt: skip


@family
def frechet(shape: Expr, scale: Expr = ONE) -> Family:
    return Family(
        shape * u ** (-shape - 1) * exp(-(u**-shape)), ("invweibull", shape),
        {"shape": shape, "scale": scale}, POSITIVE, scale=scale, quantile=(-log(p)) ** (-1 / shape),
        moment=lambda m: _gamma(1 - m / shape), tails=(oo, shape),
    )  # fmt: skip


@family
def rayleigh(scale: Expr = ONE) -> Family:
    return Family(
        u * exp(-(u**2) / 2), ("rayleigh",), {"scale": scale}, POSITIVE, scale=scale,
        quantile=sqrt(-2 * log(1 - p)), moment=lambda m: sqrt(2) ** m * _gamma(1 + m * HALF),
    )  # fmt: skip


@family
def halfnormal(scale: Expr = ONE) -> Family:
    return Family(
        2 * normal_pdf(u), ("halfnorm",), {"scale": scale}, POSITIVE, scale=scale,
        quantile=Phi_inv((1 + p) / 2),
        moment=lambda m: sqrt(2) ** m * _gamma((1 + m) * HALF) / sqrt(pi),
    )  # fmt: skip


@family
def invgamma(shape: Expr, scale: Expr = ONE) -> Family:
    return Family(
        u ** (-shape - 1) * exp(-1 / u) / _gamma(shape), ("invgamma", shape),
        {"shape": shape, "scale": scale}, POSITIVE, scale=scale,
        moment=lambda m: 1 / sp.ff(shape - 1, m), tails=(oo, shape),
    )  # fmt: skip


@family
def loglogistic(shape: Expr, scale: Expr = ONE) -> Family:
    return Family(
        shape * u ** (shape - 1) / (1 + u**shape) ** 2, ("fisk", shape),
        {"shape": shape, "scale": scale}, POSITIVE, scale=scale,
        quantile=(p / (1 - p)) ** (1 / shape),
        moment=lambda m: pi * m / shape / sp.sin(pi * m / shape), tails=(oo, shape),
    )  # fmt: skip


@family
def skewnormal(shape: Expr, loc: Expr = ZERO, scale: Expr = ONE) -> Family:
    return Family(
        2 * normal_pdf(u) * normal_cdf(shape * u), ("skewnorm", shape), {"scale": scale},
        loc=loc, scale=scale,
    )  # fmt: skip


@family
def gennormal(shape: Expr, loc: Expr = ZERO, scale: Expr = ONE) -> Family:
    return Family(
        shape * exp(-(abs(u) ** shape)) / (2 * _gamma(1 / shape)), ("gennorm", shape),
        {"shape": shape, "scale": scale}, loc=loc, scale=scale,
        moment=_even(lambda m: _gamma((m + 1) / shape) / _gamma(1 / shape)),
    )  # fmt: skip


@family
def fisher(df1: Expr, df2: Expr) -> Family:
    a, b = df1 / 2, df2 / 2
    return Family(
        (a / b) * (a * u / b) ** (a - 1) * (1 + a * u / b) ** (-a - b) / _beta(a, b),
        ("f", df1, df2), {"df1": df1, "df2": df2}, POSITIVE,
        moment=lambda m: (b / a) ** m * sp.rf(a, m) / sp.ff(b - 1, m), tails=(oo, b),
    )  # fmt: skip


@family
def hypsecant(loc: Expr = ZERO, scale: Expr = ONE) -> Family:
    return Family(
        1 / (pi * sp.cosh(u)), ("hypsecant",), {"scale": scale}, loc=loc, scale=scale,
        quantile=log(sp.tan(pi * p / 2)), moment=_even(lambda m: (pi / 2) ** m * abs(sp.euler(m))),
    )  # fmt: skip


@family
def gompertz(shape: Expr, scale: Expr = ONE) -> Family:
    return Family(
        shape * exp(u - shape * (exp(u) - 1)), ("gompertz", shape),
        {"shape": shape, "scale": scale}, POSITIVE, scale=scale,
        quantile=log(1 - log(1 - p) / shape),
    )  # fmt: skip
