"""Checks on the arrays that the estimators are given."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import lapack

from qsym.core.errors import InputError
from qsym.core.symbols import Floats

_RANK_TOLERANCE = 1e-12


def numbers(values: ArrayLike, name: str) -> Floats:
    try:
        if np.iscomplexobj(values):
            raise TypeError
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of real numbers") from None


def batch(y: ArrayLike, X: ArrayLike, name: str = "X") -> tuple[Floats, Floats]:
    """y as reps by n and X as reps by n by k."""
    y, X = numbers(y, "y"), numbers(X, name)
    if y.ndim != 2 or X.ndim != 3 or X.shape[:2] != y.shape:
        raise InputError(
            f"y must be reps by n and {name} reps by n by k; their shapes are {y.shape} and "
            f"{X.shape}"
        )
    _check_size(name, *X.shape[1:])
    return y, X


def single(y: ArrayLike, X: ArrayLike, name: str = "X") -> tuple[Floats, Floats]:
    """y of length n and X as n by k, finite and of full rank."""
    return single_with_products(y, X, name)[:2]


def single_with_products(y: ArrayLike, X: ArrayLike, name: str) -> tuple[Floats, Floats, Floats]:
    """`single`, and the X′X that its check has computed."""
    y, X = numbers(y, "y"), numbers(X, name)
    if y.ndim != 1 or X.ndim != 2 or X.shape[0] != y.size:
        raise InputError(
            f"y must have length n and {name} be n by k; their shapes are {y.shape} and {X.shape}"
        )
    _check_size(name, *X.shape)
    with np.errstate(all="ignore"):
        products = X.T @ X
    if np.isfinite(y).all() and far_from_collinear(products):
        return y, X, products
    for label, values in (("y", y), (name, X)):
        if not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise InputError(f"{label} has a missing or infinite value in row {row}")
    if (spanned := spanned_columns(X)).any():
        raise InputError(
            f"{name} is collinear: column {spanned.argmax()} is zero or a combination of the "
            "columns before it"
        )
    return y, X, products


def far_from_collinear(products: Floats) -> bool:
    """Whether X′X, or its lower triangle, shows at once that X is finite and of full rank.

    With columns of length one, no combination of length one may be shorter than 1e-4.
    """
    squares = products.diagonal()
    if not (np.isfinite(products).all() and 1e-200 < squares.min() <= squares.max() < 1e200):
        return False
    return not lapack.dpotrf(products - np.diag(1e-8 * squares), lower=True)[1]


def spanned_columns(X: Floats) -> NDArray[np.bool_]:
    """Which columns the ones before them span, whatever the units. X may be a batch."""
    sizes = np.abs(X).max(axis=-2, keepdims=True)
    scaled = X / np.where(sizes > 0, sizes, 1.0)
    left = np.abs(np.diagonal(np.linalg.qr(scaled, mode="r"), axis1=-2, axis2=-1))
    return left <= _RANK_TOLERANCE * np.linalg.norm(scaled, axis=-2)


def level(tau: float) -> float:
    try:
        value = float(tau)
    except (TypeError, ValueError):
        raise InputError(f"tau must be one number, not {type(tau).__name__}") from None
    if not 0.0 < value < 1.0:
        raise InputError(f"tau must lie strictly between 0 and 1, not {value:g}")
    return value


def frozen(values: Floats) -> Floats:
    """A contiguous read-only view, so that each function is compiled for one type only."""
    view = np.ascontiguousarray(values).view()
    view.flags.writeable = False
    return view


def _check_size(name: str, n: int, k: int) -> None:
    if k == 0:
        raise InputError(f"{name} has no columns")
    if n < k:
        raise InputError(f"n = {n} is less than the number of coefficients, k = {k}")
