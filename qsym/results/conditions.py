"""Gathers everything that a design's symbolic results assume."""

import sympy as sp

from qsym.algebra.assumptions import margin, positive, signs_at, without_implied
from qsym.core.display import text
from qsym.core.symbols import TAU
from qsym.laws.mixture import moment_conditions
from qsym.model.scores import Score
from qsym.moments.population import Population


def assumed(population: Population) -> tuple[sp.Basic, ...]:
    """Inequalities in the parameters. Those of moments are known once the moments are taken."""
    design, target = population.design, population.target
    found = [each for law in design.laws for each in (*law.assumes, *moment_conditions(law.shape))]
    found += [*_of_score(target.score), *target.assumes, *design.regressors.assumes]
    live = [each for each in found if each.free_symbols <= {*design.parameters, TAU}]
    return tuple(without_implied(positive(margin(each)) for each in live))


def _of_score(score: Score) -> list[sp.Basic]:
    """Its parameters are positive, its breaks are in their order, and its jumps are upward."""
    psi, level = score.psi, score.level
    signed = [*score.jumps.values()] if level is None else [level, 1 - level]
    parameters = [symbol for symbol in psi.example if symbol != TAU]
    signed += score.free_powers
    return [*map(positive, parameters), *psi.assumes, *signs_at(signed, psi.example)]


def assumption_notes(population: Population, assumes: tuple[sp.Basic, ...]) -> list[str]:
    design, said = population.design, list(map(text, assumes))
    if design.scale.free_symbols & set(design.parameters) and not design.scale.is_positive:
        said.append(f"{text(design.scale)} > 0 in every row")
    return [f"Assumes {', '.join(said)}."] if said else []
