"""The instruments' coefficients along the whole line of one endogenous coefficient.

Let γ(α) be the excluded instruments' coefficients in the quantile regression of y − dα on x and z.
At the true α it is zero in the population, however weak the instruments. So

* with one instrument, each root of γ is an inverse quantile regression estimate;
* the α at which Wald's γ′V⁻¹γ is below the χ² quantile form a confidence set that needs no strong
  instrument (Chernozhukov and Hansen 2008).

V is the γ block of J⁻¹SJ⁻¹, with J = Σ f r r′ and S = tau (1 − tau) Σ r r′ for the rows r = (x, z).
The line is scanned as α = centre + unit × tan(angle), more finely where the test does not reject.
A scan proves nothing: it can miss roots, or pieces of the set, that lie between two of its points.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri

from qnum import kernel
from qnum.sample_moments import inverted, spread
from qnum.solvers.iv.inputs import shared_columns
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.symbols import Floats

_WIDEST_ANGLE = np.arctan(1000.0)  # a set that reaches it counts as unbounded
_FIRST_STEPS = 16
_FINE_STEPS = 28  # at least so many cover the α that are not rejected at the level below
_FINE_LEVEL = 0.99
_NARROWEST_STEP = 1e-7
_END_HALVINGS = 3
_GRAZING = 0.05  # of the residuals' spread, which is about the standard error of `gamma`


@dataclass(frozen=True)
class _Point:
    """The regression at one α. `gamma` is scaled so that γ′γ is the estimator's objective."""

    coef: Floats
    gamma: Floats
    wald: float


class Profile:
    """For one sample, in which d is the only column of W that is not a column of Z.

    `clusters` numbers each row's cluster from zero; S then sums the scores within each.

    >>> z, u = np.random.default_rng(0).normal(size=(2, 400))
    >>> d = z + u / 2
    >>> profile = Profile(2 * d + u, np.c_[z**0, d], np.c_[z**0, z], 0.5)
    >>> np.round(profile.roots, 1).tolist(), np.round(profile.confidence_set(0.95), 1).tolist()
    ([2.1], [[2.0, 2.2]])
    """

    def __init__(
        self, y: Floats, W: Floats, Z: Floats, tau: float, clusters: np.ndarray | None = None
    ) -> None:
        exogenous, included = shared_columns(W[None], Z[None])
        (self.column,) = np.flatnonzero(~exogenous)
        self._y, self._d, self._tau, self._clusters = y, W[:, self.column], tau, clusters
        self._first = W.shape[1] - 1
        self.instruments = int((~included).sum())
        self._design = np.column_stack([W[:, exogenous], Z[:, ~included]])
        self._white, self._root = np.linalg.qr(self._design)
        plain = fit_quantile_batch(y[None], W[None], tau).coef[0]
        X = self._white[:, : self._first]
        self._noise = spread(y - W @ plain)[0] or np.abs(y - W @ plain).mean() or 1.0
        self._unit = self._noise / np.sqrt(np.square(self._d - X @ (self._d @ X)).mean())
        self._centre = plain[self.column]
        self._points: dict[float, _Point] = {}

    def _alpha(self, angle: float) -> float:
        return float(self._centre + self._unit * np.tan(angle))

    def _at(self, angle: float) -> _Point:
        if angle not in self._points:
            alpha, first = self._alpha(angle), self._first
            response = self._y - alpha * self._d
            coef = fit_quantile_batch(response[None], self._design[None], self._tau).coef[0]
            gamma = self._root[first:, first:] @ coef[first:]
            self._points[angle] = _Point(
                np.insert(coef[:first], self.column, alpha),
                gamma,
                self._wald(gamma, response - self._design @ coef),
            )
        return self._points[angle]

    @np.errstate(all="ignore")
    def _wald(self, gamma: Floats, residuals: Floats) -> float:
        """Zero where the density cannot be estimated: that α is then not rejected."""
        rows, tau = self._white, self._tau
        densities = kernel.density(residuals, tau)
        bread = inverted((rows.T * densities) @ rows)[:, self._first :]
        if self._clusters is None:
            variance = tau * (1 - tau) * bread.T @ bread
        else:
            scores = rows @ bread * (tau - (residuals <= 1e-9 * self._noise))[:, None]
            sums = np.array([np.bincount(self._clusters, each) for each in scores.T])
            variance = sums @ sums.T
        return float(np.nan_to_num(gamma @ inverted(variance) @ gamma))

    def _sign(self, angle: float) -> float:
        """Of a lone instrument's coefficient; zero if that only grazes the axis, or is rounding."""
        gamma = self._at(angle).gamma[0]
        least = self._noise * (_GRAZING + 1e-10 * np.sqrt(self._y.size) / np.cos(angle))
        return float(np.sign(gamma)) if self.instruments == 1 and abs(gamma) > least else 0.0

    @cached_property
    def _angles(self) -> Floats:
        """Halves the widest of the steps that may hold the truth, until there are enough."""
        angles = np.linspace(-_WIDEST_ANGLE, _WIDEST_ANGLE, _FIRST_STEPS + 1)
        critical = chdtri(self.instruments, 1 - _FINE_LEVEL)
        while True:
            walds = np.array([self._at(angle).wald for angle in angles])
            signs = np.array([self._sign(angle) for angle in angles])
            is_near = walds <= max(critical, walds.min())
            is_open = is_near[:-1] | is_near[1:] | (signs[:-1] != signs[1:])
            widths = np.where(is_open, np.diff(angles), 0.0)
            if is_open.sum() >= _FINE_STEPS or widths.max() < _NARROWEST_STEP:
                return angles
            middles = (angles[:-1] + angles[1:]) / 2
            angles = np.union1d(angles, middles[widths > 0.75 * widths.max()])

    @cached_property
    def _crossings(self) -> list[float]:
        signed = [angle for angle in self._angles if self._sign(angle)]
        return [
            brentq(lambda angle: self._at(angle).gamma[0], low, high, xtol=1e-12, disp=False)
            for low, high in pairwise(signed)
            if self._sign(low) != self._sign(high)
        ]

    @property
    def roots(self) -> list[float]:
        """The α at which γ changes sign, in order. There are none with spare instruments."""
        return [self._alpha(angle) for angle in self._crossings]

    def estimate(self) -> Floats:
        """Every coefficient at the middle root; with no root, where the scan's γ′γ is least.

        Of two middle roots, it is the one nearer to plain quantile regression.
        """
        if count := len(self._crossings):
            return self._at(min(self._crossings[(count - 1) // 2 : count // 2 + 1], key=abs)).coef
        points = [self._at(angle) for angle in sorted(self._angles, key=abs)]
        return min(points, key=lambda point: point.gamma @ point.gamma).coef

    def confidence_set(self, level: float) -> list[tuple[float, float]]:
        """The intervals of α that are not rejected. An end may be infinite; the set, empty."""
        critical = float(chdtri(self.instruments, 1 - level))
        angles = np.union1d(self._angles, self._crossings)
        is_in = [self._at(angle).wald <= critical for angle in angles]
        ends = [
            self._end(angles[i], angles[i + 1], critical)
            for i in np.flatnonzero(np.diff(is_in))  # for booleans, where neighbours differ
        ]
        if is_in[0]:
            ends.insert(0, -np.inf)
        if is_in[-1]:
            ends.append(np.inf)
        return list(zip(ends[::2], ends[1::2], strict=True))

    def _end(self, low: float, high: float, critical: float) -> float:
        """Where the statistic passes the critical value: by halving, and then along a line."""

        def excess(angle: float) -> float:
            return float(np.sqrt(self._at(angle).wald) - np.sqrt(critical))

        for _ in range(_END_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if excess(middle) * excess(low) > 0 else (low, middle)
        return self._alpha(low + (high - low) * excess(low) / (excess(low) - excess(high)))


def profile_of(
    y: Floats, W: Floats, Z: Floats, tau: float, clusters: np.ndarray | None = None
) -> Profile | None:
    """None unless exactly one regressor is endogenous."""
    exogenous = shared_columns(W[None], Z[None])[0]
    return Profile(y, W, Z, tau, clusters) if (~exogenous).sum() == 1 else None
