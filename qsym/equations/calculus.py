"""The delta calculus for a system: derivatives of its parts, and products of their steps.

Differentiating a part by θⱼ gives, beside the smooth function's own derivative, for each switch

    H(h) → hⱼ δ(h)        1 − H(h) → −hⱼ δ(h)        δ⁽ᵐ⁾(h) → hⱼ δ⁽ᵐ⁺¹⁾(h)

In a product of derivatives, each switch's steps and deltas then reduce by the rules of
`qsym.expansion.delta`, such as Hᵐδ = δ/(m + 1).
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import product
from math import comb
from typing import NamedTuple

import sympy as sp

from qsym.equations.switches import ABOVE, ABSENT, BELOW, DELTA, States
from qsym.equations.system import System
from qsym.expansion.delta import DELTAS, without_steps

# An equation, and the unknowns by which it is differentiated, in rising order.
Entry = tuple[int, ...]
Derivative = dict[States, dict[Entry, sp.Expr]]


@cache
def derivative(system: System, order: int) -> Derivative:
    """For each product of steps and deltas, the entries in which it has a factor."""
    if order == 0:
        parts = system.switched.parts.items()
        return {states: {(a,): e for a, e in enumerate(each) if e != 0} for states, each in parts}
    slopes = switch_gradients(system)
    found: Derivative = defaultdict(lambda: defaultdict(int))
    for states, entries in derivative(system, order - 1).items():
        for entry, smooth in entries.items():
            for j in range(entry[-1] if order > 1 else 0, system.k):
                found[states][*entry, j] += smooth.diff(system.unknowns[j])
                for i, state in enumerate(states):
                    if state != ABSENT:
                        after = (*states[:i], max(state + 1, DELTA), *states[i + 1 :])
                        sign = -1 if state == BELOW else 1
                        found[after][*entry, j] += sign * smooth * slopes[i][j]
    kept = {states: {k: e for k, e in each.items() if e != 0} for states, each in found.items()}
    return {states: entries for states, entries in kept.items() if entries}


@cache
def switch_gradients(system: System) -> list[list[sp.Expr]]:
    return [[h.diff(unknown) for unknown in system.unknowns] for h in system.switched.switches]


def has_delta(states: States) -> bool:
    return max(states, default=ABSENT) >= DELTA


class Reduced(NamedTuple):
    """weight × a product with one factor for each switch; in it δ² if it is `divergent`."""

    weight: sp.Rational
    states: States
    divergent: bool


def reduced(factors: Sequence[States]) -> Iterator[Reduced]:
    """A product of products of steps and deltas, as a sum in which no step multiplies its delta.

    >>> list(reduced([(ABOVE,), (BELOW,), (DELTA,)]))
    [Reduced(weight=1/6, states=(3,), divergent=False)]
    """
    for terms in product(*map(_one_switch, zip(*factors, strict=True))):
        weights, states, divergent = zip(*terms, strict=True) if terms else ((), (), ())
        yield Reduced(sp.prod(weights), states, any(divergent))


@cache
def _one_switch(states: tuple[int, ...]) -> list[tuple[sp.Rational, int, bool]]:
    above, below = states.count(ABOVE), states.count(BELOW)
    if not has_delta(states):
        return [] if above and below else [(sp.S.One, max(states), False)]
    deltas = tuple(states.count(DELTA + order) for order in range(len(DELTAS)))
    total = sp.expand(
        sum(
            (-1) ** m * comb(below, m) * without_steps(above + m, deltas, "exact")
            for m in range(below + 1)
        )
    )
    terms = [(total.coeff(delta, 1), DELTA + order, False) for order, delta in enumerate(DELTAS)]
    return [term for term in (*terms, (total.coeff(DELTAS[0], 2), DELTA, True)) if term[0]]
