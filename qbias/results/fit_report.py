"""What `fit` returns: its result as pandas objects, predictions and the plot."""

import warnings
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from qbias.data.formula import Model
from qbias.output import csv
from qbias.output.fit_frames import fit_frames
from qbias.results.base import Json
from qbias.results.fit import FitResult
from qbias.results.report import Report
from qnum.inference import intervals
from qnum.inference.settings import check_level
from qnum.solvers.arrays import numbers
from qsym.core.errors import ConditionError, InputError, QbiasWarning
from qsym.core.symbols import Floats


class FitReport(Report):
    """What `fit` found. Besides a `Report`'s forms it has a frame, predictions and a plot.

    `params`, `pvalues`, `cov` and `conf_int()` are labelled by term, or with several taus by
    (tau, term).

    >>> import qbias
    >>> report = qbias.fit("engel", "foodexp ~ income", correction="none")
    >>> report.params.round(3).to_dict()
    {'intercept': 81.482, 'income': 0.56}
    >>> report.conf_int(level=0.9).loc["income"].round(2).to_dict()
    {'lower': 0.51, 'upper': 0.61}
    """

    def __init__(
        self,
        data: FitResult | Json,
        model: Model | None,
        W: Floats,
        covariances: Sequence[Floats | None] = (),
        index: pd.Index | None = None,
        *,
        y: Floats | None = None,
        joint: Floats | None = None,
    ) -> None:
        self._fit = FitResult.model_validate(data)
        super().__init__(self._fit)
        self._model, self._W, self._covariances = model, W, covariances
        self._rows_used, self._y, self._joint = index, y, joint

    def _figures(self, name: str) -> Floats:
        """taus by k."""
        values = np.array([getattr(row, name) for row in self._fit.rows], dtype=float)
        return values.reshape(-1, self._W.shape[1])

    def _df(self) -> Floats:
        return np.nan_to_num(self._figures("df"), nan=np.inf)

    def _taus(self) -> pd.Index:
        return pd.Index(self._figures("tau")[:, 0], name="tau")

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
    def pvalues(self) -> pd.Series:
        """Two-sided, for a coefficient of zero. They agree with `conf_int()`."""
        return pd.Series(self._figures("p_value").ravel(), self._index(), name="pvalues")

    @property
    def equal_slopes(self) -> pd.DataFrame:
        """F tests that the slopes are the same at every tau: "all" together, then each alone."""
        if not self._fit.equal_slopes:
            raise ConditionError(
                "a test of equal slopes needs an intercept, a slope, and standard errors at "
                "several taus"
            )
        frame = pd.DataFrame(test.model_dump() for test in self._fit.equal_slopes)
        return frame.fillna({"term": "all"}).set_index("term")

    @property
    def cov(self) -> pd.DataFrame:
        """The first-order covariance, which the raw and the corrected estimates share.

        It spans the taus, and is NaN where there is no standard error.
        """
        if self._fit.windows:
            raise ConditionError("a rolling fit's figures are means, which have no covariance")
        index, k = self._index(), self._W.shape[1]
        if self._joint is not None:
            return pd.DataFrame(self._joint, index, index, copy=True)
        matrix = np.full((len(index), len(index)), np.nan)
        for i, block in enumerate(self._covariances):
            if block is not None:
                matrix[i * k : (i + 1) * k, i * k : (i + 1) * k] = block
        return pd.DataFrame(matrix, index, index)

    def _level(self, level: float | None) -> float:
        return self._fit.level if level is None else check_level(level)

    def conf_int(self, level: float | None = None) -> pd.DataFrame:
        """`lower` and `upper`, the intervals around `params`; by default at the fit's level."""
        reach = intervals.half_width(self._figures("se"), self._df(), self._level(level)).ravel()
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
        W, index = self._regressors(new)
        return pd.DataFrame(W @ self._coefficients(corrected).T, index, self._taus())

    def predict_intervals(
        self, new: Any = None, *, level: float | None = None, corrected: bool = True
    ) -> pd.DataFrame:
        """`prediction`, `se`, `lower` and `upper`; with several taus, columns by (tau, figure).

        The interval is for the true quantile at the row's regressors, not for a new response.

        >>> import qbias
        >>> report = qbias.fit("engel", "foodexp ~ income", correction="none")
        >>> report.predict_intervals({"income": [1000]})[["prediction", "se"]].round(1).to_numpy()
        array([[641.7,  11.1]])
        """
        W, index = self._regressors(new)
        frames, unknown = [], np.full((W.shape[1],) * 2, np.nan)
        figures = self._coefficients(corrected), self._df()
        for coef, df, block in zip_longest(*figures, self._covariances):
            se, df = intervals.of_predictions(W, unknown if block is None else block, df)
            centre, reach = W @ coef, intervals.half_width(se, df, self._level(level))
            ends = {"lower": centre - reach, "upper": centre + reach}
            frames.append(pd.DataFrame({"prediction": centre, "se": se} | ends, index))
        return frames[0] if len(frames) == 1 else pd.concat(frames, axis=1, keys=self._taus())

    def residuals(self, *, corrected: bool = False) -> pd.DataFrame:
        """The response less the fit, unweighted: one column for each tau, by the data's index.

        By default they are those of the uncorrected fit, of which a share tau is negative.
        """
        if self._y is None:
            raise ConditionError("this report was made without the response")
        return self.predict(corrected=corrected).rsub(self._y, axis=0)

    def _regressors(self, new: Any) -> tuple[Floats, pd.Index | None]:
        if new is None:
            return self._W, self._rows_used
        if self._model is not None:
            return self._model.regressors(new)
        W = np.atleast_2d(numbers(new, "the new rows"))
        if W.shape[1:] != self._W.shape[1:]:
            raise InputError(f"the new rows must have {self._W.shape[1]} columns")
        return W, new.index if isinstance(new, pd.DataFrame) else None

    def _coefficients(self, corrected: bool) -> Floats:
        coefs = self._figures("corrected" if corrected and self._fit.is_corrected else "estimate")
        if np.isnan(coefs).any() and self._fit.correction == "guarded":
            message = "the correction was withheld at some tau, where the raw estimates are used"
            warnings.warn(message, QbiasWarning, stacklevel=3)
            coefs = np.where(np.isnan(coefs), self._figures("estimate"), coefs)
        if np.isnan(coefs).any():
            raise InputError(
                "there is no correction at some tau (see the notes); pass corrected=False"
            )
        return coefs

    def _files(self) -> dict[str, bytes]:
        from qbias.output.plot import pictures, result_figure

        tables = {"table": self.tidy()} | fit_frames(self._fit)
        files = {f"{name}.csv": csv.table(frame).encode() for name, frame in tables.items()}
        return files | pictures(result_figure(self._fit, []), "coefficients")
