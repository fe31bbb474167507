"""A simulation at one tau and n. It runs in chunks, which are added up in a fixed order."""

from abc import ABC, abstractmethod
from functools import partial
from time import monotonic

import numpy as np

from qnum.moments import Moments
from qnum.parallel.workers import one_blas_thread, ordered_map
from qnum.simulation.runner import Runner, Tallies, Totals
from qsym.core.errors import InputError
from qsym.core.portable import Portable

MAX_REPS = 10**10

_UNSTEADY_SHARE = 0.3
_KEPT_BYTES = 30 * 2**20
_SECONDS_BETWEEN_SAVES = 2.0


def check_settings(reps: int | None, seed: int) -> None:
    if reps is not None and not 2 <= reps <= MAX_REPS:
        raise InputError(f"reps must be from 2 to {MAX_REPS:,}, not {reps}")
    if not 0 <= seed < 2**63:
        raise InputError(f"the seed must be a whole number from 0 to 2^63 - 1, not {seed}")


class Run(Portable, ABC):
    """A total depends on the seed and the replications alone, not on workers or interruptions.

    Every total that was asked for is kept, so that a resumed verdict sees the same looks.
    `detail` is whatever, beside the label, tells this run from the design's others in a checkpoint.
    """

    def __init__(self, n: int, chunk: int, label: str, detail: str) -> None:
        self.n, self.chunk, self._label = n, chunk, label
        self._key = f"{label}, chunks of {chunk}{detail}"
        self._totals: Totals = {}

    @abstractmethod
    def tally(self, index: int, reps: int) -> Tallies:
        """The sums over the first `reps` of that chunk, always from the same draws."""

    def moments(self, reps: int, runner: Runner) -> Moments:
        """The moments over the first `reps` replications."""
        return _summary(self.n, self._total(reps, runner))

    @one_blas_thread()
    def _total(self, reps: int, runner: Runner) -> Tallies:
        if not self._totals and runner.store:
            self._totals = runner.store.load(self._key)
        whole, rest = divmod(reps, self.chunk)
        if whole and whole not in self._totals:
            self._extend(whole, reps, runner)
        total = self._totals.get(whole, {})
        return _added(total, self.tally(whole, rest)) if rest else total

    def _extend(self, whole: int, reps: int, runner: Runner) -> None:
        # Once it has freed a block this large, glibc keeps each chunk's memory for the next.
        np.empty(_KEPT_BYTES, np.uint8)
        first = max((count for count in self._totals if count < whole), default=0)
        latest, saved = (first, self._totals.get(first, {})), monotonic()
        task = partial(self.tally, reps=self.chunk)
        try:
            for tallies in ordered_map(task, range(first, whole), runner.workers):
                latest = latest[0] + 1, _added(latest[1], tallies)
                if monotonic() > saved + _SECONDS_BETWEEN_SAVES:
                    self._save(*latest, runner)
                    saved = monotonic()
                runner.report(self._label, latest[0] * self.chunk, reps)
        finally:
            self._save(*latest, runner)
        self._totals[whole] = latest[1]

    def _save(self, count: int, total: Tallies, runner: Runner) -> None:
        if runner.store and count:
            runner.store.save(self._key, self._totals | {count: total})


def _summary(n: int, tallies: Tallies) -> Moments:
    first, second = tallies["bias"], tallies["mse"]
    reps, failed = first.reps, first.reps - first.solved
    notes = []
    if failed:
        notes.append(
            f"At n = {n}, {failed:,} of {reps:,} replications had no estimate (a "
            "collinear sample, or no root); the figures are over the others."
        )
    if first.solved < 2 or not np.isfinite(second.products[:, :3, :3]).all():
        if first.solved >= 2:
            notes.append("The estimates are too large to average.")
        return Moments(n, "simulation", reps=reps, failed=failed, notes=tuple(notes))
    bias, mse = first.estimate(), second.estimate()
    more = {
        name: tallies[name].estimate()
        for name in tallies
        if name not in ("bias", "mse") and tallies[name].solved > 1
    }
    steady = max(bias.largest_share.max(), mse.largest_share.max()) < _UNSTEADY_SHARE
    if not steady:
        notes.append(
            f"At n = {n}, one replication carries much of a figure's variance, so its "
            "standard error may be too small."
        )
    return Moments(
        n, "simulation", bias.mean, bias.se, _symmetric(mse.mean, bias.mean.size),
        _symmetric(mse.se, bias.mean.size), reps, failed, bool(steady), tuple(notes),
        {name: (each.mean, each.se) for name, each in more.items()},
    )  # fmt: skip


def _added(total: Tallies, more: Tallies) -> Tallies:
    with np.errstate(all="ignore"):
        return {name: total[name] + tally if total else tally for name, tally in more.items()}


def _symmetric(upper: np.ndarray, k: int) -> np.ndarray:
    matrix, (a, b) = np.empty((k, k)), np.triu_indices(k)
    matrix[a, b] = matrix[b, a] = upper
    return matrix
