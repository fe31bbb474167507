"""Which moments the estimator has at a given n."""

from dataclasses import dataclass
from math import ceil, inf

import numpy as np
import sympy as sp

from qsym.core.symbols import U, real_number, vectorised
from qsym.lattice.kinds import Lattice, groups, lattice_of
from qsym.model.design import Design
from qsym.model.scores import Score
from qsym.moments.error_factors import growth


@dataclass(frozen=True)
class TailIndex:
    """The estimator has moments of order below `index`.

    `rare` is a lower index that holds strictly, but only through samples so unusual (one row
    with nearly all the leverage) that no simulation meets them.
    """

    index: float = inf
    cause: str = ""
    rare: float = inf
    rare_cause: str = "one row has enough leverage to pass on the error's heavy tail"

    def missing(self, order: int, n: int) -> str | None:
        if self.index > order:
            return None
        moment = {1: "mean", 2: "variance"}.get(order, f"moment of order {order}")
        return f"the estimator has no finite {moment} at n = {n}: {self.cause}"

    @property
    def caveat(self) -> str | None:
        if not self.rare <= 2 < self.index:
            return None
        return (
            f"Strictly, the estimator has no finite {'mean' if self.rare <= 1 else 'variance'}: "
            f"in very rare samples {self.rare_cause}. The figures describe the other samples."
        )


def tail_index(design: Design, tau: sp.Rational | None, n: int, rank: int | None) -> TailIndex:
    """The least of the indices that the error's tails and nearly collinear samples allow."""
    if design.iv and design.iv.box:
        return TailIndex()
    candidates = [_from_error(design, design.score.at(tau), n, rank), _from_regressors(design, n)]
    least = min(candidates, key=lambda candidate: candidate.index)
    if design.regressors.laws and (design.iv or design.has_instruments):
        return TailIndex(
            least.index, least.cause, 1, "the moments are nearest to zero arbitrarily far away"
        )
    return TailIndex(least.index, least.cause, candidates[0].rare)


def _from_error(design: Design, score: Score, n: int, rank: int | None) -> TailIndex:
    tails = [real_number(index) or inf for index in design.error.shape.tails or (sp.oo, sp.oo)]
    if min(tails) == inf or score.parameters or score.uses_tau or not score.is_monotone:
        return TailIndex()
    cause = f"{design.error.text} has moments only below order {min(tails):g}"
    if any(growth(score.psi, sign) > 0 for sign in (-1, 1)):
        return TailIndex(min(tails), cause)
    cause += ", and too few rows lie beyond the fit"
    if lattice_of(design) is Lattice.GROUPS and groups(design)[0].share == 1:
        first, weight = (rank, 0) if rank else design.sample_quantile.place(n, score.level)
        last = first + 1 if weight else first
        return TailIndex(min(tails[0] * first, tails[1] * (n + 1 - last)), cause)
    # A bounded score follows the outliers once they outweigh the other rows near one coefficient.
    low, high = vectorised(score.psi.expression(), U)(np.array([-1e12, 1e12]))
    shares = np.nan_to_num([high / (high - low), low / (low - high)], nan=0.5)
    index = min(
        t * max(ceil(n * s / design.k - 1e-9), 1) for t, s in zip(tails, shares, strict=True)
    )
    random_rows = bool(design.regressors.laws)
    return TailIndex(index, cause, min(tails) if random_rows else inf)


def _from_regressors(design: Design, n: int) -> TailIndex:
    laws = [law for law in design.regressors.laws.values() if not law.shape.discrete]
    if not laws or design.scale != 1 or design.parameters or design.has_instruments:
        return TailIndex()
    cause = "samples with nearly collinear regressors are too likely"
    if design.k > 1:
        return TailIndex(n - design.k + 1, cause)
    law = design.regressors.laws.get(design.columns[0])
    if law is None or law.shape.tails is None:
        return TailIndex()
    # P(|x| < r) falls like r^a, and all n rows must be that small.
    radii = float(law.scale) * law.shape.spread * np.array([1e-4, 1e-6])
    mass = law.shape.cdf(law.standardise(radii)) - law.shape.cdf(law.standardise(-radii))
    if not mass[1] > 0:
        return TailIndex()
    return TailIndex(n * round(float(np.log10(mass[0] / mass[1])) / 2, 2), cause)
