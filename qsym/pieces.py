"""Splits a function with abs, min, max, steps or cases into smooth pieces."""

from dataclasses import dataclass
from itertools import combinations, pairwise

import sympy as sp

from qsym.bounded import attempt
from qsym.errors import InputError, quoted
from qsym.symbols import TAU

MAX_PIECES = 64

_SWITCHES = (sp.Abs, sp.sign, sp.Heaviside, sp.Min, sp.Max, sp.Piecewise)
_SOLVE_SECONDS = 3.0


@dataclass(frozen=True)
class Pieces:
    """`parts[i]` holds between `edges[i]` and `edges[i + 1]`."""

    variable: sp.Symbol
    edges: tuple[sp.Expr, ...]
    parts: tuple[sp.Expr, ...]

    @property
    def breaks(self) -> tuple[sp.Expr, ...]:
        return self.edges[1:-1]

    def spans(self) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
        return [(*ends, part) for ends, part in zip(pairwise(self.edges), self.parts, strict=True)]

    def with_parts(self, parts: list[sp.Expr]) -> "Pieces":
        return Pieces(self.variable, self.edges, tuple(parts))

    def diff(self, order: int = 1) -> "Pieces":
        return self.with_parts([part.diff(self.variable, order) for part in self.parts])

    def expression(self) -> sp.Expr:
        """One expression, valid between the outer edges."""
        cases = [(part, self.variable < high) for _, high, part in self.spans()[:-1]]
        return sp.Piecewise(*cases, (self.parts[-1], True))


def split(
    expression: sp.Expr, variable: sp.Symbol, low: sp.Expr = -sp.oo, high: sp.Expr = sp.oo
) -> Pieces:
    """The smooth pieces of an expression on (low, high).

    Breaks that hold parameters are put in the order that they have for positive parameters.

    >>> u = sp.Symbol("u", real=True)
    >>> split(sp.Max(-1, sp.Min(1, u)), u).parts
    (-1, u, 1)
    """
    if any(node.has(variable) for node in expression.atoms(sp.floor, sp.ceiling, sp.frac)):
        raise InputError(f"floor, ceiling and frac of {variable} have endlessly many pieces")
    spans = _resolve(expression, variable, low, high)
    edges = [low]
    parts: list[sp.Expr] = []
    for _, end, part in spans:
        if parts and part == parts[-1] and not _singular_at(part, variable, edges[-1]):
            edges[-1] = end
        else:
            edges.append(end)
            parts.append(part)
    return Pieces(variable, tuple(edges), tuple(parts))


def typical(expression: sp.Expr) -> sp.Expr:
    """The value when tau and every parameter take an ordinary positive value."""
    symbols = expression.free_symbols
    values = {s: 1 + sp.Rational(sum(map(ord, s.name)) % 101, 1009) for s in symbols}
    return expression.xreplace({**values, TAU: sp.Rational(37, 100)})


def real_roots(expression: sp.Expr, variable: sp.Symbol) -> list[sp.Expr] | None:
    """The real zeros, or None if they cannot be listed."""

    def solve() -> list[sp.Expr] | None:
        if expression.is_polynomial(variable):
            if expression.free_symbols == {variable} and sp.degree(expression, variable) > 2:
                roots = sp.Poly(expression, variable).sqf_part().nroots(n=30, maxsteps=200)
                return [sp.nsimplify(root, rational=True) for root in roots if root.is_real]
            return [r for r in sp.roots(expression, variable) if typical(r).is_real]
        roots = sp.solveset(expression, variable, sp.S.Reals)
        return list(roots) if isinstance(roots, sp.FiniteSet) or roots.is_empty else None

    return attempt(_SOLVE_SECONDS, solve)


def _resolve(
    expression: sp.Expr, variable: sp.Symbol, low: sp.Expr, high: sp.Expr
) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
    nodes = (n for n in sp.postorder_traversal(expression) if isinstance(n, _SWITCHES))
    switch = next((node for node in nodes if node.has(variable)), None)
    if switch is None:
        zeros = [
            r for base in _bases(expression, variable) for r in real_roots(base, variable) or []
        ]
        return [(a, b, expression) for a, b in _between(zeros, low, high)]
    zeros = []
    for test in _tests(switch):
        found = real_roots(test, variable) if test.has(variable) else []
        if found is None:
            raise InputError(f"cannot find where {quoted(test)} changes sign; write out the cases")
        zeros += found + (real_roots(sp.denom(sp.together(test)), variable) or [])
    spans = []
    for a, b in _between(zeros, low, high):
        branch = _branch(switch, variable, _inside(a, b))
        spans += _resolve(expression.xreplace({switch: branch}), variable, a, b)
        if len(spans) > MAX_PIECES:
            raise InputError(f"the function has more than {MAX_PIECES} pieces")
    return spans


def _bases(expression: sp.Expr, variable: sp.Symbol) -> list[sp.Expr]:
    """Polynomials under a root, a logarithm or a division: their zeros are singular."""
    powers = [p.base for p in expression.atoms(sp.Pow) if not (p.exp.is_Integer and p.exp > 0)]
    bases = powers + [logarithm.args[0] for logarithm in expression.atoms(sp.log)]
    return [base for base in bases if base.has(variable) and base.is_polynomial(variable)]


def _singular_at(part: sp.Expr, variable: sp.Symbol, point: sp.Expr) -> bool:
    return any(base.subs(variable, point).is_zero for base in _bases(part, variable))


def _tests(switch: sp.Expr) -> list[sp.Expr]:
    if isinstance(switch, sp.Piecewise):
        return [r.lhs - r.rhs for pair in switch.args for r in pair.cond.atoms(sp.Rel)]
    if isinstance(switch, sp.Min | sp.Max):
        return [a - b for a, b in combinations(switch.args, 2)]
    return [switch.args[0]]


def _branch(switch: sp.Expr, variable: sp.Symbol, point: sp.Expr) -> sp.Expr:
    def at(expression: sp.Expr) -> sp.Expr:
        return typical(expression.subs(variable, point))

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


def _between(points: list[sp.Expr], low: sp.Expr, high: sp.Expr) -> list[tuple[sp.Expr, sp.Expr]]:
    inner = {typical(p): p for p in points if typical(low) < typical(p) < typical(high)}
    return list(pairwise([low, *(inner[key] for key in sorted(inner)), high]))


def _inside(low: sp.Expr, high: sp.Expr) -> sp.Expr:
    if low.is_infinite:
        return sp.Rational(1, 7) if high.is_infinite else high - 1
    return low + 1 if high.is_infinite else (3 * low + 4 * high) / 7
