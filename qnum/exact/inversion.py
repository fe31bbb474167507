"""The chance that a sum S of independent rows is positive, from its characteristic function φ.

With θⱼ = (j + ½) h, Gil-Pelaez's formula on the midpoint rule is

    P(S > 0) + ½ P(S = 0) = ½ + Σⱼ Im φ(θⱼ) / (π (j + ½))

It is exact but for what follows, and each of these is bounded and added to the error.

- Aliasing: the chance that |S| > 2π/h, by Chernoff's bound.
- Clipping: a huge row decides the sign alone, so it may be clipped unless the others offset it.
- Skipped frequencies. |φ| has an echo wherever the rows come near a lattice. The depth
  D(θ) = √Σ(1 − |φ_row|²) changes no faster than sd(S), so where D is large a stretch of
  frequencies can be skipped without passing an echo.
- Frequencies beyond the last. Each node stands for a spread of values, which caps all later |φ|.
- Rounding.

True atoms echo for ever. On a known lattice the sum is finite. Otherwise it is faded out smoothly,
which converges fast unless the law of S is rough at zero; the last octave then shows that.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from qnum.compiled import compiled, inner
from qnum.exact.centred import EPSILON
from qsym.core.symbols import Floats

_BLOCK = 48  # frequencies reached by rotation from one exact start
_CHUNK = 512  # nodes that stay in the processor's cache
_FIRST_FREQUENCIES = 3000
_MANY_NODES = 1000
_WORK_OF_A_NODE, _WORK_OF_A_LOG = 300, 150  # in products of a node and a frequency
_RATES = 15  # of Chernoff's bound, each twice the one before


@dataclass(frozen=True)
class Rows:
    """`counts[g]` rows take the values `values[g]` with the probabilities `weights[g]`.

    Attributes:
        spreads: The standard deviation of the values on each node's panel; zero for an atom.
        means: A row's mean, known better than its nodes could tell.
        mean_error: A bound on the rounding of the sum's mean.
        noise: The relative error of the weights.
    """

    values: Floats
    weights: Floats
    spreads: Floats
    counts: Floats
    means: Floats
    mean_error: float
    noise: float


@dataclass(frozen=True)
class Signs:
    """P(S > 0) + ½ P(S = 0), and on a lattice P(S = 0).

    `left_out` bounds what more frequencies would change, and `floor` all other errors. `work`
    counts the products of a node and a frequency.
    """

    positive: float
    zero: float = 0.0
    left_out: float = 0.0
    floor: float = 0.0
    work: float = 0.0


@inner
def turn(angle: float, y: Floats, re: Floats, im: Floats) -> None:
    """cos a − 1 and sin a − a at a = angle × y, with all their digits however small a is."""
    for i in range(y.size):
        a = angle * y[i]
        square, even, odd = a * a, 1.0, 1.0
        for k in range(22, 2, -2):
            even = 1 - even * square * (1 / (k * (k - 1)))
            odd = 1 - odd * square * (1 / (k * (k + 1)))
        re[i], im[i] = -even * square / 2, -odd * square * a / 6
    for i in range(y.size):  # a loop of its own, so that the series vectorise
        a = angle * y[i]
        if abs(a) > 2:
            re[i], im[i] = math.cos(a) - 1, math.sin(a) - a


@compiled
def _one_row(values: Floats, weights: Floats, step: float, first: int, out: np.ndarray) -> None:
    """E(exp(iθy) − 1 − iθy) at the frequencies from `first` on, by rotating each node."""
    out[:] = 0
    work = np.zeros((4, min(values.size, _CHUNK)))
    re, im, turn_re, turn_im = work[0], work[1], work[2], work[3]
    for start in range(0, values.size, _CHUNK):
        y, w = values[start : start + _CHUNK], weights[start : start + _CHUNK]
        turn((first + 0.5) * step, y, re, im)
        if out.size > 1:
            turn(step, y, turn_re, turn_im)
        for j in range(out.size):
            total_re, total_im, theta = 0.0, 0.0, (first + j + 0.5) * step
            for i in range(y.size):
                total_re += w[i] * re[i]
                total_im += w[i] * im[i]
                a, sine, turn_sine = re[i], im[i] + theta * y[i], turn_im[i] + step * y[i]
                re[i] = a + turn_re[i] + a * turn_re[i] - sine * turn_sine
                im[i] += turn_im[i] + a * turn_sine + sine * turn_re[i]
            out[j] += complex(total_re, total_im)


@compiled
def _scan(
    values: Floats,
    weights: Floats,
    counts: Floats,
    step: float,
    last: int,
    dead_depth: float,
    depth_per_step: float,
    most: int,
) -> tuple[Floats, np.ndarray, int]:
    """The indices j that matter, log φ of the centred sum there, and how far `most` of them got."""
    indices, logs = np.empty(most + _BLOCK), np.empty(most + _BLOCK, np.complex128)
    change = np.empty(_BLOCK, np.complex128)
    j, used, size = 0, 0, _BLOCK
    while j < last and used < most:
        size, depth = min(size, last - j), 0.0
        for k in range(size):
            indices[used + k], logs[used + k] = j + k, 0
        for g in range(counts.size):
            _one_row(values[g], weights[g], step, j, change[:size])
            for k in range(size):
                a, b = change[k].real, change[k].imag
                loss = min(max(-(2 * a + a * a + b * b), 0.0), 1 - 1e-16)
                logs[used + k] += counts[g] * complex(math.log1p(-loss) / 2, math.atan2(b, 1 + a))
            depth += counts[g] * loss
        skip = int(max(math.sqrt(depth) - dead_depth, 0.0) / depth_per_step)
        j, used = j + size + skip, used + size
        size = 1 if skip >= 16 else _BLOCK
    return indices[:used], logs[:used], min(j, last)


@compiled
def _log_generating(values: Floats, weights: Floats, counts: Floats, rate: float) -> Floats:
    """log E exp(±λS) for λ = rate, 2 rate, 4 rate, ..."""
    found = np.zeros((2, _RATES))
    for g in range(counts.size):
        up = np.expm1(rate * values[g])
        down = -up / (1 + up)
        for k in range(_RATES):
            total_up, total_down = 0.0, 0.0
            for i in range(up.size):
                total_up += weights[g, i] * up[i]
                total_down += weights[g, i] * down[i]
                up[i] = min(up[i] * (2 + up[i]), 1e150)
                down[i] = min(down[i] * (2 + down[i]), 1e150)
            for side, total in enumerate((total_up, total_down)):
                # A node that has met its cap would make the bound too small, so there is none.
                found[side, k] += counts[g] * math.log1p(max(total, 0.0)) if total < 1e40 else 1e100
    return found


@compiled
def _envelope(spreads: Floats, weights: Floats, counts: Floats, theta: float) -> float:
    """A cap on |φ| from θ on: a panel of spread s gives at most 1/√(1 + θ²s²/2) of its mass."""
    log_cap = 0.0
    for g in range(counts.size):
        loss = 0.0
        for i in range(spreads.shape[1]):
            blur = (theta * spreads[g, i]) ** 2 / 2
            root = math.sqrt(1 + blur)
            loss += weights[g, i] * blur / (root * (1 + root))
        log_cap += counts[g] * math.log1p(-min(loss, 1 - 1e-16))
    return math.exp(log_cap)


class Sum:
    """The sum of the rows, clipped and centred. Chances below `negligible` may be left out."""

    def __init__(self, rows: Rows, negligible: float) -> None:
        self.rows, self.negligible = rows, negligible
        self.work = float(_WORK_OF_A_NODE * rows.values.size)
        self.mean = float(rows.counts @ rows.means)
        self._centre(rows.values)
        limit, clipped = self._clip()
        rate = 1 / max(64 * self.sd, np.abs(self.values).max(), 1e-100)
        rates = rate * 2.0 ** np.arange(_RATES)
        generating = _log_generating(self.values, rows.weights, rows.counts, rate)
        generating += rates * np.array([[self.mean], [-self.mean]])
        # Chernoff: P(±S ≥ s) ≤ E exp(±λS) exp(−λs).
        self.at_most = np.exp(np.minimum(generating.min(axis=1), 0))
        self.reach = float(((generating - math.log(negligible)) / rates).min(axis=1).max())
        offset = np.exp(np.minimum((generating - rates * limit).min(axis=1), 0)).sum()
        self.clip_error = clipped * (clipped + float(offset))

    def _centre(self, values: Floats) -> None:
        weights = self.rows.weights
        self.values = values - (weights * values).sum(axis=1, keepdims=True)
        self.sd = math.sqrt(self._total(self.values**2))

    def _total(self, each: Floats) -> float:
        """The expected sum over all rows."""
        return float(self.rows.counts @ np.einsum("gi,gi->g", self.rows.weights, each))

    def _clip(self) -> tuple[float, float]:
        """Clip where two rows hardly ever lie beyond. Gives the limit, and how many rows do."""
        values, limit = self.rows.values, abs(self.mean) + 10 * self.sd
        sizes = np.abs(values)
        if sizes.max() <= limit or not self.rows.spreads.any():
            return limit, 0.0
        for _ in range(7):
            clipped = self._total(1.0 * (sizes > limit))
            if clipped**2 < self.negligible:
                break
            limit *= 2
        kept = values.clip(-limit, limit)
        self.mean -= self._total(values - kept)
        self._centre(kept)
        return limit, clipped

    def _decided(self) -> Signs | None:
        """The answer where one sign is all but sure."""
        if self.sd == 0:
            return Signs(float(self.mean > 0))
        if self.at_most.min() > self.negligible:
            return None
        return Signs(
            float(self.mean > 0), 0.0, 0.0, self.at_most.min() + self.clip_error, self.work
        )

    def _last_live(self, step: float, last: int, dead: float) -> int:
        """An index from which φ is negligible up to `last`, found from the heavy nodes alone.

        If they hold the mass m, a row's 1 − |φ|² is at least m² times their own.
        """
        weights, counts = self.rows.weights, self.rows.counts
        heavy = weights > 0.1 / weights.size
        if counts.size > 1 or weights.size < _MANY_NODES or 2 * heavy.sum() > heavy.size:
            return last
        mass = weights[heavy].sum()
        weights = weights[heavy] / mass
        values = self.values[heavy] - weights @ self.values[heavy]
        slope = step * max(math.sqrt(counts[0] * weights @ values**2), self.sd / 100)
        indices, logs, reached = _scan(
            values[None], weights[None], counts, step, last, dead / mass, slope, _FIRST_FREQUENCIES
        )
        self.work += indices.size * values.size
        depths = mass * np.sqrt(-counts[0] * np.expm1(2 * logs.real / counts[0]))
        return int(indices[depths < dead].max(initial=0)) + 1 if reached == last else last

    def _terms(self, step: float, last: int, most: int) -> tuple[Floats, np.ndarray, Floats, int]:
        """j + ½ and φ at the frequencies that matter, φ's rounding, and the index reached."""
        rows, n = self.rows, self.rows.counts.sum()
        dead = math.sqrt(-n * math.expm1(2 * math.log(self.negligible) / n))
        live = self._last_live(step, last, dead)
        indices, logs, reached = _scan(
            self.values, rows.weights, rows.counts, step, live, dead, self.sd * step, most
        )
        self.work += indices.size * (self.values.size + _WORK_OF_A_LOG * rows.counts.size)
        if reached == live:
            reached = last
        theta = (indices + 0.5) * step
        phi = np.exp(logs + 1j * theta * self.mean)
        # log φ is a sum of parts of this gross size, and each carries the weights' noise.
        gross = theta * np.minimum(theta * self.sd**2, self._total(np.abs(self.values)))
        slip = (rows.noise + 8 * EPSILON) * gross + 2 * EPSILON
        slip += theta * (rows.mean_error + 2 * EPSILON * abs(self.mean))
        return indices + 0.5, phi, np.abs(phi) * np.expm1(np.minimum(slip, 5)), reached

    def signs(self, points: int, most: int) -> Signs:
        """For rows with `points` nodes on a panel, from at most `most` frequencies."""
        decided = self._decided()
        if decided is not None:
            return decided
        step = 2 * np.pi / self.reach
        last = int(min(self._highest_frequency(points) / step, 1e15)) + 1
        allowed = _FIRST_FREQUENCIES
        while True:
            signs, reached = self._gil_pelaez(step, last, min(allowed, most))
            if reached == last or allowed >= most or signs.left_out <= 10 * self.negligible:
                return signs
            allowed *= 6

    def _highest_frequency(self, points: int) -> float:
        """Where nothing is left; or, if that is far off, the highest that the nodes can follow."""
        blur, highest = self._total(self.rows.spreads), 8 / self.sd
        resolved = (
            0.4 * points * blur / self._total(self.rows.spreads**2) if blur else 1e3 * highest
        )
        while self._cap(highest) > self.negligible:
            if highest > 16 * resolved:
                return max(resolved, 8 / self.sd)
            highest *= 1.4
        return highest

    def _gil_pelaez(self, step: float, last: int, most: int) -> tuple[Signs, int]:
        """The sum, cut off or faded out, whichever leaves less; and the index that it reached."""
        halves, phi, rounding, reached = self._terms(step, last, most)
        terms, sizes, cap = phi / (np.pi * halves), np.abs(phi), self._cap(reached * step)
        total, left_out = terms.sum(), cap + sizes[halves > 0.9 * reached].max(initial=0)
        if left_out > 2 * self.negligible:
            fade, faster = (special.erfc(12 * (halves / reached * k - 0.5)) / 2 for k in (1, 2))
            # The last octave's real part is the mass at zero that the imaginary part cannot see.
            unsettled = 4 * abs(terms @ (fade - faster))
            if sizes[halves > reached / 2].max(initial=0) < cap / 100:
                # An echo may lie ahead. It can move the mass that is near zero (Esseen's bound).
                unsettled += cap * min(10 * sizes.sum() / reached, 1.0)
            if unsettled < left_out:
                total, left_out = terms @ fade, unsettled
        floor = float(rounding @ (1 / (np.pi * halves))) + self._floor(reached)
        return Signs(0.5 + total.imag, 0.0, float(left_out), floor, self.work), reached

    def lattice_signs(self, unit: float, most: int) -> Signs:
        """For rows that are whole multiples of `unit`, with θ = 2π(j + ½)/N below π:

        P(S > 0) + ½ P(S = 0) = ½ + Σ Im φ cot(θ/2)/N and P(S = 0) = 2 Σ Re φ/N, if |S| < N.
        """
        decided = self._decided()
        if decided is not None:
            return decided
        half = int(self.reach / unit / 2) + 1
        halves, phi, rounding, reached = self._terms(np.pi / (half * unit), half, most)
        weights = 1 / (2 * half * np.tan(np.pi * halves / (2 * half)))
        floor = float(rounding @ (weights + 1 / half)) + self._floor(reached)
        positive, zero = 0.5 + phi.imag @ weights, phi.real.sum() / half
        return Signs(positive, zero, float(reached < half), floor, self.work)

    def _cap(self, theta: float) -> float:
        return float(_envelope(self.rows.spreads, self.rows.weights, self.rows.counts, theta))

    def _floor(self, reached: int) -> float:
        """Aliasing on two sides, the skipped frequencies, clipping, and the last addition."""
        return self.negligible * (3 + math.log(reached) / np.pi) + self.clip_error + EPSILON
