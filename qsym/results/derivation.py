"""Derives a design's second-order bias and MSE, and evaluates them at a tau and an n."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import islice
from typing import Any

import numpy as np
import sympy as sp

from qsym.algebra.tidying import tidy
from qsym.core.bounded import check_effort, with_effort
from qsym.core.display import Step
from qsym.core.errors import ConditionError, InputError, QbiasError
from qsym.core.reader import read_number
from qsym.core.symbols import TAU, Floats, N, density_symbol, real_number
from qsym.expansion.delta import Method, routes_agree
from qsym.expansion.networks import divergent_terms
from qsym.lattice import order_statistics
from qsym.lattice.positions import Position
from qsym.lattice.terms import rank_definitions, rank_term
from qsym.model.design import Design
from qsym.moments.population import Population
from qsym.moments.target import Target
from qsym.results.closed_forms import error_atoms
from qsym.results.conditions import assumed, assumption_notes
from qsym.results.existence import tail_index
from qsym.results.formulas import NUMBERS_ONLY, Formulas, formulas
from qsym.results.quantities import Expansion, expand, lattice_values
from qsym.results.small_n import small_n_cautions
from qsym.results.spot_check import Findings, entries, spot_check
from qsym.results.steps import numeric_steps, steps
from qsym.results.trials import Trial, Trials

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


@dataclass(frozen=True)
class Coefficients:
    """bias = b/n and MSE = m1/n + m2/n², at one tau and n, with the lattice terms.

    Attributes:
        b, m1, m2: SymPy matrices, k by 1 and k by k. Entries are numbers unless something is
            left symbolic. None where a condition fails.
        m2_smooth: m2 without its lattice term.
        reasons: The failed condition for each of "b", "m1", "m2", "bias" and "mse" that is None.
        assumes: The inequalities that the free parameters must satisfy.
    """

    tau: sp.Rational | None
    n: int | None
    b: sp.Matrix | None
    m1: sp.Matrix | None
    m2: sp.Matrix | None
    m2_smooth: sp.Matrix | None
    reasons: dict[str, str]
    notes: tuple[str, ...]
    assumes: tuple[sp.Basic, ...] = ()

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

    def __init__(self, design: Design, method: Method, effort: float = 1.0) -> None:
        self.design, self.method, self.effort = design, method, check_effort(effort)
        self.trials = Trials(design, method)
        self.population = cache(self._population)
        self.expansion = cache(self._expansion)
        self._check_calculus()

    def _check_calculus(self) -> None:
        score = self.design.score
        divergent = divergent_terms(score, self.method).values()
        if any(sp.expand(sum(terms)) != 0 for terms in divergent):
            raise QbiasError("the delta-squared terms did not cancel, so no result is given")
        if not routes_agree(score):
            raise QbiasError("the delta and smooth routes disagree, so no result is given")

    def _population(self, tau: sp.Rational | None) -> Population:
        return Population(self.design, Target(self.design, tau), self.method)

    def _expansion(self, tau: sp.Rational | None, n: int | None = None) -> Expansion:
        with with_effort(self.effort):
            if n is None:
                return expand(self.population(tau))
            return self.expansion(tau).at_size(self.population(tau), n)

    def at(self, tau: Any = None, n: int | None = None) -> Coefficients:
        """The coefficients at one tau and n. What is left out stays symbolic."""
        tau = None if tau is None else read_tau(tau)
        if n is not None:
            self.design.check_n(n)
        expansion = self.expansion(tau) if n is None else self.expansion(tau, n)
        known = lattice_values(self.design, expansion.definitions, tau, n)
        m1 = expansion.values.get("m1")
        reasons, notes = dict(expansion.reasons), []
        if n is not None:
            tails = tail_index(self.design, tau, n, self.design.rank)
            missing = {"bias": tails.missing(1, n), "mse": tails.missing(2, n)}
            reasons |= {quantity: reason for quantity, reason in missing.items() if reason}
            if tails.caveat:
                notes.append(tails.caveat)
        notes += self.population(tau).target.notes
        if self.design.regressors.accuracy > 1e-7:
            notes.append(
                "The design's moments come from quadrature with a relative error of about "
                f"{self.design.regressors.accuracy:.0e}."
            )
        with with_effort(self.effort):
            values = {
                quantity: cleaned(value.xreplace(known), m1, quantity == "b")
                for quantity, value in expansion.values.items()
            }
            m2_smooth = expansion.smooth.get("m2")
            if m2_smooth is not None:
                is_whole = m2_smooth == expansion.values.get("m2")
                m2_smooth = values["m2"] if is_whole else cleaned(m2_smooth, m1, False)
            assumes = assumed(self.population(tau)) if self.design.parameters and values else ()
            checked = self._check(values, assumes, tau, n)
        reasons |= checked.differ
        notes += checked.notes()
        if values:
            notes += assumption_notes(self.population(tau), assumes)
        b, m1, m2 = (None if q in checked.differ else values.get(q) for q in ("b", "m1", "m2"))
        m2_smooth = None if "m2" in checked.differ else m2_smooth
        if n is not None and "mse" not in reasons:
            target = self.population(tau).target
            withheld, warnings = small_n_cautions(target, n, *map(as_floats, (b, m1, m2)))
            reasons, notes = reasons | withheld, notes + warnings
        return Coefficients(tau, n, b, m1, m2, m2_smooth, reasons, tuple(notes), assumes)

    def _check(
        self,
        values: dict[str, sp.Matrix],
        assumes: tuple[sp.Basic, ...],
        tau: sp.Rational | None,
        n: int | None,
    ) -> Findings:
        """Values that did not come from numbers alone are tried once against those that do."""
        design = self.design
        if not values or (self.population(tau).target.has_numbers and not design.parameters):
            return Findings()
        results = {
            quantity: entries(matrix if quantity == "b" else matrix.diagonal())
            for quantity, matrix in values.items()
        }

        def trials() -> Iterator[Trial]:
            for trial in self.trials.meeting(assumes, tau):
                yield replace(trial, expansion=trial.expansion.at_size(trial.population, n))

        complete = (trial for trial in trials() if set(values) <= set(trial.expansion.values))
        chosen = list(islice(complete, 1)) or trials()
        return spot_check(results, (), chosen, n)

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
        known = {TAU: level} | lattice_values(design, rank_definitions(design, level), tau, n)
        found: tuple[list[sp.Expr], list[sp.Expr]] = ([], [])
        terms = (order_statistics.bias_term, order_statistics.mse_term)
        for extra, term in enumerate(terms):
            for power in range(1, order + extra + 1):
                try:
                    needed = reversed(range(2 * power - extra))
                    known |= {density_symbol(j): target.density(j) for j in needed}
                except ConditionError:
                    break
                found[extra].append(_evaluated(rank_term(design, term, power, Position()), known))
        return found

    @cached_property
    def formulas(self) -> Formulas:
        """b, m1 and m2 with tau symbolic, and the definitions of the symbols in them."""
        if not self.design.is_separable:
            return NUMBERS_ONLY
        with with_effort(self.effort):
            return formulas(self.population(None), self.expansion(None), self.trials)

    @cached_property
    def steps(self) -> list[Step]:
        """The derivation, step by step."""
        return steps(self.design, self.method)

    def numeric_steps(self, tau: sp.Rational | None) -> list[Step]:
        """The value of each atom, and each term of the last coefficient's result, at one tau."""
        with with_effort(self.effort):
            return numeric_steps(self.population(tau), self.expansion(tau), tau)

    def _repr_latex_(self) -> str:
        return self.formulas._repr_latex_()


def _evaluated(expression: sp.Expr, known: dict[sp.Symbol, sp.Expr]) -> sp.Expr:
    """A sum whose terms cancel but for rounding becomes zero."""
    terms = [term.xreplace(known) for term in sp.Add.make_args(expression)]
    total = sp.Add(*terms)
    is_noise = (
        all(term.is_number for term in terms)
        and total.is_Float
        and abs(total) < 1e-15 * sum(map(abs, terms))
    )
    return sp.S.Zero if is_noise else total


def cleaned(matrix: sp.Matrix, m1: sp.Matrix, is_bias: bool) -> sp.Matrix:
    """A formula is gathered, and a number that is zero but for rounding becomes zero.

    m1 gives the units.
    """

    def clean(i: int, j: int) -> sp.Expr:
        entry = matrix[i, j]
        if entry.free_symbols:
            return tidy(entry, error_atoms(entry))
        unit = real_number(sp.sqrt(m1[i, i] * (1 if is_bias else m1[j, j]))) or 0.0
        value = entry if entry.is_Rational else entry.evalf(20)
        return sp.S.Zero if value.is_Float and abs(value) < _NOISE * unit else value

    return sp.Matrix(*matrix.shape, clean)


def derive(
    design: Design, *, convention: str = "exact", route: str = "delta", effort: float = 1.0
) -> Derivation:
    """Expand the estimator: bias = b/n + o(1/n) and MSE = m1/n + m2/n² + o(1/n²).

    `convention="wang"` reproduces the formulas of Wang (2018), with his rule H²δ = δ/2 and no
    lattice terms. `route="smooth"` takes the expectations without delta functions. `effort`
    multiplies the bounds on the size of symbolic work.

    >>> from qsym import read_design
    >>> design = read_design("normal(0, 0.5)", "exponential(1)", intercept=False)
    >>> round(derive(design).at(tau=0.1, n=100).b[0], 6)
    0.305105
    """
    return Derivation(design, Method(convention, route), effort)
