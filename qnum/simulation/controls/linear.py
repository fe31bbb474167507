"""Control variates from the estimator's linear term.

With φᵢ = G⁻¹ zᵢ ψ(uᵢ), the linear term is a = mean φ. It has mean zero, and so has the part of
a a′ that joins different rows, whatever matrix stands for G⁻¹. Neither uses b or m2, and
both hold for dependent rows too, as long as the φᵢ are martingale differences.
"""

from dataclasses import dataclass

import numpy as np

from qnum.simulation.sampling import Sample
from qnum.simulation.sums import transformed, weighted_products, weighted_sums
from qsym.core.symbols import Floats, U, vectorised
from qsym.results.derivation import Derivation, as_floats

# A mean taken from quadrature is multiplied by n, so it must be far finer than any verdict.
ACCURATE = 1e-9


@dataclass(frozen=True)
class Controls:
    """Variables with mean zero: each of `bias` is reps by k, each of `mse` reps by k by k."""

    bias: list[Floats]
    mse: list[Floats]

    def __add__(self, other: "Controls") -> "Controls":
        return Controls(self.bias + other.bias, self.mse + other.mse)


def outer(a: Floats, b: Floats) -> Floats:
    """The symmetric part of a b′, for each replication."""
    product = a[:, :, None] * b[:, None, :]
    return 0.5 * (product + product.transpose(0, 2, 1))


class LinearControls:
    def __init__(self, derivation: Derivation, tau: object) -> None:
        population, expansion = derivation.population(tau), derivation.expansion(tau)
        self.inverse = np.array(population.inverse_jacobian(), dtype=float)
        self._variance = as_floats(expansion.values["m1"])
        self._accurate = derivation.design.regressors.accuracy < ACCURATE
        level = population.target.score.level
        self._psi = vectorised(population.target.score.psi.expression(), U)
        if level is not None:
            self._psi = lambda u, level=float(level): level - (u < 0)

    def parts(self, sample: Sample) -> tuple[Floats, Floats]:
        """ψ/n, which is reps by n, and G⁻¹z, which is reps by k by n."""
        return self._psi(sample.y) / sample.y.shape[1], transformed(sample.Z, self.inverse)

    def __call__(self, sample: Sample) -> Controls:
        n, (scores, scaled) = sample.y.shape[1], self.parts(sample)
        linear, own = weighted_sums(scaled, scores), weighted_products(scaled, scores * scores)
        second = [outer(linear, linear) - own]
        if self._accurate and self._variance is not None:
            second.append(own - self._variance / n)
        return Controls([linear], second)
