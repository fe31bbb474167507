"""The functions that a formula may call. Their arguments have R's names, and no others.

A function that has a `state` keeps there what it learns, so that new data get the same transform.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS as FORMULAIC

from qsym.core.errors import InputError, quoted, suggestion

State = dict[str, Any]

_MAX_DEGREE, _MAX_KNOTS, _MAX_SHIFT = 10, 100, 10**9


def _whole(value: Any, what: str, low: int, high: int) -> int:
    if not (isinstance(value, int | float) and low <= value <= high and value == int(value)):
        raise InputError(f"{what} must be a whole number from {low:,} to {high:,}")
    return int(value)


def _switch(value: Any, what: str) -> bool:
    if not (isinstance(value, int | float) and value in (0, 1)):
        raise InputError(f"{what} must be TRUE or FALSE")
    return bool(value)


def _by_formulaic(name: str, x: pd.Series, state: State, **options: Any) -> pd.DataFrame:
    """formulaic's transform of the finite values; the other rows are missing."""
    finite = x[np.isfinite(x)]
    if finite.empty and state:  # new data still need every column
        return _by_formulaic(name, pd.Series([0.0]), state, **options)[:0].reindex(x.index)
    if finite.empty:
        raise InputError("it has no finite value to work on")
    found = FORMULAIC[name](finite.to_numpy(), _state=state, **options)
    columns = dict(found) if isinstance(found, dict) else np.asarray(found)
    return pd.DataFrame(columns, finite.index).reindex(x.index)


def log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def lag(x: pd.Series, k: float = 1) -> pd.Series:
    return x.shift(_whole(k, "the shift", -_MAX_SHIFT, _MAX_SHIFT))


def lead(x: pd.Series, k: float = 1) -> pd.Series:
    return lag(x, -k)


def diff(x: pd.Series, k: float = 1, differences: float = 1) -> pd.Series:
    for _ in range(_whole(differences, "differences", 1, _MAX_DEGREE)):
        x = x - lag(x, k)
    return x


def scale(
    x: pd.Series, center: float = True, scale: float = True, ddof: float = 1, *, state: State
) -> pd.Series:
    """A number is itself the centre or the scale, and a scale of 0 is FALSE."""
    if not all(isinstance(each, int | float) for each in (center, scale, ddof)):
        raise TypeError
    return _by_formulaic("scale", x, state, center=center, scale=scale or False, ddof=ddof)[0]


def center(x: pd.Series, *, state: State) -> pd.Series:
    return scale(x, scale=False, state=state)


def poly(x: pd.Series, degree: float = 1, raw: float = False, *, state: State) -> pd.DataFrame:
    degree, raw = _whole(degree, "poly's degree", 1, _MAX_DEGREE), _switch(raw, "raw")
    if raw:
        return pd.DataFrame({power: x**power for power in range(1, degree + 1)})
    if not state and x[np.isfinite(x)].nunique() <= degree:
        raise InputError("poly's degree must be less than the number of distinct values")
    return _by_formulaic("poly", x, state, degree=degree)


def bs(
    x: pd.Series, df: float | None = None, knots: Any = None, degree: float = 3, *, state: State
) -> pd.DataFrame:
    """B-splines, with df − degree knots at quantiles of x, or with the knots that are given."""
    degree = _whole(degree, "the degree", 1, _MAX_DEGREE)
    if df is not None and knots is not None:
        raise InputError("give df or knots, and not both")
    if df is not None:
        df = _whole(df, "df", degree, _MAX_KNOTS)
    if knots is not None:
        knots = sorted(np.atleast_1d(np.asarray(knots, float)))
        if not state and not x.min() < knots[0] <= knots[-1] < x.max():
            raise InputError(f"the knots must lie between {x.min():g} and {x.max():g}")
    return _by_formulaic("bs", x, state, df=df, knots=knots, degree=degree, extrapolation="extend")


def ifelse(test: pd.Series, yes: Any, no: Any) -> pd.Series:
    return pd.Series(np.where(test != 0, yes, no), test.index).where(test.notna())


def _elementwise(function: np.ufunc) -> Callable[..., Any]:
    """Without NumPy's further arguments, such as `out`."""
    return (lambda x: function(x)) if function.nin == 1 else (lambda x, y: function(x, y))


_NUMPY = (
    *("log2", "log10", "log1p", "exp", "sqrt", "abs", "sign", "floor", "ceil", "square"),
    *("sin", "cos", "tanh", "arcsinh", "minimum", "maximum", "power"),
)
OF_NUMBERS: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(getattr(np, name)) for name in _NUMPY},
    **{each.__name__: each for each in (log, lag, lead, diff, scale, center, poly, bs, ifelse)},
    "as.numeric": lambda x: x,
}


def _label(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def categories(x: pd.Series, ref: Any = None) -> pd.Series:
    """Levels in their natural order, with the reference first."""
    if not isinstance(x, pd.Series) or isinstance(ref, pd.Series | list):
        raise TypeError
    levels = [_label(level) for level in x.dropna().drop_duplicates().sort_values()]
    labels = x.astype(object).map(_label, na_action="ignore")
    if ref is not None:
        if _label(ref) not in levels:
            raise InputError(
                f"there is no level {quoted(_label(ref))}{suggestion(_label(ref), levels)}"
            )
        levels.sort(key=lambda level: level != _label(ref))
    return pd.Series(pd.Categorical(labels, list(dict.fromkeys(levels))), x.index)


OF_LABELS: dict[str, Callable[..., Any]] = {
    "C": categories,
    "Treatment": lambda ref: ref,
    "is.na": lambda x: x.isna().astype(float),
}

# As R, Stata, patsy and formulaic spell them.
OTHER_NAMES = {
    **dict.fromkeys(("factor", "as.factor", "relevel"), "C"),
    "treatment": "Treatment",
    "standardize": "scale",
    "ln": "log",
    "asinh": "arcsinh",
    "ceiling": "ceil",
    "pmin": "minimum",
    "pmax": "maximum",
    "where": "ifelse",
    "missing": "is.na",
}
OTHER_KEYWORDS = {
    **dict.fromkeys(("n", "lag", "periods", "offset"), "k"),
    **dict.fromkeys(("reference", "base", "contrasts"), "ref"),
    "rescale": "scale",
}
