"""A score's own results: its means, put into the general expansion."""

from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from qsym.algebra.tidying import tidy
from qsym.core.display import Equation
from qsym.core.symbols import DENSITY_ORDERS, E
from qsym.expansion import delta
from qsym.expansion.delta import Orders, expectation
from qsym.expansion.networks import slots
from qsym.moments.error_factors import error_factor
from qsym.proofs import general, letters
from qsym.proofs.collecting import by_product, collected, times
from qsym.proofs.general import FACTORS, IN_SUM, SUM, row_factor, scalar_mean
from qsym.proofs.letters import RESULTS, Letter, Mean, X, Z, design_moment, set_apart
from qsym.proofs.printing import formula
from qsym.proofs.setting import Setting
from qsym.results.closed_forms import error_atoms

# A moment of the score: on its own, given the regressors, and within a larger expectation.
MEAN, _GIVEN_ROW, _BARE = r"\mathrm{E}[%s]", r"\overline{%s}", "%s"


class Proposition:
    """Each attribute is one equation of the statement or of its proof, or several."""

    def __init__(self, setting: Setting) -> None:
        self.setting, self.score = setting, setting.design.score
        self.method = setting.derivation.method
        self.instrument = Z if setting.design.has_instruments else X
        self.parameters = {symbol: set_apart(symbol) for symbol in setting.design.parameters}

    @cached_property
    def expansion(self) -> dict[str, sp.Expr]:
        """b, m1 and m2 for any score."""
        quantities, fixed = self.setting.quantities, self.setting.is_fixed
        if self.setting.is_scalar:
            return {q: general.by_power_of_jacobian(general.in_scalars(q)) for q in quantities}
        return {q: general.in_matrices(general.integrand(q, fixed)) for q in quantities}

    @cached_property
    def factors(self) -> dict[Orders, sp.Expr]:
        """The mean of each product of h's derivatives that is needed, given the regressors."""
        count = 8 if "m2" in self.expansion else 4 if "b" in self.expansion else 2
        found = {orders: self._factor(orders) for orders in FACTORS[:count]}
        if SUM in found:
            found[SUM] += self._factor(IN_SUM)
        return found

    def _factor(self, orders: Orders) -> sp.Expr:
        return error_factor(self.score, expectation(self.score, orders, self.method))

    @cached_property
    def atoms(self) -> list[sp.Expr]:
        """The density's values and the score's moments that the factors hold."""
        return error_atoms(sp.Tuple(*self.factors.values()))

    def letter(self, atom: sp.Expr, mark: str = "", mean: str = MEAN) -> Letter:
        """An atom in print. `mean` is how a moment of the score is written.

        `mark` is "tilde" for a second row, and otherwise a subscript.
        """

        def marked(base: str) -> str:
            return rf"\tilde {base}" if mark == "tilde" else f"{base}_{mark}" if mark else base

        if not isinstance(atom, E):
            text = marked("f") + "'" * DENSITY_ORDERS[atom.name]
            if isinstance(atom, AppliedUndef):
                text += f"({formula(atom.args[0].xreplace(self.parameters), True)})"
            return Letter(text)
        names = {delta.psi_symbol(j): Letter(marked(r"\psi") + "'" * j) for j in range(4)}
        names |= {r: Letter(f"{{{marked('R')}}}_{j}") for j, r in enumerate(delta.RATIOS) if j}
        return Letter(mean % formula(atom.args[0].xreplace(names)))

    def written(self, expression: sp.Expr, mark: str = "", mean: str = MEAN) -> sp.Expr:
        """With its atoms as letters, and its terms collected."""
        names = {atom: self.letter(atom, mark, mean) for atom in error_atoms(expression)}
        return collected(expression.xreplace(names).xreplace(self.parameters), names.values())

    def _scalar_mean(self, orders: Orders) -> sp.Expr:
        """The mean of a product of g's derivatives."""
        z_count, x_count = slots([orders])
        if self.setting.has_plain_moments:
            moment = 1 if self.setting.is_location else design_moment(z_count + x_count)
            return times(self.written(self.factors[orders]), moment)
        columns = self.instrument**z_count * X**x_count
        factor = self.written(self.factors[orders], mean=_BARE)
        inside = [self.letter(atom, mean=_BARE) for atom in self.atoms]
        terms = by_product(factor, inside).items()
        return sp.Add(*(times(weight, Mean(product * columns)) for product, weight in terms))

    @cached_property
    def means(self) -> dict[sp.Expr, sp.Expr]:
        """What each symbol of the general expansion stands for. In matrices, given the row."""
        if self.setting.is_scalar:
            return {scalar_mean(orders): self._scalar_mean(orders) for orders in self.factors}
        return {
            row_factor(orders, other, self.setting.is_fixed): self.written(
                factor, "tilde" if other else "", _GIVEN_ROW if self.setting.is_fixed else _BARE
            )
            for other in (False, True)
            for orders, factor in self.factors.items()
        }

    def jacobian(self) -> Equation:
        """G for several coefficients."""
        outer = letters.JACOBIAN_OUTER[self.instrument]
        factor = self.means[row_factor((1,), given_row=self.setting.is_fixed)]
        return Equation(letters.MEANS[1], Mean(factor * outer))

    def shown_means(self) -> list[Equation]:
        """The table of the proof's last step."""
        if self.setting.is_scalar:
            return [Equation(*pair) for pair in self.means.items()]
        return [
            Equation(row_factor(orders, given_row=True), self.written(factor, mean=_GIVEN_ROW))
            for orders, factor in self.factors.items()
        ]

    @cached_property
    def results(self) -> dict[str, sp.Expr]:
        """b, m1 and m2 without their lattice terms."""
        write = self._in_scalars if self.setting.is_scalar else self._in_matrices
        return {quantity: write(quantity) for quantity in self.setting.quantities}

    def _substituted(self, expression: sp.Expr) -> sp.Expr:
        """Term by term, so that no product of sums is multiplied out."""
        return sp.Add(
            *(
                times(*(factor.xreplace(self.means) for factor in sp.Mul.make_args(term)))
                for term in sp.Add.make_args(expression)
            )
        )

    def _in_scalars(self, quantity: str) -> sp.Expr:
        total = self._substituted(general.in_scalars(quantity))
        moments = [design_moment(order) for order in (2, 3, 4)]
        if not total.has(*moments):
            return self._gathered(total)
        weights = by_product(total, [*moments, letters.M1])
        return sp.Add(*(times(ratio, self._gathered(weight)) for ratio, weight in weights.items()))

    def _in_matrices(self, quantity: str) -> sp.Expr:
        terms = general.integrand(quantity, self.setting.is_fixed)
        return general.in_matrices(self._gathered(self._substituted(terms)))

    def _gathered(self, expression: sp.Expr) -> sp.Expr:
        """Terms that differ in their weights alone become one."""
        atoms = expression.atoms(Letter) - {*letters.SHORTHANDS, *self.parameters.values()}
        weights = by_product(expression, atoms).items()
        return sp.Add(
            *(
                times(collected(weight.xreplace(letters.SHORTHANDS), []), product)
                for product, weight in weights
            )
        )

    def statement(self, results: dict[str, sp.Expr]) -> dict[str, Equation]:
        """These results as equations, with the symbol of each lattice or lag term added."""
        added = {q: letters.LATTICE[q] for q in self.setting.with_lattice}
        if self.setting.has_lags:
            added["b"] = letters.LAG
        return {q: Equation(RESULTS[q], value + added.get(q, 0)) for q, value in results.items()}

    def near_breaks(self) -> dict[sp.Expr, list[Equation]]:
        """h and its derivatives near each break of the score, as functions of r."""
        names = {delta.T: letters.ARGUMENT} | self.parameters
        singular = [delta.STEP, *delta.DELTAS]
        found = {}
        for at, forms in delta.local_forms(self.score).items():
            values = [tidy(form, singular).xreplace(names) for form in forms]
            point = -at.xreplace(self.parameters)
            found[point] = [Equation(row_factor((j,)), value) for j, value in enumerate(values)]
        return found

    def rules(self) -> list[Equation]:
        """Each rewriting of a step times a delta that the factors took."""
        needed = [*self.factors, IN_SUM] if SUM in self.factors else self.factors
        functionals = (expectation(self.score, orders, self.method) for orders in needed)
        rules = {term: value for functional in functionals for term, value in functional.rules}
        return [Equation(*rule) for rule in rules.items()]

    @property
    def diverges(self) -> bool:
        """Whether h′² holds the square of a delta."""
        return SUM in self.factors and bool(expectation(self.score, SUM, self.method).divergent)
