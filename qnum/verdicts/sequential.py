"""Looks at a ladder again and again, until its questions are decided or the budget ends."""

from dataclasses import dataclass
from math import sqrt
from typing import Any, Protocol

from scipy.special import ndtri

from qnum.exact.moments import NotCovered
from qnum.moments import Moments
from qnum.verdicts.extrapolation import Limit
from qnum.verdicts.questions import Question
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED
from qsym.core.errors import ConditionError

ERROR_RATE = 0.01
MOST_LOOKS = 30

_FEWEST_REPS = 1000  # below this, the normal approximation to a mean of squares is not trusted
_GROWTH = 1.6
_MOST_CLIMBS = 6  # of a simulated ladder
_MOST_REFUSALS = 4
_MOST_FAILED = 1e-3
_HAS_MOMENTS = 100_000  # a moment that does not exist at this n is given up

Answer = dict[str, Any]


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
    held_back: str | None

    @property
    def sizes(self) -> list[int]: ...

    def climb(self) -> bool:
        """Move up by one rung, if that can be done."""

    def rungs(self, reps: int) -> list[Moments]:
        """May raise ConditionError."""

    def limit(self, rungs: list[Moments], question: Question) -> Limit | None: ...


def decide(questions: list[Question], ladder: Evidence, effort: Effort) -> list[Answer]:
    """The fields of each question's verdict."""
    if ladder.exact:
        return _decide_exactly(questions, ladder)
    return _decide_by_simulation(questions, ladder, effort)


def _decide_exactly(questions: list[Question], ladder: Evidence) -> list[Answer]:
    """Each question climbs until it is decided, or rounding is all that is left of its error."""
    answers: list[Answer] = [{} for _ in questions]
    climbing, rungs = set(range(len(questions))), _exact_rungs(ladder)
    while True:
        for i in sorted(climbing):
            limit, found = _look(questions[i], ladder, rungs, 0.0, None)
            answers[i] = found
            if found["verdict"] != INCONCLUSIVE or (limit is None and rungs[0].n > _HAS_MOMENTS):
                climbing.remove(i)
            elif limit is not None and limit.numerical > questions[i].room(limit, exact=True):
                found["reason"] += "; higher up, rounding would swamp the exact moments"
                climbing.remove(i)
        if not (climbing and ladder.climb()):
            return answers
        try:
            rungs = _exact_rungs(ladder)
        except ConditionError as error:
            for i in climbing:
                answers[i]["reason"] += f"; higher up, {error}"
            return answers


def _exact_rungs(ladder: Evidence) -> list[Moments]:
    """Integrals that fail at a small n may succeed at a larger one."""
    for _ in range(_MOST_REFUSALS):
        try:
            return ladder.rungs(0)
        except NotCovered:
            raise
        except ConditionError:
            if not ladder.climb():
                raise
    return ladder.rungs(0)


def _decide_by_simulation(
    questions: list[Question], ladder: Evidence, effort: Effort
) -> list[Answer]:
    reps = effort.first_reps(ladder)
    reason = _with_cause("the budget is too small for the ladder", ladder)
    answers: list[Answer] = [{"reason": reason} for _ in questions]
    if reps < 2 or (ladder.held_back and reps < _FEWEST_REPS and not effort.reps):
        return answers
    abandoned, climbs = 0, 0
    for _ in range(MOST_LOOKS):
        try:
            rungs = ladder.rungs(reps)
        except ConditionError:
            if climbs == 0:
                raise
            break
        too_low, left = False, effort.budget - abandoned
        most_reps = effort.reps or max(left / sum(ladder.sizes), reps)
        for i, question in enumerate(questions):
            limit, found = _look(question, ladder, rungs, effort.z, reps)
            if _overrules(found, answers[i]):
                answers[i] = found
            if answers[i]["verdict"] == INCONCLUSIVE:
                too_low |= _too_low(question, limit, rungs, effort.z * sqrt(reps / most_reps))
        if all(each["verdict"] != INCONCLUSIVE for each in answers):
            break
        affordable = effort.reps or reps * (sum(ladder.sizes) + 2 * ladder.sizes[-1]) <= left
        lowest = ladder.sizes[0]
        if too_low and climbs < _MOST_CLIMBS and affordable and ladder.climb():
            abandoned, climbs = abandoned + reps * lowest, climbs + 1
            continue
        more = min(int(reps * _GROWTH), int(left / sum(ladder.sizes)))
        if effort.reps or more < 1.05 * reps:
            break
        reps = more
    return answers


def _overrules(found: Answer, earlier: Answer) -> bool:
    """A decision stands until a later look decides too, or excludes what it confirmed."""
    if earlier.get("verdict", INCONCLUSIVE) == INCONCLUSIVE or found["verdict"] != INCONCLUSIVE:
        return True
    if earlier["verdict"] == REFUTED or found.get("estimate") is None:
        return False
    return bool(abs(found["claimed"] - found["estimate"]) - found["half_width"] > earlier["within"])


def _distrust(rungs: list[Moments]) -> str | None:
    if any(rung.failed > _MOST_FAILED * rung.reps for rung in rungs):
        return "too many replications have no estimate"
    if any(0 < rung.reps < _FEWEST_REPS for rung in rungs):
        return f"a verdict needs at least {_FEWEST_REPS:,} replications"
    if not all(rung.steady for rung in rungs):
        return "single replications carry too much of the variance"
    return None


def _too_low(question: Question, limit: Limit | None, rungs: list[Moments], last_z: float) -> bool:
    """Whether a higher ladder would help more than further replications.

    `last_z` times the standard error is the noise that the whole budget would leave. A climb about
    halves the allowance, and adds a half to that noise.
    """
    if limit is None or limit.unreached or (_distrust(rungs[:1]) and rungs[0].reps >= _FEWEST_REPS):
        return True
    return limit.bends and limit.allowance > max(
        question.room(limit) / 2, min(last_z * limit.se, question.tolerance / 2)
    )


def _with_cause(reason: str, ladder: Evidence) -> str:
    return f"{reason}; {ladder.held_back}" if ladder.held_back else reason


def _look(
    question: Question, ladder: Evidence, rungs: list[Moments], z: float, reps: int | None
) -> tuple[Limit | None, Answer]:
    """The limit on these rungs, and the fields of the verdict that it gives."""
    fields: Answer = {
        "verdict": INCONCLUSIVE,
        "coefficient": question.coefficient,
        "claimed": question.claimed,
        "tolerance": question.needed_precision(ladder.exact),
        "method": rungs[0].method,
        "ladder": tuple(rung.n for rung in rungs),
        "reps": reps,
    }
    limit = ladder.limit(rungs, question)
    if limit is None:
        return None, fields | {"reason": " ".join(rungs[0].notes) or "the moment does not exist"}
    if limit.unreached:
        if question.first_order is not None and ladder.exact:
            _, first = _look(question.first_order, ladder, rungs, z, reps)
            if first["verdict"] == REFUTED:
                return limit, first | {"reason": "n times the true MSE does not tend to its m1"}
        reason = f"the ladder has not reached the limit at n = {rungs[-1].n:,}: {limit.unreached}"
        return limit, fields | {"reason": _with_cause(reason, ladder)}
    ruling = question.judge(limit, z, ladder.exact)
    fields |= {"estimate": limit.estimate, "half_width": limit.half_width(z)}
    if distrust := _distrust(rungs):
        fields["reason"] = distrust
    else:
        fields |= {"verdict": ruling.verdict, "reason": ruling.reason}
        fields["tolerance"] = ruling.tolerance
    if fields["verdict"] == CONFIRMED:
        fields |= question.precision(limit, z)
    if fields["verdict"] == INCONCLUSIVE:
        fields["reason"] = _with_cause(fields["reason"], ladder)
        if reps is not None:
            fields["reps_needed"] = max(question.reps_needed(limit, z, reps) or 0, _FEWEST_REPS)
    return limit, fields
