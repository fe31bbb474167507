"""Draws from the two-stage designs, and applies their estimators."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import signal, special

from qnum.inference.bootstrap import mean_and_covariance
from qnum.inference.fitted import Data
from qnum.inference.settings import Settings
from qnum.simulation.draws import from_scores
from qnum.solvers.iv.inverse import inverse_quantile
from qnum.solvers.quantile import fit_quantile_batch
from qnum.two_stage import composite, misreporting
from qsym.core.errors import InputError
from qsym.core.symbols import Floats
from qsym.laws.shape import Law
from qsym.two_stage import kim_muller, lamarche
from qsym.two_stage.base import quantile
from qsym.two_stage.kim_muller import KimMuller
from qsym.two_stage.lamarche import Lamarche

TwoStageDesign = KimMuller | Lamarche
Estimator = Callable[[np.random.Generator, int, int], dict[str, Floats]]


def _errors(law: Law, scores: Floats) -> Floats:
    return law.place(from_scores(law.shape, scores))


def _columns(*columns: Floats) -> Floats:
    return np.stack([np.ones(columns[0].shape), *columns], axis=2)


def draw_kim_muller(
    design: KimMuller, tau: float, rng: np.random.Generator, reps: int, n: int
) -> Data:
    scores, phi, rho = rng.standard_normal((2, reps, n)), design.autocorrelation, design.correlation
    if phi:
        scores[:, :, 1:] *= np.sqrt(1 - phi**2)
        scores = signal.lfilter([1.0], [1.0, -phi], scores)
    scores[1] = rho * scores[0] + np.sqrt(1 - rho**2) * scores[1]
    v, V = _errors(design.error, scores) - quantile(design.error, tau)
    if design.heteroskedasticity:
        v = v * np.abs(1 + design.heteroskedasticity * rng.standard_normal((reps, n)))
    x = (
        design.x_mean
        + rng.standard_normal((reps, n, 3)) @ np.linalg.cholesky(kim_muller.X_COVARIANCE).T
    )
    Z = _columns(*np.moveaxis(x, 2, 0))
    return Data(
        Z @ kim_muller.REDUCED[:, 0] + v, _columns(x[..., 0], Z @ kim_muller.REDUCED[:, 1] + V), Z
    )


def draw_lamarche(
    design: Lamarche, rng: np.random.Generator, reps: int, n: int
) -> tuple[Data, Floats]:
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
    return Data(y, _columns(x, d), _columns(x, z)), _columns(w)


def estimate_lamarche(
    estimator: str, data: Data, V: Floats, tau: float, bootstrap: Settings | None = None
) -> dict[str, Floats]:
    """`coef`; and, for the estimators with a first step, `bootstrap_variance` if that is asked."""
    if estimator == "iqr":
        return {"coef": inverse_quantile(data.y, data.W, data.Z, tau)}
    if estimator in ("naive", "reduced-form"):
        W = (
            data.W
            if estimator == "naive"
            else _columns(data.Z[..., 1], 1.0 * (data.Z[..., 2] >= 0))
        )
        return {"coef": fit_quantile_batch(data.y, W, tau).coef}
    coef, variance = np.full((2, len(V), 3), np.nan)
    for r in np.flatnonzero(np.ptp(data.W[..., 2], axis=1) > 0):
        sample = data.take((slice(r, r + 1),))
        step = misreporting.FirstStep(sample.W[0, :, 2], sample.Z[0], V[r])
        coef[r] = misreporting.fit_misreported(sample, 2, step, tau, estimator)
        if bootstrap:
            own = replace(bootstrap, seed=bootstrap.seed + int(r))
            draws = misreporting.bootstrap(sample, 2, step, tau, estimator, own)
            variance[r] = np.diag(mean_and_covariance(draws[None])[1][0])
    return {"coef": coef} | ({"bootstrap_variance": variance} if bootstrap else {})


def estimator_for(design: TwoStageDesign, tau: float, draws: int = 0) -> Estimator:
    """From a generator, reps and n to `coef`, and the weight `q` where that is estimated."""
    if draws and design.estimator not in ("qrem", "3sqr"):
        raise InputError("in a two-stage design, --draws bootstraps qrem and 3sqr")
    if isinstance(design, Lamarche):
        settings = Settings("none", "pairs", draws=draws) if draws else None

        def misreported(rng: np.random.Generator, reps: int, n: int) -> dict[str, Floats]:
            data, V = draw_lamarche(design, rng, reps, n)
            own = settings and replace(settings, seed=int(rng.integers(2**62)))
            return estimate_lamarche(design.estimator, data, V, tau, own)

        return misreported
    options = design.options
    if options.q == "optimal":
        options = replace(options, q=design.limits(tau).figures["q"])

    def weighted(rng: np.random.Generator, reps: int, n: int) -> dict[str, Floats]:
        data = draw_kim_muller(design, tau, rng, reps, n)
        if design.estimator == "2sls":
            return {"coef": composite.fit_least_squares(data).coef}
        fit = composite.fit_composite(data, tau, options)
        return {"coef": fit.coef} | ({"q": fit.q[:, None]} if options.q == "estimated" else {})

    return weighted
