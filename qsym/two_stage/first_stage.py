"""The limit and influence function of a first-stage estimator, from its estimating equations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats, U, named, vectorised
from qsym.laws.shape import Law
from qsym.two_stage.base import density, quantile

LOW, HIGH, LOCATION, SHARE = map(named, ("a", "b", "T", "mu"))

# Each estimating function of (T, a, b) below a, between a and b, and above b. The first is T's.
# Least squares is no trimming at all; for a quantile, a and b meet at T.
_EQUATIONS = {
    "ls": {LOCATION: (U - LOCATION,) * 3},
    "trimmed": {
        LOCATION: (0, U - LOCATION, 0),
        LOW: (SHARE - 1, SHARE, SHARE),
        HIGH: (-SHARE, -SHARE, 1 - SHARE),
    },
    "qr": {LOW: (SHARE - 1, SHARE, SHARE)},
}
FIRST_STAGES = tuple(_EQUATIONS)

_F_LOW, _F_HIGH = map(named, ("f_a", "f_b"))


@cache
def influence_formula(stage: str) -> tuple[sp.Expr, ...]:
    """The influence function below, between and above the cuts: the first row of −J⁻¹ m.

    J is the derivative of E m, by Leibniz's rule: moving a cut trades one piece for the next.

    >>> influence_formula("trimmed")[1]
    (T*(2*mu - 1) - a*mu - b*mu + u)/(1 - 2*mu)
    """
    equations = _EQUATIONS[stage]
    masses = (SHARE, 1 - 2 * SHARE, SHARE)

    def derivative(pieces: tuple, unknown: sp.Symbol) -> sp.Expr:
        low, middle, high = map(sp.S, pieces)
        moved = {
            LOW: (low - middle).subs(U, LOW) * _F_LOW,
            HIGH: (middle - high).subs(U, HIGH) * _F_HIGH,
        }
        inside = sum(
            mass * piece.diff(unknown)
            for mass, piece in zip(masses, (low, middle, high), strict=True)
        )
        return inside + moved.get(unknown, 0)

    jacobian = sp.Matrix(
        [[derivative(pieces, x) for x in equations] for pieces in equations.values()]
    )
    by_region = -jacobian.inv()[0, :] * sp.Matrix(list(equations.values()))
    fractions = (sp.fraction(sp.cancel(entry)) for entry in by_region)
    return tuple(
        sp.collect(-top, LOCATION) / -bottom if bottom.has(SHARE) else top / bottom
        for top, bottom in fractions
    )


def influence_function(stage: str) -> Callable[..., Floats]:
    """A NumPy function of the value, T, a, b, mu and the density at a."""
    low, middle, high = influence_formula(stage)
    formula = sp.Piecewise((low, U < LOW), (middle, U <= HIGH), (high, True))
    return _compiled(formula)


@cache
def _compiled(formula: sp.Expr) -> Callable[..., Floats]:
    return vectorised(formula, U, LOCATION, LOW, HIGH, SHARE, _F_LOW)


@dataclass(frozen=True)
class FirstStage:
    """One estimator under one law: its limit, where its influence has kinks, and that influence."""

    limit: float
    cuts: tuple[float, ...]
    influence: Callable[[Floats], Floats]


def expect(law: Law, function: Callable[[Floats], Floats], cuts: tuple[float, ...]) -> float:
    nodes, weights = law.shape.quadrature.rule(law.standardise(np.array(cuts)))
    return float(weights @ function(law.place(nodes)))


def has_variance(law: Law) -> bool:
    """A tail index just above 2 leaves much of the variance beyond the quadrature's reach."""
    return (law.tail_index or 0) > 2.35


def first_stage(law: Law, stage: str, share: float) -> FirstStage:
    """`share` is what is trimmed from each end, or the quantile's level."""
    low = quantile(law, share)
    high = low if stage == "qr" else quantile(law, 1 - share)
    if stage == "ls" and not has_variance(law):
        raise ConditionError(
            f"least squares needs a finite variance; that of {law.text} is infinite, or too nearly "
            "so to compute"
        )
    limit = low
    if stage != "qr":
        # Its equation is linear in T.
        pieces = _EQUATIONS[stage][LOCATION]
        equation = vectorised(
            sp.Piecewise((pieces[0], low > U), (pieces[1], high >= U), (pieces[2], True)),
            U,
            LOCATION,
        )
        at_zero = expect(law, lambda x: equation(x, 0.0), (low, high))
        at_one = expect(law, lambda x: equation(x, 1.0), (low, high))
        limit = at_zero / (at_zero - at_one)
    function, height = influence_function(stage), density(law, low)
    return FirstStage(limit, (low, high), lambda x: function(x, limit, low, high, share, height))


def published_trimmed_stage(law: Law, share: float) -> FirstStage:
    """As Kim and Muller (2020) print it: the winsorised mean, and the error less that mean."""
    low, high = quantile(law, share), quantile(law, 1 - share)
    limit = expect(law, lambda x: x * (low < x) * (x < high), (low, high)) + share * (low + high)
    return FirstStage(limit, (low, high), lambda x: x - limit)
