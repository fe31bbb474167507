"""The density of a quantile regression with an intercept, whose direction is summed exactly.

Write x = (1, w). If N rows lie below the fit, the steps h of the k fitted rows add up to nτ − N,
so at most k values of N count. With F and f the error's distribution and density at x′t,

    p(t) = n!/(n − k)! Σ_N Binomial(N; n − k, E F) (2π)¹⁻ᵏ ∫ aᴺ bⁿ⁻ᵏ⁻ᴺ ∫ det M dh ds

    a(s) = E[F exp(i (1 − τ) s′w)] / E F        b(s) = E[(1 − F) exp(−i τ s′w)] / E(1 − F)

Row j of M is that of E[f x x′ exp(i (hⱼ − τ) s′w)], and h runs over the slice of the unit cube.
Each row is taken as a polynomial in its h, so that the slice's integral is a fixed tensor.
"""

from itertools import combinations_with_replacement

import numpy as np
import sympy as sp
from numpy.polynomial.chebyshev import chebvander
from scipy import stats

from qnum.exact.centred import centred_law, gauss_panels
from qnum.exact.design_rule import design_rule
from qnum.exact.fourier import Complex, Resolution, log1p, unit_gauss
from qnum.exact.tilted import HOPELESS, saddles
from qsym.core.symbols import Floats
from qsym.moments.target import Target


class RowsBelow:
    """For random rows, in the whitened coordinates of `DesignRule`.

    All t share their frequencies, so that each mean over x is a product of two matrices.
    """

    def __init__(self, target: Target, n: int, resolution: Resolution, negligible: float) -> None:
        self.n, self.k, level = n, target.design.k, sp.Rational(target.score.level)
        self.tau, self.error = float(level), centred_law(target.shape, target.centre)
        self.rule = design_rule(target).of_size(resolution.x_nodes)
        self._period, self._sd = resolution.period, np.sqrt(n * self.tau * (1 - self.tau))
        s, self._weight = _frequencies(self.k - 1, resolution, self._sd)
        sigma = self.rule.x[:, 1:] @ s.T
        self._below, self._above = _turned((1 - self.tau) * sigma), _turned(-self.tau * sigma)
        steps = unit_gauss(resolution.h_nodes)[0]
        self._fitted = np.exp(1j * (steps[:, None, None] - self.tau) * sigma)
        self.slices = Slices(n, self.k, level, steps)
        nodes, products = len(sigma), steps.size ** (self.k - 1)
        self.size = len(s) * products + nodes
        entries = self.k * (self.k + 1) // 2 * steps.size
        self.work_at_t = 5000 + 300 * nodes + len(s) * (200 + nodes * entries / 8 + 25 * products)

    def density(self, t: Floats) -> Floats:
        """At each row of t."""
        rule, others, tau, x = self.rule, self.n - self.k, self.tau, self.rule.x
        fit = t @ x.T / rule.stretch
        chances = np.stack(self.error.sides(fit), axis=-1)
        masses = chances * rule.weights[:, None] + 1e-300
        scores = np.zeros(chances.shape) + np.array([1 - tau, -tau])
        tilt, K, *_ = saddles(x, rule.weights, scores, chances, masses, float(self.n), False)
        rate = (tilt[:, 1:] @ x[:, 1:].T) * (self.n * K > HOPELESS)[:, None]
        log_a, mean_a = self._side(masses[..., 0], (1 - tau) * rate, self._below)
        log_b, mean_b = self._side(masses[..., 1], -tau * rate, self._above)
        densities = self.error.pdf(fit) * rule.weights / rule.stretch
        densities = densities * np.exp((self.slices.steps[:, None, None] - tau) * rate)
        pairs = combinations_with_replacement(range(self.k), 2)
        upper = {(i, j): _times(densities * (x[:, i] * x[:, j]), self._fitted) for i, j in pairs}
        total, share = np.zeros(len(t)), masses[..., 0].sum(axis=1).clip(0, 1)
        for N, determinant in zip(self.slices.counts, self.slices.determinants(upper), strict=True):
            integrand = np.exp(N * log_a + (others - N) * log_b) * determinant
            mean = N * (1 - tau) * mean_a - (others - N) * tau * mean_b
            is_near = (np.abs(mean) < self._period / 2 * self._sd).all(axis=1)
            total += is_near * stats.binom.pmf(N, others, share) * integrand.real.sum(axis=1)
        total[self.n * K <= HOPELESS] = 0
        return total * self._weight * np.prod(float(self.n) - np.arange(self.k))

    def _side(self, masses: Floats, exponents: Floats, turned: Complex) -> tuple[Complex, Floats]:
        """log a or log b under the tilt, and the tilted mean of w on that side of the fit."""
        weights = masses / masses.sum(axis=1, keepdims=True)
        gains = weights * np.expm1(exponents.clip(max=600))
        gain = gains.sum(axis=1, keepdims=True).clip(1e-15 - 1)
        tilted = (weights + gains) / (1 + gain)
        return np.log1p(gain) + log1p(_times(tilted, turned)), tilted @ self.rule.x[:, 1:]


class Slices:
    """The values of N that count, and the slices h₁ + … + hₖ = nτ − N of the unit cube."""

    def __init__(self, n: int, k: int, level: sp.Rational, steps: Floats) -> None:
        self.k, self.steps, top = k, steps, int(sp.ceiling(n * level)) - 1
        candidates = range(max(top - k + 1, 0), min(top, n - k) + 1)
        self.counts = [N for N in candidates if n * level - N < k]
        self.totals = np.array([float(n * level - N) for N in self.counts])
        self._tensors = np.array([self._tensor(k, total) for total in self.totals])

    def _polynomials(self, h: Floats) -> Floats:
        """Lagrange's, each of which is 1 at one of the steps and 0 at the others."""
        of_steps, of_h = (chebvander(2 * v - 1, self.steps.size - 1) for v in (self.steps, h))
        return np.asarray(of_h @ np.linalg.inv(of_steps))

    def _tensor(self, k: int, total: float) -> Floats:
        """The slice's integrals of the products of k polynomials."""
        if k == 1:
            return self._polynomials(np.array([total]))[0]
        # The rest is a polynomial in h₁ until total − h₁ is whole.
        edges = np.unique(np.clip([0, total % 1, 1], total - (k - 1), total).clip(0, 1))
        points = 16 * (1 + self.steps.size // 10)
        h, weights = (each.ravel() for each in gauss_panels(edges, points))
        rests = (
            self._polynomials(total - h)
            if k == 2
            else [self._tensor(2, total - v) for v in h.tolist()]
        )
        return np.tensordot(weights * self._polynomials(h).T, rests, 1)

    def determinants(self, upper: dict[tuple[int, int], Complex]) -> Complex:
        """∫ det M dh for each N, from M's upper triangle by step, t and s."""
        steps, *shape = upper[0, 0].shape
        M = {pair: each.reshape(steps, -1) for pair, each in upper.items()}
        M |= {(j, i): each for (i, j), each in M.items()}
        total = np.zeros((len(self.counts), M[0, 0].shape[1]), complex)
        for j in range(self.k):  # along the first row
            minor = _minor(M, [column for column in range(self.k) if column != j])
            rest = _times(self._tensors.reshape(len(self.counts) * steps, -1), minor)
            total += (-1) ** j * (rest.reshape(len(self.counts), steps, -1) * M[0, j]).sum(axis=1)
        return total.reshape(-1, *shape)


def _minor(M: dict[tuple[int, int], Complex], columns: list[int]) -> Complex:
    """Of the rows after the first, for every choice of a step for each of them."""
    if len(columns) < 2:
        return M[1, columns[0]] if columns else np.ones_like(M[0, 0][:1])
    left, right = columns
    products = M[1, left][:, None] * M[2, right]
    products -= M[1, right][:, None] * M[2, left]
    return products.reshape(-1, products.shape[-1])


def _frequencies(size: int, resolution: Resolution, sd: float) -> tuple[Floats, float]:
    """The midpoint rule's nodes in half of a ball, and their weight over (2π)^size."""
    if size == 0:
        return np.zeros((1, 0)), 1.0
    half = np.arange(np.pi / resolution.period, resolution.reach, 2 * np.pi / resolution.period)
    nodes = np.stack(np.meshgrid(half, *[np.append(-half, half)] * (size - 1)), -1).reshape(
        -1, size
    )
    nodes = nodes[np.linalg.norm(nodes, axis=1) < resolution.reach]
    return nodes / sd, 2 / (resolution.period * sd) ** size


def _turned(angle: Floats) -> Complex:
    """exp(i angle) − 1, with all its digits however small the angle is."""
    return -2 * np.sin(angle / 2) ** 2 + 1j * np.sin(angle)


def _times(real: Floats, other: Complex) -> Complex:
    """real @ other, without the cost of making the first complex."""
    return (real @ np.ascontiguousarray(other).view(float)).view(complex)
