"""Each row's error density and its slope, from the quantile function near tau.

With s = ∂Q/∂tau and c = ∂²Q/∂tau² at a row's regressors, f = 1/s and f′ = −c/s³. The bias is
then linear in the level of s and in c, so their noise averages out and a narrow window can be used.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from qnum.estimators.base import Fitted
from qnum.sample_moments import mean_of, times
from qnum.solvers.iv.arrangement import whitened
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.symbols import Floats

_LEVELS = 7
_EFFECTIVE_SHARE = 0.8  # a fitted slope leans on the middle of its window


@dataclass(frozen=True)
class Tuning:
    """`benchmarks/corrections.py --tune` compares `GUARDED` with their neighbours.

    Attributes:
        window: For the level of s and c: the half-width in normal scores of tau at n = 100. It
            narrows like n^(−1/7).
        shape_window: The same, for how s and c vary with the regressors.
        shrinkage: How firmly the scale is drawn to a constant where the data cannot tell.
        caution, sharpness: The curvature that a location-scale model would rule out is let in
            by half at the evidence `caution`, and `sharpness` says how fast it rises there.
        tail_rows: It is halved where so many rows for each coefficient lie beyond the fit.
        boost: The neighbouring fits' own bias flattens it by about boost × slopes/(those rows).
        decorrelation: How much is taken out of the noise that it shares with the scale.
        least_scale: Of the mean: a linear scale can come near zero by chance.
    """

    window: float = 0.5
    shape_window: float = 1.1
    shrinkage: float = 0.2
    caution: float = 2.0
    sharpness: float = 1.0
    tail_rows: float = 8.0
    boost: float = 0.0
    decorrelation: float = 0.0
    least_scale: float = 0.25


LOCAL = Tuning()
# It follows a departure from a location-scale model much further, and so needs a guard.
GUARDED = Tuning(caution=3, sharpness=4, tail_rows=2, boost=3, decorrelation=0.7, least_scale=0.3)


def with_constant(fit: Fitted) -> Floats:
    """Orthonormal columns that span W and a constant: other quantiles need an intercept."""
    W = fit.data.white[0]
    return (
        W
        if fit.data.has_constant
        else whitened(np.concatenate([W, np.ones_like(W[..., :1])], axis=2))[0]
    )


def _window(tau: float, n: int, half_width: float) -> tuple[Floats, Floats]:
    """Levels around tau, and the weights that give a quadratic's ∂/∂tau and ∂²/∂tau² from them."""
    centre = ndtri(tau)
    offsets = np.linspace(-1, 1, _LEVELS) * half_width * (n / 100) ** (-1 / 7)
    _, slope, half_curve = np.linalg.pinv(np.vander(offsets, 3, increasing=True))
    density = np.exp(-(centre**2) / 2) / np.sqrt(2 * np.pi)
    return ndtr(centre + offsets).clip(1e-12, 1 - 1e-12), np.array(
        [slope / density, (2 * half_curve + centre * slope) / density**2]
    )


def _shared_noise(tau: float, n: int, half_width: float) -> float:
    """The regression of the noise in s on that in the departure c − s E[c]/E[s], at the normal.

    Fits at levels a ≤ b have a covariance proportional to a (1 − b)/(f(a) f(b)). In a tail, s and c
    both follow the outermost fit, and that would bias c/s³.
    """
    levels, (for_slope, for_curve) = _window(tau, n, half_width)
    densities = np.exp(-(ndtri(levels) ** 2) / 2) / np.sqrt(2 * np.pi)
    covariance = np.minimum.outer(levels, levels) - np.outer(levels, levels)
    covariance /= np.outer(densities, densities)
    for_departure = for_curve - ndtri(tau) / densities[_LEVELS // 2] * for_slope
    shared, own = np.array([for_slope, for_departure]) @ covariance @ for_departure
    return float(shared / own)


def _evidence(spreads: Floats, columns: int, share: float) -> Floats:
    """How clearly spreads that hold `share` of the rows vary: about 1 under a constant scale."""
    deviations = spreads / spreads.mean(axis=1, keepdims=True) - 1
    return (
        share / (1 - share) * np.square(deviations).sum(axis=1, keepdims=True) / max(columns - 1, 1)
    )


def _relative_scale(spreads: Floats, evidence: Floats, tuning: Tuning) -> Floats:
    """A stable scale with mean one."""
    deviations = spreads / spreads.mean(axis=1, keepdims=True) - 1
    scale = np.maximum(
        1 + evidence / (evidence + tuning.shrinkage) * deviations, tuning.least_scale
    )
    return scale / scale.mean(axis=1, keepdims=True)


def _densities(slopes: Floats, curves: Floats, residuals: Floats) -> list[Floats]:
    """NaN where the quantile function is flat: the response then has ties, not a density."""
    unit = np.abs(residuals).mean(axis=1, keepdims=True)
    with np.errstate(all="ignore"):
        slopes = np.where(slopes > 1e-9 * unit, slopes, np.nan)
        return [1 / slopes, -curves / slopes**3]


def from_neighbours(fit: Fitted, tuning: Tuning = LOCAL) -> list[Floats]:
    """f and f′ from quantile regressions at neighbouring levels.

    In a location-scale model c is proportional to s. The departure from that is let in as the
    data grow able to show it, so the estimate is consistent wherever the quantiles are linear.
    """
    X, residuals, tau = with_constant(fit), fit.residuals, fit.solver.level
    n, columns = X.shape[1:]

    def derivatives(half_width: float) -> tuple[Floats, Floats, float]:
        levels, weights = _window(tau, n, half_width)
        coefs = [
            fit_quantile_batch(residuals, X, level, fit.solver.workers).coef for level in levels
        ]
        slopes, curves = (times(X, np.tensordot(each, coefs, 1)) for each in weights)
        return slopes, curves, _EFFECTIVE_SHARE * float(np.ptp(levels))

    slope, curve = (each.mean(axis=1, keepdims=True) for each in derivatives(tuning.window)[:2])
    slopes, curves, share = derivatives(tuning.shape_window)
    mean_slope = slopes.mean(axis=1, keepdims=True)
    departure = (curves - curves.mean(axis=1, keepdims=True) * slopes / mean_slope) / mean_slope
    shared = tuning.decorrelation * _shared_noise(tau, n, tuning.shape_window)
    slopes = slopes - shared * mean_slope * departure
    evidence = _evidence(slopes, columns, share)
    scale = _relative_scale(slopes, evidence, tuning)
    # With few rows in the tail, the neighbouring fits' own bias swamps the departure.
    beyond, clarity = n * min(tau, 1 - tau), (evidence / tuning.caution) ** tuning.sharpness
    trust = clarity / (1 + clarity) / (1 + (tuning.tail_rows * columns / beyond) ** 3)
    trust *= 1 + tuning.boost * (columns - 1) / beyond
    return _densities(slope * scale, curve * scale + trust * slope * departure, residuals)


def linear_scale(fit: Fitted) -> tuple[Floats, Floats]:
    """A scale linear in W, from the absolute median residuals; and those residuals over it."""
    X = with_constant(fit)
    centred = fit.residuals - times(X, fit_quantile_batch(fit.residuals, X, 0.5).coef)
    scale: Floats = np.ones(centred.shape)
    for _ in range(3):
        # Heavy tails have no mean, so sizes are capped: at a multiple of the scale found so far.
        sizes = np.abs(centred) / scale
        spreads = times(
            X, mean_of(X, scale * np.minimum(sizes, 5 * np.median(sizes, axis=1, keepdims=True)))
        )
        scale = _relative_scale(spreads, _evidence(spreads, X.shape[2], 0.5), LOCAL)
    return scale, centred / scale


def from_location_scale(fit: Fitted) -> list[Floats]:
    """f and f′ from the order statistics of residuals that a linear scale has standardised."""
    scale, standard = linear_scale(fit)
    levels, weights = _window(fit.solver.level, standard.shape[1], LOCAL.window)
    slope, curve = weights @ np.quantile(np.nan_to_num(standard), levels, axis=1, method="hazen")
    return _densities(slope[:, None] * scale, curve[:, None] * scale, fit.residuals)
