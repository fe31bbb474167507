"""What a symbolic result assumes of its parameters, and values that meet it.

Where a result needs the sign of an expression, such as the order of two breaks, the sign is read
off at example values and then stated as an assumption. A parameter's example value comes from its
place in the user's text, never from its name.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np
import sympy as sp

from qsym.core.bounded import expanded_terms
from qsym.core.reader import plain_letters
from qsym.core.symbols import TAU, real_number

Values = dict[sp.Symbol, sp.Rational]

# How good some values are, and the expressions whose signs decide that.
Judge = Callable[[Values], tuple[tuple[int, ...], list[sp.Expr]]]

TAU_IS_A_LEVEL = (sp.Gt(TAU, 0, evaluate=False), sp.Lt(TAU, 1))

_EXAMPLE_TAU = sp.Rational(3713, 10_000)
_MOST_TERMS = 50
_MOST_ROWS = 400
_ROUNDS = 3


def in_typed_order(symbols: Iterable[sp.Symbol], text: str) -> list[sp.Symbol]:
    words = re.findall(r"\b[A-Za-z]\w*\b(?!\s*\()", plain_letters(text))
    place = {word: i for i, word in enumerate(dict.fromkeys(words))}
    return sorted(symbols, key=lambda symbol: (place.get(symbol.name, len(place)), symbol.name))


def example_values(symbols: Sequence[sp.Symbol]) -> Values:
    """0.4285, 0.5249, ...: rising, and with no simple relation that would hide a term."""
    parameters = [symbol for symbol in symbols if symbol != TAU]
    values = {s: rounded(sp.prime(j) ** 0.5 / 3.3, 0.1) for j, s in enumerate(parameters, 1)}
    return values | {TAU: _EXAMPLE_TAU}


def rounded(number: float, room: float) -> sp.Rational:
    """To a thousandth of the room or better: SymPy is slow with long fractions as exponents."""
    places = 3 - math.floor(math.log10(room))
    return sp.Integer(round(number * 10.0**places)) / sp.Integer(10) ** places


def margin(assumption: sp.Basic) -> sp.Expr:
    """What the assumption says is positive."""
    return assumption.gts - assumption.lts


def holds(assumption: sp.Basic, values: Values) -> bool:
    return (real_number(margin(assumption).xreplace(values)) or 0) > 0


def best_values(start: Values, free: Sequence[sp.Symbol], judge: Judge) -> Values:
    """Moves one parameter at a time across the points where a sign changes, while that helps."""
    values, (merit, watched) = start, judge(start)
    for _ in range(_ROUNDS):
        before = values
        for j, symbol in enumerate(free, 2):
            for candidate in _candidates(symbol, watched, values, 0.3 + sp.prime(j) ** 0.5 % 0.4):
                moved = values | {symbol: candidate}
                verdict = judge(moved)
                if verdict[0] > merit:
                    values, (merit, watched) = moved, verdict
        if values == before:
            break
    return values


def _candidates(
    symbol: sp.Symbol, watched: list[sp.Expr], values: Values, share: float
) -> list[sp.Rational]:
    """A value in each interval between the watched expressions' zeros, the nearest first."""
    others = {s: value for s, value in values.items() if s != symbol}
    zeros: set[float] = set()
    for expression in (e.xreplace(others) for e in dict.fromkeys(watched) if e.has(symbol)):
        for part in sp.fraction(sp.together(expression)):
            if part.is_polynomial(symbol) and expanded_terms(part) <= _MOST_TERMS:
                weights = [real_number(c) or 0.0 for c in sp.Poly(part, symbol).all_coeffs()]
                zeros |= {float(f"{z.real:.12g}") for z in np.roots(weights) if not z.imag}
                zeros = {z for z in zeros if z == 0 or 1e-100 < abs(z) < 1e100}
            else:
                zeros |= {0.01, 0.1, 1.0, 10.0, 100.0}
    if not zeros:
        return []
    edges = sorted(zeros | {0.0})
    edges = [2 * edges[0] - 2, *edges, 2 * edges[-1] + 2]
    found = [rounded(low + share * (high - low), high - low) for low, high in pairwise(edges)]
    return sorted(found, key=lambda value: abs(value - values[symbol]))


def meeting(assumes: Sequence[sp.Basic], start: Values) -> Values:
    """Values near `start` that meet as many of the assumptions as could be met."""
    if all(holds(each, start) for each in assumes):
        return start

    def judge(values: Values) -> tuple[tuple[int, ...], list[sp.Expr]]:
        kept_signs = sum(bool(values[s] * start[s] > 0) for s in start)
        met = sum(holds(each, values) for each in assumes)
        return (met, kept_signs), list(map(margin, assumes))

    return best_values(start, list(start), judge)


def signs_at(expressions: Iterable[sp.Expr], values: Values) -> list[sp.Basic]:
    """Assumptions under which each expression keeps the sign that it has at these values."""
    found = []
    for expression in dict.fromkeys(expressions):
        if expanded_terms(expression) <= _MOST_TERMS:
            expression = sp.factor(expression)
        for factor in sp.Mul.make_args(expression):
            base = factor.base if factor.is_Pow else factor
            if base.free_symbols and (value := real_number(base.xreplace(values))):
                found.append(positive(base if value > 0 else -base))
    return without_implied(found)


def positive(expression: sp.Expr) -> sp.Basic:
    """expression > 0, written without minus signs."""
    below = -sp.Add(*(t for t in sp.Add.make_args(expression) if t.as_coeff_Mul()[0] < 0))
    above = expression + below
    if above.is_number or not below.is_number:
        return sp.Lt(below, above, evaluate=False)
    return sp.Gt(above, below, evaluate=False)


def without_implied(assumes: Iterable[sp.Basic]) -> list[sp.Basic]:
    """The assumptions, less those that follow from the rest.

    >>> a, b = sp.symbols("a b", real=True)
    >>> without_implied([a > 0, b > 0, a < b, a * b > -1])
    [a > 0, a < b]
    """
    kept = list({margin(each): each for each in assumes}.values())
    for assumption in kept[::-1]:
        others = [margin(each) for each in (*kept, *TAU_IS_A_LEVEL) if each is not assumption]
        if _follows(margin(assumption), others):
            kept.remove(assumption)
    return kept


def _follows(claim: sp.Expr, known: list[sp.Expr]) -> bool:
    """Whether claim > 0 surely holds where everything in `known` is positive."""
    positives = {
        s: sp.Dummy(positive=True) for s in claim.free_symbols if _follows_linearly(s, known)
    }
    return bool(claim.xreplace(positives).is_positive) or _follows_linearly(claim, known)


def _follows_linearly(claim: sp.Expr, known: list[sp.Expr]) -> bool:
    """Fourier and Motzkin: eliminate each product of symbols from known > 0 and −claim ≥ 0.

    The claim follows if that leaves a false statement about numbers.
    """
    rows = [(row, True) for row in known] + [(-claim, False)]
    unknowns = {key for row, _ in rows for key in row.as_coefficients_dict()} - {sp.S.One}
    for unknown in sp.ordered(unknowns):
        weighted = [(row.as_coefficients_dict().get(unknown, 0), row, s) for row, s in rows]
        rows = [(row, strict) for weight, row, strict in weighted if weight == 0]
        rows += [
            (up / a - down / b, up_strict or down_strict)
            for a, up, up_strict in weighted
            for b, down, down_strict in weighted
            if a > 0 > b
        ]
        rows = list(dict.fromkeys(rows))[:_MOST_ROWS]  # leaving rows out can only lose a proof
    return any(row.is_number and (row < 0 or (strict and row == 0)) for row, strict in rows)
