"""What a proposition is about: the kind of design, and which results hold for that kind."""

from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from qsym.core.errors import ConditionError
from qsym.lattice.kinds import Lattice, lattice_of
from qsym.lattice.positions import NeedsSize
from qsym.lattice.terms import lattice_term
from qsym.model.design import Design
from qsym.moments.population import Population
from qsym.moments.target import Target
from qsym.results.derivation import Derivation
from qsym.results.quantities import require_expansion


@dataclass(frozen=True)
class Setting:
    """A derivation, and how much wider than its design the proposition has to be.

    Attributes:
        taus: The study's; (None,) if it has none.
        any_k: The study is about every number of coefficients.
        any_dependence: The study is about any scale, or any endogeneity.
        quantile_types: Those that the study sets side by side.
    """

    derivation: Derivation
    taus: tuple[sp.Rational | None, ...] = (None,)
    any_k: bool = False
    any_dependence: bool = False
    quantile_types: tuple[int, ...] = ()

    @property
    def design(self) -> Design:
        return self.derivation.design

    @cached_property
    def population(self) -> Population:
        """With tau and the error's law left as symbols."""
        target = Target(self.design, None, symbolic=True)
        return Population(self.design, target, self.derivation.method)

    @property
    def is_fixed(self) -> bool:
        return bool(self.design.regressors.rows)

    @property
    def is_scalar(self) -> bool:
        return self.design.k == 1 and not (self.any_k or self.is_fixed)

    @property
    def is_location(self) -> bool:
        """An intercept alone."""
        return self.is_scalar and self.design.columns == self.design.instruments == (1,)

    @property
    def is_independent(self) -> bool:
        """Whether the error is independent of the regressors and the instruments."""
        design = self.design
        is_linked = design.shares_error or design.regressors.error_loadings
        return design.scale == 1 and not (is_linked or self.any_dependence)

    @property
    def has_plain_moments(self) -> bool:
        """Whether the design enters through E x^j alone."""
        return self.is_scalar and self.is_independent and not self.design.has_instruments

    @cached_property
    def _outcomes(self) -> dict[str, bool | str]:
        """For each result, whether it has a lattice term; or else why there is no result."""
        if len(self.design.instruments) > self.design.k:
            reason = "there are more instruments than coefficients"
            return dict.fromkeys(("b", "m1", "m2"), reason)
        found: dict[str, bool | str] = {"m1": False}
        for quantity in ("b", "m2"):
            found[quantity] = self._outcome(quantity, self.population)
            if isinstance(found[quantity], str):  # it may still be known at the study's taus
                at_each = [
                    self._outcome(quantity, self.derivation.population(t)) for t in self.taus
                ]
                known = [each for each in at_each if isinstance(each, bool)]
                found[quantity] = any(known) if known else at_each[0]
        if isinstance(found["b"], str):
            found["m2"] = found["b"]
        return found

    def _outcome(self, quantity: str, population: Population) -> bool | str:
        try:
            require_expansion(population, quantity)
            term = lattice_term(population, quantity)
        except NeedsSize:
            return True
        except ConditionError as error:
            return str(error)
        return term is not None and not term.value.applyfunc(sp.expand).is_zero_matrix

    @property
    def quantities(self) -> list[str]:
        return [q for q in ("b", "m1", "m2") if isinstance(self._outcomes[q], bool)]

    @property
    def missing(self) -> dict[str, str]:
        return {q: why for q, why in self._outcomes.items() if isinstance(why, str)}

    @property
    def with_lattice(self) -> list[str]:
        """The results that have a lattice term. A sample quantile's are stated for every rule."""
        if self.is_sample_quantile:
            return [q for q in self.quantities if q != "m1"]
        return [q for q in self.quantities if self._outcomes[q] is True]

    @property
    def has_lags(self) -> bool:
        """Whether b has a term from a persistent predictor."""
        return bool(self.design.regressors.persistent) and "b" in self.quantities

    @property
    def is_sample_quantile(self) -> bool:
        is_exact = self.derivation.method.convention != "wang"
        return self.is_location and is_exact and lattice_of(self.design) is Lattice.GROUPS
