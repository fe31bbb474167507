"""The pairs and the weighted bootstrap."""

from functools import partial

import numpy as np

from qnum.estimators.base import Fitted, Refit
from qnum.inference.settings import Settings
from qnum.parallel.streams import generator
from qnum.parallel.workers import one_blas_thread, ordered_map
from qsym.core.symbols import Floats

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


def replicates(fit: Fitted, settings: Settings, weighted: bool) -> Floats:
    """reps by draws by k, NaN for a draw with no estimate."""
    found = []
    for r, W in enumerate(fit.data.W):
        found.append(resampled(fit.solver.resampler(fit, r, weighted), W.size, settings, r))
    return np.array(found)


def mean_and_deviations(draws: Floats) -> tuple[Floats, Floats]:
    """The mean, and each draw's deviation from it over √(count − 1).

    A draw with no estimate is not counted, and deviates by zero. NaN if most have none.
    """
    solved = np.isfinite(draws).all(axis=2, keepdims=True)
    count = solved.sum(axis=1, keepdims=True).astype(float)
    count[count < max(_LEAST_SOLVED * draws.shape[1], 2)] = np.nan
    mean = np.where(solved, draws, 0).sum(axis=1, keepdims=True) / count
    return mean[:, 0], np.where(solved, draws - mean, 0) / np.sqrt(count - 1)


def mean_and_covariance(draws: Floats) -> tuple[Floats, Floats]:
    mean, deviations = mean_and_deviations(draws)
    return mean, deviations.swapaxes(1, 2) @ deviations
