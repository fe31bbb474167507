"""Numerical side of qbias: exact estimators, exact moments, simulation and verdicts."""

from qnum.estimators.misreporting import ProbitFit, fit_partial_probit
from qnum.exact.moments import exact_moments
from qnum.models.simulation import simulate
from qnum.models.verification import Verification, verify
from qnum.moments import Moments
from qnum.solvers.iv.batch import IVBatch, fit_ivqr_batch
from qnum.solvers.iv.exact import IVFit, fit_ivqr
from qnum.solvers.iv.inverse import fit_inverse_quantile
from qnum.solvers.iv.stepped import IVEstimate, fit_2sls, fit_ivqr_newton, fit_ivqr_symmetric
from qnum.solvers.quantile import QuantileBatch, QuantileFit, fit_quantile, fit_quantile_batch
from qnum.solvers.scored import ExpectileBatch, ExpectileFit, fit_expectile, fit_expectile_batch
from qsym.claims.verdict import Verdict

__all__ = [
    "ExpectileBatch",
    "ExpectileFit",
    "IVBatch",
    "IVEstimate",
    "IVFit",
    "Moments",
    "ProbitFit",
    "QuantileBatch",
    "QuantileFit",
    "Verdict",
    "Verification",
    "exact_moments",
    "fit_2sls",
    "fit_expectile",
    "fit_expectile_batch",
    "fit_inverse_quantile",
    "fit_ivqr",
    "fit_ivqr_batch",
    "fit_ivqr_newton",
    "fit_ivqr_symmetric",
    "fit_partial_probit",
    "fit_quantile",
    "fit_quantile_batch",
    "simulate",
    "verify",
]
