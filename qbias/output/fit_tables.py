"""The tables of a fit: one for each term, since terms differ in their units; then the tests."""

from dataclasses import replace

import numpy as np

from qbias.output.blocks import Column, Table
from qbias.output.numbers import MISSING, column, decimals, fixed, short
from qbias.results.fit import FitResult, FitRow

PERSISTENCE = "persistence"  # a key of a row's parts
_MOST_PREDICTIONS = 20
_WIDEST_COVARIANCE = 6
_STUDENT = "They use Student's t with d.f. degrees of freedom, as the standard error is estimated."
_PERSISTENCE = (
    "The bias includes the part from the predictors' persistence, which stands beside it."
)
_IN_FULL = "--json and --out give {}."


def fit_tables(result: FitResult) -> list[Table]:
    tables = [Table(term, _columns(rows, result)) for term, rows in result.by_term().items()]
    if not result.windows:
        centre = "estimate less its bias" if result.is_corrected else "estimate"
        note = f"The interval, and the p-value for a coefficient of zero, are for the {centre}."
        has_df = any(row.df for row in result.rows)
        notes = (note, _STUDENT) if has_df else (note,)
        tables[-1] = replace(tables[-1], notes=notes)
    if _has_persistence(result):
        tables[-1] = replace(tables[-1], notes=(_PERSISTENCE, *tables[-1].notes))
    further = [
        (result.identification, _identification),
        (result.equal_slopes, _equal_slopes),
        (result.covariance, _covariance),
        (result.residuals, _residuals),
        (result.predictions, _predictions),
    ]
    return tables + [table(result) for content, table in further if content]


def _has_persistence(result: FitResult) -> bool:
    return any(PERSISTENCE in row.parts for row in result.rows)


def _percent(result: FitResult) -> str:
    return f"{100 * result.level:g}%"


def _taus(taus: list[float | None]) -> list[Column]:
    """No column for a score that has no tau."""
    return [] if taus[0] is None else [Column("tau", list(map(short, taus)), latex=r"\tau")]


def _p_values(values: list[float | None]) -> Column:
    cells = [MISSING if p is None else "<0.001" if p < 0.001 else f"{p:.3f}" for p in values]
    return Column("p-value", cells)


def _columns(rows: list[FitRow], result: FitResult) -> list[Column]:
    places = decimals([row.estimate for row in rows], _four_digits([row.se for row in rows]))

    def figure(name: str, header: str | None = None) -> Column:
        return Column(header or name, [fixed(getattr(row, name), places) for row in rows])

    columns = [*_taus([row.tau for row in rows]), figure("estimate"), figure("se", "std. error")]
    if result.is_corrected:
        columns.append(figure("bias"))
        if _has_persistence(result):
            columns.append(
                Column(PERSISTENCE, [fixed(r.parts.get(PERSISTENCE), places) for r in rows])
            )
        columns.append(figure("corrected"))
    if result.windows:
        first, second = [row.mse_first for row in rows], [row.mse_second for row in rows]
        columns.append(Column("MSE to 1/n", column(first, _four_digits(first))))
        columns.append(Column("MSE to 1/n²", column(second, _four_digits(second))))
    else:
        columns += [figure(end, f"{_percent(result)} {end}") for end in ("low", "high")]
        columns.append(_p_values([row.p_value for row in rows]))
    if any(row.df for row in rows):
        columns.append(Column("d.f.", [fixed(row.df, 0) for row in rows]))
    if rows[0].q is not None:
        columns.append(figure("q"))
    return columns


def _identification(result: FitResult) -> Table:
    records = result.identification
    rows = result.by_term()[records[0].term]
    places = max(decimals([row.estimate for row in rows], [row.se for row in rows]), 0)

    def pieces(intervals: list[tuple[float | None, float | None]] | None) -> str:
        if not intervals:
            return MISSING if intervals is None else "empty"
        return ", ".join(
            f"{'-inf' if low is None else fixed(low, places)} to "
            f"{'inf' if high is None else fixed(high, places)}"
            for low, high in intervals
        )

    columns = [
        *_taus([each.tau for each in records]),
        Column("F near the fit", [fixed(each.strength, 1) for each in records]),
    ]
    if records[0].roots is not None:
        columns.append(Column("roots", [str(len(each.roots or ())) for each in records]))
    sets = [pieces(each.robust_set) for each in records]
    columns.append(Column(f"{_percent(result)} robust set", sets, numeric=False))
    note = "Chernozhukov and Hansen's confidence set stays valid however weak the instruments are."
    return Table(f"Identification of {records[0].term}", columns, (note,))


def _equal_slopes(result: FitResult) -> Table:
    tests = result.equal_slopes
    columns = [
        Column("test of", [test.term or "all slopes" for test in tests], numeric=False),
        Column("F", [f"{test.statistic:.2f}" for test in tests]),
        Column("degrees of freedom", [f"{test.df1}, {test.df2}" for test in tests]),
        _p_values([test.p_value for test in tests]),
    ]
    note = "A small p-value says that they differ. The test uses the uncorrected estimates."
    return Table("Are the slopes the same at every tau?", columns, (note,))


def _covariance(result: FitResult) -> Table:
    rows, matrix = result.rows[:_WIDEST_COVARIANCE], result.covariance[:_WIDEST_COVARIANCE]
    names = [f"({i}) {row.term}" for i, row in enumerate(rows, 1)]
    columns = [Column("term", names, numeric=False), *_taus([row.tau for row in rows])]
    for j in range(len(rows)):
        cells = [MISSING if line[j] is None else f"{line[j]:z.4g}" for line in matrix]
        columns.append(Column(f"({j + 1})", cells))
    is_cut = len(rows) < len(result.rows)
    notes = (_IN_FULL.format(f"all {len(result.rows)} rows"),) if is_cut else ()
    return Table("Covariance of the estimates", columns, notes)


def _residuals(result: FitResult) -> Table:
    names = "least", "lower quartile", "median", "upper quartile", "greatest"
    figures = np.array(
        [np.quantile(each.values, np.linspace(0, 1, 5)) for each in result.residuals]
    )
    places = decimals(figures.ravel().tolist())
    columns = _taus([each.tau for each in result.residuals])
    for name, values in zip(names, figures.T, strict=True):
        columns.append(Column(name, [fixed(value, places) for value in values]))
    return Table("Residuals of the uncorrected fit", columns, (_IN_FULL.format("each row's"),))


def _predictions(result: FitResult) -> Table:
    rows, level = result.predictions[:_MOST_PREDICTIONS], _percent(result)
    places = decimals([row.prediction for row in rows], _four_digits([row.se for row in rows]))
    columns = [Column("row", [str(row.row) for row in rows]), *_taus([row.tau for row in rows])]
    headers = {"prediction": "prediction", "se": "std. error"}
    for name, header in (headers | {end: f"{level} {end}" for end in ("low", "high")}).items():
        columns.append(Column(header, [fixed(getattr(row, name), places) for row in rows]))
    notes = ["The interval is for the true regression at that row, not for a new response."]
    if len(rows) < len(result.predictions):
        notes.append(_IN_FULL.format(f"all {len(result.predictions):,}"))
    return Table("Predictions", columns, tuple(notes))


def _four_digits(values: list[float | None]) -> list[float | None]:
    """The errors that make a column show four digits of these values."""
    return [value / 100 for value in values if value]
