"""Exact moments for one coefficient and a monotone score.

The estimate is above t exactly when S(t) = Σ x ψ(u − x t) is positive, and S(t) is a sum of n
independent rows. At each t the rows' nodes and the frequencies are refined until the chance of
that stops changing.
"""

from fractions import Fraction
from functools import lru_cache, partial
from math import lcm

import numpy as np
from numpy.polynomial.laguerre import laggauss

from qnum.exact.inversion import Rows, Signs, Sum
from qnum.exact.row_law import RowLaw
from qnum.exact.tails import Tail, integrate_side
from qsym.errors import ConditionError
from qsym.symbols import Floats
from qsym.target import Target
from qsym.ties import RANK_SHIFTS

_POINTS = (8, 12, 16, 32, 64, 128, 256, 512, 1024)  # on each panel
_FIRST_FREQUENCIES = 2000  # at the coarsest rule; each finer one may use twice as many
_LATTICE_FREQUENCIES = 200_000
_MOST_STEPS = 10**6  # of a lattice, in one row
_MOST_WORK_AT_T = 3e7  # products of a node and a frequency
_MOST_WORK = 2e10
_FARTHEST = 3000.0  # standard deviations of the estimate
_LAGUERRE = (laggauss(5), laggauss(8))

row_law = lru_cache(maxsize=16)(RowLaw)


def lattice_unit(law: RowLaw) -> float | None:
    """For a step score and discrete x: a number of which every row's score is a whole multiple."""
    assert law.atoms is not None
    unit, steps = 1.0, 1.0
    for values in (np.abs(law.atoms.x), np.abs(law.levels)):
        ratios = np.unique(values[values > 0]) / values[values > 0].min()
        fractions = [Fraction(ratio).limit_denominator(_MOST_STEPS) for ratio in ratios]
        common = lcm(*(fraction.denominator for fraction in fractions))
        if common > _MOST_STEPS or not np.allclose(ratios, np.array(fractions, float), 1e-14, 0):
            return None
        unit, steps = unit * values[values > 0].min() / common, steps * common * ratios[-1]
    return unit if steps <= _MOST_STEPS else None


class OneCoefficient:
    """One design, tau and n. `unit` is the estimate's first-order standard deviation.

    Raises `ConditionError` as soon as a chance is in doubt by more than `usable`.
    """

    def __init__(self, target: Target, n: int, unit: float, tolerance: float, usable: float):
        self.law, self.n, self.unit = row_law(target), n, unit
        self.tolerance, self.usable, self.work = tolerance, usable, 0.0
        self.lattice = None
        if self.law.atoms is not None and not self.law.curves:
            self.lattice = lattice_unit(self.law)
        # The weight of the upper end of an interval of roots.
        self.upper = float(np.mean(RANK_SHIFTS[target.design.ties]))
        self._require_a_regressor()

    def _require_a_regressor(self) -> None:
        atoms = self.law.atoms
        if atoms is not None and not self.law.is_fixed:
            chance = atoms.weights[atoms.x == 0].sum() ** self.n
            if chance > self.tolerance / 1000:
                raise ConditionError(
                    f"in a share {chance:.1g} of the samples the regressor is zero in every row"
                )

    def moments(self, tail_index: float) -> tuple[Floats, Floats]:
        """(bias, MSE), and bounds on their errors."""
        (below, below_error), (above, above_error) = (
            integrate_side(
                partial(self._tail, sign), self.unit, np.empty(0), tail_index, self.tolerance,
                _FARTHEST,
            )
            for sign in (-1, 1)
        )  # fmt: skip
        return above[:, 0] + np.array([-1, 1]) * below[:, 0], (above_error + below_error)[:, 0]

    def _tail(self, sign: int, distances: Floats) -> Tail:
        found = []
        for distance in distances:
            # An error far out counts for more in the mean square.
            goal = max(self.tolerance / (4 + (distance / self.unit) ** 3), 1e-16)
            at = self._refined if self.lattice is None else self._on_lattice
            above, error, tied, tied_error = at(sign * distance, goal)
            if not error <= self.usable:
                raise ConditionError(
                    "the sum of the scores is too near to a lattice with a point at zero, or too "
                    "rough there, for its characteristic function to be inverted"
                )
            found.append((above if sign > 0 else 1 - above, error, tied, tied_error))
        if self.work > _MOST_WORK and self.usable < 1:
            raise ConditionError("the characteristic function decays too slowly to invert")
        return Tail(*np.array(found).T[..., None])

    def _refined(self, t: float, goal: float) -> tuple[float, float, float, float]:
        """P(S(t) > 0). Its error is three times the last refinement's change, and what is left."""
        negligible, previous = goal / 30, None
        for level in range(0 if goal > 1e-11 else 1, len(_POINTS)):
            points = _POINTS[level]
            rows = self.law.at(t, points, self.n, negligible)
            most = min(_FIRST_FREQUENCIES * 2**level, int(4 * _MOST_WORK_AT_T / rows.values.size))
            signs = Sum(rows, negligible).signs(points, most)
            work = signs.work + 200 * rows.values.size
            self.work += work
            if previous is not None:
                unsettled = 3 * abs(signs.positive - previous.positive) + signs.left_out
                is_settled = unsettled <= goal + 3 * signs.floor
                if is_settled or work > _MOST_WORK_AT_T or self.work > _MOST_WORK:
                    break
            previous = signs
        return signs.positive, unsettled + signs.floor, 0.0, 0.0

    def _on_lattice(self, t: float, goal: float) -> tuple[float, float, float, float]:
        """P(estimate > t) under the tie rule, and the expected length of a tie above t."""
        rows = self.law.at(t, 0, self.n, 0.0)
        signs = self._lattice_signs(rows, goal)
        error = signs.left_out + signs.floor
        above = signs.positive + (self.upper - 0.5) * signs.zero
        if self.upper != 0.5:
            return above, error, 0.0, 0.0
        length = self._tie_length(t)
        if signs.zero * length <= goal * self.unit + error * length:
            return above, error, 0.0, (abs(signs.zero) + error) * length
        # The chance that the tie lasts falls almost exponentially, so Laguerre's rules suit it.
        sums = []
        for nodes, weights in _LAGUERRE:
            chances = [
                stay * self._lattice_signs(kept, goal).zero if stay > 1e-30 else 0.0
                for kept, stay in self.law.staying(rows, t, length * nodes)
            ]
            sums.append(length * float((weights * np.exp(nodes)) @ chances))
        return above, error, sums[1], 3 * abs(sums[1] - sums[0]) + 2 * error * length

    def _lattice_signs(self, rows: Rows, goal: float) -> Signs:
        assert self.lattice is not None
        signs = Sum(rows, goal / 30).lattice_signs(self.lattice, _LATTICE_FREQUENCIES)
        self.work += signs.work
        return signs

    def _tie_length(self, t: float) -> float:
        """About the distance from t to the next row that changes its score."""
        law, atoms = self.law, self.law.atoms
        assert atoms is not None
        rates = []
        for at in (t, 0.0):
            points = (law.breaks + at * atoms.x[:, None]) / atoms.stretch[:, None]
            densities = law.error.pdf(points).sum(axis=1)
            rates.append(self.n * atoms.weights @ (densities * np.abs(atoms.x) / atoms.stretch))
        return float(1 / max(rates[0], rates[1] / 3))
