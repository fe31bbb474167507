"""Writes the difference between a claim and the derived formula in the claim's own notation."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import cycle

import sympy as sp

from qsym.claims.claim import Claim, ClaimFormula, term_name
from qsym.claims.expressions import DesignExpression, undefined_words, used_definitions
from qsym.claims.terms import Term, sum_text, terms_of
from qsym.core.display import terms
from qsym.core.display import text as as_written
from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import N, named
from qsym.expansion.networks import Network, networks
from qsym.lattice.positions import DENOMINATOR
from qsym.theorems.cases import COEFFICIENTS, Case, any_scale, drawn_design
from qsym.theorems.columns import Columns
from qsym.theorems.drawn import Draw
from qsym.theorems.notation import Notation
from qsym.theorems.scope import ANY, WEIGHTED_MEANS, Point, Scope
from qsym.theorems.symbolic import POWERS, SymbolicCase, partial_moments, tidied

_EQUATIONS = 16
_LONGEST = 3500  # characters of a formula that is still worth reading


@dataclass(frozen=True)
class Correction:
    """Formulas as a claim would write them, and `where`, the definitions of their names.

    Attributes:
        difference: The claim less the derived formula.
        wrong: The claim's terms whose weights change.
        note: What limits the formulas.
    """

    difference: str
    corrected: str
    where: dict[str, str]
    wrong: tuple[str, ...] = ()
    note: str = ""


def correction(scope: Scope, differing: Sequence[Case]) -> Correction:
    """`differing` has a case of each layout that the formulas are to cover."""
    cases = list(_symbolic_cases(scope, differing))
    names = [n for n in COEFFICIENTS[scope.claim.quantity] if n in differing[0].derived]
    if not differing[0].design.has_unstated_law:
        return _written_out(cases[0], names, differing[0])
    notation = _notation(scope, cases[-1], dict(scope.claim.where))
    where = notation.definitions() | dict(scope.claim.where)
    is_number = ClaimFormula(scope.claim, cases[-1].design).shape is None
    in_scalars = is_number and cases[-1].design.k == 1
    write = notation.in_scalars if in_scalars else notation.in_matrices
    products = {name: [*dict.fromkeys(map(write, networks(name)))] for name in names}
    columns, writer = Columns(cases, where), _Writer(cases[0], where)
    # A product of matrices cannot be added to a claim about one entry.
    added = products if in_scalars or not is_number else {name: [] for name in names}
    if mended := _mended(cases, added, columns, writer):
        return mended
    written = []
    for name in names:
        weights = _derived_terms(cases[0], name, write, notation.weighted)
        lattice = [entry for case in cases for entry in case.derived(name, True).values()]
        parts = [*weights.items(), *(columns.solve(lattice, products[name]) or {}).items()]
        written += [writer.term(weight, body, name) for body, weight in parts if weight != 0]
    return writer.finished("", sum_text(written), ())


def _symbolic_cases(scope: Scope, differing: Sequence[Case]) -> Iterator[SymbolicCase]:
    """An open scale gives the conditional density all the freedom that endogeneity would."""
    equations = 0
    if scope.any_endogeneity:
        scope = replace(scope, stated={**scope.stated, "scale": ANY})
    for seed, case in enumerate(cycle(differing)):
        layout = case.point.layout
        design = scope.design(Point(layout, scale=any_scale(layout)))
        if design is None or not design.is_separable:
            raise ConditionError("the design has no closed form")
        found = SymbolicCase(scope, drawn_design(scope, design, Draw(seed)))
        yield found
        equations += len({tuple(sorted(index)) for index in found.indices})
        if equations >= _EQUATIONS or not case.design.has_unstated_law:
            return


def _written_out(case: SymbolicCase, names: list[str], first: Case) -> Correction:
    """Where every law of the regressors is stated, one entry is one expression."""
    where, index = dict(case.claim.where), first.differences[0].entry
    claimed, writer = case.entries(case.claim.formula, where)[index], _Writer(case, where)
    difference, corrected = [], []
    for name in names:
        if case.design.score.level is None:  # gathered, its partial moments would fill pages
            parts = case.network_parts(name, index)
        else:
            derived = case.derived(name)[index]
            parts, gap = terms(tidied(derived)), tidied(case.coefficient(claimed, name) - derived)
            difference += [writer.term(part, "1", name) for part in terms(gap) if part != 0]
        corrected += [writer.term(part, "1", name) for part in parts if part != 0]
    note = f"This is for {term_name(case.design.terms, index)}." if len(case.indices) > 1 else ""
    return writer.finished(
        sum_text(difference) if difference else "", sum_text(corrected), (), note
    )


def _mended(
    cases: list[SymbolicCase], added: dict[str, list[str]], columns: Columns, writer: "_Writer"
) -> Correction | None:
    """The claim with some weights changed, and some products `added` to each coefficient."""
    first, claim, where = cases[0], cases[0].claim, columns.where
    own = _readable_terms(claim, first)
    weights = [{name: _weight(term, first, where, name) for name in added} for term in own]
    claimed = [entry for case in cases for entry in case.entries(claim.formula, where).values()]
    changes: dict[tuple[str, str], sp.Expr] = {}
    for name, products in added.items():
        derived = [entry for case in cases for entry in case.derived(name).values()]
        gap = [first.coefficient(c, name) - d for c, d in zip(claimed, derived, strict=True)]
        bodies = [term.body for term, each in zip(own, weights, strict=True) if each[name] != 0]
        solution = columns.solve(gap, products, preferred=bodies)
        if solution is None:
            return None
        changes |= {(name, body): weight for body, weight in solution.items()}
    difference = [writer.term(weight, body, name) for (name, body), weight in changes.items()]
    kept, wrong = [], []
    for term, each in zip(own, weights, strict=True):
        changed = [name for name in each if each[name] != 0 and (name, term.body) in changes]
        if not changed:
            kept.append(term.text)
            continue
        wrong.append(term.text)
        for name, weight in each.items():
            left = tidied(weight - (changes.pop((name, term.body)) if name in changed else 0))
            kept += [writer.term(left, term.body, name)] if left != 0 else []
    kept += [writer.term(-weight, body, name) for (name, body), weight in changes.items()]
    return writer.finished(sum_text(difference), sum_text(kept), tuple(wrong))


def _derived_terms(
    case: SymbolicCase, name: str, write: Callable[[Network], str], weighted: bool
) -> dict[str, sp.Expr]:
    """The weight of each product of moments in a derived coefficient, less its lattice term."""
    found: dict[str, sp.Expr] = defaultdict(int)
    for network, count in networks(name).items():
        found[write(network)] += sp.factor(count * case.weight(network, weighted))
    is_quantile = case.design.score.level is not None
    return {body: tidied(weight) if is_quantile else weight for body, weight in found.items()}


def _readable_terms(claim: Claim, case: SymbolicCase) -> list[Term]:
    """Multiplying out can part a 1 by 1 product from its brackets; the claim is then one term."""
    terms = terms_of(claim.formula, dict(claim.where))
    try:
        for term in terms:
            ClaimFormula(replace(claim, formula=term.text), case.design)
    except InputError:
        return [Term(factors=(f"*({claim.formula})",))]
    return terms


def _weight(term: Term, case: SymbolicCase, where: dict[str, str], name: str) -> sp.Expr:
    if "n" in undefined_words(term.body, where):
        return sp.S.Zero
    return case.coefficient(next(iter(case.entries(term.weight, where).values())), name)


def _notation(scope: Scope, case: SymbolicCase, where: dict[str, str]) -> Notation:
    """It takes the claim's name for G or V, if the claim has one."""
    design = case.design
    is_plain = design.scale == 1 and not design.shares_error and not scope.words & WEIGHTED_MEANS
    notation = Notation(design, weighted=design.score.level is not None and not is_plain)
    taken = {*where, *design.values, *map(str, design.parameters)}

    def meaning(text: str, known: dict[str, str]) -> sp.Expr | None:
        with suppress(InputError):
            read = DesignExpression(text, "it", design, known).expression
            return read if design.has_instruments else read.xreplace({named("z"): named("x")})
        return None

    used = used_definitions(scope.claim.formula, where)

    def claims_name_for(ours: str, notation: Notation) -> str:
        meant = meaning(ours, notation.definitions() | where)
        return next((n for n in used if meant is not None and meaning(n, where) == meant), ours)

    notation = replace(notation, jacobian=_unused("G", taken), variance=_unused("V", taken))
    notation = replace(notation, jacobian=claims_name_for(notation.jacobian, notation))
    return replace(notation, variance=claims_name_for(notation.variance, notation))


def _unused(name: str, taken: set[str]) -> str:
    return _unused(f"{name}0" if name.isalpha() else f"{name}_", taken) if name in taken else name


class _Writer:
    """Turns weights into text, and keeps the definitions of the symbols in them."""

    def __init__(self, case: SymbolicCase, where: dict[str, str]) -> None:
        self._case, self._where, self._note = case, dict(where), ""
        self._taken = {*where, *case.design.values, *map(str, case.design.parameters)}

    def term(self, weight: sp.Expr, body: str, coefficient: str) -> str:
        lattice = {s: as_written(value) for s, value in self._case.expansion.definitions.items()}
        for symbol, meaning in (partial_moments(weight) | lattice).items():
            name = _unused(symbol.name, self._taken)
            weight, self._where[name] = weight.xreplace({symbol: sp.Symbol(name)}), meaning
        if weight.has(DENOMINATOR):
            self._note = f"{DENOMINATOR} is the denominator of tau in lowest terms."
        weight = sp.factor_terms(weight) if weight.is_Add else weight
        sign = "-" if weight.could_extract_minus_sign() and not weight.is_Add else ""
        above, below = sp.fraction(_negated(weight) if sign else weight)
        top = [] if above == 1 else [_bracketed(above) if above.is_Add else as_written(above)]
        bottom = below * N ** POWERS[coefficient]
        factors = "*".join([*top, body]).removesuffix("*1")
        divisor = _bracketed(bottom) if bottom.is_Mul or bottom.is_Add else as_written(bottom)
        return f"{sign}{factors}/{divisor}".replace("**", "^")

    def finished(
        self, difference: str, corrected: str, wrong: tuple[str, ...], note: str = ""
    ) -> Correction:
        if max(len(difference), len(corrected)) > _LONGEST + len(self._case.claim.formula):
            raise ConditionError("the corrected formula is too long to read")
        where = used_definitions(f"{difference} {corrected}", self._where)
        return Correction(difference, corrected, where, wrong, f"{note} {self._note}".strip())


def _negated(product: sp.Expr) -> sp.Expr:
    """Without multiplying a number into a sum."""
    number, rest = product.as_coeff_Mul()
    return sp.Mul(-number, rest, evaluate=False) if rest.is_Add and number != -1 else -product


def _bracketed(expression: sp.Expr) -> str:
    return f"({as_written(expression)})"
