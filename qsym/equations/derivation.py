"""Derives a system's second-order bias and MSE, and evaluates them at a tau and an n."""

from dataclasses import replace
from functools import cache, cached_property, partial
from typing import Any

import sympy as sp

from qsym.core.bounded import check_effort
from qsym.core.display import Step
from qsym.core.errors import ConditionError
from qsym.core.symbols import N
from qsym.equations.closed.checked import Checked
from qsym.equations.closed.checking import ClosedForms, numeric_expansion
from qsym.equations.onset import cautions
from qsym.equations.population import SystemPopulation, population_of
from qsym.equations.steps import closed_steps, general_steps, numeric_steps
from qsym.equations.system import System
from qsym.expansion.delta import Method
from qsym.results.derivation import Coefficients, Derivation, as_floats, cleaned, read_tau
from qsym.results.formulas import Formulas, missing_notes
from qsym.results.quantities import Expansion
from qsym.results.small_n import from_sizes_of_terms, warnings


class SystemDerivation:
    """The expansion of one system. Made by `derive`, and used as a `Derivation` is."""

    method = Method()

    def __init__(self, design: System, effort: float = 1.0) -> None:
        self.design, self.effort = design, check_effort(effort)
        self._population = partial(population_of, design)
        self._closed = ClosedForms(design, self.effort)
        self._expansion, self._exact = cache(self._new_expansion), cache(self._new_exact)

    def has_numbers(self, tau: sp.Rational | None) -> bool:
        design = self.design
        return not (design.parameters or design.has_unstated_law or (design.uses_tau and not tau))

    def population(self, tau: sp.Rational | None) -> SystemPopulation:
        if not self.has_numbers(tau):
            raise ConditionError("the moments need a number for everything")
        return self._population(tau if self.design.uses_tau else None)

    def expansion(self, tau: sp.Rational | None) -> Expansion:
        """Exact where a closed form gives it, else by quadrature; symbolic without numbers."""
        return self._expansion(tau if self.design.uses_tau else None)

    def _new_expansion(self, tau: sp.Rational | None) -> Expansion:
        if not self.has_numbers(tau):
            return self._closed.at(tau).symbolic(tau)
        found, exact = numeric_expansion(self.population(tau)), self._exact(tau)
        values, smooth = found.values | exact.values, found.smooth | exact.smooth
        return replace(found, values=values, smooth=smooth)

    def _new_exact(self, tau: sp.Rational | None) -> Expansion:
        return self._closed.at(tau).numbers(tau)

    def root(self, tau: sp.Rational | None) -> sp.Matrix | None:
        """The population root, to which the estimator tends; None if it is not known."""
        tau = tau if self.design.uses_tau else None
        numeric = sp.Matrix(self.population(tau).root) if self.has_numbers(tau) else None
        exact = self._closed.at(tau).root_at(tau)
        return exact if numeric is None or as_floats(exact) is not None else numeric

    def at(self, tau: Any = None, n: int | None = None) -> Coefficients:
        """The coefficients at one tau and n. What is left out stays symbolic."""
        tau = None if tau is None else read_tau(tau)
        if n is not None:
            self.design.check_n(n)
        expansion = self.expansion(tau)
        known = {s: value.subs(N, n) for s, value in expansion.definitions.items() if n}
        first = expansion.values.get("m1")
        b, m1, m2, m2_smooth = (
            None if value is None else cleaned(value.xreplace(known), first, quantity == "b")
            for quantity, value in (
                *((q, expansion.values.get(q)) for q in ("b", "m1", "m2")),
                ("m2", expansion.smooth.get("m2")),
            )
        )
        reasons, notes = dict(expansion.reasons), self._notes(tau)
        if n is not None and (variance := as_floats(m1)) is not None:
            withheld, causes = from_sizes_of_terms(n, as_floats(b), variance, as_floats(m2))
            causes += cautions(self.population(tau), n) if self.has_numbers(tau) else []
            reasons |= withheld
            notes += warnings(causes, tau if self.design.uses_tau else None, n)
        assumes = () if self.has_numbers(tau) else self._closed.at(tau).assumes
        return Coefficients(tau, n, b, m1, m2, m2_smooth, reasons, tuple(notes), assumes)

    def _notes(self, tau: sp.Rational | None) -> list[str]:
        """On what the results assume, or on how accurate their numbers are."""
        tau = tau if self.design.uses_tau else None
        checked = self._closed.at(tau)
        if not self.has_numbers(tau):
            return checked.assumption_notes()
        population = self.population(tau)
        return missing_notes(checked.differ) + [
            note
            for quantity in population.accuracy
            if (note := population.accuracy_note(quantity))
            and quantity not in self._exact(tau).values
        ]

    @property
    def closed(self) -> Checked:
        """The closed form with tau symbolic, or the reason why there is none."""
        return self._closed.at(None)

    @cached_property
    def formulas(self) -> Formulas:
        """b, m1 and m2 with tau symbolic, and the definitions of the symbols in them."""
        return self.closed.formulas()

    @cached_property
    def steps(self) -> list[Step]:
        """The derivation, step by step."""
        return [*general_steps(self.design), *closed_steps(self.closed)]

    def numeric_steps(self, tau: sp.Rational | None) -> list[Step]:
        """The root, the Jacobian, the moments and each network's value, at one tau."""
        if not self.has_numbers(tau):
            return []
        return numeric_steps(self.population(tau), self.expansion(tau))

    def _repr_latex_(self) -> str:
        return self.formulas._repr_latex_()


AnyDerivation = Derivation | SystemDerivation
