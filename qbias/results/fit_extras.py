"""The parts of a fit's result that are large, and so are there only when asked for."""

from typing import Any

import numpy as np

from qbias.data.table import Table
from qbias.results.fit import FitResult, Prediction, Residuals
from qbias.results.fit_report import FitReport
from qbias.study.fit_settings import FitStudy
from qsym.core.symbols import Floats


def with_extras(
    result: FitResult, report: FitReport, study: FitStudy, rows: np.ndarray, new: Table | None
) -> FitResult:
    """`rows` number the rows used. `new` has the rows at which to predict."""
    taus = list(dict.fromkeys(row.tau for row in result.rows))
    if study.covariance:
        result = result.having(covariance=_nullable(report.cov.to_numpy()))
    if study.residuals:
        residuals = [
            Residuals(tau=tau, rows=rows.tolist(), values=values.tolist())
            for tau, values in zip(taus, report.residuals().to_numpy().T, strict=True)
        ]
        result = result.having(residuals=residuals)
    if new is None:
        return result
    is_corrected = all(row.corrected is not None for row in result.rows)
    if not is_corrected:
        result = result.noting("The predictions are uncorrected, since a tau has no correction.")
    figures = report.predict_intervals(new, corrected=is_corrected).to_numpy()
    by_row = _nullable(figures.reshape(len(figures), len(taus), -1))
    predictions = [
        Prediction(row=row, tau=tau, prediction=centre, se=se, low=low, high=high)
        for row, by_tau in zip(new.index.tolist(), by_row, strict=True)
        for tau, (centre, se, low, high) in zip(taus, by_tau, strict=True)
    ]
    return result.having(predictions=predictions)


def _nullable(values: Floats) -> list[Any]:
    return np.where(np.isfinite(values), values, None).tolist()  # type: ignore[call-overload]
