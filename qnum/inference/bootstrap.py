"""The pairs and the weighted bootstrap."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from qnum.inference.fitted import Data, Estimator, Fitted
from qnum.inference.settings import Settings
from qnum.parallel.streams import generator
from qnum.parallel.workers import one_blas_thread, ordered_map
from qsym.core.symbols import Floats

# From a generator and a count to that many estimates.
Refit = Callable[[np.random.Generator, int], Floats]

_CELLS_AT_ONCE = 2**17
_MOST_AT_ONCE = 125
_LEAST_SOLVED = 0.5


@one_blas_thread()
def resampled(refit: Refit, cells: int, settings: Settings, stream: int = 0) -> Floats:
    """The draws, in blocks that each have their own stream, so that any worker can make them."""
    size = min(max(1, _CELLS_AT_ONCE // cells), _MOST_AT_ONCE)
    block = partial(_block, refit, (settings.seed, stream), size, settings.draws)
    return np.concatenate([*ordered_map(block, range(0, settings.draws, size), settings.workers)])


def _block(refit: Refit, key: tuple[int, int], size: int, draws: int, start: int) -> Floats:
    with np.errstate(all="ignore"):
        return refit(generator(*key, start), min(size, draws - start))


def _canonical_order(fit: Fitted, r: int) -> np.ndarray:
    """An order of the rows that does not depend on how they came, nor on their units."""
    sizes = np.abs(fit.residuals[r])
    leverages = [np.square(each[r]).sum(axis=1) for each in fit.data.white[:2]]
    return np.lexsort(np.round([*leverages, sizes / (sizes.mean() or 1.0)], 4))


def _refit(
    sample: Data, estimator: Estimator, weighted: bool, rng: np.random.Generator, count: int
) -> Floats:
    n = sample.y.size
    data = sample.take(
        (np.indices((count, n))[1] if weighted else rng.integers(n, size=(count, n)),)
    )
    data = estimator.weighted(data, rng.exponential(size=(count, n))) if weighted else data
    return estimator.fit(data).coef


def replicates(fit: Fitted, settings: Settings, weighted: bool) -> Floats:
    """reps by draws by k, NaN for a draw with no estimate. Weights are standard exponential."""
    estimator, found = replace(fit.estimator, workers=1), []
    for r, W in enumerate(fit.data.W):
        refit = partial(_refit, fit.data.take((r, _canonical_order(fit, r))), estimator, weighted)
        found.append(resampled(refit, W.size, settings, r))
    return np.array(found)


def mean_and_covariance(draws: Floats) -> tuple[Floats, Floats]:
    """Over the draws that have an estimate; NaN if fewer than half do."""
    solved = np.isfinite(draws).all(axis=2, keepdims=True)
    count = solved.sum(axis=1, keepdims=True).astype(float)
    count[count < max(_LEAST_SOLVED * draws.shape[1], 2)] = np.nan
    mean = np.where(solved, draws, 0).sum(axis=1, keepdims=True) / count
    deviations = np.where(solved, draws - mean, 0)
    return mean[:, 0], deviations.swapaxes(1, 2) @ deviations / (count - 1)
