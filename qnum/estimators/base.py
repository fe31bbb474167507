"""What every solver takes, what it gives, and what it must do."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import sympy as sp

from qnum.sample_moments import left_inverse, mean_products, residuals_at, times
from qnum.solvers import arrays
from qnum.solvers.iv.arrangement import whitened
from qnum.solvers.iv.inputs import shared_columns
from qnum.solvers.iv.profile import Profile
from qnum.solvers.quantile import QuantileBatch
from qsym.core.errors import QbiasWarning
from qsym.core.symbols import Floats
from qsym.model.estimators import Estimator
from qsym.model.scores import Score
from qsym.moments.population import Population

# From a generator and a count to that many bootstrap estimates.
Refit = Callable[[np.random.Generator, int], Floats]


@dataclass(frozen=True)
class Data:
    """y is reps by n, W reps by n by k, and Z reps by n by L (W itself if there are none).

    Attributes:
        factors: What each row has been multiplied by, in a weighted fit; reps by n.
        clusters: Each row's cluster, numbered from zero without gaps; the same in every sample.
        periods: Each row's period in a time series that may have gaps; reps by n.
    """

    y: Floats
    W: Floats
    Z: Floats
    factors: Floats | None = field(default=None, kw_only=True)
    clusters: np.ndarray | None = field(default=None, kw_only=True)
    periods: np.ndarray | None = field(default=None, kw_only=True)

    def take(self, index: tuple) -> "Data":
        return Data(self.y[index], self.W[index], self.Z[index])

    def scaled(self, factors: Floats) -> "Data":
        W = self.W * factors[..., None]
        Z = W if self.Z is self.W else self.Z * factors[..., None]
        return replace(self, y=self.y * factors, W=W, Z=Z, factors=factors)

    @property
    def distinct_responses(self) -> int:
        """Before any weighting, which is undone only to rounding."""
        if self.factors is None:
            return np.unique(self.y).size
        y = np.sort((self.y / self.factors).ravel())
        return 1 + int((np.diff(y) > 1e-14 * np.abs(y[1:])).sum())

    @property
    def units(self) -> np.ndarray:
        """For each row, the independent unit that holds it: its cluster, or else itself."""
        return np.arange(self.y.shape[-1]) if self.clusters is None else self.clusters

    def cluster_sums(self, rows: Floats) -> Floats:
        """From reps by n by k to reps by clusters by k."""
        order = np.argsort(self.units, kind="stable")
        starts = np.flatnonzero(np.diff(self.units[order], prepend=-1))
        return np.add.reduceat(rows[:, order], starts, axis=1)

    @cached_property
    def white(self) -> tuple[Floats, Floats, Floats]:
        """W and Z with orthonormal columns, and the matrix that takes coefficients back."""
        W, root, _ = whitened(self.W)
        return W, W if self.Z is self.W else whitened(self.Z)[0], np.linalg.inv(root)

    @cached_property
    def has_constant(self) -> bool:
        means = self.white[0].mean(axis=1)
        return bool(np.median(np.square(means).sum(axis=1)) > 1 - 1e-9)

    @property
    def has_instruments(self) -> bool:
        """By value, since `take` and a simulation's draws keep Z apart from W."""
        return self.Z is not self.W and not np.array_equal(self.Z, self.W)

    @cached_property
    def endogenous(self) -> np.ndarray:
        """The columns of W that are not in Z."""
        return np.flatnonzero(~shared_columns(self.W, self.Z)[0])


@dataclass(frozen=True)
class Fitted:
    """A batch of fits. `coef` is reps by k, and NaN where a sample has no estimate.

    Attributes:
        raw, basis: The estimate before any final step, and the rows that may lie on its fit.
        vertices: The simplex's whole answer, for quantile regression.
        q: The weight of a composite response.
        is_ambiguous: Whether a second root was found.
        profile: For a user's sample with one endogenous regressor, its roots and confidence set.
    """

    data: Data
    solver: "Solver"
    coef: Floats
    basis: np.ndarray | None = None
    raw: Floats | None = None
    vertices: QuantileBatch | None = None
    q: Floats | None = None
    is_ambiguous: bool = False
    profile: Profile | None = None

    @cached_property
    def residuals(self) -> Floats:
        return self.solver.residuals(self)

    def in_units(self, white_coefficients: Floats) -> Floats:
        return times(self.data.white[2], white_coefficients)


@dataclass(frozen=True)
class Solver(ABC):
    """An estimator at one tau, made by `solver_for`. A subclass needs only `fit`.

    Attributes:
        tau, score: tau, which is None if the score has none, and the score at that tau.
        level: A quantile's level; for any other score tau, or else one half.
        options: The `IVOptions` or `TwoStageOptions` of a solver that has them.
    """

    estimator: Estimator
    tau: sp.Rational | None
    score: Score
    level: float
    options: Any = None
    ties: str = "midpoint"
    workers: int = 1

    @abstractmethod
    def fit(self, data: Data) -> Fitted:
        """Each sample of a batch."""

    def fit_one(self, data: Data) -> Fitted:
        """A user's one sample: bad data are refused, and any trouble is a `QbiasWarning`."""
        arrays.single(data.y[0], data.W[0])
        return self.fit(data)

    def in_design(self, population: Population) -> Self:
        """The solver for a simulation, where it may use the truth."""
        return self

    @property
    def notes(self) -> list[str]:
        """What the reader of a fit must know."""
        return []

    @property
    def sandwich_takes_spare_instruments(self) -> bool:
        return False

    @property
    def tau_value(self) -> float | None:
        return None if self.tau is None else float(self.tau)

    @property
    def general_score(self) -> Score:
        """An expectile's score keeps tau as a symbol, so that it is compiled only once."""
        return self.estimator.score if self.estimator.score.degree == 1 else self.score

    def residuals(self, fit: Fitted) -> Floats:
        return residuals_at(fit.data.y, fit.data.W, np.nan_to_num(fit.coef), fit.basis)

    def inverse_jacobian_at(self, data: Data, slopes: Floats) -> Floats:
        """What takes whitened moments to the coefficients' error, given each row's E[ψ′]."""
        W, Z, back = data.white
        return back @ left_inverse(mean_products(Z, W, slopes), Z)

    @property
    def obstacle_to_weights(self) -> str | None:
        if self.score.degree is None:
            return "its score is not homogeneous, so scaling a row does not weight it"
        return None

    def row_factors(self, weights: Floats) -> Floats:
        """The scalings s of the rows that weight them: s z ψ(s u) = s¹⁺ᵈ z ψ(u) at degree d."""
        return weights ** float(1 / (1 + self.score.degree))  # type: ignore[operator]

    def weighted(self, data: Data, weights: Floats) -> Data:
        """Data whose plain fit is the weighted fit."""
        return data.scaled(self.row_factors(weights))

    def resampler(self, fit: Fitted, r: int, weighted: bool) -> Refit:
        """The bootstrap of sample r's rows or clusters: by pairs, or by exponential weights."""
        # An order of the rows that does not depend on how they came, nor on their units. Nor does
        # it depend on tau, so the draws at several taus show how the estimates vary together.
        W, y = fit.data.white[0][r], fit.data.y[r]
        sizes = np.abs(y - W @ (y @ W) / y.size)
        leverages = [np.square(each[r]).sum(axis=1) for each in fit.data.white[:2]]
        order = np.lexsort(np.round([*leverages, sizes / (sizes.mean() or 1.0)], 4))
        sample, units = fit.data.take((r, order)), in_order_of_appearance(fit.data.units[order])
        return partial(replace(self, workers=1)._refit, sample, units, weighted)

    def _refit(
        self, sample: Data, units: np.ndarray, weighted: bool, rng: np.random.Generator, count: int
    ) -> Floats:
        n, size = units.size, units.max() + 1
        if weighted:
            copies = sample.take((np.indices((count, n))[1],))
            weights = rng.exponential(size=(count, size))[:, units]
            return self.fit(self.weighted(copies, weights)).coef
        drawn = rng.integers(size, size=(count, size))
        if size == n:
            return self.fit(sample.take((drawn,))).coef
        # Clusters differ in size, and so do the samples made from them.
        rows = (np.repeat(np.arange(n), np.bincount(each, minlength=size)[units]) for each in drawn)
        coefs = np.full((count, sample.W.shape[1]), np.nan)
        for coef, each in zip(coefs, rows, strict=True):
            if each.size > sample.Z.shape[1]:
                coef[:] = self.fit(sample.take((each[None],))).coef[0]
        return coefs


class TwoStageSolver(Solver):
    """Its standard errors come from each row's influence, and its bias is not estimated."""

    @abstractmethod
    def influence(self, fit: Fitted) -> Floats:
        """reps by n by k: the estimate's error is about its mean over the rows."""

    @property
    def notes(self) -> list[str]:
        return ["No second-order bias is estimated for a two-stage estimator."]

    @property
    def sandwich_takes_spare_instruments(self) -> bool:
        return True

    @property
    def obstacle_to_weights(self) -> str | None:
        if self.score.degree == 1:  # both stages are least squares
            return None
        return "its first stage has a loss of its own, so no scaling of a row weights both stages"


def in_order_of_appearance(labels: np.ndarray) -> np.ndarray:
    """The labels renumbered from zero.

    >>> in_order_of_appearance(np.array([7, 3, 7, 5])).tolist()
    [0, 1, 0, 2]
    """
    _, first, numbers = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[numbers]


def warn(message: str) -> None:
    warnings.warn(message, QbiasWarning, stacklevel=2)
