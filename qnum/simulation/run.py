"""A simulation at one tau and n, in chunks, that can be extended."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from qnum.moments import Moments
from qnum.parallel.streams import generator
from qnum.parallel.workers import Workers, one_blas_thread
from qnum.problem import checked_tau, derivation_of, label
from qnum.simulation.chunks import Chunks, summary
from qnum.simulation.controls.linear import Controls, LinearControls, outer
from qnum.simulation.controls.martingale import MartingaleControls
from qnum.simulation.controls.stein import SteinControls
from qnum.simulation.corrected import Corrected
from qnum.simulation.estimators import estimator_for
from qnum.simulation.expansion_terms import Statistics, component_statistics
from qnum.simulation.runner import Progress, Runner, Tallies
from qnum.simulation.sampling import Sampler
from qnum.simulation.tally import Tally
from qsym.core.errors import ConditionError, InputError
from qsym.core.portable import Portable, portable
from qsym.laws.scipy_shape import FrozenShape
from qsym.model.design import Design
from qsym.results.derivation import Derivation
from qsym.results.existence import tail_index

# What makes further statistics from the population, and its other arguments.
Extra = tuple[Callable[..., Statistics], dict[str, Any]]

DEFAULT_REPS = 200_000
MAX_REPS = 10**10
MAX_CELLS = 5 * 10**6

_CHUNK_CELLS = 2**19  # smaller ones keep threads waiting for the GIL
_IV_CHUNK_CELLS = 2**17  # each cell takes longer
_PILOT_ROWS = 20_000
_STEIN_ROWS_PER_TERM = 8


def check_settings(reps: int | None, seed: int) -> None:
    if reps is not None and not 2 <= reps <= MAX_REPS:
        raise InputError(f"reps must be from 2 to {MAX_REPS:,}, not {reps}")
    if not 0 <= seed < 2**63:
        raise InputError(f"the seed must be a whole number from 0 to 2^63 - 1, not {seed}")


class Model:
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
        self.stein = None
        if (
            self.score.level is not None
            and self.linear is not None
            and self.has_fourth_moments
            and not (
                design.has_instruments or design.iv or isinstance(design.error.shape, FrozenShape)
            )
        ):
            rows = design.regressors.row_count or _PILOT_ROWS
            self.stein = SteinControls(target, self.sampler.draw(generator(0), 1, rows))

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


model_of = lru_cache(maxsize=16)(Model)


class Run(Portable):
    """The replications at one n. Made by `new_run`."""

    def __init__(
        self, model: Model, n: int, seed: int, rank: int | None, extras: Sequence[Extra]
    ) -> None:
        design = model.design
        self.model, self.n, self.seed, self.rank = model, n, seed, rank
        cells = _IV_CHUNK_CELLS if design.iv else _CHUNK_CELLS
        self.chunk = max(1, cells // (design.k * (n + 4 * design.k)))
        self.tails = tail_index(design, model.tau, n, rank)
        self._estimate = estimator_for(model.population, rank)
        self._extras = [make(model.population, **options) for make, options in extras]
        detail = f", rank {rank}" * bool(rank) + "".join(f", {m.__name__} {o}" for m, o in extras)
        detail += model.key_detail
        self._chunks = Chunks(self._tally, self.chunk, label(model.tau, n), detail)

    def _tally(self, index: int, reps: int) -> Tallies:
        model, k = self.model, self.model.design.k
        with np.errstate(all="ignore"):
            sample = model.sampler.draw(generator(self.seed, self.n, index), self.chunk, self.n)
            sample = sample.first(reps)
            estimates = self._estimate(sample)
            controls = model.linear(sample) if model.linear else Controls([], [])
            if model.stein and estimates.vertices and self.n >= _STEIN_ROWS_PER_TERM * (k + 1):
                controls += model.stein(sample, estimates.vertices)
            if model.martingale:
                controls += model.martingale(sample)
            coef, (a, b) = estimates.coef, np.triu_indices(k)
            solved = np.isfinite(coef.sum(axis=1))
            second = [c[:, a, b] for c in controls.mse] if model.has_fourth_moments else []
            tallies = {
                "bias": Tally.of(coef, controls.bias, solved),
                "mse": Tally.of(outer(coef, coef)[:, a, b], second, solved),
            }
            extras = (each for source in self._extras for each in source(sample, estimates).items())
            for name, values in extras:
                usable = controls.bias if name.endswith(("bias", "symmetric")) else []
                tallies[name] = Tally.of(values, usable, solved & np.isfinite(values.sum(axis=1)))
            return tallies

    def moments(self, reps: int, runner: Runner) -> Moments:
        """The moments over the first `reps` replications."""
        if self.tails.index <= 1:
            return Moments(self.n, "simulation").where_finite(self.tails)
        found = summary(self.n, self._chunks.total(reps, runner))
        return replace(found, notes=(*self.model.notes, *found.notes)).where_finite(self.tails)


@portable
@one_blas_thread()
def new_run(
    design: Design,
    tau: sp.Rational | None,
    n: int,
    seed: int,
    rank: int | None = None,
    extras: Sequence[Extra] = (),
) -> Run:
    design.check_n(n)
    if n * design.k > MAX_CELLS:
        raise InputError(f"to simulate, n times k may be at most {MAX_CELLS:,}")
    return Run(model_of(derivation_of(design), tau), n, seed, rank, extras)


def simulate(
    design: Design,
    tau: object,
    n: int,
    *,
    reps: int = DEFAULT_REPS,
    seed: int = 0,
    workers: Workers | Runner | None = None,
    progress: Progress | None = None,
    components: bool = False,
    correction: str | None = None,
    **inference: object,
) -> Moments:
    """E(β̂ − β) and E(β̂ − β)(β̂ − β)′ from the exact estimator on `reps` samples of size n.

    `workers` is a number of threads (by default, every core) or a `concurrent.futures` executor.
    The result depends on the seed, and not on them.
    With `components`, `extras` holds the sample moments' parts of FGW's bias formula.
    With a `correction` ("default" for the one that `fit` uses) it holds the bias, MSE, mean
    absolute error and coverage before and after it; `inference` takes se, level, draws and
    bandwidths.

    >>> from qsym import read_design
    >>> moments = simulate(read_design("uniform(0, 1)"), 0.25, 9, reps=20_000)
    >>> bool(abs(moments.bias[0] - (3 / 10 - 0.25)) < 4 * moments.bias_se[0])
    True
    """
    check_settings(reps, seed)
    design.check_n(n)
    if correction is None and any(value is not None for value in inference.values()):
        raise InputError(
            f"{', '.join(k for k, v in inference.items() if v is not None)} needs a correction"
        )
    tau, runner = checked_tau(design, tau, "simulation"), Runner.of(workers, progress)
    extras: list[Extra] = [(component_statistics, {})] if components else []
    if correction is not None:
        given = {name: value for name, value in inference.items() if value is not None}
        extras.append((Corrected, {"tau": float(tau or 0.5), "correction": correction, **given}))
    try:
        run = new_run(design, tau, n, seed, design.rank, extras)
    except ConditionError as error:
        return Moments(n, "simulation", notes=(f"Nothing was simulated: {error}.",))
    return run.moments(reps, runner)
