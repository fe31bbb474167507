"""What `fit` returns: its result as pandas objects, predictions and the plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from qbias.data.formula import Model
from qbias.output import csv
from qbias.results.base import Json
from qbias.results.fit import FitResult
from qbias.results.report import Report
from qnum.inference.settings import check_level
from qnum.solvers.arrays import numbers
from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import Floats


class FitReport(Report):
    """What `fit` found. Besides a `Report`'s forms it has a frame, predictions and a plot.

    `params`, `cov` and `conf_int()` are labelled by term, or with several taus by (tau, term).

    >>> import qbias
    >>> report = qbias.fit("engel", "foodexp ~ income", correction="none")
    >>> report.params.round(3).to_dict()
    {'intercept': 81.482, 'income': 0.56}
    >>> report.conf_int(level=0.9).loc["income"].round(3).to_dict()
    {'lower': 0.514, 'upper': 0.607}
    """

    def __init__(
        self,
        data: FitResult | Json,
        model: Model | None,
        W: Floats,
        covariances: Sequence[Floats | None] = (),
        index: pd.Index | None = None,
    ) -> None:
        self._fit = FitResult.model_validate(data)
        super().__init__(self._fit)
        self._model, self._W, self._covariances = model, W, covariances
        self._rows_used = index

    def _index(self) -> pd.Index:
        pairs = [(row.tau, row.term) for row in self._fit.rows]
        index = pd.MultiIndex.from_tuples(pairs, names=["tau", "term"])
        return index if len(pairs) > self._W.shape[1] else index.droplevel("tau")

    @property
    def params(self) -> pd.Series:
        """The corrected estimates; the raw ones where there is no correction.

        They are the centres of `conf_int()` and of the table's intervals. `tidy()` has both kinds.
        """
        rows = self._fit.rows
        values = [row.estimate if row.corrected is None else row.corrected for row in rows]
        return pd.Series(values, self._index(), dtype=float, name="params")

    @property
    def cov(self) -> pd.DataFrame:
        """The first-order covariance, which the raw and the corrected estimates share.

        It is NaN where there is no standard error, and across taus, where it is not estimated.
        """
        if self._fit.windows:
            raise ConditionError("a rolling fit's figures are means, which have no covariance")
        index, k = self._index(), self._W.shape[1]
        matrix = np.full((len(index), len(index)), np.nan)
        for i, block in enumerate(self._covariances):
            if block is not None:
                matrix[i * k : (i + 1) * k, i * k : (i + 1) * k] = block
        return pd.DataFrame(matrix, index, index)

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """`lower` and `upper`, normal intervals around `params`; by default at the fit's level."""
        level = self._fit.level if level is None else check_level(level)
        reach = ndtri((1 + level) / 2) * np.array([row.se for row in self._fit.rows], dtype=float)
        return pd.DataFrame({"lower": self.params - reach, "upper": self.params + reach})

    def summary(self) -> str:
        return repr(self)

    def tidy(self) -> pd.DataFrame:
        """One row for each tau and term; the bias's parts are the columns `<name>_part`."""
        rows = [
            row.model_dump(exclude_unset=True, exclude={"parts", "notes"})
            | {f"{name}_part": value for name, value in row.parts.items()}
            for row in self._fit.rows
        ]
        frame = pd.DataFrame(rows)
        return frame.astype({name: float for name in frame if name not in ("term", "n")})

    def predict(self, new: Any = None, *, corrected: bool = True) -> pd.DataFrame:
        """Fitted values, one column for each tau, for new data or else the rows that were used.

        They keep the data frame's index.
        """
        if new is None:
            W, index = self._W, self._rows_used
        elif self._model is None:
            W = np.atleast_2d(numbers(new, "the new rows"))
            index = new.index if isinstance(new, pd.DataFrame) else None
        else:
            W, index = self._model.regressors(new)
        if W.shape[1:] != self._W.shape[1:]:
            raise InputError(f"the new rows must have {self._W.shape[1]} columns")
        frame = self.tidy()
        corrected = corrected and self._fit.is_corrected
        if corrected and frame["corrected"].isna().any():
            raise InputError(
                "there is no correction at some tau (see the notes); pass corrected=False"
            )
        coefs = frame["corrected" if corrected else "estimate"].to_numpy().reshape(-1, W.shape[1])
        return pd.DataFrame(W @ coefs.T, index, pd.Index(frame["tau"].unique(), name="tau"))

    def _files(self) -> dict[str, bytes]:
        from qbias.output.plot import pictures, result_figure

        table = csv.table(self.tidy()).encode()
        return {"table.csv": table} | pictures(result_figure(self._fit, []), "coefficients")
