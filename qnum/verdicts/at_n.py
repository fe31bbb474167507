"""Sets a claimed bias or MSE beside the truth, as functions of n."""

from collections.abc import Callable, Mapping
from functools import partial

from qnum.moments import Moments
from qnum.verdicts.ladder import Sizes
from qnum.verdicts.usefulness import Comparison, Point, is_limit
from qsym.claims.claim import Index, ReadClaim
from qsym.claims.verdict import Verdict
from qsym.core.errors import ConditionError
from qsym.results.derivation import as_floats

_CHEAP_WORK = 3e8


def comparison(
    verdict: Verdict,
    claim: ReadClaim | None,
    index: Index,
    sizes: Sizes,
    asked: Mapping[int, Moments],
) -> Comparison:
    """`asked` holds the moments at the verdict's own sample sizes."""
    truth, point = sizes.truth, partial(_point, verdict.quantity, index)

    def truth_at(n: int) -> Point | None:
        rank = sizes.rank(n)
        if rank is not None and not 1 <= rank <= n:
            return None
        try:
            if verdict.reps:
                return point(truth.simulated(n, rank, verdict.reps))
            return point(truth.exact(n, rank))
        except ConditionError:
            return None

    known = {n: truth_at(n) for n in verdict.ladder}
    known |= {n: point(moments) for n, moments in asked.items()}
    is_exact = {verdict.method, *(moments.method for moments in asked.values())} <= {"exact", None}
    is_cheap = is_exact and truth.least_work(sizes.like) < _CHEAP_WORK
    return Comparison(
        _formula(verdict, claim, index, sizes),
        known,
        _limiting(verdict, index, sizes, known),
        sizes.aligned,
        truth_at if is_cheap else None,
        is_exact,
    )


def _point(quantity: str, index: Index, moments: Moments) -> Point | None:
    values, errors = getattr(moments, quantity), getattr(moments, f"{quantity}_se")
    at = index[0] if quantity == "bias" else index
    return None if errors is None else (float(values[at]), float(errors[at]))


def _formula(
    verdict: Verdict, claim: ReadClaim | None, index: Index, sizes: Sizes
) -> Callable[[int], float | None]:
    truth = sizes.truth
    found = truth.derivation.at(truth.tau, sizes.like)
    b, m1, m2 = map(as_floats, (found.b, found.m1, found.m2))

    def formula(n: int) -> float | None:
        if claim is not None:
            return claim.value_or_none(truth.tau, n)
        if verdict.quantity == "bias":
            return None if b is None else float(b[index[0], 0]) / n
        return None if m1 is None or m2 is None else (float(m1[index]) + float(m2[index]) / n) / n

    return formula


def _limiting(
    verdict: Verdict, index: Index, sizes: Sizes, known: Mapping[int, Point | None]
) -> Callable[[int], float] | None:
    """The truth as (c₁ + c₂/n)/n, with c₁ its limit and c₂ from the top rung."""
    found = {n: point for n, point in known.items() if point is not None}
    if not found:
        return None
    top, estimate = max(found), verdict.estimate
    value, error = found[top]
    if verdict.quantity == "mse" and verdict.coefficient == "m2" and verdict.ladder:
        if estimate is None and verdict.method != "exact":
            return None
        first = float(sizes.truth.m1[index])
    elif is_limit(verdict):
        first = verdict.claimed or 0.0
    elif estimate is not None and (verdict.half_width or 0.0) < abs(estimate) / 5:
        first = estimate
    else:
        return None
    is_seen = abs(top * value - first) > 3 * top * error
    second = top * (top * value - first) if is_seen else 0.0
    return lambda n: (first + second / n) / n
