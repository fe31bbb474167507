"""The limit of a sequence in n from three noisy values."""

from dataclasses import dataclass

import numpy as np

from qsym.symbols import Floats

_CURVED = 3.5  # standard errors
_SLOWEST = 0.1


@dataclass(frozen=True)
class Limit:
    """An estimate of a limit. `allowance` is for the terms that the fit leaves out."""

    estimate: float
    se: float = 0.0
    allowance: float = 0.0
    bends: bool = False

    def half_width(self, z: float) -> float:
        return z * self.se + self.allowance


def _fit(x: Floats, se: Floats) -> Floats:
    """The weights that give the intercept and the slope of a line, by weighted least squares."""
    weights = 1 / np.maximum(se / se.max(), 1e-6) if se.max() > 0 else np.ones(x.size)
    return np.linalg.pinv(np.vander(x, 2, increasing=True) * weights[:, None]) * weights


def extrapolate(n: Floats, values: Floats, se: Floats, bounds: Floats, rate: float = 1.0) -> Limit:
    """Fit limit + c/n. `se` are standard errors, and `bounds` are errors that are not random.

    The allowance is what a term in 1/n² would do to the limit if, at the first rung, it were as
    large as the fitted term in 1/n, or as large as the data show it to be. Where the design
    or the values themselves show a slower convergence, n^(−rate), the gap to a fit in that power
    is added.

    >>> n = np.array([50.0, 100.0, 200.0])
    >>> limit = extrapolate(n, 2 + 5 / n + 100 / n**2, 0 * n, 0 * n)
    >>> bool(abs(limit.estimate - 2) < limit.allowance)
    True
    """
    x = n[0] / n
    to_limit, to_slope = _fit(x, se)
    to_curve = np.linalg.pinv(np.vander(x, 3))[0]
    estimate, slope = to_limit @ values, abs(to_slope @ values)
    curve = abs(to_curve @ values) - _CURVED * np.linalg.norm(to_curve * se)
    allowance = abs(to_limit @ x**2) * max(slope, 2 * curve) + np.abs(to_limit) @ bounds
    steps, noise = np.abs(np.diff(values)), _CURVED * np.hypot(se[:-1], se[1:]) + 2 * bounds.max()
    if steps[1] > noise[1]:
        rate = min(
            rate,
            np.log((steps[0] + noise[0] + 1e-300) / (steps[1] - noise[1])) / np.log(n[1] / n[0]),
        )
    if rate < 1:
        allowance += abs(_fit(x ** max(rate, _SLOWEST), se)[0] @ values - estimate)
    bends = curve > 0 or slope > _CURVED * np.linalg.norm(to_slope * se)
    return Limit(
        float(estimate), float(np.linalg.norm(to_limit * se)), float(allowance), bool(bends)
    )
