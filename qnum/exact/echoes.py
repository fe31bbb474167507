"""How much the echoes of the scores' characteristic function could add to the exact density."""

from functools import lru_cache

import numpy as np

from qnum.simulation.sampling import typical_rows
from qsym.core.symbols import Floats
from qsym.lattice.echoes import FADED, LOUD, peaks_of, size_without_echoes, transform
from qsym.lattice.kinds import discrete_directions
from qsym.lattice.whole_numbers import FINE
from qsym.model.checks import fixed_matrix
from qsym.moments.target import Target


def echo_size(target: Target, n: int) -> float:
    """What the echoes could add at this n, in units of a whole lattice's term.

    That term is at most 1/√m of the estimate's spread in the bias, and 1/m of the MSE, with
    m = n τ (1 − τ). An intercept's echoes under a quantile are not counted.
    """
    design = target.design
    if design.regressors.rows and target.score.is_step:
        has_constant, m = discrete_directions(design)[1], tail_rows(target, n)
        columns = [z for z in fixed_matrix(design).T if np.ptp(z) > 0]
        return 1 / FINE + sum(_of_fixed_rows(z, has_constant, m) for z in columns)
    return float(LOUD**n + np.exp(-FADED * n / max(_fading_size(target), 1e-9)))


def tail_rows(target: Target, n: int) -> float:
    """m = n τ (1 − τ). A score with no level counts as that of a quantile near 0.1."""
    level = target.score.level
    return n * (0.1 if level is None else float(level * (1 - level)))


@lru_cache(maxsize=16)
def _fading_size(target: Target) -> float:
    rows = typical_rows(target)
    return max(size_without_echoes(target, rows, origin) for origin in (None, 0.25, 0.75))


def _of_fixed_rows(z: Floats, has_constant: bool, m: float) -> float:
    """With χ the rows' own transform, |Π φ| ≤ exp(−m (1 − |χ|)). The peaks' phases differ."""
    z = z - has_constant * z.mean()
    theta, chi = transform(z / np.sqrt(np.mean(z**2)), np.full(z.size, 1 / z.size))
    peaks = peaks_of(chi)
    return float(np.linalg.norm(np.pi / theta[peaks] * np.exp(-m * (1 - chi[peaks]))))
