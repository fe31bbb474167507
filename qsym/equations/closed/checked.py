"""A closed form that has agreed with the numeric route, as formulas and as values."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import sympy as sp

from qsym.core.bounded import RAISE_IT, fits, written_length
from qsym.core.display import Equation, text
from qsym.core.symbols import DIGITS, TAU, E, named
from qsym.equations.closed.form import ClosedForm
from qsym.equations.closed.turns import PLACES
from qsym.equations.system import System
from qsym.expansion.networks import QUANTITIES
from qsym.lattice.positions import LATTICE_SYMBOLS
from qsym.results.formulas import NUMBERS_ONLY, Formulas, lattice_definitions, missing_notes
from qsym.results.quantities import Expansion

_READABLE = 260  # symbols and operations in one formula
_TOO_LONG = f"it is too long to read ({RAISE_IT})"


@dataclass
class Checked:
    """With no `form`, there is only the reason for that in `expansion`.

    Attributes:
        expansion: In the user's symbols, with tau and a likelihood's parameters symbolic.
        differ: The quantities that did not agree, with both values.
        too_long: The quantities that are kept for their values, and not shown.
    """

    system: System
    expansion: Expansion
    form: ClosedForm | None = None
    root: sp.Matrix | None = None
    definitions: list[Equation] = field(default_factory=list)
    assumes: tuple[sp.Basic, ...] = ()
    differ: dict[str, str] = field(default_factory=dict)
    too_long: list[str] = field(default_factory=list)

    def _at(self, matrix: sp.Matrix, tau: sp.Rational | None) -> sp.Matrix:
        """With the given values, and with each definition that they make simple."""
        given = {named(name): value for name, value in self.system.values.items()}
        if tau is None and self.system.uses_tau:
            return matrix.applyfunc(lambda entry: evaluated(entry, given))
        given |= {} if tau is None else {TAU: tau}
        for each in self.definitions:
            if each.left.is_Symbol and each.right is not None and not each.right.has(E):
                value = evaluated(each.right, given)
                given[each.left] = value if value.is_Rational else value.evalf(DIGITS)
        return matrix.applyfunc(lambda entry: evaluated(evaluated(entry, given), given))

    def root_at(self, tau: sp.Rational | None) -> sp.Matrix | None:
        return None if self.root is None else self._at(self.root, tau)

    def _only(self, quantities: list[str], tau: sp.Rational | None) -> Expansion:
        found = self.expansion
        values, smooth = (
            {q: self._at(each[q], tau) for q in quantities} for each in (found.values, found.smooth)
        )
        definitions = {s: value.subs(TAU, tau or TAU) for s, value in found.definitions.items()}
        return Expansion(values, smooth, dict(found.reasons), definitions)

    def readable(self, tau: sp.Rational | None) -> Expansion:
        """For a design that lacks numbers."""
        found = self._only([q for q in self.expansion.values if q not in self.too_long], tau)
        found.reasons |= dict.fromkeys(
            self.too_long, f"its formula is too long to read ({RAISE_IT})"
        )
        return found

    def numbers(self, tau: sp.Rational | None) -> Expansion:
        """The quantities that are numbers at each n."""
        found = self._only(list(self.expansion.values), tau)
        kept = [q for q, value in found.values.items() if value.free_symbols <= {*LATTICE_SYMBOLS}]
        return Expansion({q: found.values[q] for q in kept}, {q: found.smooth[q] for q in kept})

    def assumption_notes(self) -> list[str]:
        return [f"Assumes {', '.join(map(text, self.assumes))}."] if self.assumes else []

    def formulas(self) -> Formulas:
        system, found = self.system, self.expansion
        if self.form is None or self.root is None:
            return Formulas({}, (), tuple(missing_notes(self.differ)) or NUMBERS_ONLY.notes)
        results = {
            (term, q): found.values[q][j, 0 if q == "b" else j]
            for j, term in enumerate(system.terms)
            for q in sorted(found.values)
            if q not in self.too_long
        }
        notes = missing_notes(found.reasons | dict.fromkeys(self.too_long, _TOO_LONG))
        if not results:
            return Formulas({}, (), tuple(notes))
        used = sp.Tuple(*results.values(), *self.root)
        definitions = [*self.root_definitions(), *_needed(self.definitions, used)]
        definitions += lattice_definitions(found, used)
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


def _needed(definitions: list[Equation], used: sp.Basic) -> list[Equation]:
    """Less those that only a formula which is not shown needs."""
    others = [each.right for each in definitions if not each.left.is_Symbol]
    used = sp.Tuple(used, *others)
    return [e for e in definitions if not e.left.is_Symbol or used.has(e.left) or e.left in PLACES]


def too_long(values: Mapping[str, sp.Matrix]) -> list[str]:
    """The MSE needs m1, so without it m2 is of no use."""
    lengths = {
        q: max(map(written_length, values[q] if q == "b" else values[q].diagonal()))
        for q in QUANTITIES
        if q in values
    }
    found = [q for q, length in lengths.items() if not fits(length, _READABLE)]
    return [q for q in lengths if q in found or (q == "m2" and "m1" in found)]


def evaluated(expression: sp.Expr, given: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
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
