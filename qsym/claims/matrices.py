"""Reads vectors and matrices in a claim, and checks that their shapes fit.

A matrix is a SymPy expression that does not commute, so a product keeps its order. A 1 by 1 matrix
also serves as a number, as x′Az does in print.
"""

import ast
from collections.abc import Mapping
from math import prod

import sympy as sp

from qsym.core.errors import InputError, quoted
from qsym.core.reader import Builder, Function, power, source_text
from qsym.core.symbols import DENSITY_ORDERS, E, density_symbol, named

Shape = tuple[int, int]

K = named("k")
WEIGHTED = {sp.Function(f"E{density_symbol(j)}", real=True, nargs=1): j for j in range(3)}

_MEANS = {str(mean): mean for mean in (E, *WEIGHTED)}
_MOST_ENTRIES = 25_000
_HIGHEST_POWER = 12


class Matrix(sp.Expr):
    is_commutative = False
    is_number = False


class Column(Matrix):
    """x or z: its name, and its length."""


class Identity(Matrix):
    pass


class Transpose(Matrix):
    pass


class Inverse(Matrix):
    pass


class Vec(Matrix):
    pass


class Kronecker(Matrix):
    pass


class Mean(Matrix):
    """Of each entry: the matrix; and the order of the density that weights it, if one does."""


class Trace(sp.Expr):
    """Also the one entry of a 1 by 1 matrix."""

    is_commutative = is_real = True
    is_number = False


def shape_of(value: sp.Expr) -> Shape | None:
    """None for a number."""
    if value.is_commutative:
        return None
    shapes = [shape for part in value.args if (shape := shape_of(part))]
    match value:
        case Column():
            return int(value.args[1]), 1
        case Identity():
            return int(value.args[0]), int(value.args[0])
        case Transpose():
            return shapes[0][1], shapes[0][0]
        case Vec():
            return prod(shapes[0]), 1
        case Kronecker():
            return prod(rows for rows, _ in shapes), prod(columns for _, columns in shapes)
    return shapes[0][0], shapes[-1][1]


def in_words(shape: Shape | None) -> str:
    return "a number" if shape is None else f"a {shape[0]} by {shape[1]} matrix"


def _number_if_single(value: sp.Expr) -> sp.Expr:
    return Trace(value) if shape_of(value) == (1, 1) else value


class MatrixBuilder(Builder):
    """`k` is the number of coefficients."""

    def __init__(
        self, names: Mapping[str, sp.Expr], functions: Mapping[str, Function], k: int
    ) -> None:
        super().__init__(names, functions)
        self.k = k
        self._operations: dict[str, Function] = {
            "inv": self._inverse,
            "tr": self._trace,
            "vec": lambda _, a: Vec(a) if shape_of(a) else a,
            "kron": self._kronecker,
            "eye": self._identity,
        }
        self.functions |= {**self._operations, **_MEANS}

    def operand(self, node: ast.expr, depth: int) -> sp.Expr:
        value = _number_if_single(self.value(node, depth))
        if shape := shape_of(value):
            raise _mismatch(node, f"is {in_words(shape)}, where a number is needed")
        return value

    def build(self, node: ast.expr, depth: int) -> sp.Expr:
        def of(child: ast.expr) -> sp.Expr:
            return self.value(child, depth)

        match node:
            case ast.Attribute(value=inner):
                return self._transpose(node, of(inner))
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=inner):
                return -of(inner) if isinstance(sign, ast.USub) else of(inner)
            case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
                first, second = self._alike(node, of(left), of(right))
                return first - second if isinstance(sign, ast.Sub) else first + second
            case ast.BinOp(left=left, op=ast.Mult(), right=right):
                return _bounded(node, self._product(node, of(left), of(right)))
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return of(left) / self.operand(right, depth)
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return self._power(node, of(left), self.operand(right, depth))
            case ast.Call(func=ast.Name(id=name), args=[inner], keywords=[]) if name in _MEANS:
                value = of(inner)
                if shape_of(value) is None:
                    return _MEANS[name](value)
                return Mean(value) if name == "E" else Mean(value, _order(name))
            case ast.Call(func=ast.Name(id=name), keywords=[]) if name in self._operations:
                return _bounded(node, self._operations[name](node, *map(of, node.args)))
        return super().build(node, depth)

    def _transpose(self, node: ast.Attribute, value: sp.Expr) -> sp.Expr:
        if shape_of(value):
            return Transpose(value)
        if value.has(Trace):
            return value
        hint = "; the density's derivatives are f1 and f2" if str(value) in DENSITY_ORDERS else ""
        raise _mismatch(node, f"transposes a number{hint}")

    def _alike(self, node: ast.expr, left: sp.Expr, right: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        shapes = shape_of(left), shape_of(right)
        if shapes[0] == shapes[1] or 0 in (left, right):
            return left, right
        if set(shapes) == {None, (1, 1)}:
            return _number_if_single(left), _number_if_single(right)
        raise _mismatch(node, f"adds {in_words(shapes[0])} and {in_words(shapes[1])}")

    def _product(self, node: ast.expr, left: sp.Expr, right: sp.Expr) -> sp.Expr:
        first, second = shape_of(left), shape_of(right)
        if first is None or second is None or first[1] == second[0]:
            return left * right
        if (1, 1) in (first, second):
            return _number_if_single(left) * _number_if_single(right)
        raise InputError(
            f"the shapes in the product {quoted(source_text(node))} do not fit: it multiplies "
            f"{in_words(first)} by {in_words(second)}"
        )

    def _power(self, node: ast.expr, base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
        shape = shape_of(base)
        if shape in (None, (1, 1)):
            return power(_number_if_single(base), exponent)
        _require_square(node, base)
        if not (exponent.is_Integer and 0 < abs(exponent) <= _HIGHEST_POWER):
            raise _mismatch(node, f"needs a whole power, from 1 to {_HIGHEST_POWER} in size")
        return (base if exponent > 0 else Inverse(base)) ** abs(exponent)

    def _inverse(self, node: ast.expr, value: sp.Expr) -> sp.Expr:
        _require_square(node, value)
        return Inverse(value) if shape_of(value) else 1 / value

    def _trace(self, node: ast.expr, value: sp.Expr) -> sp.Expr:
        _require_square(node, value)
        return Trace(value) if shape_of(value) else value

    def _kronecker(self, node: ast.expr, *factors: sp.Expr) -> sp.Expr:
        if len(factors) < 2:
            raise _mismatch(node, "needs two matrices")
        matrices = [factor for factor in factors if shape_of(factor)]
        number = sp.Mul(*(factor for factor in factors if not shape_of(factor)))
        return number * Kronecker(*matrices) if matrices else number

    def _identity(self, node: ast.expr, size: sp.Expr) -> sp.Expr:
        size = size.xreplace({K: sp.Integer(self.k)})
        if not (size.is_Integer and size > 0):
            raise _mismatch(node, "needs a whole size, such as k")
        return Identity(size)


def _order(name: str) -> sp.Integer:
    return sp.Integer(WEIGHTED[_MEANS[name]])


def _mismatch(node: ast.expr, cause: str) -> InputError:
    return InputError(f"{quoted(source_text(node))} {cause}")


def _require_square(node: ast.expr, value: sp.Expr) -> None:
    if (shape := shape_of(value)) and shape[0] != shape[1]:
        raise _mismatch(node, f"needs a square matrix, and has {in_words(shape)}")


def _bounded(node: ast.expr, value: sp.Expr) -> sp.Expr:
    if prod(shape_of(value) or ()) > _MOST_ENTRIES:
        raise _mismatch(node, f"has more than {_MOST_ENTRIES:,} entries")
    return value
