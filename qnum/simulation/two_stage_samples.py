"""Draws from the two-stage designs, and applies their estimators."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import signal, special

from qnum.estimators.base import Data, Solver
from qnum.estimators.choice import solver_for
from qnum.estimators.misreporting import Misreported
from qnum.inference.bootstrap import mean_and_covariance, resampled
from qnum.inference.settings import Settings
from qnum.simulation.draws import from_scores
from qsym.core.errors import InputError, option
from qsym.core.symbols import Floats
from qsym.laws.shape import Law
from qsym.results.derivation import read_tau
from qsym.two_stage import kim_muller, lamarche
from qsym.two_stage.base import quantile
from qsym.two_stage.kim_muller import KimMuller
from qsym.two_stage.lamarche import Lamarche
from qsym.two_stage.reading import TwoStageDesign

Estimate = Callable[[np.random.Generator, int, int], dict[str, Floats]]


def _errors(law: Law, scores: Floats) -> Floats:
    return law.place(from_scores(law.shape, scores))


def _columns(*columns: Floats) -> Floats:
    return np.stack([np.ones(columns[0].shape), *columns], axis=2)


@dataclass(frozen=True)
class Simultaneous(Data):
    """With what no estimator sees: the errors v and V, the scale of v, and the probits of V."""

    errors: tuple[Floats, Floats]
    scale: Floats | float
    probits_of_other: Floats


def draw_kim_muller(
    design: KimMuller, tau: float, rng: np.random.Generator, reps: int, n: int
) -> Simultaneous:
    scores, phi, rho = rng.standard_normal((2, reps, n)), design.autocorrelation, design.correlation
    if phi:
        scores[:, :, 1:] *= np.sqrt(1 - phi**2)
        scores = signal.lfilter([1.0], [1.0, -phi], scores)
    scores[1] = rho * scores[0] + np.sqrt(1 - rho**2) * scores[1]
    v, V = _errors(design.error, scores) - quantile(design.error, tau)
    scale: Floats | float = 1.0
    if design.heteroskedasticity:
        scale = np.abs(1 + design.heteroskedasticity * rng.standard_normal((reps, n)))
        v = v * scale
    x = design.x_mean + rng.standard_normal((reps, n, 3)) @ kim_muller.X_ROOT.T
    Z = _columns(*np.moveaxis(x, 2, 0))
    y, Y = Z @ kim_muller.REDUCED[:, 0] + v, Z @ kim_muller.REDUCED[:, 1] + V
    return Simultaneous(y, _columns(x[..., 0], Y), Z, (v, V), scale, scores[1])


def solver_in(design: KimMuller, tau: float) -> Solver:
    options = design.options
    if options.q == "optimal":
        options = replace(options, q=design.limits(tau).figures["q"])
    return solver_for(design.estimator, read_tau(tau), options)


def draw_lamarche(design: Lamarche, rng: np.random.Generator, reps: int, n: int) -> Misreported:
    """The outcome's data, with (1, x, z) as instruments; and the misreporting equation's (1, w)."""
    z, w, *independent = rng.standard_normal((5, reps, n))
    scores = np.einsum("ab,bri->ari", np.linalg.cholesky(design.correlation), independent)
    (u, v, e), (x, chance) = _errors(design.error, scores) - design.mean, rng.random((2, reps, n))
    takes_part = lamarche.PARTICIPATION[0] + lamarche.PARTICIPATION[1] * z + v >= 0
    reports = lamarche.REPORTING[0] + lamarche.REPORTING[1] * w + e >= design.threshold
    y = (
        lamarche.INTERCEPT
        + lamarche.SLOPE * x
        + design.effect_at(special.ndtr(scores[0])) * takes_part
        + u
    )
    d = np.where(takes_part, reports, chance < design.false_positives)
    return Misreported(y, _columns(x, d), _columns(x, z), _columns(w))


def estimator_for(design: TwoStageDesign, tau: float, draws: int = 0) -> Estimate:
    """From a generator, reps and n to `coef`; `q`, if estimated; and `bootstrap_variance`."""
    if draws and "misreport" not in design.estimator.options:
        raise InputError(f"in a two-stage design, {option('draws')} bootstraps qrem and 3sqr")
    if isinstance(design, Lamarche):
        settings = Settings("none", "pairs", draws=draws) if draws else None
        return partial(_misreported, design, solver_for(design.estimator, read_tau(tau)), settings)
    solver = solver_in(design, tau)

    def estimate(rng: np.random.Generator, reps: int, n: int) -> dict[str, Floats]:
        fit = solver.fit(draw_kim_muller(design, tau, rng, reps, n))
        if fit.q is not None and design.options.q == "estimated":
            return {"coef": fit.coef, "q": fit.q[:, None]}
        return {"coef": fit.coef}

    return estimate


def _misreported(
    design: Lamarche,
    solver: Solver,
    bootstrap: Settings | None,
    rng: np.random.Generator,
    reps: int,
    n: int,
) -> dict[str, Floats]:
    data = draw_lamarche(design, rng, reps, n)
    fit = solver.fit(data)
    if bootstrap is None:
        return {"coef": fit.coef}
    seed, variance = int(rng.integers(2**62)), np.full(fit.coef.shape, np.nan)
    for r in data.first_steps:
        refit = solver.resampler(fit, r, weighted=False)
        draws = resampled(refit, data.W[r].size, replace(bootstrap, seed=seed + r))
        variance[r] = np.diag(mean_and_covariance(draws[None])[1][0])
    return {"coef": fit.coef, "bootstrap_variance": variance}
