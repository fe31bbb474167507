"""The terms of FGW's expansion in each replication: for its components and for its rates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from qnum.estimators.base import Fitted
from qnum.sample_moments import finite_differences, inverted, moments, residuals_at, times
from qnum.simulation.estimators import estimator_for
from qnum.simulation.sampling import Sample
from qsym.core.errors import InputError, option
from qsym.core.symbols import Floats
from qsym.moments.population import Population
from qsym.results import fgw

# Further statistics of each replication, by name: each is reps by some number.
Statistics = Callable[[Sample, Fitted], dict[str, Floats]]

_components = lru_cache(maxsize=32)(fgw.components)


@lru_cache(maxsize=32)
def _third_derivative(population: Population) -> Floats:
    return fgw.density_moment(population, 2, 1, 3)


@dataclass(frozen=True)
class _Terms:
    """One batch. `raw` is the estimate before any final step."""

    population: Population
    sample: Sample
    estimates: Fitted

    @property
    def true(self) -> fgw.Components:
        return _components(self.population)

    @property
    def tau(self) -> float:
        return float(self.population.target.score.level or 0)

    @property
    def raw(self) -> Floats:
        return self.estimates.coef if self.estimates.raw is None else self.estimates.raw

    @cached_property
    def residuals(self) -> Floats:
        return residuals_at(self.sample.y, self.sample.X, self.raw, self.estimates.basis)

    def moments(self, tied: float = 1.0) -> Floats:
        return moments(self.residuals, self.sample.Z, self.tau, tied)

    def scaled(self, vectors: Floats) -> Floats:
        return times(self.true.inverse_jacobian, vectors)

    @cached_property
    def linear(self) -> Floats:
        return -self.scaled(moments(self.sample.y, self.sample.Z, self.tau))

    def bend(self, a: Floats, b: Floats) -> Floats:
        return self.scaled(np.einsum("iab,ra,rb->ri", self.true.curvature, a, b)) / 2

    def after_step(self) -> Floats:
        return self.raw - self.scaled(self.moments()) - self.linear

    def remainder(self) -> Floats:
        """Theorem 1's ĝ(θ̂) − Bₙ(θ̂)/√n is ĝ(θ₀) + g(θ̂).

        g is taken to third order, which is off by n⁻², far below the remainder.
        """
        raw, third = self.raw, _third_derivative(self.population)
        cubic = np.einsum("iabc,ra,rb,rc->ri", third, raw, raw, raw) / 6
        return self.bend(raw - self.linear, raw + self.linear) + self.scaled(cubic)

    def between_norms(self) -> Floats:
        options = self.population.design.iv
        assert options is not None
        other = replace(options, norm=1.0 if options.norm == np.inf else np.inf, step="none")
        return self.raw - estimator_for(self.population, None, other)(self.sample).coef

    def error_of(self, part: Callable[[fgw.Components], Floats]) -> Floats:
        """FGW's finite-difference estimate of a part of the formula, less the part."""
        G, *others = finite_differences(self.residuals, self.sample.X, self.sample.Z, self.tau)
        return part(fgw.Components(self.tau, inverted(G), *others)) - part(self.true)


RATES: dict[str, Callable[[_Terms], Floats]] = {
    "moments": _Terms.moments,
    "linear": lambda terms: terms.linear,
    "bahadur": lambda terms: terms.raw - terms.linear,
    "step": _Terms.after_step,
    "process": lambda terms: terms.after_step() + terms.bend(terms.raw, terms.raw),
    "expansion": _Terms.remainder,
    "norms": _Terms.between_norms,
    "jacobian": lambda terms: terms.error_of(lambda parts: inverted(parts.inverse_jacobian)),
    "curvature": lambda terms: terms.error_of(lambda parts: parts.curvature),
    "q": lambda terms: terms.error_of(lambda parts: parts.q),
    "kappa": lambda terms: terms.error_of(lambda parts: parts.covariance),
    "omega": lambda terms: terms.error_of(lambda parts: parts.omega),
}


def component_statistics(population: Population) -> Statistics:
    _components(population)  # here, before the threads need it

    def statistics(sample: Sample, estimates: Fitted) -> dict[str, Floats]:
        terms = _Terms(population, sample, estimates)
        whole, half = (terms.scaled(terms.moments(tied)) for tied in (1.0, 0.5))
        return dict(zip(fgw.COMPONENTS, (whole, half - whole, half, terms.raw - half), strict=True))

    return statistics


def length_statistics(population: Population, term: str) -> Statistics:
    if term == "norms" and "norm" not in population.design.estimator.options:
        raise InputError(f"the distance between two norms needs {option('estimator', 'ivqr')}")
    _components(population)
    if term == "expansion":
        _third_derivative(population)

    def statistics(sample: Sample, estimates: Fitted) -> dict[str, Floats]:
        values = RATES[term](_Terms(population, sample, estimates))
        return {"length": np.linalg.norm(values.reshape(len(values), -1), axis=1, keepdims=True)}

    return statistics
