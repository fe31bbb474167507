"""The quantile moments of a fit, and finite-difference estimates of their derivatives.

Every function takes one sample or a batch of them. The formulas are those of Franguridi, Gafarov
and Wüthrich (2024), section 3.4.
"""

from math import prod

import numpy as np

from qsym.core.symbols import Floats

BANDWIDTHS: tuple[float, ...] = (2.0, 1.5, 2.0)  # FGW's constants for G, the Hessian and kappa

_MAD_TO_SD = 1.48
_CELLS_AT_ONCE = 2**22


def times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[..., None])[..., 0]


def transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)


def solved(matrices: Floats, vectors: Floats) -> Floats:
    return times(inverted(matrices), vectors)


def inverted(matrices: Floats) -> Floats:
    """Inverses, with NaN for a matrix that is singular once its rows and columns are scaled."""
    with np.errstate(all="ignore"):
        rows = np.abs(matrices).max(axis=-1, keepdims=True)
        columns = np.abs(matrices / rows).max(axis=-2, keepdims=True)
        scaled = np.nan_to_num(matrices / rows / columns)
        usable = np.asarray(np.linalg.cond(scaled, 1) < 1e13)[..., None, None]
        inverse = np.linalg.inv(np.where(usable, scaled, np.eye(matrices.shape[-1])))
        return np.where(usable, inverse / transposed(columns) / transposed(rows), np.nan)


def residuals_at(y: Floats, W: Floats, coef: Floats, basis: np.ndarray | None = None) -> Floats:
    """y − Wθ, exactly zero for the solver's basis rows and for rows that tie with them.

    A basis row that the estimate has left, as the midpoint of a tie has, keeps its residual.
    """
    residuals = y - times(W, coef)
    if basis is None:
        return residuals
    rounding = 4e-16 * (np.abs(y) + times(np.abs(W), np.abs(coef)))
    rows = np.maximum(basis, 0)
    left, allowed = (
        np.take_along_axis(each, rows, axis=-1) for each in (np.abs(residuals), rounding)
    )
    allowed = 1e3 * allowed + 1e-10 * np.abs(residuals).mean(axis=-1, keepdims=True)
    noise = np.where((basis >= 0) & (left <= allowed), left, 0.0).max(axis=-1, keepdims=True)
    return np.where(np.abs(residuals) <= 4 * (noise + rounding), 0.0, residuals)


def mean_of(Z: Floats, weights: Floats) -> Floats:
    return (weights[..., None, :] @ Z)[..., 0, :] / Z.shape[-2]


def mean_products(Z: Floats, W: Floats, weights: Floats) -> Floats:
    return transposed(Z * weights[..., None]) @ W / Z.shape[-2]


def moments(residuals: Floats, Z: Floats, tau: float, tied: float = 1.0) -> Floats:
    """The mean of z (1{u < 0} + tied × 1{u = 0} − tau): ĝ for 1, and (ĝ − ĝ*)/2 for one half."""
    return mean_of(Z, (residuals < 0) + tied * (residuals == 0) - tau)


def spread(residuals: Floats) -> Floats:
    """1.48 times the median absolute deviation from the median, with its axis kept."""
    deviations = np.abs(residuals - np.median(residuals, axis=-1, keepdims=True))
    return _MAD_TO_SD * np.median(deviations, axis=-1, keepdims=True)


def window_density(residuals: Floats, width: Floats) -> Floats:
    """Each row's (1{u ≤ h} − 1{u ≤ −h}) / 2h."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return ((residuals <= width) & (residuals > -width)) / (2 * width)


def window_slope(residuals: Floats, width: Floats) -> Floats:
    """Each row's (1{u ≤ h} − 2 × 1{u ≤ 0} + 1{u ≤ −h}) / h²."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return ((residuals <= width) - 2.0 * (residuals <= 0) + (residuals <= -width)) / width**2


def moment_variance(residuals: Floats, Z: Floats, tau: float) -> Floats:
    """The sample variance of z (1{u ≤ 0} − tau)."""
    mean = moments(residuals, Z, tau)
    return mean_products(Z, Z, ((residuals <= 0) - tau) ** 2) - mean[..., None] * mean[..., None, :]


def row_tensor(factors: list[Floats], weights: Floats) -> Floats:
    """The mean over rows of weight × the outer product of the factors' rows, for a batch."""
    (reps, n), shape = weights.shape, [factor.shape[2] for factor in factors]
    total = np.zeros((reps, prod(shape[:-1]), shape[-1]))
    size = max(1, _CELLS_AT_ONCE // total[..., 0].size)
    for rows in (slice(start, start + size) for start in range(0, n, size)):
        partial = weights[:, None, rows]
        for factor in factors[:-1]:
            partial = partial[:, :, None, :] * transposed(factor[:, rows])[:, None]
            partial = partial.reshape(reps, -1, partial.shape[-1])
        total += partial @ factors[-1][:, rows]
    return total.reshape(reps, *shape) / n


def left_inverse(jacobian: Floats, Z: Floats) -> Floats:
    """G⁻¹, or with spare instruments (G′AG)⁻¹G′A for A = (Z′Z)⁻¹."""
    if jacobian.shape[-1] == jacobian.shape[-2]:
        return inverted(jacobian)
    weighted = transposed(jacobian) @ inverted(mean_products(Z, Z, np.ones(Z.shape[:-1])))
    return inverted(weighted @ jacobian) @ weighted


def powell_jacobian(
    residuals: Floats, W: Floats, Z: Floats, constant: float = BANDWIDTHS[0]
) -> Floats:
    """Powell's (1986) estimate of G = E[f z w′], with h = constant × spread × n^(−1/5)."""
    width = constant * spread(residuals) * residuals.shape[-1] ** -0.2
    return mean_products(Z, W, window_density(residuals, width))


def finite_differences(
    residuals: Floats, W: Floats, Z: Floats, tau: float, constants: tuple[float, ...] = BANDWIDTHS
) -> tuple[Floats, Floats, Floats, Floats]:
    """Estimates of G, Ω, E[f z z w] and ∂G, for a batch."""
    (for_jacobian, for_hessian, for_kappa), n = constants, residuals.shape[1]
    unit = spread(residuals)
    return (
        powell_jacobian(residuals, W, Z, for_jacobian),
        moment_variance(residuals, Z, tau),
        row_tensor([Z, Z, W], window_density(residuals, for_kappa * unit * n**-0.2)),
        row_tensor([Z, W, W], window_slope(residuals, for_hessian * unit * n ** (-1 / 7))),
    )
