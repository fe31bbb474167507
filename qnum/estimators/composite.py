"""Kim and Muller's (2020) two-stage quantile regression with a composite dependent variable."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qnum.estimators.base import Data, Fitted, Refit, TwoStageSolver, warn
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
from qnum.solvers.iv.inputs import weak_instruments
from qnum.solvers.iv.stepped import two_stage
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.errors import InputError, option
from qsym.core.symbols import Floats
from qsym.two_stage.bivariate import normal_density
from qsym.two_stage.first_stage import influence_function
from qsym.two_stage.kim_muller import TwoStageOptions, combined_error

_LEVEL_AT_NEGATIVE_Q = {
    "reflect": "1 - tau, which keeps the formulas",
    "literal": "tau, and so at the errors' other tail",
}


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
    unit = np.minimum(residuals.std(axis=1, keepdims=True), spread(residuals))
    width = 0.9 * unit * residuals.shape[1] ** -0.2
    return normal_density(residuals / width).mean(axis=1, keepdims=True) / width


def _first_stage(
    y: Floats, X: Floats, options: TwoStageOptions, tau: float
) -> tuple[Floats, Floats]:
    """Fitted values, and each row's influence on them, for X with orthonormal columns."""
    function, share = influence_function(options.first_stage), options.share(tau)
    if options.first_stage == "ls":
        fitted = times(X, mean_of(X, y))
        return fitted, function(y, fitted, 0, 0, share, 1)
    above_low = _quantile_residuals(y, X, share)
    if options.first_stage == "qr":
        return y - above_low, function(above_low, 0, 0, 0, share, _density_at_zero(above_low))
    above_high = _quantile_residuals(y, X, 1 - share)
    kept = np.where((above_low > 0) & (above_high < 0), 1.0, 0.0)
    fitted = times(X, solved(mean_products(X, X, kept), mean_of(X, kept * y)))
    return fitted, function(y, fitted, y - above_low, y - above_high, share, 1)


def _second_stage(
    y: Floats, fitted: Floats, regressors: Floats, q: Floats, tau: float, options: TwoStageOptions
) -> Floats:
    composite = q[:, None] * y + (1 - q[:, None]) * fitted
    # The (1 − tau)-quantile regression of a variable is minus the tau one of its negative.
    signs = np.where((q < 0) & (options.negative_q == "reflect"), -1.0, 1.0)[:, None]
    return signs * fit_quantile_batch(signs * composite, regressors, tau).coef


def fit_composite(
    data: Data, tau: float, options: TwoStageOptions, with_influence: bool = False
) -> TwoStageFit:
    """Quantile regression of q y + (1 − q) ŷ on the included regressors and the fitted Y."""
    y, X, columns = data.y, data.white[1], data.endogenous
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


class _Simultaneous(TwoStageSolver):
    """What the two estimators of a simultaneous equation share."""

    def fit_one(self, data: Data) -> Fitted:
        for message in weak_instruments(data.W[0], data.Z[0]):
            warn(message)
        with np.errstate(all="ignore"):
            return self.fit(data)

    def resampler(self, fit: Fitted, r: int, weighted: bool) -> Refit:
        order = np.lexsort([*fit.data.W[r].T, fit.data.y[r]])
        return partial(self._one_by_one, fit.data.take((r, order)))

    def _one_by_one(self, sample: Data, rng: np.random.Generator, count: int) -> Floats:
        return np.concatenate([self._refit(sample, False, rng, 1) for _ in range(count)])


class Composite(_Simultaneous):
    def fit(self, data: Data) -> Fitted:
        found = fit_composite(data, self.level, self.options)
        return Fitted(data, self, found.coef, q=found.q)

    def fit_one(self, data: Data) -> Fitted:
        if self.options.q == "optimal":
            raise InputError(
                f"the optimal q needs the errors' law; with data, use {option('q', 'estimated')}"
            )
        if not data.has_constant:
            raise InputError(
                "2sqr needs an intercept, which takes up the first stage's inconsistency"
            )
        fit = super().fit_one(data)
        assert fit.q is not None
        q = float(fit.q[0])
        if q < 0:
            warn(
                f"q = {q:.3g} is negative, which turns the errors over; the second stage was "
                f"fitted at {_LEVEL_AT_NEGATIVE_Q[self.options.negative_q]}"
            )
        if abs(q) < 0.05:
            warn(
                f"q = {q:.2g} is near zero, so the slopes come from the first stages, and hardly "
                "depend on tau"
            )
        return fit

    def influence(self, fit: Fitted) -> Floats:
        influence = fit_composite(fit.data, self.level, self.options, with_influence=True).influence
        assert influence is not None
        return influence

    @property
    def notes(self) -> list[str]:
        return [
            *super().notes,
            "The intercept is not consistent: it takes up the gap between the first stage's centre "
            "and the errors' tau-quantile. The slopes are, if they are the same at every tau.",
        ]


class LeastSquares(_Simultaneous):
    """Two-stage least squares, for comparison."""

    def fit(self, data: Data) -> Fitted:
        return Fitted(data, self, two_stage(data.y, data.W, data.Z))

    def influence(self, fit: Fitted) -> Floats:
        X = fit.data.white[1]
        H = mean_products(X, fit.data.W, np.ones(fit.data.y.shape))
        return (X * fit.residuals[..., None]) @ H @ inverted(transposed(H) @ H)

    @property
    def notes(self) -> list[str]:
        return [
            *super().notes,
            "2sls fits a mean, and has no tau; its one fit is listed under 0.5.",
        ]
