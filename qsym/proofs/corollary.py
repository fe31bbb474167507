"""A proposition with a study's own laws put in."""

from contextlib import suppress
from functools import cached_property
from itertools import product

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
from qsym.moments.lags import COVARIANCES, score_covariance
from qsym.moments.target import Target
from qsym.proofs import letters
from qsym.proofs.collecting import collected
from qsym.proofs.general import SUM, scalar_mean
from qsym.proofs.lags import COVARIANCE_LETTERS
from qsym.proofs.letters import FRACTION, LATTICE, Letter, design_moment
from qsym.proofs.printing import fits, formula
from qsym.proofs.proposition import Proposition
from qsym.results import closed_forms
from qsym.results.closed_forms import Rewriting, error_atoms
from qsym.results.quantities import Expansion, expand
from qsym.results.symmetry import symmetry_of

_NORMAL_HEIGHT, _HEIGHT = named("phi_tau"), named("pdf_tau")
_HEIGHTS = {_NORMAL_HEIGHT: Letter(r"\phi(\xi)"), _HEIGHT: Letter(r"p(\xi)")}
_DENSITY_SYMBOLS = [named(name) for name in DENSITY_ORDERS]

_LONGEST = 1500  # symbols and operations in a formula that may still fit
_MOST_LINES = 5
_MOST_COEFFICIENTS = 2  # beyond which only the last has its formulas printed
_DENSITIES = [sp.Function("p" + "'" * order) for order in range(4)]


class Corollary:
    """Where the error depends on the regressors, a subscript marks the symbols of its own law."""

    def __init__(self, proposition: Proposition) -> None:
        self.proposition, self.setting = proposition, proposition.setting
        self.design, self.derivation = self.setting.design, self.setting.derivation
        self.error = "u" if self.design.scale == 1 else r"\varepsilon"
        self.mark = "" if self.setting.is_independent else self.error
        self._population = self.setting.population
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
        used = list(self.proposition.atoms)
        if self.design.shares_error:  # then powers of u join the score in its moments
            used += [entry for matrix in self._expansion.smooth.values() for entry in matrix]
        return list(filter(_is_of_error, error_atoms(self._symmetry.applied(sp.Tuple(*used)))))

    @property
    def is_symmetric(self) -> bool:
        return not set(self.proposition.atoms) <= set(self.atoms)

    @cached_property
    def _law(self) -> Rewriting:
        design, centre = self.design, self._symmetry.centre
        if isinstance(design.error.shape, AnyShape) or not design.is_separable:
            return Rewriting()
        if design.score.level is not None and (forms := closed_forms.quantile_forms(design)):
            return min(forms, key=_length)
        plain = closed_forms.plain_definitions(design, self.atoms, centre)
        if design.score.level is None:
            plain.definitions += closed_forms.integral_definitions(design, self.atoms, centre)
        return plain

    def letter(self, atom: sp.Expr) -> Letter:
        """A moment of the score needs a subscript only if it is that of ε."""
        is_plain = isinstance(atom, E) and self.error == "u"
        return self.proposition.letter(atom, "" if is_plain else self.mark)

    def _renamed(self, expression: sp.Expr) -> sp.Expr:
        found = sp.sympify(expression, strict=True)
        atoms = (atom for atom in error_atoms(found) if _is_of_error(atom))
        found = found.xreplace({atom: self.letter(atom) for atom in atoms} | _HEIGHTS)
        for old, new in zip(closed_forms.PDF, _DENSITIES, strict=True):
            found = found.replace(old, new)
        names = {closed_forms.ROOT: letters.ROOT, U: letters.STANDARD} | COVARIANCE_LETTERS
        return found.xreplace(names | self.proposition.parameters | self._lattice_names)

    def law(self) -> list[Equation]:
        """The error's symbols in terms of its law, and the definitions that these need."""
        values = [Equation(f, v) for f, v in self._law.replacements.items() if f in self.atoms]
        defined = [each for each in self._law.definitions if each.right is not None]
        found, density = [], closed_forms.PDF[0](U)
        for each in values + defined:
            left, right = each.left, each.right
            if left == _NORMAL_HEIGHT or (left in _DENSITY_SYMBOLS and left not in self.atoms):
                continue
            if left == _HEIGHT:
                left, right = density, sp.S(right).xreplace({closed_forms.ROOT: U})
            elif isinstance(left, sp.Integral):
                left = sp.Integral(density, *left.limits)
            found.append(Equation(self._renamed(left), self._renamed(right)))
        return found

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
        leading = [letters.ROOT, *_HEIGHTS.values(), *found.atoms(sp.log)]
        return collected(found, leading) if found.is_polynomial(TAU) else tidy(found, leading)

    @property
    def coefficients(self) -> range:
        """Those whose formulas are printed."""
        return range(self.design.k)[0 if self.design.k <= _MOST_COEFFICIENTS else -1 :]

    @cached_property
    def _values(self) -> dict[tuple[int, sp.Expr], sp.Expr]:
        """Each coefficient's results and lattice terms, in atoms, if `derive` vouches for them."""
        design, found = self.design, {}
        for j, quantity in product(self.coefficients, self.setting.quantities):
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
        return {key: value for key, value in found.items() if _is_explicit(value)}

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

    @cached_property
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
        """The fractional parts are ρ, ρ₁, ..., and their ties I, I₁, ..."""
        names = {DENOMINATOR: letters.DENOMINATOR}
        for symbol in self._expansion.definitions:
            label = symbol.name[1:].removesuffix("_tau")
            stem = (letters.TIE if symbol in TIES else FRACTION).name
            names[symbol] = Letter(f"{stem}_{{{label}}}" if label else stem)
        return names

    def lattice_symbols(self) -> list[Equation]:
        """The definition of each one that the results have."""
        used = sp.Tuple(*(each.right for found in self.results.values() for each in found))
        found = []
        for symbol, value in self._expansion.definitions.items():
            if used.has(name := self._lattice_names[symbol]):
                parts = value.atoms(sp.frac)
                text = formula(self._renamed(parts.pop().args[0] if parts else value), True)
                if symbol in TIES:
                    text = rf"\mathbf{{1}}\{{{text} \text{{ is whole}}\}}"
                elif value.has(sp.frac):
                    text = rf"{text} - \lfloor {text} \rfloor"
                found.append(Equation(name, Letter(text)))
        return found

    def numbers(self, tau: sp.Rational | None) -> dict[sp.Expr, float]:
        """The value of each of the error's symbols that has one at this tau."""
        target, found = self.derivation.population(tau).target, {}
        if not (target.has_numbers and self.design.is_separable) or self.design.parameters:
            return {}
        for atom in [closed_forms.ROOT, *self.atoms]:
            with suppress(ConditionError):
                found[self._renamed(atom)] = real_number(_value(atom, target))
        for order, symbol in enumerate(COVARIANCES):
            if sp.Tuple(*self._values.values()).has(symbol):
                value = score_covariance(self.derivation.population(tau), order)
                found[self._renamed(symbol)] = real_number(value)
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


def _is_of_error(atom: sp.Expr) -> bool:
    """And not a function such as Φ."""
    return isinstance(atom, E) or atom.name in DENSITY_ORDERS


def _is_explicit(value: sp.Expr) -> bool:
    """Not too long, and with every mean over the regressors worked out."""
    return written_length(value) < _LONGEST and value.atoms(E) <= set(error_atoms(value))


def _length(form: Rewriting) -> int:
    defined = [equation.right for equation in form.definitions if equation.right]
    return sp.count_ops([*form.replacements.values(), *defined])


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
