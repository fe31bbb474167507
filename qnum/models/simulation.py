"""Finds a design's model, and simulates it."""

from collections.abc import Sequence

from qnum.models.base import Measures, Model
from qnum.models.equations import SystemModel
from qnum.models.linear import LinearModel
from qnum.models.two_stage import TwoStageModel
from qnum.moments import Moments
from qnum.parallel.workers import Workers
from qnum.problem import derivation_of
from qnum.simulation.run import check_settings
from qnum.simulation.runner import Progress, Runner
from qsym.equations.derivation import AnyDerivation, SystemDerivation
from qsym.equations.system import System
from qsym.model.design import Design
from qsym.results.derivation import Derivation
from qsym.two_stage.reading import TwoStageDesign


def model_of(design: Design | System | AnyDerivation | TwoStageDesign, measures: Measures) -> Model:
    if isinstance(design, Design | System):
        design = derivation_of(design)
    if isinstance(design, SystemDerivation):
        return SystemModel(design)
    if isinstance(design, Derivation):
        return LinearModel(design, measures)
    return TwoStageModel(design, measures)


def simulate(
    design: Design | System | TwoStageDesign,
    tau: object,
    n: int,
    *,
    reps: int | None = None,
    seed: int = 0,
    workers: Workers | Runner | None = None,
    progress: Progress | None = None,
    components: bool = False,
    correction: str | None = None,
    se: str | None = None,
    level: float | None = None,
    draws: int | None = None,
    bandwidths: Sequence[float] | None = None,
) -> Moments:
    """E(β̂ − β) and E(β̂ − β)(β̂ − β)′ from the exact estimator on `reps` samples of size n.

    Args:
        reps: By default 200,000.
        workers: A number of threads (by default, every core) or a `concurrent.futures` executor.
            The result depends on the seed, and not on them.
        components: Put the sample moments' parts of FGW's bias formula into `extras`.
        correction: Put the bias, MSE, mean absolute error and coverage before and after this
            correction into `extras`. "default" is the one that `fit` uses.
        se, level, draws, bandwidths: For the correction and the intervals, as in `fit`.

    >>> from qsym import read_design
    >>> moments = simulate(read_design("uniform(0, 1)"), 0.25, 9, reps=20_000)
    >>> bool(abs(moments.bias[0] - (3 / 10 - 0.25)) < 4 * moments.bias_se[0])
    True
    """
    check_settings(reps, seed)
    model = model_of(design, Measures(components, correction, se, level, draws, bandwidths))
    tau, runner = model.checked_tau(tau, [n], "simulate"), Runner.of(workers, progress)
    return model.simulate(tau, n, reps or model.default_reps, seed, runner)
