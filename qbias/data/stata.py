"""Stata's files, whose numbers may carry labels."""

import io
from collections import Counter

import pandas as pd

ValueLabels = dict[float, str]


def read_stata(raw: bytes) -> tuple[pd.DataFrame, dict[str, ValueLabels]]:
    """The numbers as they are stored, and the labels of each column that has any."""
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        # pandas has no public way to a column's format or to the name of its labels.
        formats = dict(zip(frame, reader._fmtlist, strict=True))
        names, tables = dict(zip(frame, reader._lbllist, strict=True)), reader.value_labels()
    # A year (%ty) is its own number; other dates count from 1960.
    kinds = ("%tc", "%td", "%d", "%tw", "%tm", "%tq", "%th")
    if dates := [column for column in frame if formats[column].startswith(kinds)]:
        frame[dates] = pd.read_stata(io.BytesIO(raw), columns=dates, convert_categoricals=False)
    return frame, {
        column: {float(code): text for code, text in tables[name].items()}
        for column, name in names.items()
        if name in tables and pd.api.types.is_numeric_dtype(frame[column])
    }


def labelled(codes: pd.Series, labels: ValueLabels) -> pd.Series:
    """Categories in the order of their codes. Codes that share a label stay apart."""
    texts = {code: labels.get(code, f"{code:.15g}") for code in sorted(codes.dropna().unique())}
    uses = Counter(texts.values())
    texts = {
        code: text if uses[text] == 1 else f"{text} ({code:g})" for code, text in texts.items()
    }
    return pd.Series(pd.Categorical(codes.map(texts), list(texts.values())), codes.index)
