"""A batch of fits with their data: what every standard error and correction starts from."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qnum.sample_moments import residuals_at, times
from qnum.solvers.iv.arrangement import whitened
from qnum.solvers.iv.batch import fit_ivqr_batch
from qnum.solvers.iv.inverse import inverse_quantile
from qnum.solvers.quantile import fit_quantile_batch
from qnum.solvers.scored import fit_expectile_batch
from qsym.core.symbols import Floats

ESTIMATORS = ("qr", "expectile", "ivqr", "iqr")


@dataclass(frozen=True)
class Data:
    """y is reps by n, W reps by n by k, and Z reps by n by L (W itself if there are none)."""

    y: Floats
    W: Floats
    Z: Floats

    def take(self, index: tuple) -> "Data":
        return Data(self.y[index], self.W[index], self.Z[index])

    @cached_property
    def white(self) -> tuple[Floats, Floats, Floats]:
        """W and Z with orthonormal columns, and the matrix that takes coefficients back."""
        W, root, _ = whitened(self.W)
        return W, W if self.Z is self.W else whitened(self.Z)[0], np.linalg.inv(root)

    @cached_property
    def has_constant(self) -> bool:
        means = self.white[0].mean(axis=1)
        return bool(np.median(np.square(means).sum(axis=1)) > 1 - 1e-9)


@dataclass(frozen=True)
class Estimator:
    """For "ivqr" the norm is that of standardised instruments, whatever their units."""

    name: str
    tau: float
    ties: str = "midpoint"
    norm: float = 2.0
    corner: str = "centre"
    workers: int = 1

    def instruments(self, data: Data) -> Floats:
        if self.norm == 2:
            return data.white[1]
        varies = np.ptp(data.Z, axis=1, keepdims=True) > 0
        Z = data.Z - data.Z.mean(axis=1, keepdims=True) * (
            varies & ~varies.all(axis=2, keepdims=True)
        )
        return Z / np.sqrt(np.square(Z).mean(axis=1, keepdims=True)).clip(min=1e-300)

    def fit(self, data: Data) -> "Fitted":
        y, W, basis = data.y, data.W, None
        if self.name == "expectile":
            coef = fit_expectile_batch(y, W, self.tau, self.workers).coef
        elif self.name == "qr":
            quantiles = fit_quantile_batch(y, W, self.tau, self.workers, ties=self.ties)
            coef, basis = quantiles.coef, quantiles.basis
        elif self.name == "ivqr":
            Z = self.instruments(data)
            exact = fit_ivqr_batch(y, W, Z, self.tau, self.norm, self.workers, corner=self.corner)
            coef, basis = exact.coef, exact.basis
        else:
            coef = inverse_quantile(y, W, data.Z, self.tau)
        return Fitted(data, self, coef, basis)

    def weighted(self, data: Data, weights: Floats) -> Data:
        """Data whose plain fit is the weighted fit of `data`."""
        if self.name == "ivqr":
            return replace(data, Z=data.Z * weights[..., None])
        factors = np.sqrt(weights) if self.name == "expectile" else weights
        return Data(data.y * factors, data.W * factors[..., None], data.Z * factors[..., None])


@dataclass(frozen=True)
class Fitted:
    """`coef` is reps by k, and NaN where a sample has no estimate."""

    data: Data
    estimator: Estimator
    coef: Floats
    basis: np.ndarray | None = None

    @cached_property
    def residuals(self) -> Floats:
        residuals = residuals_at(self.data.y, self.data.W, np.nan_to_num(self.coef), self.basis)
        if self.estimator.name == "iqr":  # the grid finds its vertex only to seven digits
            residuals[
                np.abs(residuals) < 1e-5 * np.median(np.abs(residuals), axis=1, keepdims=True)
            ] = 0
        return residuals

    def in_units(self, white_coefficients: Floats) -> Floats:
        return times(self.data.white[2], white_coefficients)
