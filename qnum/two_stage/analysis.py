"""A two-stage estimator on one sample: estimate, standard errors and warnings."""

from dataclasses import replace
from functools import partial

import numpy as np

from qnum.inference.analysis import Analysis, tail_trouble
from qnum.inference.bootstrap import mean_and_covariance, resampled
from qnum.inference.fitted import Data
from qnum.inference.settings import Settings
from qnum.solvers.iv.inputs import weak_instruments
from qnum.two_stage import composite, misreporting
from qsym.core.errors import ConditionError, InputError, choice
from qsym.core.symbols import Floats
from qsym.two_stage.kim_muller import TwoStageOptions

# The first is each estimator's default.
STANDARD_ERRORS = {
    **dict.fromkeys(("2sqr", "2sls"), ("sandwich", "hac", "pairs")),
    **dict.fromkeys(("qrem", "3sqr"), ("pairs", "weighted", "sandwich")),
}


def standard_error(estimator: str, se: str | None) -> str:
    return choice(
        se or STANDARD_ERRORS[estimator][0],
        STANDARD_ERRORS[estimator],
        f"standard error for {estimator}",
    )


def _finished(tau: float, coef: Floats, covariance: Floats, notes: list[str], n: int) -> Analysis:
    if not np.isfinite(coef).all():
        raise ConditionError(
            "the second stage is collinear or has no minimum: the instruments do not identify it"
        )
    hopeless, warnings = tail_trouble(tau, n, coef.size)
    se = np.sqrt(np.diag(covariance[0]))
    if not (hopeless or (se > 0).all()):
        warnings.append("no standard errors: too few distinct rows lie near the fit")
    return Analysis(
        tau, coef, se if not hopeless and (se > 0).all() else None, None, notes=(*notes, *warnings)
    )


def _fit(
    data: Data, tau: float, estimator: str, options: TwoStageOptions, with_influence: bool
) -> composite.TwoStageFit:
    if estimator == "2sls":
        return composite.fit_least_squares(data)
    return composite.fit_composite(data, tau, options, with_influence)


def _refit(
    sample: Data,
    tau: float,
    estimator: str,
    options: TwoStageOptions,
    rng: np.random.Generator,
    count: int,
) -> Floats:
    n = sample.y.size
    draws = (sample.take((rng.integers(n, size=(1, n)),)) for _ in range(count))
    return np.array([_fit(each, tau, estimator, options, False).coef[0] for each in draws])


def analyse_composite(
    data: Data,
    tau: float,
    estimator: str,
    options: TwoStageOptions,
    settings: Settings,
    lags: int | None,
) -> Analysis:
    n = data.y.shape[1]
    if options.q == "optimal":
        raise InputError("the optimal q needs the errors' law; with data, use --q estimated")
    if not (data.has_constant or estimator == "2sls"):
        raise InputError("2sqr needs an intercept, which takes up the first stage's inconsistency")
    if lags is not None and not (settings.se == "hac" and 0 <= lags < n):
        raise InputError("--lags is a count below n, for --se hac")

    with np.errstate(all="ignore"):
        found = _fit(data, tau, estimator, options, with_influence=True)
    notes = weak_instruments(data.W[0], data.Z[0])
    assert found.influence is not None
    if settings.se == "pairs":
        sample = data.take((0, np.lexsort([*data.W[0].T, data.y[0]])))
        draws = resampled(partial(_refit, sample, tau, estimator, options), data.W.size, settings)
        covariance = mean_and_covariance(draws[None])[1]
    else:
        usual = int(4 * (n / 100) ** (2 / 9)) if settings.se == "hac" else 0
        covariance = composite.long_run_covariance(found.influence, usual if lags is None else lags)
    if estimator == "2sls":
        return _finished(0.5, found.coef[0], covariance, notes, n)
    q = float(found.q[0])
    if q < 0:
        kept = (
            "1 - tau, which keeps the formulas"
            if options.negative_q == "reflect"
            else "tau, and so at the errors' other tail"
        )
        notes.append(
            f"q = {q:.3g} is negative, which turns the errors over; the second stage was "
            f"fitted at {kept}"
        )
    if abs(q) < 0.05:
        notes.append(
            f"q = {q:.2g} is near zero, so the slopes come from the first stages, and hardly "
            "depend on tau"
        )
    return replace(
        _finished(tau, found.coef[0], covariance, notes, n),
        more={"q": np.full(found.coef.shape[1], q)},
    )


def first_step(data: Data, V: Floats, names: list[str]) -> tuple[int, misreporting.FirstStep]:
    """The treatment's column, and the probit."""
    columns = composite.endogenous_columns(data)
    if columns.size != 1:
        raise InputError(
            "there must be one treatment, with an instrument that the outcome's equation "
            "lacks: 'y ~ x + [d ~ z]'"
        )
    d = data.W[0, :, columns[0]]
    misreporting.check_treatment(d, data.Z[0], V, names[columns[0]])
    return int(columns[0]), misreporting.FirstStep(d, data.Z[0], V)


def analyse_misreported(
    data: Data,
    column: int,
    step: misreporting.FirstStep,
    tau: float,
    estimator: str,
    settings: Settings,
) -> Analysis:
    coef, n = misreporting.fit_misreported(data, column, step, tau, estimator), data.y.shape[1]
    if settings.se == "sandwich":
        with np.errstate(all="ignore"):
            influence = misreporting.asymptotic_influence(data, column, step, tau, estimator, coef)
        return _finished(tau, coef, composite.long_run_covariance(influence[None], 0), [], n)
    draws = misreporting.bootstrap(data, column, step, tau, estimator, settings)
    # Not the paper's interval, from reflected quantiles of the draws: it covers too seldom.
    return _finished(tau, coef, mean_and_covariance(draws[None])[1], [], n)
