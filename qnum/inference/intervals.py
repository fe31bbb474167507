"""Intervals and p-values from Student's t, which is the normal at infinite degrees of freedom."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from qsym.core.symbols import Floats


def half_width(se: Floats, df: Floats, level: float) -> Floats:
    """Of the two-sided interval.

    >>> half_width(np.ones(2), np.array([10, np.inf]), 0.95).round(3).tolist()
    [2.228, 1.96]
    """
    share = (1 + level) / 2
    return np.where(np.isinf(df), ndtri(share), stdtrit(df, share)) * se


def p_value(estimate: Floats, se: Floats, df: Floats) -> Floats:
    """Two-sided, for a true value of zero: the level at which the interval just reaches it."""
    lower = -np.abs(estimate / se)
    return 2 * np.where(np.isinf(df), ndtr(lower), stdtr(df, lower))


def of_predictions(W: Floats, covariance: Floats, df: Floats) -> tuple[Floats, Floats]:
    """The standard error √(w′Vw) of each row's w′β, and its degrees of freedom.

    1/ν is the mean of the coefficients' own, weighted by their terms wⱼ² Vⱼⱼ in that variance.
    """
    se = np.sqrt(((W @ covariance) * W).sum(axis=-1).clip(min=0))
    terms = (
        np.square(W) * np.diagonal(covariance, axis1=-2, axis2=-1)[..., None, :]
        + np.finfo(float).tiny
    )
    with np.errstate(divide="ignore"):
        return se, terms.sum(axis=-1) / (terms / df[..., None, :]).sum(axis=-1)
