"""`fit` for the two-stage estimators."""

from dataclasses import asdict

from qbias.data.formula import Arrays
from qbias.results.records import Record
from qbias.study.fit_settings import FitStudy
from qnum.inference.analysis import Analysis
from qnum.inference.fitted import Data
from qnum.inference.settings import Settings
from qnum.parallel.workers import Workers
from qnum.two_stage import analysis
from qsym.core.errors import InputError
from qsym.two_stage.kim_muller import TwoStageOptions

_INTERCEPT = (
    "The intercept is not consistent: it takes up the gap between the first stage's centre and the "
    "errors' tau-quantile. The slopes are, if they are the same at every tau."
)
_NO_TAU = "2sls fits a mean, and has no tau; its one fit is listed under 0.5."
_INCONSISTENT = (
    "This estimator replaces the treatment by its probability, which is not consistent for a "
    "quantile unless the effect is small beside the error; derive --model lamarche shows by "
    "how much."
)


def fit_two_stage(
    study: FitStudy, arrays: Arrays, data: Data, name: str, taus: list[float], workers: Workers
) -> tuple[Settings, list[Analysis], Record]:
    """The settings, an analysis for each tau, and further fields for the JSON."""
    if study.correction not in (None, "none") or study.window or study.error:
        raise InputError(f"{name} takes no correction, error law or rolling window")
    given = {
        key: value
        for key in ("draws", "seed", "level")
        if (value := getattr(study, key)) is not None
    }
    settings = Settings("none", analysis.standard_error(name, study.se), workers=workers, **given)
    arrays.notes.append("No second-order bias is estimated for a two-stage estimator.")
    if name in ("2sqr", "2sls"):
        options = TwoStageOptions.read(study.first_stage, study.trim, study.q, study.negative_q)
        arrays.notes.append(_INTERCEPT if name == "2sqr" else _NO_TAU)
        found = [
            analysis.analyse_composite(data, tau, name, options, settings, study.lags)
            for tau in taus[: 1 if name == "2sls" else None]
        ]
        return settings, found, {"options": dict(options.summary) if name == "2sqr" else {}}
    if arrays.V is None:
        raise InputError(
            f"{name} needs the variables that explain misreporting, as in --misreport 'w1 + w2'"
        )
    column, step = analysis.first_step(data, arrays.V, arrays.terms)
    probit = step.summary()
    arrays.notes += [
        _INCONSISTENT,
        *(f"{problem[0].upper()}{problem[1:]}." for problem in probit.problems),
    ]
    first = {key: value for key, value in asdict(probit).items() if key != "probability"}
    first["participation"] = dict(
        zip(arrays.instruments, probit.participation.tolist(), strict=True)
    )
    first["reporting"] = dict(zip(arrays.reporting_terms, probit.reporting.tolist(), strict=True))
    found = [analysis.analyse_misreported(data, column, step, tau, name, settings) for tau in taus]
    return (
        settings,
        found,
        {
            "first_step": first,
            "options": {
                "Misreporting": study.misreport,
                "First step": f"rho {probit.rho:.3f}, log-likelihood {probit.log_likelihood:.2f}",
            },
        },
    )
