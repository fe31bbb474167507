"""A data frame of any library as pandas, and its columns in the few types that are read."""

import datetime
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from qsym.core.errors import InputError


def as_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if isinstance(frame, nw.DataFrame):
        found = frame.to_pandas()
        # Unlike an Enum's, these levels are in the order in which the rows happened to come.
        for name in (name for name, kind in frame.schema.items() if kind == nw.Categorical):
            if not (levels := found[name].cat).ordered:
                found[name] = levels.reorder_categories(levels.categories.sort_values())
        return found
    try:
        return pd.DataFrame(data)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"the data must be a file's path, a data frame, or columns by name ({error})"
        ) from None


def plain_cell(value: Any) -> Any:
    if isinstance(value, datetime.date) and value is not pd.NaT:
        return value.isoformat().removesuffix("T00:00:00")
    return float(value) if isinstance(value, Decimal) else value


def plain_column(cells: pd.Series) -> pd.Series:
    """NumPy's numbers or dates, categories, or Python's objects, however the column is stored."""
    if isinstance(cells.dtype, pd.ArrowDtype):
        import pyarrow

        cells = pyarrow.array(cells).to_pandas().set_axis(cells.index)
    if pd.api.types.is_complex_dtype(cells):
        raise InputError("a column of complex numbers cannot be used")
    if isinstance(cells.dtype, pd.CategoricalDtype) or pd.api.types.is_datetime64_any_dtype(cells):
        return cells
    if pd.api.types.is_numeric_dtype(cells):
        return pd.Series(cells.to_numpy(float, na_value=np.nan), cells.index)
    if pd.api.types.infer_dtype(cells) == "string":
        return cells.astype(object)
    return pd.Series([plain_cell(cell) for cell in cells], cells.index, dtype=object)
