"""A proposition with a study's own laws put in."""

from contextlib import suppress
from functools import cached_property

import sympy as sp

from qsym.algebra.tidying import tidy
from qsym.core.bounded import with_effort, written_length
from qsym.core.display import Equation
from qsym.core.errors import ConditionError
from qsym.core.symbols import DENSITY_ORDERS, TAU, E, U, named, real_number
from qsym.expansion.delta import regular_pieces
from qsym.expansion.networks import JACOBIAN, slots
from qsym.lattice.positions import DENOMINATOR, TIES
from qsym.laws.discrete import AnyShape
from qsym.moments.population import Population
from qsym.moments.target import Target
from qsym.proofs import letters
from qsym.proofs.collecting import collected
from qsym.proofs.general import SUM, scalar_mean
from qsym.proofs.letters import FRACTION, LATTICE, Letter, design_moment
from qsym.proofs.printing import fits, formula
from qsym.proofs.proposition import Proposition
from qsym.results import closed_forms
from qsym.results.closed_forms import Rewriting, error_atoms
from qsym.results.quantities import Expansion, expand
from qsym.results.symmetry import symmetry_of

HEIGHTS = {named("phi_tau"): Letter(r"\phi(\xi)"), named("pdf_tau"): Letter(r"p(\xi)")}

_LONGEST = 1500  # symbols and operations in a formula that may still fit
_MOST_LINES = 5
_MOST_COEFFICIENTS = 2  # beyond which only the last has its formulas printed
_DENSITIES = [sp.Function("p" + "'" * order) for order in range(4)]


class Corollary:
    """Where the error depends on the regressors, its symbols are those of ε, before any scale."""

    def __init__(self, proposition: Proposition) -> None:
        self.proposition, self.setting = proposition, proposition.setting
        self.design, self.derivation = self.setting.design, self.setting.derivation
        self.mark = "" if self.setting.is_independent else "standard"
        target = Target(self.design, None, symbolic=True)
        self._population = Population(self.design, target, self.derivation.method)
        self._symmetry = symmetry_of(self.design)

    @property
    def has_regressor_laws(self) -> bool:
        return not any(isinstance(x.shape, AnyShape) for x in self.design.regressors.laws.values())

    @property
    def has_formulas(self) -> bool:
        return self.design.is_separable and self.has_regressor_laws

    @cached_property
    def _expansion(self) -> Expansion:
        with with_effort(self.derivation.effort):
            return expand(self._population) if self.has_formulas else Expansion()

    @cached_property
    def atoms(self) -> list[sp.Expr]:
        """Those that do not vanish by symmetry."""
        return error_atoms(self._symmetry.applied(sp.Tuple(*self.proposition.atoms)))

    @property
    def is_symmetric(self) -> bool:
        return self.atoms != self.proposition.atoms

    @cached_property
    def _law(self) -> Rewriting:
        design, centre = self.design, self._symmetry.centre
        if isinstance(design.error.shape, AnyShape) or not design.is_separable:
            return Rewriting()
        if design.score.level is not None and (forms := closed_forms.quantile_forms(design)):
            return min(forms, key=lambda form: sp.count_ops(list(form.replacements.values())))
        plain = closed_forms.plain_definitions(design, self.atoms, centre)
        if design.score.level is None:
            plain.definitions += closed_forms.integral_definitions(design, self.atoms, centre)
        return plain

    def _renamed(self, expression: sp.Expr) -> sp.Expr:
        names = {atom: self.proposition.letter(atom, self.mark) for atom in self.atoms}
        found = sp.sympify(expression, strict=True).xreplace(names | HEIGHTS)
        for old, new in zip(closed_forms.PDF, _DENSITIES, strict=True):
            found = found.replace(old, new)
        names = {closed_forms.ROOT: letters.ROOT, U: letters.STANDARD}
        return found.xreplace(names | self.proposition.parameters | self._lattice_names)

    def law(self) -> list[Equation]:
        """The error's symbols in terms of its law, and the definitions that these need."""
        values = [Equation(f, v) for f, v in self._law.replacements.items() if f in self.atoms]
        defined = [each for each in self._law.definitions if each.right is not None]
        defined = [e for e in defined if e.left in self.atoms or e.left not in _DENSITY_SYMBOLS]
        found = [Equation(self._renamed(e.left), self._renamed(e.right)) for e in values + defined]
        is_said = [each.left == HEIGHTS[named("phi_tau")] for each in found]
        return [each for each, said in zip(found, is_said, strict=True) if not said]

    def moments(self) -> list[Equation]:
        """What the regressors contribute: their moments, or the means in which they stand."""
        design, setting = self.design, self.setting
        if setting.is_location or "m1" not in self._expansion.smooth:
            return []
        if not setting.is_scalar:
            jacobian = self._population.matrix(JACOBIAN)
            return [Equation(letters.MEANS[1], sp.ImmutableMatrix(jacobian.applyfunc(self._plain)))]
        found = {}
        for orders in self.proposition.factors:
            z_count, x_count = slots([orders])
            with suppress(ConditionError):
                if setting.has_plain_moments:
                    value = design.regressors.expect(design.columns[0] ** (z_count + x_count))
                    found[design_moment(z_count + x_count)] = self._renamed(value)
                else:
                    found[scalar_mean(orders)] = self._plain(self._scalar_mean(orders))
        return [Equation(*pair) for pair in found.items()]

    def _scalar_mean(self, orders: tuple[int, ...]) -> sp.Expr:
        z_count, x_count = slots([orders])
        degree = (self.design.score.degree or 0) * z_count - x_count
        parts = map(self._population.functional, [orders, (0, 2)] if orders == SUM else [orders])
        entries = (self._population.entries(part, degree) for part in parts)
        return sp.Add(*(entry((0,) * z_count, (0,) * x_count) for entry in entries))

    def _plain(self, value: sp.Expr) -> sp.Expr:
        """In the error's symbols."""
        found = self._renamed(self._symmetry.applied(value))
        return collected(found, [self._renamed(atom) for atom in self.atoms])

    def _with_law(self, value: sp.Expr) -> sp.Expr:
        """With the law's density put in."""
        found = self._renamed(value.xreplace(self._law.replacements))
        leading = [letters.ROOT, *HEIGHTS.values(), *found.atoms(sp.log)]
        if found.is_polynomial(TAU):
            return collected(found, leading)
        return tidy(found, leading)

    @cached_property
    def _values(self) -> dict[tuple[int, sp.Expr], sp.Expr]:
        """Each coefficient's results and lattice terms, in atoms, if `derive` vouches for them."""
        design, found = self.design, {}
        shown = range(design.k) if design.k <= _MOST_COEFFICIENTS else [design.k - 1]
        for j, quantity in ((j, q) for j in shown for q in self.setting.quantities):
            if quantity not in self._expansion.smooth:
                continue
            index = j, 0 if quantity == "b" else j
            smooth = self._expansion.smooth[quantity][index]
            if quantity in self._expansion.need_size:
                found[j, letters.RESULTS[quantity]] = smooth
            elif (design.terms[j], quantity) in self.derivation.formulas.results:
                found[j, letters.RESULTS[quantity]] = smooth
                if quantity in self.setting.with_lattice and not self.setting.is_sample_quantile:
                    found[j, LATTICE[quantity]] = self._expansion.values[quantity][index] - smooth
        return {key: value for key, value in found.items() if written_length(value) < _LONGEST}

    @cached_property
    def _written(self) -> tuple[dict[tuple[int, sp.Expr], sp.Expr], bool]:
        plain = {key: self._plain(value) for key, value in self._values.items()}
        if self._law.replacements:
            closed = {key: self._with_law(value) for key, value in self._values.items()}
            if sp.count_ops([*closed.values()]) <= 1.3 * sp.count_ops([*plain.values()]):
                return closed, True
        return plain, False

    @property
    def is_closed(self) -> bool:
        """Whether the results hold the law's density itself, and not f, f′ and f″."""
        return self._written[1]

    def results(self) -> dict[int, list[Equation]]:
        """For each coefficient, its entry of b and of the diagonals, where it fits a few lines."""
        if self.setting.is_location and not (self.is_closed or self.is_symmetric):
            return {}  # they are the proposition's own
        added = {letters.RESULTS[q]: LATTICE[q] for q in self.setting.with_lattice}
        found: dict[int, list[Equation]] = {}
        for (j, left), value in self._written[0].items():
            equation = Equation(left, value + added.get(left, 0))
            if fits(equation, _MOST_LINES):
                found.setdefault(j, []).append(equation)
        return found

    @cached_property
    def _lattice_names(self) -> dict[sp.Expr, sp.Expr]:
        """The fractional parts are ρ, ρ₁, ..., and a tie is where one of them is zero."""
        names = {DENOMINATOR: letters.DENOMINATOR}
        for symbol in self._expansion.definitions:
            label = symbol.name[1:].removesuffix("_tau")
            fraction = FRACTION.name + (f"_{{{label}}}" if label else "")
            is_tie = symbol in TIES
            names[symbol] = Letter(rf"\mathbf{{1}}\{{{fraction} = 0\}}" if is_tie else fraction)
        return names

    def fractions(self) -> list[Equation]:
        """Each ρ of the results, and the number whose fractional part it is."""
        used = " ".join(formula(e.right) for each in self.results().values() for e in each)
        return [
            Equation(self._lattice_names[symbol], self._renamed(value.args[0]))
            for symbol, value in self._expansion.definitions.items()
            if isinstance(value, sp.frac) and self._lattice_names[symbol].name in used
        ]

    def numbers(self, tau: sp.Rational | None) -> dict[sp.Expr, float]:
        """The value of each of the error's symbols that has one at this tau."""
        target, found = self.derivation.population(tau).target, {}
        if not (target.has_numbers and self.design.is_separable) or self.design.parameters:
            return {}
        for atom in [closed_forms.ROOT, *self.atoms]:
            with suppress(ConditionError):
                found[self._renamed(atom)] = real_number(_value(atom, target))
        return {name: value for name, value in found.items() if value is not None}

    def matrices(self, tau: sp.Rational | None) -> list[Equation]:
        """G and the results without lattice terms, for a design that has numbers only."""
        smooth = self.derivation.expansion(tau).smooth
        if "m1" not in smooth:
            return []
        values = {letters.MEANS[1]: self.derivation.population(tau).matrix(JACOBIAN)}
        for quantity in (q for q in self.setting.quantities if q in smooth):
            lattice = LATTICE[quantity] if quantity in self.setting.with_lattice else 0
            values[letters.RESULTS[quantity] - lattice] = smooth[quantity]
        return [Equation(left, _chopped(value)) for left, value in values.items()]


_DENSITY_SYMBOLS = [named(name) for name in DENSITY_ORDERS]


def _chopped(matrix: sp.Matrix) -> sp.Expr:
    """In numbers, where one that is zero but for rounding is zero."""
    numbers = matrix.evalf(15)
    least = 1e-10 * max(1e-3, *map(abs, numbers))
    numbers = numbers.applyfunc(lambda entry: entry if abs(entry) > least else 0)
    return numbers[0] if len(numbers) == 1 else sp.ImmutableMatrix(numbers)


def _value(atom: sp.Expr, target: Target) -> sp.Expr:
    if atom == closed_forms.ROOT:
        return target.centre
    if isinstance(atom, E):
        return target.mean_in_units(regular_pieces(target.score, atom.args[0]))
    at = atom.args[0].subs(TAU, target.tau or TAU) if atom.args else sp.S.Zero
    return target.density(DENSITY_ORDERS[atom.name], at)
