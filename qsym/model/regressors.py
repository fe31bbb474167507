"""The joint law of the variables that regressors and instruments are made of, and its moments."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product

import numpy as np
import sympy as sp
from sympy.utilities.iterables import connected_components

from qsym.algebra.integrals import closed_integral
from qsym.algebra.pieces import split
from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import DIGITS, E, Floats, U, vectorised
from qsym.laws.cubature import Cubature, copula_cubature, product_cubature
from qsym.laws.discrete import AnyShape, DiscreteShape
from qsym.laws.poles import continued, finite_ends, shell_cuts
from qsym.laws.shape import Law
from qsym.model.predictors import Correlations, correlation_matrix, predictors_in, within_a_row

Powers = tuple[tuple[sp.Symbol, int], ...]
Points = tuple[tuple[sp.Symbol, float], ...]

_SWITCHES = (sp.Abs, sp.Min, sp.Max, sp.Piecewise, sp.Heaviside)
_DIVERGENT = 1e-3
_EXTRAPOLATED = 1e-8  # the best accuracy claimed for an integral that is continued to a pole
_EXACT_ATOMS = 200


@dataclass(frozen=True)
class Weight:
    """A factor that is no polynomial: an expression, or only a function of a cubature."""

    variables: frozenset[sp.Symbol]
    expression: sp.Expr | None
    function: Callable[[Cubature], Floats] | None = None

    def on(self, cubature: Cubature) -> Floats:
        if self.function is not None:
            return self.function(cubature)
        order = sorted(self.variables, key=str)
        return vectorised(self.expression, *order)(*(cubature.values[v] for v in order))


class Regressors:
    """Variables with laws, independent or joined by a Gaussian copula; or fixed rows.

    Attributes:
        persistent: Those that follow an AR(1) from row to row. Empty where rows are independent.
        correlations: Within one row. In `stated_correlations`, a persistent variable stands for
            its innovation.
        accuracy: The largest relative error estimated for any integral taken so far.
    """

    def __init__(
        self,
        laws: dict[sp.Symbol, Law],
        correlations: Correlations,
        rows: dict[sp.Symbol, Floats],
    ) -> None:
        self.laws, self.stated_correlations, self.rows = laws, correlations, rows
        self.persistent = predictors_in(laws, correlations)
        self.correlations = within_a_row(correlations, self.persistent)
        self.variables = [*laws, *rows]
        self.accuracy = 0.0
        self.assumes: dict[sp.Basic, None] = {}
        self._cubature = cache(self._new_cubature)
        self._weighted = cache(self._new_weighted)
        self._cluster_moment = cache(self._new_cluster_moment)

    @property
    def row_count(self) -> int:
        return next((column.size for column in self.rows.values()), 0)

    @property
    def has_feedback(self) -> bool:
        """Whether a row's error moves the regressors of later rows."""
        return any(each.with_error != 0 for each in self.persistent.values())

    @cached_property
    def feedback(self) -> tuple[Floats, float]:
        """The regression of the error's probit on the standardised innovations, and its spread."""
        stated = correlation_matrix([U, *self.persistent], self.stated_correlations)
        matrix = np.array(stated, dtype=float)
        loadings = np.linalg.solve(matrix[1:, 1:], matrix[0, 1:])
        return loadings, float(np.sqrt(1 - loadings @ matrix[0, 1:]))

    @property
    def memory(self) -> float:
        """1/(1 − |rho|) for the most persistent variable that has a number for it; or else 0."""
        rhos = [float(each.rho) for each in self.persistent.values() if each.rho.is_number]
        return max((1 / max(1 - abs(rho), 1e-16) for rho in rhos), default=0.0)

    def correlation(self, variables: list[sp.Symbol]) -> Floats:
        pairs = product(variables, repeat=2)
        entries = [self.correlations.get(frozenset(p), float(p[0] == p[1])) for p in pairs]
        return np.reshape(entries, (len(variables), len(variables)))

    @cached_property
    def error_loadings(self) -> dict[sp.Symbol, float]:
        """The regression of the error's probit on the variables' probits."""
        if not any(U in pair for pair in self.correlations):
            return {}
        matrix = self.correlation([U, *self.laws])
        loadings = np.linalg.solve(matrix[1:, 1:], matrix[0, 1:])
        return {v: float(b) for v, b in zip(self.laws, loadings, strict=True) if abs(b) > 1e-14}

    @cached_property
    def error_spread(self) -> float:
        """The standard deviation of the error's probit, given the variables."""
        links = self.correlation([U, *self.error_loadings])[0, 1:]
        return float(np.sqrt(1 - links @ list(self.error_loadings.values())))

    @cached_property
    def centres(self) -> dict[sp.Symbol, sp.Expr]:
        """Moments are taken about these, so that a far origin costs no digits."""
        quartiles = {v: np.quantile(column, [0.25, 0.75]) for v, column in self.rows.items()}
        for variable, law in self.laws.items():
            if _has_numbers(law) and not law.shape.discrete:
                quartiles[variable] = law.place(law.shape.ppf(np.array([0.25, 0.75])))
        far = {v: low for v, (low, high) in quartiles.items() if abs(low) > 5 * (high - low)}
        return {v: sp.Rational(far.get(v, 0)) for v in self.variables}

    def expect(self, expression: sp.Expr) -> sp.Expr:
        """E of any function of the variables."""
        total = sp.S.Zero
        # Multiplied out, a denominator such as (x − 1)² would lose its digits near its zero.
        is_reciprocal = expression.is_Pow and expression.exp.is_negative
        expanded = expression if is_reciprocal else sp.expand(expression, deep=False)
        for term in sp.Add.make_args(expanded):
            constant, varying = term.as_independent(*self.variables, as_Add=False)
            factors = sp.Mul.make_args(varying)
            rest = sp.Mul(*(f for f in factors if not f.is_polynomial(*self.variables)))
            total += constant * self.expect_polynomial(varying / rest, self.weight(rest))
        return total

    def weight(self, expression: sp.Expr) -> Weight | None:
        variables = frozenset(expression.free_symbols & set(self.variables))
        return Weight(variables, expression) if variables else None

    def expect_polynomial(self, polynomial: sp.Expr, weight: Weight | None) -> sp.Expr:
        variables = [v for v in self.variables if polynomial.has(v)]
        if not variables:
            return polynomial * self._moment((), weight)
        centred = polynomial.xreplace({v: v + self.centres[v] for v in variables})
        return sp.Add(
            *(
                c * self._moment(tuple(p for p in zip(variables, ms, strict=True) if p[1]), weight)
                for ms, c in sp.Poly(centred, *variables).terms()
            )
        )

    def _moment(self, powers: Powers, weight: Weight | None) -> sp.Expr:
        """The product of the moments of the independent clusters."""
        weighted = weight.variables if weight else frozenset()
        present = [v for v in self.variables if v in weighted or v in dict(powers)]
        links = [
            (a, b)
            for a, b in product(present, repeat=2)
            if self.rows or {a, b} <= weighted or frozenset((a, b)) in self.correlations
        ]
        total = sp.S.One
        for cluster in connected_components((present, links)):
            own = tuple((v, dict(powers).get(v, 0)) for v in present if v in cluster)
            total *= self._cluster_moment(own, weight if weighted & set(cluster) else None)
        return total

    def _new_cluster_moment(self, powers: Powers, weight: Weight | None) -> sp.Expr:
        integrand = sp.prod((v - self.centres[v]) ** m for v, m in powers)
        if weight is not None and weight.expression is not None:
            integrand *= weight.expression
        laws = {v: self.laws[v] for v, _ in powers if v in self.laws}
        for variable, power in powers:
            if variable in laws and not (weight and variable in weight.variables):
                self._require_moment(variable, power)
        if laws and (weight is None or weight.expression is not None):
            exact = self._exact(powers, laws, weight, integrand)
            if exact is not None:
                return exact
        if integrand.free_symbols - set(self.variables) or not all(
            map(_has_numbers, laws.values())
        ):
            return self._symbolic(laws, integrand)
        return self._integrate(powers, weight, integrand)

    def _require_moment(self, variable: sp.Symbol, order: int) -> None:
        law = self.laws[variable]
        exists = sp.true if law.tail_index is None else law.tail_index > order
        if exists == sp.false:
            raise ConditionError(
                f"the regressor's moment E|{variable}|^{order} is infinite ({law.text} has "
                f"moments only below order {float(law.tail_index or 0):g})"
            )
        if exists != sp.true:
            self.assumes[exists] = None

    def _exact(
        self, powers: Powers, laws: dict[sp.Symbol, Law], weight: Weight | None, integrand: sp.Expr
    ) -> sp.Expr | None:
        if weight is None and len(powers) == 1:
            ((variable, order),) = powers
            return laws[variable].moment_formula(order, self.centres[variable])
        atoms = [atoms_of(law) for law in laws.values()]
        if not all(atoms) or sp.prod(len(each) for each in atoms) > _EXACT_ATOMS:
            return None
        return sp.Add(
            *(
                sp.prod(p for _, p in point)
                * integrand.xreplace(dict(zip(laws, (x for x, _ in point), strict=True)))
                for point in product(*(each.items() for each in atoms))
            )
        )

    def _symbolic(self, laws: dict[sp.Symbol, Law], integrand: sp.Expr) -> sp.Expr:
        if len(laws) == 1:
            ((variable, law),) = laws.items()
            density = law.shape.density
            if density is not None and not sp.Tuple(*density.parts).has(sp.Integral):
                placed = integrand.xreplace({variable: law.loc + law.scale * U})
                found = closed_integral(density.with_parts([placed * p for p in density.parts]))
                if found is not None:
                    self.assumes |= dict.fromkeys(found[1])
                    return found[0]
        return E(integrand)

    def _integrate(self, powers: Powers, weight: Weight | None, integrand: sp.Expr) -> sp.Expr:
        total, error = self._sum(powers, weight, ())
        if not error < _EXTRAPOLATED and (poles := self._possible_poles(powers, weight)):
            nearer, other_error = self._sum(powers, weight, poles)
            if not other_error > error or not other_error < _DIVERGENT:
                total, error = nearer, max(other_error, _EXTRAPOLATED)
        if not error < _DIVERGENT:
            named = "a moment of the design" if weight and weight.function else f"E[{integrand}]"
            raise ConditionError(f"{named} is infinite, or cannot be integrated accurately")
        self.accuracy = max(self.accuracy, error)
        return sp.Float(total, DIGITS) if total else sp.S.Zero

    def _possible_poles(self, powers: Powers, weight: Weight | None) -> Points:
        """The ends of the supports, and the points inside where the weight is not smooth."""
        variables = {v for v, _ in powers}
        if weight is None or self.rows or self._are_linked(variables):
            return ()
        laws = {v: self.laws[v] for v in weight.variables if not self.laws[v].shape.discrete}
        found = {(v, end) for v, law in laws.items() for end in finite_ends(law)}
        found |= {point for point in _breaks(weight, (*_SWITCHES, sp.Pow)) if point[0] in laws}
        return tuple(sorted(found, key=str))

    def _sum(self, powers: Powers, weight: Weight | None, poles: Points) -> tuple[float, float]:
        """The integral and its relative error, which is infinite if it diverges."""
        variables = tuple(v for v, _ in powers)
        sums = []
        for coarse in (True, False):
            shells = [(v, cut) for v, at in poles for cut in shell_cuts(self.laws[v], at, coarse)]
            cubature, terms = self._weighted(variables, weight, coarse, tuple(shells))
            rim = cubature.rim
            with np.errstate(all="ignore"):
                for variable, power in powers:
                    terms = (
                        terms * (cubature.values[variable] - float(self.centres[variable])) ** power
                    )
                terms = np.where(rim & ~np.isfinite(terms), 0.0, terms)
                for v, at in poles:
                    distances = np.abs(cubature.values[v] - at)
                    terms, rim = continued(terms, rim, self.laws[v], distances, coarse)
                sums.append(terms.sum())
        with np.errstate(all="ignore"):
            size = np.abs(terms).sum()
            error = (abs(sums[1] - sums[0]) + np.abs(terms[rim]).sum()) / (size or 1.0)
        total = sums[1] if abs(sums[1]) > 1e-14 * size else 0.0
        return total, float(error) if np.isfinite(error) else np.inf

    def _new_weighted(
        self, variables: tuple[sp.Symbol, ...], weight: Weight | None, coarse: bool, cuts: Points
    ) -> tuple[Cubature, Floats]:
        cubature = self._cubature(variables, coarse, _breaks(weight, _SWITCHES) + cuts)
        with np.errstate(all="ignore"):
            return cubature, cubature.weights * weight.on(cubature) if weight else cubature.weights

    def _are_linked(self, variables: Iterable[sp.Symbol]) -> bool:
        return any(pair <= {*variables, U} for pair in self.correlations)

    def _new_cubature(
        self, variables: tuple[sp.Symbol, ...], coarse: bool, kinks: Points
    ) -> Cubature:
        if self.rows:
            count = self.row_count
            return Cubature(self.rows, np.full(count, 1 / count), np.zeros(count, bool), {})
        laws = {v: self.laws[v] for v in variables}
        if not self._are_linked(variables):
            cuts = {v: np.array([at for owner, at in kinks if owner == v]) for v in variables}
            return product_cubature(laws, cuts, coarse)
        return _with_discrete_parts(laws, self.correlation, coarse)


def _with_discrete_parts(
    laws: dict[sp.Symbol, Law], correlation: Callable[[list[sp.Symbol]], Floats], coarse: bool
) -> Cubature:
    """The copula's cubature, times the atoms of any discrete variables, which it never links."""
    continuous = {v: law for v, law in laws.items() if not law.shape.discrete}
    cubature = copula_cubature(continuous, correlation(list(continuous)), coarse)
    if len(continuous) == len(laws):
        return cubature
    atoms = product_cubature({v: law for v, law in laws.items() if v not in continuous}, {}, coarse)
    inner, outer = np.indices((cubature.weights.size, atoms.weights.size)).reshape(2, -1)
    return Cubature(
        {v: x[inner] for v, x in cubature.values.items()}
        | {v: x[outer] for v, x in atoms.values.items()},
        cubature.weights[inner] * atoms.weights[outer],
        cubature.rim[inner],
        {v: x[inner] for v, x in cubature.probits.items()},
    )


def atoms_of(law: Law) -> dict[sp.Expr, sp.Expr]:
    """The values of a discrete law with their probabilities; empty for a continuous one."""
    if not isinstance(law.shape, DiscreteShape):
        return {}
    return {law.loc + law.scale * value: p for value, p in law.shape.atoms.items()}


def _has_numbers(law: Law) -> bool:
    return not (law.parameters or isinstance(law.shape, AnyShape))


@cache
def _breaks(weight: Weight | None, kinds: tuple[type, ...]) -> Points:
    """Where each such part of the weight that holds one variable alone is not smooth."""
    found = set()
    if weight is not None and weight.expression is not None:
        for node in weight.expression.atoms(*kinds):
            if len(node.free_symbols) == 1:
                (variable,) = node.free_symbols
                with suppress(InputError):
                    found |= {(variable, float(at)) for at in split(node, variable).breaks}
    return tuple(sorted(found, key=str))
