"""What a statement takes for granted, checked by computation."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, pairwise
from math import inf, isnan, nan

import sympy as sp

from qsym.claims.expressions import DesignExpression
from qsym.claims.matrices import in_words
from qsym.core.errors import ConditionError, InputError, quoted, suggestion
from qsym.core.reader import plain_letters
from qsym.core.symbols import TAU, N, real_number
from qsym.model.design import Design
from qsym.moments.population import Population
from qsym.results.derivation import Derivation

EQUAL_SCALES, NO_INTERCEPT, EXOGENOUS = "equal scales", "no intercept", "exogenous regressors"
SYMMETRIC_ERROR, SYMMETRIC_REGRESSORS = "symmetric error", "symmetric regressors"
EVEN_N, ODD_N, ONE_COEFFICIENT = "even n", "odd n", "one coefficient"
INDEPENDENT_ROWS = "independent rows"

_OF_DESIGN = {
    EQUAL_SCALES: lambda design: design.scale == 1,
    ONE_COEFFICIENT: lambda design: design.k == 1,
    NO_INTERCEPT: lambda design: design.terms[0] != "intercept",
    EXOGENOUS: lambda design: not (design.shares_error or design.regressors.error_loadings),
    INDEPENDENT_ROWS: lambda design: not design.regressors.persistent,
}
_AS_COMPARISONS = {
    EVEN_N: ["frac(n/2) = 0"],
    ODD_N: ["frac(n/2) = 1/2"],
    SYMMETRIC_ERROR: [
        f"Qu(1/2) - Qu({p}) = Qu(1 - {p}) - Qu(1/2)" for p in (0.001, 0.03, 0.2, 0.4)
    ],
}
_SIGN = re.compile(r"[<>=!]=|[<>=≠]")
_EQUAL = 1e-9  # relative, and absolute beside a zero


@dataclass(frozen=True)
class Relation:
    """left < right, left <= right, left = right or left != right, in every entry."""

    left: DesignExpression
    sign: str
    right: DesignExpression

    def sides(
        self, population: Population, tau: sp.Rational | None, n: int
    ) -> list[tuple[float, float]]:
        left, right = (_numbers(side, population, tau, n) for side in (self.left, self.right))
        size = max(len(left), len(right))
        return list(zip(left * (size // len(left)), right * (size // len(right)), strict=True))

    def holds(self, population: Population, tau: sp.Rational | None, n: int) -> bool:
        try:
            return all(self._is_true(*pair) for pair in self.sides(population, tau, n))
        except ConditionError:  # as for a moment that is infinite
            return False

    def _is_true(self, left: float, right: float) -> bool:
        if isnan(left - right):
            return False
        is_less, is_same = left < right, is_equal(left, right)
        found = {"=": is_same, "!=": not is_same, "<": is_less and not is_same}
        return found.get(self.sign, is_less or is_same)


def is_equal(left: float, right: float) -> bool:
    size = max(abs(left), abs(right)) if left and right else 1.0
    return size < inf and abs(left - right) <= _EQUAL * size


def _numbers(
    side: DesignExpression, population: Population, tau: sp.Rational | None, n: int
) -> list[float]:
    if tau is None and side.expression.has(TAU):
        raise ConditionError("the design has no tau")
    entries = side.entries(population, tau).subs(N, n)
    numbers = [float(e) if e in (sp.oo, -sp.oo) else real_number(e) for e in entries]
    return [nan if number is None else number for number in numbers]


def phrase(assumption: str) -> str:
    return " ".join(assumption.lower().split())


def relations(assumption: str, where: Mapping[str, str], design: Design) -> list[Relation]:
    """The comparisons that an assumption comes to. A chain such as 0 < tau < 1/2 has several."""
    words = phrase(assumption)
    if words in _OF_DESIGN:
        return []
    if words == SYMMETRIC_REGRESSORS:
        return [each for text in _odd_moments(design) for each in _read(text, {}, design)]
    if words in _AS_COMPARISONS:
        return [each for text in _AS_COMPARISONS[words] for each in _read(text, {}, design)]
    return list(_read(assumption, where, design))


def _odd_moments(design: Design) -> Iterator[str]:
    """Those that a second-order formula can hold."""
    names = [term for term in design.terms if term != "intercept"]
    for order in (1, 3):
        for factors in combinations_with_replacement(names, order):
            yield f"E({'*'.join(factors)}) = 0"


def _read(assumption: str, where: Mapping[str, str], design: Design) -> Iterator[Relation]:
    text = plain_letters(assumption)
    signs = [
        sign
        for sign in _SIGN.finditer(text)
        if text.count("(", 0, sign.start()) == text.count(")", 0, sign.start())
    ]
    if not signs:
        phrases = [*_OF_DESIGN, *_AS_COMPARISONS, SYMMETRIC_REGRESSORS]
        raise InputError(
            f"the assumption {quoted(assumption)} is neither a comparison, such as E(x1) = 0, nor "
            f"a known phrase{suggestion(text, phrases)}"
        )
    starts, ends = [0, *(s.end() for s in signs)], [*(s.start() for s in signs), len(text)]
    sides = [
        DesignExpression(text[start:end].strip(), "in an assumption,", design, where)
        for start, end in zip(starts, ends, strict=True)
    ]
    for sign, (left, right) in zip(signs, pairwise(sides), strict=True):
        if len({left.shape, right.shape} - {None, (1, 1)}) > 1:
            shapes = f"{in_words(left.shape)} with {in_words(right.shape)}"
            raise InputError(f"the assumption {quoted(assumption)} compares {shapes}")
        written = {"==": "=", "≠": "!="}.get(sign[0], sign[0])
        if ">" in written:
            yield Relation(right, written.replace(">", "<"), left)
        else:
            yield Relation(left, written, right)


def is_met(
    assumption: str,
    where: Mapping[str, str],
    population: Population,
    tau: sp.Rational | None,
    n: int,
) -> bool:
    if check := _OF_DESIGN.get(phrase(assumption)):
        return check(population.design)
    found = relations(assumption, where, population.design)
    return all(relation.holds(population, tau, n) for relation in found)


def unmet(
    assumes: Sequence[str],
    where: Mapping[str, str],
    derivation: Derivation,
    tau: sp.Rational | None,
    n: int,
) -> list[str]:
    """Those of the assumptions that a design with numbers breaks, at this tau and n.

    >>> from qsym import derive, read_design
    >>> derivation = derive(read_design("exponential(1)", "t(5)"))
    >>> assumes = ["symmetric error", "even n", "E(x1^4) < inf", "E(x1^6) < inf"]
    >>> unmet(assumes, {}, derivation, sp.Rational(1, 2), 100)
    ['symmetric error', 'E(x1^6) < inf']
    """
    return [a for a in assumes if not is_met(a, where, derivation.population(tau), tau, n)]
