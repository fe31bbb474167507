"""Designs with numbers, against which a symbolic result is tried before it is shown.

A trial reads the user's text again with values for the parameters, so it shares with the symbolic
result neither the order of the breaks nor any closed form that holds a parameter.
"""

import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any, Protocol, TypeVar

import numpy as np
import sympy as sp

from qsym.algebra.assumptions import (
    TAU_IS_A_LEVEL,
    Values,
    example_values,
    holds,
    in_typed_order,
    meeting,
    rounded,
)
from qsym.core.display import text
from qsym.core.errors import QbiasError
from qsym.core.symbols import TAU
from qsym.expansion.delta import Method
from qsym.model.design import Design
from qsym.moments.population import Population
from qsym.moments.target import Target
from qsym.results.quantities import Expansion, expand


class Readable(Protocol):
    """A `Design` or a `System`: it keeps the call that read it."""

    _call: tuple[Callable[..., Any], tuple, dict[str, Any]]

    @property
    def summary(self) -> tuple[tuple[str, str], ...]: ...

    @property
    def parameters(self) -> list[sp.Symbol]: ...

    @property
    def has_unstated_law(self) -> bool: ...


Tried = TypeVar("Tried", bound=Readable)

# Skewed, so that no term vanishes, and with every moment that a formula is likely to need.
_ANY_ERROR, _ANY_REGRESSOR = "gumbel(0, 1)", "gamma(9, 1/7)"


@dataclass(frozen=True)
class Trial:
    values: Values
    tau: sp.Rational | None
    population: Population
    expansion: Expansion

    def place(self) -> str:
        values = self.values if self.tau is None else self.values | {TAU: self.tau}
        return ", ".join(f"{s} = {text(sp.Float(value), 6)}" for s, value in values.items())


class Trials:
    """The trials of one design. They are the same on every run."""

    def __init__(self, design: Design, method: Method) -> None:
        self.design, self.method = design, method
        self._design_at = cache(partial(with_values, design))
        self._trial = cache(self._new_trial)

    def meeting(self, assumes: Sequence[sp.Basic], tau: sp.Rational | None) -> Iterator[Trial]:
        """Trials that meet the assumptions: at this tau, or else in each piece of the density."""
        for point in trial_points(self.design, assumes):
            values = tuple((s, value) for s, value in point.items() if s != TAU)
            design = self._design_at(values)
            if design is None:
                continue
            taus = [tau]
            if tau is None and design.score.uses_tau:
                taus = [point[TAU], *_in_other_pieces(design, point[TAU])]
                taus = [t for t in taus if all(holds(a, point | {TAU: t}) for a in assumes)]
            yield from filter(None, (self._trial(values, each) for each in taus))

    def _new_trial(
        self, values: tuple[tuple[sp.Symbol, sp.Rational], ...], tau: sp.Rational | None
    ) -> Trial | None:
        design = self._design_at(values)
        assert design is not None
        try:
            population = Population(design, Target(design, tau), self.method)
            return Trial(dict(values), tau, population, expand(population))
        except QbiasError:
            return None


def trial_points(design: Readable, assumes: Sequence[sp.Basic]) -> Iterator[Values]:
    """Small and rising, large and falling, and negative wherever that is not ruled out."""
    typed = " ; ".join(words for _, words in design.summary)
    parameters = in_typed_order(design.parameters, typed)
    small = example_values(parameters)
    starts = [{s: small[s] for s in parameters} | {TAU: sp.Rational(3, 10)}]
    if parameters:
        large = {s: rounded(1.3 / float(small[s]), 10) for s in parameters}
        starts.append(large | {TAU: sp.Rational(5, 7)})
        starts.append({s: -small[s] for s in parameters} | {TAU: sp.Rational(1, 4)})
    for start in starts:
        point = meeting([*assumes, *TAU_IS_A_LEVEL], start)
        is_new = min(start.values()) > 0 or min(point.values()) < 0
        if is_new and all(holds(each, point) for each in assumes):
            yield point


def with_values(design: Tried, values: tuple[tuple[sp.Symbol, sp.Rational], ...]) -> Tried | None:
    """None if these values make no design, as where the scale is not positive."""
    if not (values or design.has_unstated_law):
        return design
    make, positional, keywords = design._call
    given = inspect.signature(make).bind(*positional, **keywords).arguments
    given["values"] = dict(given.get("values") or {}) | {s.name: v for s, v in values}
    error = given.get("error")
    given["error"] = _stated("any" if error is None else error, _ANY_ERROR)
    given |= {kind: _stated(given[kind], _ANY_REGRESSOR) for kind in "xz" if kind in given}
    try:
        made = make(**given)
    except QbiasError:
        return None
    return None if made.parameters or made.has_unstated_law else made


def _stated(source: Any, law: str) -> Any:
    if isinstance(source, list | tuple):
        return [_stated(each, law) for each in source]
    return re.sub(r"\bany\b(\s*\(\s*\))?", law, source) if isinstance(source, str) else source


def _in_other_pieces(design: Design, tau: sp.Rational) -> list[sp.Rational]:
    """A level in each smooth piece of the error's density that tau is not well inside."""
    shape = design.error.shape
    if not shape.kinks:
        return []
    levels = [0.0, *shape.cdf(np.array(shape.kinks, dtype=float)), 1.0]
    return [
        rounded(low + 0.4 * (high - low), 10 * (high - low))
        for low, high in pairwise(levels)
        if high - low > 1e-6 and not low + 1e-9 < tau < high - 1e-9
    ]
