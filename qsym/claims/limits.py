"""A claimed bias or MSE as a function of n alone: its values, and its coefficients in 1/n."""

from math import inf, lcm

import mpmath
import sympy as sp
from sympy.series.gruntz import gruntz

from qsym.core.bounded import attempt
from qsym.core.errors import ConditionError
from qsym.core.symbols import N, precise, real_number

ROUNDINGS = (sp.frac, sp.floor, sp.ceiling)

_DIGITS = 500
_LONGEST_PERIOD = 10_000


def as_fractions(value: sp.Expr) -> sp.Expr:
    return value.xreplace({x: sp.Rational(x) for x in value.atoms(sp.Float)})


class FunctionOfN:
    def __init__(self, expression: sp.Expr, quantity: str, tau: sp.Rational | None) -> None:
        self.expression, self._quantity, self._tau = as_fractions(expression), quantity, tau

    @property
    def period(self) -> int:
        """The limits are the same at sizes that differ by a multiple of this."""
        slopes = [node.args[0].diff(N) for node in self.expression.atoms(*ROUNDINGS) if node.has(N)]
        if not slopes:
            return 1
        periods = [slope.q for slope in slopes if slope.is_Rational and slope.q <= _LONGEST_PERIOD]
        return lcm(1 if self._tau is None else self._tau.q, *periods)

    def value(self, n: int) -> float:
        with mpmath.workdps(50 + 2 * len(str(n))):
            return float(self._evaluate(n))

    def _evaluate(self, n: int) -> mpmath.mpf:
        expression = self.expression
        exact = {node: node.subs(N, n) for node in expression.atoms(*ROUNDINGS)}
        try:
            if expression.has(sp.zoo, sp.nan):
                raise ZeroDivisionError
            value = mpmath.mpf(precise(expression.xreplace(exact), N)(mpmath.mpf(n)))
        except (ArithmeticError, TypeError, ValueError):
            value = mpmath.nan
        if not mpmath.isfinite(value):
            raise ConditionError(
                f"the claimed {self._quantity} is not a real number in this design"
            )
        return value

    def coefficients(self, n: int) -> list[float]:
        """b, or m1 and m2, as n grows with {n tau} fixed.

        A coefficient is infinite if there is a term of an order that falls between.
        """
        near, far, farthest = (n + self.period * 10**digits for digits in (40, 80, 220))
        with mpmath.workdps(_DIGITS):
            scaled = {m: m * self._evaluate(m) for m in (near, far, farthest)}
            found = [_settled(scaled[near], scaled[far])]
            if self._quantity == "mse":
                found.append(_settled(*(m * (scaled[m] - scaled[farthest]) for m in (near, far))))
        if None in found:
            return self._by_algebra(_without_roundings(self.expression, far))[: len(found)]
        return [value for value in found if value is not None]

    def _by_algebra(self, expression: sp.Expr) -> list[float]:
        """For terms such as 1/n^1.01 or 1/(n log n), which no n that can be written outgrows."""
        first = _limit(N * expression)
        second = sp.oo if first is None or first.is_infinite else None
        if second is None and self._quantity == "mse":
            second = _limit(N * (N * expression - first))
        if first is None or (second is None and self._quantity == "mse"):
            raise ConditionError(
                f"the limit of the claimed {self._quantity} as n grows could not be found"
            )
        return [
            inf if each is None or each.is_infinite else float(each) for each in (first, second)
        ]


def _settled(near: mpmath.mpf, far: mpmath.mpf) -> float | None:
    """The limit, if the values at n = 10⁴⁰ and 10⁸⁰ leave no doubt about it."""
    if abs(far) <= abs(near) * 1e-12 or abs(far) < 1e-120:
        return 0.0
    if abs(far) >= abs(near) * 1e12:
        return inf
    return float(far) if abs(far - near) <= 1e-12 * abs(far) else None


def _without_roundings(expression: sp.Expr, n: int) -> sp.Expr:
    """Each rounding as its argument plus what it adds at this n."""

    def unrounded(node: sp.Expr) -> sp.Expr:
        smooth = sp.S.Zero if isinstance(node, sp.frac) else node.args[0]
        return smooth + (node - smooth).subs(N, n)

    return expression.replace(lambda node: isinstance(node, ROUNDINGS) and node.has(N), unrounded)


def _limit(expression: sp.Expr) -> sp.Expr | None:
    found = attempt(lambda: gruntz(expression, N, sp.oo))
    is_number = found is not None and (found.is_infinite or real_number(found) is not None)
    return found if is_number else None
