"""The results as formulas in tau, n and the parameters, with named sub-expressions."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import sympy as sp

from qsym import closed_forms
from qsym.bounded import attempt
from qsym.closed_forms import Rewriting, error_atoms
from qsym.delta import psi_symbol
from qsym.derivation import SYMBOLIC_SECONDS, Expansion, expand
from qsym.design import Design
from qsym.display import Equation, aligned, text, tidy
from qsym.lattice import DENOMINATOR
from qsym.population import Population
from qsym.symbols import TAU, E, density_symbol, named
from qsym.target import Target

if TYPE_CHECKING:
    from qsym.derivation import Derivation

Results = dict[tuple[str, str], sp.Expr]

_QUICK_SECONDS = 0.7  # where the numbers are the answer, formulas may not hold them up
_TIME_NOTE = "Simplifying reached its time limit, so the formulas are left in a longer form."
_INTEGRAL_NOTE = (
    "No closed form of the score's moments was found within the time limit; "
    "their numbers come from quadrature."
)


@dataclass(frozen=True)
class Formulas:
    """bias = b/n and MSE = m1/n + m2/n² for each coefficient.

    Attributes:
        results: The expression for each (term, "b" or "m1" or "m2") that has one.
        definitions: The symbols that the results use.
        notes: Where the formulas hold, and why any is missing.
    """

    results: Results
    definitions: tuple[Equation, ...]
    notes: tuple[str, ...]

    def equations(self, term: str) -> list[Equation]:
        return [Equation(named(q), value) for (t, q), value in self.results.items() if t == term]

    def _repr_latex_(self) -> str:
        results = [
            Equation(sp.Function(quantity)(named(term)), value)
            for (term, quantity), value in self.results.items()
        ]
        return f"$${aligned([*results, *self.definitions])}$$"


def formulas(derivation: "Derivation") -> Formulas:
    design = derivation.design
    if not design.is_separable:
        return Formulas({}, (), ("This design has no closed form; its results are numbers only.",))
    population = Population(design, Target(design, None, symbolic=True), derivation.method)
    seconds = SYMBOLIC_SECONDS if design.parameters or design.has_unstated_law else _QUICK_SECONDS
    expansion = expand(population, SYMBOLIC_SECONDS)
    failed = {} if design.score.uses_tau else derivation.expansion(None).reasons
    general: Results = {
        (term, quantity): expansion.values[quantity][j, 0 if quantity == "b" else j]
        for j, term in enumerate(design.terms)
        for quantity in ("b", "m1", "m2")
        if quantity in expansion.values and quantity not in failed
    }
    reasons = expansion.reasons
    notes = [
        f"No formula for {', '.join(sorted(q for q in reasons if reasons[q] == reason))}: {reason}."
        for reason in dict.fromkeys(reasons.values())
    ]
    if not general:
        return Formulas({}, (), tuple(notes))
    atoms = error_atoms(sp.Tuple(*general.values()))
    written = attempt(seconds, lambda: _shortest(design, general, atoms))
    if written is None:
        notes.append(_TIME_NOTE)
        written = general, closed_forms.plain_definitions(design, atoms)
    results, rewriting = written
    definitions = [*rewriting.definitions]
    if design.score.level is None:
        definitions.insert(0, Equation(psi_symbol(0), design.score.psi.expression(), "the score"))
        integrals = attempt(seconds, lambda: closed_forms.integral_definitions(design, atoms))
        definitions += integrals or []
        notes += [_INTEGRAL_NOTE] * (integrals is None)
    elif not rewriting.replacements and not definitions:
        definitions.append(Equation(density_symbol(0), None, "the error's density at the target"))
    definitions += lattice_definitions(expansion, sp.Tuple(*results.values()))
    return Formulas(results, tuple(definitions), (*notes, *_conditions(design, population)))


def _shortest(design: Design, general: Results, atoms: list[sp.Expr]) -> tuple[Results, Rewriting]:
    rewritings = closed_forms.quantile_forms(design) if design.score.level is not None else []
    candidates = []
    for rewriting in rewritings or [closed_forms.plain_definitions(design, atoms)]:
        results = {key: _written(value, rewriting) for key, value in general.items()}
        defined = [equation.right for equation in rewriting.definitions if equation.right]
        candidates.append((sp.count_ops([*results.values(), *defined]), results, rewriting))
    return min(candidates, key=lambda candidate: candidate[0])[1:]


def _written(value: sp.Expr, rewriting: Rewriting) -> sp.Expr:
    value = value.xreplace(rewriting.replacements)
    symbols = [equation.left for equation in rewriting.definitions if equation.left.is_Symbol]
    leading = [*error_atoms(value), *symbols, *value.atoms(E, sp.log)]
    lattice = [s for s in value.free_symbols if re.fullmatch(r"[aIod]\d*_tau", s.name)]
    return tidy(value, leading, apart=lattice)


def lattice_definitions(expansion: Expansion, used: sp.Basic) -> list[Equation]:
    found = []
    for symbol, value in expansion.definitions.items():
        if used.has(symbol):
            words = "1 where it is a tie, else 0" if symbol.name.startswith("I") else ""
            found.append(Equation(symbol, value, words))
    if used.has(DENOMINATOR):
        found.append(Equation(DENOMINATOR, None, "the denominator of tau in lowest terms"))
    return found


def _conditions(design: Design, population: Population) -> list[str]:
    assumed = [a for law in design.laws for a in law.assumes]
    assumed += [*population.target.assumes, *design.regressors.assumes]
    notes = [f"Assumes {', '.join(dict.fromkeys(map(text, assumed)))}."] if assumed else []
    shape = design.error.shape
    if shape.kinks and design.score.uses_tau:
        points = ", ".join(text(design.error.loc + design.error.scale * x, 6) for x in shape.kinks)
        notes.append(
            f"The formulas need a smooth density at the target, so they may fail at the {TAU} "
            f"that puts it on {points}."
        )
    if shape.tails is None and design.score.degree != 0:
        notes.append("Assumes that the expectations in the formulas are finite.")
    return notes
