"""Shortens a formula in tau with v = tau (1 − tau) and s = 1 − 2 tau, and collects its terms."""

from collections import defaultdict
from collections.abc import Iterable

import sympy as sp

from qsym.algebra.tidying import tidy
from qsym.core.symbols import TAU
from qsym.proofs.letters import S, V

_ROUNDING = 1e-12


def in_v_and_s(expression: sp.Expr) -> sp.Expr:
    """A polynomial in tau as A(v) + s B(v), factored, since s² = 1 − 4v. Anything else is kept.

    >>> in_v_and_s(TAU**2 - TAU + sp.Rational(1, 3)), in_v_and_s((2 * TAU - 1) ** 2)
    (-(3*v - 1)/3, s**2)
    """
    if not expression.has(TAU) or not expression.is_polynomial(TAU):
        return expression
    in_s = sp.Poly(expression.xreplace({TAU: (1 - S) / 2}), S)
    total = sp.expand(sum(c * S ** (j % 2) * (1 - 4 * V) ** (j // 2) for (j,), c in in_s.terms()))
    if total.has(sp.Float):
        weights = total.as_coefficients_dict()
        largest = max(map(abs, weights.values()))
        return sp.Add(*(c * term for term, c in weights.items() if abs(c) > _ROUNDING * largest))
    number, factors = sp.factor_list(total) if total.is_polynomial() else (1, [(total, 1)])
    found = [(-(S**2) if base == 4 * V - 1 else base) ** power for base, power in factors]
    return times(number, sp.Mul(*found))


def times(*factors: sp.Expr) -> sp.Expr:
    """A product in which a number is not multiplied into a sum."""
    parts = [part for factor in factors for part in sp.Mul.make_args(sp.sympify(factor))]
    number = sp.Mul(*(part for part in parts if part.is_Number))
    rest = sp.Mul(*(part for part in parts if not part.is_Number))
    return sp.Mul(number, rest, evaluate=False) if rest.is_Add and number != 1 else number * rest


def by_product(expression: sp.Expr, atoms: Iterable[sp.Expr]) -> dict[sp.Expr, sp.Expr]:
    """A sum's weight on each product of these atoms."""
    weights: dict[sp.Expr, sp.Expr] = defaultdict(int)
    atoms = list(atoms)
    for term in sp.Add.make_args(expression):
        weight, product = term.as_independent(*atoms, as_Add=False) if atoms else (term, sp.S.One)
        weights[product] += weight
    return {product: weight for product, weight in weights.items() if weight != 0}


def collected(expression: sp.Expr, atoms: Iterable[sp.Expr]) -> sp.Expr:
    """One term for each product of the atoms, with its weight in v and s where that is shorter."""
    atoms = list(atoms)
    weights = by_product(tidy(sp.sympify(expression), atoms), atoms)
    return sp.Add(*(times(_short(weight), product) for product, weight in weights.items()))


def _short(term: sp.Expr) -> sp.Expr:
    factors = sp.Mul.make_args(term)
    in_tau = [factor for factor in factors if factor.has(TAU) and factor.is_polynomial(TAU)]
    if not in_tau:
        return term
    weight = times(*in_tau)
    weight = min(in_v_and_s(weight), weight, key=sp.count_ops)
    return times(weight, *(factor for factor in factors if factor not in in_tau))
