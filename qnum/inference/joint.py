"""The fits at several taus together: their covariance, and the test that slopes are equal."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import fdtrc

from qnum.inference.analysis import Analysis
from qnum.sample_moments import inverted
from qsym.core.symbols import Floats

MOST_ESTIMATES = 2000  # taus times coefficients: the matrix grows with the square of it


@dataclass(frozen=True)
class WaldTest:
    """`statistic` is referred to F(`df1`, `df2`)."""

    statistic: float
    df1: int
    df2: int
    p_value: float


def joint_covariance(analyses: Sequence[Analysis]) -> Floats:
    """By tau, then by coefficient; NaN at a tau that has no standard errors."""
    k = analyses[0].estimate.size
    matrix = np.full((len(analyses), k, len(analyses), k), np.nan)
    known = [(i, each.variation) for i, each in enumerate(analyses) if each.variation]
    for (i, one), (j, other) in combinations_with_replacement(known, 2):
        matrix[i, :, j] = one.covariance_with(other)[0]
        matrix[j, :, i] = matrix[i, :, j].T
    return matrix.reshape(len(analyses) * k, -1)


def equal_slopes(
    estimates: Floats, covariance: Floats, columns: Sequence[int], n: int, parts: int | None = None
) -> WaldTest | None:
    """Koenker and Bassett's (1982) test that these coefficients are the same at every tau.

    `estimates` is taus by k. With d the q differences between neighbouring taus and V their
    covariance, F = d′V⁻¹d/q is referred to F(q, n × taus − q), as in quantreg. Where V rests on
    only m `parts`, which are clusters or bootstrap draws, F (m − q)/(m − 1) is referred to
    F(q, m − q), as in Hotelling's test. None if V is singular or unknown.

    >>> equal_slopes(np.array([[0.0, 1], [5, 3]]), np.eye(4), [1], n=100).statistic
    2.0
    """
    taus, k = estimates.shape
    differences = np.diff(estimates[:, columns], axis=0).ravel()
    q = differences.size
    df2 = n * taus - q if parts is None else parts - q
    blocks = covariance.reshape(taus, k, taus, k)[:, columns][..., columns]
    variance = np.diff(np.diff(blocks, axis=0), axis=2).reshape(q, q)
    if df2 < 1 or not np.isfinite(variance).all():
        return None
    statistic = float(differences @ inverted(variance) @ differences) / q
    if parts is not None:
        statistic *= df2 / (parts - 1)
    if not statistic >= 0:
        return None
    return WaldTest(statistic, q, df2, float(fdtrc(q, df2, statistic)))
