"""Builds a design from what the user typed."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from qsym.core.errors import InputError, option, quoted
from qsym.core.portable import portable
from qsym.core.reader import CONSTANTS, as_text, plain_letters, read, read_number
from qsym.core.symbols import U
from qsym.laws.mixture import affine
from qsym.laws.reading import read_law
from qsym.model.checks import check_design
from qsym.model.columns import Columns, listed_sources, read_correlations
from qsym.model.design import Design
from qsym.model.estimators import LINEAR, Estimator, read_estimator
from qsym.model.iv import read_iv_options
from qsym.model.regressors import Regressors
from qsym.model.sample_quantiles import QUANTILE_TYPES, check_tie_rule, read_quantile_type

_RESERVED = re.compile(r"tau|n|u|f\d*|psi\d*|\w+_tau|[xzv]\d+")


@portable
def read_design(
    error: Any = None,
    x: Sequence[Any] | Any = (),
    *,
    intercept: bool = True,
    scale: str | float | sp.Expr | None = None,
    estimator: str | sp.Expr | None = None,
    score: str | sp.Expr | None = None,
    z: Sequence[Any] | Any = (),
    correlation: Mapping[str, Any] | None = None,
    matrix: Any = None,
    values: Mapping[Any, Any] | None = None,
    ties: str = "midpoint",
    rank: int | None = None,
    quantile_type: int | str | None = None,
    norm: float | str | None = None,
    corner: str | None = None,
    step: str | None = None,
    box: float | None = None,
    iterations: int | None = None,
) -> Design:
    """The model y = x′β + scale × (error − target), with an estimator.

    A SymPy expression does wherever text does, and its symbols count by name alone. One regressor
    or instrument needs no list.

    Args:
        error: A law, as text or as a SciPy or `sympy.stats` object. None leaves it unstated.
        x, z: Regressors and instruments: laws, or polynomials in laws, each other and u.
        estimator, score: A named estimator ("qr" by default), or a score in u.
        correlation: Gaussian copula correlations, such as {"x1,z1": 0.75, "x1,u": 0.25}.
            For a regressor "ar1(rho, sd)" they are those of the innovation that follows it.
        matrix: Fixed regressors, one row for each observation, in place of `x`.
        values: Numbers for free parameters.
        rank, quantile_type: With an intercept alone, the order statistic of that rank, or one of
            Hyndman and Fan's nine sample quantiles, by its number or by NumPy's name.
        norm, corner, step, box: For "ivqr": the norm (1, 2 or "inf"), the corner rule, "symmetric"
            or "none", and a half-width around the true coefficients.
        iterations: For "newton": the number of steps.

    >>> read_design("normal(0, 1)", ["uniform(0, 1)"], scale="0.5 + x1").terms
    ('intercept', 'x1')
    >>> u, c = sp.symbols("u c")
    >>> read_design("gumbel", score=sp.tanh(u / c), values={c: 2}).summary[0]
    ('Score', 'tanh(u/c)')
    """
    check_tie_rule(ties)
    if isinstance(intercept, str):
        raise InputError(f"intercept is True or False, not the text {quoted(intercept)}")
    number = None if quantile_type is None else read_quantile_type(quantile_type)
    numbers = {
        parameter_name(k): read_number(v, f"the value of {k}") for k, v in (values or {}).items()
    }
    sources = {"x": listed_sources(x), "z": listed_sources(z)}
    chosen = read_estimator(estimator, score, numbers, has_instruments=bool(sources["z"]))
    options = {"norm": norm, "corner": corner, "step": step, "box": box, "iterations": iterations}
    _check_estimator(chosen, options, has_instruments=bool(sources["z"]))
    iv = None if chosen.instruments == "none" else read_iv_options(**options)
    law = read_law("any" if error is None else error, numbers, "the error")
    if law.shape.discrete:
        raise InputError(f"the error must have a density, and {quoted(law.text)} is discrete")
    reader = Columns(sources, matrix, numbers)
    regressors = Regressors(
        reader.laws, read_correlations(correlation or {}, reader.laws, numbers), reader.rows
    )
    columns, instruments = reader.columns(intercept)
    sigma = _scale(scale, numbers, reader.definitions, regressors)
    summary = summary_lines(
        ("Estimator" if score is None else "Score", chosen.name),
        ("Error", law.text),
        ("Scale", scale),
        ("Intercept", "yes" if intercept else "no"),
        *reader.texts.items(),
        *((f"Correlation of {pair}", r) for pair, r in (correlation or {}).items()),
        *(values or {}).items(),
        ("Rank", rank),
        ("Quantile type", number and f"{number} ({QUANTILE_TYPES[number].name})"),
        ("Ties", None if ties == "midpoint" else ties),
        *(iv.summary(chosen.options) if iv else ()),
    )
    if not sigma.has(*regressors.variables):
        law, sigma = affine(law.text, law, sp.S.Zero, sigma), sp.S.One
    design = Design(
        estimator=chosen,
        error=law,
        regressors=regressors,
        terms=tuple(columns),
        columns=tuple(columns.values()),
        instruments=tuple(instruments.values()),
        scale=sigma,
        ties=ties,
        rank=rank,
        quantile_type=number,
        iv=iv,
        values=numbers,
        summary=summary,
        notes=(*law.notes, *reader.notes),
    )
    _check_names(design)
    check_design(design)
    return design


def summary_lines(*lines: tuple[object, object]) -> tuple[tuple[str, str], ...]:
    """The lines that have a value, as text."""
    given = [(label, value) for label, value in lines if value is not None]
    return tuple((str(label), " ".join(as_text(value).split())) for label, value in given)


def _check_estimator(estimator: Estimator, options: dict[str, Any], has_instruments: bool) -> None:
    if LINEAR not in estimator.models:
        model = option("model", estimator.models[0])
        raise InputError(f"a two-stage estimator needs its design: {model}")
    # With instruments a smooth score still has a root, whose expansion can be derived.
    if has_instruments and estimator.instruments == "none" and estimator.score.level is not None:
        raise InputError(
            f"instruments ({option('z')}) need {option('estimator', 'ivqr')}, iqr or newton"
        )
    estimator.check_options(options)


def parameter_name(text: str | sp.Symbol) -> str:
    name = plain_letters(str(text)).strip()
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", name):
        raise InputError(f"{quoted(text)} is not a parameter's name")
    if _RESERVED.fullmatch(name) or name in CONSTANTS:
        raise InputError(f"the name '{name}' has a fixed meaning and cannot be a parameter")
    return name


def _check_names(design: Design) -> None:
    in_laws = set().union(design.score.parameters, *(law.parameters for law in design.laws))
    for symbol in sorted({*design.parameters, *in_laws}, key=str):
        if re.fullmatch(r"[xz]\d+", symbol.name) and symbol not in in_laws:
            raise InputError(f"{symbol} is used, but the design has no {symbol}")
        parameter_name(symbol.name)


def _scale(
    text: object,
    values: dict[str, sp.Expr],
    definitions: dict[sp.Symbol, sp.Expr],
    regressors: Regressors,
) -> sp.Expr:
    if text is None:
        return sp.S.One
    if as_text(text).strip() == "any":
        raise InputError("a scale may be 'any' only in verify, and with a claim")
    scale = read(as_text(text), "the scale", values).xreplace(definitions)
    if scale.has(U):
        raise InputError("the scale cannot depend on the error u")
    for symbol in scale.free_symbols - set(regressors.variables):
        if re.fullmatch(r"[xz]\d+", symbol.name):
            raise InputError(f"the scale uses {symbol}, but the design has no {symbol}")
    if scale.is_number and not scale.is_positive:
        raise InputError(f"the scale must be positive, not {quoted(text)}")
    return scale
