"""What is asked about b and m2 at one tau, for any model that has the expansion."""

from collections.abc import Mapping, Sequence
from itertools import combinations

from qnum.models.base import Request
from qnum.moments import Moments
from qnum.simulation.linear import DEFAULT_REPS
from qnum.verdicts.at_n import comparison
from qnum.verdicts.ladder import Ladder, Sizes
from qnum.verdicts.posing import outside_assumptions, pose
from qnum.verdicts.truth import Truth
from qnum.verdicts.usefulness import Comparison
from qsym.claims.claim import Claim, Index, ReadClaim, term_name
from qsym.claims.verdict import DERIVED, Verdict

_TABLE_SHARE = 0.1  # of the budget, for the truth at each n that was asked for
_RUNGS = 4  # of an exact ladder, which mostly climbs once
_ROW_WORK = 40  # to draw and fit one simulated row, in the units of `least_work`

# A claim, or None for the derivation's own; its quantity; and the entry that it is about.
Subject = tuple[ReadClaim | None, str, Index]


def own_subjects(k: int, quantities: Sequence[str], off_diagonal: bool) -> list[Subject]:
    """The derivation's own results."""
    subjects: list[Subject] = [(None, q, (j, j)) for j in range(k) for q in quantities]
    if off_diagonal:
        subjects += [(None, "mse", pair) for pair in combinations(range(k), 2)]
    return subjects


class ExpansionCell:
    """Its sizes differ by multiples of `step`."""

    def __init__(
        self, truth: Truth, sizes: list[int], step: int, subjects: list[Subject], request: Request
    ) -> None:
        self.tau, self.sizes = truth.tau, sizes
        self._truth, self._step, self._subjects, self._request = truth, step, subjects, request
        self.asked = []
        derivation, tau = truth.derivation, truth.tau
        for claim, quantity, index in subjects:
            term = term_name(derivation.design.terms, index)
            name = claim.claim.label if claim else DERIVED
            blank = Verdict(name, quantity, tau and float(tau), term, tuple(sizes))
            if claim and (broken := self._unmet(claim.claim)):
                self.asked.append(outside_assumptions(blank, broken))
            else:
                self.asked.append(pose(blank, derivation, tau, claim, index, request.tolerance))

    def _unmet(self, claim: Claim) -> list[str]:
        """Those of its assumptions that the design breaks."""
        return []

    def exact_work(self) -> float:
        return (_RUNGS + len(self.sizes)) * self._truth.least_work(max(self.sizes)) / _ROW_WORK

    def ladder(self, exact: bool) -> Ladder:
        return Ladder(self._truth, self.sizes[0], self._step, exact)

    def truth(self, n: int, exact: bool, ladder_reps: int) -> Moments:
        rank = self._truth.rank(n, n)
        if exact:
            return self._truth.exact(n, rank)
        affordable = max(int(_TABLE_SHARE * self._request.budget / n), 100)
        reps = self._request.reps or min(max(ladder_reps, DEFAULT_REPS), affordable)
        return self._truth.simulated(n, rank, reps)

    def comparison(self, i: int, found: Verdict, at_n: Mapping[int, Moments]) -> Comparison:
        claim, _, index = self._subjects[i]
        return comparison(found, claim, index, Sizes(self._truth, self.sizes[0], self._step), at_n)
