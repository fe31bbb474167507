"""Feasible estimates of the bias. Each gives its parts, reps by k, and NaN where it fails."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from qnum.inference import bootstrap, local
from qnum.inference.covariances import EMPTY_WINDOW, TOO_FEW_DRAWS
from qnum.inference.fitted import ESTIMATORS, Fitted
from qnum.inference.plugin import ErrorFactors, SampleExpansion, row_factors
from qnum.inference.settings import Settings
from qnum.sample_moments import (
    finite_differences,
    inverted,
    moments,
    spread,
    times,
    window_density,
    window_slope,
)
from qsym.core.symbols import Floats
from qsym.laws.shape import Law
from qsym.model.reading import read_design
from qsym.moments.population import Population
from qsym.results import fgw
from qsym.results.derivation import derive, read_tau

Parts = dict[str, Floats]


def _moment_part(fit: Fitted, inverse: Floats) -> Floats:
    """G⁻¹(ĝ − ĝ*)/2: what is left of the sample moments, which holds the lattice term."""
    return fit.in_units(
        times(inverse, moments(fit.residuals, fit.data.white[1], fit.estimator.tau, 0.5))
    )


def _fgw(fit: Fitted, settings: Settings) -> Parts:
    """FGW 2024, sections 3.3 and 3.4, to the letter."""
    (W, Z, _), residuals, tau = fit.data.white, fit.residuals, fit.estimator.tau
    G, *others = finite_differences(residuals, W, Z, tau, settings.bandwidths)
    parts, n = fgw.Components(tau, inverted(G), *others), residuals.shape[1]
    return {
        "moment": _moment_part(fit, parts.inverse_jacobian),
        "kappa": fit.in_units(parts.kappa) / n,
        "hessian": fit.in_units(parts.hessian) / n,
    }


def plugged_in(fit: Fitted, factors: ErrorFactors) -> Parts:
    expansion = SampleExpansion(fit, factors)
    leftover = (
        {}
        if fit.estimator.name == "expectile"
        else {"moment": _moment_part(fit, expansion.inverse)}
    )
    return leftover | dict(sorted(expansion.bias_parts().items(), reverse=True))


@cache
def _population(law: Law, estimator: str, tau: float) -> Population:
    """The law in its standard units: its scale is estimated, so it may be left symbolic."""
    design = read_design(Law(law.text, law.shape), estimator=estimator)
    design.require_numbers("the correction 'law'")
    return derive(design).population(read_tau(tau))


def law_factors(fit: Fitted, law: Law) -> ErrorFactors:
    """The law's own error factors, at a linear scale that matches the residuals' quartiles."""
    population = _population(law, fit.estimator.name, fit.estimator.tau)
    scale, standard = local.linear_scale(fit)
    quartiles = np.ptp(
        np.quantile(np.nan_to_num(standard), [0.25, 0.75], axis=1, method="hazen"), axis=0
    )
    scale = scale * np.where(quartiles > 0, quartiles, np.nan)[:, None] / law.shape.spread
    degree = population.target.score.degree or 0
    return lambda orders: (
        float(population.error_factor(orders)) * scale ** (degree * len(orders) - sum(orders))
    )


def residual_factors(fit: Fitted, settings: Settings) -> ErrorFactors:
    """Each row's own residual, with FGW's windows for the density and its slope."""
    residuals, n = fit.residuals, fit.residuals.shape[1]
    widths = settings.bandwidths[0] * n**-0.2, settings.bandwidths[1] * n ** (-1 / 7)
    density = window_density(residuals, widths[0] / 2 * spread(residuals))
    return row_factors(fit, [density, window_slope(residuals, widths[1] * spread(residuals))])


def _law(fit: Fitted, settings: Settings) -> Parts:
    assert settings.law is not None
    return plugged_in(fit, law_factors(fit, settings.law))


def _bootstrap(fit: Fitted, settings: Settings) -> Parts:
    draws = bootstrap.replicates(fit, settings, weighted=False)
    return {"bootstrap": bootstrap.mean_and_covariance(draws)[0] - fit.coef}


@dataclass(frozen=True)
class Correction:
    """`failure` says what a NaN from `compute` means."""

    compute: Callable[[Fitted, Settings], Parts]
    estimators: tuple[str, ...]
    failure: str


_FLAT = "the response's quantile function is flat near tau (ties, or too few rows)"

CORRECTIONS = {
    "none": Correction(lambda fit, _: {}, ESTIMATORS, ""),
    "local": Correction(
        lambda fit, _: plugged_in(fit, row_factors(fit, local.from_neighbours(fit))), ("qr",), _FLAT
    ),
    "location-scale": Correction(
        lambda fit, _: plugged_in(fit, row_factors(fit, local.from_location_scale(fit))),
        ("qr",),
        _FLAT,
    ),
    "fgw": Correction(_fgw, ("qr", "ivqr", "iqr"), EMPTY_WINDOW),
    "law": Correction(_law, ("qr", "expectile"), _FLAT),
    "plugin": Correction(
        lambda fit, settings: plugged_in(fit, residual_factors(fit, settings)),
        ("expectile",),
        EMPTY_WINDOW,
    ),
    "bootstrap": Correction(_bootstrap, ESTIMATORS, TOO_FEW_DRAWS),
}


def bias_parts(fit: Fitted, settings: Settings) -> Parts:
    with np.errstate(all="ignore"):
        return CORRECTIONS[settings.correction].compute(fit, settings)


def total(parts: Parts, fit: Fitted) -> Floats:
    return sum(parts.values(), np.zeros(fit.coef.shape))
