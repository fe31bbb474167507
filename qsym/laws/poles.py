"""Integrals over a cubature whose integrand grows like a power towards a point.

If it behaves like d^(a − 1) at the distance d, then shells that shrink by a fixed factor hold
shares that fall by a fixed ratio q. What lies within the last shell, where floats may not reach,
is then q/(1 − q) times that shell. With q near 1 or above, the integral is infinite.
"""

import numpy as np

from qsym.core.symbols import Floats
from qsym.laws.shape import Law

_SLOWEST_RATIO = 0.95
_NEGLIGIBLE = 1e-10


def _radii(law: Law, coarse: bool) -> Floats:
    """The bounds of two shells. A coarse rule has others, so that the two check each other."""
    radii = float(law.scale) * law.shape.spread * np.array([1e-6, 1e-8, 1e-10])
    return 10 * radii if coarse else radii


def finite_ends(law: Law) -> list[float]:
    return [float(law.loc + law.scale * end) for end in law.shape.support if end.is_finite]


def shell_cuts(law: Law, point: float, coarse: bool) -> list[float]:
    """Where the law's rule must be cut. Towards an end, it is graded already."""
    distances = _radii(law, coarse)
    if point not in finite_ends(law):
        distances = np.append(distances[-1] * 10.0 ** np.arange(0.5, 10, 0.5), distances[-1])
    return [*(point - distances), *(point + distances)]


def continued(
    terms: Floats, rim: np.ndarray, law: Law, distances: Floats, coarse: bool
) -> tuple[Floats, np.ndarray]:
    """The terms with the last shell standing for all within it, and the rim that is left."""
    outer, middle, inner = _radii(law, coarse)
    last = (inner < distances) & (distances < middle)
    before = (middle < distances) & (distances < outer)
    terms = np.where(distances <= inner, 0.0, terms)
    mass = np.abs(terms[last]).sum()
    if mass > _NEGLIGIBLE * np.abs(terms).sum():
        ratio = mass / np.abs(terms[before]).sum()
        terms[last] *= 1 / (1 - ratio) if ratio < _SLOWEST_RATIO else np.inf
    return terms, rim & (distances > float(law.scale) * law.shape.spread)
