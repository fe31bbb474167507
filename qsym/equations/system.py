"""A system of estimating equations, with the law of one row of the data."""

from dataclasses import dataclass, field
from functools import cached_property

import sympy as sp

from qsym.core.symbols import TAU, U, named
from qsym.equations.switches import Switched, in_parts
from qsym.laws.shape import Law
from qsym.model.design import Expandable
from qsym.model.regressors import Regressors

Y = named("y")


class Unknown(sp.Symbol):
    """What is estimated. It differs from the law's parameter of the same name, its true value."""


@dataclass(frozen=True)
class Likelihood:
    """The log density in y and the unknowns, but for a term that is free of the unknowns.

    Attributes:
        example: The values of the parameters, or else values at which the law exists.
        assumes: What the parameters must satisfy.
    """

    log_density: sp.Expr
    unknowns: tuple[Unknown, ...]
    support: tuple[sp.Expr, sp.Expr]
    example: dict[sp.Symbol, sp.Expr]
    assumes: tuple[sp.Basic, ...]

    def scores(self) -> list[sp.Expr]:
        return [self.log_density.diff(unknown) for unknown in self.unknowns]


@dataclass(frozen=True, eq=False)
class System(Expandable):
    """The estimator solves Σ s(row, θ) = 0, with as many equations as unknowns.

    Made by `read_system`. Only `terms`, `k` and `summary` are for use outside the toolkit.

    Attributes:
        equations: s as it was typed, in y, the regressors, tau and the unknowns.
        response: y in the regressors and u.
        columns: Each regressor and instrument, in the variables of `regressors` and u.
        starts: Where to look for the population root, for those unknowns that have such a value.
        log_density: For maximum likelihood, the function of y and the unknowns whose gradient is
            s. The root is then the law's own parameters.
        summary: The model in words, as (label, text) pairs.
    """

    _estimated = "unknowns"

    unknowns: tuple[Unknown, ...]
    equations: tuple[sp.Expr, ...]
    response: sp.Expr
    error: Law
    regressors: Regressors = field(repr=False)
    columns: dict[sp.Symbol, sp.Expr] = field(repr=False)
    starts: dict[Unknown, sp.Expr] = field(repr=False)
    log_density: sp.Expr | None = field(repr=False)
    values: dict[str, sp.Expr] = field(repr=False)
    summary: tuple[tuple[str, str], ...] = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    likelihood: Likelihood | None = field(default=None, repr=False)

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(unknown.name for unknown in self.unknowns)

    @property
    def k(self) -> int:
        return len(self.unknowns)

    def in_variables(self, expression: sp.Expr) -> sp.Expr:
        """A function of y and the regressors, written in the variables that have laws."""
        return expression.xreplace({Y: self.response}).xreplace(self.columns)

    @cached_property
    def switched(self) -> Switched:
        return in_parts(list(map(self.in_variables, self.equations)), self.unknowns)

    @cached_property
    def _symbols(self) -> set[sp.Symbol]:
        return sp.Tuple(*map(self.in_variables, self.equations)).free_symbols

    @cached_property
    def variables(self) -> dict[sp.Symbol, Law]:
        """The random variables of a row that the equations hold."""
        laws = {**self.regressors.laws, U: self.error}
        return {variable: law for variable, law in laws.items() if variable in self._symbols}

    @property
    def laws(self) -> list[Law]:
        return list(self.variables.values())

    @property
    def uses_tau(self) -> bool:
        return TAU in self._symbols

    @cached_property
    def parameters(self) -> list[sp.Symbol]:
        """The parameters that have no value."""
        found = self._symbols.union(*(law.parameters for law in self.laws))
        return sorted(found - {TAU, *self.variables, *self.unknowns}, key=str)
