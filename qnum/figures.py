"""The named figures of a design at one tau and n, such as a paper's tables report."""

from dataclasses import dataclass
from math import nan, sqrt
from typing import Any

from qnum.moments import Moments
from qsym.results.derivation import Coefficients, as_floats

DERIVED = ("b", "m1", "m2", "truth", "limit_bias", "q_optimal", "first_stage_limit")
EXACT = ("exact_bias", "exact_mse")
WITH_CORRECTION = ("corrected_bias", "corrected_rmse", "coverage", "corrected_coverage")
SIMULATED = (
    *("bias", "mse", "rmse", "sd", "stepped_bias", "q_mean", "q_sd", "bootstrap_sd"),
    *WITH_CORRECTION,
)


@dataclass(frozen=True)
class Figure:
    """NaN if it does not exist.

    Attributes:
        se: A standard error, or a bound on a numerical error.
        spread: The standard error that a plain simulation of one replication would have.
    """

    value: float = nan
    se: float = 0.0
    spread: float = 0.0

    def root(self, unit: float = 1.0) -> "Figure":
        value = sqrt(self.value / unit) if self.value > 0 else nan
        return Figure(value, *(each / unit / (2 * value) for each in (self.se, self.spread)))


Figures = dict[str, Figure]


def entry(array: Any, j: int) -> float:
    return nan if array is None else float(array[(min(j, len(array) - 1),) * array.ndim])


def derived_figures(derived: Coefficients, k: int) -> list[Figures]:
    """b, m1 and m2 of each coefficient."""
    values = {name: as_floats(getattr(derived, name)) for name in ("b", "m1", "m2")}
    return [
        {q: Figure(nan if v is None else v[j, 0 if q == "b" else j]) for q, v in values.items()}
        for j in range(k)
    ]


def plain_mean(moments: Moments, name: str, j: int) -> Figure:
    """A further statistic, whose mean was taken without controls."""
    mean, se = (entry(each, j) for each in moments.extras.get(name, (None, None)))
    return Figure(mean, se, se * sqrt(moments.reps))


def simulated_figures(moments: Moments, squares: str, j: int) -> Figures:
    """What all models have. `squares` names the squared error among the further statistics."""
    bias, mse = entry(moments.bias, j), entry(moments.mse, j)
    sd = sqrt(max(mse - bias**2, 0.0))
    plain = plain_mean(moments, squares, j)
    square = Figure(mse, entry(moments.mse_se, j), plain.spread)
    return {
        "bias": Figure(bias, entry(moments.bias_se, j), sd),
        "mse": square,
        "rmse": square.root(),
        # Its error is taken as that of the root MSE; the plain one exists under heavier tails.
        "sd": Figure(mse - bias**2, plain.se, plain.spread).root(),
    }
