"""From a fit's analyses to its result."""

from pathlib import Path

import numpy as np

from qbias.data.formula import Arrays
from qbias.results.fit import FitResult, FitRow, Probit, Windows
from qbias.study.fit_settings import FitStudy
from qnum.estimators.base import Solver
from qnum.estimators.misreporting import ProbitFit
from qnum.inference.analysis import Analysis
from qnum.inference.covariances import COVARIANCES
from qnum.inference.intervals import half_width, p_value
from qnum.inference.settings import Settings
from qnum.inference.survey import effective_rows
from qsym.core.symbols import Floats

_NORMAL = "The two MSEs take the error as normal, with a linear scale; --error names another law."
_IN_WORDS = {
    "qr": "quantile regression",
    "expectile": "expectile regression",
    "ivqr": "instrumental-variable quantile regression, by exact search",
    "iqr": "inverse quantile regression",
    "2sqr": "two-stage quantile regression",
    "2sls": "two-stage least squares",
    "guarded": "the second-order bias, shrunk or withheld where it is unsafe",
    "local": "the second-order bias, from fits at nearby taus",
    "location-scale": "the second-order bias, under a linear scale",
    "fgw": "the second-order bias, by finite differences",
    "law": "the second-order bias, from the error's family",
    "plugin": "the second-order bias, from sample averages",
}


def fit_result(
    study: FitStudy, arrays: Arrays, solver: Solver, settings: Settings, analyses: list[Analysis]
) -> FitResult:
    n, notes = len(arrays.y), list(arrays.notes)
    if study.window and solver.score.level is not None and settings.law is None:
        notes.append(_NORMAL)
    size = study.window or n
    result = FitResult.new(
        "fit",
        title=study.title,
        design=_summary(study, arrays, solver, settings),
        rows=[row for each in analyses for row in _rows(each, arrays.terms, size, settings.level)],
        notes=notes,
        n_used=n,
        n_dropped=arrays.dropped,
        left_out=arrays.left_out,
        level=settings.level,
        estimator=solver.estimator.name,
        correction=settings.correction,
        se=settings.se,
    )
    if arrays.clusters is not None:
        result = result.having(n_clusters=int(arrays.clusters.max()) + 1)
    if study.window is None:
        return result
    windows = [_windows(each, j, term) for each in analyses for j, term in enumerate(arrays.terms)]
    return result.having(last_rows=arrays.rows[size - 1 :].tolist(), windows=windows)


def _explained(name: str) -> str:
    return f"{name} ({_IN_WORDS[name]})" if name in _IN_WORDS else name


def _summary(study: FitStudy, arrays: Arrays, solver: Solver, settings: Settings) -> dict[str, str]:
    n, name, options = len(arrays.y), _explained(solver.estimator.name), solver.estimator.options
    if "norm" in options:
        name += f", norm {solver.options.norm:g}"
    file = Path(study.data).name if isinstance(study.data, str | Path) else None
    summary = {
        "Data": "standard input" if file == "-" else file,
        "Formula": study.formula and " ".join(study.formula.split()),
        "Subset": study.subset,
        "Estimator" if study.score is None else "Score": name,
        "Correction": _explained(settings.correction),
        "Error": settings.law.text if settings.law else None,
        "Standard errors": f"{settings.se} ({COVARIANCES[settings.se].words})",
        "Horizon": str(study.horizon) if study.horizon else None,
    }
    if study.window:
        count = n - study.window + 1
        summary["Window"] = f"{study.window} rows; the figures are means over {count} windows"
    summary["Rows"] = f"{n:,} used, {arrays.dropped:,} dropped"
    if arrays.weights is not None:
        count = round(effective_rows(arrays.weights))
        summary["Weights"] = f"{_column(study.weights)}; worth {count:,} rows of equal weight"
    if arrays.clusters is not None:
        summary["Clusters"] = f"{_column(study.cluster)}; {arrays.clusters.max() + 1:,} of them"
    if "q" in options:
        summary.update(solver.options.summary)
    return {key: value for key, value in summary.items() if value}


def _column(name: str | None) -> str:
    return name or "an array"


def _entry(values: Floats | None, j: int) -> float | None:
    return float(values[j]) if values is not None and np.isfinite(values[j]) else None


def _rows(analysis: Analysis, terms: list[str], n: int, level: float) -> list[FitRow]:
    estimate, se, bias = analysis.estimate, analysis.se, analysis.bias
    corrected = None if bias is None else estimate - bias
    figures = {"estimate": estimate, "se": se, "bias": bias, "corrected": corrected}
    centre = estimate if corrected is None else corrected
    errors = np.nan * estimate if se is None else se
    df = np.full(len(terms), np.inf) if analysis.df is None else analysis.df
    reach = half_width(errors, df, level)
    p_values = None if analysis.windows else p_value(centre, errors, df)
    figures |= {"low": centre - reach, "high": centre + reach, "p_value": p_values, "df": df}
    figures |= analysis.more
    start = "In this fit" if analysis.tau is None else f"At tau = {analysis.tau:g}"
    return [
        FitRow(
            tau=analysis.tau,
            n=n,
            term=term,
            parts={name: _entry(part, j) for name, part in analysis.parts.items()},
            notes=[f"{start}, {note}." for note in analysis.notes],
            **{name: _entry(values, j) for name, values in figures.items()},
        )
        for j, term in enumerate(terms)
    ]


def _windows(analysis: Analysis, j: int, term: str) -> Windows:
    names = "estimate", "se", "bias"
    figures = {name: [_entry(row, j) for row in analysis.windows[name]] for name in names}
    return Windows(tau=analysis.tau, term=term, **figures)


def with_first_step(result: FitResult, fit: ProbitFit, arrays: Arrays, misreport: str) -> FitResult:
    probit = Probit(
        participation=dict(zip(arrays.instruments, fit.participation.tolist(), strict=True)),
        reporting=dict(zip(arrays.reporting_terms, fit.reporting.tolist(), strict=True)),
        rho=fit.rho,
        log_likelihood=fit.log_likelihood,
        converged=bool(fit.converged),
        problems=list(fit.problems),
    )
    summary = f"rho {fit.rho:.3f}, log-likelihood {fit.log_likelihood:.2f}"
    return result.having(
        design=result.design | {"Misreporting": misreport, "First step": summary},
        notes=[*result.notes, *(f"{problem.capitalize()}." for problem in fit.problems)],
        first_step=probit,
    )
