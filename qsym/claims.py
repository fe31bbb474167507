"""A claimed bias or MSE: reads it, evaluates it, and finds its coefficients in 1/n."""

from dataclasses import dataclass
from math import inf

import mpmath
import sympy as sp

from qsym.derivation import Derivation
from qsym.errors import ConditionError, InputError, quoted, suggestion
from qsym.kernels import require_error_moments
from qsym.pieces import split
from qsym.reader import read
from qsym.symbols import TAU, E, N, U, density_symbol, named, precise

QUANTITIES = ("bias", "mse")

_ROUNDINGS = (sp.frac, sp.floor, sp.ceiling)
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
    """

    quantity: str
    formula: str
    name: str | None = None
    term: str | None = None

    @property
    def label(self) -> str:
        return self.name or " ".join(self.formula.split())


class ReadClaim:
    """A claim checked against a design."""

    def __init__(self, claim: Claim, derivation: Derivation) -> None:
        self.claim, self.derivation = claim, derivation
        design = derivation.design
        if claim.quantity not in QUANTITIES:
            raise InputError(f"a claim is about the bias or the mse, not {quoted(claim.quantity)}")
        term = claim.term or design.terms[-1]
        if term not in design.terms:
            raise InputError(f"unknown term {quoted(term)}{suggestion(term, design.terms)}")
        self.index = design.terms.index(term)
        first = int(design.terms[0] == "intercept")
        self._columns = dict(
            zip(map(named, design.terms[first:]), design.columns[first:], strict=True)
        )
        self._columns |= {named(f"z{j}"): z for j, z in enumerate(design.instruments[first:], 1)}
        self._what = f"the claimed {claim.quantity}"
        names = {**design.values, "tau": TAU, "n": N}
        self.expression = read(claim.formula, self._what, names, {"E": lambda x: E(x)})
        self._check()

    def _error(self, cause: str) -> InputError:
        return InputError(f"{self._what} {quoted(self.claim.formula)}: {cause}")

    def _check(self) -> None:
        expectations = self.expression.atoms(E)
        outside = self.expression.xreplace({e: sp.Dummy() for e in expectations})
        allowed = {TAU, N, *map(density_symbol, range(3))}
        random = {U, *self._columns}
        for symbol in sorted(self.expression.free_symbols - allowed, key=str):
            if symbol not in random:
                known = [*map(str, allowed | random), *self.derivation.design.values]
                raise self._error(f"unknown name '{symbol}'{suggestion(symbol.name, known)}")
            if outside.has(symbol):
                raise self._error(f"{symbol} is random, so it belongs inside E(...)")
        if any(e.has(N) or e.args[0].has(E) for e in expectations):
            raise self._error("E(...) cannot hold n or another E(...)")
        functions = outside.atoms(sp.Function) - outside.atoms(sp.log, sp.Abs, *_ROUNDINGS)
        exponents = [power.exp for power in outside.atoms(sp.Pow)]
        if any(part.has(N) for part in (*functions, *exponents)):
            raise self._error("n may stand only in arithmetic, roots, log, floor, ceiling and frac")

    @property
    def depends_on_lattice(self) -> bool:
        return any(node.has(N) for node in self.expression.atoms(*_ROUNDINGS))

    def _in_n(self, tau: sp.Rational | None) -> sp.Expr:
        if tau is None and self.expression.has(TAU):
            raise self._error("it uses tau, so give --tau")
        target = self.derivation.population(tau).target
        expression = self.expression if tau is None else self.expression.subs(TAU, tau)
        densities = {density_symbol(j): j for j in range(3) if expression.has(density_symbol(j))}
        expression = expression.xreplace({f: target.density(j) for f, j in densities.items()})
        expression = expression.xreplace(
            {e: self._expect(e.args[0], tau) for e in expression.atoms(E)}
        )
        return expression.xreplace({x: sp.Rational(x) for x in expression.atoms(sp.Float)})

    def _expect(self, integrand: sp.Expr, tau: sp.Rational | None) -> sp.Expr:
        design, target = self.derivation.design, self.derivation.population(tau).target
        variables = design.regressors.variables
        total = sp.S.Zero
        for term in sp.Add.make_args(sp.expand(integrand.xreplace(self._columns), deep=False)):
            of_rows, of_error = term.as_independent(U, as_Add=False)
            linked = design.regressors.error_loadings and of_rows.has(*variables)
            if of_error != 1 and (of_error.has(*variables) or linked):
                raise self._error("inside E(...), u must be a factor independent of the regressors")
            if of_error != 1:
                pieces = split(of_error, U)
                require_error_moments(design.error, pieces)
                of_rows *= target.mean(pieces, float(target.unit))
            total += design.regressors.expect(of_rows)
        return total

    def _evaluate(self, expression: sp.Expr, n: int) -> mpmath.mpf:
        exact = {node: node.subs(N, n) for node in expression.atoms(*_ROUNDINGS)}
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
