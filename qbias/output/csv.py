"""A frame as CSV that a spreadsheet will not run."""

from typing import Any


def table(frame: Any) -> str:
    """Text that starts like a formula gets an apostrophe, which keeps it text."""

    def safe(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell[:1] in tuple("=+-@\t\r") else cell

    return str(frame.map(safe).to_csv(index=False, lineterminator="\n"))


def records(rows: list[dict[str, Any]]) -> str:
    """Nested fields get columns of their own, and lists are joined."""
    import pandas as pd

    def joined(cell: Any) -> Any:
        return "; ".join(map(str, cell)) if isinstance(cell, list) else cell

    return table(pd.json_normalize(rows, sep="_").map(joined))
