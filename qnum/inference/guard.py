"""How much of an estimated bias can be taken off an estimate without doing harm.

The formula is the second term of an expansion, and holds only while it is small beside the first.
When its estimate is not, the cause is nearly always noise in a Jacobian that it inverts three
times. So the correction b is scaled down until √(b′V⁻¹b/k) ≤ 1/3, where V is the first-order
covariance from the same inputs. With instruments that are weak at tau, it is withheld.
"""

import numpy as np

from qnum import kernel
from qnum.estimators.base import Fitted
from qnum.inference.plugin import SampleExpansion
from qnum.sample_moments import solved
from qnum.solvers.iv.inputs import WEAK_F, instrument_strength
from qsym.core.symbols import Floats

ROWS_FOR_SLOPE = 25  # for each coefficient: with fewer, Huber's correction adds to the RMSE
_LARGEST = 1 / 3  # standard errors, in root mean square over uncorrelated directions


@np.errstate(all="ignore")
def strength_at_tau(fit: Fitted) -> Floats:
    """The first-stage F with each row weighted by its density at the fit, as in the Jacobian."""
    W, Z, _ = fit.data.white
    return instrument_strength(W, Z, np.nan_to_num(kernel.density(fit.residuals, fit.solver.level)))


def safe_share(fit: Fitted, expansion: SampleExpansion, bias: Floats) -> Floats:
    """For each sample, the share of `bias` to apply: at most one, and NaN to withhold it."""
    n, k = fit.data.W.shape[1:]
    white = np.linalg.solve(fit.data.white[2], bias[..., None])[..., 0]
    size = np.sqrt(n / k * (white * solved(expansion.second_moment("m1"), white)).sum(axis=1))
    share = np.minimum(1.0, _LARGEST / size)
    if not fit.data.has_instruments:
        return share
    return np.where(strength_at_tau(fit) >= WEAK_F, share, np.nan)
