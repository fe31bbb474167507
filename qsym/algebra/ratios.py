"""Ratios of polynomials, with the work on them counted and bounded.

A denominator is kept as a product of known factors, so adding needs no greatest common divisor,
and cancelling is trial division. The work is the number of products of two terms. It is the
same on every machine.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

import sympy as sp
from sympy.core.exprtools import decompose_power
from sympy.polys.rings import PolyElement, PolyRing

from qsym.core.bounded import require_fit

MOST_WORK = 50_000  # products of two terms, for one inverse, one network or one formula

# Factoring has no useful bound on its cost, so only small polynomials are factored.
_FACTORED_TERMS, _FACTORED_DEGREE, _FACTORED_SYMBOLS = 30, 16, 6


@dataclass(frozen=True)
class Ratio:
    """numerator / Π factor^power."""

    numerator: PolyElement
    denominator: Counter[PolyElement] = field(default_factory=Counter)

    def __neg__(self) -> "Ratio":
        return Ratio(-self.numerator, self.denominator)

    def expression(self) -> sp.Expr:
        below = (factor.as_expr() ** -power for factor, power in self.denominator.items())
        return sp.Mul(self.numerator.as_expr(), *below)


def ring_of(expressions: Iterable[sp.Expr]) -> PolyRing:
    """Polynomials in whatever is no sum, product or whole power: symbols, functions and roots."""
    seen: set[sp.Expr] = set()
    found: set[sp.Expr] = set()
    pending = list(expressions)
    while pending:
        node = pending.pop()
        if node in seen or node.is_Rational or node.is_Float:
            continue
        seen.add(node)
        if node.is_Add or node.is_Mul:
            pending += node.args
        elif node.is_Pow and node.exp.is_Integer:
            pending.append(node.base)
        else:
            found.add(decompose_power(node)[0])
    return PolyRing(sorted(found, key=sp.default_sort_key) or [sp.Dummy()], sp.QQ)


class Algebra:
    """Arithmetic for one job. It raises `TooLargeError` before a step that would pass the bound."""

    def __init__(self, ring: PolyRing, jobs: int = 1) -> None:
        self.ring, self.work, self._most = ring, 0, jobs * MOST_WORK
        self._generators = dict(zip(ring.symbols, ring.gens, strict=True))
        self.read = cache(self._read)

    def _spend(self, first: PolyElement, second: PolyElement) -> None:
        self.work += len(first) * len(second)
        require_fit(self.work, self._most)

    def _times(self, first: PolyElement, second: PolyElement) -> PolyElement:
        self._spend(first, second)
        return first * second

    def _read(self, node: sp.Expr) -> Ratio:
        if node.is_Rational or node.is_Float:
            return Ratio(self.ring(node if node.is_Rational else sp.Rational(str(node.evalf(15)))))
        if node.is_Add:
            return self.sum(map(self.read, node.args))
        if node.is_Mul:
            return self.product(*map(self.read, node.args))
        if node.is_Pow and node.exp.is_Integer:
            base, power = self.read(node.base), int(node.exp)
        else:
            symbol, power = decompose_power(node)
            base = Ratio(self._generators[symbol])
        return self.product(*[base if power > 0 else self.inverse(base)] * abs(power))

    def product(self, first: Ratio, *others: Ratio) -> Ratio:
        numerator, denominator = first.numerator, first.denominator
        for other in others:
            numerator = self._times(numerator, other.numerator)
            denominator = denominator + other.denominator
        return Ratio(numerator, denominator)

    def sum(self, terms: Iterable[Ratio]) -> Ratio:
        """In lowest terms, as far as the denominators' factors are irreducible."""
        alike: dict[frozenset, PolyElement] = defaultdict(lambda: self.ring.zero)
        common: Counter[PolyElement] = Counter()
        for term in terms:
            alike[frozenset(term.denominator.items())] += term.numerator
            common |= term.denominator
        total = self.ring.zero
        for own, numerator in alike.items():
            multiplier = self.ring.one
            for factor in sorted((common - Counter(dict(own))).elements(), key=len):
                multiplier = self._times(multiplier, factor)
            total += self._times(numerator, multiplier)
        return self._cancelled(total, common)

    def _cancelled(self, numerator: PolyElement, denominator: Counter[PolyElement]) -> Ratio:
        if not numerator:
            return Ratio(numerator)
        left = Counter(denominator)
        for factor in sorted(denominator, key=len):
            while left[factor] and (quotient := self.quotient(numerator, factor)) is not None:
                numerator = quotient
                left[factor] -= 1
        return Ratio(numerator, +left)

    def quotient(self, polynomial: PolyElement, factor: PolyElement) -> PolyElement | None:
        """polynomial / factor, or None if that leaves a remainder."""
        self._spend(polynomial, factor)
        lead, weight = factor.LT
        rest, found = dict(polynomial), self.ring.zero.copy()
        while rest:
            top = max(rest)
            monomial = self.ring.monomial_div(top, lead)
            if monomial is None:
                return None
            found[monomial] = share = rest[top] / weight
            for powers, coefficient in factor.items():
                key = self.ring.monomial_mul(monomial, powers)
                rest[key] = rest.get(key, 0) - share * coefficient
                if not rest[key]:
                    del rest[key]
        return found

    def inverse(self, ratio: Ratio) -> Ratio:
        constant, factors = self.factors(ratio.numerator)
        above = [Ratio(factor) for factor in ratio.denominator.elements()]
        return self.product(Ratio(self.ring(1 / constant), factors), *above)

    def factors(self, polynomial: PolyElement) -> tuple[sp.Rational, Counter[PolyElement]]:
        """A number, and factors that are irreducible unless they are large."""
        if not polynomial:
            raise ZeroDivisionError
        found: Counter[PolyElement] = Counter()
        lowest = polynomial.tail_degrees()
        found.update(dict(zip(self.ring.gens, lowest, strict=True)))
        content, rest = polynomial.quo_term((lowest, self.ring.domain.one)).primitive()
        if rest.LC < 0:
            content, rest = -content, -rest
        used = [s for s, degree in zip(self.ring.symbols, rest.degrees(), strict=True) if degree]
        degree = max(map(sum, rest))
        small = len(rest) <= _FACTORED_TERMS and len(used) <= _FACTORED_SYMBOLS
        if small and 1 < degree <= _FACTORED_DEGREE:
            number, parts = rest.set_ring(PolyRing(used, sp.QQ)).factor_list()
            found.update({part.set_ring(self.ring): power for part, power in parts})
            content *= number
        elif used:
            found[rest] += 1
        return sp.QQ.to_sympy(content), +found
