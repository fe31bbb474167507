"""A claimed bias or MSE about a system of equations."""

from collections.abc import Collection, Mapping, Sequence
from functools import cache, partial

import numpy as np
import sympy as sp

from qsym.claims.claim import (
    Claim,
    Index,
    ReadClaim,
    check_quantity,
    check_use_of_n,
    read_claims,
)
from qsym.claims.expressions import read_defined, undefined_words
from qsym.claims.limits import as_fractions
from qsym.claims.matrices import WEIGHTED, shape_of
from qsym.core.errors import ConditionError, InputError, naming, option, quoted, suggestion
from qsym.core.symbols import TAU, E, N, U, density_symbol, named, real_number
from qsym.equations.derivation import AnyDerivation, SystemDerivation
from qsym.equations.population import SystemPopulation
from qsym.equations.system import System, Y

_DENSITIES = [density_symbol(order) for order in range(3)]


class SystemExpression:
    """An expression in tau, n, the parameters, `free` names, and these:

    * an unknown's name: its population root;
    * E(g), for g in y, the regressors, u and the unknowns;
    * f, f1, f2: the density of u and its derivatives, at the one value where a step turns.
    """

    def __init__(
        self,
        text: str,
        what: str,
        system: System,
        where: Mapping[str, str],
        free: Collection[str] = (),
    ) -> None:
        self.place = f"{what} {quoted(text)}"
        names = {unknown.name: unknown for unknown in system.unknowns} | system.values
        self.expression = read_defined(text, what, where, names)
        self._words = undefined_words(text, where)
        with naming(self.place):
            self._check(system, {*map(named, free)})

    def _check(self, system: System, free: set[sp.Symbol]) -> None:
        means = self.expression.atoms(E)
        outside = self.expression.xreplace({mean: sp.Dummy() for mean in means})
        others = self.expression.atoms(sp.core.function.AppliedUndef, *WEIGHTED)
        if others or shape_of(self.expression) is not None:
            raise InputError("with equations a claim is one number, with no matrices, Ef or Qu")
        random, known = {U, Y, *system.columns}, {TAU, N, *_DENSITIES, *system.unknowns, *free}
        for symbol in sorted(self.expression.free_symbols - known, key=str):
            if symbol not in random:
                names = [*map(str, known | random), *system.values]
                raise InputError(f"unknown name '{symbol}'{suggestion(symbol.name, names)}")
            if outside.has(symbol):
                raise InputError(f"{symbol} is random, so it belongs inside E(...)")
        if any(mean.has(N) for mean in means):
            raise InputError("E(...) cannot hold n")
        check_use_of_n(outside)

    def at(self, population: SystemPopulation, tau: sp.Rational | None) -> sp.Expr:
        """With the population's values for all but n."""
        if tau is None and self.expression.has(TAU):
            raise InputError(f"{self.place}: it uses tau, so give {option('tau')}")
        system = population.design
        for name, root, unit in zip(system.terms, population.root, population.spread, strict=True):
            if (
                name in self._words
                and abs(float(system.values.get(name, root)) - root) > 1e-6 * unit
            ):
                raise InputError(
                    f"{self.place}: {name} is both a parameter, set to "
                    f"{float(system.values[name]):g}, and an unknown, whose root is {root:.4g}; "
                    "rename one of them"
                )
        known = dict(zip(population.design.unknowns, map(sp.Float, population.root), strict=True))
        for order, symbol in enumerate(_DENSITIES):
            if self.expression.has(symbol):
                known[symbol] = sp.Float(_density(population, order))
        known = {symbol: as_fractions(value) for symbol, value in known.items()}
        value = self.expression.xreplace(known | ({} if tau is None else {TAU: tau}))
        return value.replace(E, lambda inner: as_fractions(sp.Float(population.mean(inner))))


def _density(population: SystemPopulation, order: int) -> float:
    law, surfaces = population.design.error, population.surfaces
    errors = [each.points.values.get(U) for each in surfaces.all]
    width = float(law.scale) * law.shape.spread
    if len(errors) != 1 or errors[0] is None or np.ptp(errors[0]) > 1e-3 * width:
        raise ConditionError("f is the density of u where a step turns, and here is no such point")
    point = sp.Float(float(law.standardise(np.array(surfaces.mean_on(surfaces.all[0], U)))), 20)
    sides = law.shape.sides(point, order)
    found = real_number((sides.left[order] or sp.S.Zero) / law.scale ** (order + 1))
    return np.nan if found is None else found


def claims_about(claims: Sequence[Claim], derivation: AnyDerivation) -> list[ReadClaim]:
    """Each entry that the claims are about."""
    if not isinstance(derivation, SystemDerivation):
        return read_claims(claims, derivation)

    def entry(
        formula: SystemExpression, index: Index, tau: sp.Rational | None
    ) -> dict[Index, sp.Expr]:
        return {index: formula.at(derivation.population(tau), tau)}

    found = []
    for claim in claims:
        check_quantity(claim)
        if claim.assumes:
            raise InputError(
                f"with equations a claim is about one design, and takes no {option('assumes')}"
            )
        system, what = derivation.design, f"the claimed {claim.quantity}"
        formula = SystemExpression(claim.formula, what, system, dict(claim.where))
        index = claim.index(system.terms), claim.index(system.terms)
        stated = cache(partial(entry, formula, index))
        found.append(ReadClaim(claim, formula.expression, index, stated))
    return found
