"""The sample sizes at which the truth is found, and the limits that they give."""

from dataclasses import replace
from itertools import pairwise
from math import ceil

import numpy as np
import sympy as sp

from qnum.moments import Moments
from qnum.simulation.linear import MAX_CELLS
from qnum.verdicts.extrapolation import Limit, extrapolate
from qnum.verdicts.questions import Question
from qnum.verdicts.truth import Truth
from qsym.core.errors import ConditionError, InputError
from qsym.core.rounding import about
from qsym.core.symbols import Floats, real_number
from qsym.lattice.kinds import (
    Lattice,
    discrete_directions,
    groups,
    has_fixed_sizes,
    lattice_of,
    whole_in_fixed_rows,
)
from qsym.lattice.settling import settling_of
from qsym.laws.cubature import marginal_rule
from qsym.model.design import Design
from qsym.model.scores import Score

_SMALLEST_RUNG = 40
_SMALLEST_IV_RUNG = 100
_ROWS_IN_TAIL = 6  # for each coefficient, at the first rung
_EXACT_HEAD_START = 8
_HIGHEST_EXACT_RUNG = 1e13
_SHORT_PERIOD = 50
_EXTREME_SHARE = 0.01
_BENDS_MARGIN = 2  # their effect is known only to first order
_M1_ROUNDING = 1e-14


def period(design: Design, tau: sp.Rational | None, claimed: int = 1) -> int:
    """Sample sizes that differ by a multiple of this have the same limits.

    `claimed` is the period of the claims themselves.
    """
    rows, kind = design.regressors.row_count or 1, lattice_of(design)
    if kind is Lattice.NONE:
        return int(sp.ilcm(claimed, rows))
    # For a whole combination j of the regressors, Σ j ψ is Σ j × offset less a whole number.
    offset = _offset(design.score.at(tau))
    if kind is Lattice.GROUPS and has_fixed_sizes(design):
        means = [group.share / design.sample_quantile.tie_period for group in groups(design)]
    elif design.regressors.rows:
        means = [sp.Rational(int(total), rows) for total in whole_in_fixed_rows(design).sum(axis=1)]
    else:
        means = [sp.S.One]
    return int(sp.ilcm(claimed, rows, *((offset * mean).q for mean in means)))


def _offset(score: Score) -> sp.Rational:
    """A step score's top value, in units of what its jumps have in common: tau, for a quantile."""
    values = score.psi.parts
    jumps = [(above - below) / (values[1] - values[0]) for below, above in pairwise(values)]
    if not all(jump.is_Rational for jump in jumps):
        return sp.S.Zero
    offset = values[-1] / (values[1] - values[0]) / sp.gcd_list(jumps)
    if not offset.is_Rational:
        raise InputError(
            "the score's level must be a fraction: the limits depend on n times it, modulo 1"
        )
    return offset


class Sizes:
    """The sample sizes that share their limits with `like`."""

    def __init__(self, truth: Truth, like: int, step: int) -> None:
        self.truth, self.design, self.like, self.step = truth, truth.derivation.design, like, step
        self.level = self.design.score.at(truth.tau).level

    def aligned(self, size: float) -> int:
        """The first of them from `size` on."""
        return self.like - (self.like - ceil(size)) // self.step * self.step

    def rank(self, n: int) -> int | None:
        """A given rank keeps its distance from n tau."""
        return self.design.rank and int(self.design.rank + (n - self.like) * (self.level or 0))


class Ladder(Sizes):
    """Three rungs n, 2n and 4n, each moved up to the lattice position of `like`.

    `held_back` says why the first rung is as high as it is, if the design is an awkward one.
    """

    first_reps = 20_000

    def __init__(self, truth: Truth, like: int, step: int, exact: bool) -> None:
        super().__init__(truth, like, step)
        design, tau, level, self.exact = self.design, truth.tau, self.level, exact
        if level is not None and level.is_Rational and discrete_directions(design)[0]:
            # Terms of higher order depend on {n tau} too, and would make the ladder uneven.
            self.step = int(sp.ilcm(step, level.q if level.q <= _SHORT_PERIOD else 1))
        share = float(level if level is not None else tau or 0.5)
        self.tail = min(share, 1 - share)
        first = max(
            _SMALLEST_IV_RUNG if design.iv else _SMALLEST_RUNG,
            _ROWS_IN_TAIL * design.k / self.tail,
            self._mixing_size(),
        )
        needed, cause = truth.onset
        self.held_back = None
        if needed > first:
            self.held_back = f"the limit sets in only beyond n = {about(needed)}, since {cause}"
        self.sizes = [self.aligned(max(first, needed) * (_EXACT_HEAD_START if exact else 1))]
        self._grow()
        self._grow()

    def _mixing_size(self) -> float:
        """The n from which random group sizes leave {size × tau} evenly spread."""
        kind = lattice_of(self.design)
        if self.level is None or not self.level.is_Rational or not self.design.regressors.laws:
            return 0.0
        if kind not in (Lattice.GROUPS, Lattice.WHOLE, Lattice.UNKNOWN):
            return 0.0
        shares = [float(group.share) for group in groups(self.design)]
        settling = settling_of(self.design)
        least = min(shares) if kind is Lattice.GROUPS else settling.least_share
        if least == 1:
            return 0.0
        even = self.level.q**2 / (4 * least * (1 - least))
        return max(even, _ROWS_IN_TAIL / (self.tail * least), settling.size)

    def _grow(self) -> None:
        last = self.sizes[-1]
        self.sizes.append(self.aligned(max(2 * last - self.step / 2, 1.5 * last)))

    def _is_within_reach(self, n: int) -> bool:
        return n <= _HIGHEST_EXACT_RUNG if self.exact else n * self.design.k <= MAX_CELLS

    def climb(self) -> bool:
        if not self._is_within_reach(2 * self.sizes[-1]):
            return False
        self._grow()
        del self.sizes[0]
        return True

    def rungs(self, reps: int) -> list[Moments]:
        if not self._is_within_reach(self.sizes[-1]):
            job = "for exact moments" if self.exact else "to simulate"
            cause = f"; {self.held_back}" if self.held_back else ""
            raise ConditionError(f"the samples needed are too large {job}{cause}")
        if self.exact:
            return [self.truth.exact(n, self.rank(n)) for n in self.sizes]
        return [self.truth.simulated(n, self.rank(n), reps) for n in self.sizes]

    def limit(self, rungs: list[Moments], question: Question) -> Limit | None:
        """b from n × bias, m1 from n × MSE, or m2 from n² × (MSE − m1/n).

        None if a rung has no usable figure.
        """
        coefficient, index = question.coefficient, question.index
        quantity = "bias" if coefficient == "b" else "mse"
        at = index[0] if coefficient == "b" else index
        figures = [(getattr(rung, quantity), getattr(rung, f"{quantity}_se")) for rung in rungs]
        if any(error is None for _, error in figures):
            return None
        n = np.array([rung.n for rung in rungs], dtype=float)
        values, errors = n * np.array([(value[at], error[at]) for value, error in figures]).T
        if coefficient == "m2":
            m1 = self.truth.m1[at]
            values, errors = n * (values - m1), n * (errors + _M1_ROUNDING * abs(m1) * self.exact)
        se, bounds = (0 * n, errors) if self.exact else (errors, 0 * n)
        if coefficient == "m1":
            return self._with_bends(extrapolate(n, values, se, bounds, 0.5), question, n, se)
        rate, unsettled = convergence(self.design, quantity, self.sizes, self.tail)
        limit = extrapolate(n, values, se, bounds, min(rate, self.truth.rate(coefficient)))
        if unsettled > 0:
            # The ladder can look flat by chance, so allow for that share of the terms' gross size.
            terms = self.truth.population.terms(coefficient).values()
            extra = unsettled * sum(abs(float(term[at])) for term in terms)
            limit = replace(limit, allowance=limit.allowance + extra, bends=True)
        return self._with_bends(limit, question, n, se)

    def _with_bends(self, limit: Limit, question: Question, n: Floats, se: Floats) -> Limit:
        if self.truth.bends is None:
            return limit
        error, hidden = self.truth.bends.errors(question.coefficient, question.index, n, se)
        # For a smooth density other terms cancel most of the error. A simulation cannot afford to
        # climb away from all of it, as exact moments can.
        extra = _BENDS_MARGIN * (error if self.exact else hidden)
        unreached = limit.unreached
        if _BENDS_MARGIN * error > max(question.size, abs(limit.estimate)) / 4:
            unreached = "the error's density bends too much within the estimator's spread"
        return replace(
            limit,
            allowance=limit.allowance + extra,
            bends=limit.bends or extra > question.size / 100,
            unreached=unreached,
        )


def convergence(
    design: Design, quantity: str, sizes: list[int], tail: float
) -> tuple[float, float]:
    """The power of 1/n at which a scaled moment nears its limit, and the share left unsettled.

    The power is below 1 where the moment that b or m2 needs sits on rows too extreme to be in
    their limiting regime: an error with few moments, or a regressor whose fitted values still
    swing by more than the error's local spread (that is, x² above n × the tail probability).
    """
    order = 3 if quantity == "bias" else 4
    rates, unsettled = [1.0], 0.0
    if design.iv:
        rates.append(0.5)  # the choice among cells is no smooth function of the sample means
    if settling_of(design).is_slow:
        rates.append(0.5)
    if design.score.degree:
        rates.append((real_number(design.error.tail_index) or np.inf) - order + 1)
    for variable, law in design.regressors.laws.items():
        power = int(max(sp.degree(column, variable) for column in (*design.columns, sp.S.One)))
        nodes, weights, _ = marginal_rule(law, np.empty(0), coarse=True)
        x = (nodes - (weights @ nodes if discrete_directions(design)[1] else 0))[weights > 1e-40]
        weights = weights[weights > 1e-40]
        leverage = x ** (2 * power) / (weights @ x ** (2 * power))
        mass = weights * leverage ** (order / 2)
        first, last = (mass[leverage > n * tail].sum() / mass.sum() for n in (sizes[0], sizes[-1]))
        if last > _EXTREME_SHARE:
            rates.append(np.log(first / last) / np.log(sizes[-1] / sizes[0]))
            unsettled = max(unsettled, last * (1 - rates[-1]))
    return float(min(rates)), float(unsettled)
