"""Turns a claimed bias or MSE into a question for the ladder."""

from dataclasses import replace
from math import inf, isfinite, sqrt

import sympy as sp

from qnum.problem import derivation_of
from qnum.verdicts.questions import COEFFICIENT, SHARP, Asked, Question, is_zero
from qsym.claims.claim import ReadClaim
from qsym.claims.verdict import REFUTED, Verdict
from qsym.core.errors import ConditionError
from qsym.equations.derivation import AnyDerivation
from qsym.results.derivation import Derivation, as_floats

_FIRST_ORDER_SHARE = 0.1  # of a stated tolerance: m1 is known exactly, so it is held to more


def pose(
    blank: Verdict,
    derivation: AnyDerivation,
    tau: sp.Rational | None,
    claim: ReadClaim | None,
    index: tuple[int, int],
    tolerance: float | None,
) -> Asked:
    """The blank verdict with a question for the ladder, or a verdict that needs no ladder."""
    n, quantity = blank.n[0], blank.quantity
    found, name = derivation.at(tau, n), COEFFICIENT[quantity]
    expansion, m1 = derivation.expansion(tau), as_floats(found.m1)
    if m1 is None:
        return does_not_apply(blank, found.reasons["m1"])
    if claim is None:
        own = _coefficient(derivation, tau, n, name, index)
        if own is None and name in expansion.smooth:
            return Asked(replace(blank, reason=f"no formula: {found.reasons[name]}"))
        if own is None:
            return does_not_apply(blank, found.reasons[name])
        claimed = [own] if quantity == "bias" else [m1[index], own]
    else:
        try:
            claimed = claim.in_n(tau).coefficients(n)
        except ConditionError as error:
            return does_not_apply(blank, str(error))
    unit = sqrt(m1[index[0], index[0]] * m1[index[1], index[1]])
    first_order = None
    if quantity == "mse":
        share = SHARP if tolerance is None else _FIRST_ORDER_SHARE * tolerance
        if abs(claimed[0] - m1[index]) > share * unit:
            reason = "its leading term is not the estimator's asymptotic variance over n"
            return wrong_leading_term(
                blank, "m1", claimed[0], float(m1[index]), share * unit, reason
            )
        first_order = Question("m1", index, float(claimed[0]), unit, share)
    if name not in expansion.smooth:
        return does_not_apply(blank, found.reasons[name])
    if abs(claimed[-1]) == inf:
        order = "1/n" if quantity == "bias" else "1/n^2, other than m1/n"
        reason = f"it has a term larger than {order}"
        return Asked(replace(blank, verdict=REFUTED, coefficient=name, reason=reason))
    if quantity == "bias":
        unit = sqrt(unit) / 2
    value = 0.0 if is_zero(claimed[-1], unit) else float(claimed[-1])
    if isinstance(derivation, Derivation) and derivation.method.convention != "exact":
        derivation = derivation_of(derivation.design)
    derived = _coefficient(derivation, tau, n, name, index)
    size = abs(value) or unit
    return Asked(blank, Question(name, index, value, size, tolerance, derived, first_order))


def _coefficient(
    derivation: AnyDerivation, tau: sp.Rational | None, n: int, name: str, index: tuple[int, int]
) -> float | None:
    matrix = as_floats(getattr(derivation.at(tau, n), name))
    return None if matrix is None else float(matrix[index[0], 0 if name == "b" else index[1]])


def does_not_apply(blank: Verdict, cause: str) -> Asked:
    return Asked(replace(blank, reason=f"does not apply: {cause}"))


def outside_assumptions(blank: Verdict, broken: list[str]) -> Asked:
    return does_not_apply(blank, f"the claim assumes {' and '.join(broken)}, unlike this case")


def wrong_leading_term(
    blank: Verdict, coefficient: str, claimed: float, known: float, tolerance: float, reason: str
) -> Asked:
    """A refutation that needs no ladder."""
    verdict = replace(
        blank,
        verdict=REFUTED,
        reason=reason,
        coefficient=coefficient,
        claimed=claimed if isfinite(claimed) else None,
        estimate=known,
        half_width=0.0,
        tolerance=tolerance,
    )
    return Asked(verdict)
