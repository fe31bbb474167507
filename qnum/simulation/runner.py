"""Where replications run, who hears of their progress, and where their sums are kept."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from qnum.parallel.workers import Workers, read_workers
from qnum.simulation.tally import Tally

# Called with a label, the replications done and the replications wanted.
Progress = Callable[[str, int, int], None]
Tallies = dict[str, Tally]
# The sums over the first so many chunks of a run.
Totals = dict[int, Tallies]


class Store(Protocol):
    """Keeps the totals of one design's runs; `run` says which run."""

    def load(self, run: str) -> Totals: ...

    def save(self, run: str, totals: Totals) -> None: ...


@dataclass(frozen=True)
class Runner:
    """None of this changes a result."""

    workers: Workers = 1
    progress: Progress | None = None
    store: Store | None = None

    @staticmethod
    def of(workers: "Workers | Runner | None", progress: Progress | None) -> "Runner":
        return workers if isinstance(workers, Runner) else Runner(read_workers(workers), progress)

    def report(self, label: str, done: int, total: int) -> None:
        if self.progress:
            self.progress(label, done, total)
