"""How a study's simulations run: on which workers, and with which checkpoint."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

from qbias.runtime.checkpoint import kept_in
from qbias.runtime.cluster import workers_from
from qbias.study.settings import AnyDesign
from qnum.parallel.workers import Workers
from qnum.simulation.runner import Progress, Runner
from qsym import Design
from qsym.core.portable import arguments_of

_LEVELS = np.array([0.011, 0.213, 0.517, 0.819, 0.993])


@contextmanager
def runner_for(
    design: AnyDesign,
    seed: int,
    workers: Workers | None,
    scheduler: str | None,
    checkpoint: str | Path | None,
    progress: Progress | None,
) -> Iterator[Runner]:
    with (
        kept_in(checkpoint, checkpoint and _identity(design, seed)) as store,
        workers_from(workers, scheduler) as chosen,
    ):
        yield Runner(chosen, progress, store)


def _identity(design: AnyDesign, seed: int) -> list[Any]:
    """The call that made the design, and the seed. A run's own key adds tau, n and any correction.

    Defaults are left out, so that a new keyword orphans no checkpoint. A SciPy law has no text, so
    some quantiles of each law count too.
    """
    call = arguments_of(design)
    if seed:
        call["seed"] = seed
    values = call.pop("values", {}) | call.pop("correlation", {})
    rows = design.regressors.rows.values() if isinstance(design, Design) else ()
    call.pop("matrix", None)
    return [
        json.dumps(call, sort_keys=True, default=_text_if_any).replace(" ", ""),
        {key: str(value) for key, value in values.items()},
        [f"{x:z.6f}" for law in design.laws for x in np.arcsinh(law.place(law.shape.ppf(_LEVELS)))],
        [column.tolist() for column in rows],
    ]


def _text_if_any(value: Any) -> str | None:
    is_formula = isinstance(value, sp.Basic) and not hasattr(value, "pspace")
    return str(value) if is_formula else None
