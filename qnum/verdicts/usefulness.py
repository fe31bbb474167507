"""A verdict is about the limit. This says whether the formula is of use at a given n."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import isfinite, log

from qsym.claims.verdict import CONFIRMED, Verdict
from qsym.core.rounding import about, percent

USEFUL = 0.1  # of the truth

_SURE = 3  # standard errors, or error bounds
_SMALLEST_N = 50  # unless asked for: exact moments are slow below it
_LARGEST_N = 10**250

# The truth at one n, with its standard error or its error bound.
Point = tuple[float, float]


@dataclass(frozen=True)
class Comparison:
    """One formula beside the truth, as functions of n. Each gives None where it has no value.

    Attributes:
        known: The truth at the sizes that were asked for, and on the ladder.
        limiting: The truth beyond the ladder, from its limit; None if that is not known.
        aligned: The first n from a given size on that has the verdict's {n tau}.
        cheap: The truth at any further n, if it costs little.
        is_exact: Whether the errors are bounds, and not standard errors.
    """

    formula: Callable[[int], float | None]
    known: Mapping[int, Point | None]
    limiting: Callable[[int], float] | None
    aligned: Callable[[float], int]
    cheap: Callable[[int], Point | None] | None = None
    is_exact: bool = False

    def relative_error(self, n: int, truth: Point | None) -> Point | None:
        """(formula − truth)/|truth|, and its own error."""
        formula = self.formula(n)
        if formula is None or truth is None or not isfinite(formula):
            return None
        value, error = truth
        if abs(value) <= _SURE * error:
            return None
        return (formula - value) / abs(value), error * abs(formula) / value / value

    def is_useful(self, n: int, truth: Point | None) -> bool | None:
        """None where the truth is too uncertain to say."""
        formula = self.formula(n)
        if formula is None or truth is None:
            return None
        value, error = truth
        gap, allowed = abs(formula - value), USEFUL * abs(value)
        if gap - _SURE * error > allowed:
            return False
        if formula == 0 and self.is_exact:
            return True  # both are zero, as nearly as the integrals can tell
        return True if gap + error <= allowed else None


def with_usefulness(verdict: Verdict, comparison: Comparison) -> Verdict:
    """Adds how far off the formula is at each n asked for, and from which n it is within 10%."""
    truths = [(n, comparison.known.get(n)) for n in verdict.n]
    errors = [comparison.relative_error(*each) for each in truths]
    useful = tuple(comparison.is_useful(*each) for each in truths)
    known = {n: truth for n, truth in comparison.known.items() if truth is not None}
    start, words = _useful_from(comparison, known)
    parts = [
        _at_n(n, error, is_useful)
        for n, error, is_useful in zip(verdict.n, errors, useful, strict=True)
        if error is not None or is_useful is not None
    ]
    return replace(
        verdict,
        relative_errors=tuple(error and error[0] for error in errors),
        useful=useful,
        useful_from=start,
        usefulness="; ".join([*parts, words]),
        truths=tuple((n, *known[n]) for n in sorted(known) if all(map(isfinite, known[n]))),
    )


def is_limit(verdict: Verdict) -> bool:
    """Whether the claimed coefficient is confirmed, and is itself inside the truth's interval."""
    if verdict.claimed is None or verdict.estimate is None or verdict.verdict != CONFIRMED:
        return False
    return abs(verdict.claimed - verdict.estimate) <= (verdict.half_width or 0.0)


def _at_n(n: int, error: Point | None, is_useful: bool | None) -> str:
    if error is None:
        state = "zero, like the truth" if is_useful else "far from a truth of about zero"
        return f"at n = {n} it is {state}"
    size = percent(abs(error[0]))
    if abs(error[1]) > abs(error[0]) / 10 and abs(error[1]) > 1e-3:
        size += f" (s.e. {percent(abs(error[1]))})"
    return f"at n = {n} it is {'far off, by' if is_useful is False else 'off by'} {size}"


def _useful_from(comparison: Comparison, known: dict[int, Point]) -> tuple[int | None, str]:
    """Goes down from an n beyond any use, until the formula is more than 10% off.

    The truths that it finds on the way are added to `known`.
    """
    unknown = None, "from which n it is within 10% is not known"
    if comparison.limiting is None:
        return unknown
    above: tuple[int, float] | None = None
    for n, error in _errors_from_the_top(comparison, comparison.limiting, known):
        if error <= USEFUL:
            above = n, error
            continue
        if above is None:
            return None, "however large n is, it does not stay within 10%"
        # Between the two sizes, the error is taken to be a power of n.
        step = log(error / USEFUL) / log(error / above[1]) if above[1] and isfinite(error) else 1.0
        start = n * (above[0] / n) ** step
        return _two_digits(start), f"it is within 10% from about n = {about(start)}"
    if above is None:
        return unknown
    return above[0], f"it is within 10% from n = {above[0]:,}, the least n examined"


def _errors_from_the_top(
    comparison: Comparison, limiting: Callable[[int], float], known: dict[int, Point]
) -> Iterator[tuple[int, float]]:
    if not known:
        return
    beyond = [2 * max(known)]
    while beyond[-1] < _LARGEST_N and not 0 < abs(limiting(beyond[-1])) < 1 / _LARGEST_N:
        beyond.append(beyond[-1] * (2 if len(beyond) < 20 else 2**8))
    for n in map(comparison.aligned, reversed(beyond)):
        yield from _error(comparison, n, (limiting(n), 0.0))
    n = max(known)
    while True:
        yield from _error(comparison, n, known[n])
        below = max((m for m in known if m < n), default=0)
        # A thinner comb far up, where only a kink could still put the formula off.
        next_size = comparison.aligned(max(n / (2 if n < 2000 else 4), _SMALLEST_N))
        if comparison.cheap is not None and 1.3 * below < next_size < n:
            truth = comparison.cheap(next_size)
            if truth is not None:
                known[next_size], below = truth, next_size
        if not below:
            return
        n = below


def _error(comparison: Comparison, n: int, truth: Point) -> Iterator[tuple[int, float]]:
    """The size of the relative error; nothing where the truth is too uncertain to give it."""
    error, is_useful = comparison.relative_error(n, truth), comparison.is_useful(n, truth)
    if error is not None and (is_useful is not None or abs(error[1]) < USEFUL / 2):
        yield n, abs(error[0])
    elif is_useful is not None:
        yield n, 0.0 if is_useful else float("inf")
    elif truth == (0.0, 0.0) and comparison.formula(n) == 0:
        yield n, 0.0


def _two_digits(n: float) -> int:
    mantissa, _, exponent = f"{n:.1e}".partition("e")
    return max(int(mantissa.replace(".", "")) * 10 ** int(exponent) // 10, 1)
