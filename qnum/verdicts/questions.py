"""What is to be judged, and the rule that judges it."""

from dataclasses import dataclass
from math import ceil, inf, isfinite, sqrt

import sympy as sp

from qnum.verdicts.extrapolation import Limit
from qsym.claims import ReadClaim
from qsym.derivation import Derivation, as_floats
from qsym.errors import ConditionError
from qsym.symbols import Floats

CONFIRMED, REFUTED, INCONCLUSIVE = "confirmed", "refuted", "inconclusive"
DERIVED = "derived"

COEFFICIENT = {"bias": "b", "mse": "m2"}

_FIRST_ORDER_SHARE = 0.1  # of the tolerance: m1 is known exactly, so it is held to more
_MARGIN = 2  # further allowances before a claim is called wrong
_ZERO = 1e-9


@dataclass(frozen=True)
class Verdict:
    """The judgement of one claim at one tau.

    Attributes:
        claim: The claim's name or formula, or "derived" for the program's own.
        quantity: "bias", "mse" or "rate"; in a two-stage design, "limit" or "variance".
        term: The coefficient, or "a*b" for an entry off the MSE's diagonal.
        n: The sample sizes asked for that this covers: those with the same {n tau}, if it matters.
        verdict: "confirmed", "refuted" or "inconclusive".
        coefficient: What decided it: "b", "m1" or "m2", or the term whose rate was claimed.
        claimed, estimate: That coefficient by the claim, and by the truth's limit.
        half_width: The truth lies within this of `estimate`.
        tolerance: The claim stands if it is within this of the truth.
        reps: Replications on each rung of `ladder`; None for exact moments.
        reps_needed: For an inconclusive verdict, about how many would decide.
    """

    claim: str
    quantity: str
    tau: float | None
    term: str
    n: tuple[int, ...]
    verdict: str = INCONCLUSIVE
    reason: str = ""
    coefficient: str | None = None
    claimed: float | None = None
    estimate: float | None = None
    half_width: float | None = None
    tolerance: float | None = None
    method: str | None = None
    ladder: tuple[int, ...] = ()
    reps: int | None = None
    reps_needed: int | None = None


@dataclass(frozen=True)
class Question:
    """Is `claimed` within `tolerance` of the limit for this entry?"""

    quantity: str
    index: tuple[int, int]
    claimed: float
    tolerance: float

    def judge(self, limit: Limit, z: float) -> str:
        error, width = abs(self.claimed - limit.estimate), limit.half_width(z)
        if error + width <= self.tolerance:
            return CONFIRMED
        clearly_outside = error - width - _MARGIN * limit.allowance > self.tolerance
        return REFUTED if clearly_outside else INCONCLUSIVE

    def reps_needed(self, limit: Limit, z: float, reps: int) -> int | None:
        """If the estimate stays where it is; one on the very edge is taken a little off it."""
        room = abs(self.tolerance - abs(self.claimed - limit.estimate)) - limit.allowance
        needed = reps * (z * limit.se / max(room, 0.25 * self.tolerance)) ** 2
        return int(float(f"{ceil(max(needed, 2 * reps)):.2g}")) if isfinite(needed) else None


def pose(
    derivation: Derivation,
    tau: sp.Rational | None,
    n: int,
    claim: ReadClaim | None,
    quantity: str,
    index: tuple[int, int],
    tolerance: float,
) -> Question | dict[str, object]:
    """A question for the ladder, or the fields of a verdict that needs no ladder."""
    derived, name = derivation.at(tau, n), COEFFICIENT[quantity]
    expansion, variance = derivation.expansion(tau), as_floats(derived.m1)
    if variance is None:
        return _does_not_apply(derived.reasons["m1"])
    if claim is None:
        own = as_floats(getattr(derived, name))
        if own is None:
            cause = derived.reasons[name]
            return (
                {"reason": f"no formula: {cause}"}
                if name in expansion.smooth
                else _does_not_apply(cause)
            )
        claimed = [own[index[0], 0 if quantity == "bias" else index[1]]]
    else:
        try:
            claimed = claim.coefficients(tau, n)
        except ConditionError as error:
            return _does_not_apply(str(error))
    if len(claimed) == 2 and (wrong := _first_order(claimed[0], variance[index], tolerance)):
        return wrong
    if name not in expansion.smooth:
        return _does_not_apply(derived.reasons[name])
    if claimed[-1] == inf:
        order = "1/n" if quantity == "bias" else "1/n^2, other than m1/n"
        return {
            "verdict": REFUTED,
            "coefficient": name,
            "reason": f"it has a term larger than {order}",
        }
    unit = _unit(variance, quantity, index)
    is_zero = abs(claimed[-1]) < _ZERO * unit
    value = 0.0 if is_zero else float(claimed[-1])
    return Question(quantity, index, value, tolerance * (unit if is_zero else abs(value)))


def _unit(m1: Floats, quantity: str, index: tuple[int, int]) -> float:
    """The size against which a claim of zero is measured."""
    product = sqrt(m1[index[0], index[0]] * m1[index[1], index[1]])
    return sqrt(product) / 2 if quantity == "bias" else product


def _does_not_apply(cause: str) -> dict[str, object]:
    return {"reason": f"does not apply: {cause}"}


def _first_order(claimed: float, variance: float, tolerance: float) -> dict[str, object] | None:
    allowed = _FIRST_ORDER_SHARE * tolerance * variance
    if abs(claimed - variance) <= allowed:
        return None
    return {
        "verdict": REFUTED,
        "reason": "its leading term is not the estimator's asymptotic variance over n",
        "coefficient": "m1",
        "claimed": claimed if isfinite(claimed) else None,
        "estimate": float(variance),
        "half_width": 0.0,
        "tolerance": float(allowed),
    }
