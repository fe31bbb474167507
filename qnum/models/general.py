"""Judges a claim that is made for many designs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice

from qsym.claims.claim import ClaimFormula, term_name
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED, Verdict
from qsym.core.rounding import percent, rounded_up
from qsym.theorems.cases import Case
from qsym.theorems.comparison import SAME, Comparison, compare
from qsym.theorems.scope import Layout, Scope
from qsym.theorems.search import Search, vanishing_terms

_MOST_TRIES = 3  # of counterexamples


@dataclass(frozen=True)
class Trial:
    """A design with numbers, and what the truth says of the claim there."""

    case: Case
    verdicts: list[Verdict]

    @property
    def refutation(self) -> Verdict | None:
        """The entry that is furthest off."""
        refuted = [verdict for verdict in self.verdicts if verdict.verdict == REFUTED]
        return max(refuted, key=lambda v: abs((v.claimed or 0) - (v.estimate or 0)), default=None)


@dataclass(frozen=True)
class GeneralVerdict:
    """If the verdict is "refuted", the last trial is the counterexample."""

    verdict: Verdict
    comparison: Comparison
    trials: list[Trial]


def verify_general(scope: Scope, judge: Callable[[Case], list[Verdict]]) -> GeneralVerdict:
    """Only the truth refutes. To confirm, the algebra and the truth in a spread must both agree.

    `judge` sets the claim against the truth in one design.
    """
    comparison, search = compare(scope), Search(scope)
    always_zero: set[str] = set()
    if comparison.differs:
        layouts = {case.point.layout for case in comparison.cases if case.differences}
        cases = islice(_distinct(search, layouts), _MOST_TRIES)
    else:
        zero = [vanishing_terms(case) for case in comparison.cases[:6]]
        always_zero = set.intersection(*zero) if zero else set()
        cases = islice(search.spread(always_zero), None)
    trials: list[Trial] = []
    for case in cases:
        trials.append(Trial(case, judge(case)))
        if refutation := trials[-1].refutation:
            reason = f"in the counterexample, {refutation.reason}"
            verdict = replace(refutation, reason=reason, relative_errors=(), useful=())
            return GeneralVerdict(_for_scope(verdict, scope), comparison, trials)
    doubt = _doubt(comparison, search, trials, always_zero)
    verdict = _blank(scope, trials)
    if doubt is None:
        reason = "it is the derived formula, and the truth agrees in each design that was tried"
        verdict = replace(verdict, verdict=CONFIRMED, reason=reason)
    return GeneralVerdict(replace(verdict, reason=doubt or verdict.reason), comparison, trials)


def _distinct(search: Search, layouts: set[Layout]) -> Iterator[Case]:
    seen = set()
    for case in search.counterexamples(layouts):
        if (key := repr((search.scope.keywords(case.point), case.tau, case.n))) not in seen:
            seen.add(key)
            yield case


def _doubt(
    comparison: Comparison, search: Search, trials: list[Trial], always_zero: set[str]
) -> str | None:
    """Why a claim that was not refuted is not confirmed either."""
    if comparison.differs and trials:
        return "it is not the derived formula, but the truth could not tell the two apart"
    if comparison.differs and search.widest_gap:
        return (
            "it is not the derived formula, but no design was found in which the two are more "
            f"than {percent(rounded_up(search.widest_gap))} apart"
        )
    if comparison.differs:
        return "it is not the derived formula, but no design with numbers was found that shows it"
    if comparison.outcome != SAME:
        return f"the algebra could not be compared: {comparison.reason}"
    if not trials:
        return "it is the derived formula, but no design with numbers meets its assumptions"
    undecided = (v for trial in trials for v in trial.verdicts if v.verdict == INCONCLUSIVE)
    if first := next(undecided, None):
        return f"it is the derived formula, but in one design {first.reason}"
    if untested := set.intersection(*(vanishing_terms(t.case) for t in trials)) - always_zero:
        return f"it is the derived formula, but its term {min(untested)} is zero in every design"
    return None


def _blank(scope: Scope, trials: list[Trial]) -> Verdict:
    verdicts = [verdict for trial in trials for verdict in trial.verdicts]
    formula = ClaimFormula(scope.claim, scope.outline)
    term = term_name(scope.outline.terms, formula.indices[0])
    if len(formula.indices) > 1 or (len(scope.layouts) > 1 and scope.claim.term is None):
        term = "all" if formula.shape else "last"
    methods = {verdict.method for verdict in verdicts}
    method = next((each for each in ("simulation", "exact") if each in methods), None)
    blank = Verdict(scope.claim.label, scope.claim.quantity, None, term, (), method=method)
    return _for_scope(blank, scope)


def _for_scope(verdict: Verdict, scope: Scope) -> Verdict:
    tau = float(scope.taus[0]) if len(scope.taus) == 1 else None
    return replace(verdict, tau=tau, n=scope.sizes, useful_from=None, usefulness="")
