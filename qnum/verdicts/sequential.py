"""Looks at a ladder again and again, until its questions are decided or the budget ends."""

from dataclasses import dataclass, replace
from math import sqrt
from typing import Protocol

from scipy.special import ndtri

from qnum.exact.moments import NotCovered
from qnum.moments import Moments
from qnum.verdicts.extrapolation import Limit
from qnum.verdicts.questions import Asked, Question
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED, Verdict
from qsym.core.errors import ConditionError

ERROR_RATE = 0.01
MOST_LOOKS = 30

_FEWEST_REPS = 1000  # below this, the normal approximation to a mean of squares is not trusted
_GROWTH = 1.6
_MOST_CLIMBS = 6  # of a simulated ladder
_MOST_REFUSALS = 4
_MOST_FAILED = 1e-3
_HAS_MOMENTS = 100_000  # a moment that does not exist at this n is given up

_Open = list[tuple[Verdict, Question]]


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


def decide(asked: list[Asked], ladder: Evidence, effort: Effort) -> list[Verdict]:
    """Every verdict, with those that have a question filled in."""
    posed = [(each.verdict, each.question) for each in asked if each.question]
    if ladder.exact:
        decided = iter(_decide_exactly(posed, ladder))
    else:
        decided = iter(_decide_by_simulation(posed, ladder, effort))
    return [next(decided) if each.question else each.verdict for each in asked]


def _decide_exactly(posed: _Open, ladder: Evidence) -> list[Verdict]:
    """Each question climbs until it is decided, or rounding is all that is left of its error."""
    verdicts = [blank for blank, _ in posed]
    climbing, rungs = set(range(len(posed))), _exact_rungs(ladder)
    while True:
        for i in sorted(climbing):
            blank, question = posed[i]
            limit, verdicts[i] = _look(blank, question, ladder, rungs, 0.0, None)
            if verdicts[i].verdict != INCONCLUSIVE or (limit is None and rungs[0].n > _HAS_MOMENTS):
                climbing.remove(i)
            elif limit is not None and limit.numerical > question.room(limit, exact=True):
                verdicts[i] = _stopped(verdicts[i], "rounding would swamp the exact moments")
                climbing.remove(i)
        if not (climbing and ladder.climb()):
            return verdicts
        try:
            rungs = _exact_rungs(ladder)
        except ConditionError as error:
            return [_stopped(v, str(error)) if i in climbing else v for i, v in enumerate(verdicts)]


def _stopped(verdict: Verdict, obstacle: str) -> Verdict:
    return replace(verdict, reason=f"{verdict.reason}; at a larger n, {obstacle}")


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


def _decide_by_simulation(posed: _Open, ladder: Evidence, effort: Effort) -> list[Verdict]:
    reps = effort.first_reps(ladder)
    reason = _with_cause("the budget is too small for the sample sizes needed", ladder)
    verdicts = [replace(blank, reason=reason) for blank, _ in posed]
    if reps < 2 or (ladder.held_back and reps < _FEWEST_REPS and not effort.reps):
        return verdicts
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
        for i, (blank, question) in enumerate(posed):
            limit, found = _look(blank, question, ladder, rungs, effort.z, reps)
            if _overrules(found, verdicts[i]):
                verdicts[i] = found
            if verdicts[i].verdict == INCONCLUSIVE:
                too_low |= _too_low(question, limit, rungs, effort.z * sqrt(reps / most_reps))
        if all(each.verdict != INCONCLUSIVE for each in verdicts):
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
    return verdicts


def _overrules(found: Verdict, earlier: Verdict) -> bool:
    """A decision stands until a later look decides too, or excludes what it confirmed."""
    if earlier.verdict == INCONCLUSIVE or found.verdict != INCONCLUSIVE:
        return True
    if earlier.within is None or found.estimate is None or found.claimed is None:
        return False
    return bool(abs(found.claimed - found.estimate) - (found.half_width or 0.0) > earlier.within)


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
    blank: Verdict,
    question: Question,
    ladder: Evidence,
    rungs: list[Moments],
    z: float,
    reps: int | None,
) -> tuple[Limit | None, Verdict]:
    """The limit on these rungs, and the verdict that it gives."""
    verdict = replace(
        blank,
        coefficient=question.coefficient,
        claimed=question.claimed,
        tolerance=question.needed_precision(ladder.exact),
        method=rungs[0].method,
        ladder=tuple(rung.n for rung in rungs),
        reps=reps,
    )
    limit = ladder.limit(rungs, question)
    if limit is None:
        reason = " ".join(rungs[0].notes) or "the moment does not exist"
        return None, replace(verdict, reason=reason)
    if limit.unreached:
        if question.first_order is not None and ladder.exact:
            _, first = _look(blank, question.first_order, ladder, rungs, z, reps)
            if first.verdict == REFUTED:
                return limit, replace(first, reason="n times the true MSE does not tend to its m1")
        reason = f"the truth has not reached the limit at n = {rungs[-1].n:,}: {limit.unreached}"
        return limit, replace(verdict, reason=_with_cause(reason, ladder))
    verdict = replace(verdict, estimate=limit.estimate, half_width=limit.half_width(z))
    if distrust := _distrust(rungs):
        verdict = replace(verdict, reason=distrust)
    else:
        verdict = replace(verdict, **vars(question.judge(limit, z, ladder.exact)))
    if verdict.verdict == CONFIRMED:
        within = abs(question.claimed - limit.estimate) + limit.half_width(z)
        precision = within / abs(question.claimed) if question.claimed else None
        verdict = replace(verdict, within=within, precision=precision)
    if verdict.verdict == INCONCLUSIVE:
        needed = reps and max(question.reps_needed(limit, z, reps) or 0, _FEWEST_REPS)
        verdict = replace(verdict, reason=_with_cause(verdict.reason, ladder), reps_needed=needed)
    return limit, verdict
