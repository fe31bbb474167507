"""Each row's share of a normal-kernel estimate of the error's density at a fitted quantile.

The widths follow the residuals' quantiles near tau, and not their overall spread. So they suit a
tail, and residuals that fall into distant groups. Every function takes one sample or a batch.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from qsym.core.symbols import Floats

# At n = 100: the window in normal scores of tau, and the kernels' widths in units of ∂Q/∂score.
_WINDOW, _FOR_DENSITY, _FOR_SLOPE = 0.7, 0.6, 0.8


def _width(residuals: Floats, tau: float, constant: float, rate: float) -> Floats:
    """NaN where the quantiles near tau are tied."""
    size = residuals.shape[-1] / 100
    reach = _WINDOW * size ** (-1 / 7)
    levels = ndtr(ndtri(tau) + np.array([-reach, reach]))
    low, high = np.quantile(residuals, levels, axis=-1, keepdims=True)
    is_tied = high - low <= 1e-9 * np.abs(residuals).mean(axis=-1, keepdims=True)
    return np.where(is_tied, np.nan, constant * size**-rate * (high - low) / (2 * reach))


def _normal(residuals: Floats, width: Floats) -> Floats:
    return np.exp(-np.square(residuals / width) / 2) / (np.sqrt(2 * np.pi) * width)


def density(residuals: Floats, tau: float) -> Floats:
    """φ(u/h)/h, where h falls like n^(−1/5).

    >>> u = np.random.default_rng(0).normal(size=100_000)
    >>> round(float(density(u, 0.5).mean()), 1)
    0.4
    """
    return _normal(residuals, _width(residuals, tau, _FOR_DENSITY, 1 / 5))


def slope(residuals: Floats, tau: float) -> Floats:
    """u φ(u/h)/h³, where h falls like n^(−1/7). Its mean estimates f′(0)."""
    width = _width(residuals, tau, _FOR_SLOPE, 1 / 7)
    return residuals / width**2 * _normal(residuals, width)
