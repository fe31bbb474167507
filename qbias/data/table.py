"""Opens a data file of any kind, and hands out its columns one at a time."""

import io
import re
import sys
import warnings
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from qbias.data import grid as grids
from qbias.data.cells import CellReader, decimal_evidence, tidied
from qbias.data.frames import as_pandas, plain_column
from qbias.data.packed import unpacked
from qbias.data.rows import Account, counted
from qbias.data.stata import ValueLabels, labelled, read_stata
from qbias.data.workbook import chosen_sheet, read_sheets
from qbias.files import decode, read_bytes, read_stream
from qsym.core.errors import InputError, naming, option, quoted, suggestion

MAX_BYTES = 2 * 2**30

_EXACT_WHOLE = 2.0**53
_TRUTH = {"true": 1.0, "false": 0.0}
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": "an old or protected Excel file; save it as xlsx or CSV",
    rb"\$FL[23]@": "an SPSS file; save it as Stata, xlsx or CSV",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file; save it as Stata, xlsx or CSV",
    rb"(RD[XA][23]\n)?X\n\0\0\0": "one of R's own files; save it with write.csv",
    rb'\s*(\[\s*)?\{\s*"': "JSON; save it as CSV, or pass a data frame from Python",
    rb"\s*<(\?xml|html|!DOCTYPE|table)": "a web page or XML; save it as xlsx or CSV",
}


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
    """Raw cells, indexed by their row in the file. A column is read only when it is used.

    `account` holds the rows that the file's reader left out. `frame_index` is a data frame's own.
    """

    def __init__(
        self,
        cells: pd.DataFrame,
        reading: Reading,
        *,
        separator: str | None = None,
        account: Account | None = None,
        frame_index: pd.Index | None = None,
        value_labels: Mapping[str, ValueLabels] | None = None,
    ) -> None:
        self.reading, self.index, self.account = reading, cells.index, account or Account()
        self.names = [grids.clean_name(name) for name in cells.columns]
        self._cells, self._separator, self._value_labels = cells, separator, value_labels or {}
        self._frame_index = pd.RangeIndex(len(cells)) if frame_index is None else frame_index
        self._reader = CellReader(
            reading.na, reading.decimal, lambda: self._usual_decimal, self.account
        )
        self._columns: dict[tuple[str, bool], pd.Series] = {}

    def frame_index(self, rows: pd.Index) -> pd.Index:
        """These rows in the data frame's own index. A file's rows count from 0."""
        return self._frame_index[self.index.get_indexer(rows)]

    def column(self, name: str) -> pd.Series:
        """Floats, dates or labels. Stata's codes are labels only if every one of them has one."""
        values, labels = self._read(name), self._value_labels.get(name)
        if labels and values.dropna().isin(labels).all():
            return labelled(values, labels)
        return self.numbers(name) if labels else values

    def numbers(self, name: str) -> pd.Series:
        """The numbers behind a column's labels, or TRUE as 1; its labels if there are none."""
        values, labels = self._read(name), self._value_labels.get(name)
        if labels and len(coded := values[values.isin(labels)]) < values.count():
            self._note_labels(name, coded, labels)
        if isinstance(values.dtype, pd.CategoricalDtype):
            is_coded = pd.api.types.is_numeric_dtype(values.cat.categories)
            return values.astype(float) if is_coded else values
        if values.dtype == object and values.dropna().str.lower().isin(_TRUTH).all():
            return values.str.lower().map(_TRUTH).astype(float)
        return values

    def labels(self, name: str) -> pd.Series:
        """A column as categories: with Stata's labels, and with any text among its numbers."""
        values, labels = self._read(name, as_labels=True), self._value_labels.get(name)
        return labelled(values, labels) if labels else values

    def groups(self, name: str) -> pd.Series:
        """A number for each distinct cell of a column, and NaN where it has none."""
        # The cells themselves are compared, since long ids can round to one float.
        known, cells = self._read(name, as_labels=True).notna(), self._raw(name)
        cells = cells[known] if pd.api.types.is_numeric_dtype(cells) else tidied(cells[known])
        return pd.Series(pd.factorize(cells)[0], cells.index, dtype=float).reindex(self.index)

    def _raw(self, name: str) -> pd.Series:
        name = grids.clean_name(name)
        places = [j for j, each in enumerate(self.names) if each == name]
        if not places:
            hint = _other_notation(name, self.names) or suggestion(name, filter(None, self.names))
            raise InputError(f"the data have no column {quoted(name)}{hint}")
        if len(places) > 1:
            raise InputError(f"the data have {len(places)} columns named {quoted(name)}")
        return self._cells.iloc[:, places[0]]

    def _read(self, name: str, as_labels: bool = False) -> pd.Series:
        if (name, as_labels) not in self._columns:
            cells = self._raw(name)
            values = self._reader.read(name, plain_column(cells), as_labels)
            if values.dtype == float and (as_labels or (values.abs() >= _EXACT_WHOLE).any()):
                values = self._kept_apart(name, cells, values, as_labels)
            if labels := self._value_labels.get(name):
                values = values.mask(self._reader.is_marked(values.map(labels).astype(object)))
            self._columns[name, as_labels] = values.rename(None)
        return self._columns[name, as_labels]

    def _kept_apart(
        self, name: str, cells: pd.Series, values: pd.Series, as_labels: bool
    ) -> pd.Series:
        """Codes such as 1.1 and 1.10, or long ids, differ though they are read as one float."""
        texts = tidied(cells[values.notna()])
        first = texts.groupby(values.dropna()).transform("first")
        if (merged := texts[texts != first]).empty:
            return values
        pair = f"In {quoted(name)}, {quoted(first[merged.index[0]])} and {quoted(merged.iloc[0])}"
        if as_labels:
            self.account.note(f"{pair} are taken as different categories.")
            return texts.astype(object).reindex(values.index)
        self.account.note(f"{pair} are read as the same number; one has only about 16 digits.")
        return values

    def _note_labels(self, name: str, coded: pd.Series, labels: ValueLabels) -> None:
        """A label among plain numbers often marks a refusal, whose code is no measurement."""
        if len(coded):
            counts = coded.value_counts().sort_index().head(5)
            listed = ", ".join(
                f"{code:g} is {quoted(labels[code])} ({counted(count)})"
                for code, count in counts.items()
            )
            self.account.note(
                f"{quoted(name)} is read as numbers, though some have labels: {listed}. "
                f"{option('na')} drops a code or a label."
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


def _other_notation(name: str, names: list[str]) -> str:
    """The end of a message about a name that is Stata's or R's way to transform a column."""
    prefix, _, column = name.partition(".")
    spellings = {"i": "C({})", "c": "{}", "l": "lag({})", "f": "lead({})", "d": "diff({})"}
    if prefix.lower() in spellings and column in names:
        return f"; write {spellings[prefix.lower()].format(column)}"
    if prefix == "contr" or name in ("Sum", "Helmert", "Poly", "Diff"):
        return "; a factor is coded by dummies alone, and C(g, ref='b') chooses their base"
    return ""


def from_frame(
    frame: Any, reading: Reading, value_labels: Mapping[str, ValueLabels] | None = None
) -> Table:
    """A named index serves as a column too."""
    cells = as_pandas(frame)
    index = cells.index
    if levels := [name for name in index.names if name is not None and name not in cells.columns]:
        cells = cells.reset_index(levels)
    cells = cells.set_axis(pd.RangeIndex(1, len(cells) + 1))
    return Table(cells, reading, frame_index=index, value_labels=value_labels)


def from_file(path: Path, wanted: Collection[str], reading: Reading) -> Table:
    """The kind of file is told from its first bytes, not its name. `-` is standard input."""
    if str(path) != "-":
        place, raw = str(path), read_bytes(path, MAX_BYTES)
    elif sys.stdin is None or sys.stdin.isatty():
        raise InputError("'-' reads the data from standard input, but nothing is piped in")
    else:
        place, raw = "standard input", read_stream(sys.stdin.buffer, MAX_BYTES, "standard input")
    with naming(place):
        with _opening("xlsx or zip" if raw.startswith(b"PK") else "a compressed file"):
            raw = unpacked(raw, MAX_BYTES)
        return _from_bytes(raw, wanted, reading)


def _from_bytes(raw: bytes, wanted: Collection[str], reading: Reading) -> Table:
    for start, kind in _NOT_READ.items():
        if re.match(start, raw):
            raise InputError(f"it is {kind}")
    if raw.startswith(b"PAR1"):
        with _opening("Parquet"):
            return from_frame(pd.read_parquet(io.BytesIO(raw)), reading)
    if raw.startswith(b"ARROW1"):
        with _opening("Feather"):
            return from_frame(pd.read_feather(io.BytesIO(raw)), reading)
    if re.match(rb"<stata_dta>|[\x66-\x73][\0-\2]\x01", raw):  # or version, byte order and 1
        with _opening("Stata"):
            frame, value_labels = read_stata(raw)
        return from_frame(frame, reading, value_labels)
    if raw.startswith(b"PK\x03\x04"):
        with _opening("xlsx"):
            sheets = read_sheets(raw, MAX_BYTES)
        sheet = chosen_sheet(sheets, wanted, reading.sheet, reading.header_row)
        grid = grids.from_rows(sheet, wanted, reading.header_row)
    else:
        text, notes = _decoded(raw, reading.encoding)
        grid = grids.from_text(text, wanted, reading.separator, reading.header_row)
        grid.account.notes[:0] = notes
    width = len(grid.names)
    rows = [
        cells if len(cells) == width else [*cells, *[None] * width][:width]
        for _, cells in grid.rows
    ]
    cells = pd.DataFrame(
        rows, index=[number for number, _ in grid.rows], columns=grid.names, dtype=object
    )
    return Table(cells, reading, separator=grid.separator, account=grid.account)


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


@contextmanager
def _opening(kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and labels, which are not used
            yield
    except InputError:
        raise
    except Exception as error:  # each library has errors of its own for a damaged file
        raise InputError(f"it cannot be read as {kind} ({type(error).__name__}: {error})") from None
