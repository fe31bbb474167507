"""fit: from data and a formula, or from arrays, to a report."""

from pathlib import Path
from typing import Any

import numpy as np

from qbias.commands.fit_two_stage import fit_two_stage
from qbias.data.expressions import names_in
from qbias.data.formula import Arrays, Model
from qbias.data.table import Reading, Table, from_file, from_frame
from qbias.results.fit_report import FitReport, fit_data
from qbias.runtime.cluster import workers_from
from qbias.study.fit_settings import FitStudy, load_fit
from qbias.study.reading import read_bandwidths, read_taus
from qnum.inference.analysis import analyse
from qnum.inference.choices import choose
from qnum.inference.fitted import ESTIMATORS, Data, Estimator
from qnum.inference.rolling import rolling
from qnum.parallel.workers import Workers, read_workers
from qnum.solvers import arrays as checks
from qnum.two_stage.analysis import STANDARD_ERRORS
from qsym.core.errors import InputError, choice, quoted
from qsym.core.reader import read_number
from qsym.laws.reading import read_law
from qsym.model.iv import read_corner, read_norm
from qsym.model.ties import check_tie_rule

_OWNERS = {
    **dict.fromkeys(("norm", "corner", "time_limit"), ("ivqr",)),
    **dict.fromkeys(("first_stage", "trim", "q", "negative_q"), ("2sqr",)),
    "lags": ("2sqr", "2sls"),
    "misreport": ("qrem", "3sqr"),
}


def fit(
    data: Any,
    formula: Any = None,
    *,
    workers: Workers | None = None,
    scheduler: str | None = None,
    **options: Any,
) -> FitReport:
    """Fit `formula` at each tau, with standard errors, an estimated bias, and estimate − bias.

    `data` is a data frame, a data file, a fit's study file or "engel". `options` are the flags of
    `qbias fit`, such as tau, estimator, correction, se, subset, horizon and window.

    >>> row = fit("engel", "foodexp ~ income", tau=0.9, correction="fgw").rows[1]
    >>> round(row["estimate"], 4), round(row["corrected"], 4)
    (0.6863, 0.6993)
    """
    if (
        isinstance(data, str)
        and "~" in data[1:]
        and formula is not None
        and not Path(data).is_file()
    ):
        data, formula = formula, data  # as R and statsmodels order them
    study = load_fit(data, formula, options)
    if study.formula is None:
        raise InputError("fit needs a formula, such as 'y ~ x'")
    if study.horizon < 0:
        raise InputError(f"the horizon is a number of rows ahead, not {study.horizon}")
    model = Model(study.formula, study.misreport)
    arrays = model.arrays(
        _table(study, names_in(f"{study.formula} {study.subset or ''} {study.misreport or ''}")),
        study.subset,
        study.horizon,
    )
    with workers_from(workers, scheduler) as chosen:
        return _run(study, arrays, model, chosen)


def fit_arrays(
    y: Any,
    X: Any,
    Z: Any = None,
    *,
    names: list[str] | None = None,
    workers: Workers | None = None,
    **options: Any,
) -> FitReport:
    """`fit` for arrays: X is n by k, and X and the instruments Z bring their own intercept.

    >>> x = np.arange(40.0)
    >>> report = fit_arrays(x + x % 3, np.column_stack([x**0, x]), tau=0.5, correction="none")
    >>> [(row["term"], round(row["estimate"], 6)) for row in report.rows]
    [('intercept', 1.0), ('x1', 1.0)]
    """
    study = load_fit(None, None, options)
    if study.horizon or study.subset or study.misreport:
        raise InputError("a horizon, a subset and misreporting need a formula and a data frame")
    names = names or [str(name) for name in getattr(X, "columns", [])]
    y, W = checks.single(y, X)
    instruments = W if Z is None else checks.single(y, Z, "Z")[1]
    if not names:
        first = int((W[:, 0] == 1).all())
        names = ["intercept"] * first + [f"x{j + 1}" for j in range(W.shape[1] - first)]
    if len(names) != W.shape[1]:
        raise InputError(f"there are {len(names)} names for {W.shape[1]} columns")
    labels = [f"z{j}" for j in range(instruments.shape[1])]
    return _run(
        study,
        Arrays("y", names, labels, y, W, instruments, np.arange(len(y))),
        None,
        read_workers(workers),
    )


def _table(study: FitStudy, wanted: set[str]) -> Table:
    reading = Reading(
        study.separator,
        study.decimal,
        study.encoding,
        study.header_row,
        study.sheet,
        tuple(study.na),
    )
    if isinstance(study.data, str | Path):
        return from_file(Path(study.data), wanted, reading)
    return from_frame(study.data, reading)


def _check_rank(matrix: np.ndarray, names: list[str], kind: str) -> None:
    n, k = matrix.shape
    if k == 0 or n < k:
        raise InputError(
            f"n = {n} is less than the number of {kind}, {k}" if k else "the formula has no terms"
        )
    if not np.isfinite(matrix).all():
        raise InputError(f"a product of the {kind} is too large to compute")
    for j in np.flatnonzero(checks.spanned_columns(matrix)):
        sizes = np.abs(matrix[:, : j + 1]).max(axis=0)
        scaled = matrix[:, : j + 1] / np.where(sizes > 0, sizes, 1)
        weights = np.linalg.lstsq(scaled[:, :j], scaled[:, j])[0]
        others = ", ".join(quoted(names[i]) for i in np.flatnonzero(np.abs(weights) > 1e-7))
        cause = f"a linear combination of {others}" if others else "always zero"
        raise InputError(f"the {kind} are collinear: {quoted(names[j])} is {cause}")


def _thin_groups(arrays: Arrays, tail: float) -> list[str]:
    """A dummy's coefficient rests on its own rows, however large n is."""
    ones, zeros = (np.equal(arrays.W, value).sum(axis=0) for value in (1, 0))
    return [
        f"{quoted(term)} rests on {min(a, b)} rows, too few for its standard error or "
        "correction to be trusted."
        for term, a, b in zip(arrays.terms, ones, zeros, strict=True)
        if a + b == len(arrays.y) and 0 < min(a, b) * tail < 2
    ]


def _estimator_name(study: FitStudy, arrays: Arrays) -> str:
    has_instruments = arrays.Z is not arrays.W
    name = study.estimator or ("ivqr" if has_instruments else "qr")
    if has_instruments and name in ("qr", "expectile"):
        raise InputError(
            f"{name} takes no instruments; use --estimator ivqr or iqr, or drop [d ~ z]"
        )
    choice(name, (*ESTIMATORS, *STANDARD_ERRORS), "estimator")
    if name in ("iqr", *STANDARD_ERRORS) and not has_instruments:
        raise InputError(f"{name} needs an excluded instrument, as in 'y ~ x + [d ~ z]'")
    for key, owners in _OWNERS.items():
        if getattr(study, key) is not None and name not in owners:
            raise InputError(
                f"--{key.replace('_', '-')} belongs to --estimator {' or '.join(owners)}"
            )
    if arrays.Z.shape[1] < arrays.W.shape[1]:
        raise InputError("too few instruments: each endogenous column needs one of its own")
    return name


def _run(study: FitStudy, arrays: Arrays, model: Model | None, workers: Workers) -> FitReport:
    taus, name = read_taus(study.tau), _estimator_name(study, arrays)
    if not taus:
        raise InputError("fit needs at least one tau")
    _check_rank(arrays.W, arrays.terms, "regressors")
    if arrays.Z is not arrays.W:
        _check_rank(arrays.Z, arrays.instruments, "instruments")
    check_tie_rule(study.ties)
    arrays.notes += _thin_groups(arrays, float(min(min(tau, 1 - tau) for tau in taus)))
    how = (
        study.ties,
        read_norm(study.norm or 2),
        read_corner(study.corner or "centre"),
        workers if isinstance(workers, int) else 1,
    )
    estimators = [Estimator(name, float(tau), *how) for tau in taus]
    W = arrays.W[None]
    data = Data(arrays.y[None], W, W if arrays.Z is arrays.W else arrays.Z[None])
    if name in STANDARD_ERRORS:
        if arrays.V is not None:
            _check_rank(arrays.V, arrays.reporting_terms, "misreporting variables")
        settings, analyses, more = fit_two_stage(
            study, arrays, data, name, list(map(float, taus)), workers
        )
        found = fit_data(study, arrays, estimators[0], settings, analyses, [])
        found["design"] |= more.pop("options")
        return FitReport(found | more, model, arrays.W)
    if arrays.Z.shape[1] > arrays.W.shape[1] and study.correction is None:
        arrays.notes.append(
            "With spare instruments there is no bias formula; --correction bootstrap applies."
        )
    values = {key: read_number(value, f"the value of {key}") for key, value in study.set.items()}
    law = None if study.error is None else read_law(study.error, values, "the error")
    if law is not None and (
        law.shape.discrete or (study.correction not in (None, "law") and study.window is None)
    ):
        raise InputError(
            "--error takes a continuous law, and is for --correction law or a rolling window"
        )
    settings = choose(
        estimators[0], arrays.Z.shape[1] - arrays.W.shape[1],
        study.correction or ("law" if law else None), study.se,
        law=law, draws=study.draws, seed=study.seed, level=study.level,
        bandwidths=read_bandwidths(study.bandwidths), workers=workers,
    )  # fmt: skip
    if study.window is None:
        analyses, windows = (
            [analyse(data, each, settings, study.time_limit) for each in estimators],
            [],
        )
    else:
        windows = [rolling(data, each, settings, study.window) for each in estimators]
        analyses = [each.mean for each in windows]
    return FitReport(
        fit_data(study, arrays, estimators[0], settings, analyses, windows), model, arrays.W
    )
