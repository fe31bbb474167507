"""A file as a grid of cells under a header, before any cell is read as a number."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from qsym.core.errors import InputError, quoted

Row = tuple[int, list[Any]]  # its number in the file, and its cells

SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}

_SEARCHED_ROWS = 200
_NO_SEPARATOR = "\x1f"
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|mean|average)\b[ \w:]{0,12}", re.I)
_WORD = re.compile(r'"([^"]*)"|(\S+)')


@dataclass
class Grid:
    """`separator` is None for a sheet. `notes` says what was left out."""

    names: list[str]
    rows: list[Row]
    separator: str | None = None
    notes: list[str] = field(default_factory=list)


def clean_name(name: Any) -> str:
    text = "" if name is None else unicodedata.normalize("NFC", str(name))
    return " ".join(re.sub("[\u200b\ufeff]", "", text).split())


def _filled(cells: list[Any]) -> list[Any]:
    return [
        cell for cell in cells if cell is not None and (not isinstance(cell, str) or cell.strip())
    ]


def _split(text: str, separator: str) -> Iterable[Row]:
    if separator == " ":
        for number, line in enumerate(text.split("\n"), 1):
            yield number, [inner or bare for inner, bare in _WORD.findall(line)]
        return
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"row {reader.line_num} cannot be split ({error}); is a quote left open?"
        ) from None


def header_score(
    rows: list[Row], wanted: Collection[str], header_row: int | None
) -> tuple[tuple, int]:
    """How well the best of the first rows serves as the header, and its place.

    The names that the formula uses decide; then the row must be about as full as the data.
    """
    filled = [len(_filled(cells)) for _, cells in rows[:_SEARCHED_ROWS]]
    usual = Counter(count for count in filled if count).most_common(1)
    scores = [
        (len(set(map(clean_name, cells)) & set(wanted)), count >= usual[0][0] > 1, -place)
        for place, ((number, cells), count) in enumerate(zip(rows, filled, strict=False))
        if count and header_row in (None, number)
    ]
    best = max(scores, default=(-1, False, 0))
    return (*best[:2], bool(usual) and filled[-best[2]] == usual[0][0]), -best[2]


def from_text(
    text: str, wanted: Collection[str], separator: str | None, header_row: int | None
) -> Grid:
    if declared := re.match(r'"?sep=(.)"?\n', text, re.I):
        separator, text = separator or declared[1], text[declared.end() - 1 :]
    if separator is not None:
        separator = SEPARATORS.get(separator, "\t" if separator == r"\t" else separator)
        if len(separator) != 1 or separator in '"\n\r':
            raise InputError(
                f"the separator must be one character, or one of {', '.join(SEPARATORS)}"
            )
    start = "\n".join(text.split("\n", _SEARCHED_ROWS)[:_SEARCHED_ROWS])

    def score(candidate: str) -> tuple:
        rows = list(_split(start, candidate))
        value, place = header_score(rows, wanted, header_row)
        return (*value, candidate == _NO_SEPARATOR or (bool(rows) and len(rows[place][1]) > 1))

    separator = separator or max([*SEPARATORS.values(), _NO_SEPARATOR], key=score)
    grid = from_rows(list(_split(text, separator)), wanted, header_row)
    grid.separator = separator
    for number, cells in grid.rows if separator == " " else ():
        if len(cells) != len(grid.names):
            raise InputError(
                f"row {number} has {len(cells)} values under {len(grid.names)} names; in a table "
                "with spaces, write a missing value as NA and quote text that has spaces"
            )
    return grid


def from_rows(rows: list[Row], wanted: Collection[str], header_row: int | None) -> Grid:
    score, place = header_score(rows, wanted, header_row)
    if score[0] < 0:
        raise InputError(
            "the file is empty" if header_row is None else f"row {header_row} is empty"
        )
    names = [clean_name(cell) for cell in rows[place][1]]
    grid = Grid(names, [])
    if skipped := sum(bool(_filled(cells)) for _, cells in rows[:place]):
        grid.notes.append(f"The header is row {rows[place][0]}; {skipped} above it were skipped.")
    last = max(j for j, name in enumerate(names) if name)
    for number, cells in rows[place + 1 :]:
        first = next((cell for cell in cells if cell is not None and str(cell).strip()), None)
        if first is None or (clean_name(first) in names and list(map(clean_name, cells)) == names):
            continue
        grid.rows.append((number, cells))
    _drop_footer(grid)
    for number, cells in grid.rows:
        if len(cells) > last + 1 and _filled(cells[last + 1 :]):
            raise InputError(
                f"row {number} has more values than the header has names; if a comma is both the "
                "separator and the decimal mark, save the file with semicolons"
            )
    if not grid.rows:
        raise InputError("the file has no rows below its header")
    return grid


def _drop_footer(grid: Grid) -> None:
    """Notes and totals at the foot are not observations."""
    while grid.rows:
        number, cells = grid.rows[-1]
        filled = _filled(cells)
        label = filled[0].strip() if isinstance(filled[0], str) else ""
        is_note = label.startswith("#") or (
            len(filled) == 1 < len(grid.names) and len(re.findall(r"[^\W\d]", label)) > 4
        )
        if not (is_note or _SUMMARY.fullmatch(label)):
            return
        grid.notes.append(f"Row {number}, {quoted(label)}, was skipped as a note or a total.")
        grid.rows.pop()
