"""Puts sample averages into the derived expansion."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import sympy as sp

from qnum.estimators.base import Fitted
from qnum.sample_moments import inverted, row_tensor
from qsym.core.symbols import Floats, U, vectorised
from qsym.expansion.contraction import JACOBIAN, subscripts
from qsym.expansion.delta import Method, Orders, expectation, regular_pieces
from qsym.expansion.networks import Moment, Network, networks, slots
from qsym.model.scores import Score
from qsym.moments.error_factors import regular_terms

# For a product of the score's derivatives, an estimate of its conditional mean at each row.
ErrorFactors = Callable[[Orders], Floats]


@cache
def _row_form(
    score: Score, orders: Orders
) -> tuple[Callable[..., Floats], list[tuple[float, int, float]]]:
    """An error factor's regular part, in the residual, and each (c, j, weight) of f⁽ʲ⁾(c)."""
    functional = expectation(score, orders, Method())
    terms = regular_terms(score, functional)
    regular = sp.Add(*(term for term, _ in terms))
    if any(integrand is not None for _, integrand in terms):
        regular = regular_pieces(score, functional.regular).expression()
    points = [(float(at), j, float(weight)) for (at, j), weight in functional.points.items()]
    return vectorised(regular, U), points


def row_factors(fit: Fitted, densities: Mapping[float, Sequence[Floats]]) -> ErrorFactors:
    """From the residuals, and each row's f, f′, ... at each of the score's breaks."""

    def factors(orders: Orders) -> Floats:
        regular, points = _row_form(fit.solver.score, orders)
        return sum((weight * densities[at][j] for at, j, weight in points), regular(fit.residuals))

    return factors


class SampleExpansion:
    """The expansion's networks over a batch of samples, in whitened coordinates."""

    def __init__(self, fit: Fitted, factors: ErrorFactors) -> None:
        self._fit, self._factors = fit, factors
        self.tensor = cache(self._tensor)
        self.inverse = inverted(self.tensor(JACOBIAN))

    def _tensor(self, moment: Moment) -> Floats:
        (W, Z, _), (z_count, x_count) = self._fit.data.white, slots(moment)
        return row_tensor([Z] * z_count + [W] * x_count, self._factors(moment[0]))

    def _contract(self, network: Network) -> Floats:
        inputs, output = subscripts(network)
        operands = [self.tensor(moment) for moment in network.moments]
        operands += [self.inverse for _ in network.edges]
        recipe = ",".join(f"...{each}" for each in inputs) + f"->...{output}"
        return np.einsum(recipe, *operands, optimize=("greedy", 10**9))

    def bias_parts(self) -> dict[str, Floats]:
        """b/n in the data's units: the term in the Hessian, and that in the gradient's noise."""
        n, parts = self._fit.data.y.shape[1], {}
        for network, weight in networks("b").items():
            name = "hessian" if ((2,),) in network.moments else "kappa"
            parts[name] = self._fit.in_units(self._contract(network)) * float(weight) / n
        return parts

    def second_moment(self, quantity: str) -> Floats:
        """m1 or m2, in whitened coordinates."""
        return np.sum(
            [float(weight) * self._contract(net) for net, weight in networks(quantity).items()],
            axis=0,
        )
