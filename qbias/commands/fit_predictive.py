"""A predictive regression: whether its bias takes in the part from persistent predictors."""

from dataclasses import replace

import numpy as np

from qbias.data.formula import Arrays
from qbias.study.fit_settings import FitStudy
from qnum.estimators.base import Data, Solver
from qnum.inference import persistence
from qnum.inference.settings import Settings
from qsym.results.small_n import FEW_SPANS

_OVERLAP = (
    "Beyond a horizon of one the errors may overlap. That adds some bias beyond the part from "
    "persistent predictors, and variance that standard errors for independent rows leave out."
)
_NEAR_UNIT_ROOT = (
    "The predictors' largest root, {root:.3f}, is too near one for {n:,} rows. The bias from their "
    "persistence is then only roughly estimated, and the intervals may cover too seldom."
)
_INDEPENDENT_MSE = "The MSE's second-order term is that of independent rows."


def as_predictive(
    data: Data, settings: Settings, study: FitStudy, arrays: Arrays, solver: Solver
) -> tuple[Data, Settings, list[str]]:
    """With the rows' periods and the horizon, where the part applies; and the notes on it."""
    if not study.horizon:
        assumed = (
            "The formulas assume independent rows; --horizon allows for persistent predictors."
        )
        return data, settings, [assumed] if study.window else []
    notes = [_OVERLAP] if study.horizon > 1 else []
    if study.window:
        notes.append(_INDEPENDENT_MSE)
    if not np.ptp(arrays.W, axis=0).any():
        return data, settings, notes
    n = study.window or len(arrays.y)
    cause = persistence.obstacle(data, solver, study.horizon, n)
    if settings.correction == "none":
        cause = "no correction is made"
    if cause is None:
        timed = replace(data, periods=persistence.periods_of(arrays.rows, study.horizon)[None])
        dynamics = persistence.Dynamics(timed, study.horizon)
        cause = None if study.window else dynamics.obstacle()  # each window has its own VAR
    if cause is not None:
        return data, settings, [f"In this fit, {persistence.left_out(cause)}.", *notes]
    if n * (1 - (root := dynamics.root[0])) < FEW_SPANS:
        notes.insert(0, _NEAR_UNIT_ROOT.format(root=root, n=n))
    return timed, replace(settings, horizon=study.horizon), notes
