"""The replications of a two-stage design."""

from dataclasses import replace

import numpy as np

from qnum.moments import Moments
from qnum.parallel.streams import generator
from qnum.parallel.workers import one_blas_thread
from qnum.simulation.controls.two_stage import TwoStageControls
from qnum.simulation.run import Run
from qnum.simulation.runner import Runner, Tallies
from qnum.simulation.tally import Tally
from qnum.simulation.two_stage_samples import draw_kim_muller, estimator_for, solver_in
from qsym.core.portable import portable
from qsym.two_stage.kim_muller import KimMuller
from qsym.two_stage.lamarche import Lamarche
from qsym.two_stage.reading import TwoStageDesign

_CHUNK_ROWS = 2**16
_PROBITS_AT_ONCE = 10  # they are fitted one by one, so a larger chunk gains nothing


class TwoStageRun(Run):
    """Made by `new_run`. Its moments' `extras` hold each figure and its standard error.

    They are n × `variance`; `q` and `q_variance` if q is estimated; and, with bootstrap `draws`,
    the mean `bootstrap_variance`.
    """

    def __init__(self, design: TwoStageDesign, tau: float, n: int, seed: int, draws: int) -> None:
        most = _PROBITS_AT_ONCE if isinstance(design, Lamarche) else 1024
        chunk = max(1, min(_CHUNK_ROWS // n, most))
        super().__init__(n, chunk, f"tau = {tau:g}, n = {n}", f", {tau!r}, {draws} draws")
        self.seed, self._truth = seed, design.truth(tau)
        self._estimate = estimator_for(design, tau, draws)

    def tally(self, index: int, reps: int) -> Tallies:
        rng = generator(self.seed, self.n, index)
        with np.errstate(all="ignore"):
            found = self._estimate(rng, self.chunk, self.n)
            errors = found.pop("coef")[:reps] - self._truth
            solved, (a, b) = np.isfinite(errors.sum(axis=1)), np.triu_indices(3)
            values: dict[str, np.ndarray] = {"bias": errors, "mse": errors[:, a] * errors[:, b]}
            values |= {name: each[:reps] for name, each in found.items()}
            for name in [name for name in ("bias", "q") if name in values]:
                values |= {f"{name}^{power}": values[name] ** power for power in (2, 3, 4)}
            return {name: Tally.of(each, [], solved) for name, each in values.items()}

    def moments(self, reps: int, runner: Runner) -> Moments:
        found = super().moments(reps, runner)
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
    return TwoStageRun(design, tau, n, seed, draws)


class ControlledRun(Run):
    """Made by `new_controlled_run`. The same estimator, with control variates for its bias."""

    def __init__(self, design: KimMuller, tau: float, n: int, seed: int) -> None:
        chunk = max(1, min(_CHUNK_ROWS // n, 1024))
        super().__init__(n, chunk, f"tau = {tau:g}, n = {n}", f", {tau!r}, with controls")
        self.design, self.tau, self.seed = design, tau, seed
        self._solver, self._controls = solver_in(design, tau), TwoStageControls(design, tau)

    def tally(self, index: int, reps: int) -> Tallies:
        rng = generator(self.seed, self.n, index)
        with np.errstate(all="ignore"):
            data = draw_kim_muller(self.design, self.tau, rng, self.chunk, self.n)
            coef = self._solver.fit(data).coef
            controls = [each[:reps] for each in self._controls(data, coef)]
            errors = coef[:reps] - self.design.truth(self.tau)
            solved, (a, b) = np.isfinite(errors.sum(axis=1)), np.triu_indices(3)
            return {
                "bias": Tally.of(errors, controls, solved),
                "mse": Tally.of(errors[:, a] * errors[:, b], [], solved),
            }


@portable
@one_blas_thread()
def new_controlled_run(design: KimMuller, tau: float, n: int, seed: int) -> ControlledRun:
    return ControlledRun(design, tau, n, seed)
