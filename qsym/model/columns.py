"""Reads the regressors and instruments, and the correlations that join them."""

import re
from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter
from os import PathLike
from typing import Any

import numpy as np
import sympy as sp

from qsym.core.errors import InputError, option, quoted
from qsym.core.reader import read, read_number
from qsym.core.symbols import TAU, Floats, U, named
from qsym.laws.reading import as_law, law_text, read_random
from qsym.laws.shape import Law
from qsym.model.predictors import Correlations, correlation_matrix

MAX_K = 12
MAX_DEGREE = 6


def listed_sources(sources: Any) -> list[Any]:
    if sources is None:
        return []
    return list(sources) if isinstance(sources, list | tuple | sp.Tuple) else [sources]


class Columns:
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
            if variables and degree_bound(column, variables) > MAX_DEGREE:
                raise InputError(
                    f"{symbol} must be a law, or a polynomial of degree at most {MAX_DEGREE} in "
                    "laws, other regressors, instruments and u"
                )
        return found


def degree_bound(expression: sp.Expr, variables: list[sp.Symbol]) -> float:
    """A bound on the degree, found without expanding; infinite for what is no polynomial."""
    if not expression.has(*variables) or expression in variables:
        return expression in variables
    if expression.is_Pow and expression.exp.is_Integer and expression.exp > 0:
        return int(expression.exp) * degree_bound(expression.base, variables)
    if expression.is_Add or expression.is_Mul:
        degrees = [degree_bound(argument, variables) for argument in expression.args]
        return max(degrees) if expression.is_Add else sum(degrees)
    return np.inf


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


def read_correlations(
    given: Mapping[str, Any],
    laws: dict[sp.Symbol, Law],
    values: Mapping[str, sp.Expr] | None = None,
) -> Correlations:
    """Numbers; but that of an ar1's innovation with u stays exact, and may hold parameters."""
    found: Correlations = {}
    allowed = [U, *(v for v, law in laws.items() if not law.shape.discrete and v.name[0] != "v")]
    for key, value in given.items():
        pair = frozenset(named(name) for name in re.split(r"[\s,:]+", key.strip()))
        if len(pair) != 2 or not pair <= set(allowed):
            raise InputError(
                f"the correlation {quoted(key)} must name two of the variables that have a "
                f"continuous law of their own: {', '.join(map(str, allowed))}"
            )
        what = f"the correlation of {key}"
        r = read(value, what, values or {})
        is_feedback = U in pair and any(laws[v].rho is not None for v in pair - {U})
        if not (is_feedback and r.free_symbols):
            r = read_number(value if r.free_symbols else r, what)
        if r.has(U, TAU, *laws):
            raise InputError(f"{what} is a number or a parameter, not {quoted(value)}")
        found[pair] = r if is_feedback else float(r)
    found = {pair: value for pair, value in found.items() if value}
    # The error is left out where a correlation with it has no value yet.
    is_numeric = not correlation_matrix(allowed, found).free_symbols
    numbers = correlation_matrix(allowed if is_numeric else allowed[1:], found)
    if np.linalg.eigvalsh(np.array(numbers, dtype=float))[0] < 1e-9:
        raise InputError(
            "the correlations are impossible or make the variables collinear: "
            "their matrix is not positive definite"
        )
    return found
