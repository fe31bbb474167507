"""Definite integrals in closed form, from a short table.

SymPy's integrator can run for ever, and drops the conditions under which its answer holds. Here
the integrand is multiplied out, and each term is looked up, with v the variable:

    ∫ v^s                     over any interval
    ∫ v^m exp(−a v)           over a finite interval, for whole m
    ∫ v^s exp(−a v^k)       = Γ(r) / (|k| a^r)                on (0, ∞), with r = (s + 1)/k
    ∫ v^s (c + a v^k)^t     = c^t (c/a)^r B(r, −t − r) / |k|  on (0, ∞)
    ∫ v^s (c − a v^k)^t     = c^t (c/a)^r B(r, t + 1) / k     from 0 to the bracket's zero
    ∫ v^s (−log v)^j        = Γ(j + 1) / (s + 1)^(j + 1)      on (0, 1)
    ∫ v^m exp(−a v² + b v)    on the whole line, from the normal's moments

An interval is first moved or mirrored so that it starts at zero.
"""

from dataclasses import dataclass

import sympy as sp

from qsym.algebra.pieces import Pieces
from qsym.algebra.tidying import tidy
from qsym.core.bounded import expanded_terms, fits

_MOST_TERMS = 200
_V = sp.Dummy("v", positive=True)

# A value, and the expressions that must be positive for it to hold.
Found = tuple[sp.Expr, list[sp.Expr]]


def closed_integral(function: Pieces) -> tuple[sp.Expr, list[sp.Basic]] | None:
    """The integral and the conditions that it needs, or None if the table does not have it.

    >>> u, a = sp.symbols("u a", real=True)
    >>> closed_integral(Pieces(u, (sp.S.Zero, sp.oo), (u**2 * sp.exp(-a * u),)))
    (2/a**3, [a > 0])
    """
    found = _sum([_span(part, function.variable, *ends) for *ends, part in function.spans()])
    if found is None:
        return None
    value = sp.expand_func(found[0]) if found[0].has(sp.gamma) else found[0]
    conditions = [sp.Gt(positive, 0) for positive in found[1]]
    if sp.false in conditions or value.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I):
        return None
    return tidy(value, []), [c for c in dict.fromkeys(conditions) if c != sp.true]


def _sum(parts: list[Found | None]) -> Found | None:
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    return sp.Add(*(value for value, _ in known)), [c for _, needs in known for c in needs]


def _span(part: sp.Expr, variable: sp.Symbol, low: sp.Expr, high: sp.Expr) -> Found | None:
    if not fits(expanded_terms(part), _MOST_TERMS):
        return None
    if part.is_polynomial(variable) and not (low.is_infinite or high.is_infinite):
        terms = sp.Poly(part, variable).terms()
        return sp.Add(*(c * (high ** (m + 1) - low ** (m + 1)) / (m + 1) for (m,), c in terms)), []
    if low.is_infinite and high.is_infinite:
        halves = [_terms(part.subs(variable, sign * _V), sp.S.Zero, sp.oo) for sign in (-1, 1)]
        return _sum(halves) or _terms(part.subs(variable, _V), -sp.oo, sp.oo)
    views = []
    if not low.is_infinite:
        views.append((low + _V, sp.S.Zero, high - low))
    if not high.is_infinite:
        views.append((high - _V, sp.S.Zero, high - low))
    if low != 0 and not (low.is_negative or high.is_nonpositive):
        views.append((_V, low, high))
    for placed, start, end in views:
        end = sp.oo if end.has(sp.oo) else end
        if found := _terms(part.subs(variable, placed), start, end):
            return found
    return None


@dataclass
class _Term:
    """constant × v^power × exp(exponent) × bracket^bracket_power × (−log v)^log_power."""

    constant: sp.Expr = sp.S.One
    power: sp.Expr = sp.S.Zero
    exponent: sp.Expr = sp.S.Zero
    bracket: sp.Expr | None = None
    bracket_power: sp.Expr = sp.S.Zero
    log_power: sp.Expr = sp.S.Zero


def _terms(integrand: sp.Expr, low: sp.Expr, high: sp.Expr) -> Found | None:
    if not fits(expanded_terms(integrand), _MOST_TERMS):
        return None
    found: list[Found | None] = []
    for product in _multiplied_out(integrand):
        term = _read(product)
        entry = None if term is None else _look_up(term, low, high)
        if term is None or entry is None:
            return None
        found.append((term.constant * entry[0], entry[1]))
    return _sum(found)


def _multiplied_out(expression: sp.Expr) -> list[sp.Expr]:
    """Its terms. Exponents, roots and denominators are left whole."""
    if expression.is_Add and expression.has(_V):
        return [term for part in expression.args for term in _multiplied_out(part)]
    factors = [expression]
    if expression.is_Mul:
        factors = list(expression.args)
    elif expression.is_Pow and expression.exp.is_Integer and expression.exp > 1:
        factors = [expression.base] * int(expression.exp)
    if len(factors) == 1 or not expression.has(_V):
        return [expression]
    total = sp.S.One
    for factor in factors:
        terms = _multiplied_out(factor)
        total = sp.Add(*(a * b for a in sp.Add.make_args(total) for b in terms))
    return list(sp.Add.make_args(total))


def _read(product: sp.Expr) -> _Term | None:
    term = _Term()
    for factor in sp.Mul.make_args(sp.expand_power_base(product)):
        base, power = factor.as_base_exp()
        if not factor.has(_V):
            term.constant *= factor
        elif base == sp.E and fits(expanded_terms(power), _MOST_TERMS):
            outside, inside = sp.expand(power).as_independent(_V, as_Add=True)
            term.constant *= sp.exp(outside)
            term.exponent += inside
        elif power.has(_V):
            return None
        elif (monomial := _monomial(base)) and monomial[0] == 1:
            term.power += monomial[1] * power
        elif base == -sp.log(_V) or (base == sp.log(_V) and power.is_Integer):
            term.constant *= (-1) ** power if base == sp.log(_V) else 1
            term.log_power += power
        elif base.is_Add and term.bracket in (None, base):
            term.bracket, term.bracket_power = base, term.bracket_power + power
        else:
            return None
    return term


def _monomial(expression: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """a and k, if the expression is a v^k."""
    weight, rest = sp.factor_terms(expression).as_independent(_V, as_Add=False)
    base, power = rest.as_base_exp()
    return (weight, power) if base == _V and not power.has(_V) else None


def _look_up(term: _Term, low: sp.Expr, high: sp.Expr) -> Found | None:
    kinds = (term.exponent != 0, term.bracket is not None, term.log_power != 0)
    if sum(kinds) > 1:
        return None
    if low.is_infinite:
        return _gaussian(term)
    if not any(kinds):
        return _power(term.power + 1, low, high)
    if low != 0:
        return None
    if term.exponent != 0:
        return _exponential(term, high)
    if term.bracket is not None:
        return _beta(term, high)
    rise, j = term.power + 1, term.log_power + 1
    return (sp.gamma(j) / rise**j, [rise, j]) if high == 1 else None


def _power(rise: sp.Expr, low: sp.Expr, high: sp.Expr) -> Found | None:
    """Of v^(rise − 1)."""
    if high.is_infinite:
        return None if low == 0 else (-(low**rise) / rise, [low, -rise])
    if low == 0:
        return high**rise / rise, [rise]
    return (sp.log(high / low) if rise == 0 else (high**rise - low**rise) / rise), [low]


def _exponential(term: _Term, high: sp.Expr) -> Found | None:
    monomial = _monomial(-term.exponent)
    if monomial is None:
        return None
    (a, k), m = monomial, term.power
    if high.is_infinite:
        size, r = (-k if k.is_negative else k), (m + 1) / k
        return sp.gamma(r) / (size * a**r), [a, size, m + 1 if size == k else -m - 1]
    if k != 1 or not (m.is_Integer and m >= 0):
        return None
    head = sum((a * high) ** j / sp.factorial(j) for j in range(m + 1))
    return sp.factorial(m) * (1 - sp.exp(-a * high) * head) / a ** (m + 1), []


def _beta(term: _Term, high: sp.Expr) -> Found | None:
    assert term.bracket is not None
    c, varying = term.bracket.as_independent(_V, as_Add=True)
    monomial = _monomial(varying)
    if monomial is None or c == 0:
        return None
    (a, k), t = monomial, term.bracket_power
    r = (term.power + 1) / k
    if high.is_infinite:
        other = -t - r
    elif sp.expand(c + a * high**k) == 0:
        a, other = -a, t + 1
    else:
        return None
    beta = sp.gamma(r) * sp.gamma(other) / sp.gamma(sp.expand(r + other))
    return c**t * (c / a) ** r * beta / k, [c, a, k, term.power + 1, other]


def _gaussian(term: _Term) -> Found | None:
    exponent, m = term.exponent, term.power
    if not (m.is_Integer and m >= 0 and exponent.is_polynomial(_V)):
        return None
    if sp.degree(exponent, _V) != 2:
        return None
    minus_a, b, _ = sp.Poly(exponent, _V).all_coeffs()
    mean, variance = -b / (2 * minus_a), -1 / (2 * minus_a)
    moment = sum(
        sp.binomial(m, j) * mean ** (m - j) * variance ** (j // 2) * sp.factorial2(j - 1)
        for j in range(0, m + 1, 2)
    )
    height = sp.exp(sp.expand(b * mean / 2))
    return sp.sqrt(2 * sp.pi * variance) * height * moment, [-minus_a]
