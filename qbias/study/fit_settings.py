"""The settings of a fit, from flags, keywords or a study file."""

import logging
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict

from qbias.study.reading import (
    FORMAT,
    Numbers,
    Pairs,
    Text,
    Whole,
    as_list,
    built_in_folder,
    read_study_file,
    validated,
)
from qsym.core.errors import InputError


class FitStudy(BaseModel):
    """The keys of a fit's study file. Each has the name of its flag."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    format: int = FORMAT
    title: Text | None = None
    data: Any = None
    formula: str | None = None
    tau: Numbers = ["0.5"]
    estimator: str | None = None
    correction: str | None = None
    se: str | None = None
    level: float | None = None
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


def load_fit(data: Any, formula: str | None, options: dict[str, Any]) -> FitStudy:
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
            if formula is not None and path in built_in_fits().values():
                stored = {}
    given = {
        key: value
        for key, value in {**options, "data": data, "formula": formula}.items()
        if value is not None
    }
    return validated(FitStudy, stored | given, "")
