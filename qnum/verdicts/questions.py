"""What is to be judged, and the rule that judges it."""

from dataclasses import dataclass
from math import ceil, isfinite

from qnum.verdicts.extrapolation import Limit
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED, Verdict
from qsym.core.rounding import percent, rounded_up

COEFFICIENT = {"bias": "b", "mse": "m2"}

SHARP = 0.01  # of a claim's size: no default verdict confirms a claim that is further off
COARSE = 0.1  # what a simulation decides without help from the derivation

_ZERO = 1e-9  # of the unit
_SHARP_FOR_ZERO = 1e-3  # of the unit
_MARGIN = 2  # further allowances before a claim is called wrong


@dataclass(frozen=True)
class Ruling:
    """`tolerance` is the distance from the truth that was decisive, or would be."""

    verdict: str
    reason: str
    tolerance: float


@dataclass(frozen=True)
class Question:
    """Is `claimed` the limit of this entry?

    Attributes:
        coefficient: "b", "m1" or "m2"; "limit" or "variance"; or "rate".
        size: What a tolerance is a share of: the claim's own size, or a unit if the claim is zero.
        share: The tolerance that the user stated, if any.
        derived: The same coefficient by the derivation, if it gives one.
        first_order: For m2, the question about m1, without which m2 has no limit.
    """

    coefficient: str
    index: tuple[int, int]
    claimed: float
    size: float
    share: float | None = None
    derived: float | None = None
    first_order: "Question | None" = None

    @property
    def tolerance(self) -> float:
        """The stated one, or the widest that a default verdict has."""
        return (self.share or COARSE) * self.size

    @property
    def slack(self) -> float:
        """How far the truth may exclude a claim that is still called right."""
        return max(SHARP * abs(self.claimed), _ZERO * self.size)

    @property
    def is_derived(self) -> bool:
        return self.derived is not None and abs(self.claimed - self.derived) <= self.slack

    def judge(self, limit: Limit, z: float, exact: bool = False) -> Ruling:
        """Sets the interval for the claim's error against the tolerance.

        With no stated tolerance, exact moments decide at 1%. So does a simulation, except that it
        needs the derivation on its side to refute within 10%, and with the derivation on its side
        confirms within 10% whatever it does not exclude.
        """
        error, width = abs(self.claimed - limit.estimate), limit.half_width(z)
        least, most = error - width - _MARGIN * limit.allowance, error + width
        if self.share is not None:
            return self._by_stated_tolerance(least, most)
        has_rival = (
            self.derived is not None
            and not self.is_derived
            and abs(self.derived - limit.estimate) <= width
        )
        refuted_beyond = self.slack if exact or has_rival else self.tolerance
        if least > refuted_beyond:
            return Ruling(REFUTED, "the truth's limit excludes it", refuted_beyond)
        tolerance = self.needed_precision(exact)
        if error - width > self.slack:
            reason = "the truth's limit seems to exclude it, but too narrowly to be sure"
        elif has_rival:
            reason = f"the truth cannot be told from it, nor from the derived {self.derived:.4g}"
        elif most <= tolerance:
            return Ruling(CONFIRMED, self._holds_to(most), tolerance)
        elif self.derived is None and most <= self.tolerance:
            reason = (
                f"{self._holds_to(most)}, but with no derived value to agree with, that is too "
                f"coarse unless you give --tolerance {COARSE:g}"
            )
        else:
            reason = "the interval for the truth's limit is too wide"
        return Ruling(INCONCLUSIVE, reason, tolerance)

    def needed_precision(self, exact: bool) -> float:
        """How near the whole interval must be to the claim, to confirm it."""
        if self.share is not None or (self.is_derived and not exact):
            return self.tolerance
        return self.size * (_SHARP_FOR_ZERO if exact and self.claimed == 0 else SHARP)

    def _by_stated_tolerance(self, least: float, most: float) -> Ruling:
        tolerance = self.tolerance
        if most <= tolerance:
            return Ruling(CONFIRMED, f"{self._holds_to(most)}, inside the tolerance", tolerance)
        if least > tolerance:
            reason = "the interval for its error lies outside the tolerance"
            return Ruling(REFUTED, reason, tolerance)
        reason = "the interval for its error crosses the edge of the tolerance"
        return Ruling(INCONCLUSIVE, reason, tolerance)

    def _holds_to(self, distance: float) -> str:
        if self.claimed == 0:
            return f"its limit holds to within {rounded_up(distance):g}"
        return f"its limit holds to within {percent(rounded_up(distance / abs(self.claimed)))}"

    def room(self, limit: Limit, exact: bool = False) -> float:
        """The half-width that would decide, if the estimate stayed where it is."""
        tolerance, error = self.needed_precision(exact), abs(self.claimed - limit.estimate)
        if self.share is None and self.derived is not None and not self.is_derived:
            return max(abs(self.claimed - self.derived) - self.slack, tolerance / 4) / 2
        # One on the very edge is taken a little off it.
        return max(abs(tolerance - error), tolerance / 4)

    def reps_needed(self, limit: Limit, z: float, reps: int) -> int | None:
        room = self.room(limit)
        needed = reps * (z * limit.se / max(room - limit.allowance, room / 4)) ** 2
        return int(float(f"{ceil(max(needed, 2 * reps)):.2g}")) if isfinite(needed) else None


@dataclass(frozen=True)
class Asked:
    """A verdict still to be filled in, and its question; or, with none, a verdict that is final."""

    verdict: Verdict
    question: Question | None = None


def is_zero(value: float, unit: float) -> bool:
    return abs(value) < _ZERO * unit
