"""Known mistakes in such derivations. Each is found by deriving the result again under it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import sympy as sp

from qsym.algebra.pieces import Pieces
from qsym.core.symbols import U
from qsym.expansion.delta import STEP_AT_ZERO, Functional, Method
from qsym.moments.population import Entry, Population
from qsym.moments.target import Target
from qsym.theorems.cases import Case

NO_LATTICE_TERM = "no lattice term"

# b, m1 and m2 under a slip; empty where it cannot be made.
Derived = Mapping[str, sp.Matrix]


@dataclass(frozen=True)
class Slip:
    name: str
    meaning: str
    derive: Callable[[Case], Derived]


class _StepAtZero(Method):
    def __post_init__(self) -> None:
        """Its convention is none that a user may choose."""


class _Marginal(Population):
    """E[f(0 | x, z) g] is taken as f(0) E[g], with f the marginal or the unscaled density."""

    def __init__(self, true: Population, unscaled: bool) -> None:
        super().__init__(true.design, true.target, true.method)
        self._true, self._unscaled, self._factors_out = true, unscaled, False

    def entries(self, functional: Functional, degree: int) -> Entry:
        regular = self._true.entries(Functional(functional.regular, {}), degree)
        plain = self._true.entries(Functional(sp.S.One, {}), 0)
        density = sp.Add(*(w * self._density(j) for (_, j), w in functional.points.items()))
        return lambda z, x: regular(z, x) + density * plain(z, x)

    def _density(self, order: int) -> sp.Expr:
        if self._unscaled:
            return self.target.density(order)
        return self._true.entries(Functional.density(order), -order - 1)((), ())


class _NegativeWithChanceTau(Target):
    def mean(self, function: Pieces, stretch: float | None = None) -> sp.Expr:
        if function.breaks != (0,) or sp.Tuple(*function.parts).has(U):
            return super().mean(function, stretch)
        assert self.tau is not None
        return self.tau * function.parts[0] + (1 - self.tau) * function.parts[1]


def _under(case: Case, method: Method) -> Derived:
    return case.expanded(Population(case.design, case.population.target, method)).smooth


def _step_at_zero(convention: str) -> Callable[[Case], Derived]:
    return lambda c: _under(c, _StepAtZero(convention)) if c.claim.quantity == "bias" else {}


def _marginal(unscaled: bool) -> Callable[[Case], Derived]:
    def derive(case: Case) -> Derived:
        if case.design.score.level is None or case.design.regressors.rows:
            return {}
        return case.expanded(_Marginal(case.population, unscaled)).smooth

    return derive


def _negative_with_chance_tau(case: Case) -> Derived:
    design = case.design
    if design.score.degree != 1 or case.tau is None:
        return {}
    target = _NegativeWithChanceTau(design, case.tau)
    return case.expanded(Population(design, target, Method())).smooth


def _variance(case: Case) -> Derived:
    values = case.expansion.values
    if not {"b", "m2"} <= values.keys():
        return {}
    return {"m1": values["m1"], "m2": values["m2"] - values["b"] * values["b"].T}


def _independent_rows(case: Case) -> Derived:
    lag, values = case.expansion.lag, case.expansion.values
    return {} if lag is None or "b" not in values else {"b": values["b"] - lag}


def _opposite(case: Case) -> Derived:
    return {name: -value for name, value in case.expansion.values.items() if name == "b"}


_MARGINAL = "the marginal density", "It stands where the density given the regressors belongs."

SLIPS = (
    Slip(
        NO_LATTICE_TERM,
        "The sum of the scores moves in whole steps here, which the delta calculus does not see.",
        lambda case: case.expansion.smooth,
    ),
    Slip(
        "H²δ = δ/2",
        "The step H is taken to equal its square beside its own derivative δ. The chain rule gives "
        "H²δ = δ/3.",
        lambda case: _under(case, Method("wang")),
    ),
    Slip(
        "independent rows",
        "A row's error moves the later rows' predictor, which adds a sum over lags to the bias.",
        _independent_rows,
    ),
    Slip(*_MARGINAL, _marginal(unscaled=True)),
    Slip(*_MARGINAL, _marginal(unscaled=False)),
    Slip(
        "P(u < 0) = tau",
        "That is true at a quantile, and not at an expectile.",
        _negative_with_chance_tau,
    ),
    *(
        Slip(
            name,
            "The step H has that value beside its derivative δ. The chain rule gives Hδ = δ/2.",
            _step_at_zero(name),
        )
        for name in STEP_AT_ZERO
    ),
    Slip("the variance for the MSE", "The squared bias is left out.", _variance),
    Slip("the opposite sign", "It is the correction, and not the bias.", _opposite),
)
