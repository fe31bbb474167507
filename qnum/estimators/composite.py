"""Kim and Muller's (2020) two-stage quantile regression with a composite dependent variable."""

from functools import partial

import numpy as np

from qnum.estimators.base import Data, Fitted, Refit, TwoStageSolver, in_order_of_appearance, warn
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


class _Simultaneous(TwoStageSolver):
    """What the two estimators of a simultaneous equation share."""

    def fit_one(self, data: Data) -> Fitted:
        for message in weak_instruments(data.W[0], data.Z[0]):
            warn(message)
        with np.errstate(all="ignore"):
            return self.fit(data)

    def resampler(self, fit: Fitted, r: int, weighted: bool) -> Refit:
        order = np.lexsort([*fit.data.W[r].T, fit.data.y[r]])
        units = in_order_of_appearance(fit.data.units[order])
        return partial(self._one_by_one, fit.data.take((r, order)), units)

    def _one_by_one(
        self, sample: Data, units: np.ndarray, rng: np.random.Generator, count: int
    ) -> Floats:
        return np.concatenate([self._refit(sample, units, False, rng, 1) for _ in range(count)])


class Composite(_Simultaneous):
    """Quantile regression of q y + (1 − q) ŷ on the included regressors and the fitted Y."""

    def _first_stages(self, data: Data) -> tuple[Floats, Floats, Floats, Floats]:
        """ŷ and the fitted regressors; then each row's influence on the one, and on the others."""
        stage = partial(_first_stage, X=data.white[1], options=self.options, tau=self.level)
        (fitted, own), regressors, others = stage(data.y), data.W.copy(), np.zeros(data.W.shape)
        for j in data.endogenous:
            regressors[:, :, j], others[:, :, j] = stage(data.W[:, :, j])
        return fitted, regressors, own, others

    def _second_stage(self, y: Floats, fitted: Floats, regressors: Floats, q: Floats) -> Floats:
        composite = q[:, None] * y + (1 - q[:, None]) * fitted
        # The (1 − tau)-quantile regression of a variable is minus the tau one of its negative.
        signs = np.where((q < 0) & (self.options.negative_q == "reflect"), -1.0, 1.0)[:, None]
        return signs * fit_quantile_batch(signs * composite, regressors, self.level).coef

    def fit(self, data: Data) -> Fitted:
        fitted, regressors, own, others = self._first_stages(data)
        is_given = not isinstance(self.options.q, str)
        q = np.full(len(data.y), self.options.q if is_given else 1.0)
        coef = self._second_stage(data.y, fitted, regressors, q)
        if not is_given and self.options.first_stage != "qr":
            # The q that minimises the mean square of the combined error, which is linear in q.
            residuals = _quantile_residuals(data.y, data.white[1], self.level)
            signs = self.level - (residuals <= 0)
            parts = signs / _density_at_zero(residuals), own, times(others, coef)
            base = combined_error(0, 1, *parts)
            slope = combined_error(1, 1, *parts) - base
            q = -(base * slope).sum(axis=1) / np.square(slope).sum(axis=1)
            coef = self._second_stage(data.y, fitted, regressors, q)
        return Fitted(data, self, coef, q=q)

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
        assert fit.q is not None
        (_, regressors, own, others), X = self._first_stages(fit.data), fit.data.white[1]
        is_turned = self.options.negative_q == "literal" and (fit.q < 0).all()
        level = 1 - self.level if is_turned else self.level
        residuals = _quantile_residuals(fit.data.y, X, level)
        Q0, H = powell_jacobian(residuals, X, X), mean_products(X, regressors, np.ones(own.shape))
        score = X * (level - (residuals <= 0))[..., None]
        stages = ((X * part[..., None]) @ Q0 for part in (own, times(others, fit.coef)))
        rows = combined_error(fit.q[:, None, None], 1, score, *stages)
        return rows @ H @ inverted(transposed(H) @ Q0 @ H)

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
