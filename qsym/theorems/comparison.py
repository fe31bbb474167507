"""Compares a claimed formula with the derived one, with no sample and no exact moment."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import combinations

import sympy as sp
from sympy.core.relational import Relational

from qsym.claims import assumptions
from qsym.claims.claim import ClaimFormula
from qsym.claims.limits import ROUNDINGS
from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import TAU, N, U
from qsym.lattice.kinds import Lattice, lattice_of
from qsym.lattice.positions import DENOMINATOR
from qsym.theorems.cases import COEFFICIENTS, Case, generic_cases
from qsym.theorems.correction import Correction, correction
from qsym.theorems.scope import ANY, DENSITIES, WEIGHTED_MEANS, Scope
from qsym.theorems.slips import NO_LATTICE_TERM, SLIPS, Slip

SAME, SAME_BUT_LATTICE, DIFFERENT = "same", "same but for the lattice term", "different"
NOT_COMPARED = "not compared"

_MEDIAN, _EQUAL_SCALES = "at the median", "with equal scales"
_FLAT = "for a flat density"
_SPECIAL_CASES = {
    _MEDIAN: ["tau = 1/2"],
    "for a symmetric error": [assumptions.SYMMETRIC_ERROR],
    "where the density's slope is zero, as for a flat one": ["f1 = 0"],
    _FLAT: ["f1 = 0", "f2 = 0"],
    _EQUAL_SCALES: [assumptions.EQUAL_SCALES],
    "with exogenous regressors": [assumptions.EXOGENOUS],
    "for regressors that are symmetric about zero": [assumptions.SYMMETRIC_REGRESSORS],
    "without an intercept": [assumptions.NO_INTERCEPT],
    "for one coefficient": [assumptions.ONE_COEFFICIENT],
    "at even n": [assumptions.EVEN_N],
    "at odd n": [assumptions.ODD_N],
    "where n tau is whole": ["frac(n*tau) = 0"],
    "where n tau is not whole": ["frac(n*tau) > 0"],
}
_LARGEST_WRITTEN = 3  # coefficients, in the designs from which a correction is read off


@dataclass(frozen=True)
class Comparison:
    """How a claim stands to the derived formula, in every design of its scope.

    Attributes:
        coefficient: The first of b, m1 and m2 that differs.
        slip: A known mistake under which the derivation gives the claim's value of that one.
        slip_explains_all: Whether it gives the whole claim.
        holds: Special cases in which the claim is the derived formula.
        reason: Why nothing was compared, or why there is no correction.
        cases: Those that were compared.
    """

    outcome: str
    coefficient: str | None = None
    correction: Correction | None = None
    slip: Slip | None = None
    slip_explains_all: bool = False
    holds: tuple[str, ...] = ()
    reason: str = ""
    cases: tuple[Case, ...] = ()

    @property
    def differs(self) -> bool:
        return self.outcome in (DIFFERENT, SAME_BUT_LATTICE)


def compare(scope: Scope) -> Comparison:
    """The two are the same if they agree to nine digits in arbitrary cases of the scope.

    >>> from qsym import Claim
    >>> from qsym.theorems.scope import scope_of
    >>> found = compare(scope_of(Claim("bias", "(1/2 - tau)/f*E(x1^3)/E(x1^2)^2/n"), {}))
    >>> found.correction.difference
    'f1*tau*(1 - tau)*E(x1^3)/E(x1^2)^2/(2*f^3*n)'
    >>> found.holds[0]
    "where the density's slope is zero, as for a flat one"
    """
    tried = list(generic_cases(scope))
    cases = tuple(case for case in tried if not case.failure)
    differing = [case for case in cases if case.differences]
    if not differing:
        kink = _kink(scope)
        reason = next(filter(None, (case.failure or case.missing for case in tried)), kink)
        if not tried:
            reason = "no arbitrary design was found that meets the assumptions"
        return Comparison(NOT_COMPARED if reason else SAME, reason=reason, cases=cases)
    names = COEFFICIENTS[scope.claim.quantity]
    first = min((case.differences[0].coefficient for case in differing), key=names.index)
    widest = _widened(scope)
    if _kink(widest):
        return Comparison(DIFFERENT, first, reason="the claim is defined in pieces", cases=cases)
    slip, explains_all = _slip(cases, first)
    is_lattice = slip is not None and slip.name == NO_LATTICE_TERM and explains_all
    found = Comparison(SAME_BUT_LATTICE if is_lattice else DIFFERENT, first, cases=cases)
    holds = _special_cases(scope, widest, differing)
    found = replace(found, slip=slip, slip_explains_all=explains_all, holds=holds)
    if widest != scope:
        cases = tuple(case for case in generic_cases(widest) if not case.failure)
    try:
        return replace(found, correction=_checked_correction(widest, cases))
    except ConditionError as error:
        return replace(found, reason=str(error))


def _kink(scope: Scope) -> str:
    """Agreement at a few points shows an identity only for formulas that are not in pieces."""
    formula = ClaimFormula(scope.claim, scope.outline).expression
    switches = formula.atoms(sp.Min, sp.Max, sp.Abs, sp.sign, sp.Heaviside, Relational)
    switches |= {node for node in formula.atoms(*ROUNDINGS) if not node.has(N)}
    fixed = {U, TAU} if scope.taus else {U}
    if any(node.free_symbols - fixed for node in switches):
        return "the claim is defined in pieces, and a few designs cannot cover them all"
    return ""


def _agrees_assuming(scope: Scope, assumed: list[str], against: list[Case]) -> bool:
    """Whether the claim is the derived formula there. `against` gathers cases where it is not."""
    if any(all(map(case.meets, assumed)) for case in against):
        return False
    found = False
    for case in generic_cases(scope.assuming(*assumed)):
        if case.failure or case.missing or case.differences:
            against.append(case)
            return False
        found = True
    return found


def _slip(cases: Sequence[Case], coefficient: str) -> tuple[Slip | None, bool]:
    """One that explains the whole claim is preferred."""
    partial = None
    for slip in SLIPS:
        unexplained: set[str] = set()
        for case in sorted(cases, key=lambda case: not case.differences):
            try:
                derived = case.numbers(slip.derive(case))
            except ConditionError:
                derived = {}
            unexplained |= case.claimed.keys() - derived.keys()
            unexplained |= {gap.coefficient for gap in case.gaps(case.claimed, derived)}
            if coefficient in unexplained:
                break
        if not unexplained:
            return slip, True
        if coefficient not in unexplained:
            partial = partial or slip
    return partial, False


def _widened(scope: Scope) -> Scope:
    """With whatever the claim writes in symbols left open, so that its terms can be told apart."""
    design, words, stated = scope.outline, scope.words, dict(scope.stated)
    scope = _at_any_level(scope)
    if words & {*design.values, *map(str, design.parameters)} or stated.get("correlation"):
        return scope
    if design.regressors.persistent:
        return scope
    if words & {*DENSITIES, *WEIGHTED_MEANS, "u"} and design.score.degree is not None:
        stated["error"] = ANY
    regressors = design.regressors
    is_continuous = not (regressors.rows or any(law.shape.discrete for law in design.laws))
    if words & {"E", *WEIGHTED_MEANS} and is_continuous and design.is_separable and stated.get("x"):
        stated |= {kind: [ANY] * len(stated[kind]) for kind in "xz" if kind in stated}
        stated |= {"scale": ANY} if design.scale != 1 else {}
        if stated.get("z") and not (design.shares_error or scope.any_endogeneity):
            scope = scope.assuming(assumptions.EXOGENOUS)
    return replace(scope, stated=stated)


def _at_any_level(scope: Scope) -> Scope:
    if scope.outline.rank is not None:  # a rank belongs to its own tau and n
        return scope
    return replace(scope, taus=() if "tau" in scope.words else scope.taus, sizes=())


def _special_cases(scope: Scope, widest: Scope, differing: list[Case]) -> tuple[str, ...]:
    """Each alone, and each with the median or with equal scales, unless less will do."""
    scopes = [_at_any_level(scope), *([widest] if widest.stated != scope.stated else [])]

    against = [[*differing], [*differing]]

    def holding(names: Sequence[str]) -> bool:
        assumed = [text for name in names for text in _SPECIAL_CASES[name]]
        is_about_density = any(text.startswith("f1") for text in assumed)
        return any(
            _agrees_assuming(each, assumed, known)
            for each, known in zip(scopes, against, strict=False)
            if each.any_error or not is_about_density
        )

    def least(groups: Iterator[tuple[str, ...]]) -> list[tuple[str, ...]]:
        found: list[tuple[str, ...]] = []
        for group in groups:
            assumed = {text for name in group for text in _SPECIAL_CASES[name]}
            earlier = ({t for name in each for t in _SPECIAL_CASES[name]} for each in found)
            if not any(each <= assumed for each in earlier) and holding(group):
                found.append(group)
        return found

    names = list(_SPECIAL_CASES)
    pairs = (pair for pair in combinations(names, 2) if {*pair} & {_MEDIAN, _EQUAL_SCALES})
    return tuple(", ".join(group) for group in least(iter([*zip(names), *pairs])))


def _checked_correction(scope: Scope, compared: Sequence[Case]) -> Correction:
    """It is read back as a claim, and given only if that agrees with the derivation."""
    if scope.outline.regressors.has_feedback:
        raise ConditionError("the lag term is no product of one row's moments; derive gives it")
    cases = {case.point.layout: case for case in compared}
    differing = {case.point.layout: case for case in compared if case.differences}
    if not differing:
        raise ConditionError("no arbitrary case shows the difference")
    smooth = [layout for layout, c in cases.items() if lattice_of(c.design) is Lattice.NONE]
    layouts = smooth if differing.keys() & {*smooth} else [next(iter(differing))]
    small = [layout for layout in layouts if layout.k <= _LARGEST_WRITTEN] or layouts[:1]
    chosen = [differing.get(layout, cases[layout]) for layout in small]
    found = correction(scope, chosen)
    if not chosen[0].design.has_unstated_law or str(DENOMINATOR) in found.corrected:
        return found
    where = tuple((dict(scope.claim.where) | found.where).items())
    mended = replace(scope.claim, formula=found.corrected, where=where)
    with suppress(InputError):
        for covered in (scope.layouts, tuple(layouts)):
            again = [*generic_cases(replace(scope, claim=mended, layouts=covered))]
            if not any(case.failure or case.differences for case in again):
                if covered == scope.layouts:
                    return found
                kind = "no" if layouts == smooth else "a"
                return replace(found, note=f"This is for the models that have {kind} lattice term.")
    raise ConditionError("the difference is no short sum of products of moments")
