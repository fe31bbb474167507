"""Control variates for the bias of IV quantile estimators, from a Newton search in the dark.

Given the regressors and instruments, each row's pᵢ = F(uᵢ | w, z) is uniform. A Newton search on
the sample moments learns, step by step, only on which side of the current fit each pᵢ lies. With
Fᵢ and fᵢ the conditional law at the true fit, θ₀ = 0 and cᵢ = Fᵢ at first, step j is

    θⱼ = θⱼ₋₁ − G⁻¹ mean zᵢ (1{pᵢ ≤ cᵢ} − τ) / max(1, j/2),    then cᵢ = Fᵢ + fᵢ wᵢ′θⱼ.

The earlier steps leave pᵢ uniform on an interval (lowᵢ, highᵢ), to which cᵢ is clipped. So

    surpriseⱼ = G⁻¹ mean zᵢ (1{pᵢ ≤ cᵢ} − (cᵢ − lowᵢ) / (highᵢ − lowᵢ))

has mean zero whatever G is, and the surprises make up most of the estimator's n^(−3/4) remainder.
"""

import numpy as np
from scipy import special

from qnum.compiled import compiled
from qnum.simulation.controls.linear import Controls
from qnum.simulation.sampling import Sample
from qnum.simulation.sums import transformed
from qsym.core.symbols import Floats
from qsym.moments.population import Population
from qsym.results.derivation import as_floats

_STEPS = 5


@compiled
def _surprises(
    p: Floats, start: Floats, slopes: Floats, W: Floats, scaled: Floats, tau: float
) -> Floats:
    """`start` and `slopes` give F at the true fit and its derivative; `scaled` is G⁻¹z / n.

    The last entry is G⁻¹ mean zᵢ fᵢ wᵢ′(θ₁ less row i's own term) − θ₁, which has mean zero too.
    """
    reps, k, n = W.shape
    out = np.zeros((_STEPS + 1, reps, k))
    fit, low, high = np.empty(k), np.empty(n), np.empty(n)
    shift, found, surprise = np.empty(n), np.empty(n), np.empty(n)
    for r in range(reps):
        for i in range(n):
            below = p[r, i] <= start[r, i]
            found[i] = below - tau
            low[i], high[i] = (0.0, start[r, i]) if below else (start[r, i], 1.0)
        for a in range(k):
            fit[a] = 0.0
        for step in range(_STEPS):
            for i in range(n):
                shift[i] = 0.0
            for a in range(k):
                total = 0.0
                for i in range(n):
                    total += scaled[r, a, i] * found[i]
                fit[a] -= total / max(1.0, 0.5 + 0.5 * step)  # shorter steps stop it circling
                for i in range(n):
                    shift[i] += fit[a] * W[r, a, i] * slopes[r, i]
            if step == 0:
                for i in range(n):
                    surprise[i] = shift[i]
                    for a in range(k):
                        surprise[i] += scaled[r, a, i] * found[i] * W[r, a, i] * slopes[r, i]
                for a in range(k):
                    out[_STEPS, r, a] = -fit[a]
                    for i in range(n):
                        out[_STEPS, r, a] += scaled[r, a, i] * surprise[i]
            for i in range(n):
                level = min(max(start[r, i] + shift[i], low[i]), high[i])
                below = p[r, i] <= level
                surprise[i] = below - (level - low[i]) / (high[i] - low[i] + 1e-300)
                found[i] = below - tau
                low[i], high[i] = (low[i], level) if below else (level, high[i])
            for a in range(k):
                total = 0.0
                for i in range(n):
                    total += scaled[r, a, i] * surprise[i]
                out[step, r, a] = total
    return out


class MartingaleControls:
    def __init__(self, population: Population) -> None:
        self._target = target = population.target
        self._inverse = as_floats(population.inverse_jacobian())
        self._tau, self._density = float(target.score.level or 0), float(target.density(0))

    def __call__(self, sample: Sample) -> Controls:
        target, n = self._target, sample.y.shape[1]
        slopes = self._density / sample.scale
        if sample.copula is None:
            p = target.shape.cdf(
                float(target.centre) + sample.y / sample.scale / float(target.unit)
            )
            start = np.full(p.shape, self._tau)
        else:
            (scores, means), sd = sample.copula, target.design.regressors.error_spread
            at_target = special.ndtri(self._tau)
            standard = (at_target - means) / sd
            p, start = special.ndtr((scores - means) / sd), special.ndtr(standard)
            slopes = slopes * np.exp((at_target**2 - standard**2) / 2) / sd
        regressors = transformed(sample.X, np.eye(sample.X.shape[2]))
        scaled = transformed(sample.Z, self._inverse) / n
        return Controls(list(_surprises(p, start, slopes, regressors, scaled, self._tau)), [])
