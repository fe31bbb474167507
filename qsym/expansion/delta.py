"""The delta calculus: expectations of products of a score's derivatives.

With t = x'(beta - beta0) - u, the score of one row is z g(t), where g(t) = -psi(-t). A product
of derivatives of g is named by their orders: (0, 0, 1) is g g g'. Its expectation is a
`Functional` of the error's density. SymPy's own `DiracDelta` is not used: its integrals are
unreliable, and it has no rule for a step times a delta.

A score with a cusp, such as |u|^(1/2), has derivatives that no rule for deltas covers. There they
are put on the density: the j-th derivative of M(t) = E g(t)^k is E[g^k R_j], with R_j = f⁽ʲ⁾/f.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cache
from math import comb

import sympy as sp

from qsym.algebra.pieces import Pieces
from qsym.core.errors import InputError, choice
from qsym.core.symbols import U, named
from qsym.model.scores import Score

Orders = tuple[int, ...]
Points = dict[tuple[sp.Expr, int], sp.Expr]

T = sp.Symbol("t")  # without assumptions, so that it is no parameter of the user
STEP = sp.Symbol("H")
DELTAS = sp.symbols("delta delta' delta''", seq=True)
RATIOS = (sp.S.One, *sp.symbols("R1:4", finite=True))  # R_j, at the error u

CONVENTIONS = ("exact", "wang")
ROUTES = ("delta", "smooth")
STEP_AT_ZERO = {"H(0) = 0": 0, "H(0) = 1": 1}  # two more conventions, which only a slip uses


@dataclass(frozen=True)
class Method:
    """How the expectations are taken.

    Attributes:
        convention: "exact" uses H^m delta = delta / (m + 1). "wang" sets H^2 = H next to a
            delta too, as Wang (2018) does; it is wrong, and is there to reproduce his formulas.
        route: "delta" applies those rules. "smooth" differentiates M_j(t) = E g(t)^j instead.
    """

    convention: str = "exact"
    route: str = "delta"

    def __post_init__(self) -> None:
        choice(self.convention, CONVENTIONS, "convention")
        choice(self.route, ROUTES, "route")
        if self.convention == "wang" and self.route == "smooth":
            raise InputError("Wang's convention is a rule for deltas, so it needs the delta route")


@dataclass(frozen=True, eq=False)
class Functional:
    """E regular(u) + Σ points[c, j] f⁽ʲ⁾(c) + Σ divergent[c] E δ(u − c)².

    `regular` is a polynomial in the symbols `psi_symbol(j)`, the ordinary derivatives of the
    score, in u and in `RATIOS`. `rules` records each rewriting that led here.
    """

    regular: sp.Expr
    points: Points
    divergent: dict[sp.Expr, sp.Expr] = field(default_factory=dict)
    rules: tuple[tuple[sp.Expr, sp.Expr], ...] = ()

    @staticmethod
    def density(order: int) -> "Functional":
        """A derivative of the density at the target."""
        return Functional(sp.S.Zero, {(sp.S.Zero, order): sp.S.One})

    def times_power(self, power: int) -> "Functional":
        """The functional with u^power inside the expectation, by Leibniz's rule."""
        points: Points = defaultdict(int)
        for (at, order), weight in self.points.items():
            _add_leibniz(points, weight * U**power, at, order)
        regular = self.regular * U**power
        for order, ratio in enumerate(RATIOS[1:], 1):
            for j in range(1, order + 1):
                factor = comb(order, j) * (U**power).diff(U, j) * RATIOS[order - j]
                regular += self.regular.coeff(ratio) * factor
        return Functional(regular, _nonzero(points))


def g_product(orders: Orders) -> sp.Expr:
    """For print: (0, 0, 1) is g² g′."""
    return sp.prod(named("g" + "'" * j) for j in orders)


def psi_symbol(order: int) -> sp.Symbol:
    return sp.Symbol(f"psi{order or ''}", real=True)


def regular_pieces(score: Score, regular: sp.Expr) -> Pieces:
    """A regular part as a function of u."""
    return score.psi.with_parts(
        [regular.xreplace({psi_symbol(j): p.diff(U, j) for j in range(4)}) for p in score.psi.parts]
    )


def local_forms(score: Score) -> dict[sp.Expr, list[sp.Expr]]:
    """g and its three derivatives near each break u = c, with H the step at t = -c."""
    forms: dict[sp.Expr, list[sp.Expr]] = {}
    if score.cusps:
        return forms
    for at, left, right in zip(
        score.psi.breaks, score.psi.parts, score.psi.parts[1:], strict=False
    ):
        before, after = -right.subs(U, -T), -left.subs(U, -T)
        derivatives = [before + STEP * sp.factor_terms(sp.expand(after - before))]
        for _ in range(3):
            chain = zip((T, STEP, *DELTAS[:2]), (1, *DELTAS), strict=True)
            derivatives.append(sp.Add(*(derivatives[-1].diff(a) * b for a, b in chain)))
        forms[at] = derivatives
    return forms


@cache
def expectation(score: Score, orders: Orders, method: Method) -> Functional:
    """E of the product of g's derivatives of these orders.

    >>> from qsym.model.estimators import ESTIMATORS
    >>> expectation(ESTIMATORS["qr"].score, (0, 0, 1), Method()).points
    {(0, 0): tau**2 - tau + 1/3}
    """
    if method.route == "smooth" or score.cusps:
        return _from_smooth_moments(score, orders)
    points: Points = defaultdict(int)
    divergent: dict[sp.Expr, sp.Expr] = defaultdict(int)
    rules = {}
    for at, derivatives in local_forms(score).items():
        product = sp.Poly(sp.prod(derivatives[j] for j in orders), STEP, *DELTAS)
        for powers, smooth in product.terms():
            if not any(powers[1:]):
                continue
            term = sp.prod(a**b for a, b in zip(product.gens, powers, strict=True))
            reduced = without_steps(powers[0], powers[1:], method.convention)
            if reduced != term:
                rules[term] = reduced
            divergent[at] += reduced.coeff(DELTAS[0], 2) * smooth.subs(T, -at)
            for order, delta in enumerate(DELTAS):
                # By parts: E φ(t) δ⁽ʲ⁾(t + c) = (d/du)ʲ [φ(−u) f(u)] at u = c.
                _add_leibniz(points, reduced.coeff(delta, 1) * smooth.subs(T, -U), at, order)
    return Functional(_regular(orders), _nonzero(points), _nonzero(divergent), tuple(rules.items()))


def without_steps(steps: int, deltas: tuple[int, ...], convention: str) -> sp.Expr:
    """H^steps times a product of deltas, without H: only the chain rule is used."""
    if convention in STEP_AT_ZERO and steps:
        return STEP_AT_ZERO[convention] * without_steps(0, deltas, convention)
    if convention == "wang":
        steps = min(steps, 1)
    if deltas == (1, 0, 0):
        return DELTAS[0] / (steps + 1)
    if deltas == (0, 1, 0) and steps == 1:
        return DELTAS[1] / 2 - DELTAS[0] ** 2
    assert steps == 0, "no other product arises at second order"
    return sp.prod(delta**power for delta, power in zip(DELTAS, deltas, strict=True))


def _regular(orders: Orders) -> sp.Expr:
    return sp.prod((-1) ** (j + 1) * psi_symbol(j) for j in orders)


def _add_leibniz(points: Points, factor: sp.Expr, at: sp.Expr, order: int) -> None:
    """Add the derivative of factor(u) f(u) at a point."""
    for j in range(order + 1):
        points[at, order - j] += comb(order, j) * factor.diff(U, j).subs(U, at)


def _nonzero(terms: dict) -> dict:
    expanded = {key: sp.expand(value) for key, value in terms.items()}
    return {key: value for key, value in expanded.items() if value != 0}


def smooth_moment(score: Score, power: int, order: int) -> Functional:
    """The derivative of M(t) = E g(t − u)^power at 0, by Leibniz's rule for moving limits."""
    regular = (-psi_symbol(0)) ** power
    if score.cusps:
        return Functional(regular * RATIOS[order], {})
    points: Points = defaultdict(int)
    for done in range(order):
        parts = regular_pieces(score, regular).parts
        for at, left, right in zip(score.psi.breaks, parts, parts[1:], strict=False):
            points[at, order - 1 - done] += (left - right).subs(U, at)
        regular = -sum(regular.diff(psi_symbol(j)) * psi_symbol(j + 1) for j in range(3))
    return Functional(sp.expand(regular), _nonzero(points))


def _from_smooth_moments(score: Score, orders: Orders) -> Functional:
    """The second route. g g'' + g'² is M₂''/2, and only that sum enters, so (1, 1) carries it."""
    if orders == (0, 2):
        return Functional(sp.S.Zero, {})
    moment = smooth_moment(score, len(orders), sum(orders))
    share = len(orders) if any(orders) else 1
    points = {key: value / share for key, value in moment.points.items()}
    return Functional(moment.regular / share, _nonzero(points))


def routes_agree(score: Score, convention: str = "exact") -> bool:
    """Whether both routes give the same value to everything that the MSE needs."""
    alone: list[Orders] = [(0, 0), (1,), (2,), (3,), (0, 1), (0, 0, 0), (0, 0, 1)]
    together: list[Orders] = [(1, 1), (0, 2)]
    for group in [[orders] for orders in alone] + [together]:
        gaps: dict[object, sp.Expr] = defaultdict(int)
        for sign, method in ((1, Method(convention)), (-1, Method(route="smooth"))):
            for functional in (expectation(score, orders, method) for orders in group):
                gaps["regular"] += sign * functional.regular
                for key, value in functional.points.items():
                    gaps[key] += sign * value
        if any(gap.equals(0) is False for gap in _nonzero(gaps).values()):
            return False
    return True
