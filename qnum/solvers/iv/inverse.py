"""Inverse quantile regression (Chernozhukov and Hansen 2006, 2008)."""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from qnum.sample_moments import inverted, spread, times
from qnum.solvers import arrays
from qnum.solvers.iv.inputs import iv_single, shared_columns
from qnum.solvers.iv.profile import Profile, profile_of
from qnum.solvers.iv.stepped import IVEstimate, as_estimate, fitted_regressors, two_stage
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.errors import InputError
from qsym.core.symbols import Floats

# Points on each axis of the first grid and of the later ones, by the number of endogenous columns.
_POINTS = {1: (41, 9), 2: (13, 5), 3: (7, 5)}
MAX_ENDOGENOUS = max(_POINTS)
_ROUNDS = 80
_FINEST = 1e-7


def fit_inverse_quantile(y: ArrayLike, W: ArrayLike, Z: ArrayLike, tau: float) -> IVEstimate:
    """The α for which the instruments least help a quantile regression of y − d′α.

    The columns of W that are also columns of Z are exogenous (x); the others are d. With γ(α) the
    excluded instruments' coefficients in the quantile regression of y − d′α on Z, α minimises
    γ′Aγ, where A is their cross-product net of x. With one such instrument, α is the middle one of
    γ's roots along the whole line. With more, the search is a grid around two-stage least squares
    that moves and narrows. Unlike `fit_ivqr`, neither proves anything.

    >>> z = np.arange(9.0)
    >>> W, Z = np.column_stack([z**0, z + z % 2]), np.column_stack([z**0, z])
    >>> fit_inverse_quantile(W @ [1, 2], W, Z, 0.5).coef.round(5).tolist()
    [1.0, 2.0]
    """
    tau, (y, W, Z) = arrays.level(tau), iv_single(y, W, Z)
    coef = inverse_quantile_of_one(y, W, Z, tau, profile_of(y, W, Z, tau))
    return as_estimate(
        coef, "inverse quantile regression found no minimum: the instruments are too weak"
    )


def inverse_quantile_of_one(
    y: Floats, W: Floats, Z: Floats, tau: float, profile: Profile | None
) -> Floats:
    """The profile's estimate if it has one instrument, or if the moving grid never settles."""
    if profile is not None and profile.instruments == 1:
        return profile.estimate()
    coef = inverse_quantile(y[None], W[None], Z[None], tau)[0]
    return coef if profile is None or np.isfinite(coef).all() else profile.estimate()


def inverse_quantile(y: Floats, W: Floats, Z: Floats, tau: float) -> Floats:
    """For a batch; NaN where the grid never settles."""
    exogenous, included = shared_columns(W, Z)
    count = int((~exogenous).sum())
    if count == 0:
        return fit_quantile_batch(y, W, tau).coef
    if count not in _POINTS:
        raise InputError(
            f"inverse quantile regression takes at most {MAX_ENDOGENOUS} endogenous regressors, "
            f"not {count}"
        )
    X, D = W[:, :, exogenous], W[:, :, ~exogenous]
    design = np.concatenate([X, Z[:, :, ~included]], axis=2)
    first = X.shape[2]
    weight = np.linalg.qr(design)[1][:, first:, first:]
    start = two_stage(y, W, Z)
    unit = spread(y - times(W, np.nan_to_num(start))) + 1e-6 * np.abs(y).mean(axis=1, keepdims=True)
    # One unit along an axis moves the instrumented fit by the residuals' spread.
    triangle = np.linalg.qr(np.concatenate([X, fitted_regressors(D, Z)], axis=2))[1]
    axes = inverted(triangle[:, first:, first:]) * (unit * np.sqrt(y.shape[1]))[:, :, None]
    alpha, radius = start[:, ~exogenous], np.full(len(y), 2.0)

    def fit(live: np.ndarray, values: Floats) -> Floats:
        return fit_quantile_batch(y[live] - times(D[live], values), design[live], tau).coef

    for turn in range(_ROUNDS):
        live = np.flatnonzero((radius > _FINEST) & np.isfinite(alpha.sum(axis=1)))
        if live.size == 0:
            break
        points = _POINTS[count][turn > 0]
        grid = np.array(
            sorted(product(np.linspace(-1, 1, points), repeat=count), key=np.linalg.norm)
        )
        trials = alpha[live] + radius[live, None] * np.einsum("rab,gb->gra", axes[live], grid)
        walds = [
            np.square(times(weight[live], fit(live, trial)[:, first:])).sum(axis=1)
            for trial in trials
        ]
        best = np.argmin(np.nan_to_num(walds, nan=np.inf), axis=0)
        alpha[live] = trials[best, np.arange(live.size)]
        radius[live] *= np.where(np.abs(grid[best]).max(axis=1) == 1, 1.5, 2.2 / (points - 1))
    alpha[radius > _FINEST] = np.nan
    coef = np.empty((len(y), W.shape[2]))
    coef[:, ~exogenous], coef[:, exogenous] = alpha, fit(np.arange(len(y)), alpha)[:, :first]
    return coef
