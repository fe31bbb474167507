"""One sample at one tau: the fit, its standard errors and its bias, with any trouble named."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from qnum.inference.corrections import CORRECTIONS, bias_parts, total
from qnum.inference.covariances import COVARIANCES, quantile_gaps, standard_errors
from qnum.inference.fitted import Data, Estimator, Fitted
from qnum.inference.settings import Settings
from qnum.solvers import arrays
from qnum.solvers.iv.exact import fit_ivqr
from qnum.solvers.iv.inputs import iv_single
from qnum.solvers.quantile import fit_quantile
from qsym.core.errors import ConditionError, QbiasWarning
from qsym.core.symbols import Floats

_ROWS_FOR_TRUST = 5  # beyond the fit, for each coefficient


@dataclass(frozen=True)
class Analysis:
    """`se` and `bias` are None where they cannot be had, and `notes` says why."""

    tau: float
    estimate: Floats
    se: Floats | None
    bias: Floats | None
    parts: dict[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    more: dict[str, Floats | None] = field(default_factory=dict)


def _fit_once(data: Data, estimator: Estimator, time_limit: float | None) -> Fitted:
    y, W, Z = data.y[0], data.W[0], data.Z[0]
    if estimator.name == "qr":
        fit = fit_quantile(y, W, estimator.tau, ties=estimator.ties)
        if not fit.unique:
            warnings.warn(
                f"the optimum is not unique; the tie rule '{estimator.ties}' chose",
                QbiasWarning,
                stacklevel=1,
            )
        return Fitted(data, estimator, fit.coef[None], fit.basis[None])
    if estimator.name == "ivqr":
        standard = estimator.instruments(data)[0]
        exact = fit_ivqr(
            y,
            W,
            standard,
            estimator.tau,
            estimator.norm,
            corner=estimator.corner,
            time_limit=time_limit,
        )
        return Fitted(data, estimator, exact.coef[None], exact.zero_rows[None])
    iv_single(y, W, Z) if estimator.name == "iqr" else arrays.single(y, W)
    return estimator.fit(data)


def tail_trouble(tau: float, n: int, k: int) -> tuple[bool, list[str]]:
    """Whether too few rows lie beyond the fit for any figure, and a note if few do."""
    rows = n * min(tau, 1 - tau)
    where = f"only about {rows:.2g} rows lie beyond the fit, for {k} coefficient{'s' * (k > 1)}"
    if rows < k or n < 2 * k + 4:
        return True, [f"{where}: too few in the tail for a standard error or a correction"]
    if rows < _ROWS_FOR_TRUST * k:
        return False, [f"{where}, so the standard errors and the correction are unreliable"]
    return False, []


def analyse(
    data: Data, estimator: Estimator, settings: Settings, time_limit: float | None = None
) -> Analysis:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QbiasWarning)
        fit = _fit_once(data, estimator, time_limit)
    if not np.isfinite(fit.coef).all():
        raise ConditionError(
            f"{estimator.name} found no estimate: the instruments are too weak, or the data "
            "ill-conditioned"
        )
    hopeless, notes = tail_trouble(estimator.tau, *data.W.shape[1:])
    notes += [str(each.message) for each in caught if each.category is QbiasWarning]
    plain = Analysis(
        estimator.tau,
        fit.coef[0],
        None,
        np.zeros(fit.coef.size) if settings.correction == "none" else None,
    )
    if np.abs(fit.residuals).max() <= 1e-13 * np.abs(data.y).max():
        return replace(plain, notes=("the fit is perfect, so there is no error to measure",))
    if hopeless:
        return replace(plain, notes=tuple(notes))
    errors = standard_errors(fit, settings)[0]
    if (errors > 0).all() and np.isfinite(errors).all():
        plain = replace(plain, se=errors)
    else:
        cause = (
            COVARIANCES[settings.se].failure
            if np.isnan(errors).any()
            else "the estimate does not vary"
        )
        notes.append(f"no '{settings.se}' standard errors: {cause}")
    if (
        settings.se == "hk"
        and (crossed := int((quantile_gaps(fit)[0] <= 0).sum())) > 0.05 * data.y.size
    ):
        notes.append(
            f"the fits at neighbouring levels cross at {crossed} rows, which 'hk' leaves out"
        )
    try:
        parts = bias_parts(fit, settings)
        cause = CORRECTIONS[settings.correction].failure
    except ConditionError as error:
        parts, cause = {"failed": np.nan * fit.coef}, str(error)
    bias = total(parts, fit)[0]
    if not np.isfinite(bias).all():
        return replace(plain, notes=(*notes, f"no '{settings.correction}' correction: {cause}"))
    if plain.se is not None and (np.abs(bias) > plain.se).any():
        notes.append(
            "the correction exceeds a standard error, which a second-order term should not"
        )
    if (
        settings.correction != "none"
        and np.unique(data.y).size < 0.25 * data.y.size
        and np.unique(data.y).size < 30
    ):
        notes.append(
            "the response has few distinct values, and the formulas assume a continuous one"
        )
    return replace(
        plain, bias=bias, parts={name: part[0] for name, part in parts.items()}, notes=tuple(notes)
    )
