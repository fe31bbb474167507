"""Tells notes and totals from observations. A row's label alone never makes it a total."""

import re
from typing import Any

import pandas as pd

from qbias.data.cells import MISSING, CellReader
from qbias.data.rows import Account
from qsym.core.errors import InputError, option, quoted

Row = tuple[int, list[Any]]  # its number in the file, and its cells

_SAMPLED_ROWS = 200
_SUMMARY = re.compile(r"(grand |sub-?)?(totals?|sum|summe|(ins)?gesamt|mean|average)\b:?", re.I)
_NOTE = re.compile(r"(notes?|sources?)\s*:", re.I)
_COMMENT = re.compile(r"#(?!\w*\d)")  # and not an id, such as #1001
_NUMBER = re.compile(r"[\W\d]*\d[\W\d]*([eEdD][-+]?\d+)?")


def is_filled(cell: Any) -> bool:
    return cell is not None and (not isinstance(cell, str) or bool(cell.strip()))


def _is_number(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(cell)) if isinstance(cell, str) else cell is not None


def _label(cells: list[Any]) -> tuple[int, str]:
    """The place of the first filled cell, and its text if it has any."""
    for place, cell in enumerate(cells):
        if is_filled(cell):
            return place, cell.strip() if isinstance(cell, str) else ""
    return 0, ""


def _column(rows: list[Row], place: int) -> list[Any]:
    return [cells[place] for _, cells in rows if place < len(cells) and is_filled(cells[place])]


def _numeric_places(rows: list[Row], width: int) -> set[int]:
    columns = (_column(rows[:_SAMPLED_ROWS], place) for place in range(width))
    return {j for j, cells in enumerate(columns) if 2 * sum(map(_is_number, cells)) > len(cells)}


def _is_note(cells: list[Any], numeric: set[int], width: int, at_foot: bool) -> bool:
    place, label = _label(cells)
    if at_foot and _NOTE.match(label):
        return True
    if label.lower() in MISSING or any(_is_number(cells[j]) for j in numeric if j < len(cells)):
        return False
    if _COMMENT.match(label):
        return True
    is_prose = len(re.findall(r"[^\W\d]", label)) > 4
    return at_foot and width > 1 and is_prose and (place in numeric or len(cells) < width)


def _adds_up(cells: list[Any], above: list[Row], numeric: set[int]) -> bool:
    """Whether one of a row's numbers is the sum of its column, or each of them is the mean."""
    are_means = []
    for place in (j for j in numeric if j < len(cells) and _is_number(cells[j])):
        try:
            column = CellReader().read("", pd.Series([*_column(above, place), cells[place]]))
            values, stated = column.iloc[:-1].astype(float).dropna(), float(column.iloc[-1])
        except (InputError, ValueError):
            continue
        # A sum that is no larger than a single value, as a centred column's, proves nothing.
        if abs(stated) > values.abs().max() and _is_rounded(values.sum(), stated):
            return True
        are_means.append(_is_rounded(values.mean(), stated))
    return bool(are_means) and all(are_means)


def _is_rounded(exact: float, stated: float) -> bool:
    rounded = [round(exact, places) for places in range(5)]
    return abs(exact - stated) <= 1e-4 * abs(exact) or stated in rounded


def observations(rows: list[Row], width: int, account: Account) -> list[Row]:
    """The rows without comments, and without the notes and totals at their foot."""
    numeric, end = _numeric_places(rows, width), len(rows)

    def may_be_summary(cells: list[Any]) -> bool:
        place, label = _label(cells)
        return bool(_SUMMARY.match(label)) and _column(rows, place).count(cells[place]) == 1

    while end and (
        _is_note(last := rows[end - 1][1], numeric, width, True) or may_be_summary(last)
    ):
        end -= 1
    kept, doubtful = [], []
    for i, (number, cells) in enumerate(rows):
        place, label = _label(cells)
        is_summary = _SUMMARY.match(label)
        if i < end and not is_summary and label[:1] != "#":
            kept.append(rows[i])
            continue
        start = f"Row {number}, {quoted(label)},"
        if is_summary and i >= end and (place in numeric or _adds_up(cells, rows[:end], numeric)):
            account.leave_out("total", 1, f"{start} was dropped as a summary of the rows above.")
        elif _is_note(cells, numeric, width, i >= end):
            account.leave_out("note", 1, f"{start} was skipped as a note.")
        else:
            kept.append(rows[i])
            if is_summary and is_summary[0] == label and (i >= end or "total" in label.lower()):
                doubtful.append(start)
    if doubtful:
        account.notes.append(
            f"{doubtful[0]} is read as an observation; if it is a summary, leave it out with "
            f"{option('subset')}."
        )
    return kept
