"""Feasible estimates of the bias. Each gives its parts, reps by k, and NaN where it fails."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
import sympy as sp

from qnum import kernel
from qnum.estimators.base import Fitted
from qnum.inference import bootstrap, guard, local, survey
from qnum.inference.covariances import EMPTY_WINDOW, TOO_FEW_DRAWS, is_too_flat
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
from qsym.model.estimators import Estimator
from qsym.model.reading import read_design
from qsym.moments.population import Population
from qsym.results import fgw
from qsym.results.derivation import derive

Parts = dict[str, Floats]


def _moment_part(fit: Fitted, inverse: Floats) -> Floats:
    """G⁻¹(ĝ − ĝ*)/2: what is left of the sample moments, which holds the lattice term."""
    return fit.in_units(
        times(inverse, moments(fit.residuals, fit.data.white[1], fit.solver.level, 0.5))
    )


def _fgw(fit: Fitted, settings: Settings) -> Parts:
    """FGW 2024, sections 3.3 and 3.4, to the letter."""
    (W, Z, _), residuals, tau = fit.data.white, fit.residuals, fit.solver.level
    G, *others = finite_differences(residuals, W, Z, tau, settings.bandwidths)
    parts, n = fgw.Components(tau, inverted(G), *others), residuals.shape[1]
    return {
        "moment": _moment_part(fit, parts.inverse_jacobian),
        "kappa": fit.in_units(parts.kappa) / n,
        "hessian": fit.in_units(parts.hessian) / n,
    }


def plugged_in(fit: Fitted, factors: ErrorFactors) -> Parts:
    return _parts_of(fit, SampleExpansion(fit, factors))


def _parts_of(fit: Fitted, expansion: SampleExpansion) -> Parts:
    parts = dict(sorted(expansion.bias_parts().items(), reverse=True))
    if fit.solver.score.level is None:  # a continuous score leaves nothing of its moments
        return parts
    return {"moment": _moment_part(fit, expansion.inverse)} | parts


@lru_cache(maxsize=128)
def _population(law: Law, estimator: Estimator, tau: sp.Rational | None) -> Population:
    """The law in its standard units: its scale is estimated, so it may be left symbolic."""
    design = replace(read_design(Law(law.text, law.shape)), estimator=estimator)
    design.require_numbers("the correction 'law'")
    return derive(design).population(tau)


def law_factors(fit: Fitted, law: Law) -> ErrorFactors:
    """The law's own error factors, at a linear scale that matches the residuals' quartiles."""
    population = _population(law, fit.solver.estimator, fit.solver.tau)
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
    n, unit = fit.residuals.shape[1], spread(fit.residuals)
    widths = settings.bandwidths[0] * n**-0.2, settings.bandwidths[1] * n ** (-1 / 7)
    densities = {}
    for at in map(float, fit.solver.score.psi.breaks):
        density = window_density(fit.residuals - at, widths[0] / 2 * unit)
        densities[at] = [density, window_slope(fit.residuals - at, widths[1] * unit)]
    return row_factors(fit, densities)


def _plugin(fit: Fitted, settings: Settings) -> Parts:
    parts, is_flat = plugged_in(fit, residual_factors(fit, settings)), is_too_flat(fit, settings)
    return {name: np.where(is_flat[:, None], np.nan, part) for name, part in parts.items()}


def _local(fit: Fitted, settings: Settings) -> Parts:
    return plugged_in(fit, row_factors(fit, {0: survey.densities(fit, local.from_neighbours)}))


def _location_scale(fit: Fitted, settings: Settings) -> Parts:
    return plugged_in(fit, row_factors(fit, {0: survey.densities(fit, local.from_location_scale)}))


def _best_factors(fit: Fitted, settings: Settings, tuning: local.Tuning) -> ErrorFactors:
    tau = fit.solver.level
    if fit.solver.score.level is None:
        return residual_factors(fit, settings)
    if not fit.data.has_instruments:
        densities = survey.densities(fit, partial(local.from_neighbours, tuning=tuning))
    else:  # given an endogenous regressor, the quantiles need not be linear
        densities = [kernel.density(fit.residuals, tau), kernel.slope(fit.residuals, tau)]
    return row_factors(fit, {0: densities})


@np.errstate(all="ignore")
def guarded(
    fit: Fitted, settings: Settings, tuning: local.Tuning = local.GUARDED
) -> tuple[Parts, Floats]:
    """The default: its parts, and the share of the formula's value that `guard` has left."""
    expansion = SampleExpansion(fit, _best_factors(fit, settings, tuning))
    parts = _parts_of(fit, expansion)
    share = guard.safe_share(fit, expansion, total(parts, fit))
    if fit.solver.score.level is None:
        share[is_too_flat(fit, settings, guard.ROWS_FOR_SLOPE)] = np.nan
    return {name: share[:, None] * part for name, part in parts.items()}, share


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
    failure: str


_FLAT = "the response's quantile function is flat near tau (ties, or too few rows)"

CORRECTIONS = {
    "none": Correction(lambda fit, _: {}, ""),
    "guarded": Correction(lambda fit, settings: guarded(fit, settings)[0], _FLAT),
    "local": Correction(_local, _FLAT),
    "location-scale": Correction(_location_scale, _FLAT),
    "fgw": Correction(_fgw, EMPTY_WINDOW),
    "law": Correction(_law, _FLAT),
    "plugin": Correction(_plugin, EMPTY_WINDOW),
    "bootstrap": Correction(_bootstrap, TOO_FEW_DRAWS),
}


def bias_parts(fit: Fitted, settings: Settings) -> Parts:
    with np.errstate(all="ignore"):
        return CORRECTIONS[settings.correction].compute(fit, settings)


def total(parts: Parts, fit: Fitted) -> Floats:
    return sum(parts.values(), np.zeros(fit.coef.shape))
