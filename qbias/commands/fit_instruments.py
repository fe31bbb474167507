"""A fit with instruments: the choice of its estimator, and the record of their strength."""

from dataclasses import replace

import numpy as np

from qbias.results.fit import FitResult, Identified
from qbias.study.fit_settings import FitStudy
from qnum.estimators.base import Data, Solver
from qnum.estimators.instrumental import InverseQuantile, LeastNorm
from qnum.inference.analysis import Analysis
from qnum.inference.identification import first_stage, first_stage_notes
from qnum.solvers.iv.batch import MAX_K
from qnum.solvers.iv.inverse import MAX_ENDOGENOUS
from qsym.core.errors import option
from qsym.model.estimators import ESTIMATORS, Estimator, SolvedBy

PATIENCE = 20.0  # seconds at one tau, for an exact search that nobody asked for


def leaves_choice_open(study: FitStudy, estimator: Estimator) -> bool:
    """Whether the exact search is only the default: neither it nor an option of its was named."""
    is_named = study.estimator or any(dict(study).get(key) is not None for key in estimator.options)
    return estimator.solver is SolvedBy.LEAST_NORM and not is_named


def as_inverse(study: FitStudy, estimator: Estimator) -> Estimator:
    """A user's own quantile score keeps its name and its level."""
    if study.score is None:
        return ESTIMATORS["iqr"]
    return replace(ESTIMATORS["iqr"], name=estimator.name, psi=estimator.psi)


def with_patience(solver: Solver, data: Data) -> Solver:
    """The search may give up only where inverse quantile regression can take over."""
    assert isinstance(solver, LeastNorm)
    return replace(solver, patience=PATIENCE) if data.endogenous.size <= MAX_ENDOGENOUS else solver


def inverse_note(data: Data, unfinished: str | None) -> str:
    """Why the default was not the exact search, which may have begun and been left `unfinished`."""
    n, k = data.W.shape[1:]
    start = "Inverse quantile regression, which proves no optimum, was used: "
    if k > MAX_K:
        return f"{start}the exact search takes at most {MAX_K} coefficients, and there are {k}."
    cause = unfinished or f"the exact search may be slow with {k} coefficients and {n:,} rows"
    return f"{start}{cause}. {option('estimator', 'ivqr')} asks for it all the same."


def with_identification(
    result: FitResult, data: Data, solver: Solver, terms: list[str], analyses: list[Analysis]
) -> FitResult:
    if not (isinstance(solver, LeastNorm | InverseQuantile) and data.endogenous.size):
        return result
    strength, kind = first_stage(data)
    notes = first_stage_notes(strength, kind)
    if data.endogenous.size > 1:
        notes.append("The robust confidence set is only for one endogenous regressor.")
    records = [
        Identified(
            tau=solver.level if each.tau is None else each.tau,
            term=terms[found.column],
            strength=_finite(found.strength),
            roots=found.roots,
            robust_set=_ends(found.confidence_set),
        )
        for each in analyses
        if (found := each.identification)
    ]
    return result.having(
        design=result.design | {"First-stage F": f"{strength:.3g} ({kind})"},
        notes=[*result.notes, *notes],
        first_stage_f=_finite(strength),
        identification=records,
    )


def _ends(
    pieces: list[tuple[float, float]] | None,
) -> list[tuple[float | None, float | None]] | None:
    return None if pieces is None else [(_finite(low), _finite(high)) for low, high in pieces]


def _finite(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None
