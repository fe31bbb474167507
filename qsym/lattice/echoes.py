"""The n from which a sum of scores no longer behaves as if it lived on a lattice.

With a steep score or a nearly whole regressor, φ(θ) = E exp(iθ z ψ) comes back close to 1 away
from θ = 0. Each such echo adds a term of size |φ|ⁿ to n × bias and to n² × MSE. It is level for
a long time before it dies, so that a ladder among those n looks as if it had converged.
"""

from dataclasses import dataclass

import numpy as np

from qsym.core.symbols import Floats, U, vectorised
from qsym.lattice.kinds import Lattice, discrete_directions, lattice_of
from qsym.laws.cubature import marginal_rule
from qsym.model.checks import fixed_matrix
from qsym.moments.target import Target

FADED = 10.0  # an echo is over at |φ|ⁿ = exp(−10)
LOUD = 0.6

_BINS = 2**16
_BINS_IN_UNIT = 1000
HIGHEST = 300.0  # θ times the scores' size; an echo's effect falls like 1/θ
_MOST_ROWS = 800
_MOST_PEAKS = 4
TRUE_LATTICE = 1e-12  # −log |φ|


@dataclass(frozen=True)
class Rows:
    """Rows that stand for a design in rough sums. x and z are rows by k; `weights` sum to one."""

    x: Floats
    z: Floats
    scale: Floats
    weights: Floats


def rows_by_rule(target: Target) -> Rows | None:
    """The fixed rows, or a quadrature rule for one variable, which reaches its tails; else None."""
    design = target.design
    if rows := design.regressors.rows:
        x = fixed_matrix(design)
        scale = np.broadcast_to(vectorised(design.scale, *rows)(*rows.values()), len(x))
        return Rows(x, x, scale, np.full(len(x), 1 / len(x)))
    if len(design.regressors.laws) != 1 or design.shares_error:
        return None
    ((variable, law),) = design.regressors.laws.items()
    nodes, weights, _ = marginal_rule(law, np.empty(0), coarse=True)
    nodes, weights = nodes[weights > 1e-16], weights[weights > 1e-16]
    x, z, scale = (
        np.column_stack([vectorised(each, variable)(nodes) for each in expressions])
        for expressions in (design.columns, design.instruments, [design.scale])
    )
    kept = scale[:, 0] > 0
    return Rows(x[kept], z[kept], scale[kept, 0], weights[kept] / weights[kept].sum())


def size_without_echoes(
    target: Target, rows: Rows, origin: float | None = None, highest: float = HIGHEST
) -> float:
    """The largest over the instruments. A true lattice is left out: the formulas allow for it.

    The estimator does not depend on an instrument's origin, which is its mean or that quantile.
    Echoes count up to the frequency `highest`, in units of the scores' size.
    """
    design, is_step = target.design, target.score.is_step
    if not target.score.psi.breaks and target.score.degree is not None:
        return 0.0
    if is_step and lattice_of(design) is Lattice.GROUPS:
        return 0.0
    thinned = slice(None, None, 1 + rows.weights.size // _MOST_ROWS)
    weights = rows.weights[thinned] / rows.weights[thinned].sum()
    scores, chances = _scores(target, rows.scale[thinned])
    has_constant, largest = discrete_directions(design)[1], 0.0
    laws = design.regressors.laws
    for instrument, z in zip(design.instruments, rows.z[thinned].T, strict=True):
        is_continuous = any(instrument.has(v) for v in laws if not laws[v].shape.discrete)
        has_atoms = is_step and not is_continuous
        if has_atoms and np.ptp(z) == 0:
            continue
        if has_constant and np.ptp(z) > 0:
            share = origin or (0.5 if has_atoms else None)  # a mean would be off the lattice
            z = z - (
                np.quantile(z, share, weights=weights, method="inverted_cdf")
                if share
                else weights @ z
            )
        if is_step and design.regressors.rows:
            decays = _of_fixed_rows(z, has_constant, chances, highest)
        else:
            values, masses = np.broadcast_arrays(z[:, None] * scores, weights[:, None] * chances)
            decays = decays_of(values.ravel(), masses.ravel(), highest)
        fading = [max(each, 1e-14) for each in decays if each > TRUE_LATTICE or not has_atoms]
        largest = max(largest, FADED / min(fading, default=np.inf))
    return largest


def _of_fixed_rows(z: Floats, has_constant: bool, chances: Floats, highest: float) -> list[float]:
    """A row's −log |φ| is about tau (1 − tau) (1 − cos θz). An intercept shifts all θz alike."""
    values = z if has_constant else np.append(z, -z)
    variance = float(np.mean(1 - (chances**2).sum(axis=1))) / 2
    decays = decays_of(values, np.full(values.size, 1 / values.size), highest)
    return [variance * each for each in decays]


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


def decays_of(values: Floats, masses: Floats, highest: float) -> list[float]:
    """−log |φ| at its peaks. A histogram's transform finds them; the atoms give their height."""
    live = (masses > 1e-14) & np.isfinite(values)
    values, masses = values[live], masses[live] / masses[live].sum()
    values = values - masses @ values
    if not values.any():
        return []
    values = values * (masses @ values**2) / (masses @ np.abs(values) ** 3)
    frequencies, height = transform(values, masses)
    peaks = peaks_of(height)
    peaks = peaks[(height[peaks] > LOUD) & (frequencies[peaks] < highest)]

    def decay_near(peak: int) -> float:
        from scipy.optimize import minimize_scalar

        found = minimize_scalar(
            lambda shift: -np.log(abs(masses @ np.exp(1j * (frequencies[peak] + shift) * values))),
            bounds=(-5 * frequencies[1], 5 * frequencies[1]),  # the bins move a far peak
            options={"xatol": 1e-8},
        )
        return float(found.fun)

    # The first peaks too, since the grid may pass by their tops, or a true lattice outdo them.
    loudest = peaks[np.argsort(-height[peaks])]
    return [decay_near(peak) for peak in {*peaks[:_MOST_PEAKS], *loudest[:_MOST_PEAKS]}]


def transform(values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    """θ and |E exp(iθ value)| from a histogram, for values whose size is about one."""
    bins = np.round(values.clip(-30, 30) * _BINS_IN_UNIT).astype(int) % _BINS
    theta = np.arange(0, HIGHEST, 2 * np.pi * _BINS_IN_UNIT / _BINS)[:-1]
    return theta, np.abs(np.fft.rfft(np.bincount(bins, masses, _BINS)))[: theta.size]


def peaks_of(height: Floats) -> np.ndarray:
    inner = height[1:-1]
    return 1 + np.flatnonzero((inner > height[:-2]) & (inner >= height[2:]))
