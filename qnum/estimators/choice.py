"""From an estimator's declaration to its solver."""

from typing import Any

import sympy as sp

from qnum.estimators import composite, instrumental, misreporting, roots
from qnum.estimators.base import Solver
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
