"""Newton's step for equations with jumps: a root of their piecewise linear model.

Near θ, with e for a row and a switch, the model of the sum is

    F(d) = F₀ + A d + Σ Jₑ (Hₑ − Hₑ₀),    Hₑ = step(hₑ + gₑ′d), or any of [0, 1] where that is 0.

A row is *fitted* if it lies on its surface. The path on which F(d) + μ d − target is 1 − t times
its first value is followed from t = 0 to 1 (Katzenelson 1965). It is a line, along which

    (A + μ) ḋ + Σ_fitted Jₑ Ḣₑ + (F₀ − target) ṫ = 0,    gₑ′ḋ + hₑ ṫ = 0 for each fitted row,

until a row reaches its surface and is fitted, or a fitted row's H reaches 0 or 1 and it leaves.
The next line carries that row on in the same direction, so t may fall for a while. hₑ ṫ is for rows
that were fitted at the start, and takes them back to a curved surface. With no jumps, this is
Newton's step; for a quantile regression, the lines are simplex pivots.

The units make the mean of A, with the jumps' part, the identity, and a row's s about 1. μ is tiny,
and gives a flat F a direction. If the path is a loop or leads away, μ is raised, as Levenberg did.
"""

from typing import NamedTuple

import numpy as np

from qnum.compiled import compiled, inner
from qnum.equations.sums import Linearised
from qsym.core.symbols import Floats

_FLAT = 1e-9  # the least μ
_DAMPINGS = 6
_LOST, _STOPPED, _ARRIVED = range(3)
_END, _EDGE, _FIT, _RELEASE = range(4)


class Units(NamedTuple):
    """F is `of_sums` × Σ s, and θ moves by `of_moves` × d."""

    of_sums: Floats
    of_moves: Floats


class _Point(NamedTuple):
    """On one sample's path. `fitted` has its rows first, and then −1."""

    move: Floats
    value: Floats
    heights: Floats
    steps: Floats
    fitted: np.ndarray


class _Work(NamedTuple):
    slope: Floats
    matrix: Floats
    tangent: Floats
    gap: Floats
    start: Floats
    rates: Floats
    drifts: Floats
    fitted_jumps: Floats
    fitted_gradients: Floats


@compiled
def newton_steps(
    model: Linearised,
    units: Units,
    fitted: np.ndarray,
    fractions: Floats,
    targets: Floats,
    radii: Floats,
) -> tuple[Floats, Floats]:
    """Each sample's d, by way of each of the `targets` in turn, with no entry beyond its radius.

    Also the most that an H has changed; infinity unless d is the model's root. `fitted` and
    `fractions` are moved along.
    """
    count, k, reps, n = model.jumps.shape
    size, width = count * n, 2 * k + 2
    point, kept = _new_point(k, size), _new_point(k, size)
    work = _Work(
        np.empty((k, k)), np.empty((width, width + 1)), np.empty(width), np.empty(k), np.empty(k),
        np.empty(size), np.zeros(size), np.empty((k + 2, k)), np.empty((k + 2, k)),
    )  # fmt: skip
    moves, changes = np.zeros((reps, k)), np.full(reps, np.inf)
    for r in range(reps):
        _begin(model, units, r, fitted, point, work)
        # With no row fitted, A is mere noise in some directions. A damped path fits some first.
        leg, status = -1 if size and fitted[r, 0] < 0 else 0, _ARRIVED
        while leg < len(targets) and status == _ARRIVED:
            _copy(point, kept)
            for damping in range(int(leg < 0), _DAMPINGS):
                mu = 0.5 * 4.0**damping / np.sqrt(n) if damping else _FLAT
                status = _follow(model, units, r, point, work, targets[max(leg, 0)], mu, radii[r])
                if status != _LOST:
                    break
                _copy(kept, point)
            leg += 1
        if status == _ARRIVED and mu == _FLAT:
            changes[r] = 0.0
            for j in range(count):
                for i in range(n):
                    changes[r] = max(changes[r], abs(point.steps[j * n + i] - model.steps[j, r, i]))
        for a in range(k):
            moves[r, a], fitted[r, a] = point.move[a], point.fitted[a]
            if point.fitted[a] >= 0:
                fractions[r, a] = point.steps[point.fitted[a]]
    return moves, changes


@compiled
def _new_point(k: int, size: int) -> _Point:
    return _Point(np.empty(k), np.empty(k), np.empty(size), np.empty(size), np.full(k + 2, -1))


@inner
def _copy(source: _Point, to: _Point) -> None:
    for a in range(source.move.size):
        to.move[a], to.value[a] = source.move[a], source.value[a]
    for a in range(source.fitted.size):
        to.fitted[a] = source.fitted[a]
    for e in range(source.steps.size):
        to.heights[e], to.steps[e] = source.heights[e], source.steps[e]


@inner
def _begin(
    model: Linearised, units: Units, r: int, fitted: np.ndarray, point: _Point, work: _Work
) -> None:
    count, k, _, n = model.jumps.shape
    point.fitted[k] = point.fitted[k + 1] = -1
    for a in range(k):
        point.move[a], point.value[a], point.fitted[a] = 0.0, 0.0, fitted[r, a]
        for b in range(k):
            point.value[a] += units.of_sums[a, b] * model.sums[r, b]
            work.slope[a, b] = 0.0
        for c in range(k):
            entry = 0.0
            for b in range(k):
                entry += units.of_sums[a, b] * model.slopes[r, b, c]
            for b in range(k):
                work.slope[a, b] += entry * units.of_moves[c, b]
    for j in range(count):
        for i in range(n):
            point.heights[j * n + i] = model.heights[j, r, i]
            point.steps[j * n + i] = model.steps[j, r, i]


@compiled
def _follow(
    model: Linearised,
    units: Units,
    r: int,
    point: _Point,
    work: _Work,
    target: Floats,
    mu: float,
    radius: float,
) -> int:
    """Moves the point along one path, to its end or to the radius."""
    k, size, tangent, m = point.move.size, point.steps.size, work.tangent, 0
    for a in range(k):
        work.gap[a], work.start[a] = point.value[a] - target[a], point.move[a]
    for e in range(size):
        work.drifts[e] = 0.0
    while point.fitted[m] >= 0:
        e = point.fitted[m]
        _fit(model, units, r, point, work, m, e)
        work.drifts[e], point.heights[e] = point.heights[e], 0.0
        m += 1
    # `cell` is a hash of the rows' sides, and is zero again only if the path is a loop.
    t, event, sense, cell, e = 0.0, _END, 1.0, 0, 0
    for _ in range(200 + 10 * size):
        if not _find_tangent(point, work, m, mu, event, sense, e):
            return _LOST
        length, event, which = _next_event(model, units, r, point, work, m, t, radius)
        if not length < np.inf:
            return _LOST
        t += length * tangent[k + m]
        for a in range(k):
            point.move[a] += length * tangent[a]
        for i in range(size):
            point.heights[i] += length * work.rates[i]
        for place in range(m):
            point.steps[point.fitted[place]] += length * tangent[k + place]
        if event == _END:
            for a in range(k):
                point.value[a] = target[a] - mu * (point.move[a] - work.start[a])
            return _ARRIVED if m <= k else _LOST
        if event == _EDGE:
            return _STOPPED if t > 0 and m <= k else _LOST
        if event == _FIT:
            if m > k:
                return _LOST
            e, sense = which, 1 - 2 * point.steps[which]
            _fit(model, units, r, point, work, m, e)
            point.heights[e] = 0.0
            m += 1
        else:
            e, sense = point.fitted[which], np.sign(tangent[k + which])
            m -= 1
            _swap(point, work, which, m)
            point.steps[e], point.fitted[m] = (1 + sense) / 2, -1
        cell += int(sense) * ((e + 1) * 2654435761 % 2**28) ** 2
        if cell == 0:
            return _LOST
    return _LOST


@inner
def _fit(
    model: Linearised, units: Units, r: int, point: _Point, work: _Work, place: int, e: int
) -> None:
    _, k, _, n = model.jumps.shape
    j, i = e // n, e % n
    point.fitted[place] = e
    for a in range(k):
        jump, gradient = 0.0, 0.0
        for b in range(k):
            jump += units.of_sums[a, b] * model.jumps[j, b, r, i]
            gradient += model.gradients[j, b, r, i] * units.of_moves[b, a]
        work.fitted_jumps[place, a], work.fitted_gradients[place, a] = jump, gradient


@inner
def _swap(point: _Point, work: _Work, i: int, j: int) -> None:
    jumps, gradients = work.fitted_jumps, work.fitted_gradients
    point.fitted[i], point.fitted[j] = point.fitted[j], point.fitted[i]
    for a in range(point.move.size):
        jumps[i, a], jumps[j, a] = jumps[j, a], jumps[i, a]
        gradients[i, a], gradients[j, a] = gradients[j, a], gradients[i, a]


@inner
def _find_tangent(
    point: _Point, work: _Work, m: int, mu: float, event: int, sense: float, e: int
) -> bool:
    """(ḋ, Ḣ, ṫ). A last equation says that row e, of the latest event, goes on in its `sense`.

    At the start, t rises if the determinant has the sign that it has where F rises.
    """
    k, matrix = point.move.size, work.matrix
    last = k + m
    for a in range(last + 1):
        for b in range(last + 2):
            matrix[a, b] = 0.0
    for a in range(k):
        for b in range(k):
            matrix[a, b] = work.slope[a, b]
        matrix[a, a] += mu
        matrix[a, last] = work.gap[a]
        for place in range(m):
            matrix[a, k + place] = work.fitted_jumps[place, a]
    for place in range(m + (event == _RELEASE)):
        norm = 0.0
        for a in range(k):
            norm += abs(work.fitted_gradients[place, a])
        for a in range(k):
            matrix[k + place, a] = work.fitted_gradients[place, a] / norm
        matrix[k + place, last] = work.drifts[point.fitted[place] if place < m else e] / norm
    if event != _RELEASE:
        matrix[last, last - 1 if event == _FIT else last] = 1.0
    matrix[last, last + 1] = sense
    sign = _solve(matrix, last + 1, work.tangent)
    if event == _END and sign * (1 - 2 * (m % 2)) < 0:
        for a in range(last + 1):
            work.tangent[a] = -work.tangent[a]
    return sign != 0


@inner
def _solve(matrix: Floats, size: int, solution: Floats) -> int:
    """Gaussian elimination, with the right side in column `size`. The determinant's sign."""
    sign = 1
    for j in range(size):
        best = j
        for a in range(j + 1, size):
            if abs(matrix[a, j]) > abs(matrix[best, j]):
                best = a
        pivot = matrix[best, j]
        if not 0 < abs(pivot) < np.inf:
            return 0
        if (best != j) != (pivot < 0):
            sign = -sign
        for b in range(j, size + 1):
            matrix[best, b], matrix[j, b] = matrix[j, b], matrix[best, b]
        for a in range(j + 1, size):
            if matrix[a, j] != 0:
                share = matrix[a, j] / pivot
                for b in range(j + 1, size + 1):
                    matrix[a, b] -= share * matrix[j, b]
    for j in range(size - 1, -1, -1):
        total = matrix[j, size]
        for b in range(j + 1, size):
            total -= matrix[j, b] * solution[b]
        solution[j] = total / matrix[j, j]
    return sign


@inner
def _next_event(
    model: Linearised,
    units: Units,
    r: int,
    point: _Point,
    work: _Work,
    m: int,
    t: float,
    radius: float,
) -> tuple[float, int, int]:
    """How far the line goes, what ends it, and at which row or which place among the fitted."""
    (count, k, _, n), tangent, rates = model.jumps.shape, work.tangent, work.rates
    length, event, which = (1 - t) / tangent[k + m] if tangent[k + m] > 0 else np.inf, _END, 0
    for a in range(k):
        room = max(radius - np.sign(tangent[a]) * point.move[a], 0.0)
        if room < length * abs(tangent[a]):
            length, event = room / abs(tangent[a]), _EDGE
    for place in range(m):
        rate, step = tangent[k + place], point.steps[point.fitted[place]]
        room = max(1 - step if rate > 0 else step, 0.0)
        if room < length * abs(rate):
            length, event, which = room / abs(rate), _RELEASE, place
    for e in range(rates.size):
        rates[e] = work.drifts[e] * tangent[k + m]
    for a in range(k):
        speed = 0.0
        for b in range(k):
            speed += units.of_moves[a, b] * tangent[b]
        for j in range(count):
            own, gradient = rates[j * n : (j + 1) * n], model.gradients[j, a, r]
            for i in range(n):
                own[i] += speed * gradient[i]
    for place in range(m):
        rates[point.fitted[place]] = 0.0
    for e in range(rates.size):
        side = 2 * point.steps[e] - 1
        if side * (point.heights[e] + length * rates[e]) < 0 and side * rates[e] < 0:
            length, event, which = max(-point.heights[e] / rates[e], 0.0), _FIT, e
    return length, event, which
