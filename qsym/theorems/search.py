"""Chooses designs with numbers in which to test a general claim: a spread, or a counterexample.

Both start from a few rich designs, and change one choice at a time while that improves a ranking.
Only the derivation is used here. The truth comes afterwards, and has the last word.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from itertools import cycle, islice, product
from typing import Any

from qsym.claims.terms import terms_of
from qsym.core.errors import ConditionError, InputError
from qsym.theorems.cases import Case, levels
from qsym.theorems.scope import Layout, Point, Scope, is_open

# The choices, from the plainest on.
_ERRORS = ("normal(0, 1)", "uniform(0, 1)", "exponential(1)", "logistic(0, 1)", "gumbel(0, 1)")
_REGRESSORS = (
    *("uniform(0, 1)", "exponential(1)", "normal(0, 1)", "uniform(-1, 1)", "uniform(1, 2)"),
    *("beta(1, 3)", "uniform(-2, 1)", "exponential(1) - 1", "uniform(-1, 0)"),
)
_SCALES = (None, "1 + x1", "1 + x1^2", "1 + 4*x1", "1 + 9*x1^2")
_ENDOGENEITY = (None, "1", "1/2")
_TAUS, _SIZES = ("1/2", "1/4", "1/10", "3/4", "4/5", "1/3"), (100, 101, 102)
_NUMBERS = ("1", "2", "1/2", "5", "1/4", "10", "-1")

# Skewed laws, unequal scales and levels on either side of the median, so that no term vanishes.
_RICH: tuple[dict[str, Any], ...] = (
    {"error": "gumbel(0, 1)", "x": ("beta(1, 3)", "uniform(1, 2)"), "scale": "1 + x1"},
    {"error": "logistic(0, 1)", "x": ("uniform(-2, 1)", "uniform(0, 1)"), "scale": "1 + x1^2"},
    {"error": "normal(0, 1)", "x": ("uniform(0, 1)", "uniform(-2, 1)"), "scale": "1 + 4*x1"},
)
_RICH_LEVELS = ((0.25, 100), (0.8, 101), (0.1, 102))

_QUICK_TRUTH = 2  # coefficients; with more, one design takes most of a minute
_LARGE_GAP, _LARGE_GAP_TO_SIMULATE, _LEAST_GAP = 0.25, 0.75, 0.012
_ZERO = 1e-6  # of a coefficient's unit
_INVALID = 1000

Ranking = Callable[[Point], tuple]


class Search:
    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.case, self._options = cache(self._new_case), cache(self._new_options)
        self._values = scope.parameter_values(_NUMBERS)
        self._layouts = [each for each in scope.allowed_layouts if self._options(each)["level"]]
        self._is_simulated = scope.outline.has_instruments or scope.outline.iv is not None
        self._gaps: dict[Point, float] = {}

    def _new_case(self, point: Point) -> Case | None:
        design = self.scope.design(point)
        return None if design is None else Case(self.scope, point, design)

    def _new_options(self, layout: Layout) -> dict[str, Sequence[Any]]:
        scope = self.scope
        pairs = levels(scope, layout, _TAUS, _SIZES)
        taus = [tau for tau, _ in pairs]
        found: dict[str, Sequence[Any]] = {
            "level": sorted(pairs, key=lambda pair: (pair[1], taus.index(pair[0]))),
            "error": _ERRORS if scope.any_error else (),
            "scale": _SCALES if scope.any_scale else (),
            "endogeneity": _ENDOGENEITY if scope.any_endogeneity else (),
            "dependent": (False, True) if scope.is_joint and layout.regressors > 1 else (),
            "values": self._values,
        }
        for kind in "xz":
            sources = scope.sources(kind, layout)
            for j in {min(j, 1) for j, source in enumerate(sources) if is_open(source)}:
                found[f"{kind}{j}"] = _REGRESSORS
        return {name: each for name, each in found.items() if each or name == "level"}

    def _rich(self, layout: Layout, turn: int) -> Point:
        options, (level, size) = self._options(layout), _RICH_LEVELS[turn]
        tau, n = min(options["level"], key=lambda p: (abs((p[0] or 0) - level), abs(p[1] - size)))
        values = self._values[(turn + 1) % len(self._values)] if self._values else ()
        point = Point(layout, **_RICH[turn], z=_REGRESSORS[:2], values=values, tau=tau, n=n)
        is_endogenous = self.scope.any_endogeneity and (turn != 1 or not self.scope.any_scale)
        return replace(point, endogeneity="1/2", scale=None) if is_endogenous else point

    def _faults(self, point: Point) -> int:
        """Zero for a design that meets the assumptions, and in which the claim can be compared."""
        case = self.case(point)
        if case is None:
            return _INVALID
        return 2 * len(case.broken) or int(case.failure is not None)

    def _moves(self, point: Point, name: str) -> Iterator[Point]:
        """With one choice changed, from the plainest on."""
        for value in self._options(point.layout).get(name, ()):
            if name == "level":
                yield replace(point, tau=value[0], n=value[1])
            elif name[0] in "xz":
                laws = [*getattr(point, name[0])]
                laws[int(name[1])] = value
                yield _changed(point, name[0], tuple(laws))
            else:
                yield _changed(point, name, value)

    def _improved(self, point: Point, ranking: Ranking, best: tuple) -> Point:
        """Changes one choice at a time, and stops early at the `best` ranking that can be."""
        for _ in range(3):
            before = point
            for name in self._options(point.layout):
                for other in self._moves(point, name):
                    if ranking(point) <= best:
                        return point
                    point = min(point, other, key=ranking)
            if point == before:
                break
        return point

    def _repaired(self, point: Point) -> Point | None:
        """An assumption such as E(u) = 0 may need the error and tau changed together."""
        point = self._improved(point, lambda p: (self._faults(p),), (0,))
        errors = [*self._moves(point, "error")] or [point]
        pairs = (other for each in errors for other in self._moves(each, "level"))
        return next((each for each in (point, *pairs) if not self._faults(each)), None)

    def spread(self, always_zero: set[str]) -> list[Case]:
        """Unlike designs, each with as few terms vanishing as can be."""
        layouts = [each for each in self._layouts if each.k <= _QUICK_TRUTH] or self._layouts[:1]
        layouts.sort(key=lambda layout: not layout.intercept)
        is_slow = self._is_simulated or any(each.k > _QUICK_TRUTH for each in layouts)

        @cache
        def ranking(point: Point) -> tuple[int, int]:
            case, faults = self.case(point), self._faults(point)
            return faults, len(vanishing_terms(case) - always_zero) if case and not faults else 0

        found: dict[str, Case] = {}
        for turn, layout in enumerate(islice(cycle(layouts), len(_RICH) - is_slow)):
            start = self._rich(layout, turn)
            point = self._repaired(start)
            point = self._improved(point, ranking, (0, 0)) if point else start
            if (case := self.case(point)) and not case.broken:
                found[repr((self.scope.keywords(point), point.tau, point.n))] = case
        return list(found.values())

    def gap(self, point: Point) -> float:
        """A simulation can see only a gap that is large beside the estimator's own spread."""
        if point not in self._gaps:
            case = None if self._faults(point) else self.case(point)
            floor = 1.0 if self._is_simulated else 0.1
            gaps = case.gaps(case.claimed, case.derived, floor) if case else []
            self._gaps[point] = gaps[0].size if gaps else 0.0
        return self._gaps[point]

    @property
    def widest_gap(self) -> float:
        return max(self._gaps.values(), default=0.0)

    def counterexamples(self, differing: set[Layout]) -> Iterator[Case]:
        """For each layout in turn, the plainest design with a large gap; then others."""
        enough = _LARGE_GAP_TO_SIMULATE if self._is_simulated else _LARGE_GAP

        def ranking(point: Point) -> tuple[int, float]:
            return self._faults(point), -min(self.gap(point), enough)

        layouts = [each for each in self._layouts if each in differing]
        for turn, layout in product(range(len(_RICH)), layouts[:3]):
            if point := self._repaired(self._rich(layout, turn)):
                point = self._shrunk(self._improved(point, ranking, (0, -enough)), enough)
                if self.gap(point) > _LEAST_GAP and (case := self.case(point)):
                    yield case

    def _shrunk(self, point: Point, enough: float) -> Point:
        """Each choice becomes the plainest that keeps the gap large, or nearly as it is."""
        least = min(0.9 * self.gap(point), enough)
        for name in [*self._options(point.layout)] * 2 if least else ():
            kept = (p for p in self._moves(point, name) if p == point or self.gap(p) >= least)
            point = next(kept, point)
        return point


def _changed(point: Point, choice: str, value: Any) -> Point:
    return replace(point, **{choice: value})


def vanishing_terms(case: Case) -> set[str]:
    """Those of the claim's terms that add nothing to the coefficients here."""
    found = set()
    for term in terms_of(case.claim.formula, dict(case.claim.where)):
        try:
            values = case.values_of(replace(case.claim, formula=term.text))
        except (ConditionError, InputError):  # a term need not make sense alone
            continue
        sizes = (abs(v) / case.unit(name, i) for name in values for i, v in values[name].items())
        if max(sizes) < _ZERO:
            found.add(term.text)
    return found
