"""The replications of a system of estimating equations."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import sympy as sp

from qnum.equations.controls import ExpansionControls, Influence
from qnum.equations.linear_quantile import LinearQuantileControls, resembles
from qnum.equations.solver import FAR_START, Solver
from qnum.equations.sums import Sums
from qnum.moments import Moments
from qnum.parallel.streams import generator
from qnum.parallel.workers import one_blas_thread
from qnum.problem import derivation_of, label
from qnum.simulation.controls.linear import outer
from qnum.simulation.linear import MAX_CELLS
from qnum.simulation.run import Run
from qnum.simulation.runner import Runner, Tallies
from qnum.simulation.sampling import Variables
from qnum.simulation.tally import Tally
from qsym.core.errors import InputError
from qsym.core.portable import portable
from qsym.equations.population import SystemPopulation
from qsym.equations.system import System

_CHUNK_CELLS = 2**17
_SEARCHED = 32  # one replication in so many is searched for other roots


class Setup:
    """What the runs at one tau share."""

    def __init__(self, population: SystemPopulation) -> None:
        system, row, surfaces = population.design, population.row, population.surfaces
        kinks = [each.switch for each in surfaces.all if not surfaces.has_jump(each)]
        self.population, self.variables = population, Variables(system.variables, system.regressors)
        self.sums = Sums(
            row, [i for i in range(len(row.switches)) if i not in kinks], surfaces.reaches
        )
        with np.errstate(all="ignore"):
            self.influence = Influence(population)
        self.controls = ExpansionControls(population, self.influence, self.sums)
        self.step_controls = [
            LinearQuantileControls(population, each, self.variables)
            for each in surfaces.jumping
            if self.influence.order >= 4 and resembles(population, each)
        ]

    def solver(self, n: int) -> Solver:
        population = self.population
        return Solver(self.sums, population.root, population.jacobian, self.influence.scale, n)


setup_of = lru_cache(maxsize=16)(Setup)


class SystemRun(Run):
    """Made by `new_run`. Its moments are those of the estimate less the population root.

    Their `extras["multiple"]` is the share of samples in which a second root was found.
    """

    def __init__(self, setup: Setup, tau: sp.Rational | None, n: int, seed: int) -> None:
        self.setup, self.seed, self._solver = setup, seed, setup.solver(n)
        k = setup.sums.k
        super().__init__(n, max(1, _CHUNK_CELLS // (k * (n + 4 * k))), label(tau, n), "")

    def tally(self, index: int, reps: int) -> Tallies:
        setup, root = self.setup, self.setup.population.root
        with np.errstate(all="ignore"):
            rng = generator(self.seed, self.n, index)
            drawn, _ = setup.variables.draw(rng, (self.chunk, self.n))
            values = {v: each[:reps] for v, each in drawn.items()}
            columns = setup.sums.columns(values)
            w, controls = setup.controls(columns)
            controls = sum((each(values, w) for each in setup.step_controls), controls)
            high, low = self._solver.roots(columns, root - w.sum(axis=2).T)
            errors, solved = (high.theta + low.theta) / 2 - root, ~high.failed

            searched = solved & ((index * self.chunk + np.arange(reps)) % _SEARCHED == 0)
            several = np.zeros((reps, 1))
            if searched.any():
                some = columns[:, searched], high[searched], low[searched]
                several[searched, 0] = self._solver.has_several(*some)
            a, b = np.triu_indices(root.size)
            second = [control[:, a, b] for control in controls.mse]
            return {
                "bias": Tally.of(errors, controls.bias, solved),
                "mse": Tally.of(outer(errors, errors)[:, a, b], second, solved),
                "multiple": Tally.of(several, [], searched),
            }

    def moments(self, reps: int, runner: Runner) -> Moments:
        found = super().moments(reps, runner)
        notes, order = list(found.notes), self.setup.influence.order
        if "multiple" in found.extras and (share := found.extras["multiple"][0][0]):
            notes.append(
                f"At n = {self.n}, {100 * share:.2g}% of the samples have more than one root (one "
                f"in {_SEARCHED} was searched, from {FAR_START} standard errors to each side). The "
                "estimate is the root reached from the linear term, or the midpoint of roots about "
                "1/n apart."
            )
        if order < 4:
            lacks, figures = ("fourth moment", "MSE has") if order else ("variance", "figures have")
            notes.append(
                f"The equations have no finite {lacks}, so the {figures} no standard error."
            )
            found = replace(found, mse_se=None, bias_se=found.bias_se if order else None)
        return replace(found, notes=tuple(notes))


@portable
@one_blas_thread()
def new_run(system: System, tau: sp.Rational | None, n: int, seed: int) -> SystemRun:
    """The simulation of a system at one tau and n. `qnum.equations.solver` defines the estimate."""
    system.check_n(n)
    if n * system.k > MAX_CELLS:
        raise InputError(f"to simulate, n times k may be at most {MAX_CELLS:,}")
    return SystemRun(setup_of(derivation_of(system).population(tau)), tau, n, seed)
