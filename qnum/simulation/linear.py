"""The replications of a linear design, with their control variates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from qnum.moments import Moments
from qnum.parallel.streams import generator
from qnum.parallel.workers import one_blas_thread
from qnum.problem import derivation_of, label
from qnum.simulation.controls.dependent import DependentControls
from qnum.simulation.controls.feedback import FeedbackControls
from qnum.simulation.controls.linear import Controls, LinearControls, outer
from qnum.simulation.controls.martingale import MartingaleControls
from qnum.simulation.controls.stein import ROWS_PER_TERM, SteinControls, stein_controls
from qnum.simulation.estimators import estimator_for
from qnum.simulation.expansion_terms import Statistics
from qnum.simulation.run import Run
from qnum.simulation.runner import Runner, Tallies
from qnum.simulation.sampling import Sampler
from qnum.simulation.tally import Tally
from qsym.core.errors import ConditionError, InputError
from qsym.core.portable import portable
from qsym.laws.scipy_shape import FrozenShape
from qsym.model.design import Design
from qsym.results.derivation import Derivation
from qsym.results.existence import tail_index

DEFAULT_REPS = 200_000
MAX_CELLS = 5 * 10**6

_CHUNK_CELLS = 2**19  # smaller ones keep threads waiting for the GIL
_IV_CHUNK_CELLS = 2**17  # each cell takes longer
_PILOT_ROWS = 20_000


@dataclass(frozen=True)
class Extra:
    """Further statistics of each replication.

    Attributes:
        key: Names them in a checkpoint, so it never changes.
        make: From the population and `options` to the statistics.
        controlled: Those that are an estimate's error, to which the bias's controls apply.
    """

    key: str
    make: Callable[..., Statistics]
    options: dict[str, Any] = field(default_factory=dict)
    controlled: tuple[str, ...] = ()


class Setup:
    """What the runs at one tau share: the sampler and the control variates."""

    def __init__(self, derivation: Derivation, tau: sp.Rational | None) -> None:
        design, target = derivation.design, derivation.population(tau).target
        self.design, self.tau, self.score = design, tau, target.score
        self.population = derivation.population(tau)
        expansion = derivation.expansion(tau)
        has_spare = len(design.instruments) > design.k
        needs_variance = design.iv or not design.is_separable
        if needs_variance and not has_spare and "m1" not in expansion.values:
            raise ConditionError(expansion.reasons["m1"])
        self.sampler = Sampler(design, float(target.centre))
        self.notes = target.notes
        self.linear = LinearControls(derivation, tau) if "m1" in expansion.values else None
        # Controls of second degree have a variance only if the regressors have fourth moments.
        indices = [law.tail_index or 0 for law in design.regressors.laws.values()]
        if self.score.degree != 0:
            indices.append(design.error.tail_index or 0)
        self.has_fourth_moments = min(indices, default=sp.oo) > 4
        is_known = self.linear is not None and not design.shares_error
        self.martingale = MartingaleControls(self.population) if design.iv and is_known else None
        self.dependent = None
        is_steady = design.is_separable and self.has_fourth_moments
        if design.regressors.persistent and self.linear is not None and is_steady:
            pilot = self.sampler.draw(generator(0), _PILOT_ROWS, 1)
            self.dependent = DependentControls(self.population, self.linear, pilot)
        self.stein = None
        if (
            self.score.level is not None
            and self.linear is not None
            and self.has_fourth_moments
            and not (
                design.has_instruments or design.iv or isinstance(design.error.shape, FrozenShape)
            )
        ):
            self.stein = self._stein_controls()

    def _stein_controls(self) -> SteinControls | FeedbackControls:
        if self.design.regressors.has_feedback:
            return FeedbackControls(self.population)
        rows = self.design.regressors.row_count or _PILOT_ROWS
        return stein_controls(self.population.target, self.sampler.draw(generator(0), 1, rows))

    @property
    def key_detail(self) -> str:
        """Tells these sums from an older checkpoint's, where those could be of something else."""
        target = self.population.target
        detail = ""
        if not self.score.is_monotone or target.cuts().size:
            detail += f", centred at {float(target.centre):.6g}"
        if any(law.text.startswith(("scipy.stats.", "sympy.stats.")) for law in self.design.laws):
            detail += ", whole laws"
        if self.linear is None and self.design.scale != 1:
            detail += ", no linear controls"
        return detail


setup_of = lru_cache(maxsize=16)(Setup)


class LinearRun(Run):
    """Made by `new_run`."""

    def __init__(
        self, setup: Setup, n: int, seed: int, rank: int | None, extras: Sequence[Extra]
    ) -> None:
        design = setup.design
        self.setup, self.seed = setup, seed
        self.tails = tail_index(design, setup.tau, n, rank)
        self._estimate = estimator_for(setup.population, rank)
        self._extras = [extra.make(setup.population, **extra.options) for extra in extras]
        self._controlled = {name for extra in extras for name in extra.controlled}
        cells = _IV_CHUNK_CELLS if design.iv else _CHUNK_CELLS
        detail = f", rank {rank}" if rank else ""
        detail += "".join(f", {extra.key} {extra.options}" for extra in extras) + setup.key_detail
        chunk = max(1, cells // (design.k * (n + 4 * design.k)))
        super().__init__(n, chunk, label(setup.tau, n), detail)

    def tally(self, index: int, reps: int) -> Tallies:
        setup, k = self.setup, self.setup.design.k
        with np.errstate(all="ignore"):
            sample = setup.sampler.draw(generator(self.seed, self.n, index), self.chunk, self.n)
            sample = sample.first(reps)
            estimates = self._estimate(sample)
            controls = setup.linear(sample) if setup.linear else Controls([], [])
            if setup.dependent:
                controls += setup.dependent(sample, controls)
            if setup.stein and estimates.vertices and self.n >= ROWS_PER_TERM * (k + 1):
                controls += setup.stein(sample, estimates.vertices)
            if setup.martingale:
                controls += setup.martingale(sample)
            coef, (a, b) = estimates.coef, np.triu_indices(k)
            solved = np.isfinite(coef.sum(axis=1))
            second = [c[:, a, b] for c in controls.mse] if setup.has_fourth_moments else []
            tallies = {
                "bias": Tally.of(coef, controls.bias, solved),
                "mse": Tally.of(outer(coef, coef)[:, a, b], second, solved),
            }
            extras = (each for source in self._extras for each in source(sample, estimates).items())
            for name, values in extras:
                usable = controls.bias if name in self._controlled else []
                tallies[name] = Tally.of(values, usable, solved & np.isfinite(values.sum(axis=1)))
            return tallies

    def moments(self, reps: int, runner: Runner) -> Moments:
        if self.tails.index <= 1:
            return Moments(self.n, "simulation").where_finite(self.tails)
        found = super().moments(reps, runner)
        return replace(found, notes=(*self.setup.notes, *found.notes)).where_finite(self.tails)


@portable
@one_blas_thread()
def new_run(
    design: Design,
    tau: sp.Rational | None,
    n: int,
    seed: int,
    rank: int | None = None,
    extras: Sequence[Extra] = (),
) -> LinearRun:
    design.check_n(n)
    if n * design.k > MAX_CELLS:
        raise InputError(f"to simulate, n times k may be at most {MAX_CELLS:,}")
    return LinearRun(setup_of(derivation_of(design), tau), n, seed, rank, extras)
