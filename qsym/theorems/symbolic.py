"""A claim and the derived coefficients as expressions in tau and the error's symbols."""

import re
from dataclasses import replace
from functools import cached_property

import sympy as sp

from qsym.algebra.pieces import Pieces
from qsym.algebra.tidying import tidy
from qsym.claims.claim import ClaimFormula, Index, picked
from qsym.claims.limits import ROUNDINGS
from qsym.core.bounded import expanded_terms, require_fit
from qsym.core.display import terms
from qsym.core.errors import ConditionError
from qsym.core.symbols import E, N, U, density_symbol
from qsym.expansion.delta import Method, regular_pieces
from qsym.expansion.networks import Network
from qsym.lattice.positions import DENOMINATOR, LATTICE_SYMBOLS
from qsym.model.design import Design
from qsym.moments.population import Population
from qsym.moments.target import Target
from qsym.results.closed_forms import error_atoms
from qsym.results.quantities import Expansion, expand
from qsym.theorems.scope import Scope

POWERS = {"b": 1, "m1": 1, "m2": 2}

_MOST_TERMS = 1_000_000  # of a claim, multiplied out


def _partial_moment(side: str, power: int) -> sp.Symbol:
    """Not `named`, so that no parameter can be mistaken for it."""
    return sp.Symbol(f"{side}{power}")


def _partial_moments(expression: sp.Basic) -> list[sp.Symbol]:
    symbols = (s for s in expression.free_symbols if re.fullmatch(r"[LR]\d+", s.name))
    return [s for s in symbols if s == _partial_moment(s.name[0], int(s.name[1:]))]


def partial_moments(expression: sp.Basic) -> dict[sp.Symbol, str]:
    """What each stands for, as a claim would write it."""
    return {
        s: f"E({['', 'u*', f'u^{s.name[1:]}*'][min(int(s.name[1:]), 2)]}"
        f"(u {'<' if s.name[0] == 'L' else '>'} 0))"
        for s in sorted(_partial_moments(expression), key=str)
    }


class _Symbolic(Target):
    """Writes the error's expectations in Lj = E[u^j; u < 0] and Rj = E[u^j; u > 0]."""

    def _in_moments(self, function: Pieces) -> sp.Expr:
        if set(function.breaks) - {0} or not all(p.is_polynomial(U) for p in function.parts):
            raise ConditionError("it has an expectation that is no sum of partial moments")
        total = sp.Add(
            *(
                weight * _partial_moment(side, power)
                for side, part in zip("LR", (function.parts[0], function.parts[-1]), strict=True)
                for (power,), weight in sp.Poly(part, U).terms()
            )
        )
        return total.subs(_partial_moment("R", 0), 1 - _partial_moment("L", 0))

    def mean_in_units(self, function: Pieces) -> sp.Expr:
        """The score's mean is zero, which fixes one of the moments."""
        centring = sp.expand(self._in_moments(self.score.psi))
        fixed = max(_partial_moments(centring), key=str)
        return self._in_moments(function).subs(fixed, sp.solve(centring, fixed)[0])

    def written_out(self, expression: sp.Expr) -> sp.Expr:
        """In partial moments; and a stated law's density in place of f, f1 and f2."""
        means = (atom for atom in error_atoms(expression) if isinstance(atom, E))
        known = {e: self.mean_in_units(regular_pieces(self.score, e.args[0])) for e in means}
        level, density = self.score.level, self.shape.density
        if density and level is not None and (at := self.shape.quantile_formula(level)) is not None:
            known |= {
                density_symbol(j): density.diff(j).expression().subs(U, at) / self.unit ** (j + 1)
                for j in range(3)
            }
        return expression.xreplace(known)


def coefficient_in(expression: sp.Expr, power: int) -> sp.Expr:
    """Of 1/n to that power, with {n tau} held fixed."""
    held = {node: sp.Dummy() for node in expression.atoms(*ROUNDINGS)}
    h = sp.Dummy()
    require_fit(expanded_terms(expression), _MOST_TERMS)
    in_h = sp.expand_mul(expression.xreplace(held).subs(N, 1 / h), deep=False)
    in_h = in_h if in_h.is_polynomial(h) else sp.cancel(in_h)
    value = in_h.diff(h, power).subs(h, 0)
    if value.has(sp.zoo, sp.nan, sp.oo) or in_h.subs(h, 0) != 0:
        raise ConditionError("it has a term that is no whole power of 1/n")
    return value.xreplace({dummy: node for node, dummy in held.items()}) / sp.factorial(power)


def tidied(expression: sp.Expr) -> sp.Expr:
    if _partial_moments(expression):
        return sp.factor(expression)
    leading = {*error_atoms(expression), *expression.atoms(E)}
    return tidy(expression, sorted(leading, key=sp.default_sort_key), LATTICE_SYMBOLS)


class SymbolicCase:
    """tau and n are numbers only where the scope has just one of each."""

    def __init__(self, scope: Scope, design: Design) -> None:
        self.claim, self.design = scope.claim, design
        self.tau = scope.taus[0] if len(scope.taus) == 1 else None
        self.n = scope.sizes[0] if len(scope.sizes) == 1 else None
        self._target = _Symbolic(design, self.tau, symbolic=True)
        self._population = Population(design, self._target, Method())
        self.indices = ClaimFormula(self.claim, design).indices

    @cached_property
    def expansion(self) -> Expansion:
        needed = ("m1", "b") if self.claim.quantity == "bias" else ("m1", "b", "m2")
        return expand(self._population, needed).at_size(self._population, self.n)

    def entries(self, text: str, where: dict[str, str]) -> dict[Index, sp.Expr]:
        """Of a part of the claim, or of a formula like it."""
        part = replace(self.claim, formula=text, where=tuple(where.items()))
        found = ClaimFormula(part, self.design).entries(self._population, self.tau)
        return {i: self._target.written_out(e) for i, e in picked(found, self.indices).items()}

    def coefficient(self, expression: sp.Expr, name: str) -> sp.Expr:
        """In the symbols of the lattice terms, where the claim has their definitions."""
        value = coefficient_in(expression, POWERS[name])
        if self.n:
            return value.subs(N, self.n)
        return value.xreplace({each: s for s, each in self.expansion.definitions.items()})

    def weight(self, network: Network, weighted: bool) -> sp.Expr:
        """The error's part of a network; less its densities, if they are in `weighted` means."""
        factor = self._population.error_factor
        product = sp.prod(factor(orders) for (orders,) in network.moments)
        value = product / factor((1,)) ** len(network.edges)
        densities = {density_symbol(j): sp.S.One for j in range(3) if weighted}
        return self._target.written_out(value.xreplace(densities))

    def network_parts(self, name: str, index: Index) -> list[sp.Expr]:
        parts = (picked(part, [index])[index] for part in self._population.terms(name).values())
        return terms(sp.Add(*(sp.factor(self._target.written_out(part)) for part in parts)))

    def derived(self, name: str, lattice_only: bool = False) -> dict[Index, sp.Expr]:
        if name not in self.expansion.values:
            raise ConditionError(self.expansion.reasons[name])
        known = {DENOMINATOR: sp.Integer(self.tau.q)} if self.tau else {}
        if self.n:
            known |= {s: value.subs(N, self.n) for s, value in self.expansion.definitions.items()}
        whole = self.expansion.values[name]
        entries = picked(
            whole - self.expansion.smooth[name] if lattice_only else whole, self.indices
        )
        return {i: self._target.written_out(e.xreplace(known)) for i, e in entries.items()}
