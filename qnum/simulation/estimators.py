"""The exact estimator of a design, applied to a batch of samples."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qnum.simulation.sampling import Sample
from qnum.solvers.quantile import QuantileBatch, fit_quantile_batch
from qnum.solvers.scored import compiled_score, solve_score
from qsym.design import Design
from qsym.errors import ConditionError
from qsym.scores import Score
from qsym.symbols import Floats


@dataclass(frozen=True)
class Estimates:
    """`coef` is NaN where a sample has no estimate. `vertices` is there for quantile regression."""

    coef: Floats
    vertices: QuantileBatch | None = None


def estimator_for(design: Design, score: Score, rank: int | None) -> Callable[[Sample], Estimates]:
    if design.has_instruments:
        raise ConditionError("estimators with instruments can be derived, but not simulated")
    if rank is not None:
        return lambda sample: Estimates(np.partition(sample.y, rank - 1)[:, rank - 1 : rank])
    if score.level is not None:
        level = float(score.level)

        def quantile(sample: Sample) -> Estimates:
            fits = fit_quantile_batch(sample.y, sample.X, level, ties=design.ties)
            return Estimates(fits.coef, fits)

        return quantile
    if not score.is_step:
        compiled_score(score)  # once, before the threads need it
    return lambda sample: Estimates(solve_score(sample.y, sample.X, score, design.ties))
