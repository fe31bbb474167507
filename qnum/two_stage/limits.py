"""Judges claims about a two-stage estimator's limit and variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np
import sympy as sp

from qnum.moments import Moments
from qnum.problem import derivation_of
from qnum.simulation.runner import Runner
from qnum.two_stage.run import DEFAULT_REPS, TwoStageRun
from qnum.two_stage.samples import TwoStageDesign
from qnum.verdicts.extrapolation import Limit, extrapolate
from qnum.verdicts.questions import Question
from qnum.verdicts.sequential import Effort, decide
from qnum.verdicts.usefulness import Comparison, Point, is_limit, with_usefulness
from qsym.claims.claim import Claim
from qsym.claims.expressions import DesignExpression
from qsym.claims.verdict import DERIVED, INCONCLUSIVE, Verdict
from qsym.core.errors import InputError
from qsym.core.symbols import real_number

DEFAULT_BUDGET = 1e8

_SMALLEST_RUNG = 500
_QUADRATURE = 1e-4  # a limit this many standard errors from zero is zero


@dataclass(frozen=True)
class LimitClaim:
    """`quantity` is "limit", for the bias that stays, or "variance", for n times the variance."""

    name: str
    quantity: str
    index: int
    value: float


def stated_claim(claim: Claim, design: TwoStageDesign, tau: sp.Rational) -> LimitClaim:
    if claim.quantity not in ("limit", "variance"):
        raise InputError("in a two-stage design a claim is about the limit or the variance")
    what = f"the claimed {claim.quantity}"
    stated = DesignExpression(claim.formula, what, design.for_claims, dict(claim.where))
    value = real_number(stated.at(derivation_of(design.for_claims).population(tau), tau))
    if value is None:
        raise stated.error("it must be a number, with no n in it")
    return LimitClaim(claim.label, claim.quantity, claim.index(design.terms), value)


def claims_of(design: TwoStageDesign, tau: float) -> list[LimitClaim]:
    """The derived limits, and any published ones."""
    limits = design.limits(tau)
    return [
        LimitClaim(source, quantity, j, float(value))
        for source, figures in {DERIVED: (limits.bias, limits.variance), **limits.published}.items()
        for quantity, values in zip(("limit", "variance"), figures, strict=True)
        for j, value in enumerate(values)
        if np.isfinite(value)
    ]


class _Ladder:
    """Three fixed rungs that end at `top`."""

    exact = False
    first_reps = 1000
    held_back: str | None = None

    def __init__(self, run_at: Callable[[int], TwoStageRun], top: int, runner: Runner) -> None:
        self.sizes = [max(top // 4, _SMALLEST_RUNG) * 2**j for j in range(3)]
        self.runs, self._runner = list(map(run_at, self.sizes)), runner
        weight = self.runs[0].design.limits(self.runs[0].tau).figures.get("q", 1)
        self._rate = 0.5 if abs(weight) < 0.2 else 1.0

    def climb(self) -> bool:
        return False

    def rungs(self, reps: int) -> list[Moments]:
        return [run.moments(reps, self._runner) for run in self.runs]

    def limit(self, rungs: list[Moments], question: Question) -> Limit | None:
        if any(rung.bias is None for rung in rungs):
            return None
        figures = [_figure(rung, question.coefficient, question.index[0]) for rung in rungs]
        means, errors = np.array(figures).T
        n = np.array(self.sizes, dtype=float)
        return extrapolate(n, means, errors, 0 * n, self._rate)


def _figure(moments: Moments, quantity: str, j: int) -> Point | None:
    """The bias, or n times the variance, with its standard error."""
    if moments.bias is None or moments.bias_se is None:
        return None
    both = (moments.bias, moments.bias_se) if quantity == "limit" else moments.extras["variance"]
    return float(both[0][j]), float(both[1][j])


def judge(
    run_at: Callable[[int], TwoStageRun],
    sizes: Sequence[int],
    claims: list[LimitClaim],
    tolerance: float | None,
    effort: Effort,
    runner: Runner,
) -> list[Verdict]:
    """Extrapolates bias and n × variance over three rungs that end at the largest n.

    A tolerance is a share of a variance's size. It is a share of a limit's bias too, or of two
    standard errors at the top rung if that is more: less could never matter there.
    """
    ladder = _Ladder(run_at, max(sizes), runner)
    top = ladder.runs[-1]
    pilot = top.moments(max(effort.first_reps(ladder), 2), runner)
    floors = 2 * np.sqrt(pilot.extras.get("variance", np.zeros((2, 3)))[0] / top.n)
    own = [c for c in claims_of(top.design, top.tau) if c.name == DERIVED]
    derived = {(c.quantity, c.index): c.value for c in own}
    questions = [_question(c, float(floors[c.index]), tolerance, derived) for c in claims]
    answers = decide(questions, ladder, effort)
    at_n = {n: run_at(n).moments(effort.reps or DEFAULT_REPS, runner) for n in sizes}
    verdicts = []
    for claim, answer in zip(claims, answers, strict=True):
        term = top.design.terms[claim.index]
        verdict = Verdict(claim.name, claim.quantity, top.tau, term, (*sizes,), **answer)
        rungs = dict(zip(ladder.sizes, ladder.rungs(verdict.reps or 2), strict=True))
        verdicts.append(with_usefulness(verdict, _comparison(verdict, claim, rungs | at_n)))
    return verdicts


def _question(
    claim: LimitClaim, floor: float, tolerance: float | None, derived: dict[tuple[str, int], float]
) -> Question:
    def cleaned(value: float) -> float:
        return 0.0 if claim.quantity == "limit" and abs(value) < _QUADRATURE * floor else value

    own = derived.get((claim.quantity, claim.index))
    size = max(abs(claim.value), floor) if claim.quantity == "limit" else abs(claim.value)
    index = claim.index, claim.index
    return Question(
        claim.quantity, index, cleaned(claim.value), size, tolerance, own and cleaned(own)
    )


def _comparison(verdict: Verdict, claim: LimitClaim, found: dict[int, Moments]) -> Comparison:
    limit = verdict.claimed if is_limit(verdict) else verdict.estimate
    # A bias that only tends to zero is never within 10% of zero.
    is_known = verdict.verdict != INCONCLUSIVE and limit
    return Comparison(
        lambda _: verdict.claimed,
        {n: _figure(moments, claim.quantity, claim.index) for n, moments in found.items()},
        (lambda _: limit or 0.0) if is_known else None,
        ceil,
    )
