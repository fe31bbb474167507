"""The lag term where the score's mean slope is no polynomial in the predictor. See `lags`."""

from collections.abc import Iterator
from functools import partial
from itertools import islice
from math import comb, factorial, log, sqrt

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError
from qsym.core.symbols import DIGITS, Floats, Phi_inv, normal_pdf, vectorised
from qsym.laws.cubature import Cubature
from qsym.model.design import Design
from qsym.model.regressors import Weight
from qsym.moments.population import Population

_MOST_TERMS = 3000
_NEGLIGIBLE = 1e-13


def lag_by_series(population: Population) -> sp.Matrix:
    """For a quantile whose scale moves with the one predictor, by Mehler's formula.

    In the standardised predictor s, h_j(s) decays as rho^j. With q = r √(1 − rho²), the sum is

        −G⁻¹ Σ_m E[g′ W_m(s)] G⁻¹ E[z h_m(s)],
        W_m = Σ_(j > m) √C(j, m) rho^m q^(j − m) E[ψ h_(j − m)(η)] h_j/(1 − rho^j).
    """
    design, regressors = population.design, population.design.regressors
    level = population.target.score.level
    if level is None or len(regressors.persistent) > 1:
        raise ConditionError(
            "with a scale that moves with an ar1 regressor, the lag term is derived only for an "
            "expectile, or for a quantile with one such regressor"
        )
    if design.parameters or not level.is_number or design.has_unstated_law:
        raise ConditionError(
            "with a scale that moves with an ar1 regressor, the lag term has no closed form, so it "
            "needs tau, stated laws and a value for every parameter"
        )
    (variable,) = regressors.persistent
    law, columns = regressors.laws[variable], sp.Matrix(design.columns)
    inverse, total = population.inverse_jacobian(), sp.zeros(design.k, 1)
    for m in range(max(sp.degree(column, variable) for column in columns) + 1):
        hermite = sp.hermite_prob(m, (variable - law.loc) / law.scale) / sp.sqrt(factorial(m))
        earlier = inverse * (columns * hermite).applyfunc(regressors.expect)
        weight = _series_weight(design, _series_coefficients(design, level, m))
        later = (columns * columns.T).applyfunc(
            partial(regressors.expect_polynomial, weight=weight)
        )
        total -= inverse * later * earlier * population.error_factor((1,))
    return total.evalf(DIGITS)


def _series_coefficients(design: Design, level: sp.Expr, m: int) -> list[float]:
    """W_m's weight on each h_j."""
    (predictor,) = design.regressors.persistent.values()
    rho = float(predictor.rho)
    q, probit = float(predictor.with_error) * sqrt(1 - rho**2), np.array(float(Phi_inv(level)))
    count = 5 * m + 5 + int(log(_NEGLIGIBLE) / log(abs(q)))
    if count > _MOST_TERMS:
        raise ConditionError(
            "the predictor is so nearly a function of the last error that the series for the lag "
            "term does not converge"
        )
    density, found = float(normal_pdf(Phi_inv(level))), [0.0] * (m + 1)
    for i, before in enumerate(islice(_hermite(probit), count), 1):
        covariance = density * float(before) / sqrt(i)
        found.append(sqrt(comb(m + i, m)) * rho**m * q**i * covariance / (1 - rho ** (m + i)))
    return found


def _series_weight(design: Design, coefficients: list[float]) -> Weight:
    """W_m over the scale."""
    (variable,) = design.regressors.persistent
    law, in_scale = design.regressors.laws[variable], sorted(design.scale.free_symbols, key=str)
    scale_of = vectorised(design.scale, *in_scale)

    def on(cubature: Cubature) -> Floats:
        distinct, places = np.unique(cubature.values[variable], return_inverse=True)
        terms = zip(coefficients, _hermite(law.standardise(distinct)), strict=False)
        series = sum((c * h for c, h in terms), 0 * distinct)
        return series[places] / scale_of(*(cubature.values[v] for v in in_scale))

    return Weight(frozenset(in_scale), 1 / design.scale, on)


def _hermite(x: Floats) -> Iterator[Floats]:
    """h_j = He_j/√j! for j = 0, 1, ..., which are orthonormal under the normal law."""
    before, now, j = 0 * x, 0 * x + 1, 0
    while True:
        yield now
        before, now, j = now, (x * now - sqrt(j) * before) / sqrt(j + 1), j + 1
