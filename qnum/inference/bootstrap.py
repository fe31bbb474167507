"""The pairs and the weighted bootstrap."""

import numpy as np

from qnum.inference.fitted import Fitted
from qsym.symbols import Floats

_CELLS_AT_ONCE = 2**20
_LEAST_SOLVED = 0.5


def _canonical_order(fit: Fitted, r: int) -> np.ndarray:
    """An order of the rows that does not depend on how they came, nor on their units."""
    sizes = np.abs(fit.residuals[r])
    leverages = [np.square(each[r]).sum(axis=1) for each in fit.data.white[:2]]
    return np.lexsort(np.round([*leverages, sizes / (sizes.mean() or 1.0)], 4))


def replicates(fit: Fitted, draws: int, seed: int, weighted: bool) -> Floats:
    """reps by draws by k, NaN for a draw with no estimate. Weights are standard exponential."""
    reps, n, k = fit.data.W.shape
    found = np.empty((reps, draws, k))
    size = max(1, _CELLS_AT_ONCE // (n * k))
    for r in range(reps):
        rng, order = np.random.default_rng([seed, r]), _canonical_order(fit, r)
        for start in range(0, draws, size):
            shape = (min(size, draws - start), n)
            data = fit.data.take(
                (r, order[np.indices(shape)[1] if weighted else rng.integers(n, size=shape)])
            )
            data = fit.estimator.weighted(data, rng.exponential(size=shape)) if weighted else data
            found[r, start : start + size] = fit.estimator.fit(data).coef
    return found


def mean_and_covariance(draws: Floats) -> tuple[Floats, Floats]:
    """Over the draws that have an estimate; NaN if fewer than half do."""
    solved = np.isfinite(draws).all(axis=2, keepdims=True)
    count = solved.sum(axis=1, keepdims=True).astype(float)
    count[count < max(_LEAST_SOLVED * draws.shape[1], 2)] = np.nan
    mean = np.where(solved, draws, 0).sum(axis=1, keepdims=True) / count
    deviations = np.where(solved, draws - mean, 0)
    return mean[:, 0], deviations.swapaxes(1, 2) @ deviations / (count - 1)
