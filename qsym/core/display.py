"""Equations and steps, and their text and LaTeX."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

from qsym.core.bounded import written_length

_SORTED_LENGTH = 1000
_LINE_WIDTH = 78  # characters of a two-dimensional print that fill a line of LaTeX


@dataclass(frozen=True)
class Equation:
    """left = right, with a remark in words. An equation of words alone has no right side."""

    left: sp.Expr
    right: sp.Expr | None
    words: str = ""

    def _repr_latex_(self) -> str:
        return f"$${aligned([self])}$$"


@dataclass(frozen=True)
class Step:
    title: str
    text: str
    equations: tuple[Equation, ...]

    def _repr_markdown_(self) -> str:
        mathematics = f"\n\n$${aligned(self.equations)}$$" if self.equations else ""
        return f"**{self.title}.** {self.text}{mathematics}"


class _Text(StrPrinter):
    """Text that the expression reader accepts."""

    def _print_Piecewise(self, expression: sp.Piecewise) -> str:
        parts = [self._print(part) for pair in expression.args for part in pair if part != sp.true]
        return f"piecewise({', '.join(parts)})"

    def _print_Heaviside(self, expression: sp.Heaviside) -> str:
        return f"step({self._print(expression.args[0])})"

    def _print_Max(self, expression: sp.Max | sp.Min) -> str:
        return f"{type(expression).__name__.lower()}({self.stringify(expression.args, ', ')})"

    _print_Min = _print_Max

    def _print_polygamma(self, expression: sp.polygamma) -> str:
        order, x = map(self._print, expression.args)
        return {"0": f"digamma({x})", "1": f"trigamma({x})"}.get(order, f"polygamma({order}, {x})")


class _Latex(LatexPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return latex_name(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_polygamma(self, expression: sp.polygamma, exp: str | None = None) -> str:
        order, x = expression.args
        name = latex_name(f"psi{order}") if order else r"\psi"
        return f"{name}({self._print(x)})" + (f"^{{{exp}}}" if exp else "")

    def _print_EulerGamma(self, _: sp.Expr) -> str:
        return r"\gamma_{\mathrm{E}}"

    def _hprint_Function(self, name: str) -> str:
        return latex_name(name)

    def _print_Piecewise(self, expression: sp.Piecewise) -> str:
        if [pair.expr for pair in expression.args] == [1, 0]:
            return rf"\mathbf{{1}}\{{{self._print(expression.args[0].cond)}\}}"
        return super()._print_Piecewise(expression).replace(r"\text{for}\:", r"\text{if }")


def latex_name(name: str) -> str:
    """f2 is f″; x1 and z_tau have subscripts; w^a has a superscript; any other word is upright."""
    if derivative := re.fullmatch(r"(f|psi)(\d+)", name):
        base, order = latex_name(derivative[1]), int(derivative[2])
        return "{" + base + ("'" * order if order <= 3 else f"^{{({order})}}") + "}"
    if re.fullmatch(r"Ef\d?", name):
        return rf"{{\mathrm{{E}}_{{{latex_name(name[1:])}}}}}"
    parts = re.fullmatch(r"([A-Za-z]+)(\d*)('*)(?:\^([a-z]+))?(?:_([A-Za-z0-9]+))?", name)
    if parts is None:
        return r"\mathrm{" + re.sub(r"[^A-Za-z0-9]", r"\\_", name) + "}"

    def word(text: str) -> str:
        if (text in greek_letters_set and text != "omicron") or text in _CAPITALS:
            return "\\" + text
        return text if len(text) <= 2 or text.isdigit() else rf"\mathrm{{{text}}}"

    base, digits, primes, upper, lower = parts.groups()
    below = ",".join(word(part) for part in (digits, lower) if part)
    text = word(base) + primes
    if upper:
        text += f"^{{{upper}}}"
    if below:
        text += f"_{{{below}}}"
    return f"{{{text}}}" if primes or upper else text


_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega"}


def rounded(expression: sp.Expr, digits: int = 6) -> sp.Expr:
    return expression.xreplace({x: sp.Float(x, digits) for x in expression.atoms(sp.Float)})


def term_order(expression: sp.Expr) -> str | None:
    """SymPy's usual order takes longer to find than a long formula takes to derive."""
    return "none" if written_length(expression) > _SORTED_LENGTH else None


def text(expression: sp.Expr, digits: int = 15) -> str:
    printer = _Text({"full_prec": False, "order": term_order(expression)})
    return printer.doprint(rounded(expression, digits))


def latex(expression: sp.Expr) -> str:
    printer = _Latex({"ln_notation": True, "order": term_order(expression)})
    return printer.doprint(rounded(expression))


def terms(expression: sp.Expr) -> list[sp.Expr]:
    return expression.as_ordered_terms() if expression.is_Add else [expression]


def aligned(equations: Sequence[Equation], environment: str = "aligned") -> str:
    """Equations with long sums broken between their terms.

    Aligned equations are as wide as the widest left side and the widest right side together. On a
    page ("align*"), a new environment starts where that would be too wide.
    """
    blocks: list[list[str]] = [[]]
    widest = (0, 0)
    used = {str(s) for each in equations for s in sp.Tuple(each.left, each.right or 0).free_symbols}
    numbers = (j for j in count(1) if f"K{j}" not in used)
    for equation in (part for whole in equations for part in _with_named_sums(whole, numbers)):
        line, left, right = _broken(equation)
        widest = max(widest[0], left), max(widest[1], right)
        if blocks[-1] and sum(widest) > _LINE_WIDTH and environment == "align*":
            blocks.append([])
            widest = left, right
        blocks[-1].append(line)
    return "\n".join(
        f"\\begin{{{environment}}}\n" + " \\\\\n".join(lines) + f"\n\\end{{{environment}}}"
        for lines in blocks
    )


def _with_named_sums(equation: Equation, numbers: Iterator[int]) -> Iterator[Equation]:
    """A term too wide for a line has its longest sum named, and defined on the lines below."""
    if equation.right is None:
        yield equation
        return
    names: dict[sp.Expr, sp.Symbol] = {}
    room = _LINE_WIDTH - 8
    for term in terms(equation.right):
        # A sum under an integral sign holds the bound variable, and cannot be taken out.
        sums = [] if term.has(sp.Integral, sp.Sum) else list(sp.ordered(term.atoms(sp.Add)))
        while sums and _width(term.xreplace(names)) > room and _width(sums[-1]) > room / 4:
            longest = sums.pop()
            if term.xreplace(names).has(longest):
                names[longest] = sp.Symbol(f"K{next(numbers)}")
    yield replace(equation, right=equation.right.xreplace(names))
    for longest, name in names.items():
        yield from _with_named_sums(Equation(name, longest), numbers)


def _broken(equation: Equation) -> tuple[str, int, int]:
    """Its LaTeX, and its widths on the left and on the right of the equals sign."""
    words = rf"\quad\text{{{_plain(equation.words)}}}" if equation.words else ""
    left = _width(equation.left)
    if equation.right is None:
        return f"{latex(equation.left)} &:{words}", left, len(equation.words)
    rows, widths = [""], [0]
    for i, term in enumerate(terms(equation.right)):
        written, width = latex(term), _width(term) + 3
        if i and left + widths[-1] + width > _LINE_WIDTH:
            rows, widths = [*rows, ""], [*widths, 0]
        rows[-1] += f" {written}" if written.startswith("-") or not i else f" + {written}"
        widths[-1] += width
    if words and left + widths[-1] + len(equation.words) > _LINE_WIDTH:
        rows, widths = [*rows, ""], [*widths, 0]
    widths[-1] += len(equation.words)
    return f"{latex(equation.left)} &=" + r" \\ &\quad ".join(rows) + words, left, max(widths)


def _width(expression: sp.Expr) -> int:
    drawn = sp.pretty(rounded(expression), use_unicode=True, wrap_line=False)
    return max(len(re.sub(r"[⋅^_]", "", line)) for line in drawn.splitlines())


def _plain(words: str) -> str:
    """The text font has no glyph for <, > or |."""
    return re.sub(r"[<>|]", r"$\g<0>$", re.sub(r"[\\{}$&#^_%~]", " ", words))
