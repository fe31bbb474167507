"""The exact estimator of a design, applied to a batch of samples."""

from collections.abc import Callable

import numpy as np

from qnum.estimators.base import Data, Fitted
from qnum.estimators.choice import solver_for
from qnum.simulation.sampling import Sample
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.model.iv import IVOptions
from qsym.moments.population import Population


def estimator_for(
    population: Population, rank: int | None, iv: IVOptions | None = None
) -> Callable[[Sample], Fitted]:
    """With a `rank` it is that order statistic. `iv` replaces the design's own options."""
    design = population.design
    if design.has_instruments and design.iv is None:
        raise ConditionError(
            "of the estimators with instruments, only the quantile ones are simulated"
        )
    solver = solver_for(design.estimator, population.target.tau, iv or design.iv, design.ties)
    solver = solver.in_design(population)

    def estimate(sample: Sample) -> Fitted:
        data = Data(sample.y, sample.X, sample.Z)
        if rank is not None:
            return Fitted(data, solver, order_statistic(sample.y, rank, 0.0))
        if design.quantile_type is not None:
            first, weight = design.sample_quantile.place(sample.y.shape[1], solver.score.level)
            return Fitted(data, solver, order_statistic(sample.y, first, float(weight)))
        return solver.fit(data)

    return estimate


def order_statistic(y: Floats, rank: int, weight: float) -> Floats:
    """Of each row of y, as a column: that of this rank, moved by `weight` toward the next."""
    if weight == 0:
        return np.partition(y, rank - 1)[:, rank - 1 : rank]
    return np.partition(y, [rank - 1, rank])[:, rank - 1 : rank + 1] @ [[1 - weight], [weight]]
