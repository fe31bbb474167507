"""The two-stage models, whose bias does not vanish: claims about their limits, variances and b."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from math import ceil

import numpy as np

from qnum import figures
from qnum.figures import Figure, Figures, plain_mean, simulated_figures
from qnum.models.base import Cell, Measures, Request, Tau
from qnum.models.two_stage_bias import BiasCell, require_simulation
from qnum.moments import Moments
from qnum.problem import derivation_of
from qnum.simulation.run import Run
from qnum.simulation.runner import Runner
from qnum.simulation.two_stage import new_run
from qnum.verdicts.extrapolation import Limit, extrapolate
from qnum.verdicts.posing import does_not_apply, outside_assumptions
from qnum.verdicts.questions import Asked, Question
from qnum.verdicts.sequential import Effort
from qnum.verdicts.usefulness import Comparison, Point, is_limit
from qsym.claims.assumptions import unmet
from qsym.claims.claim import Claim
from qsym.claims.expressions import DesignExpression
from qsym.claims.verdict import DERIVED, INCONCLUSIVE, Verdict
from qsym.core.errors import ConditionError, InputError, option
from qsym.core.symbols import real_number
from qsym.results.derivation import read_tau
from qsym.two_stage.base import Limits
from qsym.two_stage.reading import TwoStageDesign
from qsym.two_stage.stacked import second_order, why_not_stacked

_DEFAULT_REPS = 2000
_SMALLEST_RUNG = 500
_QUADRATURE = 1e-4  # a limit this many standard errors from zero is zero


@dataclass(frozen=True)
class _LimitClaim:
    """`quantity` is "limit", for the bias that stays, or "variance", for n times the variance."""

    name: str
    quantity: str
    index: int
    value: float
    unmet: Sequence[str] = ()


class TwoStageModel:
    default_reps = _DEFAULT_REPS

    def __init__(self, design: TwoStageDesign, measures: Measures) -> None:
        self.design, self._draws = design, measures.draws or 0

    def default_budget(self, claims: Sequence[Claim]) -> float:
        """b is small beside the intercept's noise."""
        asks_for_b = not claims or any(claim.quantity == "bias" for claim in claims)
        return 3e8 if asks_for_b and why_not_stacked(self.design) is None else 1e8

    def checked_tau(self, tau: object, sizes: Sequence[int], job: str) -> Tau:
        if tau is None:
            raise InputError(f"{job} needs tau, as in {option('tau', 0.5)}")
        for n in sizes:
            self.design.check_n(n)
        return read_tau(tau)

    def run(self, tau: Tau, n: int, seed: int) -> Run:
        self.design.check_n(n)
        return new_run(self.design, float(tau or 0), n, seed, self._draws)

    def simulate(self, tau: Tau, n: int, reps: int, seed: int, runner: Runner) -> Moments:
        return self.run(tau, n, seed).moments(reps, runner)

    def cells(self, tau: Tau, request: Request) -> list[Cell]:
        design, run_at = self.design, cache(lambda n: self.run(tau, n, request.seed))
        about_bias = [claim for claim in request.claims if claim.quantity == "bias"]
        others = [claim for claim in request.claims if claim.quantity != "bias"]
        cells: list[Cell] = []
        if others or not about_bias:
            cells.append(_Cell(design, tau, run_at, replace(request, claims=others)))
        if about_bias or (not others and _has_b(design, tau)):
            cells.append(
                BiasCell(design, tau, about_bias, request, partial(_truth, run_at, request))
            )
        return cells

    def rate_verdicts(self, tau: Tau, request: Request, effort: Effort) -> list[Verdict]:
        if request.rates:
            raise InputError("a two-stage model has no rates to claim")
        return []

    def figures(
        self, tau: Tau, n: int, names: Collection[str], reps: int | None, seed: int
    ) -> list[Figures]:
        level = float(tau or 0)
        found: list[Figures] = [{"truth": Figure(float(v))} for v in self.design.truth(level)]
        if set(names).intersection(figures.DERIVED) - {"truth"}:
            limits = self.design.limits(level)
            for j, own in enumerate(found):
                values = {"limit_bias": limits.bias[j], "m1": limits.variance[j]} | limits.figures
                own |= {name: Figure(float(value)) for name, value in values.items()}
        if set(names).intersection(figures.SIMULATED):
            with np.errstate(all="ignore"):
                moments = self.simulate(tau, n, reps or _DEFAULT_REPS, seed, Runner())
            for j, own in enumerate(found):
                own |= simulated_figures(moments, "bias^2", j) | {
                    "sd": plain_mean(moments, "variance", j).root(n),
                    "q_mean": plain_mean(moments, "q", j),
                    "q_sd": plain_mean(moments, "q_variance", j).root(),
                    "bootstrap_sd": plain_mean(moments, "bootstrap_variance", j).root(),
                }
        return found


def _has_b(design: TwoStageDesign, tau: Tau) -> bool:
    try:
        second_order(design, float(tau or 0))
    except ConditionError:
        return False
    return True


def _truth(run_at: Callable[[int], Run], request: Request, n: int, exact: bool) -> Moments:
    require_simulation(exact)
    return run_at(n).moments(request.reps or _DEFAULT_REPS, request.runner)


def _stated_claim(claim: Claim, design: TwoStageDesign, tau: Tau, n: int) -> _LimitClaim:
    if claim.quantity not in ("limit", "variance"):
        raise InputError(
            "in a two-stage design a claim is about the limit, the bias or the variance"
        )
    what = f"the claimed {claim.quantity}"
    stated = DesignExpression(claim.formula, what, design.for_claims, dict(claim.where))
    derivation = derivation_of(design.for_claims)
    value = real_number(stated.at(derivation.population(tau), tau))
    if value is None:
        raise stated.error("it must be a number, with no n in it")
    broken = unmet(claim.assumes, dict(claim.where), derivation, tau, n)
    return _LimitClaim(claim.label, claim.quantity, claim.index(design.terms), value, broken)


def _claims_in(limits: Limits) -> list[_LimitClaim]:
    """The derived limits, and any published ones."""
    return [
        _LimitClaim(source, quantity, j, float(value))
        for source, both in {DERIVED: (limits.bias, limits.variance), **limits.published}.items()
        for quantity, values in zip(("limit", "variance"), both, strict=True)
        for j, value in enumerate(values)
        if np.isfinite(value)
    ]


class _Ladder:
    """Three fixed rungs that end at the largest n."""

    exact = False
    first_reps = 1000
    held_back: str | None = None

    def __init__(self, run_at: Callable[[int], Run], request: Request, limits: Limits) -> None:
        self.sizes = [max(max(request.sizes) // 4, _SMALLEST_RUNG) * 2**j for j in range(3)]
        self._run_at, self._runner = run_at, request.runner
        self._rate = 0.5 if abs(limits.figures.get("q", 1)) < 0.2 else 1.0

    def climb(self) -> bool:
        return False

    def rungs(self, reps: int) -> list[Moments]:
        return [self._run_at(n).moments(reps, self._runner) for n in self.sizes]

    def limit(self, rungs: list[Moments], question: Question) -> Limit | None:
        if any(rung.bias is None for rung in rungs):
            return None
        points = [_point(rung, question.coefficient, question.index[0]) for rung in rungs]
        means, errors = np.array(points).T
        n = np.array(self.sizes, dtype=float)
        return extrapolate(n, means, errors, 0 * n, self._rate)


def _point(moments: Moments, quantity: str, j: int) -> Point | None:
    """The bias, or n times the variance, with its standard error."""
    if moments.bias is None or moments.bias_se is None:
        return None
    both = (moments.bias, moments.bias_se) if quantity == "limit" else moments.extras["variance"]
    return float(both[0][j]), float(both[1][j])


class _Cell:
    """A tolerance is a share of a variance's size. It is a share of a limit's bias too, or of two
    standard errors at the top rung if that is more: less could never matter there.
    """

    def __init__(
        self, design: TwoStageDesign, tau: Tau, run_at: Callable[[int], Run], request: Request
    ) -> None:
        self.tau, self.sizes = tau, list(request.sizes)
        self._run_at, self._request = run_at, request
        level, sizes = float(tau or 0), tuple(request.sizes)
        try:
            limits = design.limits(level)
            claims = [_stated_claim(claim, design, tau, sizes[0]) for claim in request.claims]
        except ConditionError as error:
            blank = Verdict(DERIVED, "limit", level, "all", sizes)
            self.asked = [does_not_apply(blank, str(error))]
            return
        own = _claims_in(limits)
        derived = {(c.quantity, c.index): c.value for c in own if c.name == DERIVED}
        self._ladder = _Ladder(run_at, request, limits)
        top, reps = self._ladder.sizes[-1], Effort(request.reps, request.budget, 1).first_reps
        pilot = run_at(top).moments(max(reps(self._ladder), 2), request.runner)
        floors = 2 * np.sqrt(pilot.extras.get("variance", np.zeros((2, 3)))[0] / top)
        self.asked = []
        for claim in claims or own:
            blank = Verdict(claim.name, claim.quantity, level, design.terms[claim.index], sizes)
            question = _question(claim, float(floors[claim.index]), request.tolerance, derived)
            self.asked.append(
                outside_assumptions(blank, list(claim.unmet))
                if claim.unmet
                else Asked(blank, question)
            )

    def exact_work(self) -> float:
        return 0.0  # to find that there are none

    def ladder(self, exact: bool) -> _Ladder:
        require_simulation(exact)
        return self._ladder

    def truth(self, n: int, exact: bool, ladder_reps: int) -> Moments:
        return _truth(self._run_at, self._request, n, exact)

    def comparison(self, i: int, found: Verdict, at_n: Mapping[int, Moments]) -> Comparison | None:
        question = self.asked[i].question
        if question is None:
            return None
        known = {rung.n: rung for rung in self._ladder.rungs(found.reps or 2)} | dict(at_n)
        limit = found.claimed if is_limit(found) else found.estimate
        # A bias that only tends to zero is never within 10% of zero.
        is_known = found.verdict != INCONCLUSIVE and limit
        return Comparison(
            lambda _: found.claimed,
            {n: _point(moments, found.quantity, question.index[0]) for n, moments in known.items()},
            (lambda _: limit or 0.0) if is_known else None,
            ceil,
        )


def _question(
    claim: _LimitClaim, floor: float, tolerance: float | None, derived: dict[tuple[str, int], float]
) -> Question:
    def cleaned(value: float) -> float:
        return 0.0 if claim.quantity == "limit" and abs(value) < _QUADRATURE * floor else value

    own = derived.get((claim.quantity, claim.index))
    size = max(abs(claim.value), floor) if claim.quantity == "limit" else abs(claim.value)
    index = claim.index, claim.index
    return Question(
        claim.quantity, index, cleaned(claim.value), size, tolerance, own and cleaned(own)
    )
