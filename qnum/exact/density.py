"""Exact moments from the estimator's density, for up to three coefficients.

The estimate's error t solves Σ x ψ(u − x′t) = 0. Counting roots (Kac and Rice) and expanding the
determinant (Cauchy and Binet) gives its density at any n:

    p(t) = n!/(n − k)! (2π)⁻ᵏ ∫ φₜ(s)ⁿ⁻ᵏ det Dₜ(s) ds
    φₜ(s) = E exp(i s′x ψ)        Dₜ(s) = E[ψ′ x x′ exp(i s′x ψ)]

Each of the rules that this takes is refined by itself, for as long as that changes the moments.
The result is the last value plus the change that one more refinement of each rule makes. Its bound
is three times those changes, plus the total mass's distance from one, the mass beyond the grid,
rounding, and what the echoes of φ could add.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import cache
from math import ceil, log, sqrt

import numpy as np
from scipy import linalg

from qnum.exact.any_score import AnyScore, FixedRowsBelow
from qnum.exact.centred import EPSILON, centred_law
from qnum.exact.design_rule import design_rule
from qnum.exact.echoes import echo_size, tail_rows
from qnum.exact.estimate_grid import GRID, EstimateGrid, estimate_grid
from qnum.exact.fourier import Resolution
from qnum.exact.rows_below import RowsBelow
from qnum.exact.tails import Effort
from qnum.moments import Marginal, Moments
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.moments.target import Target

_GROWTH = {
    "step": 0.7,
    "period": 1.3,
    "reach": 1.25,
    "x_nodes": 1.4,
    "u_nodes": 1.3,
    "h_nodes": 1.3,
}
_URGENCY = {"period": 30, "reach": 10}  # their errors would look like those of the other rules
_SAFETY = 3
_FURTHER = 1.3  # a refinement's usual cost, over its base's
_AT_THE_RIM = 30  # z² where any mass that the grid has missed is taken to lie
_AMPLE_WORK, _MOST_WORK = 6e8, 1.2e10  # a unit of work is about a nanosecond
_AT_ONCE = 100_000

Pair = tuple[EstimateGrid, EstimateGrid]  # before and after a refinement


class TooMuchWork(ConditionError):
    """The budget of work is spent."""


class Density:
    """One design, tau and n. `covariance` is the estimate's first-order one, m1/n."""

    def __init__(self, target: Target, n: int, covariance: Floats, effort: Effort) -> None:
        self.target, self.n, self.effort, self.k = target, n, effort, target.design.k
        self.tolerance, self.work = 10 * effort.tolerance, 0.0
        self.sd = np.sqrt(np.diag(covariance))
        # A kink that ran along the grid would meet all its lines alike, so the grid is turned.
        upper = np.triu(np.ones((self.k, self.k)), 1)
        turn = linalg.expm(0.37 * (upper - upper.T))
        self._loadings = np.linalg.cholesky(covariance / np.outer(self.sd, self.sd)) @ turn
        whitening = design_rule(target).whitening
        self._spread = np.linalg.solve(whitening.T, self.sd[:, None] * self._loadings)
        is_counted = target.score.level is not None and target.design.columns[0] == 1
        rules = design_rule(target)
        self._method: type[RowsBelow | AnyScore] = AnyScore
        if is_counted:
            self._method = FixedRowsBelow if rules.is_fixed else RowsBelow
        needless = {
            "u_nodes": target.score.is_step,
            "h_nodes": not target.score.jumps,
            "x_nodes": not rules.variables,
        }
        self._rules = [rule.name for rule in fields(Resolution) if not needless.get(rule.name)]
        self._grids: dict[Resolution, EstimateGrid] = {}
        self._costs: dict[Resolution, float] = {}
        self._generosity = (1 + effort.finer) * (3 if self.k == 3 else 1)

    def moments(self, usable: float) -> Moments:
        """Raises `ConditionError` if echoes or the work needed rule out an error below `usable`."""
        rows, echoes = tail_rows(self.target, self.n), echo_size(self.target, self.n)
        if echoes / sqrt(rows) > usable:
            raise ConditionError(
                f"n = {self.n} is too small for the exact density: the characteristic function of "
                "the scores' sum has not died out, as with few rows or near a lattice"
            )
        with np.errstate(all="ignore"):  # an overflow makes the bound NaN, which is declined below
            base, pairs = self._refined()
            moments, changes = _combined(EstimateGrid.moments, base, pairs)
        changes = _SAFETY * changes.max(axis=(1, 2)).sum()
        missed = abs(moments[0, 0] - 1)
        noise = centred_law(self.target.shape, self.target.centre).noise + 30 * EPSILON
        error = changes + missed + _AT_THE_RIM * max(missed - changes, 0) + base.left_out
        error += self.tolerance / 10 + noise * sqrt(self.n)
        of_bias, of_mse = error + echoes / sqrt(rows), error + echoes / rows
        if not max(of_bias, of_mse) < usable:
            raise ConditionError(
                f"at n = {self.n} the estimator's density is too rough, or its tails too heavy, "
                "for its integrals to converge"
            )
        sd, squares = self.sd, np.outer(self.sd, self.sd)
        return Moments(
            self.n,
            "exact",
            moments[0, 1:] * sd,
            of_bias * sd,
            (moments + moments.T)[1:, 1:] / 2 * squares,
            of_mse * squares,
            marginals=tuple(self._marginal(base, pairs, j, of_bias) for j in range(self.k)),
        )

    def least_work(self) -> float:
        """That of a density which is close to normal."""
        first = self._first()
        method = self._method(self.target, self.n, first, self.tolerance / 1e4)
        points = (1.6 * first.reach / first.step) ** self.k
        return _FURTHER * (1 + len(self._rules)) * points * method.work_at_t

    def _marginal(self, base: EstimateGrid, pairs: list[Pair], j: int, error: float) -> Marginal:
        values, changes = _combined(lambda grid: grid.marginal(j), base, pairs)
        # The density's largest change stands in for one that a single figure missed by chance.
        bound = float(_SAFETY * changes.max(axis=1).sum() + error)
        sd, (median, coverage), density = float(self.sd[j]), values[:2].tolist(), values[2:].clip(0)
        return Marginal(
            sd, sd * median, sd * bound, coverage, bound, sd * GRID, density / sd, bound / sd
        )

    def _first(self) -> Resolution:
        """What a normal density would need."""
        reach = sqrt(-2 * log(self.tolerance)) + 1
        x_nodes = 10 if len(design_rule(self.target).variables) < 2 else 7
        first = Resolution(8, 5, reach, x_nodes, min(5 / reach, 0.8), reach + 1)
        for rule in self._rules * (self.effort.finer > 0):
            first = _finer(first, rule)
        return first

    def _refined(self) -> tuple[EstimateGrid, list[Pair]]:
        """The finest grid that was needed, or could be paid for, and a refinement of each rule.

        The rule whose refinement changes the most goes first. One that changed next to nothing is
        not tried again, unless the grid has since been allowed to reach further.
        """
        base = self._first()
        pairs = {rule: self._pair(base, rule) for rule in self._rules}
        while True:
            checked = self._grid(base), list(pairs.values())
            try:
                while True:
                    changes = {rule: _change(pair) for rule, pair in pairs.items()}
                    rough = [rule for rule in changes if changes[rule] > self._goal()]
                    if not rough:
                        break
                    rule = max(rough, key=lambda rule: changes[rule] * _URGENCY.get(rule, 1))
                    before = changes[rule]
                    if not self._can_pay(_finer(base, rule)):
                        break
                    base = _finer(base, rule)
                    pairs[rule] = self._pair(base, rule)
                    if _change(pairs[rule]) > before:  # that may be another rule's error
                        break
                if self._grid(base) is checked[0]:
                    return checked
                for rule, pair in pairs.items():
                    if _change(pair) > self._goal() / 100 or _has_grown(pair[0], self._grid(base)):
                        pairs[rule] = self._pair(base, rule)
            except TooMuchWork:
                return checked

    def _goal(self) -> float:
        """Where the work is heavy the goal gives way, and the bound grows to match."""
        excess = max(self.work / (_AMPLE_WORK * self._generosity), 1.0)
        return self.tolerance * excess**2

    def _can_pay(self, base: Resolution) -> bool:
        """Whether a refinement of every rule could still follow."""
        self._grid(base)
        further = _FURTHER * len(self._rules) * self._costs[base]
        return self.work + further < _MOST_WORK * self._generosity

    def _pair(self, base: Resolution, rule: str) -> Pair:
        return self._grid(base), self._grid(_finer(base, rule))

    def _grid(self, resolution: Resolution) -> EstimateGrid:
        if resolution not in self._grids:
            method = self._method(self.target, self.n, resolution, self.tolerance / 1e4)
            volume, start = abs(np.linalg.det(self._spread)), self.work
            self._spend(100 * (40 / resolution.step) ** self.k)

            def density(z: Floats) -> Floats:
                self._spend(len(z) * method.work_at_t)
                batches = np.array_split(z, min(1 + len(z) * method.size // _AT_ONCE, len(z)))
                return volume * np.hstack(
                    [method.density(each @ self._spread.T) for each in batches]
                )

            grid = estimate_grid(density, self._loadings, resolution.step, self.tolerance)
            self._grids[resolution], self._costs[resolution] = grid, self.work - start
        return self._grids[resolution]

    def _spend(self, work: float) -> None:
        self.work += work
        if self.work > 1.5 * _MOST_WORK * self._generosity:
            raise TooMuchWork("the exact density would take too much work at this n")


def _finer(resolution: Resolution, rule: str) -> Resolution:
    value = getattr(resolution, rule)
    grown = value * _GROWTH[rule]
    return replace(resolution, **{rule: ceil(grown) if isinstance(value, int) else grown})


def _change(pair: Pair) -> float:
    coarse, fine = pair
    change = np.abs(fine.moments() - coarse.moments()).max()
    return float(max(change, (coarse.left_out - fine.left_out) / _SAFETY))


def _has_grown(earlier: EstimateGrid, later: EstimateGrid) -> bool:
    return bool(later.extent() > 1.1 * earlier.extent())


def _combined(
    figures: Callable[[EstimateGrid], Floats], base: EstimateGrid, pairs: list[Pair]
) -> tuple[Floats, Floats]:
    """The figures of the base plus what each refinement changes, and the sizes of the changes."""
    of = cache(figures)
    changes = np.array([of(fine) - of(coarse) for coarse, fine in pairs])
    return of(base) + changes.sum(axis=0), np.abs(changes)
