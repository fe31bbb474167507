"""The truth about a system of equations, and how it nears its limits."""

from functools import cached_property

import numpy as np
import sympy as sp

from qnum.equations.run import new_run
from qnum.exact.moments import NotCovered
from qnum.moments import Moments
from qnum.problem import derivation_of
from qnum.simulation.run import Run
from qnum.simulation.runner import Runner
from qnum.verdicts.linear_truth import LinearTruth, period
from qnum.verdicts.truth import ROWS_IN_TAIL, SMALLEST_RUNG, Truth, from_extreme_rows
from qsym.core.symbols import Floats
from qsym.equations.derivation import SystemDerivation
from qsym.equations.onset import NOISY_JACOBIAN, onsets
from qsym.results.derivation import as_floats

_SECOND_ORDER_SHARE = 0.2  # of the first order, at the first rung
_ONSET_MARGIN = 10


class SystemTruth(Truth):
    derivation: SystemDerivation

    def __init__(
        self, derivation: SystemDerivation, tau: sp.Rational | None, seed: int, runner: Runner
    ) -> None:
        super().__init__(derivation, tau, seed, runner)
        self.population = derivation.population(tau)

    def exact(self, n: int, rank: int | None) -> Moments:
        raise NotCovered("equations have no exact moments")

    def least_work(self, n: int) -> float:
        return 0.0

    def new_run(self, n: int, rank: int | None) -> Run:
        return new_run(self.derivation.design, self.tau, n, self.seed)

    def first_rung(self) -> float:
        population, points = self.population, self.population.surfaces.moments.rule.whole
        surfaces = population.surfaces
        above = population.row.sides(points.values, population.root) @ points.weights
        shares = [above[each.switch] for each in surfaces.jumping]
        tail = min([0.5, *shares, *(1 - share for share in shares)])
        least = max(SMALLEST_RUNG, ROWS_IN_TAIL * self.derivation.design.k / tail)
        return max(least, self._linear.first_rung()) if self._linear else least

    @cached_property
    def _linear(self) -> LinearTruth | None:
        """With discrete regressors, the linear design knows when its lattice terms set in."""
        if (linear := self.population.lattice.linear) is None:
            return None
        level = linear.target.score.level
        return LinearTruth(derivation_of(linear.design), level, self.seed, self.runner)

    @property
    def period(self) -> int:
        """Sample sizes that differ by a multiple of this have the same limits."""
        linear = self._linear
        return period(linear.design, linear.tau) if linear else self.population.lattice.period

    @cached_property
    def onset(self) -> tuple[float, str]:
        # A noisy Jacobian adds powers of 1/n, which the ladder shows. The other causes can hide.
        found = [
            (size if words == NOISY_JACOBIAN else _ONSET_MARGIN * size, words)
            for size, words in onsets(self.population)
        ]
        smooth = self.derivation.expansion(self.tau).smooth
        b, m2 = (as_floats(smooth.get(quantity)) for quantity in ("b", "m2"))
        second = np.maximum(0 if b is None else b[:, 0] ** 2, 0 if m2 is None else abs(np.diag(m2)))
        share = np.max(second / np.diag(self.m1).clip(1e-300))
        return max([*found, (share / _SECOND_ORDER_SHARE, "the second-order terms are large")])

    def rate(self, coefficient: str) -> float:
        surfaces = self.population.surfaces
        if not all(map(surfaces.turns_one_way, surfaces.jumping)):
            return 0.25  # the choice among near roots is symmetric only to that order
        has_next = coefficient != "b" or "m2" in self.derivation.expansion(self.tau).smooth
        return 1.0 if has_next else 0.5

    def convergence(self, quantity: str, sizes: list[int]) -> tuple[float, float]:
        return from_extreme_rows(*self._leverage, 3 if quantity == "bias" else 4, sizes)

    @cached_property
    def _leverage(self) -> tuple[Floats, Floats]:
        """Each point's squared influence, in units of its mean; and the point's weight."""
        population, points = self.population, self.population.surfaces.moments.rule.whole
        points = points.where(points.weights > 1e-40)
        scores = population.row.score(points.values, population.root)
        squares = np.linalg.solve(population.jacobian, np.nan_to_num(scores)) ** 2
        return np.mean(squares / np.diag(self.m1).clip(1e-300)[:, None], axis=0), points.weights
