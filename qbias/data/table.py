"""Opens a data file of any kind, and hands out its columns one at a time."""

import datetime
import io
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import pandas as pd

from qbias.data import grid as grids
from qbias.data.cells import decimal_evidence, read_column
from qbias.data.rows import Account
from qbias.files import decode, read_bytes
from qsym.core.errors import InputError, naming, option, quoted, suggestion

MAX_BYTES = 2 * 2**30


@dataclass(frozen=True)
class Reading:
    """What settles a file that is ambiguous. Each has a flag of the same name."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    na: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark is . or , and not {quoted(self.decimal)}")


class Table:
    """Raw cells, indexed by their row in the file. A column is read only when it is used."""

    def __init__(
        self,
        cells: pd.DataFrame,
        reading: Reading,
        separator: str | None = None,
        notes: Collection[str] = (),
        labels: pd.Index | None = None,
    ) -> None:
        self._cells, self.reading, self._separator = cells, reading, separator
        self.names = [grids.clean_name(name) for name in cells.columns]
        self.index, self.account = cells.index, Account(notes=list(notes))
        self._labels = pd.RangeIndex(len(cells)) if labels is None else labels

    def labels_of(self, rows: pd.Index) -> pd.Index:
        """These rows in the data frame's own index. A file's rows count from 0."""
        return self._labels[self.index.get_indexer(rows)]

    def groups(self, name: str) -> pd.Series:
        """A number for each distinct value of a column, and NaN where it has none."""
        codes = pd.Series(pd.factorize(self.column(name))[0], self.index, dtype=float)
        return codes.where(codes >= 0)

    def column(self, name: str) -> pd.Series:
        name = grids.clean_name(name)
        places = [j for j, each in enumerate(self.names) if each == name]
        if not places:
            raise InputError(
                "the data have no column "
                f"{quoted(name)}{suggestion(name, filter(None, self.names))}"
            )
        if len(places) > 1:
            raise InputError(f"the data have {len(places)} columns named {quoted(name)}")
        cells = self._cells.iloc[:, places[0]]
        return read_column(
            name, cells, self.reading.na, self.reading.decimal, lambda: self._usual_decimal
        )

    @cached_property
    def _usual_decimal(self) -> str | None:
        """The file's decimal mark; "?" if a point is merely likely, and None if it is open."""
        marks = set().union(
            *(decimal_evidence(column) for _, column in self._cells.head(2000).items())
        )
        if len(marks) == 1:
            return marks.pop()
        return None if marks or self._separator == ";" else "?"


def from_frame(frame: Any, reading: Reading) -> Table:
    try:
        cells = pd.DataFrame(frame)
    except (TypeError, ValueError):
        raise InputError(
            "the data must be a file's path, a data frame, or columns by name"
        ) from None
    labels = cells.index
    if any(name is not None and name not in cells.columns for name in cells.index.names):
        cells = cells.reset_index()
    return Table(cells.set_axis(pd.RangeIndex(1, len(cells) + 1)), reading, labels=labels)


def from_file(path: Path, wanted: Collection[str], reading: Reading) -> Table:
    """The kind of file is told from its first bytes, not its name."""
    raw = read_bytes(path, MAX_BYTES)
    with naming(path):
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError("it is an old or protected Excel file; save it as xlsx or CSV")
        if raw.startswith(b"PAR1"):
            return from_frame(_opened("Parquet", pd.read_parquet, raw), reading)
        if raw.startswith(b"<stata_dta>") or (path.suffix.lower() == ".dta" and b"\0" in raw[:200]):
            return from_frame(_opened("Stata", pd.read_stata, raw), reading)
        if raw.startswith(b"PK\x03\x04"):
            grid, notes = _sheet(_opened("xlsx", _sheets, raw), wanted, reading), list[str]()
        else:
            text, notes = _decoded(raw, reading.encoding)
            grid = grids.from_text(text, wanted, reading.separator, reading.header_row)
    width = len(grid.names)
    rows = [
        cells if len(cells) == width else [*cells, *[None] * width][:width]
        for _, cells in grid.rows
    ]
    cells = pd.DataFrame(
        rows, index=[number for number, _ in grid.rows], columns=grid.names, dtype=object
    )
    return Table(cells, reading, grid.separator, [*notes, *grid.notes])


def _decoded(raw: bytes, encoding: str | None) -> tuple[str, list[str]]:
    try:
        return decode(raw, encoding), []
    except InputError:
        if encoding is not None:
            raise
    # Digits are the same in every code page, so a wrong guess can only garble names and labels.
    return decode(raw, "cp1252" if not set(raw) & {0x81, 0x8D, 0x8F, 0x90, 0x9D} else "latin-1"), [
        "The file is not UTF-8, and was read as Western European text; --encoding names another."
    ]


def _opened(kind: str, read: Any, raw: bytes) -> Any:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and labels, which are not used
            return read(io.BytesIO(raw))
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"it cannot be read as {kind} ({type(error).__name__}: {error})") from None


def _sheets(file: io.BytesIO) -> dict[str, list[grids.Row]]:
    import openpyxl

    def plain(value: Any) -> Any:
        return (
            value.isoformat().removesuffix("T00:00:00")
            if isinstance(value, datetime.date)
            else value
        )

    if sum(member.file_size for member in ZipFile(file).infolist()) > MAX_BYTES:
        raise InputError(f"unpacked, it is too large: the limit is {MAX_BYTES // 2**20:,} MB")
    sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # some writers state them wrongly
    return {
        sheet.title: [(i, list(map(plain, cells))) for i, cells in enumerate(sheet.values, 1)]
        for sheet in sheets
    }


def _sheet(
    sheets: dict[str, list[grids.Row]], wanted: Collection[str], reading: Reading
) -> grids.Grid:
    if reading.sheet is not None and reading.sheet not in sheets:
        raise InputError(
            f"there is no sheet {quoted(reading.sheet)}{suggestion(reading.sheet, sheets)}"
        )
    matches = {
        name: grids.header_score(rows, wanted, reading.header_row)[0][0]
        for name, rows in sheets.items()
    }
    best = (
        [reading.sheet]
        if reading.sheet
        else [name for name in sheets if matches[name] == max(matches.values())]
    )
    if len(best) > 1 and matches[best[0]] > 0:
        raise InputError(
            f"the sheets {', '.join(map(quoted, best))} all have these columns; choose one "
            f"with {option('sheet')}"
        )
    return grids.from_rows(sheets[best[0]], wanted, reading.header_row)
