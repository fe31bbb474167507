"""A fit on every window of consecutive rows, with the first- and second-order MSE of each."""

from dataclasses import replace

import numpy as np
import sympy as sp
from numpy.lib.stride_tricks import sliding_window_view

from qnum.estimators.base import Data, Fitted, Solver
from qnum.inference.analysis import Analysis, tail_trouble
from qnum.inference.corrections import bias_parts, law_factors, residual_factors, total
from qnum.inference.covariances import covariance, standard_errors
from qnum.inference.persistence import left_out, persistence
from qnum.inference.plugin import SampleExpansion
from qnum.inference.settings import PERSISTENCE, Settings
from qnum.sample_moments import row_tensor, transposed
from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import Floats
from qsym.lattice.terms import mean_pair
from qsym.laws.reading import read_law
from qsym.model.estimators import ESTIMATORS
from qsym.results.derivation import read_tau

_CELLS_AT_ONCE = 2**18
_LACKS = "lacks persistence"


def _mse(fit: Fitted, settings: Settings) -> tuple[Floats, Floats]:
    """m1/n and m1/n + m2/n². A quantile's f″ cannot be had from a window, so a law supplies it."""
    (W, _, back), (n, k) = fit.data.white, fit.data.W.shape[1:]
    is_quantile = fit.solver.score.level is not None
    law = settings.law or (read_law("normal") if is_quantile else None)
    factors = residual_factors(fit, settings) if law is None else law_factors(fit, law)
    expansion = SampleExpansion(fit, factors)
    m1, m2 = expansion.second_moment("m1"), expansion.second_moment("m2")
    if is_quantile and k == 2 and fit.data.has_constant:
        tensors = {2: row_tensor([W] * 2, factors((1,))), 3: row_tensor([W] * 3, factors((1,)))}
        pair = np.array(mean_pair(lambda *index: tensors[len(index)][(..., *index)])).transpose(
            2, 0, 1
        )
        bernoulli = float(sp.bernoulli(2, sp.frac(n * read_tau(fit.solver.level))))
        m2 = m2 - bernoulli * expansion.inverse @ pair @ expansion.inverse
    first, second = (
        np.diagonal(back @ m @ transposed(back), axis1=1, axis2=2)
        for m in (m1 / n, m1 / n + m2 / n**2)
    )
    return first, second


def _figures(
    data: Data, solver: Solver, settings: Settings, only_estimate: bool
) -> dict[str, Floats]:
    fit = solver.fit(data)
    blank = np.nan * fit.coef
    if only_estimate:
        return {"estimate": fit.coef} | dict.fromkeys(
            ("se", "bias", "mse_first", "mse_second"), blank
        )
    with np.errstate(all="ignore"):
        (first, second), parts = _mse(fit, settings), bias_parts(fit, settings)
    se = standard_errors(covariance(fit, settings))
    found = {"estimate": fit.coef, "se": se}
    if settings.horizon:
        part = persistence(fit, settings).bias
        parts[PERSISTENCE] = np.nan_to_num(part) + 0 * total(parts, fit)
        found[_LACKS] = np.isnan(part).astype(float)
    found["bias"] = total(parts, fit)
    found |= {"mse_first": first, "mse_second": second} | parts
    return {name: value + 0 * fit.coef for name, value in found.items()}


def _windows(data: Data, rows: np.ndarray) -> Data:
    periods = None if data.periods is None else data.periods[0, rows]
    return replace(data.take((0, rows)), periods=periods)


def _on_persistence(windows: dict[str, Floats]) -> list[str]:
    """Takes the count out of the windows' figures, and the part too if no window has it."""
    lacks = windows.pop(_LACKS)[:, 0]
    if not (lacks == 0).any():
        del windows[PERSISTENCE]
    causes = "a regressor is not stationary, the errors can be predicted, or rows are missing"
    count = int(np.nansum(lacks))
    return [left_out(f"in {count} of {lacks.size} windows {causes}")] if count else []


def rolling(data: Data, solver: Solver, settings: Settings, window: int) -> Analysis:
    """Each figure is the mean over the windows that have it."""
    n, k = data.W.shape[1:]
    if not solver.estimator.rolling:
        owners = " and ".join(name for name, each in ESTIMATORS.items() if each.rolling)
        raise InputError(f"a rolling window is for {owners}, not {solver.estimator.name}")
    if not k < window <= n:
        raise InputError(
            f"the window must hold more than {k} rows and at most all {n}, not {window}"
        )
    hopeless, notes = tail_trouble(solver.level, window, k)
    rows = sliding_window_view(np.arange(n), window)
    size = max(1, _CELLS_AT_ONCE // (window * k * k))
    chunks = [
        _figures(_windows(data, rows[i : i + size]), solver, settings, hopeless)
        for i in range(0, len(rows), size)
    ]
    windows = {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}
    if _LACKS in windows:
        notes += _on_persistence(windows)
    means: dict[str, Floats | None] = {}
    for name, values in windows.items():
        usable = np.isfinite(values).all(axis=1)
        means[name] = values[usable].mean(axis=0) if usable.any() else None
        if not (usable.all() or hopeless) and name in ("estimate", "se", "bias"):
            notes.append(
                f"{(~usable).sum()} of {usable.size} windows are collinear or degenerate, and "
                f"have no {name}"
            )
    estimate, se, bias = (means.pop(name) for name in ("estimate", "se", "bias"))
    if estimate is None:
        raise ConditionError("the regressors are collinear in every window")
    more = {name: means.pop(name) for name in ("mse_first", "mse_second")}
    parts = {name: part for name, part in means.items() if part is not None}
    return Analysis(
        solver.tau_value, estimate, se, bias, parts, tuple(notes), more, windows=windows
    )
