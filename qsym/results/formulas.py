"""The results as formulas in tau, n and the parameters, with named sub-expressions."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import sympy as sp

from qsym.algebra.tidying import gathered, tidy
from qsym.core.bounded import RAISE_IT, TOO_LARGE, TooLargeError, written_length
from qsym.core.display import Equation, Step, aligned, text
from qsym.core.errors import ConditionError
from qsym.core.symbols import E, density_symbol, named
from qsym.expansion.delta import RATIOS, psi_symbol
from qsym.expansion.networks import with_indices
from qsym.lattice.positions import DENOMINATOR, LATTICE_SYMBOLS, TIES, Position
from qsym.laws.discrete import AnyShape
from qsym.model.design import Design
from qsym.moments.error_factors import has_free_growth
from qsym.moments.lags import covariance_definitions
from qsym.moments.population import Population
from qsym.moments.target import Target
from qsym.results import closed_forms, index_form
from qsym.results.closed_forms import Rewriting, error_atoms
from qsym.results.conditions import assumed, assumption_notes
from qsym.results.index_form import IndexForm
from qsym.results.quantities import Expansion, expand
from qsym.results.spot_check import Reading, entries, spot_check
from qsym.results.symmetry import Symmetry, symmetry_of
from qsym.results.trials import Trials

Results = dict[tuple[str, str], sp.Expr]

_QUANTITIES = ("b", "m1", "m2")
_LONG = 200  # symbols and operations in a formula that no longer reads well
_LEGEND = "bias = b/n and MSE = m1/n + m2/n^2. Less b/n, the estimator has m2 - b^2 for m2."


@dataclass(frozen=True)
class Formulas:
    """bias = b/n and MSE = m1/n + m2/n² for each coefficient.

    Attributes:
        results: The expression for each (term, "b" or "m1" or "m2") that has one.
        definitions: The symbols that the results use.
        notes: Where the formulas hold, and why any is missing.
        assumes: The inequalities that the parameters must satisfy.
        indexed: In index notation, each quantity that is too long to read when written out.
    """

    results: Results
    definitions: tuple[Equation, ...]
    notes: tuple[str, ...]
    assumes: tuple[sp.Basic, ...] = ()
    indexed: tuple[Equation, ...] = ()

    def equations(self, term: str) -> list[Equation]:
        return [Equation(named(q), value) for (t, q), value in self.results.items() if t == term]

    def is_long(self, quantity: str) -> bool:
        """Whether a reader is given it in index notation."""
        return any(equation.left == with_indices(quantity) for equation in self.indexed)

    def sections(self, terms: Sequence[str]) -> list[Step]:
        """The formulas for a reader: each quantity in its shorter form, then the definitions."""
        found = []
        for term in terms:
            if short := [each for each in self.equations(term) if not self.is_long(str(each.left))]:
                found.append(Step(f"Formulas for {term}", "", tuple(short)))
        if self.indexed:
            found.append(Step("Formulas for every coefficient", index_form.LEGEND, self.indexed))
        return [*found, Step("Definitions", _LEGEND, self.definitions)] if found else []

    def _repr_latex_(self) -> str:
        results = [
            Equation(sp.Function(quantity)(named(term)), value)
            for (term, quantity), value in self.results.items()
        ]
        return f"$${aligned([*results, *self.definitions])}$$"


NUMBERS_ONLY = Formulas({}, (), ("This design has no closed form; its results are numbers only.",))


def formulas(population: Population, expansion: Expansion, trials: Trials) -> Formulas:
    """From a separable design's population and expansion, with tau left out."""
    design, failed = population.design, expansion.reasons
    if population.target.has_numbers:
        population = Population(design, Target(design, None, symbolic=True), population.method)
        expansion = expand(population)
    reasons, symmetry = expansion.reasons, symmetry_of(design)
    general: Results = {
        (term, q): symmetry.applied(expansion.values[q][j, 0 if q == "b" else j])
        for j, term in enumerate(design.terms)
        for q in _QUANTITIES
        if q in expansion.values and q not in failed
    }
    too_large = [q for q in _QUANTITIES if reasons.get(q) == TOO_LARGE]
    if not (general or too_large):
        return Formulas({}, (), tuple(missing_notes(reasons)))
    forms = {q: form for q in too_large if (form := _index_form(population, q, symmetry))}
    atoms = error_atoms(sp.Tuple(*general.values(), *_coefficients(forms)))
    results, rewriting, unsimplified = _shortest(design, general, atoms, symmetry.centre)
    if _has_symbolic_moments(design):
        forms |= _shorter_forms(population, results, symmetry)
    used = sp.Tuple(*results.values(), *_coefficients(forms))
    definitions = [Equation(f, value) for f, value in rewriting.replacements.items() if used.has(f)]
    definitions += _definitions(population, rewriting, atoms, symmetry.centre)
    definitions += covariance_definitions(design, used)
    definitions += lattice_definitions(expansion, used)
    if used.has(Position().a) and Position().a not in expansion.definitions:
        fraction = Position().definitions(design.score.level)[Position().a]
        definitions.append(Equation(Position().a, fraction))

    assumes = assumed(population)
    tried = list(trials.meeting(assumes, None))
    written = {
        q: entries(results[term, q] for term in design.terms)
        for q in _QUANTITIES
        if (design.terms[0], q) in results
    }
    checked = spot_check(written, definitions, tried)
    summed = {q: partial(_summed, form) for q, form in forms.items()}
    differ = checked.differ | spot_check(dict(summed), definitions, tried).differ
    results = {key: value for key, value in results.items() if key[1] not in differ}
    indexed = [_index_equation(q, forms[q]) for q in _QUANTITIES if q in forms and q not in differ]
    notes = missing_notes(reasons | differ) + checked.notes()
    if unsimplified:
        notes.append(f"Too large to simplify: {', '.join(unsimplified)} ({RAISE_IT}).")
    if not (results or indexed):
        return Formulas({}, (), tuple(notes))
    if indexed:
        indexed += index_form.index_definitions(design)
    notes += [*assumption_notes(population, assumes), *_cautions(design)]
    return Formulas(results, tuple(definitions), tuple(notes), assumes, tuple(indexed))


def _coefficients(forms: dict[str, IndexForm]) -> list[sp.Expr]:
    return [coefficient for form in forms.values() for coefficient in form.values()]


def _shorter_forms(
    population: Population, results: Results, symmetry: Symmetry
) -> dict[str, IndexForm]:
    """The index form of each quantity that is long, and much shorter in that form."""
    forms = {}
    for quantity in _QUANTITIES:
        length = written_length(*(value for (_, q), value in results.items() if q == quantity))
        form = _index_form(population, quantity, symmetry) if length > _LONG else None
        if form and 1.5 * written_length(*form, *form.values()) < length:
            forms[quantity] = form
    return forms


def _index_form(population: Population, quantity: str, symmetry: Symmetry) -> IndexForm | None:
    try:
        form = index_form.index_form(population, quantity) or {}
        written = {e: _written(symmetry.applied(c), Rewriting()) for e, c in form.items()}
    except ConditionError:
        return None
    return {contraction: value for contraction, value in written.items() if value != 0}


def _index_equation(quantity: str, form: IndexForm) -> Equation:
    terms = (weight * contraction for contraction, weight in form.items())
    return Equation(with_indices(quantity), sp.Add(*terms))


def _summed(form: IndexForm, reading: Reading) -> list[float]:
    return list(index_form.diagonal(form, reading.trial.population.design, reading.number))


def missing_notes(reasons: dict[str, str]) -> list[str]:
    notes = []
    for reason in dict.fromkeys(reasons.values()):
        names = ", ".join(sorted(q for q in reasons if reasons[q] == reason))
        if reason == TOO_LARGE:
            notes.append(too_large_note(names))
        else:
            notes.append(f"No formula for {names}: {reason}.")
    return notes


def too_large_note(names: str) -> str:
    return f"Too large to write out for each coefficient: {names} ({RAISE_IT})."


def _has_symbolic_moments(design: Design) -> bool:
    laws = design.regressors.laws.values()
    if sp.Tuple(design.scale, *design.columns, *design.instruments).has(*design.parameters):
        return True
    return any(law.parameters or isinstance(law.shape, AnyShape) for law in laws)


def _shortest(
    design: Design, general: Results, atoms: list[sp.Expr], centre: sp.Expr | None
) -> tuple[Results, Rewriting, list[str]]:
    """The results in the shortest of the law's forms, and those too large to simplify."""
    rewritings = closed_forms.quantile_forms(design) if design.score.level is not None else []
    candidates = []
    for rewriting in rewritings or [closed_forms.plain_definitions(design, atoms, centre)]:
        results: Results = {}
        unsimplified: list[str] = []
        for (term, quantity), value in general.items():
            results[term, quantity] = value.xreplace(rewriting.replacements)
            if quantity in unsimplified:
                continue
            try:
                results[term, quantity] = _written(value, rewriting)
            except TooLargeError:
                unsimplified.append(quantity)
        candidates.append((results, rewriting, unsimplified))
    if len(candidates) == 1:
        return candidates[0]

    def operations(candidate: tuple[Results, Rewriting, list[str]]) -> int:
        defined = [equation.right for equation in candidate[1].definitions if equation.right]
        return sp.count_ops([*candidate[0].values(), *defined])

    return min(candidates, key=operations)


def _written(value: sp.Expr, rewriting: Rewriting) -> sp.Expr:
    value = value.xreplace(rewriting.replacements)
    symbols = [equation.left for equation in rewriting.definitions if equation.left.is_Symbol]
    leading = [*error_atoms(value), *symbols, *value.atoms(E, sp.log)]
    return gathered(value, leading, apart=LATTICE_SYMBOLS)


def _definitions(
    population: Population, rewriting: Rewriting, atoms: list[sp.Expr], centre: sp.Expr | None
) -> list[Equation]:
    design = population.design
    if design.score.level is None:
        score = Equation(psi_symbol(0), design.score.psi.expression(), "the score")
        integrals = closed_forms.integral_definitions(design, atoms, centre)
        ratios = [
            Equation(ratio, None, f"f{j}(u)/f(u); a jump or kink of the density counts as a delta")
            for j, ratio in enumerate(RATIOS)
            if j and sp.Tuple(*atoms).has(ratio)
        ]
        return [score, *ratios, *rewriting.definitions, *integrals]
    if rewriting.replacements or rewriting.definitions:
        return [*rewriting.definitions]
    return [Equation(density_symbol(0), None, "the error's density at the target")]


def lattice_definitions(expansion: Expansion, used: sp.Basic) -> list[Equation]:
    found = []
    for symbol, value in expansion.definitions.items():
        if used.has(symbol):
            words = "1 where it is a tie, else 0" if symbol in TIES else ""
            found.append(Equation(symbol, value, words))
    if used.has(DENOMINATOR):
        found.append(Equation(DENOMINATOR, None, "the denominator of tau in lowest terms"))
    return found


def _cautions(design: Design) -> list[str]:
    notes, error, score = [], design.error, design.score
    edges = list(error.shape.kinks)
    if score.level is None:
        edges += [end for end in error.shape.support if end.is_finite]
    breaks = score.psi.breaks
    if edges and breaks and (breaks != (0,) or score.uses_tau or design.parameters):
        points = ", ".join(text(tidy(error.loc + error.scale * x, []), 6) for x in edges)
        where = "the target" if breaks == (0,) else "a break of the score"
        notes.append(
            f"The formulas need a smooth density, so they may fail where {where} is at {points}."
        )
    if not score.is_monotone and design.parameters:
        notes.append("If the score's mean has several roots, the target is the one of least loss.")
    unknown_tails = error.shape.tails is None or has_free_growth(score.psi)
    if unknown_tails and score.degree != 0:
        notes.append("Assumes that the expectations in the formulas are finite.")
    return notes
