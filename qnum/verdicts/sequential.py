"""Looks at a ladder again and again, until its questions are decided or the budget ends."""

from dataclasses import dataclass
from typing import Protocol

from scipy.special import ndtri

from qnum.moments import Moments
from qnum.verdicts.extrapolation import Limit
from qnum.verdicts.questions import COEFFICIENT, CONFIRMED, INCONCLUSIVE, REFUTED, Question
from qsym.errors import ConditionError

ERROR_RATE = 0.01
MOST_LOOKS = 30

_FEWEST_REPS = 1000  # below this, the normal approximation to a mean of squares is not trusted
_GROWTH = 1.6
_MOST_CLIMBS = 6
_MOST_FAILED = 1e-3

Answer = dict[str, object]


def critical_value(cells: int) -> float:
    """That many intervals hold together with probability 1 − ERROR_RATE."""
    return float(-ndtri(ERROR_RATE / (2 * max(cells, 1))))


@dataclass(frozen=True)
class Effort:
    """`reps` fixes the replications; otherwise they grow until `budget` rows have been drawn."""

    reps: int | None
    budget: float
    cells: int

    @property
    def z(self) -> float:
        """All intervals of a run, at all looks, hold together with probability 1 − ERROR_RATE."""
        looks = MOST_LOOKS if self.reps is None else _MOST_CLIMBS + 1
        return critical_value(max(self.cells, 1) * looks)

    def first_reps(self, ladder: "Evidence") -> int:
        return self.reps or min(ladder.first_reps, int(self.budget / sum(ladder.sizes)))


class Evidence(Protocol):
    """A ladder of three sample sizes, and the limits that the truth on it gives."""

    exact: bool
    first_reps: int

    @property
    def sizes(self) -> list[int]: ...

    def climb(self) -> bool:
        """Move up by one rung, if that can be done."""

    def rungs(self, reps: int) -> list[Moments]:
        """May raise ConditionError."""

    def limit(self, rungs: list[Moments], question: Question) -> Limit | None: ...


def decide(questions: list[Question], ladder: Evidence, effort: Effort) -> list[Answer]:
    """The fields of each question's verdict."""
    answers: list[Answer] = [
        {"reason": "the budget is too small for the ladder"} for _ in questions
    ]
    reps, exact = effort.first_reps(ladder), ladder.exact
    abandoned, climbs = 0, 0
    for _ in range(MOST_LOOKS if exact or reps >= 2 else 0):
        try:
            rungs = ladder.rungs(reps)
        except ConditionError:
            if climbs == 0:
                raise
            break
        too_low = False
        for i, question in enumerate(questions):
            limit = ladder.limit(rungs, question)
            found = _answer(question, limit, rungs, effort.z, None if exact else reps)
            is_open = answers[i].get("verdict") not in (CONFIRMED, REFUTED)
            if is_open or found["verdict"] != INCONCLUSIVE:
                answers[i] = found
            if answers[i]["verdict"] == INCONCLUSIVE:
                too_low |= exact or _too_low(question, limit, rungs)
        if all(each["verdict"] != INCONCLUSIVE for each in answers):
            break
        left = effort.budget - abandoned
        affordable = (
            exact or effort.reps or reps * (sum(ladder.sizes) + 2 * ladder.sizes[-1]) <= left
        )
        lowest = ladder.sizes[0]
        if too_low and climbs < _MOST_CLIMBS and affordable and ladder.climb():
            abandoned, climbs = abandoned + reps * lowest, climbs + 1
            continue
        more = min(int(reps * _GROWTH), int(left / sum(ladder.sizes)))
        if exact or effort.reps or more < 1.05 * reps:
            break
        reps = more
    return answers


def _distrust(rungs: list[Moments]) -> str | None:
    if any(rung.failed > _MOST_FAILED * rung.reps for rung in rungs):
        return "too many replications have no estimate"
    if any(0 < rung.reps < _FEWEST_REPS for rung in rungs):
        return f"a verdict needs at least {_FEWEST_REPS:,} replications"
    if not all(rung.steady for rung in rungs):
        return "single replications carry too much of the variance"
    return None


def _too_low(question: Question, limit: Limit | None, rungs: list[Moments]) -> bool:
    """Whether a higher ladder would help more than further replications."""
    if limit is None or (_distrust(rungs[:1]) and rungs[0].reps >= _FEWEST_REPS):
        return True
    return limit.bends and limit.allowance > question.tolerance / 2


def _answer(
    question: Question, limit: Limit | None, rungs: list[Moments], z: float, reps: int | None
) -> Answer:
    fields: Answer = {
        "verdict": INCONCLUSIVE,
        "coefficient": COEFFICIENT.get(question.quantity, question.quantity),
        "claimed": question.claimed,
        "tolerance": question.tolerance,
        "method": rungs[0].method,
        "ladder": tuple(rung.n for rung in rungs),
        "reps": reps,
    }
    if limit is None:
        return fields | {"reason": " ".join(rungs[0].notes) or "the moment does not exist"}
    distrust = _distrust(rungs)
    verdict = INCONCLUSIVE if distrust else question.judge(limit, z)
    reasons = {
        CONFIRMED: "the interval for its error lies inside the tolerance",
        REFUTED: "the interval for its error lies outside the tolerance",
        INCONCLUSIVE: distrust or "the interval for its error crosses the edge of the tolerance",
    }
    fields |= {"verdict": verdict, "reason": reasons[verdict]}
    fields |= {"estimate": limit.estimate, "half_width": limit.half_width(z)}
    if verdict == INCONCLUSIVE and reps is not None:
        fields["reps_needed"] = max(question.reps_needed(limit, z, reps) or 0, _FEWEST_REPS)
    return fields
