"""How a study's simulations run: on which workers, and with which checkpoint."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from qbias.runtime.checkpoint import kept_in
from qbias.runtime.cluster import workers_from
from qbias.study.settings import Study
from qnum.parallel.workers import Workers
from qnum.simulation.runner import Progress, Runner
from qsym import Design

# The keys that decide the draws and the estimator. A run's own key adds tau, n and any correction.
_DRAWS = {
    *("model", "estimator", "score", "error", "x", "z", "intercept", "scale"),
    *("ties", "rank", "norm", "corner", "step", "box", "iterations", "seed"),
    *("first_stage", "trim", "q", "negative_q"),
}


@dataclass(frozen=True)
class Running:
    workers: Workers | None = None
    scheduler: str | None = None
    checkpoint: str | Path | None = None
    progress: Progress | None = None

    @contextmanager
    def runner(self, study: Study, design: Any) -> Iterator[Runner]:
        with (
            kept_in(self.checkpoint, self.checkpoint and _identity(study, design)) as store,
            workers_from(self.workers, self.scheduler) as workers,
        ):
            yield Runner(workers, self.progress, store)


def _identity(study: Study, design: Any) -> list[Any]:
    """A matrix file can change, and a SciPy object has no text, so their numbers count too."""
    laws = design.laws if isinstance(design, Design) else [design.error]
    rows = design.regressors.rows.values() if isinstance(design, Design) else ()
    keys = study.model_dump(include=_DRAWS, exclude_defaults=True)
    levels = np.array([0.011, 0.213, 0.517, 0.819, 0.993])
    return [
        json.dumps(keys, sort_keys=True, default=lambda _: None).replace(" ", ""),
        {key: str(value) for key, value in (study.set | study.correlation).items()},
        [f"{x:z.6f}" for law in laws for x in np.arcsinh(law.place(law.shape.ppf(levels)))],
        [column.tolist() for column in rows],
    ]
