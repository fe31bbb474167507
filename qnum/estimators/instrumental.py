"""The quantile estimators with instruments."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qnum.estimators.base import Data, Fitted, Solver
from qnum.sample_moments import inverted, mean_products, times, transposed
from qnum.solvers.iv.batch import fit_ivqr_batch
from qnum.solvers.iv.exact import fit_ivqr
from qnum.solvers.iv.inputs import iv_single, shared_columns
from qnum.solvers.iv.inverse import inverse_quantile, inverse_quantile_of_one
from qnum.solvers.iv.profile import Profile, profile_of
from qnum.solvers.iv.stepped import newton_steps, quantile_start
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.moments.population import Population
from qsym.results.derivation import as_floats


class UnfinishedError(ConditionError):
    """The exact search has outlasted its `patience`."""


class _Profiled(Solver):
    def profile(self, data: Data) -> Profile | None:
        """Of a user's one sample."""
        return profile_of(data.y[0], data.W[0], data.Z[0], self.level, data.clusters)


@dataclass(frozen=True)
class LeastNorm(_Profiled):
    """On data the norm is that of standardised instruments, whatever their units.

    A simulation takes them as its design draws them, and can use the truth: for a `box` around
    it, and for FGW's symmetric step with the `inverse_jacobian`. After `patience` seconds on a
    user's sample the search gives up, whereas a time limit keeps its best cell so far.
    """

    is_simulated: bool = False
    box: tuple[float, float] | None = None
    inverse_jacobian: Floats | None = None
    patience: float | None = None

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
        seconds = self.patience or self.options.time_limit
        fit = fit_ivqr(*problem, corner=self.options.corner, time_limit=seconds)
        if self.patience and not fit.proven:
            raise UnfinishedError(f"the exact search had not finished after {seconds:g} s")
        return Fitted(data, self, fit.coef[None], fit.zero_rows[None], profile=self.profile(data))

    @property
    def sandwich_takes_spare_instruments(self) -> bool:
        """Only the quadratic norm's weighting of them is known."""
        return self.options.norm == 2

    def weighted(self, data: Data, weights: Floats) -> Data:
        return replace(data, Z=data.Z * weights[..., None])


class InverseQuantile(_Profiled):
    def fit(self, data: Data) -> Fitted:
        return Fitted(data, self, inverse_quantile(data.y, data.W, data.Z, self.level))

    def fit_one(self, data: Data) -> Fitted:
        sample, profile = iv_single(data.y[0], data.W[0], data.Z[0]), self.profile(data)
        coef = inverse_quantile_of_one(*sample, self.level, profile)
        return Fitted(data, self, coef[None], profile=profile)

    @property
    def sandwich_takes_spare_instruments(self) -> bool:
        return True

    def inverse_jacobian_at(self, data: Data, slopes: Floats) -> Floats:
        """With spare instruments, from the two steps of the estimator.

        The regression on r = (x, z) errs by J⁻¹(ĝ − G δ), where J = mean f z r′, G = mean f z d′
        and δ is the error in α. Then δ minimises γ′Aγ, where γ is that vector's last part.
        """
        if data.Z.shape[2] == data.W.shape[2]:
            return super().inverse_jacobian_at(data, slopes)
        (exogenous, included), Z = shared_columns(data.W, data.Z), data.white[1]
        design = np.concatenate([data.W[:, :, exogenous], data.Z[:, :, ~included]], axis=2)
        first = int(exogenous.sum())
        by_moments = inverted(mean_products(Z, design, slopes))
        by_alpha = by_moments @ mean_products(Z, data.W[:, :, ~exogenous], slopes)
        root = np.linalg.qr(design).R[:, first:, first:]  # root′ root = A
        pull, push = root @ by_alpha[:, first:], root @ by_moments[:, first:]
        alpha = inverted(transposed(pull) @ pull) @ transposed(pull) @ push
        found = np.empty((len(Z), exogenous.size, Z.shape[2]))
        found[:, ~exogenous] = alpha
        found[:, exogenous] = (by_moments - by_alpha @ alpha)[:, :first]
        return found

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
