"""Builds a system of estimating equations from what the user typed."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import sympy as sp

from qsym.core.errors import InputError, option, quoted
from qsym.core.portable import portable
from qsym.core.reader import as_list, plain_letters, read, read_number
from qsym.core.symbols import TAU, Phi, U
from qsym.equations.likelihood import read_likelihood
from qsym.equations.system import System, Unknown, Y
from qsym.laws.reading import read_law, with_parameters
from qsym.model.columns import MAX_K, Columns, listed_sources, read_correlations
from qsym.model.reading import parameter_name, summary_lines
from qsym.model.regressors import Regressors

MAXIMUM_LIKELIHOOD = "mle"


@portable
def read_system(
    equation: Sequence[str | sp.Expr] | str | sp.Expr = (),
    estimate: Sequence[str] | str = (),
    *,
    error: Any = None,
    x: Sequence[Any] | Any = (),
    z: Sequence[Any] | Any = (),
    response: str | sp.Expr | None = None,
    estimator: str | None = None,
    correlation: Mapping[str, Any] | None = None,
    values: Mapping[Any, Any] | None = None,
) -> System:
    """The estimator that solves Σ s(y, x, θ) = 0, with y a function of the regressors and u.

    Args:
        equation: One expression for each unknown, in y, x1, ..., z1, ..., tau and the unknowns.
        estimate: The unknowns, as in "a=2,c". A value says where to look for the population root.
        error: The law of u, which is not shifted.
        response: y in the regressors and u; by default u.
        estimator: "mle" takes the equations from the likelihood of `error`.
        x, z, correlation, values: As in `read_design`.

    >>> read_system("1/rate - y", "rate", error="exponential(2)").terms
    ('rate',)
    >>> read_system(estimator="mle", estimate="rate", error="exponential(rate)").equations
    (-y + 1/rate,)
    """
    numbers = {
        parameter_name(k): read_number(v, f"the value of {k}") for k, v in (values or {}).items()
    }
    unknowns, starts = _unknowns(estimate)
    texts = listed_sources(equation)
    if estimator is None:
        likelihood, equations = None, _typed_equations(texts, unknowns, numbers)
    else:
        _check_likelihood(estimator, error, equation=texts, response=response, x=x, z=z)
        numbers = {unknown.name: value for unknown, value in starts.items()} | numbers
        error = with_parameters(error, [*numbers, *(unknown.name for unknown in unknowns)])
        likelihood = read_likelihood(error, unknowns, numbers)
        equations, starts = likelihood.scores(), {}
    law = read_law("any" if error is None else error, numbers, "the error")
    reader = Columns({"x": listed_sources(x), "z": listed_sources(z)}, None, numbers)
    regressors = Regressors(reader.laws, read_correlations(correlation or {}, reader.laws), {})
    if regressors.persistent:
        raise InputError("typed equations need independent rows; ar1 is for the linear model")
    if law.shape.discrete and regressors.error_loadings:
        raise InputError(f"a correlation needs a continuous error, not {quoted(law.text)}")
    names = {**numbers, "tau": TAU}
    shown = {k: numbers[k] for k in numbers if likelihood is not None} | dict(values or {})
    system = System(
        unknowns=tuple(unknowns),
        equations=tuple(equations),
        response=U if response is None else read(response, "the response", names),
        error=law,
        regressors=regressors,
        columns=reader.definitions,
        starts={u: numbers[u.name] for u in unknowns if u.name in numbers} | starts,
        log_density=likelihood and likelihood.log_density,
        likelihood=likelihood,
        values=numbers,
        summary=summary_lines(
            ("Estimator", estimator and "maximum likelihood"),
            *((f"Equation {a}" if texts[1:] else "Equation", t) for a, t in enumerate(texts, 1)),
            ("Unknowns", ", ".join(unknown.name for unknown in unknowns)),
            ("Response", response),
            ("Error", law.text),
            *reader.texts.items(),
            *((f"Correlation of {pair}", r) for pair, r in (correlation or {}).items()),
            *shown.items(),
        ),
        notes=(*law.notes, *reader.notes),
    )
    _check_symbols(system)
    return system


def _unknowns(estimate: Sequence[str] | str) -> tuple[list[Unknown], dict[Unknown, sp.Expr]]:
    # A comma inside brackets belongs to a value.
    items = [i for each in as_list(estimate) for i in re.split(r",(?![^(]*\))", each)]
    unknowns, starts = [], {}
    for text, equals, value in (item.partition("=") for item in items if item.strip()):
        if plain_letters(text).strip() == Y.name:
            raise InputError("y is the response, and cannot be an unknown")
        unknown = Unknown(parameter_name(text), real=True)
        if unknown in unknowns:
            raise InputError(f"the unknown {unknown} is named twice")
        unknowns.append(unknown)
        if equals:
            starts[unknown] = read_number(value, f"the value of {unknown}")
    if not unknowns:
        raise InputError(f"name the unknowns, as in {option('estimate', 'a,c')}")
    if len(unknowns) > MAX_K:
        raise InputError(f"a model has at most {MAX_K} unknowns")
    return unknowns, starts


def _typed_equations(
    texts: list[Any], unknowns: list[Unknown], numbers: dict[str, sp.Expr]
) -> list[sp.Expr]:
    if len(texts) != len(unknowns):
        amount = "few" if len(texts) < len(unknowns) else "many"
        raise InputError(
            f"too {amount} equations: {len(texts)} for the unknowns "
            f"{', '.join(map(str, unknowns))}; give {option('equation')} once for each unknown"
        )
    names = {**numbers, "tau": TAU, **{unknown.name: unknown for unknown in unknowns}}
    equations = [read(text, "the equation", names, {"Phi": Phi}) for text in texts]
    for text, equation in zip(texts, equations, strict=True):
        if equation.has(U):
            raise InputError(
                f"the equation {quoted(text)} holds u, which no estimator sees; write it in y"
            )
        if not equation.has(*unknowns):
            raise InputError(
                f"the Jacobian is singular: the equation {quoted(text)} holds no unknown"
            )
    for unknown in unknowns:
        if not sp.Tuple(*equations).has(unknown):
            raise InputError(f"the Jacobian is singular: no equation holds the unknown {unknown}")
    return equations


def _check_likelihood(estimator: str, error: Any, **others: Any) -> None:
    mle = option("estimator", MAXIMUM_LIKELIHOOD)
    if estimator != MAXIMUM_LIKELIHOOD:
        raise InputError(
            f"the estimator {quoted(estimator)} has its own unknowns; {option('estimate')} is for "
            f"{option('equation')} or {mle}"
        )
    for key, value in others.items():
        if listed_sources(value):
            raise InputError(
                f"{mle} is for one law, and takes no {option(key)}; for a regression, type its "
                f"scores with {option('equation')} and no estimator"
            )
    if error is None:
        raise InputError(f"{mle} needs a law, as in {option('error', 'gamma(a, c)')}")


def _check_symbols(system: System) -> None:
    if system.response.has(Y):
        raise InputError("the response is y itself; write it in the regressors and u")
    for symbol in system.parameters:
        if re.fullmatch(r"[xz]\d+", symbol.name):
            raise InputError(f"{symbol} is used, but the design has no {symbol}")
        parameter_name(symbol.name)
    if not system.variables:
        raise InputError("the equations hold nothing random: neither y nor a regressor")
    _ = system.switched  # what cannot be split is refused now
