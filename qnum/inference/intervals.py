"""Intervals and p-values from Student's t, which is the normal at infinite degrees of freedom."""

import numpy as np
from scipy import stats

from qsym.core.symbols import Floats


def half_width(se: Floats, df: Floats, level: float) -> Floats:
    """
    >>> half_width(np.ones(2), np.array([10, np.inf]), 0.95).round(3).tolist()
    [2.228, 1.96]
    """
    return stats.t.ppf((1 + level) / 2, df) * se


def p_value(estimate: Floats, se: Floats, df: Floats) -> Floats:
    """Two-sided, for a true value of zero: the level at which the interval just reaches it."""
    return 2 * stats.t.sf(np.abs(estimate / se), df)


def of_predictions(W: Floats, covariance: Floats, df: Floats) -> tuple[Floats, Floats]:
    """The standard error √(w′Vw) of each row's w′β, and its degrees of freedom.

    1/ν is the mean of the coefficients' own, weighted by their terms wⱼ² Vⱼⱼ in that variance.
    """
    se = np.sqrt(((W @ covariance) * W).sum(axis=-1).clip(min=0))
    terms = np.square(W) * np.diag(covariance) + np.finfo(float).tiny
    with np.errstate(divide="ignore"):
        return se, terms.sum(axis=-1) / (terms / df).sum(axis=-1)
