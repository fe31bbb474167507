"""From an estimator's declaration to its solver."""

from typing import Any

import sympy as sp

from qnum.estimators import composite, instrumental, misreporting, roots
from qnum.estimators.base import Data, Solver
from qnum.solvers.iv.batch import MAX_K
from qnum.solvers.iv.inverse import MAX_ENDOGENOUS
from qsym.core.errors import choice
from qsym.model.estimators import Estimator, SolvedBy

SOLVERS: dict[str, type[Solver]] = {
    SolvedBy.ROOT: roots.Root,
    SolvedBy.LEAST_NORM: instrumental.LeastNorm,
    SolvedBy.INVERSE_QUANTILE: instrumental.InverseQuantile,
    SolvedBy.NEWTON_STEPS: instrumental.NewtonSteps,
    SolvedBy.COMPOSITE: composite.Composite,
    SolvedBy.LEAST_SQUARES: composite.LeastSquares,
    SolvedBy.PROBABILITY: misreporting.OnProbability,
    SolvedBy.INSTRUMENTED_PROBABILITY: misreporting.OnInstrumentedProbability,
    SolvedBy.REDUCED_FORM: misreporting.ReducedForm,
}

# By the number of coefficients, the rows up to which the exact search takes about a second at most,
# even with weak instruments or tied responses.
_ROWS_FOR_EXACT = {1: 100_000, 2: 50_000, 3: 10_000, 4: 1_000, 5: 200}


def iv_estimator_for(data: Data) -> str:
    """The exact search where it will finish or nothing else applies, and otherwise "iqr".

    >>> import numpy as np
    >>> W, Z = np.random.default_rng(0).normal(size=(2, 1, 500, 6))
    >>> iv_estimator_for(Data(W[..., 0], W, np.dstack([W[..., :5], Z[..., 0]])))
    'iqr'
    """
    n, k = data.W.shape[1:]
    is_only_way = data.endogenous.size > MAX_ENDOGENOUS and k <= MAX_K
    return "ivqr" if n <= _ROWS_FOR_EXACT.get(k, 0) or is_only_way else "iqr"


def solver_for(
    estimator: Estimator,
    tau: sp.Rational | None,
    options: Any = None,
    ties: str = "midpoint",
    workers: int = 1,
) -> Solver:
    """The estimator at one tau.

    >>> from qsym.model.estimators import read_estimator
    >>> solver = solver_for(read_estimator(score="0.25 - step(-u)"), None)
    >>> type(solver).__name__, solver.level
    ('Quantile', 0.25)
    """
    kind = SOLVERS[choice(estimator.solver, SOLVERS, "solver")]
    tau = tau if estimator.score.uses_tau else None
    score = estimator.score.at(tau)
    if kind is roots.Root and score.level is not None:
        kind = roots.Quantile
    level = float(score.level or tau or 0.5)
    return kind(estimator, tau, score, level, options, ties, workers)
