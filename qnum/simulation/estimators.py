"""The exact estimator of a design, applied to a batch of samples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qnum.sample_moments import times
from qnum.simulation.sampling import Sample
from qnum.solvers.iv.batch import fit_ivqr_batch
from qnum.solvers.iv.inverse import inverse_quantile
from qnum.solvers.iv.stepped import newton_steps, quantile_start
from qnum.solvers.quantile import QuantileBatch, fit_quantile_batch
from qnum.solvers.scored import compiled_score, solve_score
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.model.iv import IVOptions
from qsym.moments.population import Population
from qsym.results.derivation import as_floats


@dataclass(frozen=True)
class Estimates:
    """`coef` is NaN where a sample has no estimate.

    Attributes:
        raw, basis: The estimate before any final step, and the rows that may lie on its fit.
        vertices: The solver's whole answer, for quantile regression.
    """

    coef: Floats
    raw: Floats | None = None
    basis: np.ndarray | None = None
    vertices: QuantileBatch | None = None


Estimator = Callable[[Sample], Estimates]


def estimator_for(population: Population, rank: int | None) -> Estimator:
    design, score = population.design, population.target.score
    if design.iv is not None:
        return iv_estimator(population, design.iv)
    if design.has_instruments:
        raise ConditionError(
            "of the estimators with instruments, only the quantile ones are simulated"
        )
    if rank is not None:
        return lambda sample: Estimates(np.partition(sample.y, rank - 1)[:, rank - 1 : rank])
    if score.level is not None:
        level = float(score.level)

        def quantile(sample: Sample) -> Estimates:
            fits = fit_quantile_batch(sample.y, sample.X, level, ties=design.ties)
            return Estimates(fits.coef, basis=fits.basis, vertices=fits)

        return quantile
    if not score.is_step:
        compiled_score(score)  # once, before the threads need it
    return lambda sample: Estimates(solve_score(sample.y, sample.X, score, design.ties))


def iv_estimator(population: Population, options: IVOptions) -> Estimator:
    tau = float(population.target.score.level or 0)
    if options.method == "iqr":
        return lambda s: Estimates(inverse_quantile(s.y, s.X, s.Z, tau))
    if options.method == "newton":
        return lambda s: Estimates(
            newton_steps(s.y, s.X, s.Z, tau, quantile_start(s.y, s.X, s.Z, tau), options.iterations)
        )
    box = None if options.box is None else (-options.box, options.box)
    inverse = None
    if options.step == "symmetric":
        population.require_identified()
        inverse = as_floats(population.inverse_jacobian())

    def exact(s: Sample) -> Estimates:
        fits = fit_ivqr_batch(s.y, s.X, s.Z, tau, options.norm, corner=options.corner, box=box)
        coef = fits.coef if inverse is None else fits.coef - times(inverse, fits.moments)
        return Estimates(coef, fits.coef, fits.basis)

    return exact
