"""Where the truth at one tau comes from: exact moments, or a simulation that can be extended."""

from functools import cached_property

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
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.lattice.echoes import Rows, size_without_echoes
from qsym.moments.population import Population
from qsym.results.derivation import Derivation
from qsym.results.small_n import nearest_kink, size_to_clear

_SPANS = 20  # of 1/(1 − rho): the next term of the bias is of the order of one over their number


class Truth:
    """The moments at any n, and what the design itself says about their approach to the limit."""

    def __init__(
        self, derivation: Derivation, tau: sp.Rational | None, seed: int, runner: Runner
    ) -> None:
        self.derivation, self.tau, self.seed, self.runner = derivation, tau, seed, runner
        self._exact: dict[tuple[int, int | None], Moments | ConditionError] = {}
        self._runs: dict[tuple[int, int | None], tuple[Run, int]] = {}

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
        """Of `exact`, in about nanoseconds. A refusal costs nothing."""
        try:
            return least_work(self.derivation, self.tau, n)
        except ConditionError:
            return 0.0

    def simulated(self, n: int, rank: int | None, reps: int) -> Moments:
        """With at least `reps` replications: any that were already run are kept."""
        run, done = self._runs.get((n, rank)) or (
            new_run(self.derivation.design, self.tau, n, self.seed, rank),
            0,
        )
        self._runs[n, rank] = run, max(reps, done)
        return run.moments(max(reps, done), self.runner)

    @property
    def population(self) -> Population:
        return self.derivation.population(self.tau)

    @cached_property
    def m1(self) -> Floats:
        return np.array(self.derivation.expansion(self.tau).values["m1"], dtype=float)

    @cached_property
    def _rows(self) -> Rows:
        return typical_rows(self.population.target)

    @cached_property
    def onset(self) -> tuple[float, str]:
        """The n below which the moments may follow another law than in the limit, and why."""
        target = self.population.target
        echoes = size_without_echoes(target, self._rows)
        found = [(echoes, "the scores lie almost on a lattice")]
        if kink := nearest_kink(target):
            found.append((size_to_clear(kink, target.design, self.m1), kink.words))
        found.append((_SPANS * target.design.regressors.memory, "an ar1 regressor is persistent"))
        return max(found)

    @cached_property
    def bends(self) -> Bends | None:
        """None where the score's mean cannot be had away from the target."""
        try:
            return Bends(self.population, self._rows, self.m1)
        except ConditionError:
            return None

    def rate(self, coefficient: str) -> float:
        """The power of 1/n at which b or m2 is neared: 1/2 if the next term does not exist."""
        has_next = coefficient != "b" or self._has_moments_of_m2
        return 1.0 if has_next else 0.5

    @cached_property
    def _has_moments_of_m2(self) -> bool:
        if not self.derivation.design.regressors.persistent:
            return "m2" in self.derivation.expansion(self.tau).smooth
        try:  # m2 is not derived, but it is made of the same moments
            return bool(self.population.terms("m2"))
        except ConditionError:
            return False
