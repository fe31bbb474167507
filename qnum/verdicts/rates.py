"""Judges a claimed rate: the power of n at which a term's mean length falls."""

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qnum.simulation.expansion_terms import RATES, length_statistics
from qnum.simulation.linear import MAX_CELLS, Extra, new_run
from qnum.verdicts.extrapolation import Limit
from qnum.verdicts.linear_truth import LinearTruth, period
from qnum.verdicts.questions import COARSE, SHARP, Question
from qnum.verdicts.sequential import MOST_LOOKS, Effort
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED, Verdict
from qsym.core.errors import ConditionError, InputError, choice, quoted
from qsym.core.reader import read_number
from qsym.core.rounding import rounded_up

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


def judge_rate(
    claim: RateClaim, truth: LinearTruth, tolerance: float | None, effort: Effort
) -> Verdict:
    """The slope of log mean length on log n between the upper two of n, 4n and 16n.

    The allowance is how much the slope has changed from the lower two.
    """
    design, tau = truth.derivation.design, truth.tau
    verdict = Verdict(claim.text, "rate", tau and float(tau), "all", (), coefficient=claim.term)
    step = period(design, tau, 1 if tau is None else tau.q)
    first = step * -(-_FIRST_RUNG // step)
    extras = [Extra("length_statistics", length_statistics, {"term": claim.term})]
    run_at = partial(new_run, design, tau, seed=truth.seed, extras=extras)
    try:
        runs, spent = [run_at(first * 4**j) for j in range(3)], 0
    except ConditionError as error:
        return replace(verdict, reason=f"does not apply: {error}")
    reps = effort.reps or _FIRST_REPS
    verdict = replace(
        verdict, reason="the budget is too small for the sample sizes needed", claimed=claim.power
    )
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
            limit.allowance > max((tolerance or COARSE) / 2, 5 * limit.se)
            and 4 * sizes[-1] * design.k <= MAX_CELLS
        ):
            spent += reps * sizes[0]
            runs = [*runs[1:], run_at(4 * sizes[-1])]
        else:
            reps *= 2
    return verdict


def _judged(
    verdict: Verdict, claim: RateClaim, limit: Limit, tolerance: float | None, z: float, reps: int
) -> Verdict:
    """A power is judged to ±0.1 by default, and is then not confirmed if the truth excludes it."""
    question = Question("rate", (0, 0), claim.power, 1.0, tolerance or COARSE)
    outcome, width = question.judge(limit, z).verdict, limit.half_width(z)
    # Falling faster than a bound does not count against it.
    error = limit.estimate - claim.power if claim.is_bound else abs(limit.estimate - claim.power)
    within = max(error + width, 0.0)
    if within <= (tolerance or COARSE):
        outcome = CONFIRMED
    elif claim.is_bound and error < 0:
        outcome = INCONCLUSIVE
    reason = {
        CONFIRMED: f"the measured power agrees with it to within {rounded_up(within):g}",
        REFUTED: "the term falls at another rate",
        INCONCLUSIVE: "the interval for the power crosses the edge of the tolerance",
    }[outcome]
    if outcome == CONFIRMED and tolerance is None and error - width > SHARP * abs(claim.power):
        outcome = INCONCLUSIVE
        reason = (
            f"the measured power differs from it, but by less than {COARSE:g}, which a logarithm "
            f"could do; --tolerance {COARSE:g} allows for that"
        )
    return replace(
        verdict, verdict=outcome, reason=reason, estimate=limit.estimate, half_width=width,
        tolerance=tolerance or COARSE, within=within if outcome == CONFIRMED else None,
        reps_needed=question.reps_needed(limit, z, reps) if outcome == INCONCLUSIVE else None,
    )  # fmt: skip
