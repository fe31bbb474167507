"""Puts a design's moments into the expansion: b, m1 and m2 before any lattice term."""

from collections.abc import Callable
from functools import cache

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats, U, vectorised
from qsym.expansion.contraction import Indices, Tensors, singular_jacobian, symmetric_entries
from qsym.expansion.delta import Functional, Method, Orders, expectation
from qsym.expansion.networks import JACOBIAN, Moment, Network, networks, slots
from qsym.laws.cubature import Cubature
from qsym.model.design import Design
from qsym.model.regressors import Weight
from qsym.moments.error_factors import error_factor
from qsym.moments.target import Target

VARIANCE = Moment([(0, 0)])

Entry = Callable[[Indices, Indices], sp.Expr]

_WEAKEST_JACOBIAN = 1e-9
_USUAL = (0.1, 0.5, 0.9)  # quantiles of the scale


@cache
def _design_moment(design: Design, product: sp.Expr, scale_power: int) -> sp.Expr:
    """E[product × scale^power]."""
    regressors, scale = design.regressors, design.scale**scale_power
    if scale.is_polynomial(*regressors.variables):
        return regressors.expect_polynomial(product * scale, None)
    constant, varying = scale.as_independent(*regressors.variables, as_Add=False)
    return constant * regressors.expect_polynomial(product, regressors.weight(varying))


def _product(design: Design, z: Indices, x: Indices) -> sp.Expr:
    return sp.Mul(*(design.instruments[i] for i in z), *(design.columns[i] for i in x))


def _scale_power(design: Design, moment: Moment) -> int | sp.Rational:
    z_count, x_count = slots(moment)
    return (design.score.degree or 0) * z_count - x_count


@cache
def _design_tensors(design: Design, moments: frozenset[Moment]) -> Tensors:
    """Where the error's part factors out, the tensors are the same at every tau."""

    def entries(moment: Moment) -> dict:
        power = _scale_power(design, moment)
        return symmetric_entries(
            design.k, moment, lambda z, x: _design_moment(design, _product(design, z, x), power)
        )

    return Tensors(design.k, {moment: entries(moment) for moment in sorted(moments, key=slots)})


class Population:
    """The moments of one design at one target. Each is factor(moment) × a tensor."""

    def __init__(self, design: Design, target: Target, method: Method) -> None:
        self.design, self.target, self.method = design, target, method
        self._factors_out = design.is_separable and not design.shares_error
        self.error_factor = cache(self._error_factor)
        self._symmetric_entries = cache(
            lambda m: symmetric_entries(design.k, m, self._moment_entries(m))
        )
        self._tensors = cache(self._new_tensors)

    def functional(self, orders: Orders) -> Functional:
        return expectation(self.target.score, orders, self.method)

    def _error_factor(self, orders: Orders) -> sp.Expr:
        return self.target.value(
            self.functional(orders), _scale_power(self.design, Moment([orders]))
        )

    def factor(self, moment: Moment) -> sp.Expr:
        return sp.prod(map(self.error_factor, moment)) if self._factors_out else sp.S.One

    def _vanishes(self, network: Network) -> bool:
        functionals = (self.functional(orders) for moment in network.moments for orders in moment)
        return any(error_factor(self.target.score, each) == 0 for each in functionals)

    def terms(self, quantity: str) -> dict[Network, sp.Matrix]:
        """Each network's part of b, m1 or m2."""
        weights = networks(quantity, bool(self.design.regressors.rows))
        live = {net: weight for net, weight in weights.items() if not self._vanishes(net)}
        moments = frozenset({JACOBIAN, *(m for network in live for m in network.moments)})
        factors = {moment: self.factor(moment) for moment in sorted(moments, key=slots)}
        if factors[JACOBIAN] == 0:
            raise singular_jacobian()
        tensors = self._tensors(moments)
        return {
            network: tensors.contract(network)
            * (weight * sp.prod(factors[m] for m in network.moments))
            / factors[JACOBIAN] ** len(network.edges)
            for network, weight in live.items()
        }

    def total(self, quantity: str) -> sp.Matrix:
        zero = sp.zeros(self.design.k, 1 if quantity == "b" else self.design.k)
        return sum(self.terms(quantity).values(), zero)

    def matrix(self, moment: Moment) -> sp.Matrix:
        """A moment with two indices."""
        tensors = self._tensors(frozenset({JACOBIAN, moment}))
        return tensors.to_matrix(tensors.arrays[moment]) * self.factor(moment)

    def inverse_jacobian(self) -> sp.Matrix:
        tensors = self._tensors(frozenset({JACOBIAN}))
        return tensors.to_matrix(tensors.inverse) / self.factor(JACOBIAN)

    def _new_tensors(self, moments: frozenset[Moment]) -> Tensors:
        if self._factors_out:
            return _design_tensors(self.design, moments)
        entries = {moment: self._symmetric_entries(moment) for moment in sorted(moments, key=slots)}
        return Tensors(self.design.k, entries)

    def entries(self, functional: Functional, degree: int) -> Entry:
        """E[z..z x..x K] for any functional K that is homogeneous of this degree in the scale."""
        design = self.design
        if not design.is_separable:
            return self._conditional_entry((functional,))
        value = cache(lambda m: self.target.value(functional.times_power(m), degree + m))

        def entry(z: Indices, x: Indices) -> sp.Expr:
            # Where x holds u, each power of u goes into the error's expectation.
            terms = sp.Poly(_product(design, z, x), U).terms()
            return sp.Add(*(_design_moment(design, c, degree) * value(m) for (m,), c in terms))

        return entry

    def _moment_entries(self, moment: Moment) -> Entry:
        if len(moment) > 1:
            return self._conditional_entry(tuple(map(self.functional, moment)))
        return self.entries(self.functional(moment[0]), _scale_power(self.design, moment))

    def _conditional_entry(self, functionals: tuple[Functional, ...]) -> Entry:
        """The error's expectation is taken at each value of the regressors."""
        if not self.target.has_numbers or self.design.parameters:
            raise ConditionError(
                "this design has no closed form, so it needs tau, the error's law and a value for "
                "every parameter"
            )
        expect, weight = self.design.regressors.expect_polynomial, self._weight(functionals)
        return lambda z, x: expect(_product(self.design, z, x), weight)

    def _weight(self, functionals: tuple[Functional, ...]) -> Weight:
        design, loadings = self.design, self.design.regressors.error_loadings
        in_scale = sorted(design.scale.free_symbols, key=str)
        scale_of = vectorised(design.scale, *in_scale)

        def on(cubature: Cubature) -> Floats:
            scale = scale_of(*(cubature.values[v] for v in in_scale)) + 0 * cubature.weights
            used = (scale > 0) & (cubature.weights > 1e-40)
            mean_probit = None
            if loadings:
                parts = [b * cubature.probits[v][used] for v, b in loadings.items()]
                mean_probit = np.sum(parts, axis=0)
            if not self.target.score.is_monotone:
                chances = cubature.weights[used]
                usual = np.quantile(scale[used], _USUAL, weights=chances, method="inverted_cdf")
                for value in usual:
                    self.target.require_least_loss(float(value))
            for each in functionals:
                self.target.require_breaks_off_edges(each, scale[used], cubature.weights[used])
            factors = [self.target.conditional(f, scale[used], mean_probit) for f in functionals]
            values = np.zeros(scale.shape)
            values[used] = np.prod(factors, axis=0)
            return values

        return Weight(frozenset({*in_scale, *loadings}), None, on)

    def require_identified(self) -> None:
        """Numerical checks that exact arithmetic does not make: a zero mean and a Jacobian."""
        if len(self.design.instruments) > self.design.k:
            raise ConditionError(
                "with more instruments than coefficients there is no expansion here; such a design "
                "is simulated with --step none, or with --estimator iqr or newton"
            )
        if not self.design.is_separable:
            entry = self._moment_entries(Moment([(0,)]))
            variance = self.matrix(VARIANCE)
            checked = [((i,), variance[i, i]) for i in range(self.design.k)]
            if any(abs(entry(z, ())) > 1e-6 * sp.sqrt(size) for z, size in checked):
                raise ConditionError(
                    "no one shift of the error gives the score a mean of zero at every value of "
                    "the regressors"
                )
        if self.design.has_instruments and not self.matrix(JACOBIAN).free_symbols:
            self._require_relevant_instruments()

    def _require_relevant_instruments(self) -> None:
        """Quadrature leaves an irrelevant instrument's Jacobian tiny, not zero."""
        jacobian, inverse = self.matrix(JACOBIAN), self.inverse_jacobian()
        condition = (inverse.applyfunc(abs) * jacobian.applyfunc(abs)).trace()
        if condition * max(_WEAKEST_JACOBIAN, self.design.regressors.accuracy) > 1:
            raise singular_jacobian()
