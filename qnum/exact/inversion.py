"""Exact moments for one regressor and a monotone score, from the characteristic function.

The estimate is above t exactly when S(t) = Σ x ψ(u − x t) is positive, and S(t) is a sum of n
independent terms. Its tail probability comes from Gil-Pelaez's formula, and the moments from
integrating the tails over t.
"""

from itertools import count, pairwise

import numpy as np

from qnum.compiled import kernel
from qsym.errors import ConditionError
from qsym.laws.quadrature import panels
from qsym.symbols import Floats, U, vectorised
from qsym.target import Target

_NEGLIGIBLE = 1e-19
_FARTHEST = 1000.0  # standard deviations of the estimate
_MOST_WORK = 6e9  # complex products for one n, a few seconds
_BLOCK = 512


@kernel
def _characteristic(
    values: Floats, weights: Floats, step: float, first: int, size: int
) -> np.ndarray:
    """E exp(iθs) − 1 at θ = (j + 1/2) step, by rotating each atom one step at a time."""
    out = np.zeros(size, np.complex128)
    for start in range(0, values.size, _BLOCK):
        angles, w = step * values[start : start + _BLOCK], weights[start : start + _BLOCK]
        # Both the rotation and the atom are kept less one, so that small angles keep their digits.
        turn_re, turn_im = -2 * np.sin(angles / 2) ** 2, np.sin(angles)
        re, im = -2 * np.sin((first + 0.5) * angles / 2) ** 2, np.sin((first + 0.5) * angles)
        for j in range(size):
            total_re, total_im = 0.0, 0.0
            for i in range(w.size):
                a, b = re[i], im[i]
                total_re += w[i] * a
                total_im += w[i] * b
                re[i] = a + turn_re[i] + a * turn_re[i] - b * turn_im[i]
                im[i] = b + turn_im[i] + a * turn_im[i] + b * turn_re[i]
            out[j] += complex(total_re, total_im)
    return out


class Inversion:
    """One design, tau and n, with quadrature rules of one order."""

    def __init__(self, target: Target, n: int, order: int) -> None:
        self.target, self.n, self.order = target, n, order
        design = target.design
        self.centre, self.work = float(target.centre), 0.0
        self.psi = vectorised(target.score.psi.expression(), U)
        self.breaks = np.array(target.score.psi.breaks, dtype=float)
        variables = list(design.columns[0].free_symbols)
        self.weights: Floats = np.ones(1)
        nodes, self.least_frequency = [], 0.0
        if variables:
            law = design.regressors.laws[variables[0]]
            at_zero = law.standardise(np.zeros(1))
            fine = 4 * order if target.score.is_step else order
            standard, weights = law.shape.quadrature.rule(at_zero, fine, reach=46)
            nodes, self.weights = [law.place(standard[weights > 0])], weights[weights > 0]
        ones = np.ones(self.weights.size)
        self.x = vectorised(design.columns[0], *variables)(*nodes) * ones
        self.stretch = float(target.unit) * vectorised(design.scale, *variables)(*nodes) * ones
        if variables and target.score.is_step:
            # Until the spread of x has blurred it, the sum keeps echoes of a lattice.
            slope = np.abs(vectorised(design.columns[0].diff(), *variables)(*nodes)) * float(
                law.scale
            )
            with np.errstate(divide="ignore"):
                logs = np.log(slope / law.shape.pdf(standard[weights > 0]))
            width = np.exp(self.weights @ np.where(np.isfinite(logs), logs, 0.0)) / 8
            levels = [abs(float(part)) for part in target.score.psi.parts if part != 0]
            self.least_frequency = 8 / (min(levels) * width * np.sqrt(n))

    def _atoms(self, t: float) -> tuple[Floats, Floats]:
        """The law of one row's score at t."""
        shape, score = self.target.shape, self.target.score
        with np.errstate(divide="ignore", invalid="ignore"):
            cuts = np.nan_to_num(
                self.centre + (self.breaks + t * self.x[:, None]) / self.stretch[:, None]
            )
        if score.is_step:
            scores = np.array(score.psi.parts, dtype=float)
            chances = np.diff(shape.cdf(cuts), prepend=0.0, append=1.0)
        else:
            nodes, chances = shape.quadrature.rule(cuts, self.order, reach=46)
            scores = self.psi(self.stretch[:, None] * (nodes - self.centre) - t * self.x[:, None])
        values, weights = (
            (self.x[:, None] * scores).ravel(),
            (self.weights[:, None] * chances).ravel(),
        )
        live = weights > _NEGLIGIBLE
        return values[live], weights[live] / weights[live].sum()

    def beyond(self, t: float) -> tuple[float, float]:
        """The probability that the estimate lies beyond t, away from zero, and its error."""
        n = self.n
        values, weights = self._atoms(t)
        values = values * np.sign(t)
        if values.max() <= 0:
            return 0.0, 0.0
        tilt, weights, factor = self._tilted(values, weights)
        if factor < 1e-16:
            return 0.0, 0.0
        mean = weights @ values
        spread = np.sqrt(n * (weights @ (values - mean) ** 2))
        # One term that large decides the sign alone, so clipping it matters only if two meet.
        bulk = n * abs(mean) + 12 * spread
        clipped = n * weights[np.abs(values) > 2 * bulk].sum()
        values, step = values.clip(-2 * bulk, 2 * bulk), 2 * np.pi / (3.2 * bulk)
        total, first = (0.0 if tilt else 0.5), 0
        size = int(max(9 / spread, self.least_frequency) / step) + 8
        while True:
            self.work += size * values.size
            if self.work > _MOST_WORK:
                raise ConditionError("the characteristic function decays too slowly to invert")
            change = _characteristic(values, weights, step, first, size)
            with np.errstate(divide="ignore"):
                log_size = 0.5 * np.log1p(np.maximum(2 * change.real + np.abs(change) ** 2, -1))
            divisor = np.pi * (tilt / step + 1j * (first + 0.5 + np.arange(size)))
            terms = factor * np.exp(n * log_size) * np.exp(1j * n * np.angle(1 + change)) / divisor
            total += terms.real.sum()
            first += size
            left_out = np.abs(terms[-8:]).max() * first
            if left_out < 1e-14 or (first > 1000 and left_out < 1e-9):
                return total, left_out + clipped**2 + 1e-15
            size = first // 2

    def _tilted(self, values: Floats, weights: Floats) -> tuple[float, Floats, float]:
        """Far in a tail: the tilt λ that centres the sum, the tilted weights, and E exp(λ S).

        That last is Chernoff's bound. Tilting is no help where a few huge values take it over.
        """
        mean = weights @ values
        spread = np.sqrt(self.n * (weights @ (values - mean) ** 2))
        if self.n * mean > -3 * spread:
            return 0.0, weights, 1.0
        low, high = 0.0, 100 / values.max()
        for _ in range(14):
            tilt = (low + high) / 2
            tilted = weights * np.exp(tilt * values)
            low, high = (tilt, high) if tilted @ values < 0 else (low, tilt)
        factor, tilted = float(min(tilted.sum(), 1.0) ** self.n), tilted / tilted.sum()
        spread = np.sqrt(self.n * (tilted @ values**2))
        helps = factor < 1e-16 or (values.max() < 3 * spread and tilt * spread > 1.5)
        return (tilt, tilted, factor) if helps else (0.0, weights, 1.0)

    def moments(self, unit: float, tail_index: float) -> tuple[Floats, Floats]:
        """(bias, MSE) and the error that the inversion and the tails' ends leave in them."""
        found, errors = np.zeros(2), np.zeros(2)
        for sign in (-1, 1):
            edges = (1.5 * j if j <= 4 else 6 * 1.5 ** (j - 4) for j in count())
            for low, high in pairwise(edges):
                t, weights = panels(np.array(low * unit), np.array(high * unit), self.order)
                chances, slack = np.array([self.beyond(sign * point) for point in t]).T
                found += sign * weights @ chances, weights @ (2 * t * chances)
                errors += weights @ slack, weights @ (2 * t * slack)
                if chances[-1] < 1e-14 or high > _FARTHEST:
                    break
            # Beyond the last panel the tail falls at least like a power.
            rest = max(chances[-1], 0.0) / (min(tail_index, 4.0) - 2)
            errors += rest * high * unit, 2 * rest * (high * unit) ** 2
        return found, errors
