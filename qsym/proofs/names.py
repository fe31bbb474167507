"""A user's equations as a proof prints them: each name apart from the proof's own letters."""

import re
from collections import Counter
from collections.abc import Callable
from functools import partial

import sympy as sp

from qsym.core.display import latex_name
from qsym.core.symbols import TAU, E, N, U
from qsym.equations.system import System, Unknown, Y
from qsym.proofs.letters import Letter, Mean, sans_serif
from qsym.proofs.printing import formula

# The letters of a system's proof, with or without a subscript.
_TAKEN = re.compile(
    r"(?:[bghmwADEGHIJKLPVWX]|beta|delta|Delta|epsilon|eta|gamma|kappa|rho|ell|Gamma)(?:_?\d+|_\w+)?"
    r"|a_?[123]|[jp]|Ef\d?"
)
_PLAIN_DENOMINATOR = 24  # 0.1866 reads better than 933/5000


class Name(Letter):
    """A user's letter, which has no fixed place in a product as the proof's own have."""


class Names:
    """`true_values` are the parameters that share an unknown's name, and so get a subscript."""

    def __init__(self, system: System) -> None:
        self.system = system
        own = [*system.unknowns, *system.parameters]
        self._printed = Counter(map(latex_name, {symbol.name for symbol in own}))
        is_typed = system.log_density is None
        self.true_values = [p for p in system.parameters if is_typed and p.name in system.terms]

    def letter(self, name: str) -> Letter:
        """In sans serif, as typed, if it could be taken for another symbol or for a product."""
        text = latex_name(name)
        if _TAKEN.fullmatch(name) or self._printed[text] > 1:
            return sans_serif(name)
        return Name(re.sub(r"^[A-Za-z]{2}", r"\\mathit{\g<0>}", text))

    def shown(self, expression: sp.Expr) -> sp.Expr:
        """With those letters, decimals as they were typed, and 1{...} for a step."""
        fixed = {TAU, N, U, Y, *self.system.columns, *self.system.regressors.laws}
        own = {*self.system.terms, *self.system.values, *map(str, self.system.parameters)}
        found: dict[sp.Basic, sp.Basic] = {}
        for symbol in expression.free_symbols - fixed:
            if symbol.name in own and not isinstance(symbol, Letter):
                found[symbol] = self.letter(symbol.name)
            if symbol in self.true_values and not isinstance(symbol, Unknown):
                found[symbol] = Letter(f"{{{self.letter(symbol.name).name}}}_0")
        for number in expression.atoms(sp.Rational):
            if (
                number.q > _PLAIN_DENOMINATOR
                and number.q % 5 == 0
                and (decimal := _as_decimal(number))
            ):
                found[number] = decimal
        return expression.xreplace(found).replace(
            lambda node: type(node) in _CALLS, lambda call: _CALLS[type(call)](*call.args)
        )


def _as_decimal(number: sp.Rational) -> sp.Float | None:
    text = f"{float(number):.6g}"
    return sp.Float(text) if sp.Rational(text) == number else None


def _indicator(argument: sp.Expr, _at_zero: sp.Expr = sp.S.Half) -> Letter:
    """
    >>> print(_indicator(sp.Symbol("q") - Y))
    \\mathbf{1}\\{y < q\\}
    """
    terms = sp.Add.make_args(argument)
    below = -sp.Add(*(term for term in terms if term.could_extract_minus_sign()))
    above = argument + below
    sides, sign = (below, above), "<"
    if above.has(Y, U) or below == 0:
        sides, sign = (above, below), ">"
    left, right = (formula(side, small=True) for side in sides)
    return Letter(rf"\mathbf{{1}}\{{{left} {sign} {right}\}}")


def _cases(*pairs: sp.Tuple) -> sp.Expr:
    (value, test), *others = pairs
    if value == 1 and others == [(0, True)] and isinstance(test, sp.Lt | sp.Gt):
        return _indicator(test.gts - test.lts)
    return sp.Piecewise(*pairs)


def _extreme(name: str, *arguments: sp.Expr) -> Letter:
    text = ", ".join(formula(each, True) for each in sorted(arguments, key=lambda e: e.is_number))
    return Letter(rf"\{name}\left({text}\right)" if r"\frac" in text else rf"\{name}({text})")


def _polygamma(order: sp.Expr, argument: sp.Expr) -> Letter:
    primes = "'" * order if order < 4 else f"^{{({order})}}"
    return Letter(rf"\psi{primes}({formula(argument, small=True)})")


_CALLS: dict[type, Callable[..., sp.Expr]] = {
    sp.Heaviside: _indicator,
    sp.Piecewise: _cases,
    E: Mean,
    sp.Max: partial(_extreme, "max"),
    sp.Min: partial(_extreme, "min"),
    sp.polygamma: _polygamma,
}
