"""One sample at one tau: the fit, its standard errors and its bias, with any trouble named."""

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import ndtri

from qnum.estimators.base import Data, Fitted, Solver, TwoStageSolver
from qnum.inference.corrections import CORRECTIONS, bias_parts, guarded, total
from qnum.inference.covariances import (
    COVARIANCES,
    Variation,
    is_too_flat,
    quantile_gaps,
    standard_errors,
    variation,
)
from qnum.inference.guard import ROWS_FOR_SLOPE, strength_at_tau
from qnum.inference.identification import Identification, identification
from qnum.inference.persistence import persistence
from qnum.inference.settings import PERSISTENCE, Settings
from qnum.inference.survey import effective_rows
from qnum.solvers.iv.inputs import WEAK_F
from qsym.core.errors import ConditionError, QbiasWarning
from qsym.core.symbols import Floats

_ROWS_FOR_TRUST = 5  # beyond the fit, for each coefficient
_NOTICEABLE_SHARE = 0.995  # a larger one prints as 100%
_TOO_FLAT = (
    "too few residuals lie where the score has a slope; widen its constants, or use the bootstrap"
)


@dataclass(frozen=True)
class Analysis:
    """`se`, `covariance` and `bias` are None where they cannot be had, and `notes` says why.

    `df` has each standard error's degrees of freedom, and is None for normal intervals.
    A rolling fit has each figure of each window in `windows`, and no covariance.
    """

    tau: float | None
    estimate: Floats
    se: Floats | None = None
    bias: Floats | None = None
    parts: dict[str, Floats] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    more: dict[str, Floats | None] = field(default_factory=dict)
    covariance: Floats | None = None
    windows: dict[str, Floats] = field(default_factory=dict)
    variation: Variation | None = None
    df: Floats | None = None
    identification: Identification | None = None

    def varying(self, found: Variation, settings: Settings) -> "Analysis":
        matrix = found.covariance[0]
        df = found.degrees_of_freedom[0] if settings.interval == "t" else None
        return replace(self, se=standard_errors(matrix), covariance=matrix, variation=found, df=df)

    def noting(self, *notes: str) -> "Analysis":
        return replace(self, notes=(*self.notes, *notes))


def tail_trouble(tau: float, n: int, k: int) -> tuple[bool, list[str]]:
    """Whether too few rows lie beyond the fit for any figure, and a note if few do."""
    rows, noun = n * min(tau, 1 - tau), "coefficients" if k > 1 else "coefficient"
    where = f"only about {rows:.2g} rows lie beyond the fit, for {k} {noun}"
    if rows < k or n < 2 * k + 4:
        return True, [f"{where}: too few in the tail for a standard error or a correction"]
    if rows < _ROWS_FOR_TRUST * k:
        return False, [f"{where}, so the standard errors and the correction are unreliable"]
    return False, []


def _weight_trouble(data: Data, solver: Solver) -> list[str]:
    """Uneven weights can leave a large sample with few rows that count."""
    if data.factors is None:
        return []
    rows = effective_rows(data.factors[0] ** float(1 + solver.score.degree))  # type: ignore[operator]
    if rows * min(solver.level, 1 - solver.level) >= _ROWS_FOR_TRUST * data.W.shape[2]:
        return []
    return [
        f"the weights are so uneven that the rows count as about {rows:.0f}, so the standard "
        "errors and the correction are unreliable"
    ]


def analyse(data: Data, solver: Solver, settings: Settings) -> Analysis:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", QbiasWarning)
        fit = solver.fit_one(data)
    troubles = [str(each.message) for each in caught if each.category is QbiasWarning]
    if isinstance(solver, TwoStageSolver):
        return _two_stage(fit, settings, troubles)
    if not np.isfinite(fit.coef).all():
        cause = "the score has no root" if data.Z is data.W else "the instruments are too weak"
        raise ConditionError(
            f"{solver.estimator.name} found no estimate: {cause}, or the data ill-conditioned"
        )
    no_bias = np.zeros(fit.coef.size) if settings.correction == "none" else None
    found = Analysis(solver.tau_value, fit.coef[0], bias=no_bias)
    if np.abs(fit.residuals).max() <= 1e-13 * np.abs(data.y).max():
        return found.noting("the fit is perfect, so there is no error to measure")
    hopeless, notes = tail_trouble(solver.level, *data.W.shape[1:])
    found = found.noting(*(notes or _weight_trouble(data, solver)), *troubles)
    if hopeless or fit.is_ambiguous:
        return found
    found = _with_identification(_with_errors(found, fit, settings), fit, settings)
    return _with_persistence(_with_bias(found, fit, settings), fit, settings)


def _with_identification(found: Analysis, fit: Fitted, settings: Settings) -> Analysis:
    if (identified := identification(fit, settings.level)) is None:
        return found
    reach = ndtri((1 + settings.level) / 2)
    width = None if found.se is None else 2 * reach * found.se[identified.column]
    return replace(found, identification=identified).noting(*identified.notes(width))


def _why_no_bias(fit: Fitted, settings: Settings) -> str:
    if settings.correction in ("guarded", "plugin") and fit.solver.score.level is None:
        is_flat = is_too_flat(fit, settings, ROWS_FOR_SLOPE)[0]
        return _TOO_FLAT if is_flat else CORRECTIONS["plugin"].failure
    is_guarded_iv = settings.correction == "guarded" and fit.data.has_instruments
    if is_guarded_iv and (strength := strength_at_tau(fit)[0]) < WEAK_F:
        return (
            f"it is withheld, as the instruments are weak among the rows near the fit (F = "
            f"{strength:.2g}, below {WEAK_F:g})"
        )
    return CORRECTIONS[settings.correction].failure


def _with_errors(found: Analysis, fit: Fitted, settings: Settings) -> Analysis:
    spread = variation(fit, settings)
    errors = standard_errors(spread.covariance[0])
    if (errors > 0).all() and np.isfinite(errors).all():
        found = found.varying(spread, settings)
    else:
        cause = COVARIANCES[settings.se].failure
        if not np.isnan(errors).any():
            cause = "the estimate does not vary"
        elif settings.se == "sandwich" and is_too_flat(fit, settings)[0]:
            cause = _TOO_FLAT
        found = found.noting(f"no '{settings.se}' standard errors: {cause}")
    crossed = int((quantile_gaps(fit)[0] <= 0).sum()) if settings.se == "hk" else 0
    if crossed > 0.05 * fit.data.y.size:
        return found.noting(
            f"the fits at neighbouring levels cross at {crossed} rows, which 'hk' leaves out"
        )
    return found


def _with_bias(found: Analysis, fit: Fitted, settings: Settings) -> Analysis:
    missing = f"no '{settings.correction}' correction"
    try:
        if settings.correction == "guarded":
            parts, (share,) = guarded(fit, settings)
        else:
            parts, share = bias_parts(fit, settings), 1.0
    except ConditionError as error:
        return found.noting(f"{missing}: {error}")
    bias = total(parts, fit)[0]
    if not np.isfinite(bias).all():
        return found.noting(f"{missing}: {_why_no_bias(fit, settings)}")
    found = replace(found, bias=bias, parts={name: part[0] for name, part in parts.items()})
    if share < _NOTICEABLE_SHARE:
        found = found.noting(
            f"the correction is shrunk to {share:.0%} of the formula's value, which is too large "
            "beside the standard errors to be trusted"
        )
    if found.se is not None and (np.abs(bias) > found.se).any():
        found = found.noting(
            "the correction exceeds a standard error, which a second-order term should not"
        )
    if settings.correction != "none" and fit.data.distinct_responses < min(fit.data.y.size / 4, 30):
        found = found.noting(
            "the response has few distinct values, and the formulas assume a continuous one"
        )
    return found


def _with_persistence(found: Analysis, fit: Fitted, settings: Settings) -> Analysis:
    if not settings.horizon or found.bias is None:
        return found
    estimated = persistence(fit, settings)
    if not np.isfinite(part := estimated.bias[0]).all():
        return found.noting(estimated.failure())
    return replace(found, bias=found.bias + part, parts=found.parts | {PERSISTENCE: part})


def _two_stage(fit: Fitted, settings: Settings, troubles: list[str]) -> Analysis:
    if not np.isfinite(fit.coef).all():
        raise ConditionError(
            "the second stage is collinear or has no minimum: the instruments do not identify it"
        )
    level, (n, k) = fit.solver.level, fit.data.W.shape[1:]
    hopeless, notes = tail_trouble(level, n, k)
    found = Analysis(level, fit.coef[0], notes=(*troubles, *notes))
    if fit.q is not None:
        found = replace(found, more={"q": np.full(k, fit.q[0])})
    if hopeless:
        return found
    # Not Lamarche's interval, from reflected quantiles of the draws: it covers too seldom.
    spread = variation(fit, settings)
    if not (standard_errors(spread.covariance) > 0).all():
        return found.noting("no standard errors: too few distinct rows lie near the fit")
    return found.varying(spread, settings)
