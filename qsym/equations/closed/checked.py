"""A closed form that has agreed with the numeric route, as formulas and as values."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TypeVar

import sympy as sp

from qsym.core.bounded import RAISE_IT, TooLargeError, fits, written_length
from qsym.core.display import Equation, text
from qsym.core.symbols import DIGITS, TAU, E, named
from qsym.equations.closed.form import ClosedForm
from qsym.equations.closed.terms import terms_of
from qsym.equations.closed.turns import PLACES
from qsym.equations.population import SystemPopulation
from qsym.equations.system import System
from qsym.lattice.positions import LATTICE_SYMBOLS
from qsym.results.formulas import NUMBERS_ONLY, Formulas, lattice_definitions, missing_notes
from qsym.results.quantities import Expansion

Formula = TypeVar("Formula", sp.Expr, sp.Matrix)

_DECIMALS = 15
_READABLE = 260  # symbols and operations in one formula
_TOO_LONG = f"its closed form is too long to read ({RAISE_IT})"


@dataclass
class Checked:
    """With no `form`, there is only the reason for that in `expansion`.

    Attributes:
        expansion: In the user's symbols, with tau and a likelihood's parameters symbolic.
        differ: The quantities that did not agree, with both values.
        shown: The quantities that are short enough to read; the others only give values.
        tried: The design with numbers in which it was checked.
    """

    system: System
    expansion: Expansion
    form: ClosedForm | None = None
    root: sp.Matrix | None = None
    definitions: list[Equation] = field(default_factory=list)
    assumes: tuple[sp.Basic, ...] = ()
    differ: dict[str, str] = field(default_factory=dict)
    shown: dict[str, sp.Matrix] = field(default_factory=dict)
    tried: SystemPopulation | None = None

    def _at(self, matrix: sp.Matrix, tau: sp.Rational | None) -> sp.Matrix:
        """With the given values, and with each definition that they make simple."""
        given = {named(name): value for name, value in self.system.values.items()}
        if tau is None and self.system.uses_tau:
            return evaluated(matrix, given)
        given |= {} if tau is None else {TAU: tau}
        for each in self.definitions:
            if each.left.is_Symbol and each.right is not None and not each.right.has(E):
                value = evaluated(each.right, given)
                if value.is_rational_function():
                    is_exact = not value.atoms(sp.Float, sp.Function, sp.NumberSymbol)
                    given[each.left] = value if is_exact else value.evalf(DIGITS)
        return evaluated(evaluated(matrix, given), given)

    def root_at(self, tau: sp.Rational | None) -> sp.Matrix | None:
        return None if self.root is None else self._at(self.root, tau)

    @property
    def _reasons(self) -> dict[str, str]:
        too_long = (q for q in self.expansion.values if q not in self.shown)
        return self.expansion.reasons | dict.fromkeys(too_long, _TOO_LONG)

    def symbolic(self, tau: sp.Rational | None) -> Expansion:
        """For a design that lacks numbers."""
        found = self.expansion
        return Expansion(
            {q: self._at(value, tau) for q, value in self.shown.items()},
            {
                q: self._at(found.smooth[q] if found.definitions else value, tau)
                for q, value in self.shown.items()
            },
            self._reasons,
            {s: value.subs(TAU, tau or TAU) for s, value in found.definitions.items()},
        )

    def numbers(self, tau: sp.Rational | None) -> Expansion:
        """The quantities that are numbers at each n."""
        values = {q: self._at(value, tau) for q, value in self.expansion.values.items()}
        kept = {q: value for q, value in values.items() if value.free_symbols <= {*LATTICE_SYMBOLS}}
        return Expansion(kept, {q: self._at(self.expansion.smooth[q], tau) for q in kept})

    def assumption_notes(self) -> list[str]:
        return [f"Assumes {', '.join(map(text, self.assumes))}."] if self.assumes else []

    def formulas(self) -> Formulas:
        system, found = self.system, self.expansion
        if self.form is None or self.root is None:
            return (
                Formulas({}, (), tuple(missing_notes(self.differ))) if self.differ else NUMBERS_ONLY
            )
        results = {
            (term, q): self.shown[q][j, 0 if q == "b" else j]
            for j, term in enumerate(system.terms)
            for q in sorted(self.shown)
        }
        notes = missing_notes(self._reasons)
        if not results:
            return Formulas({}, (), tuple(notes))
        used = sp.Tuple(*results.values(), *self.root)
        definitions = [*self.root_definitions(), *_needed(self.definitions, used)]
        definitions += lattice_definitions(found, used)
        definitions += (Equation(e, None, words) for e, words in _special(used))
        notes += [*self.assumption_notes(), *self.form.row.cautions(used)]
        return Formulas(results, tuple(definitions), tuple(notes), self.assumes)

    def root_definitions(self) -> list[Equation]:
        found = []
        for name, value in zip(self.system.terms, self.root or [], strict=True):
            if value == named(name):
                found.append(Equation(value, None, "the true value, to which its estimate tends"))
            else:
                left = named(f"{name}_0" if named(name) in self.system.parameters else name)
                found.append(Equation(left, value, "what the estimate tends to"))
        return found


def _special(used: sp.Basic) -> Iterator[tuple[sp.Expr, str]]:
    """The functions and constants that a reader may not know by their signs."""
    if used.has(sp.polygamma):
        yield sp.polygamma(0, named("x")), "the digamma function; primes mark its derivatives"
    if used.has(sp.EulerGamma):
        yield sp.EulerGamma, "Euler's constant"
    if used.has(sp.zeta):
        yield sp.zeta(named("x")), "Riemann's zeta function"


def _needed(definitions: list[Equation], used: sp.Basic) -> list[Equation]:
    """Less those that only a formula which is not shown needs."""
    others = [each.right for each in definitions if not each.left.is_Symbol]
    used = sp.Tuple(used, *others)
    return [e for e in definitions if not e.left.is_Symbol or used.has(e.left) or e.left in PLACES]


def readable(values: Mapping[str, sp.Matrix]) -> dict[str, sp.Matrix]:
    """Those that are short, if need be with decimals for constants such as π and ζ(3)."""
    found = {}
    for quantity, value in values.items():
        if not _is_short(value) and value.has(sp.pi, sp.zeta, sp.EulerGamma):
            value = value.applyfunc(_in_decimals)
        if _is_short(value):
            found[quantity] = value
    if "m1" not in found:  # the MSE needs both
        found.pop("m2", None)
    return found


def _is_short(value: sp.Matrix) -> bool:
    entries = value.diagonal() if value.is_square else value
    return fits(max(map(written_length, entries)), _READABLE)


def _in_decimals(entry: sp.Expr) -> sp.Expr:
    """Only where the weights of the parameters' powers are then all that is left."""
    if entry.has(E) or any(each.free_symbols for each in entry.atoms(sp.Function)):
        return entry
    with suppress(TooLargeError):
        terms = terms_of(entry, entry.free_symbols).items()
        return sp.Add(*(weight.evalf(_DECIMALS) * factor for factor, weight in terms))
    return entry


def evaluated(expression: Formula, given: Mapping[sp.Symbol, sp.Expr]) -> Formula:
    """Sums, products and whole powers stay exact. SymPy can be slow with exact functions."""
    reals = {s: value.evalf(DIGITS) for s, value in given.items()}
    numbers = {
        node: node.xreplace(reals).evalf(DIGITS)
        for node in expression.atoms(sp.Function, sp.Pow)
        if node.free_symbols and node.free_symbols <= set(given)
        if not (isinstance(node, E) or (node.is_Pow and node.exp.is_Integer))
        if all(given[symbol].is_number for symbol in node.free_symbols)
    }
    return expression.xreplace({**given, **numbers})
