"""The sample sizes at which the truth is found, and the limits that they give."""

from dataclasses import replace
from math import ceil

import numpy as np

from qnum.moments import Moments
from qnum.simulation.linear import MAX_CELLS
from qnum.verdicts.extrapolation import Limit, extrapolate
from qnum.verdicts.questions import Question
from qnum.verdicts.truth import Truth
from qsym.core.errors import ConditionError
from qsym.core.rounding import about
from qsym.core.symbols import Floats

_EXACT_HEAD_START = 8
_HIGHEST_EXACT_RUNG = 1e13
_BENDS_MARGIN = 2  # their effect is known only to first order
_M1_ROUNDING = 1e-14


class Sizes:
    """The sample sizes that share their limits with `like`."""

    def __init__(self, truth: Truth, like: int, step: int) -> None:
        self.truth, self.design, self.like, self.step = truth, truth.derivation.design, like, step

    def aligned(self, size: float) -> int:
        """The first of them from `size` on."""
        return self.like - (self.like - ceil(size)) // self.step * self.step

    def rank(self, n: int) -> int | None:
        return self.truth.rank(n, self.like)


class Ladder(Sizes):
    """Three rungs n, 2n and 4n, each moved up to the lattice position of `like`.

    `held_back` says why the first rung is as high as it is, if the design is an awkward one.
    """

    first_reps = 20_000

    def __init__(self, truth: Truth, like: int, step: int, exact: bool) -> None:
        super().__init__(truth, like, truth.even_step(step))
        self.exact, first = exact, truth.first_rung()
        needed, cause = truth.onset
        self.held_back = None
        if needed > first:
            self.held_back = f"the limit sets in only beyond n = {about(needed)}, since {cause}"
        self.sizes = [self.aligned(max(first, needed) * (_EXACT_HEAD_START if exact else 1))]
        self._grow()
        self._grow()

    def _grow(self) -> None:
        last = self.sizes[-1]
        self.sizes.append(self.aligned(max(2 * last - self.step / 2, 1.5 * last)))

    def _is_within_reach(self, n: int) -> bool:
        return n <= _HIGHEST_EXACT_RUNG if self.exact else n * self.design.k <= MAX_CELLS

    def climb(self) -> bool:
        if not self._is_within_reach(2 * self.sizes[-1]):
            return False
        self._grow()
        del self.sizes[0]
        return True

    def rungs(self, reps: int) -> list[Moments]:
        if not self._is_within_reach(self.sizes[-1]):
            job = "for exact moments" if self.exact else "to simulate"
            cause = f"; {self.held_back}" if self.held_back else ""
            raise ConditionError(f"the samples needed are too large {job}{cause}")
        if self.exact:
            return [self.truth.exact(n, self.rank(n)) for n in self.sizes]
        return [self.truth.simulated(n, self.rank(n), reps) for n in self.sizes]

    def limit(self, rungs: list[Moments], question: Question) -> Limit | None:
        """b from n × bias, m1 from n × MSE, or m2 from n² × (MSE − m1/n).

        None if a rung has no usable figure.
        """
        coefficient, index = question.coefficient, question.index
        quantity = "bias" if coefficient == "b" else "mse"
        at = index[0] if coefficient == "b" else index
        figures = [(getattr(rung, quantity), getattr(rung, f"{quantity}_se")) for rung in rungs]
        if any(error is None for _, error in figures):
            return None
        n = np.array([rung.n for rung in rungs], dtype=float)
        values, errors = n * np.array([(value[at], error[at]) for value, error in figures]).T
        if coefficient == "m2":
            m1 = self.truth.m1[at]
            values, errors = n * (values - m1), n * (errors + _M1_ROUNDING * abs(m1) * self.exact)
        se, bounds = (0 * n, errors) if self.exact else (errors, 0 * n)
        if coefficient == "m1":
            return self._with_bends(extrapolate(n, values, se, bounds, 0.5), question, n, se)
        rate, unsettled = self.truth.convergence(quantity, self.sizes)
        limit = extrapolate(n, values, se, bounds, min(rate, self.truth.rate(coefficient)))
        if unsettled > 0:
            # The ladder can look flat by chance, so allow for that share of the terms' gross size.
            extra = unsettled * self.truth.gross_size(coefficient, at)
            limit = replace(limit, allowance=limit.allowance + extra, bends=True)
        return self._with_bends(limit, question, n, se)

    def _with_bends(self, limit: Limit, question: Question, n: Floats, se: Floats) -> Limit:
        if self.truth.bends is None:
            return limit
        error, hidden = self.truth.bends.errors(question.coefficient, question.index, n, se)
        # For a smooth density other terms cancel most of the error. A simulation cannot afford to
        # climb away from all of it, as exact moments can.
        extra = _BENDS_MARGIN * (error if self.exact else hidden)
        unreached = limit.unreached
        if _BENDS_MARGIN * error > max(question.size, abs(limit.estimate)) / 4:
            unreached = "the error's density bends too much within the estimator's spread"
        return replace(
            limit,
            allowance=limit.allowance + extra,
            bends=limit.bends or extra > question.size / 100,
            unreached=unreached,
        )
