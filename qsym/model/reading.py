"""Builds a design from what the user typed."""

import re
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import sympy as sp

from qsym.core.errors import InputError, quoted
from qsym.core.portable import portable
from qsym.core.reader import CONSTANTS, plain_letters, read, read_number
from qsym.core.symbols import Floats, U, named
from qsym.laws.mixture import affine
from qsym.laws.reading import as_law, law_text, read_law, read_random
from qsym.laws.shape import Law
from qsym.model.checks import check_design
from qsym.model.design import Design
from qsym.model.iv import read_iv_options
from qsym.model.regressors import Regressors
from qsym.model.scores import read_score
from qsym.model.ties import check_tie_rule

MAX_K = 12
MAX_DEGREE = 6

_RESERVED = re.compile(r"tau|n|u|f\d*|psi\d*|\w+_tau|[xzv]\d+")


@portable
def read_design(
    error: Any = None,
    x: Sequence[Any] | Any = (),
    *,
    intercept: bool = True,
    scale: str | None = None,
    estimator: str | None = None,
    score: str | None = None,
    z: Sequence[Any] | Any = (),
    correlation: Mapping[str, Any] | None = None,
    matrix: Any = None,
    values: Mapping[str, Any] | None = None,
    ties: str = "midpoint",
    rank: int | None = None,
    norm: float | str | None = None,
    corner: str | None = None,
    step: str | None = None,
    box: float | None = None,
    iterations: int | None = None,
) -> Design:
    """The model y = x′β + scale × (error − target), with an estimator.

    Args:
        error: A law, as text or as a SciPy or `sympy.stats` object. None leaves it unstated.
        x, z: Regressors and instruments: laws, or polynomials in laws, each other and u.
        estimator, score: A named estimator ("qr" by default), or a score in u.
        correlation: Gaussian copula correlations, such as {"x1,z1": 0.75, "x1,u": 0.25}.
        matrix: Fixed regressors, one row for each observation, in place of `x`.
        values: Numbers for free parameters.
        norm, corner, step, box: For "ivqr": the norm (1, 2 or "inf"), the corner rule, "symmetric"
            or "none", and a half-width around the true coefficients.
        iterations: For "newton": the number of steps.

    >>> read_design("normal(0, 1)", ["uniform(0, 1)"], scale="0.5 + x1").terms
    ('intercept', 'x1')
    """
    check_tie_rule(ties)
    numbers = {
        _parameter_name(k): read_number(v, f"the value of {k}") for k, v in (values or {}).items()
    }
    psi = read_score(estimator, score, numbers)
    law = read_law("any" if error is None else error, numbers, "the error")
    if law.shape.discrete:
        raise InputError(f"the error must have a density, and {quoted(law.text)} is discrete")
    sources = {"x": _listed(x), "z": _listed(z)}
    if matrix is not None and (sources["x"] or sources["z"]):
        raise InputError("give a design matrix or laws for x and z, not both")
    if sources["z"] and psi.name == "qr":
        raise InputError("instruments (--z) need --estimator ivqr, iqr or newton")
    method = "ivqr" if sources["z"] and score and psi.level is not None else psi.name
    iv = read_iv_options(
        method, norm=norm, corner=corner, step=step, box=box, iterations=iterations
    )
    if iv and (rank is not None or ties != "midpoint"):
        raise InputError("an IV estimator has a corner rule (--corner), not a rank or a tie rule")
    rows = _fixed_rows(matrix)
    reader = _Columns(sources, numbers)
    definitions = reader.resolved() | {v: v for v in rows}
    regressors = Regressors(reader.laws, _correlations(correlation or {}, reader.laws), rows)
    names = {kind: [s for s in definitions if s.name[0] == kind] for kind in "xz"}
    constant = (sp.S.One,) * intercept
    columns = (*constant, *(definitions[s] for s in names["x"]))
    if not 1 <= len(columns) <= MAX_K:
        raise InputError(
            f"a model has from 1 to {MAX_K} coefficients, and this has {len(columns)}"
            + ("; give a regressor (--x) or keep the intercept" if not columns else "")
        )
    sigma = _scale(scale, numbers, definitions, regressors)
    summary = [("Score" if score else "Estimator", psi.name), ("Error", law.text)]
    summary += [("Scale", " ".join(str(scale).split()))] * (scale is not None)
    summary += [("Intercept", "yes" if intercept else "no"), *reader.texts.items()]
    summary += [("Design matrix", f"{regressors.row_count} fixed rows")] * bool(rows)
    summary += [(f"Correlation of {pair}", str(r)) for pair, r in (correlation or {}).items()]
    summary += [(name, str(value)) for name, value in (values or {}).items()]
    summary += [("Rank", str(rank))] * (rank is not None) + [("Ties", ties)] * (ties != "midpoint")
    summary += iv.summary if iv else []
    if not sigma.has(*regressors.variables):
        law, sigma = affine(law.text, law, sp.S.Zero, sigma), sp.S.One
    if rank is not None and (columns != (1,) or psi.level is None or rank < 1):
        raise InputError("a rank is a whole number from 1, for a quantile with an intercept alone")
    design = Design(
        score=psi,
        error=law,
        regressors=regressors,
        terms=(*["intercept"] * intercept, *(s.name for s in names["x"])),
        columns=columns,
        instruments=(*constant, *(definitions[s] for s in names["z"])) if names["z"] else columns,
        scale=sigma,
        ties=ties,
        rank=rank,
        iv=iv,
        values=numbers,
        summary=tuple(summary),
        notes=(*law.notes, *reader.notes),
    )
    _check_names(design)
    check_design(design)
    return design


def _listed(sources: Any) -> list[Any]:
    return list(sources) if isinstance(sources, list | tuple) else [sources]


def _parameter_name(text: str) -> str:
    name = plain_letters(text).strip()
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
        _parameter_name(symbol.name)


class _Columns:
    """Reads x1, x2, ... and z1, z2, ..., giving each law in them a variable of its own."""

    def __init__(self, sources: dict[str, list[Any]], values: dict[str, sp.Expr]) -> None:
        self.laws: dict[sp.Symbol, Law] = {}
        self.texts: dict[str, str] = {}
        self.notes: list[str] = []
        self._definitions: dict[sp.Symbol, sp.Expr] = {}
        for kind, listed in sources.items():
            if len(listed) > MAX_K:
                raise InputError(f"a model has at most {MAX_K} coefficients")
            for j, source in enumerate(listed, 1):
                self._read(named(f"{kind}{j}"), source, values)

    def _read(self, symbol: sp.Symbol, source: Any, values: dict[str, sp.Expr]) -> None:
        expression, laws = read_random(source, values, symbol.name)
        text = self.texts[symbol.name] = law_text(source, laws)
        self.notes += [note for law in laws.values() for note in law.notes]
        others = any(re.fullmatch(r"[xz]\d+|u", s.name) for s in expression.free_symbols)
        single = None if others else as_law(text, expression, laws)
        if single is not None:
            self.laws[symbol], self._definitions[symbol] = single, symbol
            return
        if len(laws) > 1 and not others:
            self.notes.append(f"The laws in {symbol} are independent draws, not a mixture.")
        for dummy, law in laws.items():
            variable = named(f"v{1 + sum(v.name[0] == 'v' for v in self.laws)}")
            self.laws[variable] = law
            expression = expression.xreplace({dummy: variable})
        if expression == symbol:
            raise InputError(f"{symbol} is defined in terms of itself")
        self._definitions[symbol] = expression

    def resolved(self) -> dict[sp.Symbol, sp.Expr]:
        found = dict(self._definitions)
        derived = {s: e.free_symbols & set(found) for s, e in found.items() if s not in self.laws}
        try:
            order = [s for s in TopologicalSorter(derived).static_order() if s in derived]
        except CycleError as cycle:
            raise InputError(f"{cycle.args[1][0]} is defined in terms of itself") from None
        for symbol in order:
            found[symbol] = column = found[symbol].xreplace(found)
            variables = [v for v in (*self.laws, U) if column.has(v)]
            if variables and _degree(column, variables) > MAX_DEGREE:
                raise InputError(
                    f"{symbol} must be a law, or a polynomial of degree at most {MAX_DEGREE} in "
                    "laws, other regressors, instruments and u"
                )
        return found


def _degree(expression: sp.Expr, variables: list[sp.Symbol]) -> float:
    """A bound on the degree, found without expanding; infinite for what is no polynomial."""
    if not expression.has(*variables) or expression in variables:
        return expression in variables
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return int(expression.exp) * _degree(expression.base, variables)
    if expression.is_Add or expression.is_Mul:
        degrees = [_degree(argument, variables) for argument in expression.args]
        return max(degrees) if expression.is_Add else sum(degrees)
    return np.inf


def _scale(
    text: str | None,
    values: dict[str, sp.Expr],
    definitions: dict[sp.Symbol, sp.Expr],
    regressors: Regressors,
) -> sp.Expr:
    if text is None:
        return sp.S.One
    scale = read(str(text), "the scale", values).xreplace(definitions)
    if scale.has(U):
        raise InputError("the scale cannot depend on the error u")
    for symbol in scale.free_symbols - set(regressors.variables):
        if re.fullmatch(r"[xz]\d+", symbol.name):
            raise InputError(f"the scale uses {symbol}, but the design has no {symbol}")
    if scale.is_number and not scale.is_positive:
        raise InputError(f"the scale must be positive, not {quoted(text)}")
    return scale


def _fixed_rows(matrix: Any) -> dict[sp.Symbol, Floats]:
    if matrix is None:
        return {}
    try:
        array = np.array(matrix, dtype=float)
    except (TypeError, ValueError):
        raise InputError("the design matrix must hold numbers, in rows of one length") from None
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.size == 0 or not np.isfinite(array).all():
        raise InputError("the design matrix must be a table of finite numbers")
    return {named(f"x{j}"): column.copy() for j, column in enumerate(array.T, 1)}


def _correlations(
    given: Mapping[str, Any], laws: dict[sp.Symbol, Law]
) -> dict[frozenset[sp.Symbol], float]:
    found = {}
    allowed = [U, *(v for v, law in laws.items() if not law.shape.discrete and v.name[0] != "v")]
    for key, value in given.items():
        pair = frozenset(named(name) for name in re.split(r"[\s,:]+", key.strip()))
        if len(pair) != 2 or not pair <= set(allowed):
            raise InputError(
                f"the correlation {quoted(key)} must name two of the variables that have a "
                f"continuous law of their own: {', '.join(map(str, allowed))}"
            )
        found[pair] = float(read_number(value, f"the correlation of {key}"))
    found = {pair: value for pair, value in found.items() if value}
    if np.linalg.eigvalsh(Regressors(laws, found, {}).correlation(allowed))[0] < 1e-9:
        raise InputError(
            "the correlations are impossible or make the variables collinear: "
            "their matrix is not positive definite"
        )
    return found
