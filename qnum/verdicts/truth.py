"""Where the truth at one tau comes from: exact moments, or a simulation that can be extended."""

import sympy as sp

from qnum.exact.moments import compute
from qnum.moments import Moments
from qnum.problem import label
from qnum.simulation.run import Run, new_run
from qnum.simulation.runner import Runner
from qsym.derivation import Derivation


class Truth:
    def __init__(
        self, derivation: Derivation, tau: sp.Rational | None, seed: int, runner: Runner
    ) -> None:
        self.derivation, self.tau, self.seed, self.runner = derivation, tau, seed, runner
        self._exact: dict[tuple[int, int | None], Moments] = {}
        self._runs: dict[tuple[int, int | None], tuple[Run, int]] = {}

    def exact(self, n: int, rank: int | None) -> Moments:
        if (n, rank) not in self._exact:
            self.runner.report(f"{label(self.tau, n)}, exact", 0, 1)
            self._exact[n, rank] = compute(self.derivation, self.tau, n, rank)
        return self._exact[n, rank]

    def simulated(self, n: int, rank: int | None, reps: int) -> Moments:
        """With at least `reps` replications: any that were already run are kept."""
        run, done = self._runs.get((n, rank)) or (
            new_run(self.derivation.design, self.tau, n, self.seed, rank),
            0,
        )
        self._runs[n, rank] = run, max(reps, done)
        return run.moments(max(reps, done), self.runner)
