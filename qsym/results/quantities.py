"""b, m1 and m2 of one design at one target, each with its lattice term or its failed condition."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import comb

import sympy as sp

from qsym.core.bounded import expanded_terms, require_fit, written_length
from qsym.core.errors import ConditionError
from qsym.core.symbols import N
from qsym.expansion.networks import QUANTITIES
from qsym.lattice.positions import DENOMINATOR, NeedsSize
from qsym.lattice.terms import lattice_term
from qsym.model.design import Design
from qsym.model.estimators import SolvedBy
from qsym.moments.lags import lag_term
from qsym.moments.population import Population

_COLUMNS_IN_A_MOMENT = {"m1": 2, "b": 3, "m2": 4}
_MOST_MOMENT_TERMS = 200_000
_LONGEST = 20_000  # symbols and operations in one entry, before it is gathered


@dataclass
class Expansion:
    """b, m1 and m2 at one tau, with the symbols that depend on n still in them.

    `need_size` lists those that are missing only because they have no formula for every n. `lag` is
    the part of b, and of its smooth part, that comes from a persistent predictor.
    """

    values: dict[str, sp.Matrix] = field(default_factory=dict)
    smooth: dict[str, sp.Matrix] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    definitions: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)
    need_size: list[str] = field(default_factory=list)
    lag: sp.Matrix | None = None

    def add_lattice_term(self, population: Population, quantity: str, n: int | None) -> None:
        try:
            lattice, smooth = lattice_term(population, quantity, n), self.smooth[quantity]
            if lattice:
                require_fit(max(map(written_length, lattice.value)), _LONGEST)
                self.definitions |= lattice.definitions
            self.values[quantity] = smooth + lattice.value if lattice else smooth
        except ConditionError as error:
            self.reasons[quantity] = str(error)
            if isinstance(error, NeedsSize):
                self.need_size.append(quantity)

    def at_size(self, population: Population, n: int | None) -> "Expansion":
        """With the quantities that need n."""
        if n is None or not self.need_size:
            return self
        reasons = {q: reason for q, reason in self.reasons.items() if q not in self.need_size}
        found = Expansion(dict(self.values), self.smooth, reasons, dict(self.definitions))
        found.lag = self.lag
        for quantity in self.need_size:
            found.add_lattice_term(population, quantity, n)
        return found


def expand(population: Population, quantities: Iterable[str] = QUANTITIES) -> Expansion:
    """Each quantity that exists, and the failed condition for each that does not."""
    found, failure = Expansion(), None
    for quantity in quantities:
        if failure is not None:
            found.reasons[quantity] = failure
            continue
        try:
            require_expansion(population, quantity)
            require_fit(_moment_terms(population.design, quantity), _MOST_MOMENT_TERMS)
            smooth = population.total(quantity)
            if quantity == "b" and population.design.regressors.persistent:
                found.lag = lag_term(population)
                smooth += found.lag
            require_fit(max(map(written_length, smooth)), _LONGEST)
        except ConditionError as error:
            # What m1 or b lacks, the later ones lack too; a missing lattice term is apart.
            found.reasons[quantity] = failure = str(error)
            continue
        found.smooth[quantity] = smooth
        found.add_lattice_term(population, quantity, None)
    return found


def require_expansion(population: Population, quantity: str) -> None:
    """Raise where the estimator is not of the kind that the expansion describes."""
    design = population.design
    if quantity == "m1":
        population.require_identified()
    if quantity != "m1" and design.estimator.solver is SolvedBy.NEWTON_STEPS:
        raise ConditionError(
            "Newton steps do not reach a root of the sample moments, so the expansion does not "
            "apply beyond the first order"
        )
    if quantity == "m2" and design.regressors.persistent:
        raise ConditionError(
            "an ar1 regressor makes the rows dependent, and the MSE's second-order term is derived "
            "for independent rows only"
        )
    if quantity == "m2" and (design.iv or (design.has_instruments and design.score.jumps)):
        raise ConditionError(
            "the MSE expansion does not apply to a norm minimiser: it is for a root of the "
            "sample moments, and these have none"
        )


def _moment_terms(design: Design, quantity: str) -> int:
    """At most how many terms all the products of columns in one moment have."""
    terms = sum(map(expanded_terms, {*design.columns, *design.instruments}))
    order = _COLUMNS_IN_A_MOMENT[quantity]
    return comb(terms + order - 1, order)


def lattice_values(
    design: Design, definitions: dict[sp.Symbol, sp.Expr], tau: sp.Rational | None, n: int | None
) -> dict[sp.Symbol, sp.Expr]:
    """The symbols of the lattice terms that this tau and n decide."""
    level = design.score.at(tau).level
    known = {DENOMINATOR: sp.Integer(level.q)} if level and level.is_Rational else {}
    if n is not None:
        known |= {symbol: value.subs(N, n) for symbol, value in definitions.items()}
    return known
