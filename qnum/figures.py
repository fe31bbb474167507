"""The named figures of a design at one tau and n, such as a paper's tables report."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from math import nan, sqrt
from typing import Any

import numpy as np
import sympy as sp

from qnum.exact.moments import exact_moments
from qnum.moments import Moments
from qnum.problem import derivation_of
from qnum.simulation import run as linear
from qnum.simulation.corrected import Corrected
from qnum.simulation.expansion_terms import Statistics, component_statistics
from qnum.simulation.runner import Runner
from qnum.two_stage import run as two_stage
from qnum.two_stage.samples import TwoStageDesign
from qsym.model.design import Design
from qsym.moments.population import Population
from qsym.results.derivation import as_floats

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


def _entry(array: Any, j: int) -> float:
    return nan if array is None else float(array[(min(j, len(array) - 1),) * array.ndim])


def _plain(moments: Moments, name: str, j: int) -> Figure:
    """A further statistic, whose mean was taken without controls."""
    mean, se = (_entry(each, j) for each in moments.extras.get(name, (None, None)))
    return Figure(mean, se, se * sqrt(moments.reps))


def _raw_squares(population: Population) -> Statistics:
    return lambda sample, estimates: {"square": estimates.coef**2}


def _simulated(moments: Moments, j: int) -> Figures:
    """What the two kinds of design share."""
    bias, mse = _entry(moments.bias, j), _entry(moments.mse, j)
    sd = sqrt(max(mse - bias**2, 0.0))
    plain = _plain(moments, "square" if "square" in moments.extras else "bias^2", j)
    square = Figure(mse, _entry(moments.mse_se, j), plain.spread)
    return {
        "bias": Figure(bias, _entry(moments.bias_se, j), sd),
        "mse": square,
        "rmse": square.root(),
        # Its error is taken as that of the root MSE; the plain one exists under heavier tails.
        "sd": Figure(mse - bias**2, plain.se, plain.spread).root(),
    }


def linear_figures(
    design: Design,
    tau: sp.Rational | None,
    n: int,
    names: Collection[str],
    reps: int | None,
    seed: int,
    inference: Mapping[str, Any],
) -> list[Figures]:
    """For each coefficient, at least those of `names` that the design has."""
    found: list[Figures] = [{} for _ in design.terms]
    if not {*names}.isdisjoint(DERIVED):
        derived = derivation_of(design).at(tau, n)
        for name in ("b", "m1", "m2"):
            values = as_floats(getattr(derived, name))
            for j, own in enumerate(found):
                own[name] = Figure(nan if values is None else values[j, 0 if name == "b" else j])
    if not {*names}.isdisjoint(EXACT):
        exact = exact_moments(design, tau, n)
        for j, own in enumerate(found):
            own["exact_bias"] = Figure(_entry(exact.bias, j), _entry(exact.bias_se, j))
            own["exact_mse"] = Figure(_entry(exact.mse, j), _entry(exact.mse_se, j))
    if {*names}.isdisjoint(SIMULATED):
        return found
    extras: list[linear.Extra] = [(_raw_squares, {})]
    if "stepped_bias" in names:
        extras.append((component_statistics, {}))
    if not {*names}.isdisjoint(WITH_CORRECTION):
        extras.append((Corrected, {"tau": float(tau or 0.5), "correction": None, **inference}))
    run = linear.new_run(design, tau, n, seed, design.rank, extras)
    moments = run.moments(reps or linear.DEFAULT_REPS, Runner())
    for j, own in enumerate(found):
        own |= _simulated(moments, j)
        for name, source in (("stepped_bias", "symmetric"), ("corrected_bias", "corrected_bias")):
            mean = _plain(moments, source, j)
            own[name] = Figure(mean.value, mean.se, own["bias"].spread)
        own["corrected_rmse"] = _plain(moments, "corrected_mse", j).root()
        own["coverage"] = _plain(moments, "raw_coverage", j)
        own["corrected_coverage"] = _plain(moments, "corrected_coverage", j)
    return found


def two_stage_figures(
    design: TwoStageDesign,
    tau: float,
    n: int,
    names: Collection[str],
    reps: int | None,
    seed: int,
    draws: int,
) -> list[Figures]:
    found: list[Figures] = [{"truth": Figure(float(value))} for value in design.truth(tau)]
    if {*names} & {*DERIVED} - {"truth"}:
        limits = design.limits(tau)
        for j, own in enumerate(found):
            values = {"limit_bias": limits.bias[j], "m1": limits.variance[j]} | limits.figures
            own |= {name: Figure(float(value)) for name, value in values.items()}
    if {*names}.isdisjoint(SIMULATED):
        return found
    run = two_stage.new_run(design, tau, n, seed, draws)
    with np.errstate(all="ignore"):
        moments = run.moments(reps or two_stage.DEFAULT_REPS, Runner())
    for j, own in enumerate(found):
        own |= _simulated(moments, j)
        own["sd"], own["q_mean"] = _plain(moments, "variance", j).root(n), _plain(moments, "q", j)
        own["q_sd"] = _plain(moments, "q_variance", j).root()
        own["bootstrap_sd"] = _plain(moments, "bootstrap_variance", j).root()
    return found
