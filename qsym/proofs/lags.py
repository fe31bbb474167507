"""The lag term in a proof's symbols."""

from dataclasses import replace

import sympy as sp

from qsym.core.bounded import TooLargeError
from qsym.core.display import Equation
from qsym.core.symbols import U, named
from qsym.laws.autoregression import ar1
from qsym.model.regressors import Regressors
from qsym.moments.lags import COVARIANCES, covariance_definitions, lag_weights
from qsym.moments.population import Population
from qsym.moments.target import Target
from qsym.proofs.letters import LAG, Letter
from qsym.proofs.proposition import Proposition

RHO, SD = Letter(r"\rho"), Letter(r"\sigma_\nu")
MEAN, CORRELATION = Letter(r"\bar x"), Letter(r"\omega")
COVARIANCE_LETTERS = {symbol: Letter(f"C_{{{j}}}") for j, symbol in enumerate(COVARIANCES)}

_MOST_COEFFICIENTS = 2


def in_letters(proposition: Proposition) -> list[Equation]:
    """Each entry of Λ, whatever the one predictor's parameters. Empty for a larger model."""
    setting, design = proposition.setting, proposition.setting.design
    if design.scale != 1 or design.k > _MOST_COEFFICIENTS or len(design.regressors.laws) > 1:
        return []
    (variable,) = design.regressors.persistent
    rho, sd, mean, r = map(named, ("rho", "sd", "mean", "r"))
    is_centred = design.regressors.persistent[variable].mean == 0
    law = replace(ar1(rho, sd), loc=sp.S.Zero if is_centred else mean)
    general = replace(
        design, regressors=Regressors({variable: law}, {frozenset((variable, U)): r}, {})
    )
    if set(design.parameters) & sp.Tuple(*design.columns).free_symbols:
        return []
    try:
        weights = lag_weights(
            Population(general, Target(general, None, symbolic=True), setting.derivation.method)
        )
    except TooLargeError:
        return []
    names = {rho: RHO, sd: SD, mean: MEAN, r: CORRELATION} | COVARIANCE_LETTERS
    slope, found = proposition.written(proposition.factors[1,]), []
    for a in range(design.k):
        terms = (sp.factor(vector[a]) * COVARIANCES[j] / slope for j, vector in weights.items())
        left = LAG if design.k == 1 else Letter(f"{LAG.name}_{a + 1}")
        found.append(Equation(left, sp.Add(*terms).xreplace(names)))
    return found


def of_quantile(proposition: Proposition, used: list[Equation]) -> list[Equation]:
    """The value of each C_j in these equations, if the score is a quantile's."""
    symbols = {letter: symbol for symbol, letter in COVARIANCE_LETTERS.items()}
    present = sp.Tuple(*(each.right for each in used)).xreplace(symbols)
    return [
        Equation(COVARIANCE_LETTERS[each.left], each.right.xreplace(proposition.parameters))
        for each in covariance_definitions(proposition.setting.design, present)
        if each.right is not None
    ]
