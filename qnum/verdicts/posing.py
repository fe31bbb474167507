"""Turns a claimed bias or MSE into a question for the ladder."""

from math import inf, isfinite, sqrt

import sympy as sp

from qnum.problem import derivation_of
from qnum.verdicts.questions import COEFFICIENT, SHARP, Question, is_zero
from qnum.verdicts.sequential import Answer
from qsym.claims.claim import ReadClaim
from qsym.claims.verdict import REFUTED
from qsym.core.errors import ConditionError
from qsym.results.derivation import Derivation, as_floats

_FIRST_ORDER_SHARE = 0.1  # of a stated tolerance: m1 is known exactly, so it is held to more


def pose(
    derivation: Derivation,
    tau: sp.Rational | None,
    n: int,
    claim: ReadClaim | None,
    quantity: str,
    index: tuple[int, int],
    tolerance: float | None,
) -> Question | Answer:
    """A question for the ladder, or the fields of a verdict that needs no ladder."""
    found, name = derivation.at(tau, n), COEFFICIENT[quantity]
    expansion, m1 = derivation.expansion(tau), as_floats(found.m1)
    if m1 is None:
        return _does_not_apply(found.reasons["m1"])
    if claim is None:
        own = _coefficient(derivation, tau, n, name, index)
        if own is None and name in expansion.smooth:
            return {"reason": f"no formula: {found.reasons[name]}"}
        if own is None:
            return _does_not_apply(found.reasons[name])
        claimed = [own] if quantity == "bias" else [m1[index], own]
    else:
        try:
            claimed = claim.coefficients(tau, n)
        except ConditionError as error:
            return _does_not_apply(str(error))
    unit = sqrt(m1[index[0], index[0]] * m1[index[1], index[1]])
    first_order = None
    if quantity == "mse":
        share = SHARP if tolerance is None else _FIRST_ORDER_SHARE * tolerance
        if abs(claimed[0] - m1[index]) > share * unit:
            return _wrong_first_order(claimed[0], float(m1[index]), share * unit)
        first_order = Question("m1", index, float(claimed[0]), unit, share)
    if name not in expansion.smooth:
        return _does_not_apply(found.reasons[name])
    if abs(claimed[-1]) == inf:
        order = "1/n" if quantity == "bias" else "1/n^2, other than m1/n"
        reason = f"it has a term larger than {order}"
        return {"verdict": REFUTED, "coefficient": name, "reason": reason}
    if quantity == "bias":
        unit = sqrt(unit) / 2
    value = 0.0 if is_zero(claimed[-1], unit) else float(claimed[-1])
    if derivation.method.convention != "exact":
        derivation = derivation_of(derivation.design)
    derived = _coefficient(derivation, tau, n, name, index)
    return Question(name, index, value, abs(value) or unit, tolerance, derived, first_order)


def _coefficient(
    derivation: Derivation, tau: sp.Rational | None, n: int, name: str, index: tuple[int, int]
) -> float | None:
    matrix = as_floats(getattr(derivation.at(tau, n), name))
    return None if matrix is None else float(matrix[index[0], 0 if name == "b" else index[1]])


def _does_not_apply(cause: str) -> Answer:
    return {"reason": f"does not apply: {cause}"}


def _wrong_first_order(claimed: float, variance: float, tolerance: float) -> Answer:
    return {
        "verdict": REFUTED,
        "reason": "its leading term is not the estimator's asymptotic variance over n",
        "coefficient": "m1",
        "claimed": claimed if isfinite(claimed) else None,
        "estimate": variance,
        "half_width": 0.0,
        "tolerance": tolerance,
    }
