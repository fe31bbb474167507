"""The design of Lamarche (2024), section 4, and the probability limits of five estimators in it.

y = 1 + x + effect(u) d* + u, with d* = 1{0.1 + z + v ≥ 0}. A participant reports d = 1 only if
0.01 + 2 w + ε ≥ c. The paper leaves its non-normal joint laws open; here (u, v, ε) have the
error's law, centred at its mean, as margins of a Gaussian copula.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq, root
from scipy.special import ndtr, ndtri

from qsym.core.display import Step
from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import Floats
from qsym.laws.quadrature import panels
from qsym.laws.shape import Law
from qsym.model.design import Design
from qsym.model.estimators import LAMARCHE, Estimator, SolvedBy, estimator_in
from qsym.model.reading import read_design
from qsym.two_stage.base import (
    Limits,
    TwoStage,
    at_score,
    density,
    quantile,
    read_error,
    read_settings,
)
from qsym.two_stage.bivariate import Likelihood, bivariate_cdf, normal_density
from qsym.two_stage.first_stage import expect

PAPER = "Lamarche (2024)"

INTERCEPT, SLOPE = 1.0, 1.0
PARTICIPATION, REPORTING = (0.1, 1.0), (0.01, 2.0)

_RANGES = {
    "false_negatives": (0.0, 0.9), "false_positives": (0.0, 0.9), "effect": (-1e3, 1e3),
    "zeta_v": (-0.9, 0.9), "zeta_e": (-0.9, 0.9), "rho": (-0.9, 0.9),
}  # fmt: skip
_SCORES = np.linspace(-7.5, 7.5, 151)


@dataclass(frozen=True, eq=False)
class Lamarche(TwoStage):
    """`effect` is a constant, or None for the paper's exp(F(u) − 0.5) − 1.2.

    zeta_v, zeta_e and rho are the correlations of (u, v), (u, ε) and (v, ε).
    """

    error: Law
    estimator: Estimator
    false_negatives: float = 0.25
    false_positives: float = 0.0
    zeta_v: float = 0.3
    zeta_e: float = 0.2
    rho: float = 0.3
    effect: float | None = None
    nodes_per_panel: int = 12

    terms = ("intercept", "x1", "d")

    @property
    def summary(self) -> list[tuple[str, str]]:
        own = [
            (name, f"{value:g}") for name in _RANGES if (value := getattr(self, name)) is not None
        ]
        return [
            ("Design", LAMARCHE),
            ("Estimator", self.estimator.name),
            ("Error", self.error.text),
            *own,
        ]

    @property
    def correlation(self) -> Floats:
        return np.array(
            [[1, self.zeta_v, self.zeta_e], [self.zeta_v, 1, self.rho], [self.zeta_e, self.rho, 1]]
        )

    @cached_property
    def mean(self) -> float:
        return expect(self.error, lambda x: x, ()) if (self.error.tail_index or 0) > 1 else 0.0

    def effect_at(self, level: Floats) -> Floats:
        return np.exp(level - 0.5) - 1.2 if self.effect is None else self.effect + 0 * level

    def probit(self, index: Floats) -> Floats:
        """Φ⁻¹ of the probability that index + error ≥ 0."""
        return ndtri(self.error.shape.sf(self.error.standardise(self.mean - index))).clip(-30, 30)

    @cached_property
    def grid(self) -> tuple[Floats, Floats]:
        """A rule for z, and the same for w, with a panel's end at zero."""
        edges = np.array([-6.5, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5, 6.5])
        nodes, widths = (
            each.ravel() for each in panels(edges[:-1], edges[1:], self.nodes_per_panel)
        )
        weights = widths * normal_density(nodes)
        return nodes, weights / weights.sum()

    def indices(self, threshold: float) -> tuple[Floats, Floats]:
        """The probits of taking part, down a column of z, and of reporting, along a row of w."""
        nodes = self.grid[0]
        taking_part = self.probit(PARTICIPATION[0] + PARTICIPATION[1] * nodes)
        return taking_part[:, None], self.probit(REPORTING[0] + REPORTING[1] * nodes - threshold)

    @cached_property
    def threshold(self) -> float:
        """The c that gives the stated share of false negatives."""
        weights = self.grid[1]

        def excess(c: float) -> float:
            a, b = self.indices(c)
            return float(
                1
                - weights @ bivariate_cdf(a, b, self.rho) @ weights / (weights @ ndtr(a[:, 0]))
                - self.false_negatives
            )

        reach = 1e4 * (1 + self.error.shape.spread * float(self.error.scale))
        return brentq(excess, -reach, reach) if self.false_negatives else -np.inf

    def truth(self, tau: float) -> Floats:
        centre = quantile(self.error, tau) - self.mean
        return np.array([INTERCEPT + centre, SLOPE, self.effect_at(np.array(tau))])

    @cached_property
    def for_claims(self) -> Design:
        """What a stated formula speaks of: x1 is the regressor, and x2 the instrument z.

        The settings that the paper's assumptions restrict have names; `effect` only if constant.
        """
        known = {name: getattr(self, name) for name in ("effect", "zeta_v", "false_positives")}
        values = {name: value for name, value in known.items() if value is not None}
        return read_design(self.error, ["uniform(0, 1)", "normal(0, 1)"], values=values)

    @cached_property
    def _coarse(self) -> "Lamarche":
        return replace(self, nodes_per_panel=7)

    def limits(self, tau: float) -> Limits:
        """Checked against a coarser rule, since a narrow or kinked law is hard to integrate."""
        found = _limits(self, tau)
        error = np.abs(found.bias - _limits(self._coarse, tau).bias).max()
        if error > 1e-3 * max(np.abs(found.bias).max(), 1):
            raise ConditionError("the error's law is too narrow or too rough for the quadrature")
        notes = []
        if error > 1e-6:
            notes.append(
                f"The limits at tau = {tau:g} may be off by {error:.0e}, from the quadrature."
            )
        if found.published and (self.effect != 0 or self.zeta_v):
            notes.append(
                f"This design is outside the assumptions of {PAPER}, so it is no test of his "
                "theorem: to the letter, his A3 needs effect = 0 and zeta_v = 0."
            )
        return replace(found, notes=tuple(notes))

    def steps(self) -> list[Step]:
        text = (
            "The limit solves E[h (1{y <= a + c r} - tau)] = 0 for (a, c), where r is what "
            "the estimator "
            "puts for the treatment, and h is (1, r), or (1, z) if it uses z as an "
            "instrument. The fitted "
            "probability of qrem and 3sqr comes from maximising the expected likelihood."
        )
        return [Step("Population moment conditions", text, ())]


def read_lamarche(error: Any, estimator: str | None, values: Mapping[str, Any]) -> Lamarche:
    chosen = estimator_in(LAMARCHE, estimator or "qrem")
    settings: dict[str, Any] = read_settings(values, _RANGES)
    design = Lamarche(read_error(error, values, _RANGES), chosen, **settings)
    if np.linalg.eigvalsh(design.correlation)[0] < 0.02:
        raise InputError(
            "zeta_v, zeta_e and rho make a correlation matrix that is singular, or nearly so"
        )
    return design


@cache
def _cells(design: Lamarche) -> dict[tuple[int, int], CubicSpline]:
    """For each (d*, d): the probability of that pair and of u's score being below s, at each z."""
    a, b = design.indices(design.threshold)
    spread_v, spread_e = np.sqrt(1 - design.zeta_v**2), np.sqrt(1 - design.zeta_e**2)
    given = (design.rho - design.zeta_v * design.zeta_e) / (spread_v * spread_e)
    scores = _SCORES[:, None, None]
    a, b = (a + design.zeta_v * scores) / spread_v, (b + design.zeta_e * scores) / spread_e
    taking_part, reported = ndtr(a[..., 0]), bivariate_cdf(a, b, given) @ design.grid[1]
    chances = {(1, 1): reported, (1, 0): taking_part - reported}
    chances |= {
        (0, 1): (1 - taking_part) * design.false_positives,
        (0, 0): (1 - taking_part) * (1 - design.false_positives),
    }
    return {
        pair: CubicSpline(_SCORES, p * normal_density(_SCORES)[:, None]).antiderivative()
        for pair, p in chances.items()
    }


@cache
def fitted_probability(design: Lamarche) -> Floats:
    """The limit of Φ(z′ϑ̂) at each z: the true probability only if the first step is right."""
    nodes, weights = design.grid
    a, b = design.indices(design.threshold)
    reported = bivariate_cdf(a, b, design.rho) + (1 - ndtr(a)) * design.false_positives
    Z, W = (
        np.column_stack([np.ones(grid.size), grid.ravel()])
        for grid in np.meshgrid(nodes, nodes, indexing="ij")
    )
    likelihood = Likelihood(reported.ravel().clip(0, 1), Z, W, np.outer(weights, weights).ravel())
    parameters, converged = likelihood.maximise()
    if not converged:
        raise ConditionError(
            "the first step's expected likelihood has no maximum, so there is no limit"
        )
    return ndtr(parameters[0] + parameters[1] * nodes)


@cache
def _limits(design: Lamarche, tau: float) -> Limits:
    (z, weights), cells = design.grid, _cells(design)
    fine = np.linspace(_SCORES[0], _SCORES[-1], 30_001)
    errors = at_score(design.error, fine) - design.mean
    outcomes = [errors, errors + design.effect_at(ndtr(fine))]
    solver, fixed = design.estimator.solver, None  # what stands for the treatment, at each z
    if solver is SolvedBy.REDUCED_FORM:
        fixed = 1.0 * (z >= 0)
    elif solver in (SolvedBy.PROBABILITY, SolvedBy.INSTRUMENTED_PROBABILITY):
        fixed = fitted_probability(design)
    uses_z = solver in (SolvedBy.INSTRUMENTED_PROBABILITY, SolvedBy.INVERSE_QUANTILE)

    def conditions(guess: Floats) -> Floats:
        total = np.zeros(2)
        for (truly, seen), spline in cells.items():
            regressor = seen + 0 * z if fixed is None else fixed
            scores = np.interp(guess[0] + guess[1] * regressor, outcomes[truly], fine)
            excess = weights * (np.diagonal(spline(scores)) - tau * spline(_SCORES[-1]))
            total += excess.sum(), excess @ (z if uses_z else regressor)
        return total

    truth = design.truth(tau)[[0, 2]] - [INTERCEPT, 0]
    solution = root(conditions, truth)
    if not np.abs(solution.fun).max() < 1e-9:
        raise ConditionError(
            "the population moment conditions have no solution that could be found"
        )
    gap = np.where(np.abs(solution.x - truth) > 1e-6, solution.x - truth, 0.0)
    unknown = np.full(3, np.nan)
    consistent = np.array([np.nan, 0.0, 0.0]), unknown
    claimed = {PAPER: consistent} if solver is SolvedBy.PROBABILITY else {}
    figures = {"threshold": design.threshold} if design.false_negatives else {}
    variance = unknown.copy()
    if design.effect == 0 and solver is SolvedBy.PROBABILITY:
        variance[2] = _variance_with_no_effect(design, tau)
    return Limits(design.truth(tau), np.array([gap[0], 0.0, gap[1]]), variance, figures, claimed)


def _variance_with_no_effect(design: Lamarche, tau: float) -> float:
    """The first step's error is multiplied by the effect, so a plain quantile regression's."""
    fitted, weights = fitted_probability(design), design.grid[1]
    spread = weights @ fitted**2 - (weights @ fitted) ** 2
    height = density(design.error, quantile(design.error, tau))
    return float(tau * (1 - tau) / (height**2 * spread))
