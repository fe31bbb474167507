"""Solves a system's equations in many samples at once.

The estimate is a root of Σ s, in which a row on a switch's surface takes any H from 0 to 1. It is
found by Newton's method from the linear term, with each step a root of a piecewise linear model.

Jumps can give a sample several roots about 1/n apart, or an interval of them. To stop at the first
would favour the side of the start, which changes m2. So the sum is pushed from that root by a few
rows' worth in a fixed direction, and let back until a tiny push is left; then likewise in the
opposite direction. The estimate is the midpoint of the two roots that this gives.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qnum.equations.continuous import Continuous
from qnum.equations.path import Units, newton_steps
from qnum.equations.safeguard import Safeguard
from qnum.equations.sums import Linearised, Sums
from qsym.core.symbols import Floats
from qsym.equations.points import spread_out

FAR_START = 4  # standard errors

# In units in which one row moves the sum by about 1, and the estimate by about 1.
_PUSH, _TINY_PUSH = 3.0, 1e-6
# A last step this short leaves an error of about its square over n. Without jumps, steps are cheap.
_SETTLED, _SETTLED_IF_SMOOTH = 0.01, 1e-4
_ROUGHLY = 1.0
_APART = 0.01
# In standard errors.
_FIRST_RADIUS, _RUNAWAY = 3, 1000
_RESTARTS = (0, 1, -1)
_MOST_STEPS = 120


@dataclass(frozen=True)
class Roots:
    """`theta` is reps by k, with NaN for no root. The others are as in `Sums.linearised`."""

    theta: Floats
    fitted: np.ndarray
    fractions: Floats

    @staticmethod
    def starting_at(theta: Floats) -> "Roots":
        return Roots(theta, np.full(theta.shape, -1), np.zeros(theta.shape))

    @property
    def failed(self) -> NDArray[np.bool_]:
        return np.isnan(self.theta[:, 0])

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter((self.theta, self.fitted, self.fractions))

    def __getitem__(self, which: np.ndarray | slice) -> "Roots":
        return Roots(self.theta[which], self.fitted[which], self.fractions[which])

    def __setitem__(self, which: np.ndarray, other: "Roots") -> None:
        self.theta[which], self.fitted[which] = other.theta, other.fitted
        self.fractions[which] = other.fractions


class Solver:
    """For samples of n rows. `scale` times its transpose is roughly the variance of G⁻¹s."""

    def __init__(self, sums: Sums, root: Floats, jacobian: Floats, scale: Floats, n: int) -> None:
        self._sums, self._root, self._n = sums, root, n
        self._units = Units(np.linalg.inv(jacobian @ scale), scale / n)
        self._to_units = n * np.linalg.inv(scale)
        # Irrational entries keep it from lying along an interval's or a fold's own direction.
        self._direction = 0.5 + spread_out(1, sums.k)[0]
        self._error = scale @ self._direction / np.sqrt(n * sums.k)
        self._settled = _SETTLED if sums.jumping else _SETTLED_IF_SMOOTH
        self._tiny = _TINY_PUSH * self._direction * bool(sums.jumping)

    def roots(self, columns: Floats, starts: Floats) -> tuple[Roots, Roots]:
        """The two roots whose midpoint is the estimate. Mostly they are one and the same."""
        has_jumps = bool(self._sums.jumping)
        settled, tiny = _ROUGHLY if has_jumps else self._settled, self._tiny
        first = self._newton(columns, Roots.starting_at(starts), [tiny], settled)
        for multiple in _RESTARTS if has_jumps else _RESTARTS[:1]:
            if (lost := np.flatnonzero(first.failed)).size:
                again = np.tile(self._root + multiple * self._error, (lost.size, 1))
                start = Roots.starting_at(again)
                first[lost] = self._newton(columns[:, lost], start, [tiny], settled)
        if not has_jumps:
            return self._completed(columns, first)
        shared, push = self._sums.linearised(columns, *first), _PUSH * self._direction
        high = self._newton(columns, first, [push, tiny], known=shared)
        low = self._newton(columns, first, [-push, -tiny], known=shared)
        if (lost := np.flatnonzero((high.failed | low.failed) & ~first.failed)).size:
            high[lost] = low[lost] = self._newton(columns[:, lost], first[lost], [tiny])
        return high, low

    def _completed(self, columns: Floats, first: Roots) -> tuple[Roots, Roots]:
        continuous, lost = Continuous(self._sums, self._units), np.flatnonzero(first.failed)
        if lost.size and not self._sums.has_likelihood:  # whose other roots are no maxima
            starts = np.tile(self._root, (lost.size, 1))
            first.theta[lost] = continuous.plain_newton(columns[:, lost], starts)
        high, low = continuous.ends(columns, first.theta, self._direction)
        return Roots.starting_at(high), Roots.starting_at(low)

    def has_several(self, columns: Floats, high: Roots, low: Roots) -> NDArray[np.bool_]:
        """Whether these differ, or a far start leads to another. An interval is one root."""
        starts = [Roots.starting_at(high.theta + s * FAR_START * self._error) for s in (1, -1)]
        if self._sums.jumping:
            starts.append(low)
        count, together = len(starts), Roots(*map(np.concatenate, zip(*starts, strict=True)))
        others = self._newton(np.tile(columns, (count, 1)), together, [self._tiny]).theta
        if not self._sums.jumping:
            continuous = Continuous(self._sums, self._units)
            others = np.mean(
                continuous.ends(np.tile(columns, (count, 1)), others, self._direction), 0
            )
            high = Roots.starting_at((high.theta + low.theta) / 2)
        distances = self._distance(others - np.tile(high.theta, (count, 1)))
        return np.any(distances.reshape(count, -1) > _APART, axis=0)

    def _distance(self, moves: Floats) -> Floats:
        return np.abs(moves @ self._to_units.T).max(axis=1)

    def _newton(
        self,
        columns: Floats,
        start: Roots,
        targets: list[Floats],
        settled: float | None = None,
        known: Linearised | None = None,
    ) -> Roots:
        """Where the sum is the last of `targets`. The first step goes by way of the others.

        `known` is the model at the start, if that has been found already.
        """
        settled = settled or self._settled
        found = Roots.starting_at(np.full(start.theta.shape, np.nan))
        live, error = np.arange(len(start.theta)), np.sqrt(self._n)
        here, guard = start[live], Safeguard.new(live.size, self._sums.k)
        for _ in range(_MOST_STEPS):
            model = known or self._sums.linearised(columns, *here)
            places = (here.theta - self._root) @ self._to_units.T
            distances = np.abs(places).max(axis=1)
            back = guard.rejects(places, *self._loss(model))
            # A step may at most double the distance from the population root.
            radii = np.minimum(np.maximum(distances, _FIRST_RADIUS * error), guard.radii) * ~back
            moves, changes = newton_steps(
                model, self._units, here.fitted, here.fractions, np.array(targets), radii
            )
            moves[back], here.fitted[back] = (guard.places - places)[back] / 2, -1
            here.theta[:] += moves @ self._units.of_moves.T
            targets, known = targets[-1:], None

            done = ~back & (np.maximum(np.abs(moves).max(axis=1), changes) < settled)
            found[live[done]] = here[done]
            going = ~done & (distances < _RUNAWAY * error)
            if not going.any():
                break
            if not going.all():
                live, here, guard, columns = (
                    live[going],
                    here[going],
                    guard[going],
                    columns[:, going],
                )
        return found

    def _loss(self, model: Linearised) -> tuple[Floats, float]:
        """What a step should lower, and by how much rounding or a few jumps may raise it."""
        size = np.linalg.norm(model.sums @ self._units.of_sums.T, axis=1)
        nan_unless_finite = 0 * (size + model.slopes.sum(axis=(1, 2)))
        if self._sums.has_likelihood:
            return nan_unless_finite - model.likelihood, 1e-6
        return nan_unless_finite + size, np.sqrt(self._n) if self._sums.jumping else 1e-6
