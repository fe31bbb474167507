"""The truth about a linear design, and how it nears its limits."""

from functools import cached_property
from itertools import pairwise

import numpy as np
import sympy as sp

from qnum.exact.moments import compute, least_work
from qnum.moments import Moments
from qnum.problem import label
from qnum.simulation.linear import new_run
from qnum.simulation.run import Run
from qnum.simulation.runner import Runner
from qnum.simulation.sampling import typical_rows
from qnum.verdicts.bends import Bends
from qnum.verdicts.truth import ROWS_IN_TAIL, SMALLEST_RUNG, Truth, from_extreme_rows
from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import real_number
from qsym.lattice.echoes import Rows, size_without_echoes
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
from qsym.moments.population import Population
from qsym.results.derivation import Derivation
from qsym.results.small_n import nearest_kink, size_to_clear

_SMALLEST_IV_RUNG = 100
_SHORT_PERIOD = 50
_SPANS = 20  # of 1/(1 − rho): the next term of the bias is of the order of one over their number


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


class LinearTruth(Truth):
    derivation: Derivation

    def __init__(
        self, derivation: Derivation, tau: sp.Rational | None, seed: int, runner: Runner
    ) -> None:
        super().__init__(derivation, tau, seed, runner)
        self.design = derivation.design
        self.level = self.design.score.at(tau).level
        share = float(self.level if self.level is not None else tau or 0.5)
        self.tail = min(share, 1 - share)
        self._exact: dict[tuple[int, int | None], Moments | ConditionError] = {}

    def exact(self, n: int, rank: int | None) -> Moments:
        if (n, rank) not in self._exact:
            self.runner.report(f"{label(self.tau, n)}, exact", 0, 1)
            try:
                self._exact[n, rank] = compute(self.derivation, self.tau, n, rank)
            except ConditionError as error:  # finding that out is slow too
                self._exact[n, rank] = error
        found = self._exact[n, rank]
        if isinstance(found, ConditionError):
            raise found
        return found

    def least_work(self, n: int) -> float:
        try:
            return least_work(self.derivation, self.tau, n)
        except ConditionError:
            return 0.0

    def new_run(self, n: int, rank: int | None) -> Run:
        return new_run(self.design, self.tau, n, self.seed, rank)

    def rank(self, n: int, like: int) -> int | None:
        return self.design.rank and int(self.design.rank + (n - like) * (self.level or 0))

    def even_step(self, step: int) -> int:
        level = self.level
        if level is not None and level.is_Rational and discrete_directions(self.design)[0]:
            return int(sp.ilcm(step, level.q if level.q <= _SHORT_PERIOD else 1))
        return step

    def first_rung(self) -> float:
        return max(
            _SMALLEST_IV_RUNG if self.design.iv else SMALLEST_RUNG,
            ROWS_IN_TAIL * self.design.k / self.tail,
            self._mixing_size(),
        )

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
        return max(even, ROWS_IN_TAIL / (self.tail * least), settling.size)

    def convergence(self, quantity: str, sizes: list[int]) -> tuple[float, float]:
        return _convergence(self.design, quantity, sizes, self.tail)

    @property
    def population(self) -> Population:
        return self.derivation.population(self.tau)

    @cached_property
    def _rows(self) -> Rows:
        return typical_rows(self.population.target)

    @cached_property
    def onset(self) -> tuple[float, str]:
        target = self.population.target
        echoes = size_without_echoes(target, self._rows)
        found = [(echoes, "the scores lie almost on a lattice")]
        if kink := nearest_kink(target):
            found.append((size_to_clear(kink, target.design, self.m1), kink.words))
        found.append((_SPANS * self.design.regressors.memory, "an ar1 regressor is persistent"))
        return max(found)

    @cached_property
    def bends(self) -> Bends | None:
        """None where the score's mean cannot be had away from the target."""
        try:
            return Bends(self.population, self._rows, self.m1)
        except ConditionError:
            return None

    def rate(self, coefficient: str) -> float:
        return 1.0 if coefficient != "b" or self._has_moments_of_m2 else 0.5

    @cached_property
    def _has_moments_of_m2(self) -> bool:
        if not self.design.regressors.persistent:
            return "m2" in self.derivation.expansion(self.tau).smooth
        try:  # m2 is not derived, but it is made of the same moments
            return bool(self.derivation.population(self.tau).terms("m2"))
        except ConditionError:
            return False


def _convergence(
    design: Design, quantity: str, sizes: list[int], tail: float
) -> tuple[float, float]:
    order = 3 if quantity == "bias" else 4
    rates, found = [1.0], []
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
        found.append(from_extreme_rows(leverage / tail, weights, order, sizes))
    return min([*rates, *(rate for rate, _ in found)]), max([0.0, *(share for _, share in found)])
