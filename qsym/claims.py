"""A claimed bias or MSE: reads it, evaluates it, and finds its coefficients in 1/n."""

from dataclasses import dataclass
from functools import cache
from math import inf

import mpmath
import sympy as sp

from qsym.derivation import Derivation
from qsym.errors import ConditionError, InputError, choice, quoted
from qsym.stated import Stated
from qsym.symbols import TAU, N, precise

QUANTITIES = ("bias", "mse")

ROUNDINGS = (sp.frac, sp.floor, sp.ceiling)
_DIGITS = 500


@dataclass(frozen=True)
class Claim:
    """The whole bias or MSE of one coefficient, as someone states it.

    Attributes:
        quantity: "bias" or "mse".
        formula: An expression in tau, n, the design's parameters, f, f1, f2 (the error's density
            and its derivatives at the target) and expectations such as E(x1**3).
        name: What to call it; by default its formula.
        term: The coefficient; by default the last.
        where: (name, expression) pairs that define further names in the formula.
    """

    quantity: str
    formula: str
    name: str | None = None
    term: str | None = None
    where: tuple[tuple[str, str], ...] = ()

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
                "variance is for a two-stage --model"
            )
        self.index, self._in_n = claim.index(design.terms), cache(self._new_in_n)
        self._what = f"the claimed {claim.quantity}"
        self.stated = Stated(claim.formula, self._what, design, dict(claim.where))
        self.expression, outside = self.stated.expression, self.stated.outside_means
        functions = outside.atoms(sp.Function) - outside.atoms(sp.log, sp.Abs, *ROUNDINGS)
        exponents = [power.exp for power in outside.atoms(sp.Pow)]
        if any(part.has(N) for part in (*functions, *exponents)):
            raise self.stated.error(
                "n may stand only in arithmetic, roots, log, floor, ceiling and frac"
            )

    @property
    def depends_on_lattice(self) -> bool:
        return any(node.has(N) for node in self.expression.atoms(*ROUNDINGS))

    def _new_in_n(self, tau: sp.Rational | None) -> sp.Expr:
        if tau is None and self.expression.has(TAU):
            raise self.stated.error("it uses tau, so give --tau")
        expression = self.stated.at(self.derivation.population(tau), tau)
        return expression.xreplace({x: sp.Rational(x) for x in expression.atoms(sp.Float)})

    def _evaluate(self, expression: sp.Expr, n: int) -> mpmath.mpf:
        exact = {node: node.subs(N, n) for node in expression.atoms(*ROUNDINGS)}
        try:
            if expression.has(sp.zoo, sp.nan):
                raise ZeroDivisionError
            value = mpmath.mpf(precise(expression.xreplace(exact), N)(mpmath.mpf(n)))
        except (ArithmeticError, TypeError, ValueError):
            value = mpmath.nan
        if not mpmath.isfinite(value):
            raise ConditionError(f"{self._what} is not a real number in this design")
        return value

    def value(self, tau: sp.Rational | None, n: int) -> float:
        with mpmath.workdps(50):
            return float(self._evaluate(self._in_n(tau), n))

    def coefficients(self, tau: sp.Rational | None, n: int) -> list[float]:
        """The claim's b, or its m1 and m2, as n grows with {n tau} fixed.

        A coefficient is infinite if the claim has a term of an order that falls between.
        """
        expression, period = self._in_n(tau), 1 if tau is None else tau.q
        near, far, farthest = (n + period * 10**digits for digits in (40, 80, 220))
        with mpmath.workdps(_DIGITS):
            scaled = {m: m * self._evaluate(expression, m) for m in (near, far, farthest)}
            first = _limit(scaled[near], scaled[far])
            if self.claim.quantity == "bias":
                return [first]
            return [first, _limit(*(m * (scaled[m] - scaled[farthest]) for m in (near, far)))]


def _limit(near: mpmath.mpf, far: mpmath.mpf) -> float:
    if abs(far) <= abs(near) * 0.9 or abs(far) < 1e-120:
        return 0.0
    return float(far) if abs(far - near) <= 1e-6 * abs(far) else inf
