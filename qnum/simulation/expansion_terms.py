"""The terms of FGW's expansion in each replication: for its components and for its rates."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from qnum.sample_moments import moments, residuals_at, times
from qnum.simulation.estimators import Estimates, iv_estimator
from qnum.simulation.sampling import Sample
from qsym import fgw
from qsym.errors import InputError
from qsym.population import Population
from qsym.symbols import Floats

RATES = ("moments", "bahadur", "expansion", "norms")


class ExpansionTerms:
    def __init__(self, population: Population) -> None:
        self.population, self.parts = population, fgw.components(population)
        self.tau = float(population.target.score.level or 0)

    def _moments(self, sample: Sample, estimates: Estimates) -> tuple[Floats, Floats, Floats]:
        """The estimate before any step, with ĝ and (ĝ − ĝ*)/2 there."""
        raw = estimates.coef if estimates.raw is None else estimates.raw
        residuals = residuals_at(sample.y, sample.X, raw, estimates.basis)
        return (
            raw,
            moments(residuals, sample.Z, self.tau),
            moments(residuals, sample.Z, self.tau, 0.5),
        )

    def components(self, sample: Sample, estimates: Estimates) -> dict[str, Floats]:
        raw, whole, half = self._moments(sample, estimates)
        whole, half = (times(self.parts.inverse_jacobian, each) for each in (whole, half))
        return dict(zip(fgw.COMPONENTS, (whole, half - whole, half, raw - half), strict=True))

    @cached_property
    def _third_derivative(self) -> Floats:
        return fgw.density_moment(self.population, 2, 1, 3)

    def check_rate(self, name: str) -> None:
        options = self.population.design.iv
        if name == "norms" and (options is None or options.method != "ivqr"):
            raise InputError("the distance between two norms' minimisers needs --estimator ivqr")
        if name == "expansion":
            self._third_derivative  # noqa: B018  (computed here, before the threads need it)

    def length(self, name: str, sample: Sample, estimates: Estimates) -> Floats:
        raw, whole, _ = self._moments(sample, estimates)
        inverse, options = self.parts.inverse_jacobian, self.population.design.iv
        linear = -times(inverse, moments(sample.y, sample.Z, self.tau))
        if name == "moments":
            vector = whole
        elif name == "bahadur":
            vector = raw - linear
        elif name == "norms" and options is not None:
            other = replace(options, norm=1.0 if options.norm == np.inf else np.inf, step="none")
            vector = raw - iv_estimator(self.population, other)(sample).coef
        else:
            # Theorem 1's ĝ(θ̂) − Bₙ(θ̂)/√n is ĝ(θ₀) + g(θ̂). g is taken to third order, which is
            # off by n⁻², far below the remainder.
            bend = np.einsum("iab,ra,rb->ri", self.parts.curvature, raw - linear, raw + linear) / 2
            cubic = np.einsum("iabc,ra,rb,rc->ri", self._third_derivative, raw, raw, raw) / 6
            vector = -times(inverse, bend + cubic)
        return np.linalg.norm(vector, axis=1, keepdims=True)
