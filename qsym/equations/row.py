"""A system at one tau, as NumPy functions of a row's variables and the unknowns."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property

import numpy as np
import sympy as sp
from numpy.typing import NDArray

from qsym.core.symbols import TAU, Floats, Phi, U, vectorised_list
from qsym.equations.calculus import Entry, derivative, has_delta, switch_gradients
from qsym.equations.switches import ABOVE, BELOW, States
from qsym.equations.system import System
from qsym.model.columns import degree_bound

# The variables' values at some points.
Values = Mapping[sp.Symbol, Floats]
# From those and θ to an array with a row for each expression and a column for each point.
Function = Callable[[Values, Floats], Floats]
# For each switch and point, whether h > 0.
Sides = NDArray[np.bool_]

_TURNING = (sp.tanh, sp.atan, sp.erf, sp.erfc, sp.exp, Phi)


class Row:
    """`pivot` is the variable along which switches are found: u, or the one that most hold.

    `turning` has the arguments of the smooth functions that act as a step where they are steep.
    """

    def __init__(self, system: System, tau: sp.Rational | None, with_m2: bool = True) -> None:
        self.system, self.tau, self.laws = system, tau, system.variables
        self.with_m2 = with_m2
        self.switches = [self.at_tau(h) for h in system.switched.switches]
        self.continuous = [v for v, law in self.laws.items() if not law.shape.discrete]
        self.pivot = max(self.continuous, key=self._merit, default=None)
        self.fixed = [self.at_tau(g) for g in system.switched.fixed if g.has(*self.continuous)]
        smooth = sp.Tuple(*(e for each in system.switched.parts.values() for e in each))
        arguments = (node.args[0] for node in sp.ordered(smooth.atoms(*_TURNING)))
        self.turning = list(
            dict.fromkeys(self.at_tau(g) for g in arguments if g.has(*self.continuous))
        )
        self.function = cache(self._function)
        self.entries = cache(self._entries)

    def _merit(self, variable: sp.Symbol) -> tuple[bool, int, bool]:
        count = sum(h.has(variable) for h in self.switches)
        return count > 0 and variable == U, count, variable == U

    def at_tau(self, expression: sp.Expr) -> sp.Expr:
        return expression if self.tau is None else expression.xreplace({TAU: self.tau})

    def _function(self, *expressions: sp.Expr) -> Function:
        symbols = [*self.laws, *self.system.unknowns]
        evaluate = vectorised_list([self.at_tau(each) for each in expressions], symbols)
        return lambda values, theta: evaluate(*(values[v] for v in self.laws), *theta)

    def sides(self, values: Values, theta: Floats) -> Sides:
        return self.function(*self.switches)(values, theta) > 0

    def gradient(self, switch: int, values: Values, theta: Floats) -> Floats:
        """∂h/∂θ."""
        return self.function(*switch_gradients(self.system)[switch])(values, theta)

    def _entries(self, order: int) -> list[Entry]:
        """Those of a derivative that are not zero."""
        return sorted({e for entries in derivative(self.system, order).values() for e in entries})

    def factor(self, order: int, states: States, values: Values, theta: Floats) -> Floats:
        """What multiplies a product of steps and deltas, in each of `entries(order)`."""
        own = derivative(self.system, order)[states]
        expressions = (own.get(entry, sp.S.Zero) for entry in self.entries(order))
        return self.function(*expressions)(values, theta)

    def regular(self, order: int, values: Values, theta: Floats, sides: Sides) -> Floats:
        """The ordinary derivative, with no deltas, in each of `entries(order)`."""
        total = np.zeros((len(self.entries(order)), sides.shape[1]))
        for states in derivative(self.system, order):
            if not has_delta(states):
                factor = self.factor(order, states, values, theta)
                total += np.where(is_within(states, sides), factor, 0.0)
        return total

    def score(self, values: Values, theta: Floats, sides: Sides | None = None) -> Floats:
        """s, perhaps as it is on other sides of the switches than the points' own."""
        sides = self.sides(values, theta) if sides is None else sides
        return self.in_full(self.regular(0, values, theta, sides), [0])

    def jump(self, switch: int, values: Values, theta: Floats) -> Floats:
        """What s gains as one switch turns on."""
        below, above = self.sides(values, theta), self.sides(values, theta)
        below[switch], above[switch] = False, True
        return self.score(values, theta, above) - self.score(values, theta, below)

    def in_full(self, array: Floats, orders: Sequence[int]) -> Floats:
        """Each leading axis of `entries` becomes an axis for the equation and for each unknown."""
        array = np.pad(array, [(0, int(axis < len(orders))) for axis in range(array.ndim)])
        for axis, order in reversed(list(enumerate(orders))):
            place = {entry: i for i, entry in enumerate(self.entries(order))}
            shape = (self.system.k,) * (order + 1)
            places = [place.get((a, *sorted(rest)), -1) for a, *rest in np.ndindex(shape)]
            array = array.take(np.reshape(places, shape), axis)
        return array

    @cached_property
    def degrees(self) -> dict[sp.Symbol, int]:
        """For each variable in which every part is a polynomial, a bound on its degree."""
        smooth = [e for each in self.system.switched.parts.values() for e in each]
        return {
            v: max([_degree(e, v) for e in smooth] + [2 * _degree(h, v) for h in self.switches])
            for v in self.continuous
            if all(e.is_polynomial(v) for e in (*smooth, *self.switches))
        }


def is_within(states: States, sides: Sides) -> Sides:
    """Whether each point lies on the side of each switch that `states` names, if it names one."""
    inside = np.ones(sides.shape[1], dtype=bool)
    for state, side in zip(states, sides, strict=True):
        if state in (BELOW, ABOVE):
            inside &= side == (state == ABOVE)
    return inside


def _degree(expression: sp.Expr, variable: sp.Symbol) -> int:
    return int(degree_bound(expression, [variable]))
