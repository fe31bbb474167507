"""What the two-stage designs share."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import log_ndtr

from qsym.core.errors import InputError, quoted, suggestion
from qsym.core.portable import Portable
from qsym.core.reader import read_number
from qsym.core.symbols import Floats
from qsym.laws.discrete import AnyShape
from qsym.laws.reading import read_law
from qsym.laws.shape import Law

_SMALLEST_N, LARGEST_N = 20, 10**6


class TwoStage(Portable):
    """Answers what the commands ask of any design."""

    error: Law
    notes = ()

    @property
    def laws(self) -> list[Law]:
        return [self.error]

    def require_numbers(self, job: str) -> None:
        """`read_error` has seen to that."""

    def check_n(self, n: int) -> None:
        if not _SMALLEST_N <= n <= LARGEST_N:
            raise InputError(
                f"in a two-stage design n must be from {_SMALLEST_N} to {LARGEST_N:,}, not {n}"
            )


@dataclass(frozen=True)
class Limits:
    """What an estimator tends to at one tau.

    Attributes:
        truth: The true coefficients.
        bias: The probability limit less the truth.
        variance: The limit of n × variance for each coefficient; NaN where it is not derived.
        figures: Further named numbers, such as the optimal weight.
        published: A paper's own bias and variance, where they differ from the derived ones.
    """

    truth: Floats
    bias: Floats
    variance: Floats
    figures: dict[str, float] = field(default_factory=dict)
    published: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def read_settings(
    given: Mapping[str, Any], ranges: Mapping[str, tuple[float, float]]
) -> dict[str, float]:
    """The design's own parameters among `given`, each checked against its range."""
    found = {name: float(read_number(given[name], name)) for name in given if name in ranges}
    for name, value in found.items():
        low, high = ranges[name]
        if not low <= value <= high:
            raise InputError(f"{name} must lie between {low:g} and {high:g}, not {value:g}")
    return found


def read_error(source: Any, given: Mapping[str, Any], own: Mapping[str, Any]) -> Law:
    """A continuous law, with numbers for its parameters from what is not the design's `own`."""
    others = {name: read_number(value, name) for name, value in given.items() if name not in own}
    law = read_law("normal(0, 1)" if source is None else source, others, "the error")
    for name in others:
        if name not in law.text:
            raise InputError(f"the design has no parameter {quoted(name)}{suggestion(name, own)}")
    if law.parameters or law.shape.discrete or isinstance(law.shape, AnyShape):
        raise InputError(
            f"this design needs a continuous error law with numbers, not {quoted(law.text)}"
        )
    return law


def at_score(law: Law, scores: Floats) -> Floats:
    """The law's quantile at a probit."""
    return law.place(law.shape.at_logit(log_ndtr(scores) - log_ndtr(-scores)))


def quantile(law: Law, level: float) -> float:
    return float(law.place(law.shape.ppf(np.array([level])))[0])


def density(law: Law, x: float) -> float:
    return float(law.shape.pdf(law.standardise(np.array([x])))[0]) / float(law.scale)
