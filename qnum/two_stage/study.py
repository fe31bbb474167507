"""Simulates a two-stage design, and judges claims about its limits."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qnum.moments import Moments
from qnum.simulation.chunks import Chunks, Progress, Tallies, generator, summary
from qnum.simulation.tally import Tally
from qnum.two_stage.samples import TwoStageDesign, estimates
from qnum.verdicts.extrapolation import extrapolate
from qnum.verdicts.questions import DERIVED, INCONCLUSIVE, Question, Verdict
from qnum.verdicts.sequential import MOST_LOOKS, Effort, answer
from qsym.errors import ConditionError, InputError
from qsym.symbols import Floats
from qsym.two_stage import kim_muller, lamarche

DEFAULT_REPS = 2000
DEFAULT_BUDGET = 1e8

_CHUNK_ROWS = 2**16
_PROBITS_AT_ONCE = 10  # they are fitted one by one, so a larger chunk gains nothing
_SMALLEST_N, _LARGEST_N, _SMALLEST_RUNG = 20, 10**6, 500
_FIRST_REPS = 1000


def check_n(n: int) -> None:
    if not _SMALLEST_N <= n <= _LARGEST_N:
        raise InputError(
            f"in a two-stage design n must be from {_SMALLEST_N} to {_LARGEST_N:,}, not {n}"
        )


class TwoStageRun:
    """Its moments' `extras` hold n × `variance`, and `q` and `q_square` if q is estimated."""

    def __init__(self, design: TwoStageDesign, tau: float, n: int, seed: int) -> None:
        check_n(n)
        self.design, self.tau, self.n, self.seed = design, tau, n, seed
        is_lamarche = isinstance(design, lamarche.Lamarche)
        self._truth = (
            design.truth(tau) if isinstance(design, lamarche.Lamarche) else kim_muller.TRUTH
        )
        self._centre: Floats = np.zeros(3)
        with suppress(ConditionError):
            self._centre = design.limits(tau).bias  # only to keep the variance's digits
        self._size = max(1, min(_CHUNK_ROWS // n, _PROBITS_AT_ONCE if is_lamarche else 1024))
        self._chunks = Chunks(self._tally, self._size, f"tau = {tau:g}, n = {n}")

    def _tally(self, job: tuple[int, int]) -> Tallies:
        index, reps = job
        with np.errstate(all="ignore"):
            found = estimates(
                self.design, self.tau, generator(self.seed, self.n, index), self._size, self.n
            )
        errors = found.pop("coef")[:reps] - self._truth
        solved, (a, b) = np.isfinite(errors.sum(axis=1)), np.triu_indices(3)
        values = {
            "bias": errors,
            "mse": errors[:, a] * errors[:, b],
            "variance": self.n * (errors - self._centre) ** 2,
        }
        values |= {
            name: q[:reps] ** power
            for q in found.values()
            for name, power in (("q", 1), ("q_square", 2))
        }
        return {name: Tally.of(each, [], solved) for name, each in values.items()}

    def moments(self, reps: int, workers: int, progress: Progress | None) -> Moments:
        found = summary(self.n, self._chunks.total(reps, workers, progress))
        if found.bias is None:
            return found
        about_centre, se = found.extras["variance"]
        variance = about_centre - self.n * (found.bias - self._centre) ** 2
        return replace(found, extras=found.extras | {"variance": (variance, se)})


Claim = tuple[str, str, int, float]  # who claims, "limit" or "variance", of which term, and what


def claims_of(design: TwoStageDesign, tau: float) -> list[Claim]:
    """The derived limits, and any published ones."""
    limits = design.limits(tau)
    return [
        (source, quantity, j, float(value))
        for source, figures in {DERIVED: (limits.bias, limits.variance), **limits.published}.items()
        for quantity, values in zip(("limit", "variance"), figures, strict=True)
        for j, value in enumerate(values)
        if np.isfinite(value)
    ]


def judge(
    design: TwoStageDesign, tau: float, sizes: Sequence[int], claims: list[Claim], tolerance: float,
    effort: Effort, seed: int, workers: int, progress: Progress | None,
) -> list[Verdict]:  # fmt: skip
    """Extrapolates bias and n × variance over three rungs that end at the largest n.

    A variance stands within `tolerance` of its size. So does a limit's bias, or within twice
    `tolerance` standard errors at the top rung if that is more: less could never matter there.
    """
    first = max(max(sizes) // 4, _SMALLEST_RUNG)
    runs = [TwoStageRun(design, tau, first * 2**j, seed) for j in range(3)]
    n = np.array([run.n for run in runs], dtype=float)
    verdicts = [
        Verdict(who, quantity, tau, design.terms[j], tuple(sizes)) for who, quantity, j, _ in claims
    ]
    is_slow = abs(design.limits(tau).figures.get("q", 1)) < 0.2
    reps = effort.reps or max(min(_FIRST_REPS, int(effort.budget / n.sum())), 2)
    for _ in range(MOST_LOOKS):
        rungs = [run.moments(reps, workers, progress) for run in runs]
        if any(rung.bias is None for rung in rungs):
            return [replace(verdict, reason=" ".join(rungs[0].notes)) for verdict in verdicts]
        for i, (_, quantity, j, value) in enumerate(claims):
            figures = [
                (r.bias, r.bias_se) if quantity == "limit" else r.extras["variance"] for r in rungs
            ]
            means, errors = np.array(figures)[..., j].T
            floor = 2 * np.sqrt(rungs[-1].extras["variance"][0][j] / n[-1]) * (quantity == "limit")
            question = Question(quantity, (j, j), value, float(tolerance * max(abs(value), floor)))
            limit = extrapolate(n, means, errors, 0 * n, 0.5 if is_slow else 1.0)
            judged = replace(verdicts[i], **answer(question, limit, rungs, effort.z, reps))  # type: ignore[arg-type]
            if judged.verdict != INCONCLUSIVE or verdicts[i].verdict == INCONCLUSIVE:
                verdicts[i] = judged
        more = min(int(1.6 * reps), int(effort.budget / n.sum()))
        if effort.reps or more < 1.05 * reps or all(v.verdict != INCONCLUSIVE for v in verdicts):
            break
        reps = more
    return verdicts
