"""Judges claims about a two-stage estimator's limit and variance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from qnum.moments import Moments
from qnum.problem import derivation_of
from qnum.simulation.runner import Runner
from qnum.two_stage.run import TwoStageRun
from qnum.two_stage.samples import TwoStageDesign
from qnum.verdicts.extrapolation import Limit, extrapolate
from qnum.verdicts.questions import DERIVED, Question, Verdict
from qnum.verdicts.sequential import Effort, decide
from qsym.claims import Claim
from qsym.errors import InputError
from qsym.stated import Stated
from qsym.symbols import real_number

DEFAULT_BUDGET = 1e8

_SMALLEST_RUNG = 500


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
    stated = Stated(claim.formula, what, design.for_claims, dict(claim.where))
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
        figures = [
            (rung.bias, rung.bias_se) if question.quantity == "limit" else rung.extras["variance"]
            for rung in rungs
        ]
        means, errors = np.array(figures)[..., question.index[0]].T
        n = np.array(self.sizes, dtype=float)
        return extrapolate(n, means, errors, 0 * n, self._rate)


def judge(
    run_at: Callable[[int], TwoStageRun],
    sizes: Sequence[int],
    claims: list[LimitClaim],
    tolerance: float,
    effort: Effort,
    runner: Runner,
) -> list[Verdict]:
    """Extrapolates bias and n × variance over three rungs that end at the largest n.

    A variance stands within `tolerance` of its size. So does a limit's bias, or within twice
    `tolerance` standard errors at the top rung if that is more: less could never matter there.
    """
    ladder = _Ladder(run_at, max(sizes), runner)
    top = ladder.runs[-1]
    pilot = top.moments(max(effort.first_reps(ladder), 2), runner)
    floors = 2 * np.sqrt(pilot.extras.get("variance", np.zeros((2, 3)))[0] / top.n)
    questions = [
        Question(c.quantity, (c.index, c.index), c.value, float(tolerance * size))
        for c in claims
        for size in [max(abs(c.value), floors[c.index] * (c.quantity == "limit"))]
    ]
    blank = (
        Verdict(c.name, c.quantity, top.tau, top.design.terms[c.index], (*sizes,)) for c in claims
    )
    answers = decide(questions, ladder, effort)
    return [replace(verdict, **answer) for verdict, answer in zip(blank, answers, strict=True)]  # type: ignore[arg-type]
