"""Reads a user's mathematics into SymPy without running any of it.

The text is split into numbers, names and operators, parsed by `ast` (which only parses), and
the tree is rebuilt from a fixed list of operations. A SymPy expression is first written as text, so
that both pass the same checks.
"""

import ast
import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from itertools import chain, pairwise
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.str import StrPrinter

from qsym.core.errors import InputError, naming, quoted, suggestion
from qsym.core.symbols import HALF, E, Phi_inv, named, normal_cdf, normal_pdf

MAX_LENGTH = 4000
MAX_DEPTH = 120
MAX_EXPONENT = 200
MAX_MAGNITUDE = sp.Integer(10) ** 300
MAX_BITS = 20_000
MAX_POLYGAMMA = 12

Function = Callable[..., Any]


def _exp(x: sp.Expr) -> sp.Expr:
    # SymPy would turn exp(1e99*log(2)) into a power and compute its digits.
    for term in sp.Add.make_args(x):
        if term.has(sp.log):
            _check_exponent(term.as_coeff_Mul()[0])
    return sp.exp(x)


def _gamma(x: sp.Expr) -> sp.Expr:
    _check_exponent(x)
    return sp.gamma(x)


def _polygamma(order: sp.Expr, x: sp.Expr) -> sp.Expr:
    if not (order.is_Integer and 0 <= order <= MAX_POLYGAMMA):
        raise InputError(f"polygamma's order must be a whole number from 0 to {MAX_POLYGAMMA}")
    _check_exponent(x)
    return sp.polygamma(order, x)


def _zeta(x: sp.Expr) -> sp.Expr:
    if not (x.is_Integer and 2 <= x <= MAX_POLYGAMMA):
        raise InputError(f"zeta's argument must be a whole number from 2 to {MAX_POLYGAMMA}")
    return sp.zeta(x)


def _log(x: sp.Expr, base: sp.Expr = sp.E) -> sp.Expr:
    return sp.log(x) / sp.log(base)


def _piecewise(*parts: sp.Basic) -> sp.Expr:
    """piecewise(value, condition, value, condition, ..., otherwise = 0)."""
    padded = [*parts, sp.true] if len(parts) % 2 else [*parts, sp.S.Zero, sp.true]
    return sp.Piecewise(*zip(padded[::2], map(_condition, padded[1::2]), strict=True))


def _unary(function: Function) -> Function:
    return lambda x: function(x)


FUNCTIONS: dict[str, Function] = {
    **{
        name: _unary(getattr(sp, name))
        for name in (
            *("sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh"),
            *("cot", "asinh", "atanh", "erf", "erfc", "erfinv", "sign", "floor", "ceiling", "frac"),
        )
    },
    "exp": _exp,
    "log": _log,
    "ln": _unary(sp.log),
    "gamma": _gamma,
    "digamma": _unary(lambda x: _polygamma(sp.S.Zero, x)),
    "trigamma": _unary(lambda x: _polygamma(sp.S.One, x)),
    "polygamma": _polygamma,
    "zeta": _zeta,
    "abs": _unary(sp.Abs),
    "Abs": _unary(sp.Abs),
    "ceil": _unary(sp.ceiling),
    "sech": _unary(lambda x: 1 / sp.cosh(x)),
    "min": sp.Min,
    "max": sp.Max,
    "step": _unary(sp.Heaviside),
    "piecewise": _piecewise,
    "phi": normal_pdf,
    "Phi": normal_cdf,
    "Phi_inv": _unary(Phi_inv),
}
CONSTANTS = {"pi": sp.pi, "e": sp.E, "inf": sp.oo, "oo": sp.oo, "EulerGamma": sp.EulerGamma}

_WORDS = {"and", "or", "if", "else"}
_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "′": "'", "’": "'"}
)
_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[A-Za-z][A-Za-z0-9_]*)|(?P<operator>\*\*|<=|>=|==|[-+*/^(),<>=']))"
)
_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul}
_COMPARISONS = {ast.Lt: sp.Lt, ast.LtE: sp.Le, ast.Gt: sp.Gt, ast.GtE: sp.Ge, ast.Eq: sp.Eq}


def read(
    text: str | sp.Expr,
    what: str,
    names: Mapping[str, sp.Expr] | None = None,
    functions: Mapping[str, Function] | None = None,
) -> sp.Expr:
    """Read an expression. Decimals are exact, and a name not in `names` is a parameter.

    >>> read("lambda^2 / 0.4", "the scale")
    5*lambda**2/2
    """
    return Builder(names, functions).read(text, what)


def syntax_tree(text: str) -> ast.expr:
    """Every number and name is an `ast.Name`, and a prime is an `ast.Attribute`."""
    source, leaves = _tokenise(text)
    try:
        tree = ast.parse(source, mode="eval").body
    except (SyntaxError, RecursionError, MemoryError):
        raise InputError(
            "it is not a well-formed expression (check brackets, and write * for products)"
        ) from None
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = leaves[node.id]
        elif isinstance(node, ast.keyword):
            node.arg = leaves.get(node.arg or "", "")
    return tree


def source_text(node: ast.expr) -> str:
    """The text of a syntax tree.

    >>> source_text(syntax_tree("(x'A) * b**2"))
    "x'*A*b^2"
    """
    text = ast.unparse(node).replace(".T", "'").replace(" ** ", "^")
    return text.replace(" * ", "*").replace(" / ", "/")


def read_number(text: object, what: str) -> sp.Expr:
    """Read a constant such as 0.25, 1/3 or sqrt(2)."""
    value = read(text, what)
    if not (value.is_number and value.is_real):
        raise InputError(f"{what} must be a number, not {quoted(text)}")
    return value


def as_list(value: Any) -> list[Any]:
    """One value does for a list of one."""
    is_many = isinstance(value, Iterable) and not isinstance(value, str | Mapping)
    return list(value) if is_many else [value]


def as_text(value: object) -> str:
    """The text that `read` turns back into this SymPy expression; for anything else, its `str`.

    A symbol counts by its name alone, and a float by its decimal digits.

    >>> u, tau = sp.symbols("u tau")
    >>> as_text(tau - sp.Heaviside(-u)), as_text(sp.Piecewise((0.5 * u, u < 0), (sp.E, True)))
    ('tau - step(-u)', 'piecewise(0.5*u, (u < 0), e)')
    """
    if not isinstance(value, sp.Basic | sp.MatrixBase):
        return str(value)
    return _Writer({"full_prec": False}).doprint(value)


def plain_letters(text: str) -> str:
    """Spell out Greek letters and typographic signs."""

    def spell(letter: re.Match[str]) -> str:
        name = unicodedata.name(letter[0]).split()[-1].lower().replace("lamda", "lambda")
        return name.capitalize() if letter[0].isupper() else name

    return re.sub("[α-ωΑ-ΡΣ-Ω]", spell, text.translate(_SPELLINGS))


def _tokenise(text: str) -> tuple[str, dict[str, str]]:
    """Python source in which every number and name is a placeholder, and what each stands for."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than {MAX_LENGTH} characters")
    text = plain_letters(text).strip()
    if not text:
        raise InputError("it is empty")
    parts: list[str] = []
    leaves: dict[str, str] = {}
    position = 0
    while position < len(text):
        token = _TOKEN.match(text, position)
        if token is None or (token[0].strip() == "'" and not _ends_a_value(parts)):
            raise InputError(
                f"{quoted(text[position:].lstrip()[0])} is not allowed; "
                "an expression is mathematics, and Python code is never run"
            )
        word, position = token[0].strip(), token.end()
        if parts[-1:] == [".T"] and (word == "(" or (token["name"] and word not in _WORDS)):
            parts.append("*")  # x'A is a product, as it is in print
        if token["operator"] or word in _WORDS:
            parts.append({"^": "**", "'": ".T"}.get(word, word))
        else:
            parts.append(f"leaf{len(parts)}")
            leaves[parts[-1]] = word
    return " ".join(parts), leaves


def _ends_a_value(parts: list[str]) -> bool:
    return bool(parts) and parts[-1].startswith(("leaf", ")", ".T"))


def _check_exponent(value: sp.Expr) -> None:
    if value.is_number and value.is_finite and abs(value) > MAX_EXPONENT:
        raise InputError(f"an exponent or gamma's argument may be at most {MAX_EXPONENT}")


def _condition(value: sp.Basic) -> sp.Basic:
    """A comparison, also after it has been turned into its indicator."""
    if value in (sp.true, sp.S.One, sp.S.Zero):
        return sp.sympify(bool(value))
    if isinstance(value, sp.Piecewise) and [pair.expr for pair in value.args] == [1, 0]:
        return value.args[0].cond
    raise InputError("a condition must be a comparison such as u < 0")


class _Writer(StrPrinter):
    """SymPy's `str`, with the reader's spellings. It refuses what the reader would misread."""

    printmethod = None  # no expression prints itself
    _AS_IN_SYMPY = (sp.Add, sp.Mul, sp.Pow, sp.Rational, sp.Float)

    def _print(self, node: Any, **options: Any) -> str:
        def listed(parts: Any, separator: str = ", ") -> str:
            return f"({separator.join(map(self._print, parts))})"

        match node:
            case sp.MatrixBase() | sp.MatrixExpr():
                raise InputError("a matrix is not one expression; give one of its entries")
            case sp.Symbol(name=name):
                is_name = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", plain_letters(name))
                if not is_name or node.is_Dummy or plain_letters(name) in {*CONSTANTS, *_WORDS}:
                    raise InputError(f"a symbol cannot be called {quoted(node)}")
                return name
            case sp.Heaviside(args=(x, at_zero)):
                if at_zero == HALF:
                    return f"step{listed([x])}"
                return self._print(sp.Piecewise((0, x < 0), (1, x > 0), (at_zero, True)))
            case sp.Piecewise():
                *parts, last_condition = chain(*node.args)
                if last_condition != sp.true:
                    raise InputError("a Piecewise must end with (value, True)")
                return f"piecewise{listed(parts)}"
            case sp.Max() | sp.Min():
                return type(node).__name__.lower() + listed(node.args)
            case sp.And() | sp.Or():
                return listed(node.args, f" {type(node).__name__.lower()} ")
            case sp.Ne(args=(left, right)):
                return self._print((left < right) | (left > right))
            case sp.Rel():
                return listed(node.args, f" {node.rel_op} ")
            case sp.Not() | sp.ITE() | sp.Xor() if node.to_nnf() != node:
                return self._print(node.to_nnf())
            case AppliedUndef() | E():
                return type(node).__name__ + listed(node.args)
            case sp.Function() if type(node).__name__ in FUNCTIONS:
                return type(node).__name__ + listed(node.args)
        if node == sp.E:
            return "e"
        if isinstance(node, self._AS_IN_SYMPY) or node in (*CONSTANTS.values(), -sp.oo):
            return super()._print(node, **options)
        raise InputError(f"SymPy's {type(node).__name__} cannot be read, in {quoted(node)}")


class Builder:
    """Makes the SymPy expression of a syntax tree."""

    def __init__(
        self, names: Mapping[str, sp.Expr] | None, functions: Mapping[str, Function] | None
    ) -> None:
        self.names = {**CONSTANTS, **(names or {})}
        self.functions = {**FUNCTIONS, **(functions or {})}

    def read(self, text: str | sp.Expr, what: str) -> sp.Expr:
        with naming(f"{what} {quoted(text)}"):
            return self.value(syntax_tree(as_text(text)), 0)

    def value(self, node: ast.expr, depth: int) -> sp.Expr:
        if depth > MAX_DEPTH:
            raise InputError(f"it is nested more than {MAX_DEPTH} deep")
        try:
            value = self.build(node, depth + 1)
        except InputError:
            raise
        except (TypeError, ValueError, ArithmeticError):
            raise InputError("a function or comparison has arguments that it cannot take") from None
        if value.has(sp.nan, sp.zoo, sp.AccumBounds):
            raise InputError("it is undefined (a division by zero or the logarithm of zero)")
        if value.has(sp.I) or (value.is_number and value.is_extended_real is False):
            raise InputError("it is not a real number")
        if value.is_number and value.is_finite and not value.is_zero:
            size = abs(value.evalf(5))
            if size.is_Number and size != 0 and not 1 / MAX_MAGNITUDE <= size <= MAX_MAGNITUDE:
                raise InputError("a number in it is outside the range 1e-300 to 1e300")
        return value

    def operand(self, node: ast.expr, depth: int) -> sp.Expr:
        """What an operation on numbers is given."""
        return self.value(node, depth)

    def build(self, node: ast.expr, depth: int) -> sp.Expr:
        def of(child: ast.expr) -> sp.Expr:
            return self.operand(child, depth)

        def indicator(condition: sp.Basic) -> sp.Expr:
            return sp.Piecewise((1, condition), (0, True))

        match node:
            case ast.Name(id=word):
                return self._leaf(word)
            case ast.Attribute():
                raise InputError("a prime transposes a matrix, and only a claim has matrices")
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -of(operand) if isinstance(sign, ast.USub) else of(operand)
            case ast.BinOp(left=left, op=ast.Pow(), right=right):
                return power(of(left), of(right))
            case ast.BinOp(left=left, op=ast.Div(), right=right):
                return of(left) / of(right)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
                return _ARITHMETIC[type(op)](of(left), of(right))
            case ast.Compare(left=left, ops=ops, comparators=rest):
                pairs = zip(ops, pairwise(map(of, [left, *rest])), strict=True)
                return indicator(sp.And(*(_COMPARISONS[type(op)](*pair) for op, pair in pairs)))
            case ast.BoolOp(op=op, values=values):
                join = sp.And if isinstance(op, ast.And) else sp.Or
                return indicator(join(*(_condition(of(value)) for value in values)))
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return _piecewise(of(body), of(test), of(otherwise))
            case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
                if not name[0].isalpha():
                    raise InputError(f"write * between {name} and the bracket")
                if name not in self.functions:
                    raise InputError(f"unknown name '{name}'{suggestion(name, self.functions)}")
                options = {k.arg or "": of(k.value) for k in keywords}
                return self.functions[name](*map(of, args), **options)
        raise InputError("it is not a single expression (check commas, and write * for products)")

    def _leaf(self, word: str) -> sp.Expr:
        if word[0].isalpha():
            return self.names[word] if word in self.names else named(word)
        exponent = word.lower().partition("e")[2]
        if len(word) > 400 or abs(int(exponent or 0)) > 300:
            raise InputError("a number in it is outside the range 1e-300 to 1e300")
        return sp.Rational(word)


def power(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    if base == sp.E:
        return _exp(exponent)
    _check_exponent(exponent.as_coeff_Add()[0] if exponent.free_symbols else exponent)
    if exponent.is_Rational:
        bits = max((max(abs(r.p), r.q).bit_length() for r in base.atoms(sp.Rational)), default=1)
        if bits * abs(exponent) > MAX_BITS:
            raise InputError("a power in it has too many digits")
        if exponent.q > MAX_EXPONENT and base.is_number:
            return base.evalf(40) ** exponent.evalf(40)
    result = base**exponent
    for merged in result.atoms(sp.Pow):
        _check_exponent(merged.exp)
    return result
