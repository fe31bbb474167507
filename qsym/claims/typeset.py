"""A claim as mathematics, in the order in which it was typed: as LaTeX, and as text."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from sympy.printing.pretty.pretty_symbology import greek_unicode

from qsym.claims.expressions import used_definitions
from qsym.core.display import latex_name
from qsym.core.errors import InputError, naming, quoted
from qsym.core.reader import MAX_DEPTH, syntax_tree

_SUM, _PRODUCT, _POWER, _ATOM = range(4)  # how tightly each binds
_BREAK = "\0"  # where a line of LaTeX may end
_LINE_WIDTH = 72
_LONG = 48  # a wider part is set so that it can be broken
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_PLAIN_NAMES = {"f1": "f′", "f2": "f″", "Ef1": "Ef′", "Ef2": "Ef″", "inf": "∞", "oo": "∞"}
_SIGNS = {
    ast.Lt: ("<", "<"),
    ast.LtE: ("≤", r"\le"),
    ast.Gt: (">", ">"),
    ast.GtE: ("≥", r"\ge"),
    ast.Eq: ("=", "="),
}
_FENCES = {
    "abs": ("|", "|"),
    "Abs": ("|", "|"),
    "frac": (r"\{", r"\}"),
    "floor": (r"\lfloor ", r"\rfloor "),
    "ceiling": (r"\lceil ", r"\rceil "),
    "ceil": (r"\lceil ", r"\rceil "),
}


@dataclass(frozen=True)
class _Set:
    text: str
    latex: str
    binding: int = _ATOM

    def bracketed(self) -> "_Set":
        return _Set(f"({self.text})", _fenced(self.latex, "(", ")"))

    def binding_at_least(self, binding: int) -> "_Set":
        return self if self.binding >= binding else self.bracketed()

    def raised(self, text: str, latex: str) -> "_Set":
        base = self.binding_at_least(_ATOM)
        is_plain = re.fullmatch(
            r"\\?\w+(_\{\w+\})? ", base.latex
        )  # so the power is above the index
        whole = base.latex if is_plain or _BREAK in base.latex else f"{{{base.latex}}}"
        return _Set(base.text + text, f"{whole}^{{{latex}}}", _POWER)


def _width(latex: str) -> int:
    """About as many characters as it takes on a line."""
    drawn = re.sub(r"\\(left|right|Big|mathrm|mathbf|operatorname|[,!])", "", latex)
    return len(re.sub(r"[{}^_\0]", "", re.sub(r"\\[A-Za-z]+", "x", drawn)))


def _whole(part: _Set) -> str:
    return part.latex.replace(_BREAK, "")


def _fenced(latex: str, left: str, right: str) -> str:
    if _width(latex) > _LONG:
        return rf"\Big{left}{latex}\Big{right} "
    return rf"\left{left}{latex.replace(_BREAK, '')}\right{right} "


def _joined(parts: Sequence[_Set], text: str, latex: str, binding: int) -> _Set:
    return _Set(text.join(p.text for p in parts), latex.join(p.latex for p in parts), binding)


def _name(word: str) -> _Set:
    if not word[0].isalpha():
        return _Set(word, re.sub(r"[eE]\+?(-?\d+)", r" \\times 10^{\1}", word))
    stem = re.split(r"[\d_]", word)[0]
    text = _PLAIN_NAMES.get(word, greek_unicode.get(stem, stem) + word[len(stem) :])
    special = {"inf": r"\infty ", "oo": r"\infty ", "E": r"\mathrm{E}"}
    return _Set(text, special.get(word) or f"{latex_name(word)} ")


def _call(name: str, parts: list[_Set]) -> _Set:
    inner = _joined(parts, ", ", ", ", _SUM)
    text = f"{_name(name).text}({inner.text})"
    if name == "inv":
        return inner.raised("⁻¹", "-1") if len(parts) > 1 else parts[0].raised("⁻¹", "-1")
    if name == "kron":
        factors = [part.binding_at_least(_POWER) for part in parts]
        return _joined(factors, " ⊗ ", r" \otimes ", _SUM)
    if name == "eye":
        return _Set("I", f"I_{{{_whole(inner)}}}")
    if name == "sqrt" and _width(inner.latex) <= _LONG:
        return _Set(f"√({inner.text})", rf"\sqrt{{{_whole(inner)}}}")
    if name in _FENCES:
        return _Set(text, _fenced(inner.latex, *_FENCES[name]))
    if re.fullmatch(r"E(f\d?)?", name):
        mean = _name(name)
        return _Set(f"{mean.text}[{inner.text}]", mean.latex + _fenced(inner.latex, "[", "]"))
    return _Set(text, _name(name).latex + _fenced(inner.latex, "(", ")"))


def _quotient(top: _Set, bottom: _Set) -> _Set:
    left, right = top.binding_at_least(_PRODUCT), bottom.binding_at_least(_POWER)
    if _width(bottom.latex) > _LONG:
        latex = f"{left.latex}{_BREAK}/ {right.latex}"
    elif _width(top.latex) > _LONG or r"\frac" in top.latex:
        share = rf"\frac{{1}}{{{_whole(bottom)}}}"
        is_bare = left.text[0].isdigit() or left.text[0] == "−"  # it cannot follow a fraction
        latex = rf"{left.latex}\cdot {share}" if is_bare else f"{share} {left.latex}"
    else:
        latex = rf"\frac{{{_whole(top)}}}{{{_whole(bottom)}}}"
    return _Set(f"{left.text}/{right.text}", latex, _PRODUCT)


def _set(node: ast.expr, depth: int = 0) -> _Set:
    if depth > MAX_DEPTH:
        raise InputError(f"it is nested more than {MAX_DEPTH} deep")

    def of(child: ast.expr, binding: int = _SUM) -> _Set:
        return _set(child, depth + 1).binding_at_least(binding)

    def after_a_sign(child: ast.expr, binding: int) -> _Set:
        part = of(child, binding)
        return part.bracketed() if part.text.startswith("−") else part

    match node:
        case ast.Name(id=word):
            return _name(word)
        case ast.Attribute(value=inner):
            return of(inner).raised("′", r"\prime")
        case ast.UnaryOp(op=ast.UAdd(), operand=inner):
            return of(inner)
        case ast.UnaryOp(operand=inner):
            part = after_a_sign(inner, _PRODUCT)
            return _Set(f"−{part.text}", f"-{part.latex}", _PRODUCT)
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as sign, right=right):
            signs = (" + ", f"{_BREAK}+ ") if isinstance(sign, ast.Add) else (" − ", f"{_BREAK}- ")
            return _joined(
                [of(left, _binding_in_sum(left)), after_a_sign(right, _PRODUCT)], *signs, _SUM
            )
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            first, second = of(left, _PRODUCT), after_a_sign(right, _PRODUCT)
            if isinstance(right, ast.BinOp) and isinstance(right.op, ast.Mult):
                second = second.bracketed()  # as in x (x′ V x), which has no meaning without
            gap = r"\cdot " if second.text[0].isdigit() else r"\, "
            if _width(first.latex + second.latex) > _LINE_WIDTH and _width(first.latex) > 20:
                gap = _BREAK + gap
            return _joined([first, second], "⋅", gap, _PRODUCT)
        case ast.BinOp(left=ast.BinOp(op=ast.Div()) as inner, op=ast.Div(), right=right):
            factors = sorted([*_factors(inner.right), *_factors(right)], key=_is_no_number)
            below = reduce(lambda a, b: ast.BinOp(a, ast.Mult(), b), factors)
            return of(ast.BinOp(inner.left, ast.Div(), below))
        case ast.BinOp(left=left, op=ast.Div(), right=right):
            return _quotient(of(left), of(right))
        case ast.BinOp(left=left, op=ast.Pow(), right=right):
            exponent = of(right)
            text = exponent.text.replace("−", "-")
            if re.fullmatch(r"-?\d+", text):
                return of(left).raised(text.translate(_RAISED), text)
            return of(left).raised(f"^{exponent.binding_at_least(_ATOM).text}", _whole(exponent))
        case ast.Compare(left=left, ops=signs_, comparators=rest):
            whole = of(left)
            for sign_, side in zip(signs_, rest, strict=True):
                text, latex = _SIGNS[type(sign_)]
                whole = _joined([whole, of(side)], f" {text} ", f" {latex} ", _SUM)
            return _Set(f"1{{{whole.text}}}", rf"\mathbf{{1}}\{{{whole.latex}\}}")
        case ast.BoolOp(op=join, values=values):
            word = "and" if isinstance(join, ast.And) else "or"
            return _joined(list(map(of, values)), f" {word} ", rf"\text{{ {word} }}", _SUM)
        case ast.IfExp(test=test, body=body, orelse=otherwise):
            return _call("piecewise", [of(body), of(test), of(otherwise)])
        case ast.Call(func=ast.Name(id=name), args=args, keywords=keywords):
            return _call(name, [*map(of, args), *(of(each.value) for each in keywords)])
    raise InputError("it is not a single expression (check commas, and write * for products)")


def _factors(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
        return [*_factors(node.left), node.right]
    return [node]


def _is_no_number(node: ast.expr) -> bool:
    return not (isinstance(node, ast.Name) and node.id[0].isdigit())


def _binding_in_sum(node: ast.expr) -> int:
    """A Kronecker product is bracketed there; a longer sum is not."""
    return _SUM if isinstance(node, ast.BinOp) else _PRODUCT


def _lines(latex: str) -> Iterator[str]:
    line = ""
    for piece in latex.split(_BREAK):
        if line and _width(line + piece) > _LINE_WIDTH:
            yield line
            line = ""
        line += piece
    yield line


@dataclass(frozen=True)
class Typeset:
    """Equations as lines of text, and as one align* environment."""

    lines: tuple[str, ...]
    latex: str


def typeset(parts: Sequence[Sequence[str]], where: Mapping[str, str]) -> Typeset:
    """Each (name, formula), and then the definitions that they use, with nothing put in.

    >>> typeset([("V", "tau*(1 - tau)*inv(G)*E(x*x')*G^-1")], {"G": "Ef(x*x')"}).lines
    ('V = τ⋅(1 − τ)⋅G⁻¹⋅E[x⋅x′]⋅G⁻¹', 'G = Ef[x⋅x′]')
    """
    used = used_definitions(" ".join(text for _, text in parts), where)
    named_only = {text.strip() for _, text in parts} & used.keys()
    pairs = [(name, used.get(text.strip(), text)) for name, text in parts]
    pairs += [pair for pair in where.items() if pair[0] in used.keys() - named_only]
    lines, rows = [], []
    for name, text in pairs:
        with naming(quoted(text)):
            left, right = _name(name), _set(syntax_tree(text))
        lines.append(f"{left.text} = {right.text}")
        rows.append(f"{left.latex}&= " + " \\\\\n&\\quad ".join(_lines(right.latex)))
    body = re.sub(" +", " ", " \\\\\n".join(rows))
    return Typeset(tuple(lines), f"\\begin{{align*}}\n{body}\n\\end{{align*}}")


def typeset_sides(sides: Sequence[str], is_strict: bool = True) -> Typeset:
    """One expression; or an inequality, whose sides come in rising order.

    >>> typeset_sides(["abs(b)", "1/2"], is_strict=False).lines
    ('abs(b) ≤ 1/2',)
    """
    text, latex = _SIGNS[ast.Lt if is_strict else ast.LtE]
    parts = [_set(syntax_tree(side.strip())) for side in sides]
    whole = _joined(parts, f" {text} ", f" {latex} ", _SUM)
    body = " \\\\\n&\\quad ".join(_lines(whole.latex))
    return Typeset((whole.text,), f"\\begin{{align*}}\n&{body}\n\\end{{align*}}")
