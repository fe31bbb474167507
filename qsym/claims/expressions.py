"""An expression that someone states about a design, in its densities and expectations."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import cache
from graphlib import CycleError, TopologicalSorter
from itertools import islice

import sympy as sp

from qsym.algebra.pieces import split
from qsym.core.display import Equation
from qsym.core.errors import InputError, quoted, suggestion
from qsym.core.reader import CONSTANTS, plain_letters, read
from qsym.core.symbols import TAU, E, N, U, density_symbol, named
from qsym.expansion.delta import Functional
from qsym.model.design import Design
from qsym.moments.error_factors import require_error_moments
from qsym.moments.population import Population

MAX_PARTS = 5000

_WEIGHTED = {sp.Function(f"E{density_symbol(j)}", real=True, nargs=1): j for j in range(3)}
_QUANTILE = sp.Function("Qu", real=True, nargs=1)
_MEANS = (E, *_WEIGHTED)
_FUNCTIONS = {str(f): lambda x, f=f: f(x) for f in (*_MEANS, _QUANTILE)}


def used_definitions(text: str, where: Mapping[str, str]) -> dict[str, str]:
    """Those of `where` that the text needs, each after the ones that it needs itself."""

    def needs(source: str) -> list[str]:
        words = re.findall(r"\b[A-Za-z]\w*", plain_letters(source))
        return [word for word in words if word in where]

    uses, wanted = {}, needs(text)
    while wanted:
        if (name := wanted.pop()) not in uses:
            uses[name] = needs(where[name])
            wanted += uses[name]
    try:
        return {name: where[name] for name in TopologicalSorter(uses).static_order()}
    except CycleError as cycle:
        raise InputError(f"{cycle.args[1][0]} is defined in terms of itself") from None


def read_defined(
    text: str, what: str, where: Mapping[str, str], values: Mapping[str, sp.Expr]
) -> sp.Expr:
    """Read an expression, and put in the definitions of `where`, which may use each other."""
    names = {**values, "tau": TAU, "n": N}
    if taken := where.keys() & {*names, *CONSTANTS, *_FUNCTIONS, "u", "f", "f1", "f2"}:
        raise InputError(f"{quoted(min(taken))} already has a meaning, so it cannot be defined")
    for name, source in used_definitions(text, where).items():
        names[name] = read(source, f"the definition of {name}", names, _FUNCTIONS)
        if next(islice(sp.preorder_traversal(names[name]), MAX_PARTS, None), None) is not None:
            raise InputError(f"written out, {name} has more than {MAX_PARTS:,} parts")
    return read(text, what, names, _FUNCTIONS)


def as_written(parts: Sequence[Sequence[str]], where: Mapping[str, str]) -> list[Equation]:
    """Each (name, text), and then the definitions, with nothing put in."""
    unevaluated = {name: sp.Function(name) for name in ("Phi", "phi")}
    named_only = {text.strip() for _, text in parts} & where.keys()
    lines = [(name, where.get(text.strip(), text)) for name, text in parts]
    lines += [pair for pair in reversed([*where.items()]) if pair[0] not in named_only]
    return [
        Equation(named(name), read(text, name, {"tau": TAU, "n": N}, _FUNCTIONS | unevaluated))
        for name, text in lines
    ]


class DesignExpression:
    """An expression in tau, n, the design's parameters, `free` names, and these:

    * f, f1, f2: the error's density and its derivatives at the target; Qu(p): its p-quantile;
    * E(g), for g in the regressors, the instruments and u;
    * Ef(g), Ef1(g), Ef2(g): E[g f(0 | x, z)] and its kin, for g a polynomial in x and z.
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
        self.expression = read_defined(text, what, where or {}, design.values)
        self._check({TAU, N, *map(density_symbol, range(3)), *map(named, free), *design.parameters})

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.what} {quoted(self.text)}: {cause}")

    @property
    def outside_means(self) -> sp.Expr:
        return self.expression.xreplace({e: sp.Dummy() for e in self.expression.atoms(*_MEANS)})

    def _check(self, allowed: set[sp.Symbol]) -> None:
        random, outside = {U, *self._columns}, self.outside_means
        for symbol in sorted(self.expression.free_symbols - allowed, key=str):
            if symbol not in random:
                known = [*map(str, allowed | random), *self.design.values]
                raise self.error(f"unknown name '{symbol}'{suggestion(symbol.name, known)}")
            if outside.has(symbol):
                raise self.error(f"{symbol} is random, so it belongs inside E(...)")
        if any(mean.has(N) for mean in self.expression.atoms(*_MEANS)):
            raise self.error("E(...) cannot hold n")

    def at(self, population: Population, tau: sp.Rational | None) -> sp.Expr:
        """With the population's values for everything but n and the free names."""
        target = population.target
        expression = self.expression if tau is None else self.expression.xreplace({TAU: tau})
        densities = {density_symbol(j): j for j in range(3) if expression.has(density_symbol(j))}

        @cache
        def value(node: sp.Basic) -> sp.Basic:
            if node in densities:
                return target.density(densities[node])
            if not node.args:
                return node
            inner = list(map(value, node.args))
            if node.func in _MEANS:
                # An expectation that stays a symbol is a constant, whatever it holds.
                held = {mean: sp.Dummy() for mean in inner[0].atoms(E)}
                integrand, order = inner[0].xreplace(held), _WEIGHTED.get(node.func)
                if order is None:
                    mean = self._mean(integrand, population)
                else:
                    mean = self._weighted_mean(integrand, order, population)
                return mean.xreplace({dummy: atom for atom, dummy in held.items()})
            if node.func == _QUANTILE:
                if not (inner[0].is_number and 0 < inner[0] < 1):
                    raise self.error("Qu(...) takes a number between 0 and 1")
                return target.unit * (target.shape.quantile(inner[0]) - target.centre)
            return node.func(*inner)

        return value(expression)

    def _mean(self, integrand: sp.Expr, population: Population) -> sp.Expr:
        design, target = self.design, population.target
        variables, total = design.regressors.variables, sp.S.Zero
        whole = integrand.xreplace(self._columns)
        for term in sp.Add.make_args(sp.expand_mul(sp.expand_multinomial(whole))):
            of_rows, of_error = term.as_independent(U, as_Add=False)
            linked = design.regressors.error_loadings and of_rows.has(*variables)
            if of_error != 1 and (of_error.has(*variables) or linked):
                raise self.error("inside E(...), u must be a factor independent of the regressors")
            if of_error != 1:
                pieces = split(of_error, U)
                require_error_moments(design.error, pieces)
                of_rows *= target.mean_in_units(pieces)
            total += design.regressors.expect(of_rows)
        return total

    def _weighted_mean(self, integrand: sp.Expr, order: int, population: Population) -> sp.Expr:
        symbols = [*self._z, *self._x] or [sp.Dummy()]
        if integrand.has(U) or not integrand.is_polynomial(*symbols):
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
