"""Finds the sheet of an xlsx workbook that holds the data."""

import io
from collections.abc import Collection
from zipfile import ZipFile

from qbias.data.footer import Row
from qbias.data.frames import plain_cell
from qbias.data.grid import header_score
from qbias.data.packed import check_size
from qsym.core.errors import InputError, option, quoted, suggestion


def read_sheets(raw: bytes, limit: int) -> dict[str, list[Row]]:
    import openpyxl

    file = io.BytesIO(raw)
    check_size(sum(member.file_size for member in ZipFile(file).infolist()), limit)
    sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers state them wrongly
    return {
        sheet.title: [(i, list(map(plain_cell, cells))) for i, cells in enumerate(sheet.values, 1)]
        for sheet in sheets
    }


def chosen_sheet(
    sheets: dict[str, list[Row]], wanted: Collection[str], name: str | None, header_row: int | None
) -> list[Row]:
    """The sheet that is named, or else the one that has the most of the wanted columns."""
    if name is not None:
        if name not in sheets:
            raise InputError(f"there is no sheet {quoted(name)}{suggestion(name, sheets)}")
        return sheets[name]
    matches = {name: header_score(rows, wanted, header_row)[0][0] for name, rows in sheets.items()}
    best = [name for name in sheets if matches[name] == max(matches.values())]
    if len(best) > 1 and matches[best[0]] > 0:
        raise InputError(
            f"the sheets {', '.join(map(quoted, best))} all have these columns; choose one "
            f"with {option('sheet')}"
        )
    return sheets[best[0]]
