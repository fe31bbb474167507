"""Lamarche's (2024) estimators for a treatment that some participants do not report."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from qnum.estimators.base import Data, Fitted, Refit, Solver, TwoStageSolver, in_order_of_appearance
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


@dataclass(frozen=True)
class Misreported(Data):
    """The treatment is W's one endogenous column. V, reps by n by some number, explains reports."""

    V: Floats

    @cached_property
    def first_steps(self) -> dict[int, FirstStep]:
        """For each sample in which the treatment varies."""
        treatments = self.W[:, :, self.endogenous[0]]
        return {
            r: FirstStep(d, self.Z[r], self.V[r]) for r, d in enumerate(treatments) if np.ptp(d) > 0
        }

    def probit(self, terms: list[str]) -> ProbitFit:
        """The first step of a user's one sample, which is checked."""
        if self.endogenous.size != 1:
            raise InputError(
                "there must be one treatment, with an instrument that the outcome's equation "
                "lacks: 'y ~ x + [d ~ z]'"
            )
        column = self.endogenous[0]
        check_treatment(self.W[0, :, column], self.Z[0], self.V[0], terms[column])
        return self.first_steps[0].summary()


class OnProbability(TwoStageSolver):
    """QREM: quantile regression with Φ(z′ϑ̂) in the treatment's place."""

    is_own_instrument = True

    def _solve(self, second: Data) -> Floats:
        return fit_quantile_batch(second.y, second.W, self.level).coef[0]

    def _instrument(self, sample: Data, probability: Floats, weights: Floats) -> Floats:
        return probability

    def _second_step(self, sample: Data, probability: Floats, weights: Floats) -> Data:
        """The regressors, with Φ for the treatment, and their instruments, times the weights."""
        W, Z, column = sample.W[0].copy(), sample.W[0].copy(), sample.endogenous[0]
        W[:, column], Z[:, column] = probability, self._instrument(sample, probability, weights)
        return Data(*((each.T * weights).T[None] for each in (sample.y[0], W, Z)))

    def _unweighted(self, data: Data, r: int) -> Data:
        probability = ndtr(_first_steps(data)[r].index)
        return self._second_step(_sample(data, r), probability, np.ones(probability.size))

    def fit(self, data: Data) -> Fitted:
        coef = np.full((len(data.y), data.W.shape[2]), np.nan)
        for r in _first_steps(data):
            coef[r] = self._solve(self._unweighted(data, r))
        return Fitted(data, self, coef)

    def influence(self, fit: Fitted) -> Floats:
        return np.array([self._influence(fit.data, r, coef) for r, coef in enumerate(fit.coef)])

    def _influence(self, data: Data, r: int, coef: Floats) -> Floats:
        """The second step's own influence, plus the first step's as it passes through Φ."""
        step, second, column = _first_steps(data)[r], self._unweighted(data, r), data.endogenous[0]
        W, Z, n = second.W[0], second.Z[0], step.index.size
        residuals = residuals_at(data.y[r], W, coef)
        signs = self.level - (residuals < 0)
        heights = window_density(residuals, 2 * spread(residuals) * n**-0.2)
        gradient = normal_density(step.index)[:, None] * step.Z
        passed = -coef[column] * (Z.T * heights) @ gradient / n
        if self.is_own_instrument:
            passed[column] += signs @ gradient / n
        rows = Z * signs[:, None] + step.influence() @ passed.T
        return rows @ inverted((Z.T * heights) @ W / n).T

    def resampler(self, fit: Fitted, r: int, weighted: bool) -> Refit:
        """Both steps again, under multinomial or exponential weights."""
        sample, step = _sample(fit.data, r), _first_steps(fit.data)[r]
        # So that the rows' order is immaterial.
        order = np.lexsort((sample.y[0], np.round(step.index, 7)))
        units = in_order_of_appearance(fit.data.units[order])[np.argsort(order)]
        return partial(self._reweighted, sample, step, units, weighted)

    def _reweighted(
        self,
        sample: Data,
        step: FirstStep,
        units: np.ndarray,
        weighted: bool,
        rng: np.random.Generator,
        count: int,
    ) -> Floats:
        size = units.max() + 1
        if weighted:
            weights = rng.exponential(size=(count, size))
        else:
            weights = rng.multinomial(size, np.full(size, 1 / size), size=count).astype(float)
        rows = (row[units] for row in weights)
        steps = (self._second_step(sample, step.reweighted(row), row) for row in rows)
        return np.array([self._solve(second) for second in steps])

    @property
    def notes(self) -> list[str]:
        return [
            *super().notes,
            "This estimator replaces the treatment by its probability, which is not consistent for "
            "a quantile unless the effect is small beside the error; derive --model lamarche shows "
            "by how much.",
        ]


class OnInstrumentedProbability(OnProbability):
    """3SQR: inverse quantile regression on Φ(z′ϑ̂)."""

    is_own_instrument = False

    def _solve(self, second: Data) -> Floats:
        return inverse_quantile(second.y, second.W, second.Z, self.level)[0]

    def _instrument(self, sample: Data, probability: Floats, weights: Floats) -> Floats:
        """The approximation error is taken as linear in the instruments."""
        Z = sample.white[1][0]
        return Z @ np.linalg.lstsq((Z.T * weights) @ Z, (Z.T * weights) @ probability)[0]


class ReducedForm(Solver):
    """Quantile regression with 1{z ≥ 0} in the treatment's place; z is the last instrument."""

    def fit(self, data: Data) -> Fitted:
        W = data.Z.copy()
        W[..., -1] = W[..., -1] >= 0
        return Fitted(data, self, fit_quantile_batch(data.y, W, self.level).coef)


def _first_steps(data: Data) -> dict[int, FirstStep]:
    assert isinstance(data, Misreported)
    return data.first_steps


def _sample(data: Data, r: int) -> Data:
    return data.take((slice(r, r + 1),))
