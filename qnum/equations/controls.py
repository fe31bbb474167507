"""Control variates from the first two terms of a system's expansion.

With w = G⁻¹s, V = G⁻¹∂s/∂θ less its mean, and bars for means over the rows, those terms are

    a₁ = −w̄,    a₂ = V̄ w̄ − K[w̄, w̄]/2,    K = E ∂²w/∂θ².

A product of two or three means of centred variables has mean zero once each row's product with
itself is taken out. So a₁, and a₂, a₁a₁′ and a₁a₂′ without those, have mean zero whatever G and K
are. None uses b or m2.
"""

from contextlib import suppress

import numpy as np

from qnum.compiled import compiled
from qnum.equations.sums import Sums
from qnum.simulation.controls.linear import Controls, outer
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.equations.moments import Moments, is_finite
from qsym.equations.points import COARSE, FINE
from qsym.equations.population import SystemPopulation
from qsym.equations.rule import Rule

_ACCURATE = 1e-7  # of a mean that is taken from quadrature
_ORDERS = np.array([2, 4, 6])


class Influence:
    """w and V, by quadrature.

    Attributes:
        order, slope_order: The highest of the moments 0, 2, 4 and 6 that w, and V, has.
        scale: Times its transpose, roughly the variance of w; and regular even if that is not.
        mean_slopes: E ∂s/∂θ without its deltas.
    """

    def __init__(self, population: SystemPopulation) -> None:
        row, root, spread = population.row, population.root, population.spread
        self.inverse = np.linalg.inv(population.jacobian)
        moments = []
        for grade in (COARSE, FINE):
            rule = Rule(row, root, grade)
            values, weights = rule.whole.values, rule.whole.weights
            w = self.inverse @ row.score(values, root) / spread[:, None]
            slopes = row.regular(1, values, root, row.sides(values, root))
            moments.append([_absolute_moments(each, weights) for each in (w, slopes)])
        self.order, self.slope_order = (
            int(_ORDERS[is_finite(coarse, fine).all(axis=1)].max(initial=0))
            for coarse, fine in zip(*moments, strict=True)
        )
        self.mean_slopes = Moments(rule).regular((1,))[0]
        w = np.nan_to_num(w).clip(-30, 30)
        self.scale = spread[:, None] * np.linalg.cholesky(
            (w * weights) @ w.T + 0.01 * np.eye(len(w))
        )


def _absolute_moments(values: Floats, weights: Floats) -> Floats:
    """Far out, a formula may overflow where its value is moderate."""
    sizes = np.where(np.isfinite(values) | (weights > 1e-22), np.abs(values), 0.0)
    return np.array([sizes**order @ weights for order in _ORDERS])


class ExpansionControls:
    """Only those that have a finite variance."""

    def __init__(self, population: SystemPopulation, influence: Influence, sums: Sums) -> None:
        self._influence, self._sums, self._root = influence, sums, population.root
        self._variance, self._bend = None, None
        with suppress(ConditionError):
            variance = population.total("m1")
            self._variance = variance if population.accuracy["m1"] < _ACCURATE else None
            if min(influence.order, influence.slope_order) >= 4:
                self._bend = np.ascontiguousarray(population.moment((2,)))
        is_accurate = self._variance is not None and self._bend is not None
        self._has_cubes = is_accurate and min(influence.order, influence.slope_order) >= 6

    def __call__(self, columns: Floats) -> tuple[Floats, Controls]:
        """Also w / n, as k by reps by n."""
        influence, entries, n = self._influence, self._sums.entries, columns.shape[2]
        scores, slopes = self._sums.by_row(columns, self._root)
        w = np.tensordot(influence.inverse / n, scores, 1)
        mean, own = w.sum(axis=2).T, _products(w, w)
        if influence.order < 2:
            return w, Controls([], [])
        pairs, bias, mse = outer(mean, mean) - own, [mean], []
        if influence.order >= 4:
            mse.append(pairs)
            if self._variance is not None:
                mse.append(own - self._variance / n)
        if self._bend is not None:
            slopes -= influence.mean_slopes[tuple(entries.T)][:, None, None]
            whole, by_row = _times_slopes(slopes, entries, w, mean)
            turn = influence.inverse.T / n
            bias += [(whole - by_row.sum(axis=2).T) @ turn, self._bent(pairs)]
            if self._has_cubes:
                own_slopes = _products(w, by_row) @ turn
                own_bends = _products(w, _bent_rows(self._bend, w))
                mse.append(outer(mean, whole @ turn) - _symmetric(own_slopes))
                mse.append(outer(mean, self._bent(pairs + own)) - _symmetric(own_bends))
        return w, Controls(bias, mse)

    def _bent(self, matrices: Floats) -> Floats:
        assert self._bend is not None
        return np.tensordot(matrices, self._bend, ((1, 2), (1, 2)))


def across_rows(rows: Floats) -> Floats:
    """Σ rowᵢ rowⱼ′ over i ≠ j, for each replication; `rows` is k by reps by n."""
    total = rows.sum(axis=2).T
    return outer(total, total) - _products(rows, rows)


def _symmetric(matrices: Floats) -> Floats:
    return (matrices + matrices.transpose(0, 2, 1)) / 2


@compiled
def _products(left: Floats, right: Floats) -> Floats:
    """Σᵢ leftᵢ rightᵢ′ for each replication. Both are k by reps by n."""
    k, reps, n = left.shape
    sums = np.empty((reps, k, k))
    for r in range(reps):
        for a in range(k):
            for b in range(k):
                total = 0.0
                for i in range(n):
                    total += left[a, r, i] * right[b, r, i]
                sums[r, a, b] = total
    return sums


@compiled
def _times_slopes(
    slopes: Floats, entries: np.ndarray, w: Floats, mean: Floats
) -> tuple[Floats, Floats]:
    """(Σᵢ slopeᵢ) × mean, and each row's slopeᵢ × wᵢ."""
    k, reps, n = w.shape
    whole, by_row = np.zeros((reps, k)), np.zeros((k, reps, n))
    for r in range(reps):
        for e in range(len(entries)):
            a, j, total = entries[e, 0], entries[e, 1], 0.0
            for i in range(n):
                total += slopes[e, r, i]
                by_row[a, r, i] += slopes[e, r, i] * w[j, r, i]
            whole[r, a] += total * mean[r, j]
    return whole, by_row


@compiled
def _bent_rows(bend: Floats, w: Floats) -> Floats:
    """Each row's K[wᵢ, wᵢ]."""
    k, reps, n = w.shape
    out = np.zeros((k, reps, n))
    for r in range(reps):
        for a in range(k):
            for b in range(k):
                for c in range(b + 1):
                    weight = bend[a, b, c] * (1 if b == c else 2)
                    for i in range(n):
                        out[a, r, i] += weight * w[b, r, i] * w[c, r, i]
    return out
