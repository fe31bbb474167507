"""A file as a grid of cells under a header, before any cell is read as a number."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from typing import Any

from qbias.data.footer import Row, is_filled, observations
from qbias.data.rows import Account, counted
from qsym.core.errors import InputError

SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}

_SEARCHED_ROWS = 200
_NO_SEPARATOR = "\x1f"
_WORD = re.compile(r'"((?:[^"\\]|\\.|"")*)"|(\S+)')


@dataclass
class Grid:
    """`separator` is None for a sheet. `account` says what was left out."""

    names: list[str]
    rows: list[Row]
    separator: str | None = None
    account: Account = field(default_factory=Account)


def clean_name(name: Any) -> str:
    text = "" if name is None else unicodedata.normalize("NFC", str(name))
    return " ".join(re.sub("[\u200b\ufeff]", "", text).split())


def _filled(cells: list[Any]) -> list[Any]:
    return list(filter(is_filled, cells))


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
    grid = from_rows(list(_split(text, separator)), wanted, header_row, separator)
    _note_swallowed_rows(grid, separator)
    for number, cells in grid.rows if separator == " " else ():
        if len(cells) != len(grid.names):
            raise InputError(
                f"row {number} has {len(cells)} values under {len(grid.names)} names; in a table "
                "with spaces, write a missing value as NA and quote text that has spaces"
            )
    return grid


def _note_swallowed_rows(grid: Grid, separator: str) -> None:
    """Two stray quotes make one cell of all the rows between them."""
    for number, cells in grid.rows:
        for cell in cells:
            if "\n" in cell and cell.count(separator) >= max(len(grid.names) - 1, 1):
                lines = cell.count("\n") + 1
                grid.account.note(
                    f"A quoted cell that ends in row {number} spans {lines} lines, "
                    "and may have swallowed rows; look for a stray quote."
                )
                return


def from_rows(
    rows: list[Row], wanted: Collection[str], header_row: int | None, separator: str | None = None
) -> Grid:
    score, place = header_score(rows, wanted, header_row)
    if score[0] < 0:
        raise InputError(
            "the file is empty" if header_row is None else f"row {header_row} is empty"
        )
    names = [clean_name(cell) for cell in rows[place][1]]
    grid = Grid(names, [], separator)
    notes = grid.account.notes
    if skipped := sum(bool(_filled(cells)) for _, cells in rows[:place]):
        notes.append(f"The header is row {rows[place][0]}; {skipped} above it were skipped.")
    grid.rows = _body(rows[place + 1 :], names, grid.account)
    if separator is not None and _has_row_names(grid):
        grid.names = names = ["", *names]
        notes.append(
            "Each row starts with a name that the header lacks, as R's write.table has it."
        )
    grid.rows = observations(grid.rows, len(names), grid.account)
    last = max((j for j, name in enumerate(names) if name), default=0)
    for number, cells in grid.rows:
        if len(cells) > last + 1 and _filled(cells[last + 1 :]):
            raise InputError(
                f"row {number} has more values than the header has names; if a comma is both the "
                "separator and the decimal mark, save the file with semicolons, and if the "
                "rows have names, give that column a name too"
            )
    if not grid.rows:
        raise InputError("the file has no rows below its header")
    return grid


def _body(rows: list[Row], names: list[str], account: Account) -> list[Row]:
    """A row of empty cells among the data is counted, which an empty line is not."""
    body, empty, repeats = [], [], 0
    for number, cells in rows:
        first = next(filter(is_filled, cells), None)
        if first is None:
            if len(cells) >= len(names):
                empty.append(number)
        elif clean_name(first) in names and list(map(clean_name, cells)) == names:
            repeats += 1
        else:
            body.append((number, cells))
    inside = sum(number < body[-1][0] for number in empty) if body else 0
    account.leave_out("empty", inside, f"Every cell is empty in {counted(inside)}.")
    account.leave_out("repeated_header", repeats, f"The header comes again in {counted(repeats)}.")
    return body


def _has_row_names(grid: Grid) -> bool:
    """Whether each row has one cell too many, and starts with a name or a count of its own."""
    rows = [cells for _, cells in grid.rows]
    if not rows or any(len(cells) != len(grid.names) + 1 for cells in rows):
        return False
    first = [cells[0] for cells in rows]
    if len(set(first)) < len(first) or not any(is_filled(cells[-1]) for cells in rows):
        return False
    # Between commas, a first number may also be the whole part before a decimal comma.
    if grid.separator == "," and all(re.fullmatch(r"-?[0-9]+", cell) for cell in first):
        return first == [str(i) for i in range(1, len(first) + 1)]
    return True
