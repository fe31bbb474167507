"""A claim beside the derived coefficients, at one point of its scope."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache, cached_property
from itertools import product
from math import inf, sqrt
from typing import NamedTuple

import sympy as sp

from qsym.claims.assumptions import SYMMETRIC_ERROR, Relation, is_equal, is_met, relations
from qsym.claims.claim import Claim, ClaimFormula, Index
from qsym.claims.limits import ROUNDINGS, FunctionOfN
from qsym.claims.matrices import K
from qsym.core.errors import ConditionError
from qsym.core.symbols import TAU, N, real_number
from qsym.expansion.delta import Method
from qsym.model.design import Design
from qsym.moments.population import Population
from qsym.moments.target import Target
from qsym.results.quantities import Expansion, expand, lattice_values
from qsym.theorems.drawn import Draw, DrawnTarget, with_drawn_regressors
from qsym.theorems.scope import ANY_IN_A_SUM, Layout, Point, Scope, numbers_near

COEFFICIENTS = {"bias": ("b",), "mse": ("m1", "m2")}

# Each coefficient's value in each entry.
Values = dict[str, dict[Index, float]]

_ROUNDING = 1e-9  # relative; and what quadrature leaves

# Nothing here is round, so that no two terms cancel by accident. A symmetric law may stand only for
# symmetric ones: it meets an assumption such as E(u) = 0, but has more zeros than that implies.
_ERRORS = ("gumbel(0, 13/10)", "gamma(37/10, 3/5)")
_SYMMETRIC_ERRORS = ("logistic(0, 7/10)", "t(93/10)")
_TAUS = ("3/10", "5/7", "1/2", "2/9", "9/10")
_SIZES = (100, 101, 102, 105)
_NUMBERS = ("13/10", "3/7", "53/10", "97/10", "-6/5", "5/7", "23/10", "1/9")
_STATED_LAWS = ("beta(13/10, 17/5)", "beta(5/2, 6/5)")
_CASES_OF_A_LAYOUT = 3


class Gap(NamedTuple):
    """`size` is the distance between the two as a share of the larger, or of a unit if that is."""

    size: float
    coefficient: str
    entry: Index
    claimed: float
    derived: float


class Case:
    """With a `draw`, the laws that the point leaves open are drawn."""

    def __init__(self, scope: Scope, point: Point, design: Design, draw: Draw | None = None):
        self.scope, self.point, self.draw, self._as_read = scope, point, draw, design
        self.tau, self.n, self.claim = point.tau, point.n, scope.claim
        if draw:
            design = drawn_design(scope, design, draw)
        can_fix = draw and scope.any_error
        target = (
            DrawnTarget(design, self.tau, draw) if draw and can_fix else Target(design, self.tau)
        )
        self.design, self.population = design, Population(design, target, Method())
        self.meets = cache(self._meets)

    @cached_property
    def broken(self) -> list[str]:
        """The assumptions that it does not meet."""
        return [assumption for assumption in self.claim.assumes if not self.meets(assumption)]

    def _meets(self, assumption: str) -> bool:
        return is_met(assumption, dict(self.claim.where), self.population, self.tau, self.n)

    @cached_property
    def formula(self) -> ClaimFormula:
        return ClaimFormula(self.claim, self.design)

    @cached_property
    def claimed(self) -> Values:
        return self.values_of(self.claim)

    def values_of(self, claim: Claim) -> Values:
        formula = self.formula if claim is self.claim else ClaimFormula(claim, self.design)
        found = {
            index: FunctionOfN(entry, claim.quantity, self.tau).coefficients(self.n)
            for index, entry in formula.stated(self.population, self.tau).items()
        }
        names = enumerate(COEFFICIENTS[claim.quantity])
        return {name: {index: each[j] for index, each in found.items()} for j, name in names}

    @cached_property
    def expansion(self) -> Expansion:
        return self.expanded(self.population)

    def expanded(self, population: Population) -> Expansion:
        needed = ("m1", "b") if self.claim.quantity == "bias" else ("m1", "b", "m2")
        return expand(population, needed).at_size(population, self.n)

    def numbers(self, matrices: Mapping[str, sp.Matrix]) -> Values:
        """The claim's entries of those coefficients that are there."""
        known = lattice_values(self.design, self.expansion.definitions, self.tau, self.n)

        def number(name: str, index: Index) -> float:
            entry = matrices[name][index[0], 0 if name == "b" else index[1]]
            value = real_number(entry.xreplace(known))
            if value is None:
                raise ConditionError(f"the derived {name} is not a number here")
            return value

        names = [name for name in COEFFICIENTS[self.claim.quantity] if name in matrices]
        return {name: {i: number(name, i) for i in self.formula.indices} for name in names}

    @cached_property
    def derived(self) -> Values:
        return self.numbers(self.expansion.values)

    @property
    def missing(self) -> str | None:
        """Why the derivation lacks a coefficient that the claim has."""
        reasons = (self.expansion.reasons.get(name) for name in COEFFICIENTS[self.claim.quantity])
        return next(filter(None, reasons), None)

    @cached_property
    def failure(self) -> str | None:
        """Why nothing can be compared here."""
        try:
            return None if self.derived and self.claimed else self.missing
        except ConditionError as error:
            return str(error)

    def unit(self, coefficient: str, index: Index) -> float:
        m1 = self.expansion.values["m1"]
        variance = sqrt(abs(float(m1[index[0], index[0]] * m1[index[1], index[1]])))
        return sqrt(variance) / 2 if coefficient == "b" else variance

    def gaps(self, claimed: Values, derived: Values, floor: float = 0.01) -> list[Gap]:
        """The widest for each coefficient that differs. `floor` is a share of the unit."""
        least = max(_ROUNDING, 1000 * self.design.regressors.accuracy)
        found = []
        for name, entries in derived.items():
            gaps = []
            for index in entries.keys() & claimed[name].keys():
                stated, value = claimed[name][index], entries[index]
                size = max(abs(stated), abs(value), floor * self.unit(name, index))
                share = 1.0 if size == inf else abs(stated - value) / size
                gaps.append(Gap(share, name, index, stated, value))
            found += [gap for gap in [max(gaps)] if gap.size > least]
        return found

    @cached_property
    def differences(self) -> list[Gap]:
        return self.gaps(self.claimed, self.derived)

    def with_equations_imposed(self) -> "Case":
        """With a drawn moment or density fixed for each equation that is assumed and not met."""
        case, where = self, dict(self.claim.where)
        for assumption in self.claim.assumes:
            for relation in relations(assumption, where, self.design):
                if relation.sign == "=" and self.draw:
                    case = case._solving(relation)
        return case

    def _solving(self, relation: Relation) -> "Case":
        """An equation is mostly linear in its highest moment, so one secant step solves it."""
        assert self.draw is not None
        draw = Draw(self.draw.seed, self.draw.fixed)

        def sides(draw: Draw) -> list[tuple[float, float]]:
            population = Case(self.scope, self.point, self._as_read, draw).population
            return relation.sides(population, self.tau, self.n)

        try:
            for j in range(len(sides(draw))):
                draw = Draw(draw.seed, draw.fixed)
                left, right = sides(draw)[j]
                free = [] if is_equal(left, right) else draw.seen.keys() - draw.fixed.keys()
                for key in sorted(free, reverse=True):
                    moved = sides(draw.fixing(key, draw.seen[key] + 1))[j]
                    if slope := moved[0] - moved[1] - (left - right):
                        value = float(draw.seen[key]) - (left - right) / slope
                        solved = draw.fixing(key, sp.Rational(f"{round(value, 14):.15g}"))
                        if is_equal(*sides(solved)[j]):
                            draw = solved
                            break
        except (ConditionError, TypeError):
            return self
        return Case(self.scope, self.point, self._as_read, Draw(draw.seed, draw.fixed))


def drawn_design(scope: Scope, design: Design, draw: Draw) -> Design:
    is_typed = design.scale != 1 and not scope.any_scale
    is_joint = scope.is_joint or scope.is_one_open_pair
    return with_drawn_regressors(design, draw, is_joint, positive=is_typed)


def levels(
    scope: Scope, layout: Layout, taus: tuple[str, ...], sizes: tuple[int, ...]
) -> list[tuple[sp.Rational | None, int]]:
    """Each tau and n, of the scope's or else of these, that no assumption about them rules out."""
    design = scope.design(Point(layout)) or scope.outline
    where = dict(scope.claim.where)
    assumed = [each for a in scope.claim.assumes for each in relations(a, where, design)]
    plain = [each for each in assumed if _is_about_levels(each)]
    near = [sp.Rational(x) for r in plain for s in (r.left, r.right) for x in numbers_near(s.text)]
    uses_tau = design.score.uses_tau or "tau" in scope.words
    every_tau = [*map(sp.Rational, taus), *(x for x in near if 0 < x < 1)] if uses_tau else [None]
    rows = design.regressors.row_count or 1
    every_n = [*sizes, *(int(x) + j for x in near if x > sizes[0] for j in (0, 1))]
    every_n = [n if rows == 1 else rows * (n // rows + 1 + n % 2) for n in every_n]
    population = Population(design, Target(design, None), Method())
    ns = [*dict.fromkeys(scope.sizes or every_n)]
    levels = [*dict.fromkeys(scope.taus or every_tau)]
    # The first few differ in both, so that a term which vanishes at a tie shows early.
    pairs = ((tau, ns[(i + j) % len(ns)]) for i in range(len(ns)) for j, tau in enumerate(levels))
    return [(tau, n) for tau, n in pairs if all(r.holds(population, tau, n) for r in plain)]


def _is_about_levels(relation: Relation) -> bool:
    both = sp.Tuple(relation.left.expression, relation.right.expression)
    calls = both.atoms(sp.Function) - both.atoms(*ROUNDINGS, sp.Abs)
    return both.free_symbols <= {TAU, N, K} and not calls


def any_scale(layout: Layout) -> str:
    """It stands for every scale, since the regressors' values are drawn."""
    return "7/5 + (x1 + 3/7)^2" + (" + (x2 - 2/3)^2/3" if layout.regressors > 1 else "")


def depends_on_n(case: Case) -> bool:
    values, smooth = case.expansion.values, case.expansion.smooth
    has_lattice_term = any(values.get(name) != smooth[name] for name in case.derived)
    return has_lattice_term or case.formula.expression.has(*ROUNDINGS)


def generic_cases(scope: Scope) -> Iterator[Case]:
    """A few cases of each layout that meet the assumptions, and are otherwise arbitrary.

    A layout where nothing can be compared gives one case, whose `failure` says why.
    """
    values = scope.parameter_values(_NUMBERS)
    for layout in scope.allowed_layouts:
        pairs, count, failed = levels(scope, layout, _TAUS, _SIZES), 0, None
        needs_all = bool(scope.taus or scope.sizes)
        is_open = scope.outline.has_unstated_law or len(values) > 1 or scope.any_scale
        for turn, (tau, n) in enumerate(pairs * (_CASES_OF_A_LAYOUT if is_open else 1)):
            for case in _candidates(scope, Point(layout, tau=tau, n=n), values, turn):
                if case.broken or case.failure:
                    failed = failed if case.broken else case
                    continue
                count += 1
                yield case
                break
            else:
                continue
            needs_all = needs_all or depends_on_n(case)
            if count >= _CASES_OF_A_LAYOUT and (turn + 1 >= len(pairs) or not needs_all):
                break
        if failed and not count:
            yield failed


def _candidates(scope: Scope, start: Point, values: list, turn: int) -> Iterator[Case]:
    """From the most arbitrary on. A regressor that holds u cannot also have a scale."""
    spreads: list[dict] = [{"scale": any_scale(start.layout)}] if scope.any_scale else []
    if scope.any_endogeneity:
        spreads.insert(turn % 2, {"endogeneity": ANY_IN_A_SUM})
    error = (_SYMMETRIC_ERRORS if scope.assumes(SYMMETRIC_ERROR) else _ERRORS)[turn % 2]
    turned = values[turn % len(values) :] + values[: turn % len(values)] if values else []
    for spread, numbers in product([*spreads, {}], turned):
        point = replace(start, error=error, values=numbers, **spread)
        design = scope.design(point)
        if design is not None and not design.is_separable:  # it needs laws to integrate over
            point = replace(point, x=_STATED_LAWS, z=_STATED_LAWS, dependent=True)
            design = scope.design(point)
        if design is not None:
            yield Case(scope, point, design, Draw(turn)).with_equations_imposed()
