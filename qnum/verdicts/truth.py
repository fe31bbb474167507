"""Where the truth at one tau comes from: exact moments, or a simulation that can be extended."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import sympy as sp

from qnum.moments import Moments
from qnum.simulation.run import Run
from qnum.simulation.runner import Runner
from qnum.verdicts.bends import Bends
from qsym.core.symbols import Floats
from qsym.equations.derivation import AnyDerivation

SMALLEST_RUNG = 40
ROWS_IN_TAIL = 6  # for each coefficient, at the first rung

_EXTREME_SHARE = 0.01


class Truth(ABC):
    """The moments at any n, and what the design itself says about their approach to the limit."""

    def __init__(
        self, derivation: AnyDerivation, tau: sp.Rational | None, seed: int, runner: Runner
    ) -> None:
        self.derivation, self.tau, self.seed, self.runner = derivation, tau, seed, runner
        self._runs: dict[tuple[int, int | None], tuple[Run, int]] = {}

    @abstractmethod
    def exact(self, n: int, rank: int | None) -> Moments:
        """Raises ConditionError where there are no exact moments."""

    @abstractmethod
    def least_work(self, n: int) -> float:
        """Of `exact`, in about nanoseconds. A refusal costs nothing."""

    @abstractmethod
    def new_run(self, n: int, rank: int | None) -> Run: ...

    def simulated(self, n: int, rank: int | None, reps: int) -> Moments:
        """With at least `reps` replications: any that were already run are kept."""
        run, done = self._runs.get((n, rank)) or (self.new_run(n, rank), 0)
        self._runs[n, rank] = run, max(reps, done)
        return run.moments(max(reps, done), self.runner)

    @cached_property
    def m1(self) -> Floats:
        return np.array(self.derivation.expansion(self.tau).values["m1"], dtype=float)

    def rank(self, n: int, like: int) -> int | None:
        """A rank that was given for the size `like` keeps its distance from n tau."""
        return None

    def even_step(self, step: int) -> int:
        """Terms of higher order may depend on {n tau} too, and would make a ladder uneven."""
        return step

    @abstractmethod
    def first_rung(self) -> float:
        """The least n for a ladder."""

    @cached_property
    @abstractmethod
    def onset(self) -> tuple[float, str]:
        """The n below which the moments may follow another law than in the limit, and why."""

    @cached_property
    def bends(self) -> Bends | None:
        return None

    @abstractmethod
    def rate(self, coefficient: str) -> float:
        """The power of 1/n at which b or m2 is neared: 1/2 if the next term does not exist."""

    @abstractmethod
    def convergence(self, quantity: str, sizes: list[int]) -> tuple[float, float]:
        """The power of 1/n at which a scaled moment nears its limit, and the share left unsettled.

        The power is below 1 where the moment that b or m2 needs sits on rows too extreme to be in
        their limiting regime: an error with few moments, or a regressor whose fitted values still
        swing by more than the error's local spread (that is, x² above n × the tail probability).
        """

    def gross_size(self, coefficient: str, at: int | tuple[int, int]) -> float:
        """The sum of the sizes of an entry's terms."""
        terms = self.derivation.population(self.tau).terms(coefficient)
        return sum(abs(float(term[at])) for term in terms.values())


def from_extreme_rows(
    leverage: Floats, weights: Floats, order: int, sizes: list[int]
) -> tuple[float, float]:
    """`convergence`, where a row is extreme until n passes its leverage."""
    mass = weights * leverage ** (order / 2)
    first, last = (mass[leverage > n].sum() / mass.sum() for n in (sizes[0], sizes[-1]))
    if not last > _EXTREME_SHARE:
        return 1.0, 0.0
    rate = float(np.log(first / last) / np.log(sizes[-1] / sizes[0]))
    return rate, float(last * (1 - rate))
