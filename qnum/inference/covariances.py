"""Estimates of the coefficients' covariance, for a batch, and NaN where one fails.

Each method writes the estimate's error as a sum of uncorrelated parts, whose outer products add up
to the covariance. In a sandwich, row i's part is G⁻¹ zᵢ ψ(uᵢ)/n, and a cluster's is the sum over
its rows. In a bootstrap each draw is a part. The same parts give the covariance across taus.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtri

from qnum.estimators.base import Data, Fitted, TwoStageSolver
from qnum.inference import bootstrap, freedom
from qnum.inference.settings import Settings
from qnum.sample_moments import (
    spread,
    times,
    transposed,
    window_density,
)
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.symbols import Floats

_ROWS_FOR_SLOPE = 5  # for each coefficient


@dataclass(frozen=True)
class Variation:
    """`parts` is reps by some number by k.

    Attributes:
        level: tau, where each ψ² has been replaced by its expectation tau (1 − tau).
        noise: One over each standard error's degrees of freedom; zero for a normal interval.
    """

    parts: Floats
    level: float | None = None
    noise: Floats | float = 0.0

    def noisier(self, noise: Floats) -> "Variation":
        return replace(self, noise=self.noise + noise)

    @property
    def degrees_of_freedom(self) -> Floats:
        return freedom.degrees_of_freedom(self.noise + np.zeros(self.parts[:, 0].shape))

    @property
    def covariance(self) -> Floats:
        return transposed(self.parts) @ self.parts

    def covariance_with(self, other: "Variation") -> Floats:
        """With the same method's estimate at another tau."""
        products = transposed(self.parts) @ other.parts
        if self.level is None or other.level is None:
            return products
        low, high = sorted([self.level, other.level])
        return products * np.sqrt(low * (1 - high) / (high * (1 - low)))  # corr(ψ, ψ)


def _summed(influence: Floats, data: Data, bread: Floats | None = None) -> Variation:
    """For an error that is the mean of the rows' influence.

    With g clusters the variance has the usual factor g/(g − 1) × (n − 1)/(n − k).
    """
    n, k = influence.shape[1:]
    if data.clusters is None:
        return Variation(influence / n)
    sums = data.cluster_sums(influence)
    g = sums.shape[1]
    noise = 1 / (g - 1) if bread is None else freedom.of_clusters(data, bread)
    return Variation(sums * np.sqrt(g / (g - 1) * (n - 1) / (n - k)) / n, noise=noise)


def _centred(rows: Floats) -> Floats:
    return rows - rows.mean(axis=1, keepdims=True)


def _bread(fit: Fitted, slopes: Floats) -> Floats:
    """What takes a row of whitened moments to its influence, given each row's E[ψ′]."""
    return transposed(fit.solver.inverse_jacobian_at(fit.data, slopes))


def _quantile_moments(fit: Fitted) -> Floats:
    return fit.data.white[1] * (fit.solver.level - (fit.residuals <= 0))[..., None]


def _observed(fit: Fitted, densities: Floats) -> Variation:
    """From the signs of the residuals."""
    bread = _bread(fit, densities)
    return _summed(_quantile_moments(fit) @ bread, fit.data, bread)


def _with_densities(fit: Fitted, densities: Floats) -> Variation:
    """tau (1 − tau) G⁻¹ mean(z z′) G⁻¹′/n, unless the rows are clustered."""
    if fit.data.clusters is not None:
        return _observed(fit, densities)
    Z, tau, bread = fit.data.Z, fit.solver.level, _bread(fit, densities)
    return Variation(bread * np.sqrt(tau * (1 - tau) / Z.shape[1]), tau)


def hall_sheather(tau: float, n: int) -> float:
    """Their (1988) bandwidth in tau, halved until it stays inside (0, 1)."""
    z = ndtri(tau)
    cube = ndtri(0.975) ** 2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / n
    width = cube ** (1 / 3)
    while width >= min(tau, 1 - tau):
        width /= 2
    return float(width)


def _fgw(fit: Fitted, settings: Settings) -> Variation:
    width = settings.bandwidths[0] * spread(fit.residuals) * fit.residuals.shape[1] ** -0.2
    bread = _bread(fit, window_density(fit.residuals, width))
    return _summed(_centred(_quantile_moments(fit)) @ bread, fit.data, bread)


def _normal_bandwidth(fit: Fitted) -> float:
    """The length of tau ± Hall and Sheather's bandwidth, in a standard normal's quantiles."""
    tau = fit.solver.level
    step = hall_sheather(tau, fit.data.y.shape[1])
    return float(ndtri(tau + step) - ndtri(tau - step))


def _powell(fit: Fitted, settings: Settings) -> Variation:
    residuals = fit.residuals
    quartiles = np.ptp(np.quantile(residuals, [0.25, 0.75], axis=1), axis=0)
    unit = np.minimum(residuals.std(axis=1, ddof=1), quartiles / 1.34)[:, None]
    width = _normal_bandwidth(fit) * unit
    return _with_densities(
        fit, np.exp(-((residuals / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)
    )


def _parente_santos_silva(fit: Fitted, settings: Settings) -> Variation:
    """Their (2016) sandwich, with a flat window scaled by the median absolute deviation."""
    residuals = fit.residuals
    deviations = np.abs(residuals - np.median(residuals, axis=1, keepdims=True))
    width = _normal_bandwidth(fit) * np.median(deviations, axis=1, keepdims=True)
    densities = window_density(residuals, width)
    return _observed(fit, densities).noisier(freedom.of_window(fit.data, densities))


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


def _hendricks_koenker(fit: Fitted, settings: Settings) -> Variation:
    gaps, step = quantile_gaps(fit)
    found = _with_densities(fit, np.where(gaps > 0, 2 * step / gaps, 0.0))
    return found.noisier(freedom.of_gaps(fit.data, gaps, step))


def _score_and_slope(fit: Fitted, settings: Settings) -> tuple[Floats, Floats]:
    """ψ and ψ′ at each residual. A jump adds its size times the density there to ψ′."""
    score, residuals = fit.solver.general_score, fit.residuals
    psi, slope = (each(residuals, fit.solver.level) for each in score.functions)
    for at, size in score.jumps.items():
        width = settings.bandwidths[0] * spread(residuals) * residuals.shape[1] ** -0.2
        slope = slope + float(size) * window_density(residuals - float(at), width)
    return psi, slope


def is_too_flat(fit: Fitted, settings: Settings, rows: int = _ROWS_FOR_SLOPE) -> np.ndarray:
    """For each sample, whether few rows carry the Jacobian: in effect (Σψ′)²/Σψ′² of them do.

    The fit itself draws k rows to where the score is steep, so their mean slope is then too large.
    """
    reps, n, k = fit.data.W.shape
    if fit.solver.score.degree == 1:
        return np.zeros(reps, bool)
    slope = _score_and_slope(fit, settings)[1]
    least = min(rows * k, n / 2)
    return slope.sum(axis=1).clip(min=0) ** 2 <= least * np.square(slope).sum(axis=1)


def long_run(influence: Floats, lags: int) -> Variation:
    """For the mean of the rows, with Newey and West's (1987) weights 1 − lag/(lags + 1).

    That is the share of all runs of lags + 1 rows in which two rows meet, so runs are the parts.
    """
    padded = np.pad(_centred(influence), ((0, 0), (lags, lags), (0, 0)))
    runs = sliding_window_view(padded, lags + 1, axis=1).sum(axis=-1)
    return Variation(runs / (influence.shape[1] * np.sqrt(lags + 1)))


def _of_score(fit: Fitted, settings: Settings) -> Variation:
    """G⁻¹ Ω G⁻¹/n with G = mean ψ′ x x′ and Ω = mean ψ² x x′; or from a two-stage influence."""
    if isinstance(fit.solver, TwoStageSolver):
        return _summed(_centred(fit.solver.influence(fit)), fit.data)
    W, (psi, slope) = fit.data.white[0], _score_and_slope(fit, settings)
    bread = _bread(fit, slope)
    bread[is_too_flat(fit, settings)] = np.nan
    return _summed((W * psi[..., None]) @ bread, fit.data, bread)


def _hac(fit: Fitted, settings: Settings) -> Variation:
    assert isinstance(fit.solver, TwoStageSolver)
    usual = int(4 * (fit.data.y.shape[1] / 100) ** (2 / 9))
    return long_run(fit.solver.influence(fit), usual if settings.lags is None else settings.lags)


def _bootstrap(fit: Fitted, settings: Settings, weighted: bool) -> Variation:
    draws = bootstrap.replicates(fit, settings, weighted)
    noise = 0.0 if fit.data.clusters is None else 1 / fit.data.clusters.max()
    return Variation(bootstrap.mean_and_deviations(draws)[1], noise=noise)


@dataclass(frozen=True)
class Covariance:
    """`words` name the method for a reader, and `failure` says what a NaN from it means."""

    compute: Callable[[Fitted, Settings], Variation]
    words: str
    failure: str


EMPTY_WINDOW = "the window around the fit holds too few distinct rows, so the Jacobian is singular"
TOO_FEW_DRAWS = "most bootstrap samples are collinear or have no estimate"

COVARIANCES = {
    "hk": Covariance(
        _hendricks_koenker,
        "Hendricks and Koenker's sandwich",
        "the fits at neighbouring levels coincide or cross, so the Jacobian is singular",
    ),
    "powell": Covariance(_powell, "Powell's kernel sandwich", EMPTY_WINDOW),
    "pss": Covariance(_parente_santos_silva, "Parente and Santos Silva's sandwich", EMPTY_WINDOW),
    "fgw": Covariance(_fgw, "finite-difference sandwich", EMPTY_WINDOW),
    "sandwich": Covariance(_of_score, "robust to heteroskedasticity", "the Jacobian is singular"),
    "hac": Covariance(_hac, "Newey and West's", "the Jacobian is singular"),
    "pairs": Covariance(partial(_bootstrap, weighted=False), "bootstrap", TOO_FEW_DRAWS),
    "weighted": Covariance(
        partial(_bootstrap, weighted=True), "bootstrap with random weights", TOO_FEW_DRAWS
    ),
}
QUANTREG_NAMES = {"nid": "hk", "ker": "powell", "boot": "pairs"}


@np.errstate(all="ignore")
def variation(fit: Fitted, settings: Settings) -> Variation:
    return COVARIANCES[settings.se].compute(fit, settings)


@np.errstate(all="ignore")
def covariance(fit: Fitted, settings: Settings) -> Floats:
    """reps by k by k."""
    return variation(fit, settings).covariance


@np.errstate(all="ignore")
def standard_errors(covariances: Floats) -> Floats:
    return np.sqrt(np.diagonal(covariances, axis1=-2, axis2=-1))
