"""Weights and clusters: the data that carry them, and what the reader of such a fit must know.

A weighted fit solves Σ w z ψ(y − x′β) = 0. For a homogeneous score that is the plain fit of rows
that are scaled by a power of w. The scaled rows are again independent, so every formula for a
standard error or a bias holds for them as it stands.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qnum.estimators.base import Data, Fitted, Solver
from qnum.inference.settings import Settings
from qsym.core.errors import InputError, option
from qsym.core.symbols import Floats

_WIDEST_RATIO = 1e12  # of the largest weight to the smallest
_FEW_CLUSTERS = 20


def with_weights(data: Data, solver: Solver, weights: Floats) -> Data:
    """`weights` are positive, and only their ratios matter."""
    if reason := solver.obstacle_to_weights:
        raise InputError(f"{option('weights')} is not for {solver.estimator.name}: {reason}")
    relative = weights / weights.max()
    if not relative.min() * _WIDEST_RATIO >= 1:
        raise InputError(
            f"the largest weight is more than {_WIDEST_RATIO:g} times the smallest, whose row "
            "would be lost in rounding; give such rows the weight zero"
        )
    return data.scaled(solver.row_factors(relative / relative.mean())[None])


def with_clusters(data: Data, clusters: np.ndarray) -> Data:
    if (count := clusters.max() + 1) < 3:
        raise InputError(f"{option('cluster')} needs at least three clusters, not {count}")
    return replace(data, clusters=clusters)


def densities(fit: Fitted, estimate: Callable[[Fitted], list[Floats]]) -> list[Floats]:
    """f and f′ of each row's scaled error s u, from an `estimate` that favours a constant scale.

    Weights for precision make s u alike in scale, whereas under survey weights u is. The slope of
    log |s u| on log s, zero or one, tells which. If u has f and f′, s u has f/s and f′/s².
    """
    factors, sizes = fit.data.factors, np.abs(fit.residuals)
    if factors is None:
        return estimate(fit)
    logs = np.log(factors) - np.log(factors).mean(axis=1, keepdims=True)
    sizes = np.maximum(sizes, 0.01 * np.median(sizes, axis=1, keepdims=True))  # some are zero
    is_for_precision = (logs * (np.log(sizes) - logs / 2)).sum(axis=1, keepdims=True) < 0
    undone = np.where(is_for_precision, 1.0, 1 / factors)
    f, slope = estimate(replace(fit, data=fit.data.scaled(undone)))
    return [f * undone, slope * undone**2]


def effective_rows(weights: Floats) -> float:
    """Kish's (Σw)²/Σw²: how many rows of equal weight would give as precise a mean.

    >>> effective_rows(np.array([1.0, 1, 4]))
    2.0
    """
    relative = weights / weights.max()
    return float(relative.sum() ** 2 / np.square(relative).sum())


def notes(data: Data, settings: Settings) -> list[str]:
    return [*_weight_notes(data, settings), *_cluster_notes(data, settings)]


def _weight_notes(data: Data, settings: Settings) -> list[str]:
    if data.factors is None or data.clusters is not None or settings.se not in ("hk", "powell"):
        return []
    return [
        "As in quantreg, these standard errors assume that the weights do not depend on the "
        f"response, given the regressors. If they do, use {option('se', 'pairs')}."
    ]


def _cluster_notes(data: Data, settings: Settings) -> list[str]:
    if data.clusters is None:
        return []
    count, k, found = int(data.clusters.max()) + 1, data.W.shape[2], []
    if settings.correction == "bootstrap":
        found.append("The bootstrap correction resamples whole clusters, as the errors do.")
    elif settings.correction != "none":
        found.append(
            "The standard errors allow for clusters, but the correction still assumes "
            "independent rows."
        )
    if count < _FEW_CLUSTERS or count <= k:
        found.append(
            f"There are only {count} clusters for {k} coefficients, so the standard errors are "
            "unreliable."
        )
    return found
