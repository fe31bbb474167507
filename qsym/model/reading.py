"""Builds a design from what the user typed."""

import re
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from os import PathLike
from typing import Any

import numpy as np
import sympy as sp

from qsym.core.errors import InputError, option, quoted
from qsym.core.portable import portable
from qsym.core.reader import CONSTANTS, as_text, plain_letters, read, read_number
from qsym.core.symbols import Floats, U, named
from qsym.laws.mixture import affine
from qsym.laws.reading import as_law, law_text, read_law, read_random
from qsym.laws.shape import Law
from qsym.model.checks import check_design
from qsym.model.design import Design
from qsym.model.estimators import LINEAR, Estimator, read_estimator
from qsym.model.iv import read_iv_options
from qsym.model.regressors import Regressors
from qsym.model.sample_quantiles import QUANTILE_TYPES, check_tie_rule, read_quantile_type

MAX_K = 12
MAX_DEGREE = 6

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
        _parameter_name(k): read_number(v, f"the value of {k}") for k, v in (values or {}).items()
    }
    sources = {"x": _listed(x), "z": _listed(z)}
    chosen = read_estimator(estimator, score, numbers, has_instruments=bool(sources["z"]))
    options = {"norm": norm, "corner": corner, "step": step, "box": box, "iterations": iterations}
    _check_estimator(chosen, options, has_instruments=bool(sources["z"]))
    iv = None if chosen.instruments == "none" else read_iv_options(**options)
    law = read_law("any" if error is None else error, numbers, "the error")
    if law.shape.discrete:
        raise InputError(f"the error must have a density, and {quoted(law.text)} is discrete")
    reader = _Columns(sources, matrix, numbers)
    regressors = Regressors(reader.laws, _correlations(correlation or {}, reader.laws), reader.rows)
    columns, instruments = reader.columns(intercept)
    sigma = _scale(scale, numbers, reader.definitions, regressors)
    summary = _summary(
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


def _listed(sources: Any) -> list[Any]:
    if sources is None:
        return []
    return list(sources) if isinstance(sources, list | tuple | sp.Tuple) else [sources]


def _summary(*lines: tuple[object, object]) -> tuple[tuple[str, str], ...]:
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


def _parameter_name(text: str | sp.Symbol) -> str:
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
        _parameter_name(symbol.name)


class _Columns:
    """Reads x1, x2, ... and z1, z2, ..., giving each law in them a variable of its own."""

    def __init__(
        self, sources: dict[str, list[Any]], matrix: Any, values: dict[str, sp.Expr]
    ) -> None:
        if matrix is not None and any(sources.values()):
            raise InputError("give a design matrix or laws for x and z, not both")
        self.rows = _fixed_rows(matrix)
        self.laws: dict[sp.Symbol, Law] = {}
        self.texts: dict[str, str] = {}
        self.notes: list[str] = []
        self._definitions: dict[sp.Symbol, sp.Expr] = {}
        for kind, listed in sources.items():
            if len(listed) > MAX_K:
                raise InputError(f"a model has at most {MAX_K} coefficients")
            for j, source in enumerate(listed, 1):
                self._read(named(f"{kind}{j}"), source, values)
        self.definitions = self._resolved() | {v: v for v in self.rows}
        if self.rows:
            self.texts["Design matrix"] = f"{len(self.rows[named('x1')])} fixed rows"

    def columns(self, intercept: bool) -> tuple[dict[str, sp.Expr], dict[str, sp.Expr]]:
        """The regressors and the instruments, by name."""
        constant = {"intercept": sp.S.One} if intercept else {}
        x, z = ({s.name: e for s, e in self.definitions.items() if s.name[0] == k} for k in "xz")
        count = len(constant | x)
        if not 1 <= count <= MAX_K:
            hint = "" if count else f"; give a regressor ({option('x')}) or keep the intercept"
            raise InputError(
                f"a model has from 1 to {MAX_K} coefficients, and this has {count}{hint}"
            )
        return constant | x, constant | (z or x)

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

    def _resolved(self) -> dict[sp.Symbol, sp.Expr]:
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


def _fixed_rows(matrix: Any) -> dict[sp.Symbol, Floats]:
    if matrix is None:
        return {}
    if isinstance(matrix, str | PathLike):
        raise InputError("read_design takes the design matrix as numbers, and not as a file's name")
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
