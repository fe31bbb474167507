"""The quantile estimators with instruments."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qnum.estimators.base import Data, Fitted, Solver
from qnum.sample_moments import times
from qnum.solvers.iv.batch import fit_ivqr_batch
from qnum.solvers.iv.exact import fit_ivqr
from qnum.solvers.iv.inputs import iv_single
from qnum.solvers.iv.inverse import inverse_quantile
from qnum.solvers.iv.stepped import newton_steps, quantile_start
from qsym.core.symbols import Floats
from qsym.moments.population import Population
from qsym.results.derivation import as_floats


@dataclass(frozen=True)
class LeastNorm(Solver):
    """On data the norm is that of standardised instruments, whatever their units.

    A simulation takes them as its design draws them, and can use the truth: for a `box` around
    it, and for FGW's symmetric step with the `inverse_jacobian`.
    """

    is_simulated: bool = False
    box: tuple[float, float] | None = None
    inverse_jacobian: Floats | None = None

    def in_design(self, population: Population) -> Self:
        radius, inverse = self.options.box, None
        if self.options.step == "symmetric":
            population.require_identified()
            inverse = as_floats(population.inverse_jacobian())
        box = None if radius is None else (-radius, radius)
        return replace(self, is_simulated=True, box=box, inverse_jacobian=inverse)

    def _instruments(self, data: Data) -> Floats:
        if self.is_simulated:
            return data.Z
        if self.options.norm == 2:
            return data.white[1]
        varies = np.ptp(data.Z, axis=1, keepdims=True) > 0
        is_centred = varies & ~varies.all(axis=2, keepdims=True)  # only beside a constant
        Z = data.Z - np.where(is_centred, data.Z.mean(axis=1, keepdims=True), 0.0)
        return Z / np.sqrt(np.square(Z).mean(axis=1, keepdims=True)).clip(min=1e-300)

    def fit(self, data: Data) -> Fitted:
        problem = data.y, data.W, self._instruments(data), self.level, self.options.norm
        fits = fit_ivqr_batch(*problem, self.workers, corner=self.options.corner, box=self.box)
        coef = fits.coef
        if self.inverse_jacobian is not None:
            coef = coef - times(self.inverse_jacobian, fits.moments)
        return Fitted(data, self, coef, fits.basis, raw=fits.coef)

    def fit_one(self, data: Data) -> Fitted:
        problem = data.y[0], data.W[0], self._instruments(data)[0], self.level, self.options.norm
        fit = fit_ivqr(*problem, corner=self.options.corner, time_limit=self.options.time_limit)
        return Fitted(data, self, fit.coef[None], fit.zero_rows[None])

    @property
    def sandwich_takes_spare_instruments(self) -> bool:
        """Only the quadratic norm's weighting of them is known."""
        return self.options.norm == 2

    def weighted(self, data: Data, weights: Floats) -> Data:
        return replace(data, Z=data.Z * weights[..., None])


class InverseQuantile(Solver):
    def fit(self, data: Data) -> Fitted:
        return Fitted(data, self, inverse_quantile(data.y, data.W, data.Z, self.level))

    def fit_one(self, data: Data) -> Fitted:
        iv_single(data.y[0], data.W[0], data.Z[0])
        return self.fit(data)

    def residuals(self, fit: Fitted) -> Floats:
        """The grid finds its vertex only to seven digits."""
        residuals = super().residuals(fit)
        sizes = np.abs(residuals)
        return np.where(sizes < 1e-5 * np.median(sizes, axis=1, keepdims=True), 0.0, residuals)


class NewtonSteps(Solver):
    def fit(self, data: Data) -> Fitted:
        problem = data.y, data.W, data.Z, self.level
        coef = newton_steps(*problem, quantile_start(*problem), self.options.iterations)
        return Fitted(data, self, coef)
