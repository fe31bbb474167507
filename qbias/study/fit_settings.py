"""The settings of a fit, from flags, keywords or a study file."""

import logging
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypedDict

import sympy as sp
from pydantic import BaseModel, BeforeValidator, ConfigDict

from qbias.study.reading import (
    FORMAT,
    Numbers,
    Pairs,
    Text,
    Whole,
    built_in_folder,
    read_study_file,
    validated,
)
from qsym.core.errors import InputError
from qsym.core.reader import as_list


class FitStudy(BaseModel):
    """The keys of a fit's study file. Each has the name of its flag."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    format: int = FORMAT
    title: Text | None = None
    data: Any = None
    formula: str | None = None
    tau: Numbers = ["0.5"]
    estimator: Text | None = None
    score: Text | None = None
    correction: str | None = None
    se: str | None = None
    level: float | None = None
    interval: str | None = None
    weights: str | None = None
    cluster: str | None = None
    covariance: bool = False
    residuals: bool = False
    predict: Any = None
    error: Any = None
    set: Pairs = {}
    bandwidths: Numbers = []
    draws: Whole | None = None
    seed: Whole | None = None
    ties: str = "midpoint"
    norm: Text | None = None
    corner: str | None = None
    time_limit: float | None = None
    first_stage: str | None = None
    trim: float | None = None
    q: Text | None = None
    negative_q: str | None = None
    lags: Whole | None = None
    misreport: str | None = None
    subset: str | None = None
    horizon: Whole = 0
    window: Whole | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: Whole | None = None
    sheet: Text | None = None
    na: Annotated[list[Text], BeforeValidator(as_list)] = []


class ArrayOptions(TypedDict, total=False):
    """The keywords of `fit_arrays`. Each is the flag of that name, and None keeps a default."""

    format: int
    title: str | None
    tau: float | str | sp.Expr | Iterable[float | str | sp.Expr] | None
    estimator: str | sp.Expr | None
    score: str | sp.Expr | None
    correction: str | None
    se: str | None
    level: float | None
    interval: str | None
    covariance: bool | None
    residuals: bool | None
    error: Any
    set: Mapping[Any, float | str | sp.Expr] | str | Iterable[str] | None
    bandwidths: str | Iterable[float] | None
    draws: int | None
    seed: int | None
    ties: str | None
    norm: float | str | None
    corner: str | None
    time_limit: float | None
    first_stage: str | None
    trim: float | None
    q: float | str | None
    negative_q: str | None
    lags: int | None
    window: int | None


class FitOptions(ArrayOptions, total=False):
    """`fit` also has the keywords that need a formula or a file."""

    weights: str | None
    cluster: str | None
    predict: Any
    misreport: str | None
    subset: str | None
    horizon: int | None
    separator: str | None
    decimal: str | None
    encoding: str | None
    header_row: int | None
    sheet: str | int | None
    na: str | float | Iterable[str | float] | None


def built_in_fits() -> dict[str, Path]:
    return {path.stem: path for path in sorted((built_in_folder() / "fits").glob("*.toml"))}


def _data_file(study: Path, name: str) -> Path:
    """Beside the study. A copy of a built-in fit still finds the data that ship with it."""
    beside = study.parent / name
    shipped = {path.name: path for path in (built_in_folder() / "fits").glob("*.csv")}
    if name not in shipped or beside.exists():
        return beside
    logging.getLogger("qbias").info("there is no %s; the built-in %s is used", beside, name)
    return shipped[name]


def load_fit(data: Any, formula: str | None, options: Mapping[str, Any]) -> FitStudy:
    """`data` may be a study file, or a built-in fit, which lends only its data to a new formula."""
    stored: dict[str, Any] = {}
    if isinstance(data, str | Path):
        path = Path(data) if Path(data).is_file() else built_in_fits().get(str(data), Path(data))
        if path.suffix.lower() == ".toml":
            stored = read_study_file(path)
            validated(FitStudy, stored, f"{path}: ")
            if not isinstance(stored.get("data"), str):
                raise InputError(f'{path} names no data file, as in data = "sample.csv"')
            data = _data_file(path, stored["data"])
            if isinstance(stored.get("predict"), str):
                stored["predict"] = path.parent / stored["predict"]
            if formula is not None and path in built_in_fits().values():
                stored = {}
    # An unknown keyword is an error even if it is None.
    given = {
        key: value
        for key, value in {**options, "data": data, "formula": formula}.items()
        if value is not None or key not in FitStudy.model_fields
    }
    if given.keys() & {"estimator", "score"}:  # either replaces the file's estimator
        stored |= {"estimator": None, "score": None}
    return validated(FitStudy, stored | given, "")
