"""The terms that the delta calculus misses when the sum of a step score lives on a lattice."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError
from qsym.core.symbols import TAU, N, density_symbol
from qsym.expansion.networks import networks
from qsym.lattice.cells import cells_of
from qsym.lattice.fitted_rows import FittedRows
from qsym.lattice.kinds import (
    Lattice,
    discrete_directions,
    groups,
    has_fixed_sizes,
    lattice_of,
    whole_in_fixed_rows,
)
from qsym.lattice.order_statistics import OFFSET, bias_term, mse_term
from qsym.lattice.positions import DENOMINATOR, Position
from qsym.model.design import Design
from qsym.model.estimators import SolvedBy
from qsym.model.iv import IVOptions
from qsym.moments.population import Population

Term = Callable[..., sp.Expr]

_J = sp.Dummy("j", integer=True)


@dataclass
class LatticeTerm:
    value: sp.Matrix
    definitions: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)


def rank_term(design: Design, term: Term, power: int, at: Position) -> sp.Expr:
    """A term of the order statistic that the design's rank, type or tie rule takes."""
    if design.rank is not None:
        return term(power)
    rule = design.sample_quantile
    between = term(power, rule.weight(at.a)).subs(OFFSET, rule.shift - at.a)
    if rule.interpolates:
        return sp.expand(between)  # it has no ties, and its terms in a³ cancel
    return between + at.tie * sp.expand(_at_tie(design, term, power) - between.subs(at.a, 0))


def rank_definitions(design: Design, level: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
    if design.rank is not None:
        return {OFFSET: design.rank - N * level}
    return Position().definitions(level, design.sample_quantile)


def _at_tie(design: Design, term: Term, power: int) -> sp.Expr:
    rule = design.sample_quantile
    return term(power, rule.at_tie).subs(OFFSET, rule.shift)


def lattice_term(population: Population, quantity: str, n: int | None = None) -> LatticeTerm | None:
    """What to add to b or m2; None if nothing.

    Raises where the term is not known, and `NeedsSize` where it has no formula for every n.
    """
    design = population.design
    kind = lattice_of(design)
    if quantity == "b" and design.iv and design.estimator.solver is SolvedBy.LEAST_NORM:
        _require_symmetry(design, design.iv)
        return None
    if quantity == "m1" or kind is Lattice.NONE or population.method.convention == "wang":
        return None
    if kind is Lattice.GROUPS:
        return _group_term(population, quantity)
    if quantity == "b" and _bias_escapes(population):
        return None
    if design.regressors.persistent:
        raise ConditionError(
            "the sum of the scores lives on a lattice here, and the term that this adds is known "
            "only for independent rows"
        )
    if kind is Lattice.UNKNOWN:
        raise ConditionError(
            "the sum of the scores lives on a lattice here, and the term that this adds is known "
            "only for a score with one step and no instruments"
        )
    if not cells_of(design).are_whole:
        raise ConditionError(
            "a combination of the regressors is nearly a whole number in every row, so its lattice "
            "term holds at a small n and fades at a large one"
        )
    rows = FittedRows(population, n)
    return LatticeTerm(rows.bias() if quantity == "b" else rows.mse(), rows.definitions)


def mean_pair(moment: Callable[..., Any]) -> list[list[Any]]:
    """P: the mean of (x₁x₂′ + x₂x₁′)/2 over pairs of rows, weighted by f₁ f₂ det(x₁, x₂)².

    That weight has mean 2 det G, and the pair's expectation splits into one-row moments:
    `moment(a, b, ...)` is E[f x_a x_b ...].
    """

    def pair(a: int, b: int) -> Any:
        crossed = moment(a, 0, 0) * moment(b, 1, 1) + moment(a, 1, 1) * moment(b, 0, 0)
        return crossed - 2 * moment(a, 0, 1) * moment(b, 0, 1)

    weight = 2 * (moment(0, 0) * moment(1, 1) - moment(0, 1) ** 2)
    return [[pair(a, b) / weight for b in range(2)] for a in range(2)]


def _group_term(population: Population, quantity: str) -> LatticeTerm:
    """Each group's order statistic, less what the delta calculus gives an intercept alone."""
    design, level = population.design, population.target.score.level
    found, fixed = groups(design), has_fixed_sizes(design)
    positions = [
        Position(str(g) if design.k > 1 else "", group.share) for g, group in enumerate(found, 1)
    ]
    term, power = (bias_term, 1) if quantity == "b" else (mse_term, 2)
    if fixed:
        own = [rank_term(design, term, power, at) for at in positions]
        definitions = rank_definitions(design, level) if design.rank else {}
        for at in positions:
            definitions |= at.definitions(level, design.sample_quantile)
    else:
        own = [_mean_over_sizes(design, term, power)] * design.k
        definitions = Position().definitions(level)
    atoms = {density_symbol(j): population.error_factor((j + 1,)) for j in range(power + 1)}
    atoms[TAU] = level
    rows = sp.Matrix([group.x for group in found])
    to_coefficients = rows.inv() * sp.diag(*(group.scale / group.share for group in found))
    smooth = _intercept_alone(population, quantity)
    if quantity == "b":
        extra = sp.Matrix([value.xreplace(atoms) - smooth for value in own])
        return LatticeTerm(to_coefficients * extra, definitions)
    smooth_bias = _intercept_alone(population, "b")

    def entry(g: int, h: int) -> sp.Expr:
        if g == h:
            return own[g].xreplace(atoms) - smooth
        if fixed:
            both = sp.prod(rank_term(design, bias_term, 1, positions[i]) for i in (g, h))
        elif design.k == 2 and sp.expand(found[0].share + found[1].share) == 1:
            both = _mean_over_complementary_sizes(design)
        else:
            both = _mean_over_sizes(design, bias_term, 1) ** 2
        return both.xreplace(atoms) - smooth_bias**2

    extra = sp.Matrix(design.k, design.k, entry)
    return LatticeTerm(to_coefficients * extra * to_coefficients.T, definitions)


def _intercept_alone(population: Population, quantity: str) -> sp.Expr:
    return sp.Add(
        *(
            weight
            * sp.prod(population.error_factor(orders) for (orders,) in network.moments)
            / population.error_factor((1,)) ** len(network.edges)
            for network, weight in networks(quantity).items()
        )
    )


def _sum(expression: sp.Expr, first: sp.Expr, last: sp.Expr) -> sp.Expr:
    return sp.Add(*(c * _power_sum(m, first, last) for (m,), c in sp.Poly(expression, _J).terms()))


@cache
def _power_sum(power: int, first: sp.Expr, last: sp.Expr) -> sp.Expr:
    return (sp.bernoulli(power + 1, last + 1) - sp.bernoulli(power + 1, first)) / (power + 1)


def _mean_over_sizes(design: Design, term: Term, power: int) -> sp.Expr:
    """With tau = c/d, a random size N leaves {N tau} uniform on 0, 1/d, ..., (d − 1)/d."""
    between = sp.expand(term(power).subs(OFFSET, 1 - _J / DENOMINATOR))
    total = _at_tie(design, term, power) + _sum(between, sp.S.One, DENOMINATOR - 1)
    return sp.expand(total / DENOMINATOR)


def _mean_over_complementary_sizes(design: Design) -> sp.Expr:
    """The mean product of two groups' biases when their sizes sum to n."""
    position, d = Position(), DENOMINATOR
    whole, tied = position.a * d, _at_tie(design, bias_term, 1)

    def bias(residue: sp.Expr) -> sp.Expr:
        return bias_term(1).subs(OFFSET, 1 - residue / d)

    def sums(total: sp.Expr, first: sp.Expr) -> sp.Expr:
        return _sum(sp.expand(bias(_J) * bias(total - _J)), first, total - first)

    at_zero = tied**2 + sums(d, sp.S.One)
    elsewhere = 2 * tied * bias(whole) + sums(whole, sp.S.One) + sums(d + whole, whole + 1)
    return sp.expand((elsewhere + position.tie * (at_zero - elsewhere.subs(position.a, 0))) / d)


def _bias_escapes(population: Population) -> bool:
    """Whether b has no lattice term, as far as can be told without listing the lattice's lines.

    That is so if the constant is the only whole combination beside other columns, or if the tie
    rule is symmetric and tau Σ j is a multiple of 1/2 for each j that can reach b.
    """
    design, level = population.design, population.target.score.level
    count, has_constant = discrete_directions(design)
    if design.k > 1 and count == 1 and has_constant:
        return True
    if level is None or design.ties != "midpoint":
        return False
    if design.regressors.rows:
        totals = whole_in_fixed_rows(design).sum(axis=1)
        return all((2 * level * int(total)).is_Integer for total in totals)
    if design.k > 1:
        return True  # j reaches b only if it is 0 in some rows, and their count evens out the rest
    if design.has_instruments or design.iv:
        return False
    j = cells_of(design).values[:, 0]
    step = int(np.gcd.reduce(j - j[0]))
    return step == 1 or bool(level.is_Rational and (2 * (level * step).q * level * j[0]).is_Integer)


def _require_symmetry(design: Design, options: IVOptions) -> None:
    """The expansion gives the bias of a norm minimiser that leans to neither side."""
    if options.corner != "centre":
        raise ConditionError(
            "a single corner adds a bias of order 1/n that has no formula; the default rule "
            "does not"
        )
    if options.step == "none" and discrete_directions(design)[0]:
        raise ConditionError(
            "without the symmetric step, the mean of the sample moments adds a bias of order 1/n "
            "that has no formula; simulate --components measures it"
        )
