"""The bias from persistent predictors in a predictive regression, estimated from the data.

It is the lag term of `qsym.moments.lags`, with a VAR(1) for the regressors: x′ − μ = Φ(x − μ) + v.
Let ℓ = ψ(u)/E ψ′ be the error's influence, Γ the VAR's covariance, and M = Γ + μμ′. At the horizon
h, a row's error may move the innovations of its own period and the next h − 1; later ones too, if
a predictor is lagged. For the j-th of these, with c = E[v_j ℓ], K = E[v_j v_j′ ℓ], w = Φ^m c and
C = μμ′ + Φ^(m+j+1) Γ, n times the bias gains

    −M⁻¹ Σ_(m ≥ 0) (w tr(M⁻¹C) + C M⁻¹ w + Φ^m K Φ′^m M⁻¹ μ).

An intercept makes the last term zero. For one predictor and h = 1 the slope then has Stambaugh's
(1999) −(1 + 3ρ) c/var(v). E ψ′ is taken not to depend on x.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from qnum import kernel
from qnum.estimators.base import Data, Fitted, Solver
from qnum.inference.corrections import residual_factors
from qnum.inference.settings import Settings
from qnum.sample_moments import inverted, times, transposed
from qsym.core.symbols import Floats, U, vectorised

_MOST_COEFFICIENTS = 13
_FEWEST_NEIGHBOURS = 0.8  # the share of rows that the next period's row must follow
_PERIODS_PER_HORIZON = 8
_LONGEST_DELAY, _BY_CHANCE = 12, 1e-5  # periods by which a predictor may be lagged
_UNIT_ROOT = 1 - 1e-6
_SERIAL = 0.4  # an autocorrelation of the scores that no predictive regression should leave


class Dynamics:
    """The regressors' VAR(1) in each sample of a batch, whitened and by least squares.

    The rows are consecutive periods, unless the data's `periods` say otherwise.

    Attributes:
        transition, innovations: Φ, and the v that follows each period. A constant has zeros.
        is_pair: For each period, 1 if it and the next both have a row.
        neighbours: The share of the rows that are followed by the next period's.
        root: Φ's largest root, in absolute value.
    """

    def __init__(self, data: Data, horizon: int) -> None:
        W, (reps, n) = np.nan_to_num(data.white[0]), data.y.shape
        periods = np.arange(n)[None] if data.periods is None else data.periods
        self._periods = periods - periods[:, :1]
        self._length, self.mean = self._periods.max() + horizon + 1, W.mean(axis=1)
        x, self.is_row = self.by_period(W), self.by_period(np.ones((reps, n)))
        self.is_pair = self.is_row[:, :-1] * self.is_row[:, 1:]
        self.neighbours = self.is_pair.sum(axis=1) / max(n - 1, 1)
        before, after = self._centred(x[:, :-1]), self._centred(x[:, 1:])
        # Whitened columns have squares that sum to n, so this tells a constant from the others.
        sizes, axes = np.linalg.eigh(transposed(before) @ before)
        inverse = axes / np.where(sizes > 1e-10 * n, sizes, np.inf)[:, None] @ transposed(axes)
        self.transition = transposed(after) @ before @ inverse
        self.innovations = after - before @ transposed(self.transition)
        self.root = np.abs(np.linalg.eigvals(self.transition)).max(axis=1)

    def by_period(self, values: Floats) -> Floats:
        """With zeros for the periods that have no row."""
        found = np.zeros((len(values), self._length, *values.shape[2:]))
        found[np.arange(len(values))[:, None], self._periods] = values
        return found

    def _centred(self, x: Floats) -> Floats:
        weights = self.is_pair[..., None]
        count = np.maximum(weights.sum(axis=1, keepdims=True), 1)
        return weights * (x - (weights * x).sum(axis=1, keepdims=True) / count)

    @property
    def is_usable(self) -> np.ndarray:
        return (self.root < _UNIT_ROOT) & (self.neighbours >= _FEWEST_NEIGHBOURS)

    def obstacle(self) -> str | None:
        """Why the first sample is not usable."""
        if self.neighbours[0] < _FEWEST_NEIGHBOURS:
            return f"only {self.neighbours[0]:.0%} of the rows are followed by the next period's"
        if self.root[0] >= _UNIT_ROOT:
            return (
                f"a regressor is not stationary (its root is {self.root[0]:.3f}), as with a trend"
            )
        return None


@dataclass(frozen=True)
class Persistence:
    """For a batch. `bias` is NaN in the samples where the expansion does not apply.

    `serial` is the scores' autocorrelation at the horizon, where it is clearly not zero.
    """

    bias: Floats
    serial: Floats

    def failure(self) -> str:
        """Why the first sample has no figure, although its regressors are usable."""
        if not abs(self.serial[0]) > _SERIAL:
            return left_out("the score's mean slope cannot be estimated")
        return left_out(
            f"the scores have an autocorrelation of {self.serial[0]:.2f} at the horizon, and the "
            "expansion needs errors that cannot be predicted"
        )


def left_out(cause: str) -> str:
    return f"the bias from persistent predictors is left out: {cause}"


def obstacle(data: Data, solver: Solver, horizon: int, n: int) -> str | None:
    """Why no sample of n such rows has this part of the bias."""
    causes = {
        "it is not derived with instruments": data.has_instruments,
        "it is not derived for weighted rows": data.factors is not None,
        "it is for one series, and not for clusters": data.clusters is not None,
        "the score has a cusp": bool(solver.score.cusps),
        f"it takes at most {_MOST_COEFFICIENTS} coefficients": data.W.shape[2] > _MOST_COEFFICIENTS,
        "beyond a horizon of one it needs an intercept": horizon > 1 and not data.has_constant,
        f"it needs {_PERIODS_PER_HORIZON} rows for each period of the horizon": (
            n < _PERIODS_PER_HORIZON * horizon
        ),
    }
    return next((cause for cause, holds in causes.items() if holds), None)


def periods_of(rows: np.ndarray, horizon: int) -> np.ndarray:
    """Each row's period, from its place in the file. A period is the rows' most common step.

    A gap longer than the horizon is shortened, since nothing reaches across it.

    >>> periods_of(np.array([12, 24, 36, 60, 72, 500]), horizon=2).tolist()
    [0, 1, 2, 4, 5, 8]
    """
    steps = np.diff(rows)
    sizes, counts = np.unique(steps, return_counts=True)
    usual = sizes[counts.argmax()] if steps.size else 1
    gaps = np.where(steps % usual == 0, np.minimum(steps // usual, horizon + 1), horizon + 1)
    return np.concatenate([[0], np.cumsum(gaps)])


def _influence(fit: Fitted, settings: Settings) -> Floats:
    """A row that lies on a quantile's fit counts as half below it."""
    score, residuals = fit.solver.score, fit.residuals
    if score.level is None:
        scores = vectorised(score.psi.expression(), U)(residuals)
        slopes = residual_factors(fit, settings)((1,))
    else:
        scores = fit.solver.level - np.heaviside(-residuals, 0.5)
        slopes = kernel.density(residuals, fit.solver.level)
    return (scores - scores.mean(axis=1, keepdims=True)) / slopes.mean(axis=1, keepdims=True)


@np.errstate(all="ignore")
def persistence(fit: Fitted, settings: Settings) -> Persistence:
    """The part of the bias, in the data's units, at the horizon in `settings`."""
    horizon, n = settings.horizon, fit.data.y.shape[1]
    dynamics = Dynamics(fit.data, horizon)
    influence, v = dynamics.by_period(_influence(fit, settings)), dynamics.innovations
    serial = (influence[:, horizon:] * influence[:, :-horizon]).sum(1) / (influence**2).sum(1)
    serial = np.where(np.abs(serial) > 4 * np.sqrt(horizon / n), serial, 0.0)
    applies = dynamics.is_usable & (np.abs(serial) <= _SERIAL)
    count = dynamics.is_pair.sum(axis=1)[:, None, None]
    variance, K = (transposed(each) @ v / count for each in (v, v * influence[:, :-1, None]))
    with_error = list(_covariances(dynamics, influence, variance, horizon))
    stable = np.where(applies[:, None, None], dynamics.transition, 0.0)
    # A later row that is missing takes no bias from an earlier one.
    total = dynamics.neighbours[:, None] * lag_sum(stable, dynamics.mean, variance, K, with_error)
    bias = np.where(applies[:, None], fit.in_units(total) / n, np.nan)
    return Persistence(bias + 0 * fit.coef, serial)


def _covariances(
    dynamics: Dynamics, influence: Floats, variance: Floats, horizon: int
) -> Iterator[Floats]:
    """c at each j. Beyond the horizon it counts only where it is clearly not zero."""
    v, k = dynamics.innovations, variance.shape[1]
    spread = (influence**2).sum(axis=1) / dynamics.is_row.sum(axis=1)
    precision = np.linalg.pinv(np.nan_to_num(variance), 1e-10, hermitian=True)
    for j in range(min(horizon + _LONGEST_DELAY, v.shape[1])):
        earlier = slice(v.shape[1] - j)
        count = (dynamics.is_pair[:, j:] * dynamics.is_row[:, earlier]).sum(axis=1)
        c = np.einsum("rta,rt->ra", v[:, j:], influence[:, earlier]) / count[:, None]
        wald = count * (c * times(precision, c)).sum(axis=1) / spread
        yield c if j < horizon else np.where((wald > chdtri(k, _BY_CHANCE))[:, None], c, 0.0)


def lag_sum(
    transition: Floats, mean: Floats, variance: Floats, K: Floats, with_error: list[Floats]
) -> Floats:
    """The formula, for a batch, from Φ, μ, E[v v′], K at j = 0, and c at each j."""
    reps, k = mean.shape
    doubled = np.einsum("rac,rbd->rabcd", transition, transition).reshape(reps, k * k, k * k)
    # Entry (a, b, c, d) is Σ_m Φ^m[a, c] Φ^m[b, d].
    sums = np.linalg.inv(np.eye(k * k) - doubled).reshape(reps, k, k, k, k)
    covariance, squared = (np.einsum("rabcd,rcd->rab", sums, each) for each in (variance, K))
    inverse = inverted(covariance + mean[:, :, None] * mean[:, None, :])
    to_mean = times(inverse, mean)
    total, lagged = times(squared, to_mean), covariance @ inverse
    for c in with_error:
        lagged = transition @ lagged
        w = times(np.linalg.inv(np.eye(k) - transition), c)
        total += w * (mean * to_mean).sum(axis=1, keepdims=True)
        total += mean * (w * to_mean).sum(axis=1, keepdims=True)
        total += np.einsum("rabcd,rc,rdb->ra", sums, c, lagged)
        total += np.einsum("rabcd,rcb,rd->ra", sums, lagged, c)
    return -times(inverse, total)
