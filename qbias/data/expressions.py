"""Evaluates a formula's transforms and a subset's condition on the data, running no code."""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from qbias.data.table import Table
from qsym.core.errors import InputError, quoted, suggestion

NAME = r"`[^`]+`|[^\W\d][\w.]*"
STRING = r"'[^']*'|\"[^\"]*\""

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    rf"|(?P<string>{STRING})|(?P<operator>\*\*|[<>=!]=|[-+*/^(),<>=&|%]))"
)
_SPELLINGS = {"^": "**", "&": "and", "|": "or", "and": "and", "or": "or", "not": "not"}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Not: lambda value: 1.0 * (value == 0) + 0 * value,
}
_ELEMENTWISE = (
    "log",
    "log2",
    "log10",
    "log1p",
    "exp",
    "sqrt",
    "abs",
    "sign",
    "floor",
    "ceil",
    "square",
    "sin",
    "cos",
    "tanh",
    "arcsinh",
    "minimum",
    "maximum",
    "power",
)
_TRANSFORMS = (
    "I",
    "Q",
    "C",
    "center",
    "scale",
    "standardize",
    "poly",
    "lag",
    "lead",
    "diff",
    "Treatment",
)
_MAX_DEGREE = 10


def is_numeric(value: Any) -> bool:
    return isinstance(value, float | pd.DataFrame) or (
        isinstance(value, pd.Series) and pd.api.types.is_float_dtype(value)
    )


def names_in(text: str) -> set[str]:
    """Whatever in a text may be a column's name."""
    return {found.strip("`'\"") for found in re.findall(f"{NAME}|{STRING}", text)}


class Evaluator:
    """`memory` keeps what center, scale and poly learn, so that new data get the same transform."""

    def __init__(self, table: Table, memory: dict[str, Any]) -> None:
        self._table, self._memory = table, memory
        self._leaves: dict[str, tuple[str, str]] = {}

    def __call__(self, text: str) -> pd.Series | pd.DataFrame:
        self._text, self._leaves, parts, position = text, {}, [], 0
        while position < len(text.rstrip()):
            token = _TOKEN.match(text, position)
            if token is None or token[0].strip().startswith("__"):
                raise InputError(
                    f"{quoted(text)} is not allowed: a formula holds columns, numbers and "
                    "transforms, and Python code is never run"
                )
            word, position = token[0].strip(), token.end()
            if token["operator"] or word in _SPELLINGS:
                parts.append(_SPELLINGS.get(word, word))
            else:
                parts.append(f"leaf{len(parts)}")
                self._leaves[parts[-1]] = (token.lastgroup or "", word)
        try:
            with np.errstate(all="ignore"):
                value = self._value(ast.parse(" ".join(parts), mode="eval").body)
        except InputError:
            raise
        except (SyntaxError, RecursionError, MemoryError, TypeError, KeyError, ValueError):
            raise InputError(f"{quoted(text)} is not a well-formed expression") from None
        if not isinstance(value, pd.Series | pd.DataFrame):
            raise InputError(f"{quoted(text)} uses no column")
        return value

    def _number(self, node: ast.expr) -> Any:
        value = self._value(node)
        if not is_numeric(value):
            example = value if isinstance(value, str) else next(iter(value.dropna()), "")
            raise InputError(
                f"{quoted(self._text)} needs numbers, but meets text such as {quoted(example)}"
            )
        return value

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=leaf):
                kind, word = self._leaves[leaf]
                if kind == "name":
                    return self._table.column(word.strip("`")).rename(None)
                return float(word) if kind == "number" else word[1:-1]
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](self._number(operand))
            case ast.BinOp(left=left, op=op, right=right):
                return _OPERATORS[type(op)](self._number(left), self._number(right))
            case ast.BoolOp(op=op, values=values):
                join = np.minimum if isinstance(op, ast.And) else np.fmax
                return reduce(join, (np.sign(abs(self._number(value))) for value in values))
            case ast.Compare(left=left, ops=ops, comparators=rest):
                pairs = pairwise(map(self._value, [left, *rest]))
                return reduce(
                    np.minimum,
                    (self._compare(op, *pair) for op, pair in zip(ops, pairs, strict=True)),
                )
            case ast.Call(func=ast.Name(id=leaf), args=args, keywords=keywords):
                return self._call(
                    self._leaves[leaf][1], [*args, *(k.value for k in keywords)], ast.dump(node)
                )
        raise SyntaxError

    def _compare(self, op: ast.cmpop, left: Any, right: Any) -> pd.Series:
        """1 or 0, and missing where either side is. Text has an order only if it is ISO dates."""
        sides = [
            side.astype(str).where(side.notna())
            if isinstance(side, pd.Series) and not is_numeric(side)
            else side
            for side in (left, right)
        ]
        if is_numeric(left) != is_numeric(right):
            raise InputError(
                f"{quoted(self._text)} compares numbers with text; quote a date or a label, "
                "and not a number"
            )
        if not (is_numeric(left) or isinstance(op, ast.Eq | ast.NotEq)):
            for side in (side for side in sides if isinstance(side, pd.Series)):
                if not side.dropna().str.match(r"\d{4}-\d\d").all():
                    raise InputError(
                        f"{quoted(self._text)} orders text; dates must be written like 1989-12-31"
                    )
        known = ~(pd.isna(sides[0]) | pd.isna(sides[1]))
        filled = [
            s.fillna("") if isinstance(s, pd.Series) and not is_numeric(s) else s for s in sides
        ]
        return (
            pd.Series(_OPERATORS[type(op)](*filled), self._table.index)
            .astype(float)
            .where(pd.Series(known, self._table.index))
        )

    def _call(self, written: str, arguments: list[ast.expr], identity: str) -> Any:
        name = re.sub(r"^(np|numpy|contr)\.", "", written).replace("treatment", "Treatment")
        if name in _ELEMENTWISE:
            function = getattr(np, name)
            if len(arguments) != function.nin:
                raise TypeError
            return function(*map(self._number, arguments))
        if name not in _TRANSFORMS:
            raise InputError(
                f"unknown function {quoted(written)} (Python code is never "
                f"run){suggestion(name, _ELEMENTWISE + _TRANSFORMS)}"
            )
        first, *rest = arguments
        if name in ("I", "Treatment", "Q") and not rest:
            return (
                self._table.column(str(self._value(first))).rename(None)
                if name == "Q"
                else self._value(first)
            )
        if name == "C":
            return _categories(self._value(first), *map(self._value, rest))
        x, counts = self._number(first), [self._number(each) for each in rest]
        if (
            not isinstance(x, pd.Series)
            or len(counts) > 1
            or any(count != int(count) for count in counts)
        ):
            raise TypeError
        count, finite = int(counts[0]) if counts else 1, x[np.isfinite(x)]
        if name in ("lag", "lead", "diff"):
            moved = x.shift(max(-len(x), min(len(x), -count if name == "lead" else count)))
            return x - moved if name == "diff" else moved
        mean, sd = self._memory.setdefault(self._text + identity, (finite.mean(), finite.std()))
        if name != "poly":
            return x - mean if name == "center" else (x - mean) / sd
        if not 1 <= count <= _MAX_DEGREE:
            raise InputError(f"poly's degree must be from 1 to {_MAX_DEGREE}")
        powers = np.vander((x - mean) / sd, count + 1, increasing=True)
        key = f"{self._text}{identity}turn"
        if key not in self._memory:
            triangle = np.linalg.qr(powers[np.isfinite(x)], mode="r")
            self._memory[key] = np.linalg.pinv(triangle) * np.sign(np.diag(triangle))
        return pd.DataFrame((powers @ self._memory[key])[:, 1:], x.index)


def _label(value: Any) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _categories(values: Any, reference: Any = None) -> pd.Series:
    """Levels in their natural order, with the reference first."""
    if not isinstance(values, pd.Series):
        raise TypeError
    levels = [_label(level) for level in values.dropna().drop_duplicates().sort_values()]
    if reference is not None:
        if _label(reference) not in levels:
            raise InputError(
                "there is no level "
                f"{quoted(_label(reference))}{suggestion(_label(reference), levels)}"
            )
        levels.sort(key=lambda level: level != _label(reference))
    labels = values.astype(object).map(_label, na_action="ignore")
    return pd.Series(pd.Categorical(labels, list(dict.fromkeys(levels))), values.index)
