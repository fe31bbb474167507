"""A system with numbers, at one tau: its root, its moments, and b, m1 and m2."""

from functools import cache, cached_property, lru_cache
from math import isclose

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.equations.lattice import SystemLattice
from qsym.equations.moments import Moments, is_finite
from qsym.equations.points import COARSE, DENSE, FAR, FINE, Grade
from qsym.equations.root import population_root
from qsym.equations.row import Row
from qsym.equations.rule import Rule
from qsym.equations.surfaces import Surfaces
from qsym.equations.switches import arguments_in
from qsym.equations.system import System
from qsym.expansion.delta import Orders
from qsym.expansion.labelled import LabelledNetwork, labelled_networks, moments_in
from qsym.expansion.networks import QUANTITIES
from qsym.results.quantities import Expansion

# The deltas' widths, as shares of a switch's reach. A narrower one is tried if the law has a sharp
# feature within the wider; it loses more digits to rounding.
_WIDTHS = (0.25, 0.03, 3e-3, 2e-4)
_SQUARED = 1e-3
_ACCURATE, _FAIR, _USABLE = 1e-7, 1e-6, 1e-3
_ROUNDING = 1e-9


class SystemPopulation:
    """Raises InputError unless the system has one regular root.

    Attributes:
        root: θ with E s = 0.
        spread: E|G⁻¹s|, each unknown's natural unit.
        accuracy: The relative error estimated for each quantity that has been found.
    """

    def __init__(self, system: System, tau: sp.Rational | None, with_m2: bool = True) -> None:
        """Without m2, a polynomial needs fewer points."""
        self.design, self.tau, self.row = system, tau, Row(system, tau, with_m2)
        found = population_root(self.row)
        self.root, self.spread = found.theta, found.spread
        self.surfaces = Surfaces(self.row, self.root, self.spread)
        self.lattice = SystemLattice(self.surfaces)
        self.accuracy: dict[str, float] = {}
        self._rules = cache(self._new_rules)
        self._settled = cache(self._settle)

    def _new_rules(
        self, width: float, grades: tuple[Grade, Grade] = (COARSE, FINE)
    ) -> tuple[Moments, Moments]:
        """E δ² cancels in m2. The two rules give it different values, so a failure would show."""
        widths = width * self.surfaces.reaches
        coarse = Moments(Rule(self.row, self.root, grades[0], list(1.5 * widths)), squared=_SQUARED)
        return coarse, Moments(Rule(self.row, self.root, grades[1], list(widths)))

    def _settle(self, quantity: str) -> Moments:
        """The fine rule of the pair, coarse and fine, that agrees best."""
        if failure := self.surfaces.failure(quantity):
            raise ConditionError(failure)
        self._require_moments(quantity)
        errors: dict[tuple[Moments, Moments], float] = {}
        for width in _WIDTHS if self.row.switches else _WIDTHS[:1]:
            rules, earlier = self._rules(width), list(errors.values())
            errors[rules] = error = self._error(quantity, *rules)
            if error < _ACCURATE or any(isclose(error, each, rel_tol=0.1) for each in earlier):
                break
        if min(errors.values()) > _FAIR and rules[1].rule.is_compressed:
            rules = self._rules(_WIDTHS[0], DENSE)
            errors[rules] = self._error(quantity, *rules)
        rules = min(errors, key=errors.__getitem__)
        if not errors[rules] < _USABLE:
            raise ConditionError("its moments are infinite, or cannot be integrated accurately")
        self.accuracy[quantity] = errors[rules]
        return rules[1]

    @cached_property
    def _far(self) -> Moments:
        widths = self._rules(_WIDTHS[0])[0].rule.widths
        return Moments(Rule(self.row, self.root, FAR, widths), squared=_SQUARED)

    def _require_moments(self, quantity: str) -> None:
        coarse, far = self._rules(_WIDTHS[0])[0], self._far
        for orders in [(1,), *moments_in(quantity)]:
            for index in np.argwhere(~is_finite(coarse.gross(orders), far.gross(orders))):
                raise ConditionError(f"the moment E|{self._product(orders, index)}| is infinite")

    def _product(self, orders: Orders, index: np.ndarray) -> str:
        """Such as "s1 × ds2/da"."""
        terms, places, factors = self.design.terms, iter(index), []
        for order in orders:
            equation = f"s{next(places) + 1}" if self.design.k > 1 or next(places) else "s"
            by = "".join(f"/d{terms[next(places)]}" for _ in range(order))
            factors.append(f"{'d' if order else ''}{order if order > 1 else ''}{equation}{by}")
        return " × ".join(factors)

    def _error(self, quantity: str, coarse: Moments, fine: Moments) -> float:
        """Relative to the result, or to its natural unit if that is larger."""
        with np.errstate(all="ignore"):
            first, second = (sum(_terms(quantity, each).values()) for each in (coarse, fine))
            unit = self.spread if quantity == "b" else np.outer(self.spread, self.spread)
            error = np.max(np.abs(first - second) / (np.abs(second) + 0.1 * unit + 1e-300))
        return float(error) if np.isfinite(error) else np.inf

    def terms(self, quantity: str) -> dict[LabelledNetwork, Floats]:
        """Each network's part of b, m1 or m2, with its weight. Raises ConditionError."""
        return _terms(quantity, self._settled(quantity))

    def total(self, quantity: str) -> Floats:
        """Without the lattice term."""
        return np.sum(list(self.terms(quantity).values()), axis=0)

    def without_rounding(self, values: Floats, power: int = 1) -> Floats:
        """Zero where an entry is only rounding. Each is in its unknown's unit, to this power."""
        return np.where(np.abs(values) > _ROUNDING * self.spread**power, values, 0.0)

    def accuracy_note(self, quantity: str) -> str | None:
        """None where the error is too small to mention."""
        error = self.accuracy.get(quantity, 0.0)
        note = f"{quantity} comes from quadrature with a relative error of about {error:.0e}."
        return note if error > _ACCURATE else None

    def moment(self, orders: Orders) -> Floats:
        """E of a product of derivatives of w = G⁻¹s. Raises ConditionError."""
        quantity = next(q for q in QUANTITIES if orders in moments_in(q))
        return _scaled(self._settled(quantity), orders)

    @cached_property
    def jacobian(self) -> Floats:
        """G = E ∂s/∂θ."""
        try:
            return self._settled("m1")[(1,)]
        except ConditionError:
            return self.surfaces.moments[(1,)]

    def mean(self, expression: sp.Expr) -> float:
        """E of a function of y, the regressors, u and the unknowns, at the root."""
        row = self.row
        integrand = row.at_tau(self.design.in_variables(expression))
        if integrand.free_symbols - {*row.laws, *self.design.unknowns}:
            raise ConditionError(f"E({expression}) holds a variable that the equations do not")
        sums = []
        for grade in (COARSE, FAR, FINE):
            points = Rule(row, self.root, grade, cuts=[*arguments_in(integrand), integrand]).whole
            values = row.function(integrand)(points.values, self.root)[0]
            kept = np.isfinite(values) | (points.weights > 1e-22)
            sums.append([each[kept] @ points.weights[kept] for each in (values, np.abs(values))])
        (coarse, near), (_, size), (fine, _) = sums
        if not (abs(fine - coarse) <= 1e-6 * size and is_finite(near, size)):
            raise ConditionError(f"E({expression}) is infinite, or cannot be integrated accurately")
        return float(fine) if abs(fine) > 1e-13 * size else 0.0

    def expansion(self, quantities: tuple[str, ...] = tuple(QUANTITIES)) -> Expansion:
        """Each quantity that exists, and the failed condition for each that does not."""
        found, failure = Expansion(), None
        for quantity in quantities:
            try:
                # What m1 or b lacks, the later ones lack too; a missing lattice term is apart.
                if failure is None:
                    found.smooth[quantity] = sp.Matrix(self.total(quantity))
            except ConditionError as error:
                failure = str(error)
            if failure is not None:
                found.reasons[quantity] = failure
                continue
            try:
                lattice = self.lattice.term(quantity, self._for_lattice(quantity))
            except ConditionError as error:
                found.reasons[quantity] = str(error)
                continue
            found.values[quantity] = found.smooth[quantity]
            if lattice:
                found.values[quantity] += lattice.value
                found.definitions |= lattice.definitions
        return found

    def _for_lattice(self, quantity: str) -> dict[str | Orders, Floats]:
        if quantity != "m2":
            return {}
        totals: dict[str | Orders, Floats] = {q: self.total(q) for q in ("b", "m1")}
        return totals | {orders: self.moment(orders) for orders in moments_in("b")}


# Deriving and simulating ask for the same one.
population_of = lru_cache(maxsize=4)(SystemPopulation)


def _scaled(moments: Moments, orders: Orders) -> Floats:
    """With G⁻¹ on each factor's equation."""
    array, inverse = moments[orders], np.linalg.inv(moments[(1,)])
    for axis in np.cumsum([0, *(order + 1 for order in orders[:-1])]):
        array = np.moveaxis(np.tensordot(inverse, array, (1, axis)), 0, axis)
    return array


def _terms(quantity: str, moments: Moments) -> dict[LabelledNetwork, Floats]:
    scaled = {orders: _scaled(moments, orders) for orders in moments_in(quantity)}
    return {
        network: float(weight)
        * np.einsum(network.subscripts, *(scaled[o] for o in network.orders), optimize="greedy")
        for network, weight in labelled_networks(quantity).items()
    }
