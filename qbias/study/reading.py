"""Reads study files, and the loosely typed values that files, flags and keywords bring."""

import tomllib
from collections.abc import Mapping, Sized
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

import sympy as sp
from pydantic import BaseModel, BeforeValidator, ValidationError

from qbias.files import MAX_BYTES, decode, read_bytes
from qsym.core.errors import InputError, naming, quoted, suggestion
from qsym.core.reader import as_list, as_text, read_number
from qsym.results.derivation import read_tau

FORMAT = 1
MAX_GRID = 1000

Settings = TypeVar("Settings", bound=BaseModel)
Grid = TypeVar("Grid", bound=Sized)


def _as_laws(value: Any) -> Any:
    return [str(law) if isinstance(law, int | float) else law for law in as_list(value)]


def _as_numbers(value: Any) -> Any:
    return [part for item in as_list(value) for part in str(item).split(",") if part.strip()]


def _as_text(value: Any) -> Any:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return as_text(value) if is_number or isinstance(value, sp.Basic) else value


def _as_whole(value: Any) -> Any:
    """Also 1e6, as people write it."""
    try:
        return float(value) if isinstance(value, str) and not value.strip().isdigit() else value
    except ValueError:
        return value


def _as_pairs(value: Any) -> Any:
    """A table, or texts like "sigma=0.5"."""
    if isinstance(value, Mapping):
        return {str(name): number for name, number in value.items()}
    pairs = [str(item).partition("=") for item in as_list(value)]
    for name, equals, _ in pairs:
        if not equals:
            raise ValueError(f"write name=value, not {quoted(name)}")
    return {name.strip(): number for name, _, number in pairs}


def _as_unknowns(value: Any) -> Any:
    """Names, each perhaps with a value; or a table of them."""
    if isinstance(value, Mapping):
        return [str(k) if v is None else f"{k}={as_text(v)}" for k, v in value.items()]
    return as_list(value)


Text = Annotated[str, BeforeValidator(_as_text)]
Texts = Annotated[list[Text], BeforeValidator(as_list)]
Unknowns = Annotated[list[Text], BeforeValidator(_as_unknowns)]
Whole = Annotated[int, BeforeValidator(_as_whole)]
Laws = Annotated[list[Any], BeforeValidator(_as_laws)]
Numbers = Annotated[list[str], BeforeValidator(_as_numbers)]
Pairs = Annotated[dict[str, Any], BeforeValidator(_as_pairs)]


def bounded(values: Grid) -> Grid:
    if len(values) > MAX_GRID:
        raise InputError(f"a list of tau or n may hold at most {MAX_GRID} values")
    return values


def _levels(text: str) -> list[sp.Rational]:
    """One tau, or those of first:last:step. The last is reached exactly or not at all."""
    if ":" not in text:
        return [read_tau(text.strip())]
    form = f"write a range of tau as first:last:step, such as 0.05:0.95:0.05, not {quoted(text)}"
    parts = [part.strip() for part in text.split(":")]
    if len(parts) != 3 or not all(parts):
        raise InputError(form)
    first, last, step = read_tau(parts[0]), read_tau(parts[1]), read_number(parts[2], "the step")
    if not 0 < step <= last - first:  # also first:step:last, as MATLAB orders them
        raise InputError(form)
    count = min(int((last - first) / step), MAX_GRID) + 1
    return [read_tau(first + i * step) for i in bounded(range(count))]


def read_taus(texts: list[str]) -> list[sp.Rational]:
    """Levels and ranges of levels, each level once.

    >>> read_taus(["0.05", "0.25:0.75:0.25"])
    [1/20, 1/4, 1/2, 3/4]
    """
    taus: list[sp.Rational] = []
    for text in bounded(texts):
        taus = bounded([*taus, *_levels(text)])
    return list(dict.fromkeys(taus))


def read_bandwidths(texts: list[str]) -> tuple[float, ...] | None:
    return tuple(float(read_number(text, "a bandwidth")) for text in texts) or None


def built_in_folder() -> Path:
    """The studies that ship with qbias: inside an installed package, beside it in a checkout."""
    package = Path(__file__).parents[1]
    return next(
        p / "derivations" for p in (package, package.parent) if (p / "derivations").is_dir()
    )


def _study_text(path: Path) -> str:
    """A file in some code page is read if only its comments depend on which."""
    raw = read_bytes(path, MAX_BYTES)
    with naming(path):
        try:
            return decode(raw)
        except InputError:
            with suppress(RecursionError, ValueError):
                western, cyrillic = decode(raw, "latin-1"), decode(raw, "cp866")
                if tomllib.loads(western) == tomllib.loads(cyrillic):
                    return western
            raise


def read_study_file(path: Path) -> dict[str, Any]:
    text = _study_text(path)
    try:
        settings = tomllib.loads(text)
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    if not settings:
        raise InputError(f"{path} is empty")
    if str(settings.get("format", FORMAT)) != str(FORMAT):
        raise InputError(
            f"{path} has format {quoted(settings['format'])}, and this qbias reads format {FORMAT}"
        )
    return {key.replace("-", "_"): value for key, value in settings.items()}


def _keys_at(annotation: Any, path: list[str]) -> list[str]:
    """The keys of the table that a path of keys leads to."""
    if not (isinstance(annotation, type) and issubclass(annotation, BaseModel)):
        return [key for inner in get_args(annotation) for key in _keys_at(inner, path)]
    fields = annotation.model_fields
    for i, key in enumerate(path):
        if key in fields:
            return _keys_at(fields[key].annotation, path[i + 1 :])
    return list(fields)


def validated(model: type[Settings], settings: Mapping[str, Any], where: str) -> Settings:
    try:
        return model.model_validate(settings)
    except ValidationError as errors:
        # A misspelt key is often the cause of a missing one.
        error = min(errors.errors(), key=lambda error: error["type"] != "extra_forbidden")
        *path, key = (part for part in error["loc"] if isinstance(part, str))
        if error["type"] == "extra_forbidden":
            hint = suggestion(key, _keys_at(model, path))
            raise InputError(f"{where}unknown key {quoted(key)}{hint}") from None
        if error["type"] == "missing":
            raise InputError(f"{where}the key {quoted(key)} is missing") from None
        cause = error["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise InputError(f"{where}bad value {quoted(error['input'])} for {key}: {cause}") from None
