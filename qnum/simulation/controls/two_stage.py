"""Control variates for the bias of Kim and Muller's estimator with least-squares first stages.

Each has mean zero at every n. They use the design's laws, and nothing from the expansion.

First stages: the least-squares coefficients on x of a centred function of the errors.

Second stage: given x, V and the scale, pᵢ = Fᵢ(vᵢ) is uniform. Let tᵢ be the fit, in units of vᵢ.
    gᵢ = min(pᵢ, Fᵢ(tᵢ)) − pᵢFᵢ(tᵢ) is continuous in pᵢ, and zero at both ends. So

        dgᵢ/dpᵢ = 1{vᵢ < tᵢ} − Fᵢ(tᵢ) + (1{vᵢ > tᵢ} − pᵢ) ∂tᵢ/∂vᵢ fᵢ(tᵢ)/fᵢ(vᵢ)

    has mean zero (Stein's identity). On a row of the basis B it is 1 − 2pᵢ. Elsewhere vᵢ moves the
    fit only through ŷ: ∂tᵢ/∂vᵢ = (1/q − 1)(zᵢ′Z_B⁻¹X_B − xᵢ′)(X′X)⁻¹xᵢ. The sum of zᵢ dgᵢ/dpᵢ
    carries both the estimator's linear term and its n^(−3/4) remainder.

Slopes, for the intercept only: net of x1, the two instruments are a round normal cloud. Let Π be
    their coefficients, ε the error in those, and r = |Π + ε|. Mirroring the cloud along Π + ε keeps
    the second stage's span, and turns r(γ̂ − γ) into its negative. If |ε| < |Π|, the two samples'
    chances are as their r, so γ̂ − γ has mean zero on that event. Mirroring x1 then shows the same
    for its slope.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from qnum.sample_moments import inverted, mean_of, mean_products, times
from qnum.simulation.two_stage_samples import Simultaneous
from qsym.core.symbols import Floats
from qsym.laws.shape import Law
from qsym.two_stage.base import at_score, quantile
from qsym.two_stage.kim_muller import REDUCED, TRUTH, X_ROOT, KimMuller
from qsym.two_stage.stacked import error_level, error_moments, weight

_FURTHEST_PROBIT = 8.0
_THINNEST = 50  # of p(1 − p)/f, in interquartile ranges


class TwoStageControls:
    def __init__(self, design: KimMuller, tau: float) -> None:
        self._law, self._rho = design.error, design.correlation
        self._q, self._level = weight(design, tau), error_level(design, tau)
        self._centre, self._mean = quantile(design.error, tau), error_moments(design, tau)[0]
        self._target = quantile(design.error, self._level)
        self._has_stein = self._q == 1 or (self._q != 0 and not _has_gap(design.error))

    def __call__(self, data: Simultaneous, coef: Floats) -> list[Floats]:
        """Each is reps by 3."""
        X, (v, V) = data.Z, data.errors
        to_coefficients = inverted(mean_products(X, X, np.ones(v.shape)))
        first, own = (times(to_coefficients, mean_of(X, e - self._mean)) for e in (V, v))
        columns = [first, own]
        if self._rho:
            chances = self._given(np.full((1, 1), self._target), data)[0]
            columns.append(times(to_coefficients, mean_of(X, chances - self._level)))
        if self._has_stein:
            columns += self._second_stage(data, coef, first, own, to_coefficients)
        error, true = (each @ X_ROOT[:, 1:] for each in (first[:, 1:], REDUCED[1:, 1]))
        is_strong = np.linalg.norm(error, axis=1) < np.linalg.norm(true)
        slopes = (coef - TRUTH)[:, 1:] * is_strong[:, None]
        controls = [np.outer(each, [1, 1, 1]) for each in np.hstack(columns).T]
        return [np.nan_to_num(c) for c in (*controls, *(np.outer(s, [1, 0, 0]) for s in slopes.T))]

    def _given(self, w: Floats, data: Simultaneous) -> tuple[Floats, Floats]:
        """The distribution function and the density, given V, of the error before its scale."""
        law, rho, standard = self._law, self._rho, self._law.standardise(w)
        chances, heights = law.shape.cdf(standard), law.shape.pdf(standard) / float(law.scale)
        if not rho:
            return chances, heights
        probits, sd = ndtri(chances).clip(-_FURTHEST_PROBIT, _FURTHEST_PROBIT), np.sqrt(1 - rho**2)
        given = (probits - rho * data.probits_of_other) / sd
        return ndtr(given), heights * np.exp((probits**2 - given**2) / 2) / sd

    def _second_stage(
        self, data: Simultaneous, coef: Floats, first: Floats, own: Floats, to_coefficients: Floats
    ) -> list[Floats]:
        """Stein's sum, and the square of the linear term without each row's own."""
        X, v, q = data.Z, data.errors[0], self._q
        Z = data.W.copy()
        Z[:, :, 2] = self._mean + times(X, REDUCED[:, 1] + first)
        composite = data.y + (1 - q) * (self._mean + times(X, own) - v)
        residuals = (composite - times(Z, coef)) / q
        basis = np.argpartition(np.abs(residuals), 2, axis=1)[:, :3]
        chances, heights = self._given((v - residuals) / data.scale + self._centre, data)
        below = residuals < 0
        slopes = below - chances
        if q != 1:
            p, own_heights = self._given(v / data.scale + self._centre, data)
            Z_B, X_B = (np.take_along_axis(each, basis[..., None], axis=1) for each in (Z, X))
            moves = np.einsum("rij,rij->ri", Z @ (inverted(Z_B) @ X_B) - X, X @ to_coefficients)
            slopes += (~below - p) * (1 / q - 1) * moves / v.shape[1] * heights / own_heights
        np.put_along_axis(slopes, basis, 1 - 2 * np.take_along_axis(chances, basis, axis=1), axis=1)
        chances, heights = self._given(np.full((1, 1), self._target), data)
        inverse = inverted(mean_products(Z, Z, heights / data.scale * np.ones(v.shape)))
        signs = (v / data.scale + self._centre < self._target) - chances
        linear, diagonal = mean_of(Z, signs), mean_products(Z, Z, signs**2) / v.shape[1]
        square = np.einsum("rab,rab->r", inverse, linear[:, :, None] * linear[:, None] - diagonal)
        return [times(inverse, mean_of(Z, slopes)), square[:, None]]


def _has_gap(law: Law) -> bool:
    """Whether the density all but vanishes inside the law, where 1/f would have no usable mean."""
    probits = np.linspace(-3.5, 3.5, 701)
    p = ndtr(probits)
    thinness = (p * (1 - p))[1:] * np.diff(at_score(law, probits)) / np.diff(p)
    return bool(thinness.max() > _THINNEST * float(law.scale) * law.shape.spread)
