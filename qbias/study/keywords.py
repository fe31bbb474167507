"""The keywords of derive, simulate and verify. Each is the flag of that name."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from inspect import Parameter, signature
from typing import Any, Literal, ParamSpec, TypeAlias, TypedDict, TypeVar

import sympy as sp
from pydantic import BaseModel

from qsym.core.errors import InputError, QbiasWarning, quoted, suggestion

Expression: TypeAlias = str | float | sp.Expr

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


class DesignOptions(TypedDict, total=False):
    """A law is text, a SymPy expression, or a SciPy or `sympy.stats` object."""

    format: int
    title: str | None
    model: Literal["kim-muller", "lamarche"] | None
    estimator: Expression | None
    score: Expression | None
    equation: Expression | Iterable[Expression] | None
    estimate: Mapping[Any, Expression | None] | Iterable[str | sp.Symbol] | str | None
    response: Expression | None
    error: Any
    x: Any
    z: Any
    intercept: bool | None
    scale: Expression | None
    correlation: Mapping[str, Expression] | Iterable[str] | None
    matrix: Any
    set: Mapping[Any, Expression] | Iterable[str] | None
    ties: Literal["midpoint", "lower", "upper"] | None
    rank: int | None
    quantile_type: int | str | Iterable[int | str] | None
    norm: float | str | None
    corner: str | None
    step: Literal["symmetric", "none"] | None
    box: float | None
    iterations: int | None
    first_stage: str | None
    trim: float | None
    q: Expression | None
    negative_q: Literal["reflect", "literal"] | None
    tau: Expression | Iterable[Expression] | None
    n: int | str | Iterable[int] | None
    effort: float | None


class _Calculus(TypedDict, total=False):
    convention: Literal["exact", "wang"] | None
    route: str | None


class _Draws(TypedDict, total=False):
    reps: float | None
    seed: int | None
    draws: int | None


class DeriveOptions(DesignOptions, _Calculus, total=False):
    order: int | None
    components: bool | None


class SimulateOptions(DesignOptions, _Draws, total=False):
    components: bool | None
    correction: str | None
    se: str | None
    level: float | None
    bandwidths: str | Iterable[float] | None


class VerifyOptions(DesignOptions, _Calculus, _Draws, total=False):
    claim_bias: Expression | None
    claim_mse: Expression | None
    where: Mapping[str, Expression] | Iterable[str] | None
    assumes: str | Iterable[str] | None
    claim_rate: str | Iterable[str] | None
    claims: Mapping[str, Any] | Iterable[Mapping[str, Any]] | None
    method: Literal["auto", "exact", "simulation"] | None
    tolerance: float | None
    budget: float | None
    off_diagonal: bool | None


def taking(
    options: type, study: type[BaseModel]
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Checks a function's keywords, and names them in its signature, for `help` and notebooks.

    A key of the study that belongs to another function has always been let through, so it only
    gets a warning.
    """

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        *named, _ = signature(function).parameters.values()
        named += [
            Parameter(key, Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for key, kind in options.__annotations__.items()
        ]
        known, name = {parameter.name for parameter in named}, function.__name__

        @wraps(function)
        def checked(*args: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
            for key in sorted(keywords.keys() - known):
                if key not in study.model_fields:
                    raise InputError(f"{name} has no keyword {quoted(key)}{suggestion(key, known)}")
                if keywords[key] is not None:
                    warnings.warn(f"{name} makes no use of {key}=", QbiasWarning, stacklevel=2)
            return function(*args, **keywords)

        vars(checked)["__signature__"] = signature(function).replace(parameters=named)
        return checked

    return decorate
