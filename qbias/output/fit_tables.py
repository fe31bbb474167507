"""The tables of a fit: one for each term, since terms differ in their units."""

from dataclasses import replace

from qbias.output.blocks import Column, Table
from qbias.output.numbers import column, decimals, fixed, short
from qbias.results.fit import FitResult, FitRow


def fit_tables(result: FitResult) -> list[Table]:
    tables = [Table(term, _columns(rows, result)) for term, rows in result.by_term().items()]
    if result.windows:
        return tables
    centre = "corrected estimate" if result.is_corrected else "estimate"
    note = f"Low and high bound the {result.level:.0%} interval around the {centre}."
    return [*tables[:-1], replace(tables[-1], notes=(note,))]


def _columns(rows: list[FitRow], result: FitResult) -> list[Column]:
    places = decimals([row.estimate for row in rows], _four_digits([row.se for row in rows]))

    def figure(name: str, header: str | None = None) -> Column:
        return Column(header or name, [fixed(getattr(row, name), places) for row in rows])

    columns = [figure("estimate"), figure("se", "s.e.")]
    if rows[0].tau is not None:
        columns.insert(0, Column("tau", [short(row.tau) for row in rows], latex=r"\tau"))
    if result.is_corrected:
        columns += [figure("bias"), figure("corrected")]
    if result.windows:
        first, second = [row.mse_first for row in rows], [row.mse_second for row in rows]
        columns.append(Column("MSE to 1/n", column(first, _four_digits(first))))
        columns.append(Column("MSE to 1/n²", column(second, _four_digits(second))))
    else:
        columns += [figure("low"), figure("high")]
    if rows[0].q is not None:
        columns.append(figure("q"))
    return columns


def _four_digits(values: list[float | None]) -> list[float | None]:
    """The errors that make a column show four digits of these values."""
    return [value / 100 for value in values if value]
