"""A study: every setting of a run, from a TOML file, from flags, or from both."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeVar

import sympy as sp
from pydantic import BaseModel, BeforeValidator, ConfigDict

from qbias.study.matrix_file import read_matrix
from qbias.study.reading import (
    FORMAT,
    Laws,
    Numbers,
    Pairs,
    Text,
    Texts,
    Unknowns,
    Whole,
    bounded,
    built_in_folder,
    read_study_file,
    read_taus,
    validated,
)
from qsym import Claim, Derivation, Design, InputError, derive, read_design
from qsym.core.bounded import RAISE_IT, with_effort, within_steps
from qsym.core.errors import option, quoted, suggestion
from qsym.core.portable import arguments_of
from qsym.core.reader import as_list, plain_letters, read_number
from qsym.equations.derivation import AnyDerivation, SystemDerivation
from qsym.equations.reading import MAXIMUM_LIKELIHOOD, read_system
from qsym.equations.system import System
from qsym.theorems.scope import Scope, is_open, scope_of
from qsym.two_stage.reading import TwoStageDesign, read_two_stage

_READING_STEPS = 50_000_000  # a backstop: an intricate design takes one or two million
_WEIGHTING = {"first_stage", "trim", "q", "negative_q"}
_DESIGN_KEYS = (
    *("estimator", "score", "error", "x", "z", "scale", "correlation", "rank"),
    *("norm", "corner", "step", "box", "iterations"),
)
_TWO_STAGE_KEYS = _WEIGHTING | {
    *("format", "title", "model", "estimator", "error", "set", "tau", "n"),
    *("reps", "seed", "tolerance", "budget", "claims", "draws", "where", "assumes"),
}
_SYSTEM_DESIGN = ("equation", "estimate", "error", "x", "z", "response", "estimator", "correlation")
_SYSTEM_KEYS = {
    *_SYSTEM_DESIGN,
    *("format", "title", "set", "tau", "n", "effort", "reps", "seed", "method", "tolerance"),
    *("budget", "off_diagonal", "claim_bias", "claim_mse", "claims", "where", "assumes"),
}

AnyDesign = Design | System | TwoStageDesign
Read = TypeVar("Read", Design, System)


class NamedClaim(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    name: Text | None = None
    bias: Text | None = None
    mse: Text | None = None
    limit: Text | None = None
    variance: Text | None = None
    term: str | None = None
    where: dict[str, Text] = {}
    assumes: Texts = []

    def claims(self) -> list[Claim]:
        return [
            Claim(quantity, formula, self.name, self.term, tuple(self.where.items()), self.assumes)
            for quantity in ("bias", "mse", "limit", "variance")
            if (formula := getattr(self, quantity)) is not None
        ]


class Study(BaseModel):
    """The keys of a study file. Each has the name of its flag."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    format: int = FORMAT
    title: Text | None = None
    model: str | None = None
    estimator: Text | None = None
    score: Text | None = None
    equation: Texts = []
    estimate: Unknowns = []
    response: Text | None = None
    error: Any = None
    x: Laws = []
    z: Laws = []
    intercept: bool = True
    scale: Text | None = None
    correlation: Pairs = {}
    matrix: Any = None
    set: Pairs = {}
    ties: str = "midpoint"
    rank: Whole | None = None
    quantile_type: Numbers = []
    norm: Text | None = None
    corner: str | None = None
    step: str | None = None
    box: float | None = None
    iterations: Whole | None = None
    first_stage: str | None = None
    trim: float | None = None
    q: Text | None = None
    negative_q: str | None = None
    components: bool = False
    tau: Numbers = []
    n: Numbers = []
    convention: str = "exact"
    route: str = "delta"
    effort: float = 1.0
    order: Whole | None = None
    claim_bias: Text | None = None
    claim_mse: Text | None = None
    claims: Annotated[list[NamedClaim], BeforeValidator(as_list)] = []
    where: Pairs = {}
    assumes: Texts = []
    claim_rate: Annotated[list[str], BeforeValidator(as_list)] = []
    method: str = "auto"
    tolerance: float | None = None
    budget: float | None = None
    off_diagonal: bool = False
    reps: Whole | None = None
    seed: Whole = 0
    correction: str | None = None
    se: str | None = None
    level: float | None = None
    draws: Whole | None = None
    bandwidths: Numbers = []

    @property
    def is_system(self) -> bool:
        """Whether the estimator is given by its equations, or by a likelihood."""
        return bool(self.equation or self.estimate or self.estimator == MAXIMUM_LIKELIHOOD)

    def design(self) -> AnyDesign:
        if self.is_system:
            return self._system()
        if self.model is None:
            return self.linear_design()
        weighting = self.model_dump(include=_WEIGHTING)
        design = read_two_stage(self.model, self.error, self.estimator, self.set, **weighting)
        self._refuse_all_but(_TWO_STAGE_KEYS, f"the model {self.model}")
        return design

    def _refuse_all_but(self, keys: Collection[str], owner: str) -> None:
        for key, field in Study.model_fields.items():
            if key not in keys and _differs(getattr(self, key), field.default):
                raise InputError(f"{option(key)} does not apply to {owner}")

    def _system(self) -> System:
        if self.scale is not None:
            raise InputError(
                f"with equations, a scale belongs in {option('response', '(1 + x1)*u')}"
            )
        # No intercept is added to equations, so to say so does no harm.
        owner = "maximum likelihood" if self.estimator == MAXIMUM_LIKELIHOOD else "equations"
        self._refuse_all_but({*_SYSTEM_KEYS, "intercept"}, owner)
        given = {key: getattr(self, key) for key in _SYSTEM_DESIGN}
        return self._read(partial(read_system, **given, values=self.set))

    def linear_design(self) -> Design:
        if self.response is not None:
            raise InputError(f"{option('response')} belongs to {option('equation')}")
        if self.model_dump(include=_WEIGHTING, exclude_none=True):
            model = option("model", "kim-muller")
            raise InputError(f"a two-stage estimator needs its design: {model}")
        keywords = self._design_keywords()
        if self.error is None and not (self.x or self.intercept) and self.matrix is None:
            keywords["x"] = ["any"]
        return self._read(partial(read_design, **keywords))

    def _read(self, reading: Callable[[], Read]) -> Read:
        with with_effort(self.effort):
            design = within_steps(_READING_STEPS, reading)
        if design is None:
            raise InputError(f"the design is too intricate to read ({RAISE_IT})")
        self._check_values_are_used(design)
        return design

    def _design_keywords(self) -> dict[str, Any]:
        """Those of `read_design` that were stated."""
        is_file = isinstance(self.matrix, str | Path)
        found = {key: getattr(self, key) for key in _DESIGN_KEYS} | {
            "intercept": self.intercept if "intercept" in self.model_fields_set else None,
            "matrix": read_matrix(Path(self.matrix)) if is_file else self.matrix,
            "values": self.set,
            "ties": None if self.ties == "midpoint" else self.ties,
            "quantile_type": next(iter(self.quantile_type), None),
        }
        is_empty = {key for key in ("x", "z", "correlation", "values") if not found[key]}
        return {k: value for k, value in found.items() if value is not None and k not in is_empty}

    def derivation(self, design: Design) -> Derivation:
        return derive(design, convention=self.convention, route=self.route, effort=self.effort)

    def any_derivation(self, design: Design | System) -> AnyDerivation:
        if isinstance(design, System):
            return SystemDerivation(design, self.effort)
        return self.derivation(design)

    def _check_values_are_used(self, design: Design | System) -> None:
        sources = [self.error, *self.x, *self.z, self.scale, self.score, self.estimator]
        sources += [*self.equation, self.response, *map(str, self.correlation.values())]
        if isinstance(design, System):
            sources.append(design.error.text)  # a bare name has been given its parameters
        if all(source is None or isinstance(source, str) for source in sources):
            texts = [source or "" for source in sources]
            texts += [
                text
                for c in self.all_claims()
                for text in (c.formula, *dict(c.where).values(), *c.assumes)
            ]
            words = re.findall(r"\b[A-Za-z]\w*\b(?!\s*\()", plain_letters(" ; ".join(texts)))
            if unused := [name for name in design.values if name not in words]:
                hint = suggestion(unused[0], map(str, design.parameters))
                raise InputError(f"{unused[0]} is given a value, but nothing uses it{hint}")

    def taus(self) -> list[sp.Rational | None]:
        return [*read_taus(self.tau)] or [None]

    def sample_sizes(self) -> list[int]:
        sizes = {text: read_number(text, "n") for text in bounded(self.n)}
        for text, size in sizes.items():
            if not (size.is_Integer and size > 0):
                raise InputError(f"n must be a positive whole number, not {quoted(text)}")
        return list(dict.fromkeys(map(int, sizes.values())))

    def sizes(self, design: AnyDesign) -> list[int]:
        """The sample sizes, checked against a design; a fixed design has its own by default."""
        sizes = self.sample_sizes()
        if isinstance(design, TwoStageDesign):
            return sizes
        for size in sizes:
            design.check_n(size)
        rows = design.regressors.row_count
        return [rows] if rows and not sizes else sizes

    def all_claims(self) -> list[Claim]:
        if not all(claim.claims() for claim in self.claims):
            raise InputError("each [[claims]] entry needs a bias or an mse")
        flags = NamedClaim(bias=self.claim_bias, mse=self.claim_mse)
        entries = (
            each.model_copy(
                update={"where": self.where | each.where, "assumes": self.assumes + each.assumes}
            )
            for each in (*self.claims, flags)
        )
        return [claim for entry in entries for claim in entry.claims()]

    def scope(self, claim: Claim) -> Scope:
        """The designs that a claim is made for."""
        return scope_of(claim, self._design_keywords(), read_taus(self.tau), self.sample_sizes())

    @property
    def leaves_a_law_open(self) -> bool:
        return self.error is None or any(map(is_open, [self.error, self.scale, *self.x, *self.z]))


def _differs(value: Any, default: Any) -> bool:
    return value is not None if default is None else bool(value != default)


def built_in_studies() -> dict[str, Path]:
    return {path.stem: path for path in sorted(built_in_folder().glob("*.toml"))}


def load_study(source: str | Path | Design | None, options: Mapping[str, Any]) -> Study:
    """The study of a file, a built-in name or a design, with `options` on top of it."""
    if isinstance(source, Design):
        settings = {"set" if k == "values" else k: v for k, v in arguments_of(source).items()}
    elif isinstance(source, str | os.PathLike):
        settings = _read_file(Path(source))
    elif source is None:
        settings = {}
    else:
        raise InputError(f"a study is a file, a built-in name or a Design, not {quoted(source)}")
    given = {key: value for key, value in options.items() if value is not None}
    stored = validated(Study, settings, f"{source}: ")
    asked = validated(Study, given, "")
    changes = {key: getattr(asked, key) for key in given}
    changes |= {
        key: getattr(stored, key) | changes[key]
        for key in ("set", "correlation", "where")
        if key in given
    }
    # A flag replaces the file's way of saying the same thing.
    for keys in (("claim_bias", "claim_mse", "claims", "claim_rate"), ("score", "estimator")):
        if any(key in given for key in keys):
            changes = {key: Study.model_fields[key].default for key in keys} | changes
    return stored.model_copy(update=changes)


def _read_file(path: Path) -> dict[str, Any]:
    studies = built_in_studies()
    if not path.is_file() and path.name == str(path) and path.name.removesuffix(".toml") in studies:
        path = studies[path.name.removesuffix(".toml")]
    if not path.exists():
        hint = suggestion(path.stem, studies)
        raise InputError(f"there is no study file or built-in study {quoted(path)}{hint}")
    settings = read_study_file(path)
    if "paper" in settings:
        raise InputError(f"{path} is a paper's file; run it with qbias audit")
    if "formula" in settings:
        raise InputError(f"{path} is a fit's study; run it with qbias fit")
    if isinstance(settings.get("matrix"), str):
        settings["matrix"] = path.parent / settings["matrix"]
    return settings
