"""Control variates for the bias when a regressor is an AR(1).

If m and d are martingale differences, Σ m_t d_s over all s ≠ t has mean zero. Here d is a row's
part of the estimator's linear term, and three kinds of m make up most of the second-order term:

    the predictors' news   (H(s_(t+1)) − ρ H(s_t))/(1 − ρ), for each H = s_a or s_a s_b − Γ_ab,
                           whose mean decays by a factor ρ; its sum is nearly that of H(s_t)
    the score's slope      x x′ times the slope's departure from its mean
    d itself               for the curvature

The products with s = t, which carry the bias, are left out, so none of this uses b.
"""

from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtri

from qnum.simulation.controls.linear import Controls, LinearControls
from qnum.simulation.sampling import Sample
from qnum.simulation.sums import transformed, weighted_products, weighted_sums
from qsym.core.symbols import Floats, U, vectorised
from qsym.moments.population import Population


class DependentControls:
    """`pilot` has many samples of one row. It sets weights, on which no control's mean depends."""

    def __init__(self, population: Population, linear: LinearControls, pilot: Sample) -> None:
        regressors, score = population.design.regressors, population.target.score
        self._linear, self._target, self._degree = linear, population.target, score.degree or 0
        self._rhos = [float(each.rho) for each in regressors.persistent.values()]
        self._correlation = regressors.correlation(list(regressors.persistent))
        self._slope = None
        if not (score.jumps or score.cusps):
            self._slope = vectorised(score.psi.diff().expression(), U)
            self._mean_slope = float(population.error_factor((1,)))
        X, k = pilot.X[:, 0], pilot.X.shape[2]
        weighted = X * self._power(pilot, 1)
        basis = np.column_stack([*(H for H, _ in self._polynomials(pilot)), np.ones(len(X))])
        gradients = (weighted[:, :, None] * X[:, None, :]).reshape(-1, k * k)
        self._loadings = np.linalg.lstsq(basis, gradients)[0][:-1].reshape(-1, k, k)
        self._curvature = np.einsum("ia,ib,ic->abc", X * self._power(pilot, 2), X, X) / len(X)

    def _power(self, sample: Sample, order: int) -> Floats:
        """The scale's factor in a derivative of the score."""
        return sample.scale ** float(self._degree - order)

    def _polynomials(self, sample: Sample) -> list[tuple[Floats, float]]:
        """Each H, with its ρ."""
        s, rhos = sample.predictors, self._rhos
        pairs = combinations_with_replacement(range(len(s)), 2)
        squares = [(s[a] * s[b] - self._correlation[a, b], rhos[a] * rhos[b]) for a, b in pairs]
        return [*zip(s, rhos, strict=True), *squares]

    def _slope_departures(self, sample: Sample) -> Floats | None:
        """For a quantile, the slope is the density given the row's innovations."""
        if self._slope is not None:
            return self._slope(sample.y) - self._mean_slope * self._power(sample, 1)
        if self._target.score.level is None or sample.copula is None:
            return None
        probit = ndtri(float(self._target.score.level))
        spread = self._target.design.regressors.feedback[1]
        ratios = np.exp((probit**2 - ((probit - sample.copula[1]) / spread) ** 2) / 2) / spread
        return (ratios - 1) / sample.scale

    def __call__(self, sample: Sample, first: Controls) -> Controls:
        """`first` is what the linear controls gave."""
        inverse, total = self._linear.inverse, first.bias[0]
        scores, scaled = self._linear.parts(sample)
        moved, news = np.zeros(total.shape), np.zeros(scores.shape)
        for loading, (H, rho) in zip(self._loadings, self._polynomials(sample), strict=True):
            news[:, :-1] = (H[:, 1:] - rho * H[:, :-1]) / (1 - rho)
            apart = news.sum(axis=1, keepdims=True) * total - weighted_sums(scaled, news * scores)
            moved += apart @ loading.T
        found = [moved, np.einsum("abc,rbc->ra", self._curvature, first.mse[0])]
        if (departures := self._slope_departures(sample)) is not None:
            rows = transformed(sample.X, np.eye(total.shape[1]))
            own = weighted_sums(rows, departures * scores * np.einsum("rai,rai->ri", rows, scaled))
            found.append(np.einsum("rab,rb->ra", weighted_products(rows, departures), total) - own)
        return Controls([control @ inverse.T for control in found], [])
