"""A simulation of a two-stage design at one tau and n, that can be extended."""

from dataclasses import replace

import numpy as np

from qnum.moments import Moments
from qnum.parallel.streams import generator
from qnum.parallel.workers import one_blas_thread
from qnum.simulation.chunks import Chunks, summary
from qnum.simulation.runner import Runner, Tallies
from qnum.simulation.tally import Tally
from qnum.two_stage.samples import TwoStageDesign, estimator_for
from qsym.core.errors import InputError
from qsym.core.portable import Portable, portable
from qsym.two_stage.lamarche import Lamarche

DEFAULT_REPS = 2000

_CHUNK_ROWS = 2**16
_PROBITS_AT_ONCE = 10  # they are fitted one by one, so a larger chunk gains nothing
_SMALLEST_N, _LARGEST_N = 20, 10**6


class TwoStageRun(Portable):
    """Made by `new_run`. Its moments' `extras` hold each figure and its standard error.

    They are n × `variance`; `q` and `q_variance` if q is estimated; and, with bootstrap `draws`,
    the mean `bootstrap_variance`.
    """

    def __init__(self, design: TwoStageDesign, tau: float, n: int, seed: int, draws: int) -> None:
        self.design, self.tau, self.n, self.seed = design, tau, n, seed
        most = _PROBITS_AT_ONCE if isinstance(design, Lamarche) else 1024
        self._size, self._truth = max(1, min(_CHUNK_ROWS // n, most)), design.truth(tau)
        label, detail = f"tau = {tau:g}, n = {n}", f", {tau!r}, {draws} draws"
        self._chunks = Chunks(self._tally, self._size, label, detail)
        self._estimate = estimator_for(design, tau, draws)

    def _tally(self, index: int, reps: int) -> Tallies:
        rng = generator(self.seed, self.n, index)
        with np.errstate(all="ignore"):
            found = self._estimate(rng, self._size, self.n)
            errors = found.pop("coef")[:reps] - self._truth
            solved, (a, b) = np.isfinite(errors.sum(axis=1)), np.triu_indices(3)
            values: dict[str, np.ndarray] = {"bias": errors, "mse": errors[:, a] * errors[:, b]}
            values |= {name: each[:reps] for name, each in found.items()}
            for name in [name for name in ("bias", "q") if name in values]:
                values |= {f"{name}^{power}": values[name] ** power for power in (2, 3, 4)}
            return {name: Tally.of(each, [], solved) for name, each in values.items()}

    def moments(self, reps: int, runner: Runner) -> Moments:
        found = summary(self.n, self._chunks.total(reps, runner))
        if found.bias is None:
            return found
        means = {"bias": found.bias} | {name: mean for name, (mean, _) in found.extras.items()}
        extras = dict(found.extras)
        for name, key, unit in (("bias", "variance", self.n), ("q", "q_variance", 1)):
            if name in means:
                m, m2, m3, m4 = (means[name + power] for power in ("", "^2", "^3", "^4"))
                variance, fourth = m2 - m**2, m4 - 4 * m * m3 + 6 * m**2 * m2 - 3 * m**4
                se = np.sqrt((fourth - variance**2).clip(min=0) / (found.reps - found.failed))
                extras[key] = unit * variance.clip(min=0), unit * se
        return replace(found, extras=extras)


@portable
@one_blas_thread()
def new_run(design: TwoStageDesign, tau: float, n: int, seed: int, draws: int = 0) -> TwoStageRun:
    if not _SMALLEST_N <= n <= _LARGEST_N:
        raise InputError(
            f"in a two-stage design n must be from {_SMALLEST_N} to {_LARGEST_N:,}, not {n}"
        )
    return TwoStageRun(design, tau, n, seed, draws)
