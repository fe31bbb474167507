"""Lamarche's (2024) estimators for a treatment that some participants do not report."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from qnum.inference.bootstrap import resampled
from qnum.inference.fitted import Data
from qnum.inference.settings import Settings
from qnum.sample_moments import inverted, residuals_at, spread, window_density
from qnum.solvers import arrays
from qnum.solvers.iv.arrangement import whitened
from qnum.solvers.iv.inverse import inverse_quantile
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.errors import InputError
from qsym.core.symbols import Floats
from qsym.two_stage.bivariate import Likelihood, normal_density

_AT_BOUNDARY = 0.98
_WEAK = 0.5  # a standard error, in probit units, of the worst-determined combination


@dataclass(frozen=True)
class ProbitFit:
    """The partial-observability probit: P(d = 1) = Φ₂(z′ϑ, w′γ; ρ).

    Attributes:
        participation, reporting, rho: ϑ, γ and ρ.
        probability: Φ(z′ϑ) for each row, the chance of truly taking part.
        problems: In words: non-convergence, a correlation at the boundary, weak identification.
    """

    participation: Floats
    reporting: Floats
    rho: float
    probability: Floats
    log_likelihood: float
    converged: bool
    problems: tuple[str, ...]


class FirstStep:
    """The probit on one sample, in orthonormal columns, ready to be weighted."""

    def __init__(self, d: Floats, Z: Floats, V: Floats) -> None:
        (self.Z, self._z_root, _), (self.V, self._v_root, _) = (
            [each[0] for each in whitened(X[None])] for X in (Z, V)
        )
        self.likelihood = Likelihood(d, self.Z, self.V, np.ones(len(d)))
        self.parameters, self.converged = self.likelihood.maximise()
        self.index = self.likelihood.unpack(self.parameters)[0]

    def reweighted(self, weights: Floats) -> Floats:
        """The fitted probabilities under bootstrap weights."""
        used = weights > 0
        likelihood = Likelihood(self.likelihood.d[used], self.Z[used], self.V[used], weights[used])
        return ndtr(self.Z @ likelihood.maximise(self.parameters)[0][: self.Z.shape[1]])

    def influence(self) -> Floats:
        """Each row's influence on ϑ."""
        scores, observed, _ = self.likelihood.derivatives(
            self.parameters, self.likelihood.value(self.parameters)[1]
        )
        return (scores @ np.linalg.pinv(observed / len(scores), rcond=1e-9))[:, : self.Z.shape[1]]

    def summary(self) -> ProbitFit:
        k, rho = self.Z.shape[1], self.likelihood.unpack(self.parameters)[2]
        value, P = self.likelihood.value(self.parameters)
        weakest = np.linalg.eigvalsh(self.likelihood.derivatives(self.parameters, P)[2])[0]
        problems = {
            "the first step did not converge": not self.converged,
            f"the first step's correlation, {rho:.3f}, is at the boundary": abs(rho) > _AT_BOUNDARY,
            "the first step is weakly identified: the data say little about who misreports": weakest
            < _WEAK**-2,
        }
        return ProbitFit(
            np.linalg.solve(self._z_root, self.parameters[:k]),
            np.linalg.solve(self._v_root, self.parameters[k:-1]),
            rho, ndtr(self.index), value, self.converged,
            tuple(text for text, applies in problems.items() if applies),
        )  # fmt: skip


def check_treatment(d: Floats, Z: Floats, V: Floats, name: str = "d") -> None:
    other = d[(d != 0) & (d != 1)]
    if other.size or np.ptp(d) == 0:
        found = f"the value {other[0]:g}" if other.size else "only one value"
        raise InputError(
            f"the treatment '{name}' must be binary, with both 0 and 1, but has {found}"
        )
    if any(
        arrays.spanned_columns(np.column_stack([X, d]))[-1] for X in (Z, V) if len(d) > X.shape[1]
    ):
        raise InputError(f"the treatment '{name}' is among the variables that should explain it")
    together = (
        int((~arrays.spanned_columns(np.hstack([Z, V]))).sum())
        if len(d) > Z.shape[1] + V.shape[1]
        else 0
    )
    if together <= max(Z.shape[1], V.shape[1]):
        raise InputError(
            "an exclusion restriction is missing: participation and misreporting each need a "
            "variable that the other lacks"
        )


def fit_partial_probit(d: ArrayLike, Z: ArrayLike, V: ArrayLike) -> ProbitFit:
    """Maximise Σ d log P + (1 − d) log(1 − P), where P = Φ₂(z′ϑ, v′γ; ρ).

    d is 1 only for those who take part (explained by Z) and report it (explained by V). Each
    matrix brings its own intercept.

    >>> z, v, a, b = np.random.default_rng(0).normal(size=(4, 20_000))
    >>> fit = fit_partial_probit((z + a > 0) & (2 * v + b > 0), np.c_[z**0, z], np.c_[v**0, v])
    >>> round(float(fit.participation[1]), 1), fit.problems
    (1.0, ())
    """
    (d, Z), (_, V) = arrays.single(d, Z, "Z"), arrays.single(d, V, "V")
    check_treatment(d, Z, V)
    return FirstStep(d, Z, V).summary()


def _second_step(
    data: Data, column: int, probability: Floats, estimator: str, weights: Floats
) -> Data:
    """The regressors, with Φ for the treatment, and their instruments, all times the weights."""
    W = data.W[0].copy()
    W[:, column] = probability
    Z = W.copy()
    if estimator == "3sqr":  # the approximation error is taken as linear in the instruments
        white = data.white[1][0]
        Z[:, column] = (
            white
            @ np.linalg.lstsq((white.T * weights) @ white, (white.T * weights) @ probability)[0]
        )
    return Data(*((each.T * weights).T[None] for each in (data.y[0], W, Z)))


def fit_misreported(
    data: Data,
    column: int,
    step: FirstStep,
    tau: float,
    estimator: str,
    weights: Floats | None = None,
) -> Floats:
    """QREM: quantile regression on Φ(z′ϑ̂). 3SQR: its inverse quantile regression."""
    probability = ndtr(step.index) if weights is None else step.reweighted(weights)
    second = _second_step(
        data,
        column,
        probability,
        estimator,
        np.ones(len(probability)) if weights is None else weights,
    )
    if estimator == "3sqr":
        return inverse_quantile(second.y, second.W, second.Z, tau)[0]
    return fit_quantile_batch(second.y, second.W, tau).coef[0]


def asymptotic_influence(
    data: Data, column: int, step: FirstStep, tau: float, estimator: str, coef: Floats
) -> Floats:
    """The second step's own influence, plus the first step's as it passes through Φ."""
    n = len(step.index)
    second = _second_step(data, column, ndtr(step.index), estimator, np.ones(n))
    W, Z = second.W[0], second.Z[0]
    residuals = residuals_at(data.y[0], W, coef)
    signs, heights = (
        tau - (residuals < 0),
        window_density(residuals, 2 * spread(residuals) * n**-0.2),
    )
    gradient = normal_density(step.index)[:, None] * step.Z
    passed = -coef[column] * (Z.T * heights) @ gradient / n
    if estimator == "qrem":
        passed[column] += signs @ gradient / n
    return (Z * signs[:, None] + step.influence() @ passed.T) @ inverted((Z.T * heights) @ W / n).T


def bootstrap(
    data: Data, column: int, step: FirstStep, tau: float, estimator: str, settings: Settings
) -> Floats:
    """Both steps again under multinomial ("pairs") or exponential ("weighted") weights."""
    fit = partial(fit_misreported, data, column, step, tau, estimator)
    # So that the rows' order is immaterial.
    ranks = np.argsort(np.lexsort((data.y[0], np.round(step.index, 7))))
    return resampled(partial(_refit, fit, ranks, settings.se == "weighted"), data.W.size, settings)


def _refit(
    fit: Callable[[Floats], Floats],
    ranks: np.ndarray,
    weighted: bool,
    rng: np.random.Generator,
    count: int,
) -> Floats:
    n = ranks.size
    weights = (
        rng.exponential(size=(count, n))
        if weighted
        else 1.0 * rng.multinomial(n, np.full(n, 1 / n), size=count)
    )
    return np.array([fit(row[ranks]) for row in weights])
