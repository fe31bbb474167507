"""What the proof of a system of equations prints: its derivatives, rules, means and values."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, product
from math import prod
from typing import TypeAlias

import sympy as sp

from qsym.core.display import Equation
from qsym.core.symbols import TAU
from qsym.equations.calculus import Entry, derivative, has_delta, reduced
from qsym.equations.closed.checking import numeric_expansion
from qsym.equations.derivation import SystemDerivation
from qsym.equations.lattice import Count
from qsym.equations.population import SystemPopulation
from qsym.equations.switches import ABOVE, ABSENT, BELOW, DELTA, States
from qsym.equations.system import System, Y
from qsym.expansion.delta import DELTAS, STEP, Orders, without_steps
from qsym.expansion.labelled import moments_in
from qsym.proofs import letters
from qsym.proofs.collecting import by_product, times
from qsym.proofs.general import FACTORS, IN_SUM, SUM, by_power_of_jacobian, in_scalars, scalar_mean
from qsym.proofs.letters import LATTICE, RESULTS, SMOOTH_BIAS, Letter, Mean
from qsym.proofs.names import Names
from qsym.proofs.two_rows import in_two_rows
from qsym.results.quantities import Expansion

Tau: TypeAlias = sp.Rational | None

# Beyond so many operations, or such a power, SymPy may take long to factor.
_FACTORED, _HIGHEST_POWER = 150, 8


@dataclass(frozen=True)
class SystemSetting:
    """A system at a study's values of tau; (None,) if it has none."""

    derivation: SystemDerivation
    taus: tuple[Tau, ...] = (None,)

    @property
    def design(self) -> System:
        return self.derivation.design

    @property
    def is_scalar(self) -> bool:
        return self.design.k == 1

    @cached_property
    def names(self) -> Names:
        return Names(self.design)

    @cached_property
    def cases(self) -> dict[Tau, tuple[SystemPopulation, Expansion]]:
        """Those that have numbers."""
        derivation, taus = self.derivation, self.taus if self.design.uses_tau else (None,)
        known = filter(derivation.has_numbers, taus)
        return {tau: (derivation.population(tau), derivation.expansion(tau)) for tau in known}

    @cached_property
    def examples(self) -> dict[Tau, tuple[SystemPopulation, Expansion]]:
        """What shows the lattice: the cases, or else the design that checked the closed form."""
        if self.cases or (tried := self.derivation.closed.tried) is None:
            return self.cases
        return {tried.tau: (tried, numeric_expansion(tried))}

    @cached_property
    def quantities(self) -> list[str]:
        """Those whose conditions hold in some case, or all if there is no case to check."""
        found = [expansion.smooth for _, expansion in self.cases.values()]
        return [q for q in RESULTS if not found or any(q in each for each in found)]

    @property
    def missing(self) -> dict[str, str]:
        """Why each of the others is left out."""
        reasons = [expansion.reasons for _, expansion in self.cases.values()]
        return {q: reasons[0][q] for q in RESULTS if q not in self.quantities}

    @cached_property
    def underived(self) -> dict[str, str]:
        """Why a quantity's lattice term is not known."""
        found = [expansion for _, expansion in self.examples.values()]
        return {q: each.reasons[q] for each in found for q in each.smooth if q not in each.values}

    @cached_property
    def with_lattice(self) -> list[str]:
        """The quantities that have a lattice term, or may have one."""
        if not self.examples:
            return list(LATTICE) if self.may_jump else []
        fitted = {count.fitted for own in self.counts for count in own.values()}
        has_one = {"b": 1 in fitted or "b" in self.underived}
        has_one["m2"] = has_one["b"] or 2 in fitted or "m2" in self.underived
        return [q for q in self.quantities if has_one.get(q)]

    @cached_property
    def counts(self) -> list[dict[Tau, Count]]:
        """For each step whose rows an equation counts, that count at each tau."""
        found: dict[int, dict[Tau, Count]] = defaultdict(dict)
        for tau, (population, _) in self.examples.items():
            for count in population.lattice.counts:
                found[count.surface.switch][tau] = count
        return list(found.values())

    @property
    def may_jump(self) -> bool:
        if not self.examples:
            return bool(self.switches)
        surfaces = [population.surfaces for population, _ in self.examples.values()]
        return any(each.has_jump(surface) for each in surfaces for surface in each.all)

    @property
    def smooth_bias(self) -> Letter:
        return SMOOTH_BIAS if "b" in self.with_lattice else RESULTS["b"]

    def result(self, quantity: str) -> list[Equation]:
        """The proposition's formula."""
        if self.is_scalar:
            value = by_power_of_jacobian(in_scalars(quantity))
        else:
            value = in_two_rows(quantity, self.smooth_bias.name)
        lattice = LATTICE[quantity] if quantity in self.with_lattice else 0
        if quantity == "b" and lattice:
            return [Equation(RESULTS["b"], SMOOTH_BIAS + lattice), Equation(SMOOTH_BIAS, value)]
        return [Equation(RESULTS[quantity], value + lattice)]

    @cached_property
    def _in_data(self) -> System:
        """The same equations, left in y and the regressors."""
        return replace(self.design, response=Y, columns={})

    @property
    def switches(self) -> tuple[sp.Expr, ...]:
        """The argument h of each step that moves with an unknown."""
        return self._in_data.switched.switches

    def number(self, switch: int) -> int | None:
        return switch + 1 if len(self.switches) > 1 else None

    def step_of(self, count: Count) -> sp.Expr:
        """The engine's step by its letter, or written out if it is none of `switches`."""
        h = self.design.switched.switches[count.surface.switch]
        for i, each in enumerate(self.switches):
            if self.design.in_variables(each) == h:
                return letters.switch(self.number(i))[0]
        return self.names.shown(sp.Heaviside(h))

    @cached_property
    def _letters(self) -> list[list[sp.Symbol]]:
        """Every H, every δ, and so on."""
        own = [letters.switch(self.number(i)) for i in range(len(self.switches))]
        return [[each[order] for each in own] for order in range(1 + len(DELTAS))]

    def _symbols(self, states: States) -> sp.Expr:
        def symbol(i: int, state: int) -> sp.Expr:
            step, *deltas = letters.switch(self.number(i))
            plain = {ABSENT: sp.S.One, BELOW: 1 - step, ABOVE: step}
            return deltas[state - DELTA] if state >= DELTA else plain[state]

        return sp.Mul(*(symbol(i, state) for i, state in enumerate(states)))

    def _gathered(self, parts: dict[States, sp.Expr]) -> dict[sp.Expr, sp.Expr]:
        """The factor of each product of deltas."""
        steps, *deltas = self._letters
        total = sp.Add(*(self._symbols(states) * smooth for states, smooth in parts.items()))
        found = {key: _shortest(e, steps) for key, e in by_product(total, chain(*deltas)).items()}
        return {key: factor for key, factor in found.items() if factor != 0}

    def entries(self, order: int) -> dict[Entry, dict[States, sp.Expr]]:
        """Of g or of one of its derivatives: the factor of each product of steps and deltas."""
        found: dict[Entry, dict[States, sp.Expr]] = defaultdict(dict)
        for states, entries in derivative(self._in_data, order).items():
            for entry, smooth in entries.items():
                found[entry][states] = smooth
        return dict(sorted(found.items()))

    def derivatives(self, order: int) -> Iterator[Equation]:
        """The entries that are not zero, in H and δ."""
        for entry, parts in self.entries(order).items():
            if terms := [times(factor, key) for key, factor in self._gathered(parts).items()]:
                yield Equation(self.entry_name(entry), sp.Add(*terms))

    def entry_name(self, entry: Entry) -> Letter:
        """g′ for one unknown; otherwise such as ∂_a ∂_c g₁."""
        equation, *by = entry
        if self.is_scalar:
            return Letter("g" + "'" * len(by))
        powers = {self.names.letter(self.design.terms[j]).name: by.count(j) for j in by}
        signs = [
            rf"\partial_{{{name}}}" + (f"^{p} " if p > 1 else " ") for name, p in powers.items()
        ]
        return Letter(f"{''.join(signs)}g_{{{equation + 1}}}")

    @cached_property
    def _products(self) -> set[tuple[int, tuple[int, ...]]]:
        """For one switch in some moment: the power of its step, and that of each delta."""
        found = set()
        needed = {orders for q in self.quantities for orders in moments_in(q) if len(orders) > 1}
        for orders, i in product(needed, range(len(self.switches))):
            each = [{states[i] for states in derivative(self._in_data, j)} for j in orders]
            for states in filter(has_delta, product(*each)):
                steps = states.count(ABOVE) + states.count(BELOW)
                found.add((steps, tuple(states.count(DELTA + j) for j in range(len(DELTAS)))))
        return found

    def rules(self) -> list[Equation]:
        """Each rewriting of a step times its own delta that the moments take."""
        ordered = sorted(self._products, key=lambda pair: (pair[1][::-1], pair[0]))
        return [
            Equation(
                STEP**steps * prod(map(pow, DELTAS, deltas)), without_steps(steps, deltas, "exact")
            )
            for steps, deltas in ordered
            if steps
        ]

    @property
    def diverges(self) -> bool:
        """Whether some moment holds the square of a delta."""
        return any(deltas[0] > 1 for _, deltas in self._products)

    @property
    def is_short(self) -> bool:
        """Whether products of the derivatives could be worth printing."""
        return len(self.switches) <= 2 and sp.count_ops(self.design.equations) < _FACTORED / 3

    def means(self) -> list[Equation]:
        """For one unknown, each of those means once the rules have been applied."""
        return [
            Equation(scalar_mean(each), self._mean(summands(each)))
            for each in factors(self.quantities)
        ]

    def _mean(self, products: Sequence[Orders]) -> sp.Expr:
        parts: dict[tuple[bool, States], sp.Expr] = defaultdict(int)
        for orders in products:
            each = [self.entries(j).get((0,) * (j + 1), {}).items() for j in orders]
            for chosen in product(*each):
                for weight, states, is_square in reduced([states for states, _ in chosen]):
                    parts[is_square, states] += weight * prod(smooth for _, smooth in chosen)
        # The squares of a delta cancel.
        kept = self._gathered(
            {states: e for (is_square, states), e in parts.items() if not is_square}
        )
        return sp.Add(*(self._expectation(times(factor, key)) for key, factor in kept.items()))

    def _expectation(self, integrand: sp.Expr) -> sp.Expr:
        steps = list(chain(*self._letters))
        parts = sp.Mul.make_args(integrand)
        random = [each for each in parts if each.has(Y, *self.design.columns, *steps)]
        constants = [each for each in parts if each not in random]
        return times(*constants, Mean(sp.Mul(*random)) if random else 1)


def factors(quantities: Iterable[str]) -> list[Orders]:
    """For one unknown, the products of derivatives whose means these quantities hold."""
    used = sp.Tuple(*map(in_scalars, quantities))
    return [orders for orders in FACTORS if used.has(scalar_mean(orders))]


def summands(orders: Orders) -> list[Orders]:
    return [SUM, IN_SUM] if orders == SUM else [orders]


def _shortest(expression: sp.Expr, steps: Sequence[sp.Symbol]) -> sp.Expr:
    """Factored where that is no longer, with 1 − τ for τ − 1, and each sum ordered by its steps."""
    powers = [abs(each.exp) for each in expression.atoms(sp.Pow) if each.exp.is_Number]
    is_large = sp.count_ops(expression) > _FACTORED or max(powers, default=0) > _HIGHEST_POWER
    if is_large or expression.has(sp.Piecewise):
        return expression
    number, rest = sp.factor(expression).as_coeff_Mul()
    parts = []
    for base, power in (each.as_base_exp() for each in sp.Mul.make_args(rest)):
        has_steps = base.is_Add and base.has(*steps) and power == 1
        if (base == TAU - 1 and power.is_Integer) or (has_steps and number < 0):
            base, number = -base, number * (-1) ** power
        if has_steps and not number.is_Integer:
            base, number = number * base, sp.S.One
        parts.append((sp.collect(base, steps) if has_steps else base) ** power)
    factored = times(number, *parts)
    slack = 2 if len(steps) < 2 else 0  # several steps read best as the parts that they came from
    return factored if sp.count_ops(factored) <= sp.count_ops(expression) + slack else expression
