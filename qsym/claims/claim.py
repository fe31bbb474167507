"""A claimed bias or MSE: reads it, evaluates it, and finds its coefficients in 1/n."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from math import inf, isfinite, lcm

import mpmath
import sympy as sp
from sympy.series.gruntz import gruntz

from qsym.claims.expressions import DesignExpression
from qsym.core.bounded import attempt
from qsym.core.errors import ConditionError, InputError, choice, naming, option, quoted
from qsym.core.reader import as_text
from qsym.core.symbols import TAU, N, precise, real_number
from qsym.results.derivation import Derivation

QUANTITIES = ("bias", "mse")

ROUNDINGS = (sp.frac, sp.floor, sp.ceiling)
_DIGITS = 500
_LONGEST_PERIOD = 10_000


@dataclass(frozen=True)
class Claim:
    """The whole bias or MSE of one coefficient, as someone states it.

    Attributes:
        quantity: "bias" or "mse".
        formula: An expression in tau, n, the design's parameters, f, f1, f2 (the error's density
            and its derivatives at the target) and expectations such as E(x1**3). A SymPy
            expression is kept as its text.
        name: What to call it; by default its formula.
        term: The coefficient; by default the last.
        where: (name, expression) pairs that define further names in the formula.

    >>> from qsym import n, tau
    >>> Claim("bias", (1 - tau) / n).formula
    '(1 - tau)/n'
    """

    quantity: str
    formula: str | sp.Expr
    name: str | None = None
    term: str | None = None
    where: tuple[tuple[str, str | sp.Expr], ...] = ()

    def __post_init__(self) -> None:
        with naming(f"the claimed {self.quantity}"):
            where = tuple((str(name), as_text(value)) for name, value in dict(self.where).items())
            object.__setattr__(self, "formula", as_text(self.formula))
            object.__setattr__(self, "where", where)

    def index(self, terms: tuple[str, ...]) -> int:
        return terms.index(choice(self.term or terms[-1], terms, "term"))

    @property
    def label(self) -> str:
        return self.name or " ".join(self.formula.split())


class ReadClaim:
    """A claim checked against a design."""

    def __init__(self, claim: Claim, derivation: Derivation) -> None:
        self.claim, self.derivation = claim, derivation
        design = derivation.design
        if claim.quantity not in QUANTITIES:
            raise InputError(
                f"a claim is about the bias or the mse, not {quoted(claim.quantity)}; a limit or a "
                f"variance is for a two-stage {option('model')}"
            )
        self.index, self._in_n = claim.index(design.terms), cache(self._new_in_n)
        self._what = f"the claimed {claim.quantity}"
        self.formula = DesignExpression(claim.formula, self._what, design, dict(claim.where))
        self.expression, outside = self.formula.expression, self.formula.outside_means
        functions = outside.atoms(sp.Function) - outside.atoms(sp.log, sp.Abs, *ROUNDINGS)
        exponents = [power.exp for power in outside.atoms(sp.Pow)]
        if any(part.has(N) for part in (*functions, *exponents)):
            raise self.formula.error(
                "n may stand only in arithmetic, roots, log, floor, ceiling and frac"
            )

    @property
    def depends_on_lattice(self) -> bool:
        return any(node.has(N) for node in self.expression.atoms(*ROUNDINGS))

    def period(self, tau: sp.Rational | None) -> int:
        """The claim's limits are the same at sizes that differ by a multiple of this."""
        if not self.depends_on_lattice:
            return 1
        try:
            roundings = self._in_n(tau).atoms(*ROUNDINGS)
        except ConditionError:
            return 1
        slopes = [node.args[0].diff(N) for node in roundings]
        periods = [slope.q for slope in slopes if slope.is_Rational and slope.q <= _LONGEST_PERIOD]
        return lcm(1 if tau is None else tau.q, *periods)

    def _new_in_n(self, tau: sp.Rational | None) -> sp.Expr:
        if tau is None and self.expression.has(TAU):
            raise self.formula.error(f"it uses tau, so give {option('tau')}")
        expression = self.formula.at(self.derivation.population(tau), tau)
        return expression.xreplace({x: sp.Rational(x) for x in expression.atoms(sp.Float)})

    def _evaluate(self, expression: sp.Expr, n: int) -> mpmath.mpf:
        exact = {node: node.subs(N, n) for node in expression.atoms(*ROUNDINGS)}
        try:
            if expression.has(sp.zoo, sp.nan):
                raise ZeroDivisionError
            value = mpmath.mpf(_function(expression.xreplace(exact))(mpmath.mpf(n)))
        except (ArithmeticError, TypeError, ValueError):
            value = mpmath.nan
        if not mpmath.isfinite(value):
            raise ConditionError(f"{self._what} is not a real number in this design")
        return value

    def value(self, tau: sp.Rational | None, n: int) -> float:
        with mpmath.workdps(50 + 2 * len(str(n))):
            return float(self._evaluate(self._in_n(tau), n))

    def value_or_none(self, tau: sp.Rational | None, n: int) -> float | None:
        try:
            value = self.value(tau, n)
        except ConditionError:
            return None
        return value if isfinite(value) else None

    def coefficients(self, tau: sp.Rational | None, n: int) -> list[float]:
        """The claim's b, or its m1 and m2, as n grows with {n tau} fixed.

        A coefficient is infinite if the claim has a term of an order that falls between.
        """
        expression, period = self._in_n(tau), self.period(tau)
        near, far, farthest = (n + period * 10**digits for digits in (40, 80, 220))
        with mpmath.workdps(_DIGITS):
            scaled = {m: m * self._evaluate(expression, m) for m in (near, far, farthest)}
            found = [_settled(scaled[near], scaled[far])]
            if self.claim.quantity == "mse":
                found.append(_settled(*(m * (scaled[m] - scaled[farthest]) for m in (near, far))))
        if None in found:
            return self._by_algebra(_without_roundings(expression, far))[: len(found)]
        return [value for value in found if value is not None]

    def _by_algebra(self, expression: sp.Expr) -> list[float]:
        """For terms such as 1/n^1.01 or 1/(n log n), which no n that can be written outgrows."""
        first = _limit(N * expression)
        second = sp.oo if first is None or first.is_infinite else None
        if second is None and self.claim.quantity == "mse":
            second = _limit(N * (N * expression - first))
        if first is None or (second is None and self.claim.quantity == "mse"):
            raise ConditionError(f"the limit of {self._what} as n grows could not be found")
        return [
            inf if each is None or each.is_infinite else float(each) for each in (first, second)
        ]


@lru_cache(maxsize=256)
def _function(expression: sp.Expr) -> Callable[[mpmath.mpf], mpmath.mpf]:
    return precise(expression, N)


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
