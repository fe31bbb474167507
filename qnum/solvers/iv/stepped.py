"""Two-stage least squares, and the estimators that take Newton steps on the quantile moments."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qnum.sample_moments import (
    left_inverse,
    moments,
    powell_jacobian,
    solved,
    times,
    transposed,
)
from qnum.solvers import arrays
from qnum.solvers.iv.exact import fit_ivqr
from qnum.solvers.iv.inputs import iv_single
from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import Floats
from qsym.model.iv import MAX_ITERATIONS


@dataclass(frozen=True)
class IVEstimate:
    """`coef`: the estimate."""

    coef: Floats


def as_estimate(coef: Floats, cause: str) -> IVEstimate:
    if not np.isfinite(coef).all():
        raise ConditionError(cause)
    return IVEstimate(coef)


def fitted_regressors(W: Floats, Z: Floats) -> Floats:
    """The projection of W on Z: as many instruments as coefficients. Takes batches."""
    basis = np.linalg.qr(Z)[0]
    return basis @ (transposed(basis) @ W)


def two_stage(y: Floats, W: Floats, Z: Floats) -> Floats:
    basis, triangle = np.linalg.qr(fitted_regressors(W, Z))
    return solved(triangle, times(transposed(basis), y))


def quantile_start(y: Floats, W: Floats, Z: Floats, tau: float) -> Floats:
    """Two-stage least squares, moved so that a share tau of the rows lies under the fit."""
    coef = two_stage(y, W, Z)
    shift = np.quantile(np.nan_to_num(y - times(W, coef)), tau, axis=-1, keepdims=True)
    return coef + two_stage(shift + 0 * y, W, Z)


def newton_steps(
    y: Floats,
    W: Floats,
    Z: Floats,
    tau: float,
    coef: Floats,
    steps: int,
    jacobian: Floats | None = None,
) -> Floats:
    """With more instruments than coefficients, each step is weighted by (Z′Z)⁻¹."""
    for _ in range(steps):
        residuals = y - times(W, coef)
        slope = powell_jacobian(residuals, W, Z) if jacobian is None else jacobian
        coef = coef - times(left_inverse(slope, Z), moments(residuals, Z, tau, tied=0.5))
    return coef


def _checked(values: ArrayLike | None, shape: tuple[int, ...], name: str) -> Floats | None:
    if values is None:
        return None
    array = arrays.numbers(values, name)
    if array.shape != shape or not np.isfinite(array).all():
        raise InputError(f"the {name} must hold finite numbers, in the shape {shape}")
    return array


_SINGULAR = "the Jacobian is singular: too few rows lie near the fit, or an instrument is unrelated"


def fit_2sls(y: ArrayLike, W: ArrayLike, Z: ArrayLike) -> IVEstimate:
    """(W′P W)⁻¹ W′P y, where P projects on Z.

    >>> fit_2sls([2, 4, 6], [[1], [2], [3]], [[1], [2], [4]]).coef.round(9).tolist()
    [2.0]
    """
    return as_estimate(
        two_stage(*iv_single(y, W, Z)), "the instruments do not identify the coefficients"
    )


def fit_ivqr_newton(
    y: ArrayLike,
    W: ArrayLike,
    Z: ArrayLike,
    tau: float,
    steps: int = 1,
    *,
    start: ArrayLike | None = None,
    jacobian: ArrayLike | None = None,
) -> IVEstimate:
    """θ ← θ − G⁻¹ ĝ(θ), `steps` times (FGW 2021, section 3.2).

    `start` is by default two-stage least squares moved to the residuals' tau-quantile; it is
    consistent only if the slopes are the same at every tau. `jacobian` is by default Powell's
    estimate at each θ.

    >>> ones = np.ones((4, 1))
    >>> fit_ivqr_newton([1, 2, 4, 8], ones, ones, 0.5, start=[5], jacobian=[[0.125]]).coef.tolist()
    [3.0]
    """
    tau, (y, W, Z) = arrays.level(tau), iv_single(y, W, Z)
    if not 0 <= steps <= MAX_ITERATIONS:
        raise InputError(f"steps must be from 0 to {MAX_ITERATIONS}, not {steps}")
    coef = _checked(start, W.shape[1:], "start")
    slope = _checked(jacobian, (Z.shape[1], W.shape[1]), "jacobian")
    coef = quantile_start(y, W, Z, tau) if coef is None else coef
    return as_estimate(newton_steps(y, W, Z, tau, coef, steps, slope), _SINGULAR)


def fit_ivqr_symmetric(
    y: ArrayLike,
    W: ArrayLike,
    Z: ArrayLike,
    tau: float,
    norm: float | str = 1,
    *,
    jacobian: ArrayLike | None = None,
    **options: Any,
) -> IVEstimate:
    """θ̂ − G⁻¹ (ĝ(θ̂) − ĝ*(−θ̂))/2, from the exact minimiser θ̂ (FGW 2021, equation 68).

    `options` go to `fit_ivqr`. `jacobian` is by default Powell's estimate.

    >>> ones = np.ones((4, 1))
    >>> y = [1, 2, 4, 8]
    >>> fit_ivqr_symmetric(y, ones, ones, 0.5, corner="lower", jacobian=[[0.125]]).coef.round(9)
    array([3.])
    """
    fit = fit_ivqr(y, W, Z, tau, norm, **options)
    y, W, Z = (arrays.numbers(each, "the data") for each in (y, W, Z))
    slope = _checked(jacobian, (Z.shape[1], W.shape[1]), "jacobian")
    slope = powell_jacobian(y - W @ fit.coef, W, Z) if slope is None else slope
    return as_estimate(fit.coef - left_inverse(slope, Z) @ fit.moments, _SINGULAR)
