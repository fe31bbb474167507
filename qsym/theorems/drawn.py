"""Stand-ins for laws that are left open, with moments that satisfy no relation by accident.

Two formulas in the moments are the same function if they agree at moments drawn at random
(Schwartz 1980). So a regressor with no law gets a few values and weights that are arbitrary
fractions, and its moments are exact. It is still treated as continuous.
"""

from dataclasses import dataclass, field, replace
from functools import cache
from itertools import combinations, product
from random import Random

import sympy as sp

from qsym.core.symbols import DIGITS
from qsym.laws.discrete import AnyShape
from qsym.laws.shape import Law
from qsym.model.design import Design
from qsym.model.regressors import Powers, Regressors, Weight
from qsym.moments.target import Target

Support = list[tuple[dict[sp.Symbol, sp.Rational], sp.Rational]]
Key = tuple[int, str, str]  # a moment's order, what it is of, and its weight

_VALUES, _JOINT_VALUES, _FEWEST_VALUES = 7, 12, 3


@dataclass(frozen=True)
class Draw:
    """`fixed` moments and densities replace the drawn ones, so that an assumed equation holds.

    `seen` has each of those that has been asked for.
    """

    seed: int
    fixed: dict[Key, sp.Expr] = field(default_factory=dict)
    seen: dict[Key, sp.Expr] = field(default_factory=dict)

    def value(self, key: Key, drawn: sp.Expr) -> sp.Expr:
        return self.seen.setdefault(key, self.fixed.get(key, drawn))

    def fixing(self, key: Key, value: sp.Expr) -> "Draw":
        return Draw(self.seed, self.fixed | {key: value})


def with_drawn_regressors(design: Design, draw: Draw, joint: bool, positive: bool) -> Design:
    """`joint` ones depend on each other, and `positive` ones suit any scale that was typed."""
    if not any(map(_is_open, design.regressors.laws.values())):
        return design
    return replace(design, regressors=_Drawn(design.regressors, draw, joint, positive))


def _is_open(law: Law) -> bool:
    return isinstance(law.shape, AnyShape)


class _Drawn(Regressors):
    def __init__(self, real: Regressors, draw: Draw, joint: bool, positive: bool) -> None:
        self._open = [v for v, law in real.laws.items() if _is_open(law)]
        # A link of any size keeps the variables' moments from being split into products.
        links = {frozenset(pair): 0.5 for pair in combinations(self._open, 2) if joint}
        super().__init__(real.laws, real.stated_correlations | links, real.rows)
        self._real, self._draw, self._joint, self._positive = real, draw, joint, positive
        self._support, self._weights = cache(self._new_support), cache(self._new_weights)

    def _values(self, variable: sp.Symbol, count: int) -> list[sp.Rational]:
        """Mostly above zero for an even seed, and mostly below for an odd one."""
        numbers = Random(f"{self._draw.seed} {variable}").sample(range(1, 90), count)
        sign = (-1) ** self._draw.seed
        shifted = [j if self._positive else sign * (j - 30) or 91 for j in numbers]
        law = self.laws[variable]
        return [law.loc + law.scale * sp.Rational(j, 31) for j in shifted]

    def _chances(self, label: object, count: int) -> list[sp.Rational]:
        numbers = Random(f"{self._draw.seed} chances of {label}").choices(range(1, 30), k=count)
        return [sp.Rational(number, sum(numbers)) for number in numbers]

    def _new_support(self, variables: tuple[sp.Symbol, ...]) -> Support:
        if self._joint:
            count = max(_JOINT_VALUES, 2 * len(self._open))
            rows = zip(*(self._values(v, count) for v in variables), strict=True)
            pairs = zip(rows, self._chances("all", count), strict=True)
            return [(dict(zip(variables, row, strict=True)), chance) for row, chance in pairs]
        count = _VALUES if len(self._open) < 4 else _FEWEST_VALUES
        each = [
            zip(self._values(v, count), self._chances(v, count), strict=True) for v in variables
        ]
        return [
            (dict(zip(variables, (x for x, _ in row), strict=True)), sp.prod(p for _, p in row))
            for row in product(*each)
        ]

    def _new_weights(self, variables: tuple[sp.Symbol, ...], factor: sp.Expr) -> list[sp.Expr]:
        values = (chance * factor.xreplace(point) for point, chance in self._support(variables))
        return [v.evalf(DIGITS) if v.is_number and not v.is_Rational else v for v in values]

    def _new_cluster_moment(self, powers: Powers, weight: Weight | None) -> sp.Expr:
        drawn = tuple(v for v, _ in powers if v in self._open)
        if not drawn or (weight is not None and weight.expression is None):
            return super()._new_cluster_moment(powers, weight)
        factor = weight.expression if weight else sp.S.One
        stated = sp.prod((v - self.centres[v]) ** m for v, m in powers if v not in drawn)
        terms = (
            value * sp.prod(point[v] ** m for v, m in powers if v in drawn)
            for (point, _), value in zip(
                self._support(drawn), self._weights(drawn, factor), strict=True
            )
        )
        total = sp.Add(*terms)
        if len(drawn) < len(powers):
            total = self._real.expect(sp.Add(*(t * stated for t in sp.Add.make_args(total))))
        return self._draw.value((sum(m for _, m in powers), str(powers), str(factor)), total)


class DrawnTarget(Target):
    """A real law, whose density's derivatives at the target can be fixed."""

    def __init__(self, design: Design, tau: sp.Rational | None, draw: Draw) -> None:
        super().__init__(design, tau)
        self._draw = draw

    def density(self, order: int, at: sp.Expr = sp.S.Zero) -> sp.Expr:
        value = super().density(order, at)
        return self._draw.value((order, "f", ""), value) if at == 0 else value
