"""Kim and Muller's (2020) two-stage quantile regression with a composite dependent variable."""

from dataclasses import dataclass

import numpy as np

from qnum.inference.fitted import Data
from qnum.sample_moments import (
    inverted,
    mean_of,
    mean_products,
    powell_jacobian,
    residuals_at,
    solved,
    spread,
    times,
    transposed,
)
from qnum.solvers.iv.stepped import two_stage
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.symbols import Floats
from qsym.two_stage.bivariate import normal_density
from qsym.two_stage.first_stage import influence_function
from qsym.two_stage.kim_muller import TwoStageOptions, combined_error


@dataclass(frozen=True)
class TwoStageFit:
    """`influence` is reps by n by k: the estimate's error is about its mean over the rows."""

    coef: Floats
    q: Floats
    influence: Floats | None


def _quantile_residuals(y: Floats, X: Floats, level: float) -> Floats:
    fits = fit_quantile_batch(y, X, level)
    return residuals_at(y, X, fits.coef, fits.basis)


def _density_at_zero(residuals: Floats) -> Floats:
    """A Gaussian kernel with Silverman's bandwidth."""
    width = (
        0.9
        * np.minimum(residuals.std(axis=1, keepdims=True), spread(residuals))
        * residuals.shape[1] ** -0.2
    )
    return normal_density(residuals / width).mean(axis=1, keepdims=True) / width


def _first_stage(
    y: Floats, X: Floats, options: TwoStageOptions, tau: float
) -> tuple[Floats, Floats]:
    """Fitted values, and each row's influence on them, for X with orthonormal columns."""
    function, share, ones = (
        influence_function(options.first_stage),
        options.share(tau),
        np.ones(y.shape),
    )
    if options.first_stage == "ls":
        fitted = times(X, mean_of(X, y))
        return fitted, function(y, fitted, 0, 0, share, 1)
    above_low = _quantile_residuals(y, X, share)
    if options.first_stage == "qr":
        return y - above_low, function(above_low, 0, 0, 0, share, _density_at_zero(above_low))
    above_high = _quantile_residuals(y, X, 1 - share)
    kept = ones * (above_low > 0) * (above_high < 0)
    fitted = times(X, solved(mean_products(X, X, kept), mean_of(X, kept * y)))
    return fitted, function(y, fitted, y - above_low, y - above_high, share, 1)


def _second_stage(
    y: Floats, fitted: Floats, regressors: Floats, q: Floats, tau: float, options: TwoStageOptions
) -> Floats:
    composite = q[:, None] * y + (1 - q[:, None]) * fitted
    # The (1 − tau)-quantile regression of a variable is minus the tau one of its negative.
    signs = np.where((q < 0) & (options.negative_q == "reflect"), -1.0, 1.0)[:, None]
    return signs * fit_quantile_batch(signs * composite, regressors, tau).coef


def endogenous_columns(data: Data) -> np.ndarray:
    return np.flatnonzero(
        ~(data.W[:, :, :, None] == data.Z[:, :, None, :]).all(axis=(0, 1)).any(axis=1)
    )


def fit_composite(
    data: Data, tau: float, options: TwoStageOptions, with_influence: bool = False
) -> TwoStageFit:
    """Quantile regression of q y + (1 − q) ŷ on the included regressors and the fitted Y."""
    y, X, columns = data.y, data.white[1], endogenous_columns(data)
    fitted, own = _first_stage(y, X, options, tau)
    regressors, others = data.W.copy(), np.zeros(data.W.shape)
    for j in columns:
        regressors[:, :, j], others[:, :, j] = _first_stage(data.W[:, :, j], X, options, tau)
    is_estimated = isinstance(options.q, str) and options.first_stage != "qr"
    q = np.full(len(y), 1.0 if isinstance(options.q, str) else options.q)
    coef = _second_stage(y, fitted, regressors, q, tau, options)
    if not (is_estimated or with_influence):
        return TwoStageFit(coef, q, None)
    residuals = _quantile_residuals(y, X, tau)
    signs = tau - (residuals <= 0)
    if is_estimated:
        # The q that minimises the mean square of the combined error, which is linear in q.
        parts = signs / _density_at_zero(residuals), own, times(others, coef)
        base = combined_error(0, 1, *parts)
        slope = combined_error(1, 1, *parts) - base
        q = -(base * slope).sum(axis=1) / np.square(slope).sum(axis=1)
        coef = _second_stage(y, fitted, regressors, q, tau, options)
    if not with_influence:
        return TwoStageFit(coef, q, None)
    if options.negative_q == "literal" and (q < 0).all():
        residuals = _quantile_residuals(y, X, 1 - tau)
        signs = 1 - tau - (residuals <= 0)
    Q0, H = powell_jacobian(residuals, X, X), mean_products(X, regressors, np.ones(y.shape))
    rows = combined_error(
        q[:, None, None],
        1,
        X * signs[..., None],
        *((X * part[..., None]) @ Q0 for part in (own, times(others, coef))),
    )
    return TwoStageFit(coef, q, rows @ H @ inverted(transposed(H) @ Q0 @ H))


def fit_least_squares(data: Data) -> TwoStageFit:
    """Two-stage least squares, for comparison."""
    coef, X = two_stage(data.y, data.W, data.Z), data.white[1]
    H = mean_products(X, data.W, np.ones(data.y.shape))
    rows = X * (data.y - times(data.W, coef))[..., None]
    return TwoStageFit(coef, np.zeros(len(coef)), rows @ H @ inverted(transposed(H) @ H))


def long_run_covariance(influence: Floats, lags: int) -> Floats:
    """The covariance of the mean of the rows, with Newey and West's (1987) weights."""
    centred, n = influence - influence.mean(axis=1, keepdims=True), influence.shape[1]
    total = transposed(centred) @ centred
    for lag in range(1, lags + 1):
        lagged = transposed(centred[:, lag:]) @ centred[:, :-lag]
        total += (1 - lag / (lags + 1)) * (lagged + transposed(lagged))
    return total / n**2
