"""The limit of a sequence in n from three noisy values."""

from dataclasses import dataclass

import numpy as np

from qsym.core.symbols import Floats

_SIGNIFICANT = 3.5  # standard errors
_SLOWEST = 0.25  # a power of 1/n; anything slower is not taken to converge
_FASTEST = 3.0
_FAINTEST = 0.1  # the least power that is fitted
_SHARE_OF_RATE = 0.75  # of the expected power: the next terms move it a little
_LEVEL = 1e-4  # relative steps this small show no rate


@dataclass(frozen=True)
class Limit:
    """An estimate of a limit.

    Attributes:
        se: Its standard error.
        allowance: For the terms that the fit leaves out, and for the values' numerical error.
        numerical: The part of the allowance that a higher ladder would not reduce.
        bends: Whether the values are seen to change with n, or the design says that they will.
        unreached: What shows that the ladder is still short of the limit, if anything does.
    """

    estimate: float
    se: float = 0.0
    allowance: float = 0.0
    bends: bool = False
    numerical: float = 0.0
    unreached: str | None = None

    def half_width(self, z: float) -> float:
        return z * self.se + self.allowance


def line_weights(x: Floats, se: Floats) -> Floats:
    """The weights that give the intercept and the slope of a line, by weighted least squares."""
    weights = 1 / np.maximum(se / se.max(), 1e-6) if se.max() > 0 else np.ones(x.size)
    return np.linalg.pinv(np.vander(x, 2, increasing=True) * weights[:, None]) * weights


def extrapolate(n: Floats, values: Floats, se: Floats, bounds: Floats, rate: float = 1.0) -> Limit:
    """Fit limit + c/n. `se` are standard errors, and `bounds` are errors that are not random.

    With x = n₀/n, the limit is Σ w v for the weights w of a straight line's intercept. A term
    d x² adds d Σ w x² to it. The allowance is that, with d as large as the fitted slope, or twice
    as large as the data show it to be. Where the design or the values themselves show a slower
    convergence, n^(−rate), the gap to a fit in that power is added.

    >>> n = np.array([50.0, 100.0, 200.0])
    >>> limit = extrapolate(n, 2 + 5 / n + 100 / n**2, 0 * n, 0 * n)
    >>> bool(abs(limit.estimate - 2) < limit.allowance)
    True
    """
    x = n[0] / n
    to_limit, to_slope = line_weights(x, se)
    to_curve = np.linalg.pinv(np.vander(x, 3))[0]
    estimate, slope = to_limit @ values, abs(to_slope @ values)
    curve = abs(to_curve @ values) - _SIGNIFICANT * np.linalg.norm(to_curve * se)
    numerical = np.abs(to_limit) @ bounds
    allowance = abs(to_limit @ x**2) * max(slope, 2 * curve) + numerical
    rounding = bounds[:-1] + bounds[1:]
    noise = _SIGNIFICANT * np.hypot(se[:-1], se[1:]) + rounding
    slowest, fastest = _rates_allowed(n, np.diff(values), noise + _LEVEL * np.abs(values).max())
    # Noise allows any rate, so a simulation is taken to converge as fast as it could. Exact values
    # are taken to converge as slowly, or their rounding would hide a slow drift.
    seen = fastest if se.any() else min(fastest, _rates_allowed(n, np.diff(values), rounding)[0])
    if min(rate, seen) < 1:
        slower = x ** max(min(rate, seen), _FAINTEST if se.any() else _FAINTEST / 2)
        allowance += abs(line_weights(slower, se)[0] @ values - estimate)
    unreached = None
    if fastest < max(_SHARE_OF_RATE * rate, _SLOWEST) or slowest > _FASTEST:
        unreached = "it does not yet converge at the expected rate"
    bends = curve > 0 or slope > _SIGNIFICANT * np.linalg.norm(to_slope * se)
    return Limit(
        float(estimate),
        float(np.linalg.norm(to_limit * se)),
        float(allowance),
        bool(bends),
        float(numerical),
        unreached,
    )


def _rates_allowed(n: Floats, steps: Floats, noise: Floats) -> tuple[float, float]:
    """The least and the greatest r with which the two steps could be those of c/n^r.

    Their ratio is then (n₁/n₀)^r. If they surely differ in sign, no r fits.
    """
    least, most = np.abs(steps) - noise, np.abs(steps) + noise
    if (least > 0).all() and steps[0] * steps[1] < 0:
        return np.inf, -np.inf
    # In place of (n₁/n₀)^r, to be exact at r = 1 for rungs that are not evenly spaced.
    at_one = np.log((1 / n[0] - 1 / n[1]) / (1 / n[1] - 1 / n[2]))
    with np.errstate(divide="ignore", invalid="ignore"):
        slowest = np.log(least[0] / most[1]) / at_one if least[0] > 0 else -np.inf
        fastest = np.log(most[0] / least[1]) / at_one if least[1] > 0 else np.inf
    return float(slowest), float(fastest)
