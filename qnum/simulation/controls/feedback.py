"""Stein's control variate for a quantile regression whose errors move later regressors.

Given the regressors and all their innovations, the errors are independent, and row i's probit is
normal with some mean mᵢ and the spread w. So `stein`'s identity E ∇l(D) = 0 holds with each row's
own law, Fᵢ(t) = Φ(aᵢ), where aᵢ = (T(t) − mᵢ)/w and T = Φ⁻¹(F(t)). A row's term of l′ is

    below the fit   φ(a)/Φ(a) T′/w
    above it        −φ(a)/Φ(−a) T′/w
    in the basis    −a T′/w + T T′ + f′/f.

The same sum at the true fit has mean zero too. The two differ mostly by the rows between the true
fit and the estimate, which make up the estimator's n^(−3/4) remainder.
"""

import numpy as np
from scipy import special

from qnum.simulation.controls.linear import Controls
from qnum.simulation.controls.stein import BASIS, LogSlopes, looked_up, tabulated
from qnum.simulation.sampling import Sample
from qnum.simulation.sums import transformed, weighted_sums
from qnum.solvers.quantile import QuantileBatch
from qsym.core.symbols import Floats
from qsym.moments.population import Population

_PROBIT, _ITS_SLOPE = range(2)


class FeedbackControls:
    """Works in the units of `LogSlopes`."""

    def __init__(self, population: Population) -> None:
        target = population.target
        self._slopes, self._spread = LogSlopes.of(target), target.design.regressors.feedback[1]
        self._unit = self._slopes.step * float(target.unit)
        self._inverse = np.array(population.inverse_jacobian(), dtype=float)
        self._table = tabulated(self._exact, 2)
        self._probit, self._its_slope = (self._exact(kind, np.zeros(1)) for kind in range(2))

    def _exact(self, kind: int, t: Floats) -> Floats:
        """T or T′. Beyond the support, T′ is zero."""
        shape, step = self._slopes.shape, self._slopes.step
        x = self._slopes.centre + step * t
        with np.errstate(all="ignore"):
            below, above = shape.cdf(x), shape.sf(x)
            probit = np.where(below < above, special.ndtri(below), -special.ndtri(above))
            slope = step * shape.pdf(x) * np.sqrt(2 * np.pi) * np.exp(probit**2 / 2)
        if kind == _PROBIT:
            return probit.clip(-38, 38)
        return np.where(np.isfinite(slope), slope, 0.0)

    def _at(self, kind: int, t: Floats) -> Floats:
        values = looked_up(self._table, kind, t)
        if (rough := np.isnan(values)).any():
            values[rough] = self._exact(kind, t[rough])
        return values

    def _off_the_fit(self, gaps: Floats, is_below: np.ndarray, slopes: Floats) -> Floats:
        """The terms of l′, from T − m and T′."""
        signs = 2.0 * is_below - 1
        ratios = np.sqrt(2 / np.pi) / special.erfcx(gaps * signs * (-np.sqrt(0.5) / self._spread))
        return signs * ratios * (slopes / self._spread)

    def __call__(self, sample: Sample, fits: QuantileBatch) -> Controls:
        assert sample.copula is not None
        means, basis = sample.copula[1], np.maximum(fits.basis, 0)
        fitted = np.einsum("ria,ra->ri", sample.X, np.nan_to_num(fits.vertex))
        t = fitted / (sample.scale * self._unit)
        probits, slopes = self._at(_PROBIT, t), self._at(_ITS_SLOPE, t)
        terms = self._off_the_fit(probits - means, sample.y < fitted, slopes)

        t, probit, slope, mean = (
            np.take_along_axis(each, basis, axis=1) for each in (t, probits, slopes, means)
        )
        on_fit = (probit - (probit - mean) / self._spread**2) * slope
        np.put_along_axis(terms, basis, on_fit + self._slopes.exact(BASIS, t), axis=1)
        window = self._slopes.window(t).prod(axis=1) * ~fits.failed

        at_truth = self._off_the_fit(self._probit - means, sample.y < 0, self._its_slope)
        rows = transformed(sample.X, self._inverse / sample.y.shape[1])
        at_fit = window[:, None] * weighted_sums(rows, terms / sample.scale)
        return Controls([at_fit, weighted_sums(rows, at_truth / sample.scale)], [])
