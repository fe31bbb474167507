"""What a persistent predictor adds to b.

The second-order term of the estimator's error is V d − H₂[d, d]/2, a product of sample means. A
row's score has mean zero given the past, so of the products of two different rows only those in
which d's row comes first have a mean. With g = −z ψ(u) and G = E g′, b gains

    Σ_(l ≥ 1) E[V_t d_(t−l)] = −G⁻¹ Σ_(l ≥ 1) E[A(x_l) G⁻¹ z₀ ψ(u₀)],    A(x) = E[g′ | x].

The error u₀ reaches x_l only through the innovation v that comes with it, and v only through the
error's probit η. So the error enters by cov_j = E[ψ(u) He_j(η)], with He_j Hermite's polynomials.
"""

from functools import cache
from itertools import product
from math import factorial

import numpy as np
import sympy as sp

from qsym.algebra.tidying import tidy
from qsym.core.bounded import require_fit
from qsym.core.display import Equation
from qsym.core.errors import ConditionError
from qsym.core.symbols import DIGITS, Phi_inv, named, normal_pdf
from qsym.model.design import Design
from qsym.model.predictors import correlation_matrix
from qsym.model.regressors import Regressors
from qsym.moments.lag_series import lag_by_series
from qsym.moments.population import Population
from qsym.moments.target import Target

Powers = tuple[int, ...]

COVARIANCES = sp.symbols("cov0:49")  # with no assumptions, so that none is a user's parameter

_MOST_MONOMIALS = 120


def lag_term(population: Population) -> sp.Matrix:
    """Σ_(l ≥ 1) E[V_t d_(t−l)], which is k by 1.

    >>> from qsym import derive, read_design
    >>> design = read_design("normal(0, sigma)", "ar1(rho, 1)", correlation={"x1,u": "r"})
    >>> sp.factor(lag_term(derive(design).population(None))[1])
    -r*sigma*(3*rho + 1)
    """
    design = population.design
    if not design.regressors.has_feedback:
        return sp.zeros(design.k, 1)
    if not design.is_separable:
        raise ConditionError(
            "where a predictor's innovation moves with the error, the lag term is not derived for "
            "a scale together with a score that has a unit of its own, such as Huber's"
        )
    weight = design.scale ** ((design.score.degree or 0) - 1)
    if not weight.is_polynomial(*design.regressors.persistent):
        return lag_by_series(population)
    slope = population.error_factor((1,))
    total = sp.zeros(design.k, 1)
    for order, vector in lag_weights(population).items():
        total += vector * (score_covariance(population, order) / slope)
    return total


def lag_weights(population: Population) -> dict[int, sp.Matrix]:
    """The lag term's weight on each cov_j/E ψ′, where A is a polynomial in the predictors."""
    design, k = population.design, population.design.k
    dynamics = _Dynamics(design.regressors)
    inverse = population.inverse_jacobian() * population.error_factor((1,))
    scores = sp.Matrix(design.instruments) * design.scale ** (design.score.degree or 0)
    found: dict[int, sp.Matrix] = {}
    for powers, gradient in _gradient_by_monomial(design).items():
        for j, response in dynamics.responses(powers).items():
            earlier = (scores * response).applyfunc(design.regressors.expect)
            found[j] = found.get(j, sp.zeros(k, 1)) - inverse * (gradient * (inverse * earlier))
    found = {j: vector.applyfunc(_gathered) for j, vector in found.items()}
    return {j: vector for j, vector in found.items() if any(vector)}


def _gathered(entry: sp.Expr) -> sp.Expr:
    return tidy(entry, []) if entry.free_symbols else entry


def _gradient_by_monomial(design: Design) -> dict[Powers, sp.Matrix]:
    """A/E ψ′: its matrix for each monomial in the centred predictors, but for the constant."""
    regressors, k = design.regressors, design.k
    centred = {v: v + each.mean for v, each in regressors.persistent.items()}
    weight = design.scale ** ((design.score.degree or 0) - 1)
    found: dict[Powers, sp.Matrix] = {}
    for a, b in product(range(k), repeat=2):
        entry = (design.instruments[a] * design.columns[b] * weight).xreplace(centred)
        for powers, others in sp.Poly(entry, *centred).terms():
            if any(powers):
                found.setdefault(powers, sp.zeros(k, k))[a, b] = regressors.expect(others)
    require_fit(len(found), _MOST_MONOMIALS)
    return found


class _Dynamics:
    """Polynomials in the centred predictors x, which move as x′ = rho x + v."""

    def __init__(self, regressors: Regressors) -> None:
        self._x, self._predictors = list(regressors.persistent), regressors.persistent
        self._v = [sp.Dummy() for _ in self._x]
        sd = sp.diag(*(each.sd for each in self._predictors.values()))
        self._covariance = sd * correlation_matrix(self._x, regressors.stated_correlations) * sd
        self._summed, self._moment = cache(self._new_summed), cache(self._new_moment)

    def _new_moment(self, powers: Powers) -> sp.Expr:
        """Of the innovations, by Stein's lemma: E[v_a K] = Σ_b cov(v_a, v_b) E[∂K/∂v_b]."""
        if not any(powers):
            return sp.S.One
        a = next(i for i, power in enumerate(powers) if power)
        rest = _lowered(powers, a)
        return sp.Add(
            *(
                self._covariance[a, b] * power * self._moment(_lowered(rest, b))
                for b, power in enumerate(rest)
                if power
            )
        )

    def _next_period(self, polynomial: sp.Expr) -> sp.Expr:
        """Its mean in the next period, given this period's x."""
        pairs = zip(self._x, self._v, strict=True)
        moved = polynomial.xreplace({x: self._predictors[x].rho * x + v for x, v in pairs})
        return sp.Add(*(c * self._moment(m) for m, c in sp.Poly(moved, *self._v).terms()))

    def _new_summed(self, powers: Powers) -> sp.Expr:
        """S, the sum of a monomial's means in this period and all later ones, less a constant.

        Its mean next period is Π rho^power times itself, and terms of lower degree. So
        S = monomial + Π rho^power S + the sums of those terms.
        """
        pairs = list(zip(self._x, powers, strict=True))
        monomial = sp.prod(x**power for x, power in pairs)
        decay = sp.prod(self._predictors[x].rho ** power for x, power in pairs)
        terms = sp.Poly(self._next_period(monomial), *self._x).terms()
        lower = (c * self._summed(m) for m, c in terms if any(m) and m != powers)
        return sp.Add(monomial, *lower) / (1 - decay)

    def responses(self, powers: Powers) -> dict[int, sp.Expr]:
        """The mean of S next period, given x and η, is Σ_j He_j(η) times these functions of x.

        They are E[(c·∇)^j S]/j!, where c is the covariance of v with η.
        """
        found, derivative = {}, self._summed(powers)
        uncentred = {x: x - each.mean for x, each in self._predictors.items()}
        for j in range(1, sum(powers) + 1):
            derivative = sp.Add(
                *(p.sd * p.with_error * derivative.diff(x) for x, p in self._predictors.items())
            )
            found[j] = self._next_period(derivative).xreplace(uncentred) / factorial(j)
        return found


def _lowered(powers: Powers, place: int) -> Powers:
    return tuple(power - (i == place) for i, power in enumerate(powers))


def score_covariance(population: Population, order: int) -> sp.Expr:
    """cov_j = E[ψ(u) He_j(η)], at a scale of one; its symbol, where it has no value.

    For a normal error, Stein's lemma makes it σ^j times the mean of the score's j-th derivative.
    """
    target, density = population.target, population.design.error.shape.density
    if density and density.expression() == normal_pdf(density.variable) and order <= 3:
        return (-1) ** (order + 1) * target.unit**order * population.error_factor((order,))
    level = target.score.level
    if level is not None and level.is_number:
        return _of_quantile(order, Phi_inv(level), normal_pdf(Phi_inv(level))).evalf(DIGITS)
    return integrated_covariance(target, order) if target.has_numbers else COVARIANCES[order]


def _of_quantile(order: int, probit: sp.Expr, density: sp.Expr) -> sp.Expr:
    """The score falls by one below the quantile's probit, and He_j φ = −(He_(j−1) φ)′."""
    return sp.hermite_prob(order - 1, probit) * density


def integrated_covariance(target: Target, order: int) -> sp.Expr:
    """cov_j by quadrature."""
    polynomial = np.polynomial.HermiteE.basis(order)
    number = target.mean_with_probit(target.score.psi, polynomial)
    return number * target.unit ** (target.score.degree or 0)


def covariance_definitions(design: Design, used: sp.Basic) -> list[Equation]:
    """Of each cov_j that these formulas hold."""
    level, found = design.score.level, []
    for order, symbol in enumerate(COVARIANCES):
        if used.has(symbol):
            polynomial = sp.hermite_prob(order, named("eta"))
            factor = f"({polynomial})".replace("**", "^") if order > 1 else polynomial
            words = f"the mean of psi(u) {factor}, where eta is the error's normal score"
            value = None
            if level is not None:
                value = _of_quantile(order, Phi_inv(level), sp.Function("phi")(Phi_inv(level)))
            found.append(Equation(symbol, value, words))
    return found
