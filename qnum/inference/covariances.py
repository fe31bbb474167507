"""Estimates of the coefficients' covariance. Each is reps by k by k, and NaN where it fails."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from qnum.inference import bootstrap
from qnum.inference.fitted import ESTIMATORS, Fitted
from qnum.inference.settings import Settings
from qnum.sample_moments import (
    left_inverse,
    mean_products,
    moment_variance,
    powell_jacobian,
    times,
    transposed,
)
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.symbols import Floats


def _sandwich(fit: Fitted, jacobian: Floats, variance: Floats) -> Floats:
    _, Z, back = fit.data.white
    bread = back @ left_inverse(jacobian, Z)
    return bread @ variance @ transposed(bread) / Z.shape[1]


def _with_densities(fit: Fitted, densities: Floats) -> Floats:
    (W, Z, _), tau = fit.data.white, fit.estimator.tau
    return _sandwich(fit, mean_products(Z, W, densities), tau * (1 - tau) * np.eye(Z.shape[2]))


def hall_sheather(tau: float, n: int) -> float:
    """Their (1988) bandwidth in tau, halved until it stays inside (0, 1)."""
    z = ndtri(tau)
    width = (ndtri(0.975) ** 2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / n) ** (
        1 / 3
    )
    while width >= min(tau, 1 - tau):
        width /= 2
    return float(width)


def _fgw(fit: Fitted, settings: Settings) -> Floats:
    W, Z, _ = fit.data.white
    jacobian = powell_jacobian(fit.residuals, W, Z, settings.bandwidths[0])
    return _sandwich(fit, jacobian, moment_variance(fit.residuals, Z, fit.estimator.tau))


def _powell(fit: Fitted, settings: Settings) -> Floats:
    residuals, tau = fit.residuals, fit.estimator.tau
    step = hall_sheather(tau, residuals.shape[1])
    quartiles = np.ptp(np.quantile(residuals, [0.25, 0.75], axis=1), axis=0)
    spread = np.minimum(residuals.std(axis=1, ddof=1), quartiles / 1.34)[:, None]
    width = (ndtri(tau + step) - ndtri(tau - step)) * spread
    return _with_densities(
        fit, np.exp(-((residuals / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)
    )


def quantile_gaps(fit: Fitted) -> tuple[Floats, float]:
    """Each row's fitted quantile at tau + h less that at tau − h, and h."""
    data, tau = fit.data, fit.estimator.tau
    step = hall_sheather(tau, data.y.shape[1])
    low, high = (
        fit_quantile_batch(data.y, data.W, tau + h, fit.estimator.workers).coef
        for h in (-step, step)
    )
    gaps = times(data.W, high - low)
    return np.where(
        np.abs(gaps) > 1e-9 * np.abs(fit.residuals).mean(axis=1, keepdims=True), gaps, 0.0
    ), step


def _hendricks_koenker(fit: Fitted, settings: Settings) -> Floats:
    gaps, step = quantile_gaps(fit)
    return _with_densities(fit, np.where(gaps > 0, 2 * step / gaps, 0.0))


def _expectile(fit: Fitted, settings: Settings) -> Floats:
    W, weights = fit.data.white[0], np.abs(fit.estimator.tau - (fit.residuals < 0))
    return _sandwich(
        fit, mean_products(W, W, weights), mean_products(W, W, (weights * fit.residuals) ** 2)
    )


def _bootstrap(weighted: bool) -> Callable[[Fitted, Settings], Floats]:
    def covariance(fit: Fitted, settings: Settings) -> Floats:
        return bootstrap.mean_and_covariance(bootstrap.replicates(fit, settings, weighted))[1]

    return covariance


@dataclass(frozen=True)
class Covariance:
    """`failure` says what a NaN from `compute` means."""

    compute: Callable[[Fitted, Settings], Floats]
    estimators: tuple[str, ...]
    failure: str


EMPTY_WINDOW = "the window around the fit holds too few distinct rows, so the Jacobian is singular"
TOO_FEW_DRAWS = "most bootstrap samples are collinear or have no estimate"

COVARIANCES = {
    "hk": Covariance(
        _hendricks_koenker,
        ("qr",),
        "the fits at neighbouring levels coincide or cross, so the Jacobian is singular",
    ),
    "powell": Covariance(_powell, ("qr", "ivqr", "iqr"), EMPTY_WINDOW),
    "fgw": Covariance(_fgw, ("qr", "ivqr", "iqr"), EMPTY_WINDOW),
    "sandwich": Covariance(_expectile, ("expectile",), "the Jacobian is singular"),
    "pairs": Covariance(_bootstrap(weighted=False), ESTIMATORS, TOO_FEW_DRAWS),
    "weighted": Covariance(_bootstrap(weighted=True), ESTIMATORS, TOO_FEW_DRAWS),
}


def standard_errors(fit: Fitted, settings: Settings) -> Floats:
    with np.errstate(all="ignore"):
        return np.sqrt(
            np.diagonal(COVARIANCES[settings.se].compute(fit, settings), axis1=1, axis2=2)
        )
