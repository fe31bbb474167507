"""An expression that someone states about a design, in its densities and expectations."""

import re
from collections.abc import Collection, Mapping
from functools import cache, reduce
from graphlib import CycleError, TopologicalSorter
from itertools import islice

import numpy as np
import sympy as sp

from qsym.algebra.pieces import split
from qsym.claims import matrices
from qsym.claims.limits import as_fractions
from qsym.claims.matrices import WEIGHTED, K, MatrixBuilder, Mean, Trace, in_words, shape_of
from qsym.claims.matrix_values import MatrixValue
from qsym.core.errors import InputError, quoted, suggestion
from qsym.core.reader import CONSTANTS, plain_letters
from qsym.core.symbols import TAU, E, N, U, density_symbol, named
from qsym.expansion.delta import Functional
from qsym.model.design import Design
from qsym.moments.error_factors import require_error_moments
from qsym.moments.population import Population

MAX_PARTS = 5000

_QUANTILE = sp.Function("Qu", real=True, nargs=1)
_MEANS = (E, *WEIGHTED, Mean)
_RESERVED = {"tau", "n", "u", "f", "f1", "f2", "E", "Ef", "Ef1", "Ef2", "Qu", *CONSTANTS}


def words_in(text: str) -> list[str]:
    return re.findall(r"\b[A-Za-z]\w*", plain_letters(text))


def used_definitions(text: str, where: Mapping[str, str]) -> dict[str, str]:
    """Those of `where` that the text needs, each after the ones that it needs itself."""

    def needs(source: str) -> list[str]:
        return [word for word in words_in(source) if word in where]

    uses, wanted = {}, needs(text)
    while wanted:
        if (name := wanted.pop()) not in uses:
            uses[name] = needs(where[name])
            wanted += uses[name]
    try:
        return {name: where[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as cycle:
        raise InputError(f"{cycle.args[1][0]} is defined in terms of itself") from None


def undefined_words(text: str, where: Mapping[str, str]) -> set[str]:
    """The names that are left once the definitions are put in."""
    texts = text, *used_definitions(text, where).values()
    return {word for each in texts for word in words_in(each)} - where.keys()


def read_defined(
    text: str,
    what: str,
    where: Mapping[str, str],
    values: Mapping[str, sp.Expr],
    columns: Mapping[str, int] | None = None,
) -> sp.Expr:
    """Read an expression, and put in the definitions of `where`, which may use each other.

    `columns` has the lengths of x and z, where those are vectors.
    """
    if taken := where.keys() & {*values, *_RESERVED}:
        raise InputError(f"{quoted(min(taken))} already has a meaning, so it cannot be defined")
    sizes = columns or {}
    vectors = {name: matrices.Column(named(name), sp.Integer(k)) for name, k in sizes.items()}
    names = {**vectors, **values, "tau": TAU, "n": N}
    builder = MatrixBuilder(names, {"Qu": lambda p: _QUANTILE(p)}, sizes.get("x", 1))
    for name, source in used_definitions(text, where).items():
        value = builder.names[name] = builder.read(source, f"the definition of {name}")
        if next(islice(sp.preorder_traversal(value), MAX_PARTS, None), None) is not None:
            raise InputError(f"written out, {name} has more than {MAX_PARTS:,} parts")
    return builder.read(text, what)


class DesignExpression:
    """An expression in tau, n, the design's parameters, `free` names, and these:

    * f, f1, f2: the error's density and its derivatives at the target; Qu(p): its p-quantile;
    * E(g), for g in the regressors, the instruments, the scale and u;
    * Ef(g), Ef1(g), Ef2(g): E[g f(0 | x, z)] and its kin, for g a polynomial in x and z;
    * the columns x and z, with the intercept; k, the length of x; and the operations of `matrices`.

    A parameter or a definition that is called x, z, k or scale keeps its own meaning.
    """

    def __init__(
        self,
        text: str,
        what: str,
        design: Design,
        where: Mapping[str, str] | None = None,
        free: Collection[str] = (),
    ) -> None:
        self.text, self.what, self.design = text, what, design
        first = int(design.terms[0] == "intercept")
        self._x = {named(term): j for j, term in enumerate(design.terms) if j >= first}
        self._z = {named(f"z{j + 1 - first}"): j for j in range(first, len(design.instruments))}
        self._columns = {x: design.columns[j] for x, j in self._x.items()}
        self._columns |= {z: design.instruments[j] for z, j in self._z.items()}
        own = {*design.parameters, *map(named, free)}
        if named("scale") not in own:
            self._columns[named("scale")] = design.scale
        x, z = ([*[sp.S.One] * first, *symbols] for symbols in (self._x, self._z))
        vectors = {named("x"): x, named("z"): z if design.has_instruments else x}
        self._vectors = {name: entries for name, entries in vectors.items() if name not in own}
        self._constants = {} if K in own else {K: sp.Integer(design.k)}
        sizes = {name.name: len(entries) for name, entries in self._vectors.items()}
        self.expression = read_defined(text, what, where or {}, design.values, sizes)
        self.shape = shape_of(self.expression)
        self._check({TAU, N, K, *map(density_symbol, range(3)), *own})

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.what} {quoted(self.text)}: {cause}")

    @property
    def outside_means(self) -> sp.Expr:
        means = self.expression.atoms(*_MEANS)
        return self.expression.xreplace({e: sp.Dummy(commutative=e.is_commutative) for e in means})

    @property
    def _has_growing_parts(self) -> bool:
        """Such parts cancel, as in (floor(n τ) − n τ)/f, but only if no number is rounded."""
        bounded = {p for p in self.expression.atoms(sp.Pow) if p.base == N and p.exp.is_negative}
        bounded |= self.expression.atoms(sp.frac)
        return self.expression.xreplace({part: sp.Dummy() for part in bounded}).has(N)

    def _check(self, allowed: set[sp.Symbol]) -> None:
        random, outside = {U, *self._columns, *self._vectors}, self.outside_means
        for symbol in sorted(self.expression.free_symbols - allowed, key=str):
            if symbol not in random:
                known = [*map(str, allowed | random), *self.design.values]
                raise self.error(f"unknown name '{symbol}'{suggestion(symbol.name, known)}")
            if outside.has(symbol):
                raise self.error(f"{symbol} is random, so it belongs inside E(...)")
        if any(mean.has(N) for mean in self.expression.atoms(*_MEANS)):
            raise self.error("E(...) cannot hold n")

    def at(self, population: Population, tau: sp.Rational | None, term: int = -1) -> sp.Expr:
        """A number; or of a vector or a square matrix, the entry for one coefficient."""
        k, found = self.design.k, self.entries(population, tau)
        if found.shape not in ((1, 1), (k, 1), (k, k)):
            raise self.error(f"it is {in_words(self.shape)}, with no entry for each coefficient")
        return found[term if found.rows > 1 else 0, term if found.cols > 1 else 0]

    def entries(self, population: Population, tau: sp.Rational | None) -> sp.Matrix:
        """With the population's values for all but n and the free names. A number is 1 by 1."""
        target = population.target
        known = self._constants | ({} if tau is None else {TAU: tau})
        densities = {density_symbol(j): j for j in range(3)}
        exact = as_fractions if self._has_growing_parts else lambda value: value

        @cache
        def mean(integrand: sp.Expr, order: int | None) -> sp.Expr:
            # An expectation that stays a symbol is a constant, whatever it holds.
            held = {atom: sp.Dummy() for atom in integrand.atoms(E)}
            constant, random = integrand.xreplace(held).as_independent(
                U, *self._columns, as_Add=False
            )
            if order is None:
                found = self._mean(random, population)
            else:
                found = self._weighted_mean(random, order, population)
            return (constant * exact(found)).xreplace({dummy: atom for atom, dummy in held.items()})

        @cache
        def number(node: sp.Basic) -> sp.Basic:
            if node in densities:
                return exact(target.density(densities[node]))
            if not node.args:
                return known.get(node, node)
            if isinstance(node, Trace):
                return matrix(node.args[0]).entries().trace()
            inner = list(map(number, node.args))
            if node.func in _MEANS:
                return mean(inner[0], WEIGHTED.get(node.func))
            if node.func == _QUANTILE:
                if not (inner[0].is_number and 0 < inner[0] < 1):
                    raise self.error("Qu(...) takes a number between 0 and 1")
                return exact(target.unit * (target.shape.quantile(inner[0]) - target.centre))
            return node.func(*inner)

        @cache
        def matrix(node: sp.Expr) -> MatrixValue:
            inner = [matrix(part) for part in node.args if not part.is_commutative]
            match node:
                case matrices.Column():
                    return MatrixValue.of(sp.Matrix(self._vectors[node.args[0]]))
                case matrices.Identity():
                    return MatrixValue.of(sp.eye(node.args[0]))
                case matrices.Transpose():
                    return inner[0].rearranged(np.transpose)
                case matrices.Vec():
                    return inner[0].rearranged(lambda array: array.T.reshape(-1, 1))
                case matrices.Inverse():
                    return inner[0].inverse()
                case matrices.Kronecker():
                    return reduce(MatrixValue.kron, inner)
                case Mean():
                    order = int(node.args[1]) if node.args[1:] else None
                    return inner[0].with_factors(lambda factor: mean(factor, order))
                case sp.Add():
                    return reduce(MatrixValue.plus, inner)
                case sp.Pow():
                    return reduce(MatrixValue.times, inner * int(node.exp))
            scalar = sp.Mul(*(number(part) for part in node.args if part.is_commutative))
            return reduce(MatrixValue.times, inner).with_factors(lambda factor: scalar * factor)

        if self.shape is None:
            return sp.Matrix([number(self.expression)])
        return matrix(self.expression).entries()

    def _mean(self, integrand: sp.Expr, population: Population) -> sp.Expr:
        design, target = self.design, population.target
        regressors, total = population.design.regressors, sp.S.Zero
        whole, variables = integrand.xreplace(self._columns), regressors.variables
        for term in sp.Add.make_args(sp.expand_mul(sp.expand_multinomial(whole))):
            of_rows, of_error = term.as_independent(U, as_Add=False)
            linked = regressors.error_loadings and of_rows.has(*variables)
            if of_error != 1 and (of_error.has(*variables) or linked):
                raise self.error("inside E(...), u must be a factor independent of the regressors")
            if of_error != 1:
                pieces = split(of_error, U)
                require_error_moments(design.error, pieces)
                of_rows *= target.mean_in_units(pieces)
            total += regressors.expect(of_rows)
        return total

    def _weighted_mean(self, integrand: sp.Expr, order: int, population: Population) -> sp.Expr:
        symbols = [*self._z, *self._x] or [sp.Dummy()]
        others = {U, *self._columns} - {*symbols}
        if integrand.has(*others) or not integrand.is_polynomial(*symbols):
            raise self.error("Ef(...) takes a polynomial in the regressors and instruments")
        entry = population.entries(Functional.density(order), -order - 1)

        def indices(columns: dict[sp.Symbol, int], powers: tuple[int, ...]) -> tuple[int, ...]:
            pairs = zip(symbols, powers, strict=True)
            return tuple(columns[s] for s, power in pairs if s in columns for _ in range(power))

        return sp.Add(
            *(
                weight * entry(indices(self._z, powers), indices(self._x, powers))
                for powers, weight in sp.Poly(integrand, *symbols).terms()
            )
        )
