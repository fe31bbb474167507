"""Runs replications in chunks, and adds them up in a fixed order."""

from collections.abc import Callable
from functools import partial
from time import monotonic

import numpy as np

from qnum.moments import Moments
from qnum.parallel.workers import one_blas_thread, ordered_map
from qnum.simulation.runner import Runner, Tallies, Totals

_UNSTEADY_SHARE = 0.3
_KEPT_BYTES = 30 * 2**20
_SECONDS_BETWEEN_SAVES = 2.0


class Chunks:
    """`tally(j, reps)` gives the first `reps` of chunk j, always from the same draws.

    So a total depends on the seed and the replications alone, not on workers or interruptions.
    Every total that was asked for is kept, so that a resumed verdict sees the same looks.
    `detail` is whatever, beside the label, tells this run from the design's others.
    """

    def __init__(
        self, tally: Callable[[int, int], Tallies], size: int, label: str, detail: str = ""
    ) -> None:
        self._tally, self._size, self._label = tally, size, label
        self._key = f"{label}, chunks of {size}{detail}"
        self._totals: Totals = {}

    @one_blas_thread()
    def total(self, reps: int, runner: Runner) -> Tallies:
        """Over the first `reps` replications."""
        if not self._totals and runner.store:
            self._totals = runner.store.load(self._key)
        whole, rest = divmod(reps, self._size)
        if whole and whole not in self._totals:
            self._extend(whole, reps, runner)
        total = self._totals.get(whole, {})
        return _added(total, self._tally(whole, rest)) if rest else total

    def _extend(self, whole: int, reps: int, runner: Runner) -> None:
        # Once it has freed a block this large, glibc keeps each chunk's memory for the next.
        np.empty(_KEPT_BYTES, np.uint8)
        first = max((count for count in self._totals if count < whole), default=0)
        latest, saved = (first, self._totals.get(first, {})), monotonic()
        task = partial(self._tally, reps=self._size)  # type: ignore[call-arg]
        try:
            for tallies in ordered_map(task, range(first, whole), runner.workers):
                latest = latest[0] + 1, _added(latest[1], tallies)
                if monotonic() > saved + _SECONDS_BETWEEN_SAVES:
                    self._save(*latest, runner)
                    saved = monotonic()
                runner.report(self._label, latest[0] * self._size, reps)
        finally:
            self._save(*latest, runner)
        self._totals[whole] = latest[1]

    def _save(self, count: int, total: Tallies, runner: Runner) -> None:
        if runner.store and count:
            runner.store.save(self._key, self._totals | {count: total})


def summary(n: int, tallies: Tallies) -> Moments:
    first, second = tallies["bias"], tallies["mse"]
    reps, failed = first.reps, first.reps - first.solved
    notes = []
    if failed:
        notes.append(
            f"At n = {n}, {failed:,} of {reps:,} replications had no estimate (a "
            "collinear sample, or no root); the figures are over the others."
        )
    if first.solved < 2 or not np.isfinite(second.products[:, :3, :3]).all():
        notes += ["The estimates are too large to average."] * (first.solved >= 2)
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
