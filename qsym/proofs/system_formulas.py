"""A system's closed forms, in the letters of its proof."""

from dataclasses import dataclass
from functools import cached_property

import sympy as sp

from qsym.core.display import Equation
from qsym.proofs.general import scalar_mean
from qsym.proofs.letters import FRACTION, MEANS, RESULTS, TIE
from qsym.proofs.printing import fits
from qsym.proofs.system import SystemSetting, factors, summands
from qsym.proofs.system_values import marked

MOST_UNKNOWNS = 3  # whose formulas are all printed
_MOST_LINES = 5


@dataclass(frozen=True)
class SystemFormulas:
    """Those that fit the page. Each is in the engine's symbols until it is `shown`."""

    setting: SystemSetting

    @cached_property
    def _lattice_letters(self) -> dict[sp.Symbol, sp.Symbol]:
        counts = [count for own in self.setting.counts for count in own.values()]
        found = {count.position.a: marked(FRACTION, count) for count in counts}
        return found | {count.position.tie: marked(TIE, count) for count in counts}

    def shown(self, expression: sp.Expr) -> sp.Expr:
        return self.setting.names.shown(expression.xreplace(self._lattice_letters))

    def _fitting(self, equations: list[Equation]) -> list[Equation]:
        return [e for e in equations if fits(Equation(e.left, self.shown(e.right)), _MOST_LINES)]

    @cached_property
    def results(self) -> dict[str, list[Equation]]:
        """By unknown: all of a few, or else the last."""
        terms, formulas = self.setting.design.terms, self.setting.derivation.formulas.results
        found = {
            term: self._fitting(
                [Equation(RESULTS[q], formulas[term, q]) for q in RESULTS if (term, q) in formulas]
            )
            for term in (terms if len(terms) <= MOST_UNKNOWNS else terms[-1:])
        }
        return {term: equations for term, equations in found.items() if equations}

    @property
    def is_whole(self) -> bool:
        setting = self.setting
        return sum(map(len, self.results.values())) == setting.design.k * len(setting.quantities)

    @cached_property
    def root(self) -> list[Equation]:
        """None for a likelihood, whose root is the law's own parameters."""
        setting, root = self.setting, self.setting.derivation.closed.root
        if root is None or setting.design.log_density is not None:
            return []
        names = map(setting.names.letter, setting.design.terms)
        return self._fitting(list(map(Equation, names, root)))

    @cached_property
    def means(self) -> list[Equation]:
        """Those of the proposition for one unknown, and the Jacobian for a few."""
        setting, closed = self.setting, self.setting.derivation.closed
        form, k = closed.form, setting.design.k
        if form is None or k > MOST_UNKNOWNS:
            return []
        if k > 1:
            jacobian = sp.ImmutableMatrix(form.row.moment((1,))).applyfunc(form.written)
            return self._fitting([Equation(MEANS[1], jacobian)])
        found = []
        for orders in factors(closed.expansion.values):
            mean = sum(form.row.moment(each).item() for each in summands(orders))
            found.append(Equation(scalar_mean(orders), form.written(mean)))
        return self._fitting(found)

    @cached_property
    def definitions(self) -> list[Equation]:
        """Of the symbols in all those. Step 5 says what I is."""
        closed = self.setting.derivation.closed
        printed = [*self.root, *self.means, *(e for own in self.results.values() for e in own)]
        used = sp.Tuple(*(each.right for each in printed))
        found = closed.form.definitions(used) if closed.form else []
        fractions = {count.position.a for own in self.setting.counts for count in own.values()}
        for symbol, value in closed.expansion.definitions.items():
            if symbol in fractions and used.has(symbol):
                found.append(Equation(symbol, value))
        return found
