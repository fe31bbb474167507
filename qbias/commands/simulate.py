"""simulate: from a study to its simulated bias and MSE."""

from concurrent.futures import Executor
from functools import partial
from itertools import product
from pathlib import Path
from typing import Unpack

from qbias.commands.derive import new_result
from qbias.commands.quantile_types import for_each_type
from qbias.results import records
from qbias.results.report import Report
from qbias.results.study import Row
from qbias.runtime.runners import runner_for
from qbias.study.keywords import SimulateOptions, taking
from qbias.study.reading import read_bandwidths
from qbias.study.settings import AnyDesign, Study, load_study
from qnum.models import simulation
from qnum.moments import Moments
from qnum.problem import derivation_of
from qnum.simulation.runner import Progress
from qsym import Design, InputError
from qsym.core.errors import option
from qsym.equations.system import System
from qsym.two_stage.reading import TwoStageDesign


@taking(SimulateOptions, Study)
def simulate(
    study: str | Path | Design | None = None,
    *,
    workers: int | Executor | None = None,
    scheduler: str | None = None,
    checkpoint: str | Path | None = None,
    progress: Progress | None = None,
    **options: Unpack[SimulateOptions],
) -> Report:
    """The exact estimator's bias E(β̂ − β) and MSE E(β̂ − β)², by simulation with controls.

    `workers` is a number of threads or a `concurrent.futures` executor, `scheduler` the address of
    a Dask cluster, and `checkpoint` a folder to go on from. None of them changes the result.

    >>> row = simulate(error="normal(0, 1)", tau=0.5, n=11, reps=20_000).rows[0]
    >>> abs(row["mse"] - 0.137162) < 4 * row["mse_se"]
    True
    """
    run = partial(_simulate, workers=workers, scheduler=scheduler, progress=progress)
    return for_each_type(load_study(study, options), run, checkpoint)


def _simulate(
    settings: Study,
    checkpoint: str | Path | None,
    *,
    workers: int | Executor | None,
    scheduler: str | None,
    progress: Progress | None,
) -> Report:
    taus, design = settings.taus(), settings.design()
    sizes = settings.sizes(design)
    design.require_numbers("simulate")
    if not sizes:
        raise InputError(f"simulate needs n, as in {option('n', 100)}")
    measures = settings.model_dump(include={"components", "correction", "se", "level", "draws"})
    measures["bandwidths"] = read_bandwidths(settings.bandwidths)
    with runner_for(design, settings.seed, workers, scheduler, checkpoint, progress) as runner:
        found = {
            (tau, n): simulation.simulate(
                design, tau, n, reps=settings.reps, seed=settings.seed, workers=runner, **measures
            )
            for tau, n in product(taus, sizes)
        }
    rows = [row for (tau, _), each in found.items() for row in _rows(design, settings, tau, each)]
    result = new_result("simulate", settings, design).having(seed=settings.seed, rows=rows)
    if not isinstance(design, TwoStageDesign):
        matrices = [records.simulated_matrices(tau, each) for (tau, _), each in found.items()]
        result = result.having(matrices=matrices)
    return Report(result)


def _rows(
    design: AnyDesign,
    study: Study,
    tau: records.Tau,
    moments: Moments,
) -> list[Row]:
    def blank(terms: tuple[str, ...]) -> list[Row]:
        return [Row(tau=records.tau_value(tau), n=moments.n, term=t, notes=[]) for t in terms]

    if isinstance(design, Design):
        rows = blank(design.terms)
    elif isinstance(design, System):
        rows = records.with_roots(blank(design.terms), derivation_of(design), tau)
    else:
        rows = records.limit_rows(design, tau, moments.n, "simulate")
    rows = [records.with_moments(row, moments, j) for j, row in enumerate(rows)]
    if isinstance(design, Design) and study.components and moments.extras:
        rows = records.with_components(rows, derivation_of(design), tau, moments=moments)
    if study.correction:
        rows = [records.with_performance(row, moments, j) for j, row in enumerate(rows)]
    return rows
