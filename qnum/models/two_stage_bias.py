"""Claims about the second-order bias of a two-stage estimator: bias = limit + b/n."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from math import ceil, inf, isfinite

import numpy as np
import sympy as sp

from qnum.exact.moments import NotCovered
from qnum.models.base import Request, Tau
from qnum.moments import Moments
from qnum.problem import derivation_of
from qnum.simulation.two_stage import new_controlled_run
from qnum.verdicts.extrapolation import Limit, extrapolate
from qnum.verdicts.posing import does_not_apply, outside_assumptions, wrong_leading_term
from qnum.verdicts.questions import SHARP, Asked, Question, is_zero
from qnum.verdicts.usefulness import Comparison, is_limit
from qsym.claims.assumptions import unmet
from qsym.claims.claim import Claim, check_use_of_n
from qsym.claims.expressions import DesignExpression
from qsym.claims.limits import FunctionOfN
from qsym.claims.verdict import DERIVED, INCONCLUSIVE, REFUTED, Verdict
from qsym.core.errors import ConditionError
from qsym.core.rounding import about
from qsym.core.symbols import N, real_number
from qsym.two_stage.base import LARGEST_N
from qsym.two_stage.kim_muller import KimMuller
from qsym.two_stage.reading import TwoStageDesign
from qsym.two_stage.stacked import second_order

_SMALLEST_RUNG, _USUAL_RUNG = 80, 250


class BiasLadder:
    """Rungs n, 2n and 4n, low enough for a term in 1/n to be seen. `seen` has the latest truths."""

    exact = False
    first_reps = 20_000

    def __init__(self, design: KimMuller, tau: float, request: Request) -> None:
        needed, cause = second_order(design, tau).onset
        self.sizes = [max(round(needed), _SMALLEST_RUNG) * 2**j for j in range(3)]
        self.seen: dict[int, Moments] = {}
        self.held_back = None
        if needed > _USUAL_RUNG:
            self.held_back = f"the limit sets in only beyond n = {about(needed)}, since {cause}"
        self._run_at = cache(lambda n: new_controlled_run(design, tau, n, request.seed))
        self._runner, self._limits = request.runner, design.limits(tau).bias
        # The next term needs the errors' third moment.
        self._rate = min(1.0, (real_number(design.error.tail_index) or inf) - 2)

    def climb(self) -> bool:
        if 2 * self.sizes[-1] > LARGEST_N:
            return False
        self.sizes = [2 * n for n in self.sizes]
        return True

    def rungs(self, reps: int) -> list[Moments]:
        if self.sizes[-1] > LARGEST_N:
            raise ConditionError(f"the samples needed are too large to simulate; {self.held_back}")
        self.seen |= {n: self._run_at(n).moments(reps, self._runner) for n in self.sizes}
        return [self.seen[n] for n in self.sizes]

    def limit(self, rungs: list[Moments], question: Question) -> Limit | None:
        j, n, points = question.index[0], np.array([rung.n for rung in rungs], dtype=float), []
        for rung in rungs:
            if rung.bias is None or rung.bias_se is None:
                return None
            points.append((rung.bias[j] - self._limits[j], rung.bias_se[j]))
        values, errors = n * np.array(points).T
        return extrapolate(n, values, errors, 0 * n, self._rate)


class BiasCell:
    """With no `claims`, the derived b is judged. `truth_at` gives the table's moments at an n."""

    def __init__(
        self,
        design: TwoStageDesign,
        tau: Tau,
        claims: Sequence[Claim],
        request: Request,
        truth_at: Callable[[int, bool], Moments],
    ) -> None:
        self.tau, self.sizes = tau, list(request.sizes)
        self._design, self._level = design, float(tau or 0)
        self._request, self._truth_at = request, truth_at
        self._formulas: dict[int, Callable[[int], float]] = {}
        subjects: list[tuple[Claim | None, int]] = [(c, c.index(design.terms)) for c in claims]
        self.asked: list[Asked] = []
        for claim, j in subjects or [(None, j) for j in range(len(design.terms))]:
            name = claim.label if claim else DERIVED
            blank = Verdict(name, "bias", self._level, design.terms[j], tuple(self.sizes))
            try:
                self.asked.append(self._posed(blank, claim, j))
            except ConditionError as error:
                self.asked.append(does_not_apply(blank, str(error)))

    def _posed(self, blank: Verdict, claim: Claim | None, j: int) -> Asked:
        design, tau = self._design, self.tau
        stated = None if claim is None else _stated_bias(claim, design, tau)
        limits = design.limits(self._level)
        try:
            derived = float(second_order(design, self._level).b[j])
        except ConditionError as error:
            raise ConditionError(f"there is no b to judge: {error}") from None
        limit, unit = float(limits.bias[j]), float(np.sqrt(limits.variance[j])) / 2
        if claim is None or stated is None:
            constant, b = limit, derived
            self._formulas[len(self.asked)] = lambda n: limit + derived / n
        else:
            derivation = derivation_of(design.for_claims)
            if broken := unmet(claim.assumes, dict(claim.where), derivation, tau, self.sizes[0]):
                return outside_assumptions(blank, broken)
            # Over n, it has the form of an MSE.
            constant, b = FunctionOfN(stated / N, "mse", tau).coefficients(self.sizes[0])
            self._formulas[len(self.asked)] = FunctionOfN(stated, "bias", tau).value
        # The limit is known exactly, so it is held to more than a stated tolerance.
        if abs(constant - limit) > SHARP * abs(limit) and not is_zero(constant - limit, unit):
            return _wrong_limit(blank, constant, limit)
        if not isfinite(b):
            reason = "it has a term larger than 1/n, other than its limit"
            return Asked(replace(blank, verdict=REFUTED, coefficient="b", reason=reason))
        b = 0.0 if is_zero(b, unit) else b
        return Asked(
            blank, Question("b", (j, j), b, abs(b) or unit, self._request.tolerance, derived)
        )

    def exact_work(self) -> float:
        return 0.0  # to find that there are none

    def ladder(self, exact: bool) -> BiasLadder:
        require_simulation(exact)
        assert isinstance(self._design, KimMuller)  # no other has a question
        self._ladder = BiasLadder(self._design, self._level, self._request)
        return self._ladder

    def truth(self, n: int, exact: bool, ladder_reps: int) -> Moments:
        return self._truth_at(n, exact)

    def comparison(self, i: int, found: Verdict, at_n: Mapping[int, Moments]) -> Comparison | None:
        question = self.asked[i].question
        if question is None or found.reps is None:
            return None
        j = question.index[0]
        known = dict(at_n) | self._ladder.seen
        limit = float(self._design.limits(self._level).bias[j])
        b = (found.claimed if is_limit(found) else found.estimate) or 0.0
        # A bias of zero to this order is never within 10% of the truth.
        is_known = found.verdict != INCONCLUSIVE and (limit or b)
        return Comparison(
            self._formulas[i],
            {
                n: (float(each.bias[j]), float(each.bias_se[j]))
                for n, each in known.items()
                if each.bias is not None and each.bias_se is not None
            },
            (lambda n: limit + b / n) if is_known else None,
            ceil,
        )


def require_simulation(exact: bool) -> None:
    if exact:
        raise NotCovered("a two-stage estimator has no exact moments")


def _stated_bias(claim: Claim, design: TwoStageDesign, tau: Tau) -> sp.Expr:
    """As a function of n alone."""
    own = design.for_claims
    stated = DesignExpression(claim.formula, "the claimed bias", own, dict(claim.where))
    check_use_of_n(stated.outside_means)
    return stated.at(derivation_of(own).population(tau), tau)


def _wrong_limit(blank: Verdict, claimed: float, limit: float) -> Asked:
    reason = "it does not tend to the bias that stays as n grows"
    return wrong_leading_term(blank, "limit", claimed, limit, SHARP * abs(limit), reason)
