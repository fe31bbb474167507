"""Numerical side of qbias: exact estimators, exact moments, simulation and verdicts."""

from qnum.exact.moments import exact_moments
from qnum.moments import Moments
from qnum.simulation.run import simulate
from qnum.solvers.quantile import QuantileBatch, QuantileFit, fit_quantile, fit_quantile_batch
from qnum.solvers.scored import ExpectileBatch, ExpectileFit, fit_expectile, fit_expectile_batch
from qnum.verdicts.questions import Verdict
from qnum.verdicts.verification import Verification, verify

__all__ = [
    "ExpectileBatch",
    "ExpectileFit",
    "Moments",
    "QuantileBatch",
    "QuantileFit",
    "Verdict",
    "Verification",
    "exact_moments",
    "fit_expectile",
    "fit_expectile_batch",
    "fit_quantile",
    "fit_quantile_batch",
    "simulate",
    "verify",
]
