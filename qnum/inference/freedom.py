"""Degrees of freedom for a standard error that is itself noisy, after Satterthwaite (1946).

If the estimated variance V has relative variance 2/ν, then estimate/s.e. is about Student's t with
ν degrees of freedom. A sandwich is V = a′Ωa for a coefficient's a = G⁻¹′e, so noise δG in the
Jacobian moves the standard error by the share −a′ δG v / V, where v = G⁻¹Ωa.

Each function gives 1/ν, reps by k, and those of separate sources add up. `bread` is L by k, with a
for each coefficient, and the instruments are whitened, so Ω is proportional to the identity.
"""

import numpy as np

from qnum.estimators.base import Data
from qnum.sample_moments import inverted, mean_products, transposed
from qsym.core.symbols import Floats

_LEAST_GAP = 0.3  # of the median: a row where two fits nearly cross would otherwise decide all
_LEAST_FREEDOM = 2.0


def degrees_of_freedom(noise: Floats) -> Floats:
    """ν from 1/ν. An expansion in the noise says nothing below two."""
    with np.errstate(divide="ignore"):
        return np.maximum(1 / noise, _LEAST_FREEDOM)


def _shares(data: Data, densities: Floats) -> tuple[Floats, Floats]:
    """Each row's f (a′x)(v′x)/(n V), which add up to one for each coefficient; and G⁻¹."""
    W, _, back = data.white
    inverse = inverted(mean_products(W, W, densities))
    a = inverse @ transposed(back)
    shares = densities[..., None] * (W @ a) * (W @ (inverse @ a))
    return shares / shares.sum(axis=1, keepdims=True), inverse


def of_window(data: Data, densities: Floats) -> Floats:
    """For a density that counts the rows in a window: each is in it or not by chance."""
    outside = (densities == 0).mean(axis=1, keepdims=True)
    return 2 * outside * np.square(_shares(data, densities)[0]).sum(axis=1)


def of_gaps(data: Data, gaps: Floats, step: float) -> Floats:
    """For a density f = 2h / x′Δ, where Δ is the fit at tau + h less that at tau − h.

    Then δf = −f² x′δΔ / 2h, and δΔ has the covariance 2h (1 − 2h) G⁻²/n. With an intercept alone
    ν is about n h, half the number of rows between the two fits.
    """
    factors, W = 1.0 if data.factors is None else data.factors, data.white[0]
    floor = _LEAST_GAP * np.median(gaps / factors, axis=1, keepdims=True) * factors
    densities = np.where(gaps > 0, 1 / np.maximum(gaps, floor), 0.0)
    shares, inverse = _shares(data, densities)
    gradient = inverse @ transposed(W * densities[..., None]) @ shares
    return (1 - 2 * step) / (step * W.shape[1]) * np.square(gradient).sum(axis=1)


def of_clusters(data: Data, bread: Floats) -> Floats:
    """One over the effective number of clusters, (Σγ)²/Σγ², which is at most their number less one.

    γ is a cluster's share of the coefficient's variance if its rows' scores were all the same
    (Carter, Schnepel and Steigerwald 2017).
    """
    shares = np.square(data.cluster_sums(data.white[1] @ bread))
    noise = np.square(shares).sum(axis=1) / np.square(shares.sum(axis=1))
    return np.maximum(noise, 1 / (shares.shape[1] - 1))
