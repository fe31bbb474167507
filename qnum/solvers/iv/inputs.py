"""Checks on the data of an instrumental-variable fit."""

import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qnum.sample_moments import transposed
from qnum.solvers import arrays
from qsym.core.errors import InputError, QbiasWarning
from qsym.core.symbols import Floats

WEAK_F = 10.0  # the rule of thumb of Staiger and Stock (1997)


def _check_count(k: int, width: int) -> None:
    if width < k:
        raise InputError(
            f"too few instruments: Z has {width} columns for {k} coefficients "
            "(it must hold the intercept and the exogenous regressors too)"
        )


def iv_batch(y: ArrayLike, W: ArrayLike, Z: ArrayLike) -> tuple[Floats, Floats, Floats]:
    (y, W), (_, Z) = arrays.batch(y, W, "W"), arrays.batch(y, Z, "Z")
    _check_count(W.shape[2], Z.shape[2])
    return y, W, Z


def iv_single(y: ArrayLike, W: ArrayLike, Z: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Also warns of weak instruments."""
    (y, W), (_, Z) = arrays.single(y, W, "W"), arrays.single(y, Z, "Z")
    _check_count(W.shape[1], Z.shape[1])
    for message in weak_instruments(W, Z):
        warnings.warn(message, QbiasWarning, stacklevel=3)
    return y, W, Z


def weak_instruments(W: Floats, Z: Floats) -> list[str]:
    strength = instrument_strength(W, Z)
    if strength < WEAK_F:
        return [
            "the instruments are weak or unrelated to a regressor (first-stage F = "
            f"{strength:.2g}, below {WEAK_F:g}), so the estimate is unreliable"
        ]
    return []


@np.errstate(all="ignore")
def instrument_strength(W: Floats, Z: Floats, weights: Floats | None = None) -> Floats:
    """Cragg and Donald's F: with one endogenous regressor, that of the first stage.

    It takes one sample or a batch. Rows with `weights` count as (Σw)²/Σw² rows.
    """
    n, width = Z.shape[-2:]
    rows: float | Floats = n
    if weights is not None:
        W, Z = (each * np.sqrt(weights)[..., None] for each in (W, Z))
        rows = weights.sum(axis=-1) ** 2 / np.square(weights).sum(axis=-1)
    cosines = np.linalg.svd(transposed(np.linalg.qr(Z)[0]) @ np.linalg.qr(W)[0], compute_uv=False)
    exogenous, least = (cosines > 1 - 1e-10).sum(axis=-1), cosines[..., -1]
    strength = least**2 / (1 - least**2) * (rows - width) / (width - exogenous)
    return np.where(exogenous == W.shape[-1], np.inf, strength)[()]


def shared_columns(W: Floats, Z: Floats) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """In a batch, which columns of W are in Z (the exogenous ones), and which of Z are in W."""
    same = np.array([(W[:, :, j, None] == Z).all(axis=(0, 1)) for j in range(W.shape[2])])
    return same.sum(axis=1) > 0, same.sum(axis=0) > 0


def read_box(box: ArrayLike | None, k: int) -> Floats | None:
    """(low, high) for all coefficients, or a pair for each; an end may be infinite."""
    if box is None:
        return None
    try:
        ends = np.broadcast_to(np.asarray(box, dtype=float), (k, 2))
    except (TypeError, ValueError):
        raise InputError(f"the box must be (low, high), or {k} such pairs") from None
    if not (ends[:, 0] < ends[:, 1]).all():
        raise InputError("each side of the box must have low below high")
    return ends
