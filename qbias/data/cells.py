"""Reads a column of cells as numbers or as labels, and never guesses between two readings."""

import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from qsym.core.errors import InputError, option, quoted

MISSING = {
    *(
        "",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "null",
        "none",
        "nil",
        "missing",
        ".",
        "..",
        "...",
        "-",
        "--",
    ),
    *("—", "?", "<na>", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", r"\n"),
}

_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
_GROUP_GAPS = "(?<=[0-9])[ \u00a0\u202f\u2009'’](?=[0-9]{3}(?![0-9]))"
_SIGNS = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\ufeff": None})


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[0-9]+)"
    return rf"[-+]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+){_EXPONENT}"


def _texts(cells: pd.Series) -> pd.Series:
    """The cells that are text, tidied."""
    is_text = cells.map(type).isin([str, np.str_]).to_numpy()
    return cells[is_text].astype(str).str.normalize("NFC").str.translate(_SIGNS).str.strip()


def _readings(texts: pd.Series) -> tuple[pd.Series, pd.Series, pd.Series]:
    """The texts without gaps in their digits, and which are numbers with a point and a comma."""
    compact = texts.str.replace(_GROUP_GAPS, "", regex=True).str.removeprefix("'")
    return compact, compact.str.fullmatch(_pattern(".")), compact.str.fullmatch(_pattern(","))


def decimal_evidence(cells: pd.Series) -> set[str]:
    """The decimal marks that some cell can only be read with, in a column of numbers."""
    _, point, comma = _readings(_texts(cells))
    if (point | comma).sum() < 0.5 * len(point):
        return set()
    return {mark for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def read_column(
    name: str,
    cells: pd.Series,
    marks: Collection[str],
    decimal: str | None,
    usual_decimal: Callable[[], str | None],
) -> pd.Series:
    """Floats, or labels if few cells are numbers. The index holds the rows' numbers.

    `decimal` is the user's choice; `usual_decimal` says what the rest of the file uses.
    """
    if isinstance(cells.dtype, pd.CategoricalDtype) or pd.api.types.is_datetime64_any_dtype(cells):
        return cells
    numeric_marks = pd.to_numeric(pd.Series(list(marks), dtype=object), errors="coerce").dropna()
    if pd.api.types.is_numeric_dtype(cells):
        return cells.astype(float).mask(lambda column: column.isin(numeric_marks))
    texts = _texts(cells)
    texts = texts[~texts.str.lower().isin({*MISSING, *(mark.lower() for mark in marks)})]
    others = cells[~cells.map(type).isin([str, np.str_]).to_numpy()].dropna()
    values = (
        pd.to_numeric(others, errors="coerce")
        if others.map(np.isscalar).all()
        else pd.Series(np.nan, others.index)
    )
    compact, point, comma = _readings(texts)
    wrong = pd.concat([texts[~(point | comma)], others[values.isna()].astype(str)]).sort_index()
    if 2 * len(wrong) >= len(texts) + len(others) > 0 and wrong.nunique() > 0:
        return pd.concat([texts, others.astype(str)]).astype(object).reindex(cells.index)
    if len(wrong):
        raise InputError(
            f"column {quoted(name)} has the text {quoted(wrong.iloc[0])} in row "
            f"{wrong.index[0]}, among numbers; if that marks a missing value, say so with "
            f"{option('na')}"
        )
    mark = decimal or _decimal_mark(name, compact, point, comma, usual_decimal)
    unread = ~(point if mark == "." else comma)
    if unread.any():
        raise InputError(
            f"column {quoted(name)} has {quoted(texts[unread].iloc[0])} in row "
            f"{texts[unread].index[0]}, "
            f"which is no number with the decimal mark '{mark}'"
        )
    plain = (
        compact.str.replace("," if mark == "." else ".", "")
        .str.replace(mark, ".")
        .str.replace("[dD]", "e", regex=True)
    )
    column = pd.concat([plain.astype(object).astype(float), values.astype(float)]).reindex(
        cells.index
    )
    return column.mask(column.isin(numeric_marks))


def _decimal_mark(
    name: str,
    compact: pd.Series,
    point: pd.Series,
    comma: pd.Series,
    usual_decimal: Callable[[], str | None],
) -> str:
    only_point, only_comma = int((point & ~comma).sum()), int((comma & ~point).sum())
    if only_point or only_comma:
        return "." if only_point >= only_comma else ","
    marked = compact[compact.str.contains("[.,]")]
    if marked.empty:
        return "."
    usual = usual_decimal()
    if usual is None or (usual == "?" and "," in marked.iloc[0]):
        raise InputError(
            f"column {quoted(name)} has {quoted(marked.iloc[0])} in row {marked.index[0]}, "
            "which may hold a decimal mark or a thousands mark; settle it with "
            f"{option('decimal', '.')} or {option('decimal', ',')}"
        )
    return "." if usual == "?" else usual
