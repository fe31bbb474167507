"""The designs that a claim is made for: what was stated, and the choices that are left open."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, product
from typing import Any, NamedTuple

import sympy as sp

from qsym.claims.assumptions import EQUAL_SCALES, EXOGENOUS, NO_INTERCEPT, ONE_COEFFICIENT, phrase
from qsym.claims.claim import Claim, ClaimFormula
from qsym.claims.expressions import undefined_words, used_definitions
from qsym.core.errors import InputError, QbiasError
from qsym.core.reader import as_list
from qsym.core.symbols import named
from qsym.model.design import Design
from qsym.model.estimators import ESTIMATORS
from qsym.model.reading import read_design

ANY = "any"
ANY_IN_A_SUM = "any()"  # without its brackets it would be a parameter there
DENSITIES, WEIGHTED_MEANS = {"f", "f1", "f2"}, {"Ef", "Ef1", "Ef2"}

_ANY_LAW = re.compile(r"\bany\b(\s*\(\s*\))?")
_MOST_COEFFICIENTS = 4
_MOST_VALUES, _MOST_TRIED_VALUES = 6, 200


class Layout(NamedTuple):
    intercept: bool
    regressors: int

    @property
    def k(self) -> int:
        return self.intercept + self.regressors


@dataclass(frozen=True)
class Point:
    """One way to fill in a scope. What the scope states is ignored here.

    Attributes:
        x, z: A law for each regressor or instrument that has none; the last serves for the rest.
        endogeneity: With instruments, what multiplies u in a regressor that has no law.
        dependent: Whether each later regressor has x1 added to it.
        values: For the design's free parameters.
    """

    layout: Layout
    error: str = ANY
    x: tuple[str, ...] = (ANY,)
    z: tuple[str, ...] = (ANY,)
    scale: str | None = None
    endogeneity: str | None = None
    dependent: bool = False
    values: tuple[tuple[str, str], ...] = ()
    tau: sp.Rational | None = None
    n: int = 100


def is_open(source: Any) -> bool:
    return isinstance(source, str) and bool(_ANY_LAW.search(source))


def _is_bare(source: Any) -> bool:
    return isinstance(source, str) and bool(_ANY_LAW.fullmatch(source.strip()))


@dataclass(frozen=True)
class Scope:
    """Made by `scope_of`.

    Attributes:
        stated: Keywords of `read_design`. With no "x", the regressors have any joint law.
        taus, sizes: Empty for every tau, and every n.
        notes: How what was left out has been read.
    """

    claim: Claim
    stated: Mapping[str, Any]
    layouts: tuple[Layout, ...]
    taus: tuple[sp.Rational, ...] = ()
    sizes: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    _designs: dict[str, Design | None] = field(default_factory=dict, repr=False, compare=False)

    @cached_property
    def words(self) -> set[str]:
        return undefined_words(self.claim.formula, dict(self.claim.where))

    def assumes(self, words: str) -> bool:
        return words in map(phrase, self.claim.assumes)

    def assuming(self, *more: str) -> "Scope":
        return replace(self, claim=replace(self.claim, assumes=(*self.claim.assumes, *more)))

    @property
    def allowed_layouts(self) -> list[Layout]:
        return [
            layout
            for layout in self.layouts
            if not (self.assumes(NO_INTERCEPT) and layout.intercept)
            and not (self.assumes(ONE_COEFFICIENT) and layout.k > 1)
        ]

    @property
    def is_joint(self) -> bool:
        return "x" not in self.stated

    @property
    def is_one_open_pair(self) -> bool:
        """One regressor and its instrument, which may then have any joint law."""
        pair = [*self.stated.get("x", ()), *self.stated.get("z", ())]
        return len(pair) == 2 and bool(self.stated.get("z")) and all(map(_is_bare, pair))

    @property
    def any_error(self) -> bool:
        return _is_bare(self.stated["error"])

    @property
    def any_scale(self) -> bool:
        has_regressors = any(layout.regressors for layout in self.layouts)
        is_free = _is_bare(self.stated.get("scale"))
        return is_free and has_regressors and not self.assumes(EQUAL_SCALES)

    @property
    def any_endogeneity(self) -> bool:
        is_free = any(map(_is_bare, self.sources("x", self.layouts[-1])))
        return is_free and bool(self.stated.get("z")) and not self.assumes(EXOGENOUS)

    def sources(self, kind: str, layout: Layout) -> list[Any]:
        """The regressors or the instruments, as they were stated."""
        if not self.is_joint:
            return self.stated.get(kind, [])
        return [ANY] * layout.regressors if kind == "x" or self.stated.get("z") else []

    def keywords(self, point: Point) -> dict[str, Any]:
        """For `read_design`."""
        found = {**self.stated, "intercept": point.layout.intercept}
        found["values"] = {**self.stated.get("values", {}), **dict(point.values)}
        if self.any_error:
            found["error"] = point.error
        if _is_bare(self.stated.get("scale")):
            found["scale"] = point.scale if self.any_scale else None
        z = self.sources("z", point.layout)
        found["z"] = [_filled(source, point.z, j) for j, source in enumerate(z)]
        found["x"] = [
            self._regressor(source, j, point, z)
            for j, source in enumerate(self.sources("x", point.layout))
        ]
        return found

    def _regressor(self, source: Any, j: int, point: Point, instruments: list[Any]) -> Any:
        law = _filled(source, point.x, j)
        if not _is_bare(source):
            return law
        if j < len(instruments) and str(instruments[j]).strip() != f"x{j + 1}":
            slope = f"*{ANY_IN_A_SUM}" if law == ANY else ""
            law = f"z{j + 1}{slope} + {_in_a_sum(law)}"
            if point.endogeneity and self.any_endogeneity:
                law += f" + {point.endogeneity}*u"
        return f"x1 + {_in_a_sum(law)}" if j and point.dependent and self.is_joint else law

    def design(self, point: Point) -> Design | None:
        """None where the choices make no design, as with a scale that is not positive."""
        keywords = self.keywords(point)
        key = repr(keywords)
        if key not in self._designs:
            try:
                self._designs[key] = read_design(**keywords)
            except QbiasError:
                self._designs[key] = None
        return self._designs[key]

    @cached_property
    def outline(self) -> Design:
        """The last layout, with nothing filled in. A fault in what was stated shows here."""
        return read_design(**self.keywords(Point(self.layouts[-1])))

    def parameter_values(self, numbers: Sequence[str]) -> list[tuple[tuple[str, str], ...]]:
        """A few ways to give the free parameters these numbers, that make a design."""
        names = [symbol.name for symbol in self.outline.parameters]
        for assumption in self.claim.assumes:
            if undefined_words(assumption, dict(self.claim.where)) & {*names}:
                numbers = [*numbers_near(assumption), *numbers]
        places = islice(_by_their_sum(len(numbers), len(names)), _MOST_TRIED_VALUES)
        tried = (
            tuple((name, numbers[(i + j) % len(numbers)]) for j, (name, i) in enumerate(pairs))
            for pairs in (zip(names, each, strict=True) for each in places)
        )
        valid = (values for values in tried if self.design(Point(self.layouts[-1], values=values)))
        return list(islice(valid, _MOST_VALUES * len(names) or 1))


def numbers_near(assumption: str) -> list[str]:
    """Each number in an assumption, and one on either side of it."""
    typed = re.findall(r"(?<![\w.^])\d{1,9}(?:\.\d{1,9}|/[1-9]\d{0,8})?", assumption)
    numbers = map(sp.Rational, typed)
    return [
        str(near) for x in numbers for near in (x, x / 2 or -1, (x + 1) / 2 if x < 1 else 2 * x)
    ]


def _by_their_sum(size: int, length: int) -> Iterator[tuple[int, ...]]:
    for most in range(size):
        yield from (p for p in product(range(most + 1), repeat=length) if max(p, default=0) == most)


def _filled(source: Any, laws: tuple[str, ...], j: int) -> Any:
    law = laws[min(j, len(laws) - 1)]
    if _is_bare(source):
        return law
    return _ANY_LAW.sub(f"({_in_a_sum(law)})", source) if is_open(source) else source


def _in_a_sum(law: str) -> str:
    return ANY_IN_A_SUM if law == ANY else law


def scope_of(
    claim: Claim,
    given: Mapping[str, Any],
    taus: Sequence[sp.Rational] = (),
    sizes: Sequence[int] = (),
) -> Scope:
    """`given` has those keywords of `read_design` that were stated.

    A stated error keeps the usual defaults. With none, the claim says what the regressors are. With
    no regressors either, a claim in the conditional density is made for any scale.

    >>> scope = scope_of(Claim("bias", "inv(Ef(x*x'))*E(x)/n"), {})
    >>> sorted({layout.k for layout in scope.layouts}), scope.any_scale
    ([1, 2, 3, 4], True)
    """
    stated = {"error": ANY, **given} | {key: as_list(given[key]) for key in "xz" if key in given}
    own = {str(name) for name in stated.get("values", {})}
    where = dict(claim.where)
    words = undefined_words(claim.formula, where) - own
    intercept, notes = given.get("intercept"), []
    if not given.keys() & {"error", "x", "matrix"} and words & {*WEIGHTED_MEANS, "scale"}:
        stated.setdefault("scale", ANY)
    if stated.get("x") or "matrix" in stated or not _is_bare(stated["error"]):
        layouts = [Layout(intercept is not False, len(stated.setdefault("x", [])))]
    else:
        stated.pop("x", None)
        texts = [claim.formula, *claim.assumes, str(claim.term), str(stated.get("scale"))]
        texts += used_definitions(claim.formula, where).values()
        count = max(map(int, re.findall(r"\b[xz](\d\d?)\b", " ".join(texts))), default=0)
        count = max(count, len(stated.get("z", ())))
        if words & {"x", "z", "k"} and not stated.get("z"):
            layouts = _every_layout(True if claim.term == "intercept" else intercept, count)
        else:
            if intercept is None and count:
                intercept = bool(words & {"x", "z"}) or _speaks_of_a_constant(claim, count)
                reading = "with" if intercept else "without"
                notes.append(f"The claim was read as being about a model {reading} an intercept.")
            layouts = [Layout(intercept is not False, max(count, intercept is False))]
        if stated.get("z"):
            stated["x"] = [ANY] * layouts[0].regressors
    estimator = ESTIMATORS.get(str(stated.get("estimator")))
    names_z = any(re.fullmatch(r"z\d*", word) for word in words)
    if estimator and estimator.instruments != "none" and names_z and "z" not in stated:
        regressors = stated.get("x", [ANY])
        stated |= {"z": regressors} if all(map(_is_bare, regressors)) else {}
    scope = Scope(claim, stated, tuple(layouts), tuple(taus), tuple(sizes), tuple(notes))
    _check(scope)
    return scope


def _every_layout(intercept: bool | None, least: int) -> list[Layout]:
    choices = (False, True) if intercept is None else (intercept,)
    most = max(_MOST_COEFFICIENTS, least + 1)
    layouts = (Layout(c, k - c) for k in range(1, most + 1) for c in choices)
    return [layout for layout in layouts if layout.regressors >= max(least, 1)]


def _speaks_of_a_constant(claim: Claim, count: int) -> bool:
    """A formula for a model with an intercept has a mean of degree 0 or 1, such as E(x1)."""
    if claim.term == "intercept":
        return True
    regressors = [named(f"{kind}{j + 1}") for kind in "xz" for j in range(count)]
    try:
        formula = ClaimFormula(claim, read_design(None, [ANY] * count))
    except InputError:
        return False
    calls = formula.expression.atoms(sp.Function)
    for mean in (call for call in calls if call.func.__name__ in {"E", *WEIGHTED_MEANS}):
        integrand = mean.args[0]
        if integrand in regressors or (integrand == 1 and mean.func.__name__ == "Ef"):
            return True
    return False


def _check(scope: Scope) -> None:
    if not scope.allowed_layouts:
        raise InputError("no design of the stated kind meets the claim's assumptions")
    if _is_bare(scope.stated.get("scale")) and "matrix" in scope.stated:
        raise InputError("a design matrix needs a stated scale, not 'any'")
    ClaimFormula(scope.claim, scope.outline)  # in the largest model, where no mismatch can hide
