"""What one sample says of how well its instruments pin an endogenous coefficient down."""

from dataclasses import dataclass

import numpy as np

from qnum.estimators.base import Data, Fitted
from qnum.inference.guard import strength_at_tau
from qnum.sample_moments import inverted
from qnum.solvers.iv.inputs import WEAK_F, instrument_strength, shared_columns

_MOST_ROOTS_NAMED = 5
_FAR_WIDER = 2.0  # than the usual interval


@dataclass(frozen=True)
class Identification:
    """At one tau, for the only endogenous regressor.

    Attributes:
        column: Its place among the regressors.
        strength: The first-stage F of the rows near the fit; NaN where it cannot be had.
        roots: Where the instrument's coefficient changes sign; None with spare instruments.
        confidence_set: Chernozhukov and Hansen's, as intervals whose ends may be infinite. It is
            None if there are too few clusters for its test.
    """

    column: int
    strength: float
    roots: list[float] | None
    confidence_set: list[tuple[float, float]] | None

    def notes(self, usual_width: float | None) -> list[str]:
        """`usual_width` is that of the interval from the standard error."""
        notes, pieces = [], self.confidence_set
        if self.roots == []:
            notes.append("the instrument's coefficient has no root, so the estimate is unreliable")
        elif self.roots and len(self.roots) > 1:
            named = ", ".join(f"{root:.3g}" for root in self.roots[:_MOST_ROOTS_NAMED])
            more = ", ..." if len(self.roots) > _MOST_ROOTS_NAMED else ""
            notes.append(
                f"the instrument's coefficient has several roots ({named}{more}), so the data do "
                "not single the estimate out"
            )
        if pieces is None:
            return [*notes, "there are too few clusters for a robust confidence set"]
        if not pieces:
            return [*notes, "the robust confidence set is empty: the data reject the instruments"]
        width = pieces[-1][1] - pieces[0][0]
        if width > _FAR_WIDER * (usual_width or np.inf) or np.isinf(width):
            extent = "unbounded" if np.isinf(width) else "over twice as wide as the usual interval"
            notes.append(
                f"identification is weak: the robust confidence set is {extent}, so rely on it "
                "and not on the standard error"
            )
        return notes


def identification(fit: Fitted, level: float) -> Identification | None:
    """None unless exactly one regressor is endogenous."""
    profile = fit.profile
    if profile is None:
        return None
    has_units = fit.data.units.max() > profile.instruments
    return Identification(
        int(profile.column),
        float(strength_at_tau(fit)[0]),
        profile.roots if profile.instruments == 1 else None,
        profile.confidence_set(level) if has_units else None,
    )


@np.errstate(all="ignore")
def first_stage(data: Data) -> tuple[float, str]:
    """The first stage's F, and its kind.

    With weights or clusters and one endogenous regressor it is Wald's π′V⁻¹π over the number of
    excluded instruments, where V is the sandwich. Otherwise it is Cragg and Donald's.
    """
    W, Z = data.W[0], data.Z[0]
    exogenous, included = shared_columns(data.W, data.Z)
    is_plain = data.factors is None and data.clusters is None
    if (~exogenous).sum() != 1:
        kind = "Cragg and Donald's" + ("" if is_plain else "; it ignores weights and clusters")
        unscaled = 1.0 if data.factors is None else data.factors[0][:, None]
        return float(instrument_strength(W / unscaled, Z / unscaled)), kind
    if is_plain:
        return float(instrument_strength(W, Z)), "classical"
    # A quantile's rows are scaled by w, and least squares needs √w.
    root = 1.0 if data.factors is None else np.sqrt(data.factors[0])[:, None]
    rows = np.linalg.qr(np.column_stack([Z[:, included], Z[:, ~included]]) / root)[0]
    d, first = (W[:, ~exogenous] / root)[:, 0], int(included.sum())
    coef = d @ rows
    sums = data.cluster_sums((rows[:, first:] * (d - rows @ coef)[:, None])[None])[0]
    (n, width), (count, excluded) = Z.shape, sums.shape
    variance = sums.T @ sums * count / (count - 1) * (n - 1) / (n - width)
    wald = coef[first:] @ inverted(variance) @ coef[first:]
    return float(wald / excluded), "robust" if data.clusters is None else "robust to clusters"


def first_stage_notes(strength: float, kind: str) -> list[str]:
    """The solvers warn of a small classical F themselves."""
    if kind.startswith("robust") and strength < WEAK_F:
        return [
            f"The instruments are weak (robust first-stage F = {strength:.2g}, below {WEAK_F:g}), "
            "so the estimates are unreliable."
        ]
    return []
