"""Splits a function with abs, min, max, steps or cases into smooth pieces."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import combinations, pairwise

import sympy as sp

from qsym.algebra.assumptions import (
    Values,
    best_values,
    example_values,
    holds,
    in_typed_order,
    margin,
    meeting,
    signs_at,
)
from qsym.core.bounded import attempt, expanded_terms
from qsym.core.errors import InputError, quoted
from qsym.core.symbols import TAU

MAX_PIECES = 64

_SWITCHES = (sp.Abs, sp.sign, sp.Heaviside, sp.Min, sp.Max, sp.Piecewise)
_MOST_TERMS, _MOST_DEGREE = 2000, 60  # of a polynomial whose zeros are wanted
_MOST_OPERATIONS = 40  # of any other function

Span = tuple[sp.Expr, sp.Expr, sp.Expr]


@dataclass(frozen=True)
class Pieces:
    """`parts[i]` holds between `edges[i]` and `edges[i + 1]`.

    Attributes:
        assumes: What the parameters must satisfy for these to be the pieces.
        example: Values of the parameters that satisfy it.
    """

    variable: sp.Symbol
    edges: tuple[sp.Expr, ...]
    parts: tuple[sp.Expr, ...]
    assumes: tuple[sp.Basic, ...] = field(default=(), compare=False)
    example: Values = field(default_factory=dict, compare=False)

    @property
    def breaks(self) -> tuple[sp.Expr, ...]:
        return self.edges[1:-1]

    def spans(self) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
        return [(*ends, part) for ends, part in zip(pairwise(self.edges), self.parts, strict=True)]

    def with_parts(self, parts: list[sp.Expr]) -> "Pieces":
        return replace(self, parts=tuple(parts))

    def typical(self, expression: sp.Expr) -> sp.Expr:
        """An expression at the example values of tau and the parameters."""
        return expression.xreplace(self.example)

    def diff(self, order: int = 1) -> "Pieces":
        return self.with_parts([part.diff(self.variable, order) for part in self.parts])

    def expression(self) -> sp.Expr:
        """One expression, valid between the outer edges."""
        cases = [(part, self.variable < high) for _, high, part in self.spans()[:-1]]
        return sp.Piecewise(*cases, (self.parts[-1], True))


def split(
    expression: sp.Expr,
    variable: sp.Symbol,
    low: sp.Expr = -sp.oo,
    high: sp.Expr = sp.oo,
    typed: str = "",
    wanted: Sequence[sp.Basic] = (),
) -> Pieces:
    """The smooth pieces of an expression on (low, high).

    Where the pieces depend on parameters, the case taken is that of positive parameters which
    meets what is `wanted` and gives the most pieces; if there are several, the parameters rise in
    the order `typed`.

    >>> u, c = sp.symbols("u c", real=True)
    >>> pieces = split(sp.Max(-c, sp.Min(c, u)), u)
    >>> pieces.parts, pieces.assumes
    ((-c, u, c), (c > 0,))
    """
    if any(node.has(variable) for node in expression.atoms(sp.floor, sp.ceiling, sp.frac)):
        raise InputError(f"floor, ceiling and frac of {variable} have endlessly many pieces")
    symbols = sp.Tuple(expression, low, high).free_symbols - {variable, TAU}
    parameters = in_typed_order(symbols, typed)

    def judge(values: Values) -> tuple[tuple[int, ...], list[sp.Expr]]:
        if any(value < 0 for value in values.values()):
            return (-1,), []
        case, met = _Case(variable, values), sum(holds(each, values) for each in wanted)
        case.signed += map(margin, wanted)
        try:
            parts = case.pieces(expression, low, high)[1]
        except InputError:
            return (0,), case.signed
        changes = sum(left != right for left, right in pairwise(parts))
        return (1, met, changes, -len(parts)), case.signed

    values = example_values(parameters)
    if parameters:
        values = best_values(values, parameters, judge)
    return split_at(expression, variable, low, high, values)


def split_at(
    expression: sp.Expr, variable: sp.Symbol, low: sp.Expr, high: sp.Expr, values: Values
) -> Pieces:
    """As `split`, in the case to which these values of the parameters belong."""
    case = _Case(variable, values)
    edges, parts = case.pieces(expression, low, high)
    return Pieces(variable, edges, parts, tuple(signs_at(case.signed, values)), values)


def added(
    spans: Sequence[Span], variable: sp.Symbol, given: Sequence[sp.Basic], typed: str
) -> Pieces:
    """The sum of functions that each live on one span, for parameters that meet `given`."""
    symbols = sp.Tuple(*spans, *given).free_symbols - {variable, TAU}
    case = _Case(variable, meeting(given, example_values(in_typed_order(symbols, typed))))
    edges = case.in_order([end for span in spans for end in span[:2]])
    parts = [
        sp.Add(*(part for a, b, part in spans if case.at(a) <= case.at(low) < case.at(b)))
        for low in edges[:-1]
    ]
    assumes = signs_at(case.signed, case.values)
    return Pieces(variable, tuple(edges), tuple(parts), tuple(assumes), case.values)


def real_roots(expression: sp.Expr, variable: sp.Symbol) -> list[sp.Expr] | None:
    """The real zeros of a function with no parameters, or None if they cannot be listed."""
    roots = _roots(expression, variable)
    return None if roots is None else [root for root in roots if root.is_real]


@lru_cache(maxsize=1024)
def _roots(expression: sp.Expr, variable: sp.Symbol) -> tuple[sp.Expr, ...] | None:
    """Every real zero, perhaps with complex ones; None if they cannot be listed."""

    def of_polynomial() -> tuple[sp.Expr, ...] | None:
        if polynomial.degree() > 2 and expression.free_symbols == {variable}:
            roots = polynomial.sqf_part().nroots(n=30, maxsteps=200)
            return tuple(sp.nsimplify(root, rational=True) for root in roots if root.is_real)
        counts = sp.roots(polynomial, cubics=False, quartics=False, quintics=False)
        return tuple(counts) if sum(counts.values()) == polynomial.degree() else None

    def of_any_function() -> tuple[sp.Expr, ...] | None:
        roots = sp.solveset(expression, variable, sp.S.Reals)
        return tuple(roots) if isinstance(roots, sp.FiniteSet) or roots.is_empty else None

    if not expression.has(variable):
        return ()
    if expression.is_polynomial(variable):
        if expanded_terms(expression) > _MOST_TERMS:
            return None
        polynomial = sp.Poly(expression, variable)
        if polynomial.degree() < 2:
            slope, constant = polynomial.nth(1), polynomial.nth(0)
            return (-constant / slope,) if slope != 0 else ()
        solve, is_small = of_polynomial, polynomial.degree() <= _MOST_DEGREE
    else:
        solve, is_small = of_any_function, sp.count_ops(expression) <= _MOST_OPERATIONS
    return attempt(solve) if is_small else None


class _Case:
    """Finds the pieces at one set of values. `signed` gathers what it took the sign of."""

    def __init__(self, variable: sp.Symbol, values: Values) -> None:
        self.variable, self.values = variable, values
        self.signed: list[sp.Expr] = []

    def at(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace(self.values)

    def is_below(self, first: sp.Expr, second: sp.Expr) -> bool:
        if not (first.is_infinite or second.is_infinite):
            self.signed.append(second - first)
        try:
            return bool(self.at(first) < self.at(second))
        except TypeError:
            raise InputError(f"{quoted(first)} and {quoted(second)} must be real numbers") from None

    def in_order(self, points: list[sp.Expr]) -> list[sp.Expr]:
        distinct = {self.at(point): point for point in points}
        ordered = [distinct[key] for key in sorted(distinct)]
        for first, second in pairwise(ordered):
            self.is_below(first, second)
        return ordered

    def pieces(
        self, expression: sp.Expr, low: sp.Expr, high: sp.Expr
    ) -> tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]:
        if not self.is_below(low, high):
            raise InputError(
                "write a symbolic support so that low is below high for positive values"
            )
        edges = [low]
        parts: list[sp.Expr] = []
        for _, end, part in self._spans(expression, low, high):
            if parts and part == parts[-1] and not _singular_at(part, self.variable, edges[-1]):
                edges[-1] = end
            else:
                edges.append(end)
                parts.append(part)
        return tuple(edges), tuple(parts)

    def _spans(self, expression: sp.Expr, low: sp.Expr, high: sp.Expr) -> list[Span]:
        variable = self.variable
        nodes = (n for n in sp.postorder_traversal(expression) if isinstance(n, _SWITCHES))
        switch = next((node for node in nodes if node.free_symbols), None)
        if switch is None:
            zeros = [r for base in _bases(expression, variable) for r in self._zeros(base) or []]
            return [(a, b, expression) for a, b in self._between(zeros, low, high)]
        zeros = []
        for test in _tests(switch):
            found = self._zeros(test)
            if found is None:
                raise InputError(
                    f"cannot find where {quoted(test)} changes sign; write out the cases"
                )
            zeros += found + (self._zeros(sp.denom(sp.together(test))) or [])
        spans = []
        for a, b in self._between(zeros, low, high):
            spans += self._spans(expression.xreplace({switch: self._branch(switch, a, b)}), a, b)
            if len(spans) > MAX_PIECES:
                raise InputError(f"the function has more than {MAX_PIECES} pieces")
        return spans

    def _zeros(self, function: sp.Expr) -> list[sp.Expr] | None:
        roots = _roots(function, self.variable)
        if roots is None:
            return None
        # Whether a zero is real turns on the signs under its radicals.
        powers = sp.ordered(sp.Tuple(*roots).atoms(sp.Pow))
        self.signed += [power.base for power in powers if not power.exp.is_Integer]
        return [root for root in roots if self.at(root).is_real]

    def _between(
        self, points: list[sp.Expr], low: sp.Expr, high: sp.Expr
    ) -> list[tuple[sp.Expr, sp.Expr]]:
        inner = [p for p in points if self.is_below(low, p) and self.is_below(p, high)]
        return list(pairwise([low, *self.in_order(inner), high]))

    def _branch(self, switch: sp.Expr, low: sp.Expr, high: sp.Expr) -> sp.Expr:
        variable, point = self.variable, inside(low, high)
        for test in _tests(switch):
            # Between its zeros, a polynomial's sign is set by its leading coefficient.
            if test.has(variable) and test.is_polynomial(variable):
                self.signed.append(sp.LC(test, variable))
            else:
                self.signed.append(test.subs(variable, point))

        def at(expression: sp.Expr) -> sp.Expr:
            return self.at(expression.subs(variable, point))

        try:
            if isinstance(switch, sp.Piecewise):
                return next((pair.expr for pair in switch.args if at(pair.cond)), sp.S.Zero)
            if isinstance(switch, sp.Min | sp.Max):
                return (min if isinstance(switch, sp.Min) else max)(switch.args, key=at)
            argument = switch.args[0]
            sign = 1 if at(argument) > 0 else -1
        except TypeError:
            raise InputError(f"{quoted(switch)} is not real at {variable} = {point}") from None
        if isinstance(switch, sp.Abs):
            return sign * argument
        return sp.Integer(sign if isinstance(switch, sp.sign) else max(sign, 0))


def _bases(expression: sp.Expr, variable: sp.Symbol) -> list[sp.Expr]:
    """Polynomials under a root, a logarithm or a division: their zeros are singular."""
    powers = [p.base for p in expression.atoms(sp.Pow) if not (p.exp.is_Integer and p.exp > 0)]
    bases = powers + [logarithm.args[0] for logarithm in expression.atoms(sp.log)]
    return [
        base for base in sp.ordered(bases) if base.has(variable) and base.is_polynomial(variable)
    ]


def _singular_at(part: sp.Expr, variable: sp.Symbol, point: sp.Expr) -> bool:
    return any(base.subs(variable, point).is_zero for base in _bases(part, variable))


def _tests(switch: sp.Expr) -> list[sp.Expr]:
    if isinstance(switch, sp.Piecewise):
        return [r.lhs - r.rhs for pair in switch.args for r in sp.ordered(pair.cond.atoms(sp.Rel))]
    if isinstance(switch, sp.Min | sp.Max):
        return [a - b for a, b in combinations(switch.args, 2)]
    return [switch.args[0]]


def inside(low: sp.Expr, high: sp.Expr) -> sp.Expr:
    if low.is_infinite:
        return sp.Rational(1, 7) if high.is_infinite else high - 1
    return low + 1 if high.is_infinite else (3 * low + 4 * high) / 7
