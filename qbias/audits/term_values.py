"""An inequality's side or a table's column, for one coefficient."""

from collections.abc import Mapping

import sympy as sp

from qnum.figures import DERIVED, EXACT, SIMULATED
from qsym.claims.expressions import DesignExpression, words_in
from qsym.core.errors import InputError
from qsym.core.symbols import named
from qsym.equations.claims import SystemExpression
from qsym.equations.population import SystemPopulation
from qsym.moments.population import Population

_FIGURES = (*DERIVED, *EXACT, *SIMULATED)


def at_term(
    text: str,
    where: Mapping[str, str],
    population: Population | SystemPopulation,
    tau: sp.Rational | None,
    j: int,
) -> sp.Expr:
    """In n and the figures, which are coefficient j's. Of a vector, it is entry j.

    So where the two are mixed, as in bias - B, each vector that the text names is its entry j.
    """
    if isinstance(population, SystemPopulation):
        stated = SystemExpression(text, "the expression", population.design, where, _FIGURES)
        return stated.at(population, tau)
    design = population.design

    def read(source: str, defined: Mapping[str, str], *free: str) -> DesignExpression:
        return DesignExpression(source, "the expression", design, defined, (*_FIGURES, *free))

    try:
        return read(text, where).at(population, tau, j)
    except InputError:
        parts = {name: read(name, where) for name in words_in(text) if name in where}
        vectors = {name: part for name, part in parts.items() if part.shape == (design.k, 1)}
        if not vectors:
            raise
    others = {name: source for name, source in where.items() if name not in vectors}
    entries = {named(name): part.at(population, tau, j) for name, part in vectors.items()}
    return read(text, others, *vectors).at(population, tau, j).xreplace(entries)
