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

from qnum.exact.centred import gauss_panels
from qnum.exact.inversion import Rows, Signs, Sum
from qnum.exact.row_law import RowLaw
from qnum.exact.tails import Effort, Tail, integrate_side
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.moments.target import Target

_POINTS = (6, 8, 10, 13, 16, 32, 64, 128, 256, 512, 1024)  # on each panel
_MOST_FREQUENCIES = 300_000
_MOST_STEPS = 10**6  # of a lattice, in one row
_MOST_WORK_AT_T = 1e8  # products of a node and a frequency
_AMPLE_WORK, _MOST_WORK = 1e9, 1.5e10
_FARTHEST = 3000.0  # standard deviations of the estimate
_LAGUERRE = [laggauss(points) for points in (3, 5, 9, 16, 28, 48)]
_LONGEST_TIE = 20.0  # in usual lengths; a kink beyond that needs no panel of its own
_MOST_CUT_VALUES = 8  # of the regressor, since each adds a panel for every kink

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


def _unsettled(previous: Signs, signs: Signs) -> float:
    return 3 * abs(signs.positive - previous.positive) + signs.left_out


def _cut_at(kinks: Floats, nodes: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """A rule for ∫₀^∞ g(s) ds: Gauss's between the kinks, and Laguerre's beyond.

    Two uncut rules would agree, and both be wrong, on a kink before their first nodes.
    """
    edges = np.append(0.0, kinks)
    between, widths = gauss_panels(edges, nodes.size)
    return np.append(between, edges[-1] + nodes), np.append(widths, weights * np.exp(nodes))


class OneCoefficient:
    """One design, tau and n. `unit` is the estimate's first-order standard deviation.

    Raises `ConditionError` as soon as a chance is in doubt by more than `usable`.
    """

    def __init__(self, target: Target, n: int, unit: float, effort: Effort, usable: float) -> None:
        self.law, self.n, self.unit = row_law(target), n, unit
        self.effort, self.usable, self.work = effort, usable, 0.0
        # Once a goal has been missed by this much, work toward a finer one is wasted.
        self.shortfall = 0.0
        self.lattice = None
        if self.law.atoms is not None and not self.law.pieces:
            self.lattice = lattice_unit(self.law)
        # The weight of the upper end of an interval of roots.
        self.upper = float(target.design.sample_quantile.at_tie)
        if self.lattice is not None and self.upper != 0.5 and self._mean_fit_falls():
            self.upper = 1 - self.upper
        self._require_a_regressor()

    def _mean_fit_falls(self) -> bool:
        """The tie rule orders the roots by their mean fit, so the sign of Σ x must be certain."""
        assert self.law.atoms is not None
        x, weights = self.law.atoms.x, self.law.atoms.weights
        mean = weights @ x
        # Hoeffding's bound on the chance of the other sign.
        is_certain = 2 * self.n * mean**2 > -np.log(self.effort.tolerance) * np.ptp(x) ** 2
        if not (self.law.is_fixed or x.min() >= 0 or x.max() <= 0 or is_certain):
            raise ConditionError("the tie rule turns on the sign of the regressor's sample mean")
        return bool(mean < -1e-12 * weights @ np.abs(x))

    def _require_a_regressor(self) -> None:
        atoms = self.law.atoms
        if atoms is not None and not self.law.is_fixed:
            chance = atoms.weights[atoms.x == 0].sum() ** self.n
            if chance > self.effort.tolerance / 1000:
                raise ConditionError(
                    f"in a share {chance:.1g} of the samples the regressor is zero in every row"
                )

    def moments(self, tail_index: float) -> tuple[Floats, Floats]:
        """(bias, MSE), and bounds on their errors."""
        (below, below_error), (above, above_error) = (
            integrate_side(
                partial(self._tail, sign), self.unit, np.empty(0), tail_index, self.effort,
                _FARTHEST,
            )
            for sign in (-1, 1)
        )  # fmt: skip
        return above[:, 0] + np.array([-1, 1]) * below[:, 0], (above_error + below_error)[:, 0]

    def _tail(self, sign: int, distances: Floats) -> Tail:
        # An error far out counts for more in the mean square.
        goals = np.maximum(self.effort.tolerance / (4 + (distances / self.unit) ** 3), 1e-16)
        t = sign * distances
        if self.lattice is None:
            above, error = self._refined(t, goals)
            tied, tied_error = np.zeros((2, t.size))
        else:
            rows = self.law.at(t, 0, self.n, np.zeros(t.size))
            above, error, tied, tied_error = np.array(list(map(self._on_lattice, rows, t, goals))).T
        self._require_usable(error.max())
        chance = above if sign > 0 else 1 - above
        return Tail(chance[:, None], error[:, None], tied[:, None], tied_error[:, None])

    def _require_usable(self, error: float) -> None:
        if not error <= self.usable:
            raise ConditionError(
                "the sum of the scores is too near to a lattice with a point at zero, or too "
                "rough there, for its characteristic function to be inverted"
            )
        if self.work > _MOST_WORK and self.usable < 1:
            raise ConditionError("the characteristic function decays too slowly to invert")

    def _signs(self, t: Floats, goals: Floats, points: int) -> list[Signs]:
        found = []
        for rows, goal in zip(self.law.at(t, points, self.n, goals / 30), goals, strict=True):
            most = min(_MOST_FREQUENCIES, int(_MOST_WORK_AT_T / rows.values.size))
            found.append(Sum(rows, goal / 30).signs(points, most))
            self.work += found[-1].work
        return found

    def _refined(self, t: Floats, wanted: Floats) -> tuple[Floats, Floats]:
        """P(S(t) > 0). Its error is three times the last refinement's change, and what is left."""
        goals = self._affordable(wanted)
        # Coarse rules are enough where the chance is tiny or the goal is modest.
        chance = np.exp(-((np.abs(t).min() / self.unit) ** 2) / 2)
        first = int(np.searchsorted([1e5, 1e9, 1e12], max(chance, 1e-6) / goals.max()))
        first += self.effort.finer
        coarse, fine = (self._signs(t, goals, points) for points in _POINTS[first : first + 2])
        found = []
        for i, (previous, signs) in enumerate(zip(coarse, fine, strict=True)):
            goal = self._affordable(wanted)[i]
            for points in _POINTS[first + 2 :]:
                if self._is_final(previous, signs, goal, points):
                    break
                previous, signs = signs, self._signs(t[i : i + 1], np.array([goal]), points)[0]
            unsettled = _unsettled(previous, signs)
            self._require_usable(unsettled)
            if unsettled > goal + 3 * signs.floor:
                self.shortfall = max(self.shortfall, unsettled / (4 + abs(t[i] / self.unit) ** 3))
            found.append((signs.positive, unsettled + signs.floor))
        above, error = np.array(found).T
        return above, error

    def _affordable(self, goals: Floats) -> Floats:
        """Where the work is heavy the goals give way, and the bound grows to match."""
        excess = max(self.work / (_AMPLE_WORK * (1 + self.effort.finer)), 1.0)
        return np.maximum(goals * min(excess**5, 1e-5 / self.effort.tolerance), self.shortfall)

    def _is_final(self, previous: Signs, signs: Signs, goal: float, next_points: int) -> bool:
        if _unsettled(previous, signs) <= goal + 3 * signs.floor:
            return True
        # Mass at zero does not shrink as the frequencies rise.
        is_stuck = next_points > 128 and 0.9 < signs.left_out / (previous.left_out + goal) < 1.1
        return is_stuck or signs.work > _MOST_WORK_AT_T / 2 or self.work > _MOST_WORK

    def _on_lattice(self, rows: Rows, t: float, goal: float) -> tuple[float, float, float, float]:
        """P(estimate > t) under the tie rule, and the expected length of a tie above t."""
        signs = self._lattice_signs(rows, goal)
        error = signs.left_out + signs.floor
        above = signs.positive + (self.upper - 0.5) * signs.zero
        if self.upper != 0.5:
            return above, error, 0.0, 0.0
        length = self._tie_length(t)
        if signs.zero * length <= goal * self.unit + error * length:
            return above, error, 0.0, (abs(signs.zero) + error) * length
        # The chance that the tie lasts falls almost exponentially, so Laguerre's rules suit it.
        sums: list[float] = []
        kinks = self._kinks_ahead(t, length)
        for laguerre in _LAGUERRE[self.effort.finer :]:
            nodes, weights = _cut_at(kinks, *laguerre)
            chances = [
                stay * self._lattice_signs(kept, goal).zero if stay > goal / 1000 else 0.0
                for kept, stay in self.law.staying(rows, t, length * nodes)
            ]
            sums.append(length * float(weights @ chances))
            change = 3 * float(np.ptp(sums[-2:]))
            if len(sums) > 1 and change < 10 * goal * self.unit + error * length:
                break
        return above, error, sums[-1], change + 2 * error * length

    def _lattice_signs(self, rows: Rows, goal: float) -> Signs:
        assert self.lattice is not None
        signs = Sum(rows, goal / 30).lattice_signs(self.lattice, _MOST_FREQUENCIES)
        self.work += signs.work
        return signs

    def _kinks_ahead(self, t: float, length: float) -> Floats:
        """How far above t, in tie lengths, a break of the score meets a kink of the density.

        That is where (break + x t)/stretch = kink, for the values of x with most weight × |x|.
        """
        law, atoms = self.law, self.law.atoms
        assert atoms is not None
        common = np.argsort(-atoms.weights * np.abs(atoms.x))[:_MOST_CUT_VALUES]
        common = common[atoms.x[common] != 0, None, None]
        places = (atoms.stretch[common] * law.error.kinks - law.breaks[:, None]) / atoms.x[common]
        distances = np.unique((places - t) / length)
        return distances[(distances > 0) & (distances < _LONGEST_TIE)]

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
