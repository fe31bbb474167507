"""fit: from data and a formula, or from arrays, to a report."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
import sympy as sp

from qbias.commands import fit_instruments
from qbias.commands.fit_predictive import as_predictive
from qbias.commands.fit_survey import as_sampled, given_clusters, given_weights, thin_clusters
from qbias.data.expressions import names_in
from qbias.data.formula import Arrays, Model
from qbias.data.table import Reading, Table, from_file, from_frame
from qbias.results.fit_extras import with_extras
from qbias.results.fit_joint import with_joint_inference
from qbias.results.fit_records import fit_result, with_first_step
from qbias.results.fit_report import FitReport
from qbias.runtime.cluster import workers_from
from qbias.study.fit_settings import ArrayOptions, FitOptions, FitStudy, load_fit
from qbias.study.reading import read_bandwidths, read_taus
from qnum.estimators.base import Data, Solver, TwoStageSolver
from qnum.estimators.choice import iv_estimator_for, solver_for
from qnum.estimators.instrumental import UnfinishedError
from qnum.estimators.misreporting import Misreported
from qnum.inference import survey
from qnum.inference.analysis import analyse
from qnum.inference.choices import check_has_fit, choose, obstacle
from qnum.inference.rolling import rolling
from qnum.inference.settings import Settings
from qnum.parallel.workers import Workers, read_workers
from qnum.simulation.runner import Progress
from qnum.solvers import arrays as checks
from qsym.core.errors import InputError, option, quoted
from qsym.core.reader import plain_letters, read_number
from qsym.laws.reading import read_law
from qsym.model.estimators import LINEAR, Estimator, read_estimator
from qsym.model.iv import IVOptions, read_iv_options
from qsym.model.sample_quantiles import check_tie_rule
from qsym.two_stage.kim_muller import TwoStageOptions


def fit(
    data: Any,
    formula: Any = None,
    *,
    workers: Workers | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: Unpack[FitOptions],
) -> FitReport:
    """Fit `formula` at each tau, with standard errors, an estimated bias, and estimate − bias.

    `data` is a data frame, a data file, a fit's study file or "engel". `options` are the flags of
    `qbias fit`, such as tau, estimator, score, correction, se, weights, cluster and subset.
    `progress` is called before each tau with a label, the number of taus done, and their total.

    >>> row = fit("engel", "foodexp ~ income", tau=0.9, correction="fgw").rows[1]
    >>> round(row["estimate"], 4), round(row["corrected"], 4)
    (0.6863, 0.6993)
    >>> fit("engel", "foodexp ~ income", estimator="huber(100)").params.round(2).to_dict()
    {'intercept': 98.68, 'income': 0.54}
    """
    is_formula = isinstance(data, str) and "~" in data[1:]
    if is_formula and formula is not None and not Path(data).is_file():
        data, formula = formula, data  # as R and statsmodels order them
    for key in ("weights", "cluster"):
        if not isinstance(options.get(key), str | None):
            raise InputError(f"{option(key)} takes the name of one column; add it to the data")
    study = load_fit(data, formula, options)
    if study.formula is None:
        raise InputError("fit needs a formula, such as 'y ~ x'")
    if study.horizon < 0:
        raise InputError(f"the horizon is a number of rows ahead, not {study.horizon}")
    model = Model(study.formula, study.misreport)
    texts = study.formula, study.subset, study.misreport, study.weights
    wanted = names_in(" ".join(filter(None, texts))) | set(
        filter(None, [study.weights, study.cluster])
    )
    table = _table(study.data, study, wanted)
    arrays = model.arrays(
        table, study.subset, study.horizon, weights=study.weights, cluster=study.cluster
    )
    new = None if study.predict is None else _new_rows(study, model, wanted)
    with workers_from(workers, scheduler) as chosen:
        return _run(study, arrays, model, chosen, new, progress)


def fit_arrays(
    y: Any,
    X: Any,
    Z: Any = None,
    *,
    names: list[str] | None = None,
    weights: Any = None,
    cluster: Any = None,
    workers: Workers | None = None,
    **options: Unpack[ArrayOptions],
) -> FitReport:
    """`fit` for arrays: X is n by k, and X and the instruments Z bring their own intercept.

    `weights` has a positive number for each row, and `cluster` a label.

    >>> x = np.arange(40.0)
    >>> report = fit_arrays(x + x % 3, np.column_stack([x**0, x]), tau=0.5, correction="none")
    >>> [(row["term"], round(row["estimate"], 6)) for row in report.rows]
    [('intercept', 1.0), ('x1', 1.0)]
    """
    study = load_fit(None, None, options)
    for key, value in options.items():
        if key not in ArrayOptions.__annotations__ and value is not None and value != 0:
            raise InputError(f"{option(key)} needs a formula and a data frame or file; use fit")
    names = names or [str(name) for name in getattr(X, "columns", [])]
    index = X.index if isinstance(X, pd.DataFrame | pd.Series) else None
    y, W = checks.single(y, X)
    instruments = W if Z is None else checks.single(y, Z, "Z")[1]
    if not names:
        names = ["intercept"] if (W[:, 0] == 1).all() else []
        names += [f"x{j + 1}" for j in range(W.shape[1] - len(names))]
    if len(names) != W.shape[1]:
        raise InputError(f"there are {len(names)} names for {W.shape[1]} columns")
    labels = [f"z{j}" for j in range(instruments.shape[1])]
    arrays = Arrays("y", names, labels, y, W, instruments, np.arange(len(y)), index=index)
    if weights is not None:
        arrays.weights = given_weights(weights, len(y))
    if cluster is not None:
        arrays.clusters = given_clusters(cluster, len(y))
    return _run(study, arrays, None, read_workers(workers))


def _table(data: Any, study: FitStudy, wanted: set[str]) -> Table:
    layout = study.separator, study.decimal, study.encoding, study.header_row, study.sheet
    reading = Reading(*layout, tuple(study.na))
    if isinstance(data, str | Path):
        return from_file(Path(data), wanted, reading)
    return from_frame(data, reading)


def _new_rows(study: FitStudy, model: Model, wanted: set[str]) -> Table:
    """The rows at which to predict, checked before the fit is made."""
    own_layout = study.model_copy(update={"header_row": None, "sheet": None})
    try:
        table = _table(study.predict, own_layout, wanted)
        if len(model.regressors(table)[0]) == 0:
            raise InputError("there is no row")
    except InputError as error:
        raise InputError(f"in the rows to predict: {error}") from None
    return table


def _check_rank(matrix: np.ndarray, names: list[str], kind: str) -> None:
    n, k = matrix.shape
    if k == 0 or n < k:
        raise InputError(
            f"n = {n} is less than the number of {kind}, {k}" if k else "the formula has no terms"
        )
    if not np.isfinite(matrix).all():
        raise InputError(f"a product of the {kind} is too large to compute")
    spanned = checks.spanned_columns(matrix)
    if spanned.any():
        j = int(spanned.argmax())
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


def _values(study: FitStudy) -> dict[str, sp.Expr]:
    return {key: read_number(value, f"the value of {key}") for key, value in study.set.items()}


def _estimator(study: FitStudy, arrays: Arrays) -> Estimator:
    has_instruments, name = arrays.Z is not arrays.W, study.estimator
    if has_instruments and not name and study.score is None:
        name = "ivqr"
    estimator = read_estimator(name, study.score, _values(study), has_instruments)
    check_has_fit(estimator)
    name = estimator.name
    if has_instruments and estimator.instruments == "none":
        raise InputError(
            f"{name} takes no instruments; use {option('estimator', 'ivqr')} or iqr, or drop "
            "[d ~ z]"
        )
    if not has_instruments and estimator.instruments == "required":
        raise InputError(f"{name} needs an excluded instrument, as in 'y ~ x + [d ~ z]'")
    estimator.check_options(dict(study))
    if "misreport" in estimator.options and arrays.V is None:
        example = option("misreport", "w1 + w2")
        raise InputError(f"{name} needs the variables that explain misreporting, as in {example}")
    for key in study.set:
        if study.error is None and key not in plain_letters(name):
            raise InputError(
                f"{option('set')} gives {quoted(key)}, which {quoted(name)} does not hold"
            )
    if unset := sorted(map(str, estimator.score.parameters)):
        example = option("set", f"{unset[0]}=1")
        raise InputError(f"fit needs a value for {', '.join(unset)}, as in {example}")
    return estimator


def _solvers(study: FitStudy, estimator: Estimator, workers: Workers) -> list[Solver]:
    """One for each tau."""
    taus = read_taus(study.tau)
    if not taus:
        raise InputError("fit needs at least one tau")
    if not estimator.score.uses_tau:
        if len(taus) > 1 and LINEAR in estimator.models:
            raise InputError(f"{estimator.name} has no tau, so {option('tau')} takes no list")
        taus = taus[:1]
    check_tie_rule(study.ties)
    options: IVOptions | TwoStageOptions
    if "q" in estimator.options:
        options = TwoStageOptions.read(study.first_stage, study.trim, study.q, study.negative_q)
    else:
        norm = study.norm or 2
        options = read_iv_options(norm=norm, corner=study.corner, time_limit=study.time_limit)
    threads = workers if isinstance(workers, int) else 1
    return [solver_for(estimator, tau, options, study.ties, threads) for tau in taus]


def _data(arrays: Arrays) -> Data:
    """A batch of one sample, once its columns are checked."""
    if arrays.Z.shape[1] < arrays.W.shape[1]:
        raise InputError("too few instruments: each endogenous column needs one of its own")
    _check_rank(arrays.W, arrays.terms, "regressors")
    y, W = arrays.y[None], arrays.W[None]
    if arrays.Z is arrays.W:
        return Data(y, W, W)
    _check_rank(arrays.Z, arrays.instruments, "instruments")
    if arrays.V is None:
        return Data(y, W, arrays.Z[None])
    _check_rank(arrays.V, arrays.reporting_terms, "misreporting variables")
    return Misreported(y, W, arrays.Z[None], arrays.V[None])


def _check_window(study: FitStudy, arrays: Arrays) -> None:
    """A rolling fit's figures are means over many fits."""
    is_given = {
        "weights": arrays.weights is not None,
        "cluster": arrays.clusters is not None,
        "predict": study.predict is not None,
        "covariance": study.covariance,
        "residuals": study.residuals,
    }
    given = [key for key in is_given if is_given[key]]
    if given and study.window is not None:
        raise InputError(f"{option(given[0])} is not for a rolling window")


def _settings(study: FitStudy, arrays: Arrays, solver: Solver, workers: Workers) -> Settings:
    law = None if study.error is None else read_law(study.error, _values(study), "the error")
    if law and (law.shape.discrete or (study.correction not in (None, "law") and not study.window)):
        raise InputError(
            f"{option('error')} takes a continuous law, and is for {option('correction', 'law')} "
            "or a rolling window"
        )
    if study.lags is not None and not (study.se == "hac" and 0 <= study.lags < len(arrays.y)):
        raise InputError(f"{option('lags')} is a count below n, for {option('se', 'hac')}")
    se = study.se
    if not se and arrays.clusters is not None and "pss" in solver.estimator.standard_errors:
        se = "pss"
    return choose(
        solver,
        arrays.Z.shape[1] - arrays.W.shape[1],
        study.correction or ("law" if law else None),
        se,
        law=law,
        bandwidths=read_bandwidths(study.bandwidths),
        workers=workers,
        **study.model_dump(include={"draws", "seed", "level", "lags", "interval"}),
    )


def _notes(study: FitStudy, arrays: Arrays, solvers: list[Solver]) -> list[str]:
    """What the choice of estimator means for these data."""
    solver, estimator = solvers[0], solvers[0].estimator
    tail = min(min(each.level, 1 - each.level) for each in solvers)
    notes = [*_thin_groups(arrays, tail), *thin_clusters(arrays), *solver.notes]
    if isinstance(solver, TwoStageSolver):
        return notes
    if solver.tau is None and "tau" in study.model_fields_set:
        notes.append("This score has no tau, so the one that was given is not used.")
    if study.correction is None and arrays.Z.shape[1] > arrays.W.shape[1]:
        notes.append(
            "With spare instruments there is no bias formula; --correction bootstrap applies."
        )
    if study.correction is None and (reason := obstacle(estimator.corrections[0], solver.score)):
        notes.append(f"There is no bias formula: {reason}; --correction bootstrap applies.")
    return notes


def _run(
    study: FitStudy,
    arrays: Arrays,
    model: Model | None,
    workers: Workers,
    new: Table | None = None,
    progress: Progress | None = None,
) -> FitReport:
    """Unless the user has chosen, the exact search gives way where it will not finish."""
    estimator = _estimator(study, arrays)
    solvers, data = _solvers(study, estimator, workers), _data(arrays)
    run = partial(_run_with, study, data, model, workers, new, progress)
    if not fit_instruments.leaves_choice_open(study, estimator):
        return run(arrays, solvers)
    unfinished = None
    if iv_estimator_for(data) == "ivqr":
        try:
            return run(arrays, [fit_instruments.with_patience(each, data) for each in solvers])
        except UnfinishedError as error:
            unfinished = str(error)
    noted = replace(arrays, notes=[*arrays.notes, fit_instruments.inverse_note(data, unfinished)])
    return run(noted, _solvers(study, fit_instruments.as_inverse(study, estimator), workers))


def _run_with(
    study: FitStudy,
    data: Data,
    model: Model | None,
    workers: Workers,
    new: Table | None,
    progress: Progress | None,
    arrays: Arrays,
    solvers: list[Solver],
) -> FitReport:
    _check_window(study, arrays)
    data = as_sampled(data, study, arrays, solvers[0])
    settings = _settings(study, arrays, solvers[0], workers)
    data, settings, on_time = as_predictive(data, settings, study, arrays, solvers[0])
    probit = data.probit(arrays.terms) if isinstance(data, Misreported) else None
    analyses = []
    for done, solver in enumerate(solvers):
        if progress is not None:
            at = "" if solver.tau is None else f" at tau = {solver.level:g}"
            progress(f"Fitting {solver.estimator.name}{at}", done, len(solvers))
        if study.window is None:
            analyses.append(analyse(data, solver, settings))
        else:
            analyses.append(rolling(data, solver, settings, study.window))
    notes = [*_notes(study, arrays, solvers), *survey.notes(data, settings), *on_time]
    arrays = replace(arrays, notes=[*arrays.notes, *notes])
    result = fit_result(study, arrays, solvers[0], settings, analyses)
    result = fit_instruments.with_identification(result, data, solvers[0], arrays.terms, analyses)
    if probit is not None:
        result = with_first_step(result, probit, arrays, study.misreport or "")
    result, joint = with_joint_inference(result, arrays, settings, analyses)
    covariances = [each.covariance for each in analyses]
    report = partial(
        FitReport,
        model=model,
        W=arrays.W,
        covariances=covariances,
        index=arrays.index,
        y=arrays.y,
        joint=joint,
    )
    return report(with_extras(result, report(result), study, arrays.rows, new))
