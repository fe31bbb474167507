"""Evaluates a formula's transforms and a subset's condition on the data, running no code."""

import ast
import operator
import re
from collections.abc import Callable
from functools import reduce
from inspect import signature
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from qbias.data.table import Table
from qbias.data.transforms import OF_LABELS, OF_NUMBERS, OTHER_KEYWORDS, OTHER_NAMES
from qsym.core.errors import InputError, naming, quoted, suggestion

NAME = r"`[^`]+`|[^\W\d][\w.]*"
STRING = r"'[^']*'|\"[^\"]*\""

_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME})"
    rf"|(?P<string>{STRING})"
    r"|(?P<operator>\*\*|%in%|%%|&&|\|\||[<>=!]=|[-+*/^(),<>=&|%!\[\]]))"
)
_SPELLINGS = {
    **dict.fromkeys(("and", "&", "&&"), "and"),
    **dict.fromkeys(("or", "|", "||"), "or"),
    **dict.fromkeys(("not", "!"), "not"),
    **dict.fromkeys(("in", "%in%"), "in"),
    "^": "**",
    "%%": "%",
}
_CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False}
_SHORT_CONSTANTS = {"T": True, "F": False}  # only as a keyword's value: they are common names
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
_MALFORMED = (SyntaxError, RecursionError, MemoryError, TypeError, LookupError, ValueError)

Reader = Callable[[str], pd.Series]


def is_numeric(value: Any) -> bool:
    return isinstance(value, bool | float | pd.DataFrame) or (
        isinstance(value, pd.Series) and pd.api.types.is_float_dtype(value)
    )


def names_in(text: str) -> set[str]:
    """Whatever in a text may be a column's name."""
    return {found.strip("`'\"") for found in re.findall(f"{NAME}|{STRING}", text)}


def _example(value: Any) -> Any:
    return next(iter(value.dropna()), "") if isinstance(value, pd.Series) else value


def _either(left: Any, right: Any) -> Any:
    """Of 1, 0 and missing: true if one is, and otherwise missing if one is."""
    return np.fmax(left, right) + np.where(np.fmax(left, right) == 1, 0, 0 * (left + right))


def _both(left: Any, right: Any) -> Any:
    return 1 - _either(1 - left, 1 - right)


class Evaluator:
    """`memory` keeps what transforms such as poly learn, so that new data get the same ones.

    Python's parser sees only operators, and a plain name for each column, number and text.
    """

    def __init__(self, table: Table, memory: dict[str, Any]) -> None:
        self._table, self._memory = table, memory
        self._leaves: dict[str, tuple[str, str]] = {}

    def __call__(self, text: str, read: Reader | None = None) -> pd.Series | pd.DataFrame:
        """`read` is how a column that stands alone is read."""
        self._text = text
        source = self._source(text)
        try:
            with np.errstate(all="ignore"):
                value = self._value(ast.parse(source, mode="eval").body, read or self._table.column)
        except InputError:
            raise
        except (*_MALFORMED, AttributeError):
            is_equation = re.search(r"(^|(and|or|\() )\w+ = ", source)
            hint = "; a comparison is written ==" if is_equation else ""
            raise InputError(f"{quoted(text)} is not a well-formed expression{hint}") from None
        if not isinstance(value, pd.Series | pd.DataFrame):
            raise InputError(f"{quoted(text)} uses no column")
        return value

    def _source(self, text: str) -> str:
        self._leaves, parts, position = {}, [], 0
        while position < len(text.rstrip()):
            token = _TOKEN.match(text, position)
            if token is None or token[0].strip().startswith("__"):
                raise InputError(
                    f"{quoted(text)} is not allowed: a formula holds columns, numbers and "
                    "transforms, and Python code is never run"
                )
            word, position = token[0].strip(), token.end()
            if token["operator"] or (word in _SPELLINGS and word not in self._table.names):
                parts.append(_SPELLINGS.get(word, word))
            else:
                parts.append(f"leaf{len(parts)}")
                self._leaves[parts[-1]] = (token.lastgroup or "", word)
        return " ".join(parts)

    def _number(self, node: ast.expr) -> Any:
        value = self._value(node, self._table.numbers)
        if not is_numeric(value):
            raise InputError(
                f"{quoted(self._text)} needs numbers, but meets text such as "
                f"{quoted(_example(value))}"
            )
        return value

    def _value(self, node: ast.expr, read: Reader) -> Any:
        match node:
            case ast.Name(id=leaf):
                kind, word = self._leaves[leaf]
                if word in _CONSTANTS and word not in self._table.names:
                    return _CONSTANTS[word]
                if kind == "name":
                    return read(word.strip("`"))
                return float(word) if kind == "number" else word[1:-1]
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](1.0 * self._number(operand))
            case ast.BinOp(left=left, op=op, right=right):
                return _OPERATORS[type(op)](1.0 * self._number(left), self._number(right))
            case ast.BoolOp(op=op, values=values):
                join = _both if isinstance(op, ast.And) else _either
                return reduce(join, (np.sign(abs(1.0 * self._number(value))) for value in values))
            case ast.Compare(left=left, ops=ops, comparators=rest):
                pairs = zip(ops, pairwise([left, *rest]), strict=True)
                return reduce(_both, (self._compare(op, *pair) for op, pair in pairs))
            case ast.Call(func=ast.Name(id=leaf)):
                return self._call(self._leaves[leaf][1], node, read)
        raise SyntaxError

    def _members(self, node: ast.expr) -> list[ast.expr] | None:
        """The members of (a, b), [a, b] or c(a, b)."""
        match node:
            case ast.Tuple(elts=members) | ast.List(elts=members):
                return members
            case ast.Call(func=ast.Name(id=leaf), keywords=[]) if self._leaves[leaf][1] == "c":
                return node.args
        return None

    def _is_text(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and self._leaves[node.id][0] == "string"

    def _compare(self, op: ast.cmpop, *nodes: ast.expr) -> pd.Series:
        """1 or 0, and missing where either side is. Text has an order only if it is ISO dates."""
        if isinstance(op, ast.In | ast.NotIn):
            members = self._members(nodes[1]) or [nodes[1]]
            found = reduce(_either, (self._compare(ast.Eq(), nodes[0], each) for each in members))
            return found if isinstance(op, ast.In) else 1 - found
        read = self._table.labels if any(map(self._is_text, nodes)) else self._table.numbers
        left, right = (self._value(node, read) for node in nodes)
        if is_numeric(left) != is_numeric(right):
            shown = " with ".join(quoted(_example(side)) for side in (left, right))
            raise InputError(
                f"{quoted(self._text)} compares numbers with text, as {shown}; quote a date or a "
                "label, and not a number"
            )
        known = ~pd.Series(pd.isna(left) | pd.isna(right), self._table.index)
        if not is_numeric(left):
            is_ordered = not isinstance(op, ast.Eq | ast.NotEq)
            left, right = (self._as_text(side, is_ordered) for side in (left, right))
        found = pd.Series(_OPERATORS[type(op)](left, right), self._table.index)
        if isinstance(op, ast.Eq | ast.NotEq) and isinstance(right, str) and np.all(left != right):
            self._table.account.note(f"In {quoted(self._text)}, no row has {quoted(right)}.")
        return found.astype(float).where(known)

    def _as_text(self, side: Any, is_ordered: bool) -> Any:
        if not isinstance(side, pd.Series):
            return side
        texts = side.astype(str).where(side.notna(), "")
        if is_ordered and len(odd := texts[side.notna() & ~texts.str.match(r"\d{4}-\d\d")]):
            raise InputError(
                f"{quoted(self._text)} orders text such as {quoted(odd.iloc[0])} (row "
                f"{odd.index[0]}); dates must be written like 1989-12-31"
            )
        return texts

    def _call(self, written: str, node: ast.Call, read: Reader) -> Any:
        name = re.sub(r"^(np|numpy|contr)\.", "", written)
        name = OTHER_NAMES.get(name, name)
        if name in ("I", "Q"):
            if node.keywords or len(node.args) != 1:
                raise TypeError
            value = self._value(node.args[0], self._table.numbers)
            return read(str(value)) if name == "Q" else value
        function = (OF_NUMBERS | OF_LABELS).get(name)
        if function is None:
            known = ["I", "Q", *OF_NUMBERS, *OF_LABELS]
            raise InputError(
                f"unknown function {quoted(written)} (Python code is never run); the functions "
                f"are {', '.join(sorted(known, key=str.lower))}"
            )
        arguments = [self._argument(name, each) for each in node.args]
        keywords = self._keywords(name, function, node)
        if "state" in signature(function).parameters:
            keywords["state"] = self._memory.setdefault(self._text + ast.dump(node), {})
        with naming(quoted(self._text)):
            return function(*arguments, **keywords)

    def _argument(self, function: str, node: ast.expr) -> Any:
        if function == "is.na":
            return self._value(node, self._table.column)
        if function in OF_LABELS:
            return self._value(node, self._table.labels)
        if function == "bs" and (knots := self._members(node)):
            return list(map(self._number, knots))
        return self._number(node)

    def _keywords(self, name: str, function: Callable[..., Any], node: ast.Call) -> dict[str, Any]:
        allowed = signature(function).parameters.keys() - {"state"}
        found: dict[str, Any] = {}
        for keyword in node.keywords:
            written, value = self._leaves[keyword.arg or ""][1], keyword.value
            key = written if written in allowed else OTHER_KEYWORDS.get(written, written)
            if key not in allowed or key in found:
                raise InputError(
                    f"{quoted(self._text)}: {name} has no argument {quoted(written)}"
                    f"{suggestion(written, allowed - found.keys())}"
                )
            word = self._leaves[value.id][1] if isinstance(value, ast.Name) else ""
            is_short = word in _SHORT_CONSTANTS and key in ("raw", "center", "scale")
            found[key] = _SHORT_CONSTANTS[word] if is_short else self._argument(name, value)
        return found
