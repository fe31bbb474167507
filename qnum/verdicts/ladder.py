"""The sample sizes at which the truth is found, and the limits that they give."""

from math import ceil

import numpy as np
import sympy as sp

from qnum.moments import Moments
from qnum.verdicts.extrapolation import Limit, extrapolate
from qsym.design import Design
from qsym.lattice_kinds import Lattice, discrete_directions, groups, has_fixed_sizes, lattice_of
from qsym.symbols import Floats, real_number

_SMALLEST_RUNG = 40
_ROWS_IN_TAIL = 6  # for each coefficient, at the first rung
_EXACT_HEAD_START = 8
_SHORT_PERIOD = 50


def period(design: Design, tau: sp.Rational | None, keep_fraction: bool) -> int:
    """Sample sizes that differ by a multiple of this have the same limits."""
    level, rows = design.score.at(tau).level, design.regressors.row_count or 1
    fractions = [tau] if keep_fraction and tau is not None else []
    kind = lattice_of(design)
    if kind is Lattice.GROUPS and has_fixed_sizes(design):
        fractions += [level * group.share for group in groups(design)]
    elif level is not None and kind is not Lattice.NONE:
        fractions.append(level)
    return int(sp.ilcm(1, rows, *(sp.Rational(fraction).q for fraction in fractions)))


class Ladder:
    """Three rungs n, 2n and 4n, each moved up to the lattice position of `like`."""

    def __init__(self, design: Design, tau: sp.Rational | None, like: int, step: int, exact: bool):
        self.design, self.like, self.step = design, like, step
        level = design.score.at(tau).level
        if level is not None and level.is_Rational and discrete_directions(design)[0]:
            # Terms of higher order depend on {n tau} too, and would make the ladder uneven.
            self.step = int(sp.ilcm(step, level.q if level.q <= _SHORT_PERIOD else 1))
        self.level = level
        share = float(level if level is not None else tau or 0.5)
        first = max(_SMALLEST_RUNG, _ROWS_IN_TAIL * design.k / min(share, 1 - share), self._mixing_size())
        self.sizes = [self._aligned(first * (_EXACT_HEAD_START if exact else 1))]
        self._grow()
        self._grow()

    def _mixing_size(self) -> float:
        """The n from which random group sizes leave {size × tau} evenly spread."""
        kind = lattice_of(self.design)
        if self.level is None or not self.level.is_Rational or not self.design.regressors.laws:
            return 0.0
        if kind not in (Lattice.GROUPS, Lattice.UNKNOWN):
            return 0.0
        shares = [float(group.share) for group in groups(self.design)]
        least = min(shares) if kind is Lattice.GROUPS else 0.5
        tail = float(min(self.level, 1 - self.level))
        return max(self.level.q**2 / (4 * least * (1 - least)), _ROWS_IN_TAIL / (tail * least)) if least < 1 else 0.0

    def _aligned(self, size: float) -> int:
        return self.like + self.step * ceil((size - self.like) / self.step - 1e-9)

    def _grow(self) -> None:
        self.sizes.append(self._aligned(max(2 * self.sizes[-1] - self.step / 2, 1.5 * self.sizes[-1])))

    def climb(self) -> None:
        self._grow()
        del self.sizes[0]

    def rank(self, n: int) -> int | None:
        """A given rank keeps its distance from n tau."""
        return self.design.rank and int(self.design.rank + (n - self.like) * self.level)


def convergence_rate(design: Design, quantity: str) -> float:
    """The power of 1/n at which a scaled moment nears its limit; below 1 if moments are scarce."""
    order = 3 if quantity == "bias" else 4
    rates = [((real_number(law.tail_index) or np.inf) - order) / 2 for law in design.regressors.laws.values()]
    if design.score.degree:
        rates.append((real_number(design.error.tail_index) or np.inf) - order + 1)
    return float(np.clip(min(rates, default=1.0), 0.1, 1.0))


def limit_of(
    rungs: list[Moments], quantity: str, index: tuple[int, int], m1: Floats, rate: float
) -> Limit | None:
    """b from n × bias, or m2 from n² × (MSE − m1/n). None if a rung has no usable figure."""
    n = np.array([rung.n for rung in rungs], dtype=float)
    at: int | tuple[int, int] = index[0] if quantity == "bias" else index
    figures = [(getattr(rung, quantity), getattr(rung, f"{quantity}_se")) for rung in rungs]
    if any(error is None for _, error in figures):
        return None
    values, errors = np.array([(value[at], error[at]) for value, error in figures]).T
    if quantity == "mse":
        values, errors = n * values - m1[index], n * errors
    se, bounds = (0 * n, n * errors) if rungs[0].method == "exact" else (n * errors, 0 * n)
    return extrapolate(n, n * values, se, bounds, rate)
