"""Derives a design's second-order bias and MSE, and evaluates them at a tau and an n."""

from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from qsym import order_statistics
from qsym.bounded import within
from qsym.closed_forms import error_atoms
from qsym.delta import Method, routes_agree
from qsym.design import Design
from qsym.display import Step, tidy
from qsym.errors import ConditionError, InputError, QbiasError
from qsym.existence import tail_index
from qsym.expansion import QUANTITIES, divergent_terms
from qsym.lattice import DENOMINATOR, Position, lattice_term, rank_definitions, rank_term
from qsym.population import Population
from qsym.reader import read_number
from qsym.small_n import small_n_cautions
from qsym.symbols import TAU, Floats, N, density_symbol, real_number
from qsym.target import Target

if TYPE_CHECKING:
    from qsym.formulas import Formulas

SYMBOLIC_SECONDS = 3.0

_NUMERIC_SECONDS = 120.0
_NOISE = 1e-11
_SMALLEST_TAU = sp.Rational(1, 10**9)


def read_tau(value: Any) -> sp.Rational:
    """tau as an exact fraction: 0.1 is one tenth, so that n tau can be a whole number."""
    tau = read_number(value, "tau")
    if not 0 < tau < 1:
        raise InputError(f"tau must lie strictly between 0 and 1, not {value}")
    if min(tau, 1 - tau) < _SMALLEST_TAU:
        raise InputError(f"tau must be at least 1e-9 away from 0 and 1, not {value}")
    tau = tau if tau.is_Rational else sp.Rational(str(tau.evalf(17)))
    simple = tau.limit_denominator(10_000)
    return simple if abs(simple - tau) < 1e-15 else tau


@dataclass
class Expansion:
    """b, m1 and m2 at one tau, with the symbols that depend on n still in them."""

    values: dict[str, sp.Matrix] = field(default_factory=dict)
    smooth: dict[str, sp.Matrix] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    definitions: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)


def expand(population: Population, seconds: float) -> Expansion:
    """Each quantity that exists, and the failed condition for each that does not."""
    found = Expansion()
    design = population.design

    def compute(quantity: str) -> bool:
        if quantity == "m1":
            population.require_identified()
        if quantity == "b" and design.iv and design.iv.method == "newton":
            raise ConditionError(
                "Newton steps do not reach a root of the sample moments, so the expansion does not "
                "apply beyond the first order"
            )
        if quantity == "m2" and (design.iv or (design.has_instruments and design.score.jumps)):
            raise ConditionError(
                "the MSE expansion does not apply to a norm minimiser: it is for a root of the "
                "sample moments, and these have none"
            )
        smooth = found.smooth[quantity] = population.total(quantity)
        lattice = lattice_term(population, quantity)
        found.values[quantity] = smooth + lattice.value if lattice else smooth
        found.definitions |= lattice.definitions if lattice else {}
        return True

    failure, deadline = None, monotonic() + seconds
    for quantity in QUANTITIES:
        try:
            if failure is not None:
                raise failure
            if not within(deadline - monotonic(), partial(compute, quantity)):
                advice = "; give the parameters values, for numbers" if design.parameters else ""
                raise ConditionError(f"the algebra reached its time limit of {seconds:g} s{advice}")
        except ConditionError as error:
            found.reasons[quantity] = str(error)
            # What m1 or b lacks, the later ones lack too; an unknown lattice term is apart.
            failure = None if quantity in found.smooth else error
    return found


@dataclass(frozen=True)
class Coefficients:
    """bias = b/n and MSE = m1/n + m2/n², at one tau and n, with the lattice terms.

    Attributes:
        b, m1, m2: SymPy matrices, k by 1 and k by k. Entries are numbers unless something is
            left symbolic. None where a condition fails.
        m2_smooth: m2 without its lattice term.
        reasons: The failed condition for each of "b", "m1", "m2", "bias" and "mse" that is None.
    """

    tau: sp.Rational | None
    n: int | None
    b: sp.Matrix | None
    m1: sp.Matrix | None
    m2: sp.Matrix | None
    m2_smooth: sp.Matrix | None
    reasons: dict[str, str]
    notes: tuple[str, ...]

    @property
    def bias(self) -> sp.Matrix | None:
        return None if self.b is None or "bias" in self.reasons else self.b / (self.n or N)

    @property
    def mse(self) -> sp.Matrix | None:
        if self.m1 is None or self.m2 is None or "mse" in self.reasons:
            return None
        return self.m1 / (self.n or N) + self.m2 / (self.n or N) ** 2

    @property
    def mse_corrected(self) -> sp.Matrix | None:
        """The MSE of the estimator less b/n, for a known b: m1/n + (m2 − b b′)/n²."""
        if self.mse is None or self.bias is None or "mse_corrected" in self.reasons:
            return None
        return self.mse - self.bias * self.bias.T


def as_floats(matrix: sp.Matrix | None) -> Floats | None:
    """The entries as floats, or None if any is missing or symbolic."""
    numbers = [real_number(entry) for entry in matrix or []]
    if matrix is None or None in numbers:
        return None
    return np.array(numbers, dtype=float).reshape(matrix.shape)


class Derivation:
    """The expansion of one design. Made by `derive`."""

    def __init__(self, design: Design, method: Method) -> None:
        self.design, self.method = design, method
        self.population = cache(self._population)
        self.expansion = cache(self._expansion)
        self._check_calculus()

    def _check_calculus(self) -> None:
        score = self.design.score
        if any(
            sp.expand(sum(terms)) != 0 for terms in divergent_terms(score, self.method).values()
        ):
            raise QbiasError("the delta-squared terms did not cancel, so no result is given")
        if not routes_agree(score):
            raise QbiasError("the delta and smooth routes disagree, so no result is given")

    def _population(self, tau: sp.Rational | None) -> Population:
        return Population(self.design, Target(self.design, tau), self.method)

    def _expansion(self, tau: sp.Rational | None) -> Expansion:
        population = self.population(tau)
        numeric = population.target.has_numbers and not self.design.parameters
        return expand(population, _NUMERIC_SECONDS if numeric else SYMBOLIC_SECONDS)

    def at(self, tau: Any = None, n: int | None = None) -> Coefficients:
        """The coefficients at one tau and n. What is left out stays symbolic."""
        tau = None if tau is None else read_tau(tau)
        if n is not None:
            self.design.check_n(n)
        expansion = self.expansion(tau)
        known = self._lattice_values(expansion.definitions, tau, n)
        m1 = expansion.values.get("m1")
        reasons, notes = dict(expansion.reasons), []
        if n is not None:
            tails = tail_index(self.design, tau, n, self.design.rank)
            missing = {"bias": tails.missing(1, n), "mse": tails.missing(2, n)}
            reasons |= {quantity: reason for quantity, reason in missing.items() if reason}
            notes += [tails.caveat] if tails.caveat else []
        if self.design.regressors.accuracy > 1e-7:
            notes.append(
                "The design's moments come from quadrature with a relative error of about "
                f"{self.design.regressors.accuracy:.0e}."
            )
        values = {q: expansion.values.get(q) for q in ("b", "m1", "m2")}
        b, m1, m2, m2_smooth = (
            None if value is None else _without_noise(value.xreplace(known), m1, name == "b")
            for name, value in (*values.items(), ("m2", expansion.smooth.get("m2")))
        )
        if n is not None and "mse" not in reasons:
            target = self.population(tau).target
            withheld, warnings = small_n_cautions(target, n, *map(as_floats, (b, m1, m2)))
            reasons, notes = reasons | withheld, notes + warnings
        return Coefficients(tau, n, b, m1, m2, m2_smooth, reasons, tuple(notes))

    def _lattice_values(
        self, definitions: dict[sp.Symbol, sp.Expr], tau: sp.Rational | None, n: int | None
    ) -> dict[sp.Symbol, sp.Expr]:
        level = self.design.score.at(tau).level
        known = {DENOMINATOR: sp.Integer(level.q)} if level and level.is_Rational else {}
        if n is not None:
            known |= {symbol: value.subs(N, n) for symbol, value in definitions.items()}
        return known

    def series(self, tau: Any, n: int | None, order: int) -> tuple[list[sp.Expr], list[sp.Expr]]:
        """An order statistic's bias to n^(−order) and its MSE to n^(−order−1).

        Returns the coefficients of 1/n, 1/n², ... in each. A list stops early where the density
        lacks the derivatives.
        """
        design = self.design
        if design.columns != (1,) or design.score.level is None:
            raise InputError("higher orders are for a quantile with an intercept alone")
        if not 1 <= order <= order_statistics.MAX_ORDER:
            raise InputError(f"the order must be from 1 to {order_statistics.MAX_ORDER}")
        tau = None if tau is None else read_tau(tau)
        target = self.population(tau).target
        level = target.score.level
        known = {TAU: level} | self._lattice_values(rank_definitions(design, level), tau, n)
        found: tuple[list[sp.Expr], list[sp.Expr]] = ([], [])
        terms = (order_statistics.bias_term, order_statistics.mse_term)
        for extra, term in enumerate(terms):
            for power in range(1, order + extra + 1):
                try:
                    needed = reversed(range(2 * power - extra))
                    known |= {density_symbol(j): target.density(j) for j in needed}
                except ConditionError:
                    break
                found[extra].append(rank_term(design, term, power, Position()).xreplace(known))
        return found

    @cached_property
    def formulas(self) -> "Formulas":
        """b, m1 and m2 with tau symbolic, and the definitions of the symbols in them."""
        from qsym.formulas import formulas

        return formulas(self)

    @cached_property
    def steps(self) -> list[Step]:
        """The derivation, step by step."""
        from qsym.steps import steps

        return steps(self)

    def _repr_latex_(self) -> str:
        return self.formulas._repr_latex_()


def _without_noise(matrix: sp.Matrix, m1: sp.Matrix, is_bias: bool) -> sp.Matrix:
    """An entry that is zero but for rounding becomes zero; m1 gives the units."""

    def clean(i: int, j: int) -> sp.Expr:
        entry = matrix[i, j]
        if entry.free_symbols:
            return tidy(entry, error_atoms(entry))
        unit = real_number(sp.sqrt(m1[i, i] * (1 if is_bias else m1[j, j]))) or 0.0
        value = entry if entry.is_Rational else entry.evalf(20)
        return sp.S.Zero if value.is_Float and abs(value) < _NOISE * unit else value

    return sp.Matrix(*matrix.shape, clean)


def derive(design: Design, *, convention: str = "exact", route: str = "delta") -> Derivation:
    """Expand the estimator: bias = b/n + o(1/n) and MSE = m1/n + m2/n² + o(1/n²).

    `convention="wang"` reproduces the formulas of Wang (2018), with his rule H²δ = δ/2 and no
    lattice terms. `route="smooth"` takes the expectations without delta functions.

    >>> from qsym import read_design
    >>> design = read_design("normal(0, 0.5)", "exponential(1)", intercept=False)
    >>> round(derive(design).at(tau=0.1, n=100).b[0], 6)
    0.305105
    """
    return Derivation(design, Method(convention, route))
