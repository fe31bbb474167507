"""A claim as a sum of terms, each a weight in tau and n times a product of its own symbols."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product

from qsym.claims.expressions import undefined_words
from qsym.core.reader import source_text, syntax_tree

_OF_MOMENTS = {"E", "Ef", "Ef1", "Ef2", "eye", "k"}
_MOST_TERMS = 200


@dataclass(frozen=True)
class Term:
    """Each factor is "*text" or "/text". Those that hold moments make the body."""

    sign: int = 1
    weights: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()

    def __mul__(self, other: "Term") -> "Term":
        sign = self.sign * other.sign
        return Term(sign, self.weights + other.weights, self.factors + other.factors)

    @property
    def weight(self) -> str:
        return f"{self.sign}{''.join(self.weights)}"

    @property
    def body(self) -> str:
        return f"1{''.join(self.factors)}".removeprefix("1*")

    @property
    def text(self) -> str:
        """With n last, as it is mostly printed."""
        above = [weight for weight in self.weights if weight[0] == "*"]
        below = [weight for weight in self.weights if weight[0] == "/"]
        if len(below) > 1:
            below = [f"/({'*'.join(weight[1:] for weight in below)})"]
        whole = "".join(["1", *above, *self.factors, *below]).removeprefix("1*")
        return f"-{whole}" if self.sign < 0 else whole


def sum_text(texts: list[str]) -> str:
    signed = (f"- {text[1:]}" if text[0] == "-" else f"+ {text}" for text in texts[1:])
    return " ".join([*texts[:1], *signed]) or "0"


def factor_text(node: ast.expr) -> str:
    is_closed = isinstance(node, ast.Name | ast.Call | ast.Attribute)
    is_power = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow)
    return source_text(node) if is_closed or is_power else f"({source_text(node)})"


def terms_of(text: str, where: Mapping[str, str]) -> list[Term]:
    """Sums that hold moments or n are multiplied out, and so is a definition that holds n.

    >>> where = {"G": "E(x*x')", "a": "E(x)"}
    >>> [term.text for term in terms_of("inv(G)*(a - (1 - tau)*E(x)/2)/n", where)]
    ['inv(G)*a/n', '-(1 - tau)*inv(G)*E(x)/(2*n)']
    """

    def words(node: ast.expr) -> set[str]:
        return undefined_words(source_text(node), where)

    def single(node: ast.expr, operator: str) -> Term:
        factor = (operator + factor_text(node),)
        return Term(factors=factor) if words(node) & _OF_MOMENTS else Term(weights=factor)

    def divisor(node: ast.expr) -> Term:
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            left, right = (bool(words(side) & _OF_MOMENTS) for side in (node.left, node.right))
            if left != right:
                return divisor(node.left) * divisor(node.right)
        return single(node, "/")

    def expanded(node: ast.expr) -> list[Term]:
        match node:
            case ast.Name(id=name) if name in where and "n" in words(node):
                return expanded(syntax_tree(where[name]))
            case ast.UnaryOp(op=sign, operand=inner):
                return [signed(term, sign) for term in expanded(inner)]
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                if words(node) & {*_OF_MOMENTS, "n"}:
                    return expanded(left) + [signed(term, sign) for term in expanded(right)]
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                first, second = expanded(left), expanded(right)
                if len(first) * len(second) <= _MOST_TERMS:
                    return [a * b for a, b in product(first, second)]
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return [term * divisor(right) for term in expanded(left)]
        return [single(node, "*")]

    def signed(term: Term, sign: ast.AST) -> Term:
        return replace(term, sign=-term.sign) if isinstance(sign, ast.USub | ast.Sub) else term

    return expanded(syntax_tree(where.get(text.strip(), text)))
