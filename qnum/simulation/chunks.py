"""Runs replications in chunks, and adds them up in a fixed order."""

from collections.abc import Callable

import numpy as np

from qnum.compiled import ordered_map
from qnum.moments import Moments
from qnum.simulation.tally import Tally

# Called with a label, the replications done and the replications wanted.
Progress = Callable[[str, int, int], None]
Tallies = dict[str, Tally]

_UNSTEADY_SHARE = 0.3
_KEPT_BYTES = 30 * 2**20


def generator(seed: int, *key: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


class Chunks:
    """`tally((j, reps))` gives the first `reps` of chunk j, always from the same draws.

    So a total depends on the seed and the replications alone, not on workers or extensions.
    """

    def __init__(self, tally: Callable[[tuple[int, int]], Tallies], size: int, label: str) -> None:
        self._tally, self._size, self._label = tally, size, label
        self._done = 0
        self._whole: Tallies = {}

    def total(self, reps: int, workers: int, progress: Progress | None) -> Tallies:
        """Over the first `reps` replications, which may not be fewer than before."""
        # Once it has freed a block this large, glibc keeps each chunk's memory for the next.
        np.empty(_KEPT_BYTES, np.uint8)
        whole, rest = divmod(reps, self._size)
        jobs = ((index, self._size) for index in range(self._done, whole))
        for tallies in ordered_map(self._tally, jobs, workers):
            self._whole = _added(self._whole, tallies)
            self._done += 1
            if progress:
                progress(self._label, self._done * self._size, reps)
        return _added(self._whole, self._tally((whole, rest))) if rest else self._whole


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
