"""A frame as CSV that a spreadsheet will not run."""

import re
from typing import Any

# A spreadsheet may also start a cell after a semicolon, which is the separator in many countries.
_DOUBTFUL_START = re.compile(r"(?:^|(?<=;))(?! *(?:[\w(\[{.;]|$))")


def table(frame: Any) -> str:
    safe = frame.map(_as_text).rename(columns=_as_text)
    return str(safe.to_csv(index=False, lineterminator="\n"))


def _as_text(cell: Any) -> Any:
    """Text that does not start like a word gets an apostrophe, which keeps it text."""
    if not isinstance(cell, str):
        return cell
    return _DOUBTFUL_START.sub("'", "".join(c if c.isprintable() else " " for c in cell))


def records(rows: list[dict[str, Any]]) -> str:
    """Nested fields get columns of their own, and lists are joined."""
    import pandas as pd

    def joined(cell: Any) -> Any:
        return "; ".join(map(str, cell)) if isinstance(cell, list) else cell

    return table(pd.json_normalize(rows, sep="_").map(joined))
