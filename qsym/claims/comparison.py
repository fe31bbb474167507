"""Compares a claimed formula with the derived one, by algebra alone."""

import re
from dataclasses import dataclass

import sympy as sp

from qsym.algebra.pieces import Pieces
from qsym.algebra.tidying import tidy
from qsym.claims.claim import Claim
from qsym.claims.expressions import DesignExpression
from qsym.claims.limits import ROUNDINGS
from qsym.core.bounded import expanded_terms, require_fit
from qsym.core.display import Equation
from qsym.core.errors import ConditionError
from qsym.core.symbols import E, N, U, density_symbol, named
from qsym.expansion.delta import Method, psi_symbol, regular_pieces
from qsym.lattice.positions import DENOMINATOR
from qsym.model.design import Design
from qsym.moments.population import Population
from qsym.moments.target import Target
from qsym.results.closed_forms import error_atoms
from qsym.results.formulas import lattice_definitions
from qsym.results.quantities import Expansion, expand

SAME, SAME_BUT_LATTICE, DIFFERENT = "same", "same but for the lattice term", "different"

_MOST_TERMS = 1_000_000  # of a claim, multiplied out
_POWERS = {"bias": {"b": 1}, "mse": {"m1": 1, "m2": 2}}


@dataclass(frozen=True)
class Comparison:
    """`difference` is the first coefficient that differs; `corrected`, the derived formula."""

    outcome: str
    difference: tuple[Equation, ...] = ()
    corrected: tuple[Equation, ...] = ()


def _partial_moment(side: str, power: int) -> sp.Symbol:
    """Not `named`, so that no parameter can be mistaken for it."""
    return sp.Symbol(f"{side}{power}")


def _partial_moments(expression: sp.Expr) -> list[sp.Symbol]:
    symbols = (s for s in expression.free_symbols if re.fullmatch(r"[LR]\d+", s.name))
    return [s for s in symbols if s == _partial_moment(s.name[0], int(s.name[1:]))]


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


def _is_zero(expression: sp.Expr) -> bool:
    return sp.expand(sp.numer(sp.together(expression))) == 0


def _coefficient(expression: sp.Expr, power: int) -> sp.Expr:
    held = {node: sp.Dummy() for node in expression.atoms(*ROUNDINGS)}
    h = sp.Dummy()
    in_h = sp.expand_mul(expression.xreplace(held).subs(N, 1 / h), deep=False)
    value = (in_h if in_h.is_polynomial(h) else sp.cancel(in_h)).diff(h, power).subs(h, 0)
    return value.xreplace({dummy: node for node, dummy in held.items()}) / sp.factorial(power)


def _tidied(expression: sp.Expr, expansion: Expansion) -> sp.Expr:
    leading = [*error_atoms(expression), *expression.atoms(E)]
    if _partial_moments(expression):
        return sp.factor(expression)
    return tidy(expression, sorted(set(leading), key=sp.default_sort_key), [*expansion.definitions])


def compare(claim: Claim, design: Design, tau: sp.Rational | None, n: int | None) -> Comparison:
    """With the design's laws left unstated, this holds for every law. n fixes the lattice term.

    >>> from qsym import read_design
    >>> design = read_design(None, "any", intercept=False)
    >>> claim = Claim("bias", "(1/2 - tau)/f * E(x1^3)/E(x1^2)^2/n")
    >>> compare(claim, design, None, None).difference[0].right.has(density_symbol(1))
    True
    """
    target, j = _Symbolic(design, tau, symbolic=True), claim.index(design.terms)
    population = Population(design, target, Method())
    formula = DesignExpression(claim.formula, "the claim", design, dict(claim.where))
    stated = formula.at(population, tau)
    require_fit(expanded_terms(stated), _MOST_TERMS)
    expansion = expand(population).at_size(population, n)
    at_n = {s: value.subs(N, n) if n else value for s, value in expansion.definitions.items()}
    fixed = (at_n if n else {}) | ({DENOMINATOR: tau.q} if tau else {})
    powers = _POWERS[claim.quantity]

    def derived(source: dict[str, sp.Matrix], name: str) -> sp.Expr:
        return source[name][j, 0 if name == "b" else j].xreplace(fixed)

    for name, power in powers.items():
        if name in expansion.reasons:
            raise ConditionError(expansion.reasons[name])
        claimed = _coefficient(stated, power).subs(N, n or N)
        whole = target.written_out(claimed - derived(expansion.values, name))
        smooth = target.written_out(claimed - derived(expansion.smooth, name))
        if whole.has(sp.Float):
            raise ConditionError("the design's moments have no closed form")
        if not _is_zero(whole.xreplace(at_n)):
            break
    else:
        return Comparison(SAME)
    outcome = SAME_BUT_LATTICE if _is_zero(smooth) else DIFFERENT
    difference = Equation(named("Delta"), _tidied(whole, expansion), f"printed {name} less derived")
    values = {name: derived(expansion.values, name) for name in powers if name in expansion.values}
    if design.score.level is not None:
        values = {name: target.written_out(value) for name, value in values.items()}
    corrected = [Equation(named(q), _tidied(value, expansion)) for q, value in values.items()]
    used = sp.Tuple(*(each.right for each in corrected))
    if design.score.level is None:
        corrected.append(Equation(psi_symbol(0), target.score.psi.expression(), "the score"))
    return Comparison(outcome, (difference,), (*corrected, *lattice_definitions(expansion, used)))
