"""A claimed bias or MSE, and its entries in one design."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import permutations
from math import isclose, isfinite

import sympy as sp

from qsym.claims.expressions import DesignExpression
from qsym.claims.limits import ROUNDINGS, FunctionOfN
from qsym.claims.matrices import in_words
from qsym.core.errors import ConditionError, InputError, choice, naming, option, quoted
from qsym.core.reader import as_list, as_text, plain_letters
from qsym.core.symbols import TAU, N
from qsym.model.design import Design
from qsym.moments.population import Population
from qsym.results.derivation import Derivation

QUANTITIES = ("bias", "mse")

# A row and a column of the MSE's matrix. For the bias they are the same.
Index = tuple[int, int]


@dataclass(frozen=True)
class Claim:
    """The whole bias or MSE of one coefficient or of all, as someone states it.

    Attributes:
        quantity: "bias" or "mse".
        formula: An expression in tau, n, the design's parameters, f, f1, f2 (the error's density
            and its derivatives at the target) and expectations such as E(x1**3); or in the
            columns x and z, as in inv(Ef(x*x')). A SymPy expression is kept as its text.
        name: What to call it; by default its formula.
        term: The coefficient; by default the last, or for a vector or matrix, every one.
        where: (name, expression) pairs that define further names in the formula.
        assumes: What the claim takes for granted, such as "symmetric error" or "E(x1) = 0".

    >>> from qsym import n, tau
    >>> Claim("bias", (1 - tau) / n).formula
    '(1 - tau)/n'
    """

    quantity: str
    formula: str | sp.Expr
    name: str | None = None
    term: str | None = None
    where: tuple[tuple[str, str | sp.Expr], ...] = ()
    assumes: Sequence[str] = ()

    def __post_init__(self) -> None:
        with naming(f"the claimed {self.quantity}"):
            pairs = dict(self.where).items()
            where = tuple((plain_letters(str(name)), as_text(value)) for name, value in pairs)
            object.__setattr__(self, "formula", as_text(self.formula))
            object.__setattr__(self, "where", where)
            object.__setattr__(self, "assumes", tuple(map(as_text, as_list(self.assumes))))

    def index(self, terms: tuple[str, ...]) -> int:
        return terms.index(choice(self.term or terms[-1], terms, "term"))

    @property
    def label(self) -> str:
        return self.name or " ".join(self.formula.split())


def check_quantity(claim: Claim) -> None:
    if claim.quantity not in QUANTITIES:
        raise InputError(
            f"a claim is about the bias or the mse, not {quoted(claim.quantity)}; a limit or a "
            f"variance is for a two-stage {option('model')}"
        )


def check_use_of_n(expression: sp.Expr) -> None:
    functions = expression.atoms(sp.Function) - expression.atoms(sp.log, sp.Abs, *ROUNDINGS)
    exponents = [power.exp for power in expression.atoms(sp.Pow)]
    if any(part.has(N) for part in (*functions, *exponents)):
        raise InputError("n may stand only in arithmetic, roots, log, floor, ceiling and frac")


class ClaimFormula(DesignExpression):
    """A claim's formula in one design. `indices` are the entries that it is about."""

    def __init__(self, claim: Claim, design: Design) -> None:
        check_quantity(claim)
        j, k = claim.index(design.terms), design.k
        super().__init__(claim.formula, f"the claimed {claim.quantity}", design, dict(claim.where))
        whole = (k, 1) if claim.quantity == "bias" else (k, k)
        if self.shape not in (None, (1, 1), whole):
            raise self.error(
                f"it is {in_words(self.shape)}, and the {claim.quantity} of {k} coefficients is "
                f"{in_words(whole)}"
            )
        self.indices: list[Index] = [(j, j)]
        if self.shape == whole and claim.term is None:
            self.indices = [(i, i) for i in range(k)]
            if claim.quantity == "mse":
                self.indices += permutations(range(k), 2)
        with naming(f"{self.what} {quoted(self.text)}"):
            check_use_of_n(self.outside_means)

    def stated(self, population: Population, tau: sp.Rational | None) -> dict[Index, sp.Expr]:
        if tau is None and self.expression.has(TAU) and not self.design.score.uses_tau:
            raise self.error(f"it uses tau, so give {option('tau')}")
        return picked(self.entries(population, tau), self.indices)


def picked(matrix: sp.Matrix, indices: Sequence[Index]) -> dict[Index, sp.Expr]:
    """Those entries of a number, a vector or a matrix."""
    return {(a, b): matrix[min(a, matrix.rows - 1), min(b, matrix.cols - 1)] for a, b in indices}


def term_name(terms: Sequence[str], index: Index) -> str:
    return "*".join(terms[j] for j in dict.fromkeys(index))


@dataclass(frozen=True)
class ReadClaim:
    """One entry of a claim, in a design with numbers."""

    claim: Claim
    expression: sp.Expr
    index: Index
    _stated: Callable[[sp.Rational | None], dict[Index, sp.Expr]]

    @property
    def depends_on_lattice(self) -> bool:
        return any(node.has(N) for node in self.expression.atoms(*ROUNDINGS))

    def in_n(self, tau: sp.Rational | None) -> FunctionOfN:
        return FunctionOfN(self._stated(tau)[self.index], self.claim.quantity, tau)

    def period(self, tau: sp.Rational | None) -> int:
        try:
            return self.in_n(tau).period if self.depends_on_lattice else 1
        except ConditionError:
            return 1

    def value_or_none(self, tau: sp.Rational | None, n: int) -> float | None:
        try:
            value = self.in_n(tau).value(n)
        except ConditionError:
            return None
        return value if isfinite(value) else None

    def repeats_its_mirror(self, tau: sp.Rational | None, n: int) -> bool:
        """Whether it lies below the diagonal, and says what the entry above it says."""
        a, b = self.index
        if a <= b:
            return False
        mirror = ReadClaim(self.claim, self.expression, (b, a), self._stated)
        try:
            pairs = zip(
                self.in_n(tau).coefficients(n), mirror.in_n(tau).coefficients(n), strict=True
            )
        except ConditionError:
            return True
        return all(isclose(*pair, rel_tol=1e-9, abs_tol=1e-20) for pair in pairs)


def read_claims(claims: Sequence[Claim], derivation: Derivation) -> list[ReadClaim]:
    """Each entry that the claims are about."""

    def entries(claim: Claim) -> list[ReadClaim]:
        formula = ClaimFormula(claim, derivation.design)
        stated = cache(lambda tau: formula.stated(derivation.population(tau), tau))
        return [ReadClaim(claim, formula.expression, index, stated) for index in formula.indices]

    return [entry for claim in claims for entry in entries(claim)]
