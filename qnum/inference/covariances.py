"""Estimates of the coefficients' covariance. Each is reps by k by k, and NaN where it fails."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import ndtri

from qnum.estimators.base import Fitted, TwoStageSolver
from qnum.inference import bootstrap
from qnum.inference.settings import Settings
from qnum.sample_moments import (
    left_inverse,
    mean_products,
    moment_variance,
    powell_jacobian,
    spread,
    times,
    transposed,
    window_density,
)
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.symbols import Floats

_ROWS_FOR_SLOPE = 5  # for each coefficient


def _sandwich(fit: Fitted, jacobian: Floats, variance: Floats) -> Floats:
    _, Z, back = fit.data.white
    bread = back @ left_inverse(jacobian, Z)
    return bread @ variance @ transposed(bread) / Z.shape[1]


def _with_densities(fit: Fitted, densities: Floats) -> Floats:
    (W, Z, _), tau = fit.data.white, fit.solver.level
    return _sandwich(fit, mean_products(Z, W, densities), tau * (1 - tau) * np.eye(Z.shape[2]))


def hall_sheather(tau: float, n: int) -> float:
    """Their (1988) bandwidth in tau, halved until it stays inside (0, 1)."""
    z = ndtri(tau)
    cube = ndtri(0.975) ** 2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / n
    width = cube ** (1 / 3)
    while width >= min(tau, 1 - tau):
        width /= 2
    return float(width)


def _fgw(fit: Fitted, settings: Settings) -> Floats:
    W, Z, _ = fit.data.white
    jacobian = powell_jacobian(fit.residuals, W, Z, settings.bandwidths[0])
    return _sandwich(fit, jacobian, moment_variance(fit.residuals, Z, fit.solver.level))


def _powell(fit: Fitted, settings: Settings) -> Floats:
    residuals, tau = fit.residuals, fit.solver.level
    step = hall_sheather(tau, residuals.shape[1])
    quartiles = np.ptp(np.quantile(residuals, [0.25, 0.75], axis=1), axis=0)
    unit = np.minimum(residuals.std(axis=1, ddof=1), quartiles / 1.34)[:, None]
    width = (ndtri(tau + step) - ndtri(tau - step)) * unit
    return _with_densities(
        fit, np.exp(-((residuals / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)
    )


def quantile_gaps(fit: Fitted) -> tuple[Floats, float]:
    """Each row's fitted quantile at tau + h less that at tau − h, and h."""
    data, tau = fit.data, fit.solver.level
    step = hall_sheather(tau, data.y.shape[1])
    low, high = (
        fit_quantile_batch(data.y, data.W, tau + h, fit.solver.workers).coef for h in (-step, step)
    )
    gaps = times(data.W, high - low)
    rounding = 1e-9 * np.abs(fit.residuals).mean(axis=1, keepdims=True)
    return np.where(np.abs(gaps) > rounding, gaps, 0.0), step


def _hendricks_koenker(fit: Fitted, settings: Settings) -> Floats:
    gaps, step = quantile_gaps(fit)
    return _with_densities(fit, np.where(gaps > 0, 2 * step / gaps, 0.0))


def _score_and_slope(fit: Fitted, settings: Settings) -> tuple[Floats, Floats]:
    """ψ and ψ′ at each residual. A jump adds its size times the density there to ψ′."""
    score, residuals = fit.solver.general_score, fit.residuals
    psi, slope = (each(residuals, fit.solver.level) for each in score.functions)
    for at, size in score.jumps.items():
        width = settings.bandwidths[0] * spread(residuals) * residuals.shape[1] ** -0.2
        slope = slope + float(size) * window_density(residuals - float(at), width)
    return psi, slope


def is_too_flat(fit: Fitted, settings: Settings) -> np.ndarray:
    """For each sample, whether few rows carry the Jacobian: in effect (Σψ′)²/Σψ′² of them do.

    The fit itself draws k rows to where the score is steep, so their mean slope is then too large.
    """
    reps, n, k = fit.data.W.shape
    if fit.solver.score.degree == 1:
        return np.zeros(reps, bool)
    slope = _score_and_slope(fit, settings)[1]
    least = min(_ROWS_FOR_SLOPE * k, n / 2)
    return slope.sum(axis=1).clip(min=0) ** 2 <= least * np.square(slope).sum(axis=1)


def long_run_covariance(influence: Floats, lags: int) -> Floats:
    """The covariance of the mean of the rows, with Newey and West's (1987) weights."""
    centred, n = influence - influence.mean(axis=1, keepdims=True), influence.shape[1]
    total = transposed(centred) @ centred
    for lag in range(1, lags + 1):
        lagged = transposed(centred[:, lag:]) @ centred[:, :-lag]
        total += (1 - lag / (lags + 1)) * (lagged + transposed(lagged))
    return total / n**2


def _of_score(fit: Fitted, settings: Settings) -> Floats:
    """G⁻¹ Ω G⁻¹/n with G = mean ψ′ x x′ and Ω = mean ψ² x x′; or from a two-stage influence."""
    if isinstance(fit.solver, TwoStageSolver):
        return long_run_covariance(fit.solver.influence(fit), 0)
    W, (psi, slope) = fit.data.white[0], _score_and_slope(fit, settings)
    found = _sandwich(fit, mean_products(W, W, slope), mean_products(W, W, psi**2))
    return np.where(is_too_flat(fit, settings)[:, None, None], np.nan, found)


def _hac(fit: Fitted, settings: Settings) -> Floats:
    assert isinstance(fit.solver, TwoStageSolver)
    usual = int(4 * (fit.data.y.shape[1] / 100) ** (2 / 9))
    lags = usual if settings.lags is None else settings.lags
    return long_run_covariance(fit.solver.influence(fit), lags)


def _bootstrap(fit: Fitted, settings: Settings, weighted: bool) -> Floats:
    return bootstrap.mean_and_covariance(bootstrap.replicates(fit, settings, weighted))[1]


@dataclass(frozen=True)
class Covariance:
    """`failure` says what a NaN from `compute` means."""

    compute: Callable[[Fitted, Settings], Floats]
    failure: str


EMPTY_WINDOW = "the window around the fit holds too few distinct rows, so the Jacobian is singular"
TOO_FEW_DRAWS = "most bootstrap samples are collinear or have no estimate"

COVARIANCES = {
    "hk": Covariance(
        _hendricks_koenker,
        "the fits at neighbouring levels coincide or cross, so the Jacobian is singular",
    ),
    "powell": Covariance(_powell, EMPTY_WINDOW),
    "fgw": Covariance(_fgw, EMPTY_WINDOW),
    "sandwich": Covariance(_of_score, "the Jacobian is singular"),
    "hac": Covariance(_hac, "the Jacobian is singular"),
    "pairs": Covariance(partial(_bootstrap, weighted=False), TOO_FEW_DRAWS),
    "weighted": Covariance(partial(_bootstrap, weighted=True), TOO_FEW_DRAWS),
}


@np.errstate(all="ignore")
def covariance(fit: Fitted, settings: Settings) -> Floats:
    return COVARIANCES[settings.se].compute(fit, settings)


@np.errstate(all="ignore")
def standard_errors(covariances: Floats) -> Floats:
    return np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
