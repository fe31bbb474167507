"""Weighted points that stand for the law of one variable, or of a few."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import sympy as sp
from scipy.optimize.elementwise import find_root
from scipy.special import expit, log_ndtr, ndtri

from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.equations.row import Row, Values
from qsym.laws.quadrature import gauss_rule
from qsym.laws.shape import Law


@dataclass(frozen=True)
class Grade:
    """How fine a rule is. Two grades differ in every respect, so their gap shows any error.

    Attributes:
        order: The nodes in a panel.
        reach: The logit of the furthest tail probability.
        outer: The most points for all variables but the pivot.
        nodes: The most nodes of a Gauss rule.
        spare: Nodes beyond a polynomial's degree.
        margin: How near, relatively, a node may be to an end of the support.
    """

    order: int
    reach: float
    outer: int
    nodes: int
    spare: int
    margin: float


ROUGH = Grade(5, 29, 100, 10, 0, 1e-10)
COARSE = Grade(9, 110, 1100, 18, 2, 1e-12)
FINE = Grade(12, 230, 3200, 24, 3, 1e-15)
FAR = replace(COARSE, reach=FINE.reach, margin=FINE.margin)  # it adds nothing but the tails
DENSE = replace(COARSE, outer=1600, nodes=40), replace(FINE, order=10, reach=150, nodes=56)


@dataclass(frozen=True)
class Points:
    values: Values
    weights: Floats

    def where(self, kept: np.ndarray | slice) -> "Points":
        return Points({v: each[kept] for v, each in self.values.items()}, self.weights[kept])

    def times(self, other: "Points") -> "Points":
        """The joint law of two independent sets of variables."""
        i, j = np.indices((self.weights.size, other.weights.size)).reshape(2, -1)
        first, second = self.where(i), other.where(j)
        return Points({**first.values, **second.values}, first.weights * second.weights)


NO_VARIABLES = Points({}, np.ones(1))


def zero_between(
    function: Callable[..., Floats], low: Floats, high: Floats, *args: Floats
) -> Floats:
    with np.errstate(all="ignore"):
        at_low, at_high = function(low, *args), function(high, *args)
        secant = low + (high - low) * at_low / (at_low - at_high)
        if (np.abs(function(secant, *args)) <= 1e-14 * np.abs(at_high - at_low)).all():
            return secant  # the function is linear, as it mostly is
        found = find_root(function, (low, high), args=args, tolerances={"fatol": 0.0}).x
    return np.where(np.isfinite(found), found, low)


def on_panels(variable: sp.Symbol, law: Law, cuts: Floats, grade: Grade) -> Points:
    nodes, weights = panel_rule(law, cuts, grade)
    return Points({variable: nodes}, weights).where(weights > 0)


def joined_if_few(points: Points, more: Points) -> Points:
    if points.weights.size * more.weights.size > 4 * FINE.outer:
        raise ConditionError("a row has too many random variables for its moments to be integrated")
    return points.times(more)


def panel_rule(law: Law, cuts: Floats, grade: Grade) -> tuple[Floats, Floats]:
    shape = law.shape
    nodes, weights = shape.quadrature.rule(law.standardise(cuts), grade.order, grade.reach)
    for end in (float(end) for end in shape.support if end.is_finite):
        weights = np.where(np.abs(nodes - end) > grade.margin * abs(end), weights, 0.0)
    return law.place(nodes), weights


def gauss_points(variable: sp.Symbol, law: Law, size: int, grade: Grade) -> Points:
    nodes, weights = _gauss_nodes(law, size, grade)
    return Points({variable: nodes}, weights)


@lru_cache(maxsize=256)
def _gauss_nodes(law: Law, size: int, grade: Grade) -> tuple[Floats, Floats]:
    nodes, weights = panel_rule(law, np.empty(0), grade)
    kept = weights > expit(-max(grade.reach / 2.3, ROUGH.reach))
    return gauss_rule(nodes[kept], weights[kept], size)


def hermite_points(row: Row, linked: list[sp.Symbol], size: int) -> Points:
    """Variables joined by a Gaussian copula: Gauss-Hermite points in their probits."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(size)
    points = NO_VARIABLES
    for variable in linked:
        points = joined_if_few(points, Points({variable: nodes}, weights / weights.sum()))
    root = np.linalg.cholesky(row.system.regressors.correlation(linked))
    probits = dict(zip(linked, root @ list(points.values.values()), strict=True))
    logits = {v: log_ndtr(p) - log_ndtr(-p) for v, p in probits.items()}
    values = {v: row.laws[v].place(row.laws[v].shape.at_logit(logits[v])) for v in linked}
    return Points(values, points.weights)


def to_probit(law: Law, values: Floats) -> Floats:
    if law.shape.discrete:
        return np.zeros(values.shape)
    with np.errstate(all="ignore"):
        logit = law.shape.logit(law.standardise(values)).clip(-700, 700)
    return -np.sign(logit) * ndtri(expit(-np.abs(logit)))


@lru_cache(maxsize=256)
def scan_of(law: Law, reach: float) -> Floats:
    """Points between which a function is taken to have at most one zero."""
    edges = law.shape.quadrature.edges
    edges = edges[np.abs(edges) <= reach]
    logits = np.unique(np.linspace(edges[:-1], edges[1:], 5))
    return np.unique(law.place(law.shape.at_logit(logits)))


def spread_out(count: int, dimensions: int) -> Floats:
    """Points that fill the unit cube evenly, one in each row: a lattice with irrational steps."""
    steps = np.sqrt([float(sp.prime(j + 1)) for j in range(dimensions)])
    return np.arange(1.0, count + 1)[:, None] * steps % 1


def typical_rows(laws: dict[sp.Symbol, Law], count: int) -> dict[sp.Symbol, Floats]:
    """Rows all over the laws, as if those were independent."""
    return dict(zip(laws, _typical(tuple(laws.values()), count), strict=True))


@lru_cache(maxsize=32)
def _typical(laws: tuple[Law, ...], count: int) -> list[Floats]:
    levels = zip(laws, spread_out(count, len(laws)).T, strict=True)
    return [law.place(law.shape.ppf(p)) for law, p in levels]
