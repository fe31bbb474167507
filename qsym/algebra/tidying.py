"""Gathers a long sum into a few factored terms."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import sympy as sp
from sympy.polys.rings import PolyElement

from qsym.algebra.ratios import Algebra, Ratio, ring_of
from qsym.core.bounded import TooLargeError
from qsym.core.symbols import TAU


def tidy(
    expression: sp.Expr, leading: Iterable[sp.Expr], apart: Sequence[sp.Symbol] = ()
) -> sp.Expr:
    """As `gathered`, but an expression that is beyond the bound is left as it is."""
    try:
        return gathered(expression, leading, apart)
    except TooLargeError:
        return expression


def gathered(
    expression: sp.Expr, leading: Iterable[sp.Expr], apart: Sequence[sp.Symbol] = ()
) -> sp.Expr:
    """A sum over the distinct products of the `leading` atoms, each with a factored weight.

    Terms that hold a symbol of `apart` are gathered apart from those that do not.

    >>> f = sp.Symbol("f")
    >>> gathered(TAU / f**2 - TAU**2 / f**2 + 1 / f, [f])
    1/f + tau*(1 - tau)/f**2
    """
    algebra = Algebra(ring_of([expression]))
    ring, leaders = algebra.ring, set(leading)
    leads = [symbol in leaders for symbol in ring.symbols]
    is_apart = [symbol in apart for symbol in ring.symbols]
    groups: dict[tuple[tuple[int, ...], bool], list[Ratio]] = defaultdict(list)
    for term in sp.Add.make_args(expression):
        ratio = algebra.read(term)
        below = Counter(ratio.denominator)
        lowered = [below.pop(g, 0) if lead else 0 for g, lead in zip(ring.gens, leads, strict=True)]
        weights: dict[tuple[tuple[int, ...], bool], dict] = defaultdict(dict)
        for powers, coefficient in ratio.numerator.items():
            product = tuple(p * lead - q for p, lead, q in zip(powers, leads, lowered, strict=True))
            rest = tuple(0 if lead else p for p, lead in zip(powers, leads, strict=True))
            has_apart = any(p and flag for p, flag in zip(powers, is_apart, strict=True))
            weights[product, has_apart][rest] = coefficient
        for key, monomials in weights.items():
            groups[key].append(Ratio(ring.from_dict(monomials), below))
    terms = []
    for (product, _), parts in groups.items():
        weight = algebra.sum(parts)
        if weight.numerator:
            atoms = [symbol**power for symbol, power in zip(ring.symbols, product, strict=True)]
            terms.append(sp.Mul(*atoms, *_factors(algebra, weight, expression.has(sp.Float))))
    # A number times a sum is multiplied out unless it is taken out again.
    return sp.Add(*(sp.factor_terms(t) if t.is_Add and not t.has(sp.Float) else t for t in terms))


def _factors(algebra: Algebra, weight: Ratio, inexact: bool) -> list[sp.Expr]:
    """The factors of a weight, with 1 − tau in place of tau − 1."""
    numerator, powers = weight.numerator, Counter[PolyElement]()
    if TAU in algebra.ring.symbols:  # so that even a large numerator sheds its usual factors
        tau = algebra.read(TAU).numerator
        for factor in (tau - 1, 2 * tau - 1):
            while (quotient := algebra.quotient(numerator, factor)) is not None:
                numerator = quotient
                powers[factor] += 1
    number, factors = algebra.factors(numerator)
    powers.update(factors)
    powers.subtract(weight.denominator)
    found = []
    for factor, power in powers.items():
        base = factor.as_expr()
        largest = max(map(abs, base.as_coefficients_dict().values()))
        if inexact and largest > 10**6:
            base, number = (base / largest).evalf(15), number * largest**power
        if base.is_Add and base.as_coeff_Add()[0] < 0 and base.has(TAU):
            base, number = -base, number * sp.S.NegativeOne**power
        found.append(base**power)
    return [number.evalf(15) if inexact else number, *found]
