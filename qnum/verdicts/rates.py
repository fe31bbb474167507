"""Judges a claimed rate: the power of n at which a term's mean length falls."""

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qnum.simulation.expansion_terms import RATES, length_statistics
from qnum.simulation.run import MAX_CELLS, new_run
from qnum.verdicts.extrapolation import Limit
from qnum.verdicts.ladder import period
from qnum.verdicts.questions import CONFIRMED, INCONCLUSIVE, REFUTED, Question, Verdict
from qnum.verdicts.sequential import MOST_LOOKS, Effort
from qnum.verdicts.truth import Truth
from qsym.errors import ConditionError, InputError, choice, quoted
from qsym.reader import read_number

_FIRST_RUNG = 100
_FIRST_REPS = 2000


@dataclass(frozen=True)
class RateClaim:
    """The term is of order n^power; or, as a bound, of at most that order."""

    text: str
    term: str
    power: float
    is_bound: bool


def read_rate(text: str) -> RateClaim:
    match = re.fullmatch(r"\s*(\w+)\s*(<=|=)(.+)", text)
    if match is None:
        raise InputError(
            f"write a rate as bahadur=-3/4, or a bound as bahadur<=-3/4, not {quoted(text)}"
        )
    choice(match[1], RATES, "term of a rate")
    power = float(read_number(match[3], "a rate's power of n"))
    return RateClaim("".join(text.split()), match[1], power, match[2] == "<=")


def judge_rate(claim: RateClaim, truth: Truth, tolerance: float, effort: Effort) -> Verdict:
    """The slope of log mean length on log n between the upper two of n, 4n and 16n.

    The allowance is how much the slope has changed from the lower two.
    """
    design, tau = truth.derivation.design, truth.tau
    verdict = Verdict(claim.text, "rate", tau and float(tau), "all", (), coefficient=claim.term)
    step = period(design, tau, keep_fraction=True)
    first = step * -(-_FIRST_RUNG // step)
    extras = [(length_statistics, {"term": claim.term})]
    run_at = partial(new_run, design, tau, seed=truth.seed, extras=extras)
    try:
        runs, spent = [run_at(first * 4**j) for j in range(3)], 0
    except ConditionError as error:
        return replace(verdict, reason=f"does not apply: {error}")
    reps = effort.reps or _FIRST_REPS
    verdict = replace(verdict, reason="the budget is too small for the ladder", claimed=claim.power)
    for _ in range(MOST_LOOKS):
        sizes = [run.n for run in runs]
        if not effort.reps and spent + reps * sum(sizes) > effort.budget:
            break
        means, errors = np.array(
            [run.moments(reps, truth.runner).extras.get("length", np.zeros((2, 1))) for run in runs]
        )[..., 0].T
        if not (means > 1e-13).all():
            return replace(verdict, reason="does not apply: the term is zero, or has no mean")
        slopes, noise = (
            np.diff(np.log(means)) / np.log(4),
            np.hypot(*(errors / means)[1:]) / np.log(4),
        )
        limit = Limit(float(slopes[1]), float(noise), float(abs(slopes[1] - slopes[0])))
        verdict = _judged(verdict, claim, limit, tolerance, effort.z, reps)
        verdict = replace(verdict, ladder=tuple(sizes), reps=reps, method="simulation")
        if verdict.verdict != INCONCLUSIVE or effort.reps:
            break
        if (
            limit.allowance > max(tolerance / 2, 5 * limit.se)
            and 4 * sizes[-1] * design.k <= MAX_CELLS
        ):
            spent += reps * sizes[0]
            runs = [*runs[1:], run_at(4 * sizes[-1])]
        else:
            reps *= 2
    return verdict


def _judged(
    verdict: Verdict, claim: RateClaim, limit: Limit, tolerance: float, z: float, reps: int
) -> Verdict:
    question = Question("rate", (0, 0), claim.power, tolerance)
    # Falling faster than a bound does not count against it.
    is_met = claim.is_bound and limit.estimate + limit.half_width(z) <= claim.power + tolerance
    outcome = CONFIRMED if is_met else question.judge(limit, z)
    reasons = {
        CONFIRMED: "the measured power agrees with it",
        REFUTED: "the term falls at another rate",
        INCONCLUSIVE: "the interval for the power crosses the edge of the tolerance",
    }
    return replace(
        verdict, verdict=outcome, reason=reasons[outcome], estimate=limit.estimate,
        half_width=limit.half_width(z), tolerance=tolerance,
        reps_needed=question.reps_needed(limit, z, reps) if outcome == INCONCLUSIVE else None,
    )  # fmt: skip
