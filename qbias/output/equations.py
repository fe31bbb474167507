"""Equations for a terminal: in two dimensions where that fits on a screen, else in plain lines."""

import re
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import sympy as sp
from sympy.printing.pretty.pretty import PrettyPrinter
from sympy.printing.pretty.pretty_symbology import pretty_symbol, pretty_use_unicode
from sympy.printing.pretty.stringpict import prettyForm
from sympy.printing.str import StrPrinter

from qsym.core.bounded import written_length
from qsym.core.display import Equation, Step, rounded, terms, text
from qsym.core.symbols import TAU, U

Writer = Callable[[sp.Expr], str]

_MOST_LINES = 30  # of equations; the design, the titles and the notes fill the rest of a screen
_MOST_CHARACTERS = 1800  # of one equation
_TOO_LONG = "too long for a screen; --json and --out give it in full"
_POWERS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_PRIMES = {
    "f1": "f′",
    "f2": "f″",
    "psi1": "ψ′",
    "psi2": "ψ″",
    "psi3": "ψ‴",
    "delta'": "δ′",
    "delta''": "δ″",
}
_RAISED = str.maketrans("abcdeghijk", "ᵃᵇᶜᵈᵉᵍʰⁱʲᵏ")


class _Pretty(PrettyPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, bold_name: bool = False) -> prettyForm:
        name = symbol.name
        if name.endswith("_tau"):
            return prettyForm(f"{pretty_symbol(name.removesuffix('_tau'))}_τ")
        if name in _PRIMES or re.fullmatch(r"\w+\^\w+|[xzG]_[a-k]+", name):
            base, _, upper = _PRIMES.get(name, name).partition("^")
            return prettyForm(pretty_symbol(base) + upper.translate(_RAISED) if upper else base)
        return super()._print_Symbol(symbol)

    def _print_Phi_inv(self, call: sp.Expr) -> prettyForm:
        return self._helper_print_function(call.func, call.args, func_name="Φ⁻¹")

    def _print_polygamma(self, call: sp.Expr) -> prettyForm:
        return self._helper_print_function(call.func, call.args[1:], func_name=_psi(call.args[0]))

    def _print_Heaviside(self, call: sp.Expr) -> prettyForm:
        return self._helper_print_function(call.func, call.args[:1], func_name="step")

    def _print_EulerGamma(self, _: sp.Expr) -> prettyForm:
        return prettyForm("γ_E")


def _psi(order: sp.Expr) -> str:
    return _PRIMES.get(f"psi{order}", f"ψ⁽{str(order).translate(_POWERS)}⁾" if order else "ψ")


@contextmanager
def _unicode() -> Iterator[None]:
    """SymPy keeps its own switch, set from whatever standard output was when it was imported."""
    before = pretty_use_unicode(True)
    try:
        yield
    finally:
        pretty_use_unicode(before)


class _Flat(StrPrinter):
    """One line, with the symbols of the two-dimensional print."""

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return _Pretty({"use_unicode": True})._print(symbol).picture[0]

    def _print_Function(self, call: sp.Expr) -> str:
        name = call.func.__name__
        name = "Φ⁻¹" if name == "Phi_inv" else _PRIMES.get(name, pretty_symbol(name))
        return f"{'Γ' if call.func == sp.gamma else name}({self.stringify(call.args, ', ')})"

    def _print_polygamma(self, call: sp.Expr) -> str:
        return f"{_psi(call.args[0])}({self._print(call.args[1])})"

    def _print_Heaviside(self, call: sp.Expr) -> str:
        return f"step({self._print(call.args[0])})"

    def _print_EulerGamma(self, _: sp.Expr) -> str:
        return "γ_E"

    def _print_Pi(self, _: sp.Expr) -> str:
        return "π"

    def _print_Relational(self, test: sp.Rel) -> str:
        """With u or tau on the left."""
        if test.rhs.has(U, TAU) and not test.lhs.has(U, TAU):
            test = test.reversed
        return super()._print_Relational(test.reversedsign if test.lhs == -U else test)

    def _print_Piecewise(self, cases: sp.Piecewise) -> str:
        said = [
            f"{self._print(value)} {'otherwise' if test == sp.true else f'if {self._print(test)}'}"
            for value, test in cases.args
        ]
        return f"{{{'; '.join(said)}}}"

    def _print_Integral(self, integral: sp.Integral) -> str:
        variable, low, high = (self._print(each).replace("oo", "∞") for each in integral.limits[0])
        return f"∫[{low}, {high}] ({self._print(integral.function)}) d{variable}"


def _flat(expression: sp.Expr) -> str:
    line = _Flat({"full_prec": False}).doprint(rounded(expression))
    line = re.sub(r"\*\*(\d+)(?![\d.])", lambda power: power[1].translate(_POWERS), line)
    return line.replace("**", "^").replace("*", "⋅").replace("sqrt(", "√(")


def drawn(
    sections: Sequence[Step], width: int, ascii_only: bool, at_any_length: bool
) -> list[list[str]]:
    """The text of each section's equations."""
    written = partial(text, digits=6) if ascii_only else _flat
    with _unicode():
        shown = [[_unless_too_long(each, written) for each in s.equations] for s in sections]
        flat = [[_in_lines(each, width, written) for each in section] for section in shown]
        if ascii_only or not (at_any_length or _height(flat) <= _MOST_LINES / 2):
            return flat
        tall = [
            [_drawing(each, lines, width) for each, lines in zip(section, texts, strict=True)]
            for section, texts in zip(shown, flat, strict=True)
        ]
    return tall if at_any_length or _height(tall) <= _MOST_LINES else flat


def _height(sections: list[list[str]]) -> int:
    return sum(1 + equation.count("\n") for section in sections for equation in section)


def _drawing(equation: Equation, flat: str, width: int) -> str:
    """In two dimensions, unless that is too wide."""
    if equation.right is None:
        return flat
    tall = _in_two_dimensions(equation, width)
    return tall if max(map(len, tall.splitlines())) <= width else flat


def _pieces(equation: Equation, written: Writer) -> list[str]:
    """The left side with the first term, and each other term with its sign."""
    if equation.right is None:
        return [f"{written(equation.left)}: {equation.words}"]
    first, *others = map(written, terms(equation.right))
    signed = [f"- {term[1:]}" if term[0] == "-" else f"+ {term}" for term in others]
    return [f"{written(equation.left)} = {first}", *signed]


def _unless_too_long(equation: Equation, written: Writer) -> Equation:
    if equation.right is not None and (
        written_length(equation.right) > _MOST_CHARACTERS
        or sum(map(len, _pieces(equation, written))) > _MOST_CHARACTERS
    ):
        return Equation(equation.left, None, _TOO_LONG)
    return equation


def _in_lines(equation: Equation, width: int, written: Writer) -> str:
    """With a long sum broken between its terms, and a long term at its spaces."""
    pieces = _pieces(equation, written)
    if equation.right is not None and equation.words:
        pieces.append(f"  ({equation.words})")
    lines = [f"  {pieces[0]}"]
    for piece in pieces[1:]:
        if len(lines[-1]) + len(piece) < width:
            lines[-1] += f" {piece}"
        else:
            lines.append(f"      {piece}")
    wrapper = textwrap.TextWrapper(width, subsequent_indent=" " * 8, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, lines))


def _in_two_dimensions(equation: Equation, width: int) -> str:
    """With a long sum broken between its terms."""
    words = f"   ({equation.words})" if equation.words else ""
    printer = _Pretty({"use_unicode": True, "wrap_line": False, "full_prec": False})
    left = printer._print(rounded(equation.left))
    lines = [prettyForm(*prettyForm(*left.left("  ")).right(" = "))]
    for i, term in enumerate(terms(rounded(equation.right))):
        negative = term.could_extract_minus_sign()
        sign = ("-" if negative else "") if i == 0 else (" - " if negative else " + ")
        size = -term if negative else term
        block = printer._print(size)
        if size.is_Add:
            block = prettyForm(*block.parens())
        if block.height() > 1 and block.width() + left.width() + 8 > width:
            block = prettyForm(f"({_flat(size)})" if size.is_Add else _flat(size))
        block = prettyForm(*block.left(sign))
        if i and lines[-1].width() + block.width() > width:
            lines.append(prettyForm(" " * (left.width() + 2)))
        lines[-1] = prettyForm(*lines[-1].right(block))
    lines[-1] = prettyForm(*lines[-1].right(words))
    gap = "\n" if any(line.height() > 1 for line in lines) else ""
    drawn = ("\n".join(row.rstrip() for row in line.picture) for line in lines)
    return gap + f"\n{gap}".join(drawn)
