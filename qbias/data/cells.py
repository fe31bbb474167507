"""Reads a column of cells as numbers or as labels, and never guesses between two readings."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from qbias.data.rows import Account, counted
from qsym.core.errors import InputError, option, quoted

# What programs write for a missing value. It is missing among labels too, in this spelling.
_WRITTEN_BY_PROGRAMS = {
    *("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "<NA>", ".", r"\N"),
    *("#N/A", "#NA", "#NV", "#DIV/0!", "#VALUE!", "#NUM!", "#REF!"),
}
# Among numbers these are missing too, in any case. Among labels they may be categories.
MISSING = {
    *(mark.lower() for mark in _WRITTEN_BY_PROGRAMS),
    *("n.a.", "none", "nil", "missing", "..", "...", "-", "--", "—", "?"),
}

_EXPONENT = r"(?:[eEdD][-+]?[0-9]+)?"
_GROUP_GAPS = "(?<=[0-9])[ \u00a0\u202f\u2009'’](?=[0-9]{3}(?![0-9]))"
_SIGNS = str.maketrans({"−": "-", "–": "-", "\u200b": None, "\ufeff": None})
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type
_CURRENCY = r"US\$|R\$|[$€£¥₹]|USD|EUR|GBP|CHF"
_GAP = "[ \u00a0\u202f]*"


def _pattern(decimal: str) -> str:
    point, group = re.escape(decimal), re.escape("," if decimal == "." else ".")
    in_lakhs = rf"[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}}|" if decimal == "." else ""
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|{in_lakhs}[0-9]+)"
    finite = rf"(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+){_EXPONENT}"
    return rf"[-+]?(?:{finite}|[iI]nf|Infinity)"


def _is_text(cells: pd.Series) -> np.ndarray:
    return np.array([isinstance(cell, str) for cell in cells.to_numpy(object)], bool)


def tidied(texts: pd.Series) -> pd.Series:
    texts = texts.astype(str)
    if not "".join(texts.to_numpy(object)).isascii():
        texts = texts.str.normalize("NFC").str.translate(_SIGNS)
    return texts.str.strip()


def _are_numbers(texts: pd.Series) -> pd.DataFrame:
    """Which texts are numbers with a decimal point, and which with a decimal comma."""
    return pd.DataFrame({mark: texts.str.fullmatch(_pattern(mark)) for mark in ".,"}, dtype=bool)


def _bare(texts: pd.Series, units: bool = True, beside: Collection[float] = ()) -> pd.Series:
    """Without gaps in the digits, a currency or a percent sign, and with an ordinary minus.

    `beside` are the column's cells that are numbers already.
    """
    is_odd = ~texts.str.fullmatch("[-+0-9.,eE]*[0-9.]").astype(bool)
    if not is_odd.any():
        return texts
    odd = texts[is_odd].str.translate(_FULL_WIDTH).str.replace(_GROUP_GAPS, "", regex=True)
    odd = odd.str.removeprefix("'")
    if units:
        odd = odd.str.replace(rf"^([-+(]?)(?:{_CURRENCY}){_GAP}", r"\1", regex=True)
        odd = odd.str.replace(rf"{_GAP}(?:{_CURRENCY}|%)(\)?)$", r"\1", regex=True)
        # Accountants' negatives; beside a minus, or in every cell, they mean something else.
        has_minus = texts.str.match("-").any() or any(value < 0 for value in beside)
        if not has_minus and (len(beside) or not texts.str.contains("[-)]$").all()):
            odd = odd.str.replace(r"^\(([0-9.,]+)\)$", r"-\1", regex=True)
            odd = odd.str.replace(r"^([0-9.,]+)-$", r"-\1", regex=True)
    return texts.mask(is_odd, odd)


def decimal_evidence(cells: pd.Series) -> set[str]:
    """The decimal marks that some cell can only be read with, in a column of numbers."""
    readable = _are_numbers(_bare(tidied(cells[_is_text(cells)])))
    if readable.any(axis=1).sum() < 0.5 * len(readable):
        return set()
    return {mark for mark in ".," if (readable[mark] & ~readable.all(axis=1)).any()}


@dataclass
class CellReader:
    """Reads the columns of one table, whose index holds the rows' numbers.

    `marks` and `decimal` are the user's. `usual_decimal` says what the rest of the file uses: a
    mark, "?" if a point is merely likely, and None if it is open. `account` receives what the user
    should know of a reading.
    """

    marks: Collection[str] = ()
    decimal: str | None = None
    usual_decimal: Callable[[], str | None] = lambda: "."
    account: Account = field(default_factory=Account)

    def is_marked(self, values: pd.Series) -> pd.Series:
        """Where a number or a label is one of the user's marks of a missing value."""
        marks = pd.Series([mark.strip().lower() for mark in self.marks], dtype=object)
        if marks.empty or pd.api.types.is_numeric_dtype(values):
            return values.isin(pd.to_numeric(marks, errors="coerce").dropna())
        return values.astype(str).str.strip().str.lower().isin(marks)

    def read(self, name: str, cells: pd.Series, as_labels: bool = False) -> pd.Series:
        """Floats, or labels if few cells are numbers. Text among numbers needs `as_labels`."""
        if isinstance(cells.dtype, pd.CategoricalDtype):
            levels = pd.Series(cells.cat.categories)
            return cells.cat.remove_categories(levels[self.is_marked(levels)])
        if pd.api.types.is_datetime64_any_dtype(cells):
            return cells
        if pd.api.types.is_numeric_dtype(cells):
            return cells.astype(float).mask(self.is_marked)
        is_text = _is_text(cells)
        written, others = tidied(cells[is_text]), cells[~is_text].dropna()
        written = written[~self.is_marked(written)]
        texts = written[~written.str.lower().isin(MISSING)]
        values = pd.to_numeric(others.where(others.map(np.isscalar).astype(bool)), errors="coerce")
        bare = _bare(texts, not as_labels, values)
        readable = _are_numbers(bare)
        wrong = pd.concat([texts[~readable.any(axis=1)], others[values.isna()].astype(str)])
        if len(wrong) and (as_labels or 2 * len(wrong) >= len(texts) + len(others)):
            labels = pd.concat([self._labels(name, written), others.astype(str)])
            return labels.astype(object).reindex(cells.index)
        if len(wrong):
            row = wrong.index.min()
            raise InputError(
                f"column {quoted(name)} has the text {quoted(wrong[row])} in row {row}, among "
                f"numbers; if that marks a missing value, say so with {option('na')}, and if the "
                "column holds categories, write C(...)"
            )
        numbers = self._numbers(name, texts, bare, readable)
        return pd.concat([numbers, values.astype(float)]).reindex(cells.index).mask(self.is_marked)

    def _labels(self, name: str, texts: pd.Series) -> pd.Series:
        counts = texts.value_counts()
        missing = set(counts.index) & _WRITTEN_BY_PROGRAMS
        codes = [label for label in counts.index if label not in missing]
        if len(codes) > 1 and all(re.fullmatch("[A-Z]{2}", code) for code in codes):
            missing.discard("NA")  # North America, or Namibia
        for label in sorted(label for label in counts.index if label and label.lower() in MISSING):
            place = f"{quoted(label)} in {quoted(name)} ({counted(counts[label])})"
            if label in missing:
                self.account.note(f"{place} is read as a missing value.")
            else:
                self.account.note(
                    f"{place} is read as a category; {option('na', label)} would drop it."
                )
        return texts[~texts.isin(missing)]

    def _numbers(
        self, name: str, texts: pd.Series, bare: pd.Series, readable: pd.DataFrame
    ) -> pd.Series:
        self._check_units(name, texts, bare)
        mark = self.decimal or self._decimal_mark(name, texts, readable)
        if not readable[mark].all():
            row = readable[mark].idxmin()
            raise InputError(
                f"column {quoted(name)} has {quoted(texts[row])} in row {row}, "
                f"which is no number with the decimal mark '{mark}'"
            )
        plain = bare.str.replace("," if mark == "." else ".", "").str.replace(mark, ".")
        return plain.str.replace("[dD]", "e", regex=True).astype(object).astype(float)

    def _check_units(self, name: str, texts: pd.Series, bare: pd.Series) -> None:
        """A unit is left off only if it is the whole column's. A currency is often written once."""
        changed = texts[texts != bare]
        if len(negative := changed[changed.str.contains("[-)]$")]):
            self.account.note(f"In {quoted(name)}, {quoted(negative.iloc[0])} is read as negative.")
        units = changed.str.extract(f"({_CURRENCY}|%)", expand=False).dropna()
        if units.empty:
            return
        unit, first = units.iloc[0], units.index[0]
        unlike = units.index[units != unit]
        if unit == "%":
            unlike = texts.index[~texts.str.contains("%") & texts.str.contains("[1-9]")]
        if len(unlike):
            raise InputError(
                f"column {quoted(name)} mixes units: row {first} has {quoted(texts[first])}, and "
                f"row {unlike[0]} has {quoted(texts[unlike[0]])}"
            )
        self.account.note(
            f"{quoted(name)} is in {unit}: {quoted(texts[first])} is read without that sign."
        )

    def _decimal_mark(self, name: str, texts: pd.Series, readable: pd.DataFrame) -> str:
        only = readable[~readable.all(axis=1)].sum()
        if only.any():
            return "." if only["."] >= only[","] else ","
        marked = texts[texts.str.contains("[.,]")]
        if marked.empty:
            return "."
        usual, example = self.usual_decimal(), marked.iloc[0]
        if usual == "?" and ("," not in example or re.match(r"[-(]?[$£]", example)):
            return "."
        if usual is None or usual == "?":
            raise InputError(
                f"column {quoted(name)} has {quoted(example)} in row {marked.index[0]}, "
                "which may hold a decimal mark or a thousands mark; settle it with "
                f"{option('decimal', '.')} or {option('decimal', ',')}"
            )
        return usual
