"""The result of a fit: its JSON, a tidy frame, predictions and the plot."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qbias.data.formula import Arrays, Model
from qbias.data.table import Reading, from_frame
from qbias.output import csv, fit_plot
from qbias.results.fit import FitResult
from qbias.results.records import Record, finite
from qbias.results.report import Report, envelope
from qbias.study.fit_settings import FitStudy
from qnum.inference.analysis import Analysis
from qnum.inference.fitted import Estimator
from qnum.inference.rolling import Rolling
from qnum.inference.settings import Settings
from qnum.solvers.arrays import numbers
from qsym.core.errors import InputError
from qsym.core.symbols import Floats

_INDEPENDENCE = (
    "The formulas assume independent rows. A persistent predictor or overlapping horizons add "
    "bias and variance that they leave out."
)


def _entry(values: Floats | None, j: int) -> float | None:
    return None if values is None else finite(values[j])


def _rows(analysis: Analysis, terms: list[str], n: int, level: float) -> list[Record]:
    estimate, se, bias = analysis.estimate, analysis.se, analysis.bias
    corrected = None if bias is None else estimate - bias
    centre = estimate if corrected is None else corrected
    low, high = (
        None if se is None else centre + sign * ndtri((1 + level) / 2) * se for sign in (-1, 1)
    )
    figures = {
        "estimate": estimate,
        "se": se,
        "bias": bias,
        "corrected": corrected,
        "low": low,
        "high": high,
    }
    return [
        {"tau": analysis.tau, "n": n, "term": term}
        | {name: _entry(values, j) for name, values in (figures | analysis.more).items()}
        | {"parts": {name: _entry(part, j) for name, part in analysis.parts.items()}}
        | {"notes": [f"At tau = {analysis.tau:g}, {note}." for note in analysis.notes]}
        for j, term in enumerate(terms)
    ]


def fit_data(
    study: FitStudy,
    arrays: Arrays,
    estimator: Estimator,
    settings: Settings,
    analyses: list[Analysis],
    windows: list[Rolling],
) -> Record:
    n, notes = len(arrays.y), list(arrays.notes)
    summary = {
        "Data": Path(study.data).name if isinstance(study.data, str | Path) else None,
        "Formula": study.formula and " ".join(study.formula.split()),
        "Subset": study.subset,
        "Estimator": estimator.name + f", norm {estimator.norm:g}" * (estimator.name == "ivqr"),
        "Correction": settings.correction,
        "Error": settings.law and settings.law.text,
        "Standard errors": settings.se,
        "Horizon": study.horizon and str(study.horizon),
        "Window": study.window
        and f"{study.window} rows; the figures are means over {n - study.window + 1} windows",
        "Rows": f"{n:,} used, {arrays.dropped:,} dropped",
    }
    notes += [_INDEPENDENCE] * bool(study.horizon or study.window)
    if windows and estimator.name == "qr" and settings.law is None:
        notes.append(
            "The two MSEs take the error as normal, with a linear scale; --error names another law."
        )
    data = envelope(
        "fit", study.title, {key: value for key, value in summary.items() if value}, notes
    )
    data["rows"] = [
        row
        for each in analyses
        for row in _rows(each, arrays.terms, study.window or n, settings.level)
    ]
    data |= {"n_used": n, "n_dropped": arrays.dropped, "level": settings.level}
    data |= {"estimator": estimator.name, "correction": settings.correction, "se": settings.se}
    if windows:
        data["last_rows"] = arrays.rows[(study.window or 1) - 1 :].tolist()
        data["windows"] = [
            {"tau": each.mean.tau, "term": term}
            | {
                name: [_entry(row, j) for row in each.windows[name]]
                for name in ("estimate", "se", "bias")
            }
            for each in windows
            for j, term in enumerate(arrays.terms)
        ]
    return data


class FitReport(Report):
    """What `fit` found. Besides a `Report`'s forms it has a frame, predictions and a plot."""

    def __init__(self, data: Record, model: Model | None, W: Floats) -> None:
        super().__init__(data)
        self._model, self._W = model, W

    def summary(self) -> str:
        return repr(self)

    def tidy(self) -> pd.DataFrame:
        """One row for each tau and term; the bias's parts are the columns `<name>_part`."""
        rows = [
            {key: value for key, value in row.items() if key not in ("parts", "notes")}
            | {f"{name}_part": value for name, value in row["parts"].items()}
            for row in self.rows
        ]
        frame = pd.DataFrame(rows)
        return frame.astype({name: float for name in frame if name not in ("term", "n")})

    def predict(self, new: Any = None, *, corrected: bool = True) -> pd.DataFrame:
        """Fitted values, one column for each tau, for new data or else the rows that were used."""
        if new is None:
            W = self._W
        elif self._model is None:
            W = np.atleast_2d(numbers(new, "the new rows"))
        else:
            W = self._model.regressors(from_frame(new, Reading()))
        if W.shape[1:] != self._W.shape[1:]:
            raise InputError(f"the new rows must have {self._W.shape[1]} columns")
        frame = self.tidy()
        corrected = corrected and self.data["correction"] != "none"
        if corrected and frame["corrected"].isna().any():
            raise InputError(
                "there is no correction at some tau (see the notes); pass corrected=False"
            )
        coefs = frame["corrected" if corrected else "estimate"].to_numpy().reshape(-1, W.shape[1])
        index = new.index if isinstance(new, pd.DataFrame) else None
        return pd.DataFrame(W @ coefs.T, index, pd.Index(frame["tau"].unique(), name="tau"))

    def plot(self) -> Any:
        """A matplotlib figure: the coefficients across tau with intervals, and the bias's parts."""
        return fit_plot.figure(FitResult.model_validate(self.data))

    def _files(self) -> dict[str, bytes]:
        from qbias.output.plot import pictures

        return {"table.csv": csv.table(self.tidy()).encode()} | pictures(
            self.plot(), "coefficients"
        )
