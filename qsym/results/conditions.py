"""Gathers everything that a design's symbolic results assume."""

import sympy as sp

from qsym.algebra.assumptions import margin, positive, signs_at, without_implied
from qsym.core.display import text
from qsym.core.symbols import TAU, U
from qsym.laws.mixture import moment_conditions
from qsym.model.predictors import correlation_matrix
from qsym.model.regressors import Regressors
from qsym.model.scores import Score
from qsym.moments.population import Population


def assumed(population: Population) -> tuple[sp.Basic, ...]:
    """Inequalities in the parameters. Those of moments are known once the moments are taken."""
    design, target = population.design, population.target
    found = [each for law in design.laws for each in (*law.assumes, *moment_conditions(law.shape))]
    found += [*_of_score(target.score), *target.assumes, *design.regressors.assumes]
    found += _of_feedback(design.regressors)
    live = [each for each in found if each.free_symbols <= {*design.parameters, TAU}]
    return tuple(without_implied(positive(margin(each)) for each in live))


def _of_feedback(regressors: Regressors) -> list[sp.Basic]:
    """The correlations of the error with the innovations are possible."""
    matrix = correlation_matrix([U, *regressors.persistent], regressors.stated_correlations)
    margins = [1 + sign * r for r in matrix[0, 1:] for sign in (-1, 1)]
    if len(regressors.persistent) > 1:
        margins.append(matrix.det())
    return [positive(each) for each in margins if each.free_symbols]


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
