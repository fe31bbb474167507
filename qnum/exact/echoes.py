"""The n from which a sum of scores no longer behaves as if it lived on a lattice.

With a steep score or a nearly whole regressor, φ(θ) = E exp(iθ z ψ) comes back close to 1 away
from θ = 0. Each such echo adds a term of size |φ|ⁿ to n × bias and to n² × MSE. It is level for
a long time before it dies, so that a ladder among those n looks as if it had converged.
"""

from functools import lru_cache

import numpy as np
from scipy.optimize import minimize_scalar

from qnum.exact.rows import Rows, typical_rows
from qsym.core.symbols import Floats, U, vectorised
from qsym.lattice.kinds import discrete_directions
from qsym.lattice.whole_numbers import FINE
from qsym.model.checks import fixed_matrix
from qsym.moments.target import Target

_FADED = 10.0  # an echo is over at |φ|ⁿ = exp(−10)
_BINS = 2**16
_BINS_IN_UNIT = 1000
_HIGHEST = 300.0  # θ times the scores' size; an echo's effect falls like 1/θ
_LOUD = 0.6
_MOST_ROWS = 800
_MOST_PEAKS = 4


def echo_size(target: Target, n: int) -> float:
    """What the echoes could add at this n, in units of a whole lattice's term.

    That term is at most 1/√m of the estimate's spread in the bias, and 1/m of the MSE, with
    m = n τ (1 − τ). An intercept's echoes under a quantile are not counted.
    """
    design = target.design
    if design.regressors.rows and target.score.is_step:
        spread = n * float(
            target.score.level * (1 - target.score.level) if target.score.level else 0.1
        )
        has_constant = discrete_directions(design)[1]
        columns = [z for z in fixed_matrix(design).T if np.ptp(z) > 0]
        return 1 / FINE + sum(_of_fixed_rows(z, has_constant, spread) for z in columns)
    return float(_LOUD**n + np.exp(-_FADED * n / max(_fading_size_of(target), 1e-9)))


@lru_cache(maxsize=16)
def _fading_size_of(target: Target) -> float:
    rows = typical_rows(target)
    return max(size_without_echoes(target, rows, origin) for origin in (None, 0.25, 0.75))


def _of_fixed_rows(z: Floats, has_constant: bool, spread: float) -> float:
    """With χ the rows' own transform, |Π φ| ≤ exp(−m (1 − |χ|)). Its peaks have unrelated phases."""
    z = z - has_constant * z.mean()
    theta, chi = _transform(z / np.sqrt(np.mean(z**2)), np.full(z.size, 1 / z.size))
    peaks = _peaks(chi)
    return float(np.linalg.norm(np.pi / theta[peaks] * np.exp(-spread * (1 - chi[peaks]))))


def size_without_echoes(target: Target, rows: Rows, origin: float | None = None) -> float:
    """The largest over the instruments. A true lattice is left out: the formulas allow for it.

    The estimator does not depend on an instrument's origin, which is its mean or that quantile.
    """
    design = target.design
    if not target.score.psi.breaks and target.score.degree is not None:
        return 0.0
    thinned = slice(None, None, 1 + rows.weights.size // _MOST_ROWS)
    weights = rows.weights[thinned] / rows.weights[thinned].sum()
    scores, chances = _scores(target, rows.scale[thinned])
    has_constant, largest = discrete_directions(design)[1], 0.0
    laws = design.regressors.laws
    for instrument, z in zip(design.instruments, rows.z[thinned].T, strict=True):
        is_continuous = any(instrument.has(v) for v in laws if not laws[v].shape.discrete)
        if target.score.is_step and not is_continuous:
            continue
        if has_constant and np.ptp(z) > 0:
            if origin is None:
                z = z - weights @ z
            else:
                z = z - np.quantile(z, origin, weights=weights, method="inverted_cdf")
        values, masses = np.broadcast_arrays(z[:, None] * scores, weights[:, None] * chances)
        largest = max(largest, _fading_size(values.ravel(), masses.ravel()))
    return largest


def _scores(target: Target, scale: Floats) -> tuple[Floats, Floats]:
    """The values of ψ and their probabilities: one row of each, or one for each scale."""
    psi, centre = target.score.psi, float(target.centre)
    stretch = float(target.unit) * (scale if np.ptp(scale) > 0 else scale[:1])[:, None]
    cuts = centre + np.array(psi.breaks, dtype=float) / stretch
    if target.score.is_step:
        chances = np.diff(target.shape.cdf(cuts), prepend=0.0, append=1.0)
        return np.array([psi.parts], dtype=float), chances
    nodes, chances = target.shape.quadrature.rule(cuts, order=6, reach=23)
    return vectorised(psi.expression(), U)(stretch * (nodes - centre)), chances


def _fading_size(values: Floats, masses: Floats) -> float:
    """A histogram's Fourier transform finds the peaks of |φ|; the atoms then give their height."""
    live = (masses > 1e-14) & np.isfinite(values)
    values, masses = values[live], masses[live] / masses[live].sum()
    values = values - masses @ values
    if not values.any():
        return 0.0
    values = values * (masses @ values**2) / (masses @ np.abs(values) ** 3)
    frequencies, height = _transform(values, masses)
    peaks = _peaks(height)
    peaks = peaks[height[peaks] > _LOUD]

    def decay(theta: float) -> float:
        return float(-np.log(abs(masses @ np.exp(1j * theta * values))))

    least = np.inf
    # The first peak too, since the grid may pass by its top.
    for peak in {*peaks[:1], *peaks[np.argsort(-height[peaks])[:_MOST_PEAKS]]}:
        around = (frequencies[peak - 1], frequencies[peak + 1])
        least = min(least, minimize_scalar(decay, bounds=around, options={"xatol": 1e-7}).fun)
    return _FADED / max(least, 1e-14)


def _transform(values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """θ and |E exp(iθ value)| from a histogram, for values whose size is about one."""
    bins = np.round(values.clip(-30, 30) * _BINS_IN_UNIT).astype(int) % _BINS
    theta = np.arange(0, _HIGHEST, 2 * np.pi * _BINS_IN_UNIT / _BINS)[:-1]
    return theta, np.abs(np.fft.rfft(np.bincount(bins, masses, _BINS)))[: theta.size]


def _peaks(height: Floats) -> np.ndarray:
    inner = height[1:-1]
    return 1 + np.flatnonzero((inner > height[:-2]) & (inner >= height[2:]))
