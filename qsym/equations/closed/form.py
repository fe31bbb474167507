"""Contracts a symbolic row's moments into b, m1 and m2, and gives its jumps to the lattice."""

from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import sympy as sp

from qsym.algebra.tidying import tidy
from qsym.core.display import Equation
from qsym.core.errors import ConditionError
from qsym.core.symbols import U
from qsym.equations.calculus import switch_gradients
from qsym.equations.closed.terms import SymbolicRow, terms_of
from qsym.equations.closed.turns import DENSITY_ORDERS, PLACES
from qsym.equations.closed.typed import TypedRow
from qsym.equations.lattice import Count, SystemLattice
from qsym.equations.switches import ABOVE, BELOW
from qsym.expansion.contraction import LabelledTensors
from qsym.expansion.delta import Orders
from qsym.expansion.labelled import moments_in
from qsym.expansion.networks import QUANTITIES
from qsym.lattice.positions import LATTICE_SYMBOLS
from qsym.results.quantities import Expansion


class ClosedForm:
    """The smooth results, in the row's own symbols. None of them has been checked yet.

    Attributes:
        reasons: Why a quantity has no formula.
        assumes: What the parameters must satisfy for each quantity, and those before it.
    """

    def __init__(self, row: SymbolicRow) -> None:
        self.row = row
        self.tensors: dict[str, LabelledTensors] = {}
        self.smooth: dict[str, sp.Matrix] = {}
        self.assumes: dict[str, list[sp.Basic]] = {}
        self.reasons: dict[str, str] = {}
        self.written = cache(self._written)
        for quantity in QUANTITIES:
            try:
                if not self.reasons:
                    self._derive(quantity)
            except ConditionError as error:
                self.reasons[quantity] = str(error)
            if self.reasons:
                self.reasons[quantity] = next(iter(self.reasons.values()))

    def _derive(self, quantity: str) -> None:
        moments = {orders: self.row.moment(orders) for orders in [(1,), *moments_in(quantity)]}
        tensors = LabelledTensors(moments)
        self.smooth[quantity] = tensors.total(quantity)
        self.tensors[quantity], self.assumes[quantity] = tensors, list(self.row.assumes)

    @cached_property
    def root(self) -> sp.Matrix:
        return self.row.plain(sp.Matrix([tidy(each, PLACES) for each in self.row.root]))

    def add_to(self, expansion: Expansion, quantity: str, lattice: SystemLattice) -> None:
        """With the lattice term that the same system has in numbers. Raises ConditionError."""
        smooth = value = self.smooth[quantity]
        if counts := [count for count in lattice.counts if count.fitted in (1, 2)]:
            found: dict[str | Orders, np.ndarray] = {}
            if quantity == "m2":
                found |= {"b": np.array(self.smooth["b"]), "m1": np.array(self.smooth["m1"])}
                found |= {orders: self.tensors["b"].moment(orders) for orders in moments_in("b")}
            if term := lattice.term(quantity, found, self.jumps):
                value = smooth + term.value.applyfunc(partial(_with_ties, counts=counts))
            for count in counts:
                level = self.written(self.jumps.level(count))
                expansion.definitions |= count.position.definitions(level)
        expansion.smooth[quantity] = smooth.applyfunc(self.written)
        expansion.values[quantity] = value.applyfunc(self.written)

    def definitions(self, used: sp.Basic) -> list[Equation]:
        """Of the symbols in these formulas. Each uses only those after it."""
        return [
            Equation(
                self.row.plain(each.left), each.right and self.row.plain(each.right), each.words
            )
            for each in self.row.definitions(used)
        ]

    def _written(self, expression: sp.Expr) -> sp.Expr:
        """Gathered and factored, in the user's symbols."""
        turns = self.row.turns if isinstance(self.row, TypedRow) else []
        densities = [turn.density(order) for turn in turns for order in DENSITY_ORDERS]
        return _without_minus(self.row.plain(tidy(expression, densities, LATTICE_SYMBOLS)))

    @cached_property
    def jumps(self) -> "SymbolicJumps":
        assert isinstance(self.row, TypedRow)
        return SymbolicJumps(self.row, self.tensors["m1"].inverse)


def _with_ties(term: sp.Expr, counts: list[Count]) -> sp.Expr:
    """A tie's indicator is its own square, and where it is 1 the fractional part is 0."""
    positions = [count.position for count in counts]
    squares = {each.tie**2: each.tie for each in positions}
    return sp.Add(
        *(
            weight * factor.xreplace(squares)
            for factor, weight in terms_of(term, LATTICE_SYMBOLS).items()
            if not any(factor.has(each.a) and factor.has(each.tie) for each in positions)
        )
    )


def _without_minus(expression: sp.Expr) -> sp.Expr:
    """−p (p − 1) as p (1 − p)."""
    if expression.is_Add:
        return sp.Add(*map(_without_minus, expression.args))
    number, factors = expression.as_coeff_mul()
    for factor in factors if number < 0 and len(factors) > 1 else ():
        base, power = factor.as_base_exp()
        signs = [sp.sign(term.as_coeff_Mul()[0]) for term in sp.Add.make_args(base)]
        if base.is_Add and power.is_odd and sum(signs) <= 0 and base.as_coeff_Add()[0] <= 0:
            return sp.Mul(-number, (-base) ** power, *(f for f in factors if f != factor))
    return expression


@dataclass(frozen=True)
class SymbolicJumps:
    """What `SystemLattice.term` needs of a surface, as formulas. `inverse` is G⁻¹."""

    row: TypedRow
    inverse: np.ndarray

    def _on_surface(self, count: Count) -> tuple[np.ndarray, np.ndarray]:
        """J and ∂h/∂θ, as functions of θ and the regressors."""
        system, i = self.row.system, count.surface.switch
        h = system.switched.switches[i]
        error = {U: -h.xreplace({U: 0}) / h.diff(U)}
        jump = sp.zeros(system.k, 1)
        for states, smooth in system.switched.parts.items():
            if states[i] in (ABOVE, BELOW) and self.row.holds_at(i, states):
                jump += (1 if states[i] == ABOVE else -1) * sp.Matrix(smooth)
        gradient = switch_gradients(system)[i]
        jumps, gradients = ([e.xreplace(error) for e in each] for each in (jump, gradient))
        return np.array(jumps), np.array(gradients)

    def _mean(self, array: np.ndarray) -> np.ndarray:
        return np.reshape([self.row.plain_mean(entry) for entry in array.flat], array.shape)

    def level(self, count: Count) -> sp.Expr:
        """P(h > 0)."""
        turn = self.row.turns[count.surface.switch]
        return turn.above(0) if turn.slope.is_positive else 1 - turn.above(0)

    def jump(self, count: Count) -> np.ndarray:
        return self.inverse @ self._mean(self._on_surface(count)[0])

    def jump_slopes(self, count: Count) -> np.ndarray:
        jump = self._on_surface(count)[0]
        slopes = np.array([[e.diff(unknown) for e in jump] for unknown in self.row.system.unknowns])
        return self._mean(slopes) @ self.inverse.T

    def pair_moments(self, count: Count) -> tuple[np.ndarray, np.ndarray]:
        jump, gradient = self._on_surface(count)
        plain = np.multiply.outer(gradient, jump)
        once = self._mean(np.multiply.outer(jump, plain)) @ self.inverse.T
        return np.tensordot(self.inverse, once, 1), self._mean(plain) @ self.inverse.T
