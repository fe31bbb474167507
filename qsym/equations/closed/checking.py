"""Finds a system's closed form, and tries it against quadrature before anything is shown.

The numeric route also checks the conditions and finds the lattice, so a quantity that it withholds
has no formula.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, cached_property, lru_cache
from itertools import product

import numpy as np
import sympy as sp
from sympy.polys.polyerrors import BasePolynomialError

from qsym.algebra.assumptions import Values, margin, positive, without_implied
from qsym.core.bounded import with_effort
from qsym.core.display import Equation, text
from qsym.core.errors import ConditionError, QbiasError, option
from qsym.core.symbols import DIGITS, TAU, E, Floats, named, real_number
from qsym.equations.closed.checked import Checked, evaluated, readable
from qsym.equations.closed.form import ClosedForm
from qsym.equations.closed.likelihoods import likelihood_row
from qsym.equations.closed.terms import NotClosed
from qsym.equations.closed.typed import TypedRow
from qsym.equations.population import SystemPopulation, population_of
from qsym.equations.system import System
from qsym.expansion.networks import QUANTITIES
from qsym.lattice.positions import LATTICE_SYMBOLS, TIES
from qsym.model.regressors import Regressors
from qsym.results.quantities import Expansion
from qsym.results.trials import trial_points, with_values

# How SymPy gives up. The numbers must not be lost with the formula.
_GIVING_UP = (ZeroDivisionError, NotImplementedError, BasePolynomialError)
_TOLERANCE = 1e-6  # of the value, or of its natural unit
_ERRORS = 100  # how many times its own estimated error the numeric route may miss by


@lru_cache(maxsize=4)
def numeric_expansion(population: SystemPopulation) -> Expansion:
    return population.expansion()


class ClosedForms:
    """`at(tau)` is checked at that tau, or at a trial tau if it is None."""

    def __init__(self, system: System, effort: float) -> None:
        self.system, self.effort = system, effort
        self._at = cache(self._new_at)

    def at(self, tau: sp.Rational | None) -> Checked:
        return self._at(tau if self.system.uses_tau else None)

    @cached_property
    def _form(self) -> ClosedForm | str:
        """Or else why there is none."""
        try:
            likelihood = self.system.likelihood
            row = likelihood_row(likelihood) if likelihood else TypedRow(self.system, self._choose)
            form = ClosedForm(row)
        except ConditionError as error:
            return str(error)
        except _GIVING_UP:
            return str(NotClosed())
        return form if form.smooth else form.reasons["m1"]

    def _new_at(self, tau: sp.Rational | None) -> Checked:
        with with_effort(self.effort):
            form = self._form
            if isinstance(form, str):
                return self._nothing(f"there is no formula, since {form}")
            best, failure = None, "no trial values gave it a number"
            for trial in self._trials(_assumed(form, list(form.smooth)), tau):
                try:
                    checked = trial.check(form)
                except QbiasError as error:
                    failure = f"at the trial values {trial.place()}, {error}"
                    continue
                except _GIVING_UP:
                    break
                if checked.differ or set(checked.expansion.values) == set(form.smooth):
                    return checked
                if best is None or len(checked.expansion.values) > len(best.expansion.values):
                    best = checked
        return best or self._nothing(f"the formula could not be checked: {failure}")

    def _nothing(self, reason: str) -> Checked:
        reason += f"; numbers need stated laws, and a value for each parameter ({option('set')})"
        if self.system.uses_tau:
            reason += f" and for tau ({option('tau')})"
        return Checked(self.system, Expansion(reasons=dict.fromkeys(QUANTITIES, reason)))

    def _trials(self, assumes: list[sp.Basic], tau: sp.Rational | None) -> Iterator["Trial"]:
        """The design itself if it has numbers, and else designs at trial values."""
        system = self.system
        given = {named(name): value for name, value in system.values.items()}
        given |= {} if tau is None else {TAU: tau}
        open_ones = [each for each in (a.xreplace(given) for a in assumes) if each.free_symbols]
        for point in trial_points(system, open_ones):
            values = {s: value for s, value in point.items() if s != TAU}
            design = with_values(system, tuple(values.items()))
            if design is not None:
                own_tau = (tau or point[TAU]) if system.uses_tau else None
                yield Trial(system, design, values, own_tau)

    def _choose(self, roots: list[sp.Matrix]) -> int:
        """The numeric root; else the nearest to the given values; else the most positive."""
        system = self.system
        trial = next(self._trials([a for law in system.laws for a in law.assumes], None), None)
        if trial is None:
            raise ConditionError("the equations have several roots")
        numbers = np.array([trial.numbers(root).ravel() for root in roots])
        wanted = np.array([float(system.starts.get(u, np.nan)) for u in system.unknowns])
        if trial.design is system and not system.uses_tau:
            wanted = population_of(system, None).root
        distances = np.nansum((numbers - wanted) ** 2, axis=1)
        return int(np.lexsort((-numbers.sum(axis=1), distances, np.isnan(numbers).any(axis=1)))[0])


def _assumed(form: ClosedForm, quantities: list[str]) -> list[sp.Basic]:
    margins = (form.row.plain(margin(each)) for q in quantities for each in form.assumes[q])
    return without_implied(positive(each) for each in margins if each.free_symbols)


class Trial:
    """`design` is the system with `values` for its parameters, and a law for each `any`."""

    def __init__(
        self, system: System, design: System, values: Values, tau: sp.Rational | None
    ) -> None:
        self.system, self.design, self.tau = system, design, tau
        self.values = values | ({} if tau is None else {TAU: tau})
        self._known = {named(name): value for name, value in system.values.items()} | self.values
        self._laws = Regressors(design.variables, design.regressors.correlations, {})

    def place(self) -> str:
        shown = self.values or self._known
        return ", ".join(f"{s} = {text(value.evalf(), 6)}" for s, value in shown.items())

    def numbers(self, matrix: sp.Matrix, more: dict[sp.Symbol, sp.Expr] | None = None) -> Floats:
        """NaN where an entry is no real number."""
        known = {s: value.evalf(DIGITS) for s, value in (self._known | (more or {})).items()}
        means = {m: self._mean(m.args[0].xreplace(known)) for m in matrix.atoms(E)}
        entries = [real_number(entry) for entry in evaluated(matrix.xreplace(means), known)]
        return np.array(entries, dtype=float).reshape(matrix.shape)

    def _mean(self, function: sp.Expr) -> sp.Expr:
        if function.has(sp.Piecewise):
            return self._laws.expect_polynomial(sp.S.One, self._laws.weight(function))
        return self._laws.expect(function)

    def check(self, form: ClosedForm) -> Checked:
        """Raises QbiasError if the numeric route refuses the design."""
        row, system, root = form.row, self.system, form.root
        population = self._population(root)
        numeric, found = numeric_expansion(population), Expansion(reasons=dict(form.reasons))
        where = f"at {self.place()}, " if self.values else ""
        found.reasons = {q: where + why for q, why in numeric.reasons.items()} | found.reasons
        for quantity in (q for q in form.smooth if q in numeric.values):
            try:
                form.add_to(found, quantity, population.lattice)
            except ConditionError as error:
                found.reasons[quantity] = str(error)
        definitions = form.definitions(
            sp.Tuple(*root, *(e for m in found.values.values() for e in m))
        )
        self._define(definitions, row.numbers_at(population))
        differ = self._differences(root, found, population)
        if "root" in differ:
            differ = dict.fromkeys(QUANTITIES, differ["root"])
            return Checked(system, Expansion(reasons=differ), differ=differ)
        found.reasons |= differ
        found.values = {q: value for q, value in found.values.items() if q not in differ}
        results = sp.Tuple(*(entry for value in found.values.values() for entry in value))
        assumes = [
            each
            for each in _assumed(form, list(found.values))
            if results.has(*each.free_symbols) or not row.is_free(margin(each))
        ]
        shown = readable(found.values)
        return Checked(
            system, found, form, root, definitions, tuple(assumes), differ, shown, population
        )

    def _population(self, root: sp.Matrix) -> SystemPopulation:
        """A trial design is told where to look, since its root may be one of several."""
        design, starts = self.design, self.numbers(root).ravel()
        if design is not self.system and design.likelihood is None and np.isfinite(starts).all():
            near = dict(zip(design.unknowns, map(sp.Float, starts), strict=True))
            return SystemPopulation(replace(design, starts=near), self.tau)
        return population_of(design, self.tau)

    def _define(self, definitions: list[Equation], numeric: dict[sp.Symbol, sp.Expr]) -> None:
        """Each symbol is read through its printed definition, if that is a formula."""
        self._known |= numeric
        for each in reversed(definitions):
            if each.left.is_Symbol and each.right is not None:
                self._known[each.left] = sp.Float(self.numbers(sp.Matrix([each.right])).item())

    def _differences(
        self, root: sp.Matrix, found: Expansion, population: SystemPopulation
    ) -> dict[str, str]:
        spread, numeric = population.spread[:, None], numeric_expansion(population)
        pairs = [("root", root, sp.Matrix(population.root))]
        pairs += [(q, value, numeric.values[q]) for q, value in found.values.items()]
        # The lattice terms, where n times the level is whole and where it is not.
        cases = [
            {
                s: sp.S(tie if s in TIES else (1 - tie) / (3 + j))
                for j, s in enumerate(LATTICE_SYMBOLS)
            }
            for tie in ((0, 1) if found.definitions else (0,))
        ]
        differ = {}
        for (name, formula, numbers), case in product(pairs, cases):
            mine, theirs = self.numbers(formula, case), self.numbers(numbers, case)
            unit = spread if name in ("root", "b") else spread * spread.T
            tolerance = _TOLERANCE + _ERRORS * population.accuracy.get(name, 0.0)
            for i, j in np.argwhere(~(abs(mine - theirs) <= tolerance * (abs(theirs) + unit)))[:1]:
                differ[name] = (
                    f"the formula is withheld, since at {self.place() or 'the given values'} its "
                    f"{name} is {mine[i, j]:.6g} where quadrature gives {theirs[i, j]:.6g}"
                )
        return differ
