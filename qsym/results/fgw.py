"""The bias formula of Franguridi, Gafarov and Wüthrich, as printed, in a design's moments.

FGW 2024, Theorem 2, has three parts and FGW 2021, Theorem 6, four. They differ only in how they
split the part that comes from the sample moments, which has no formula and is simulated. The
other two are here.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import Floats, real_number
from qsym.expansion.delta import Functional
from qsym.moments.population import VARIANCE, Population

# The simulated parts: G⁻¹ĝ; what its zero-residual rows take back; the two together; and the
# estimate less that sum.
COMPONENTS = ("moments", "zero_rows", "half_moments", "symmetric")


def _floats(values: list[sp.Expr]) -> Floats:
    numbers = [real_number(value) for value in values]
    if None in numbers:
        raise ConditionError(
            "FGW's components need tau, stated laws and a value for each parameter"
        )
    return np.array(numbers, dtype=float)


def density_moment(population: Population, order: int, z_count: int, x_count: int) -> Floats:
    """E[f⁽ᵒʳᵈᵉʳ⁾(0 | w, z) z..z w..w]."""
    k = population.design.k
    entry = population.entries(Functional.density(order), -order - 1)
    indices = product(range(k), repeat=z_count + x_count)
    return _floats([entry(i[:z_count], i[z_count:]) for i in indices]).reshape(
        (k,) * (z_count + x_count)
    )


@dataclass(frozen=True)
class Components:
    """The formula, from G⁻¹, Ω, E[f z z w] and ∂G. Each of those may be a batch."""

    tau: float
    inverse_jacobian: Floats
    omega: Floats
    crossing: Floats
    curvature: Floats

    @property
    def covariance(self) -> Floats:
        """κ = (tau − 1/2) E[f z w′G⁻¹z]."""
        return (self.tau - 0.5) * np.einsum(
            "...ija,...aj->...i", self.crossing, self.inverse_jacobian
        )

    @property
    def q(self) -> Floats:
        """G⁻¹′ ∂G_j G⁻¹ for each j."""
        inverse = self.inverse_jacobian[..., None, :, :]
        return inverse.swapaxes(-1, -2) @ self.curvature @ inverse

    @property
    def kappa(self) -> Floats:
        """n times the bias from κ: −G⁻¹κ."""
        return -np.einsum("...aj,...j->...a", self.inverse_jacobian, self.covariance)

    @property
    def hessian(self) -> Floats:
        """n times the bias from the curvature: −G⁻¹Q′vec(Ω)/2."""
        q_omega = np.einsum("...jab,...ab->...j", self.q, self.omega)
        return -np.einsum("...aj,...j->...a", self.inverse_jacobian, q_omega) / 2


def components(population: Population) -> Components:
    level = population.target.score.level
    if level is None:
        raise InputError("FGW's components are those of a quantile estimator")
    if population.design.regressors.persistent:
        raise InputError("FGW's components and rates are for independent rows, and not for an ar1")
    population.require_identified()
    k, tau = population.design.k, _floats([level])[0]
    inverse = _floats(list(population.inverse_jacobian())).reshape(k, k)
    omega = _floats(list(population.matrix(VARIANCE))).reshape(k, k)
    crossing, curvature = density_moment(population, 0, 2, 1), density_moment(population, 1, 1, 2)
    return Components(tau, inverse, omega, crossing, curvature)
