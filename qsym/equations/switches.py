"""Writes equations with steps, kinks, min and max as sums of smooth parts times steps.

A switch is a step H(h) whose argument h holds an unknown. With one factor for each switch,

    sₐ = Σ_parts (a smooth function) × Π (1, or H(hᵢ), or 1 − H(hᵢ))

A step in the data alone needs no calculus, so it stays inside the smooth function.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import sympy as sp

from qsym.core.bounded import expanded_terms
from qsym.core.errors import InputError

# What a switch contributes to a part. DELTA + j is the j-th derivative of δ(h).
ABSENT, BELOW, ABOVE, DELTA = range(4)

# One of those for each switch.
States = tuple[int, ...]

_Sides = frozenset[tuple[int, int]]  # (switch, BELOW or ABOVE)
_SWITCHING = (sp.Heaviside, sp.sign, sp.Abs, sp.Min, sp.Max, sp.core.relational.Relational)
_CONTINUOUS = (sp.Abs, sp.Min, sp.Max)
_MOST_SWITCHES, _MOST_PARTS = 12, 200
_MOST_TERMS = 2000


@dataclass(frozen=True)
class Switched:
    """A system in parts.

    Attributes:
        switches: The arguments h.
        parts: For each product of steps, its factor in each equation.
        fixed: The arguments of the steps in the data alone.
    """

    switches: tuple[sp.Expr, ...]
    parts: dict[States, tuple[sp.Expr, ...]]
    fixed: tuple[sp.Expr, ...]


def in_parts(equations: Sequence[sp.Expr], unknowns: Collection[sp.Symbol]) -> Switched:
    """The equations' switches, and their smooth parts.

    >>> y, a = sp.symbols("y a", real=True)
    >>> found = in_parts([sp.Max(y - a, 0)], [a])
    >>> found.switches, found.parts
    ((a - y,), {(1,): (-a + y,)})
    """
    splitter = _Splitter(unknowns)
    split = [list(splitter.parts(equation, frozenset())) for equation in equations]
    parts: dict[States, list[sp.Expr]] = defaultdict(lambda: [sp.S.Zero] * len(equations))
    for a, own in enumerate(split):
        for sides, smooth in own:
            states = tuple(dict(sides).get(i, ABSENT) for i in range(len(splitter.switches)))
            parts[states][a] += smooth
    kept = {states: tuple(each) for states, each in parts.items() if any(e != 0 for e in each)}
    smooth = sp.Tuple(*splitter.switches, *(e for each in kept.values() for e in each))
    fixed = dict.fromkeys([*splitter.opened, *arguments_in(smooth)])
    return Switched(tuple(splitter.switches), kept, tuple(fixed))


def arguments_in(expression: sp.Basic) -> list[sp.Expr]:
    """The functions at whose zeros an expression may have a step or a kink."""
    nodes = sp.ordered(expression.atoms(*_SWITCHING))
    roundings = sp.ordered(expression.atoms(sp.floor, sp.ceiling, sp.frac))
    whole = [sp.sin(sp.pi * node.args[0]) for node in roundings]
    return [h for node in nodes for h, _, _ in _choices(node)] + whole


def _choices(node: sp.Basic) -> Iterator[tuple[sp.Expr, sp.Basic, sp.Basic]]:
    """An argument h, and what the node is where h < 0 and where h > 0."""
    first = node.args[0]
    if isinstance(node, sp.Min | sp.Max):
        for a, b in combinations(node.args, 2):
            no_a, no_b = (node.func(*(c for c in node.args if c != gone)) for gone in (a, b))
            yield (a - b, no_a, no_b) if isinstance(node, sp.Max) else (a - b, no_b, no_a)
    elif isinstance(node, sp.Rel):
        is_above = sp.sympify(node.rel_op in (">", ">="))
        yield first - node.args[1], ~is_above, is_above
    elif isinstance(node, sp.Abs):
        yield first, -first, first
    else:
        yield first, sp.S.Zero if isinstance(node, sp.Heaviside) else -sp.S.One, sp.S.One


class _Splitter:
    """`opened` has the arguments of the kinks in the data that were taken out of a switch."""

    def __init__(self, unknowns: Collection[sp.Symbol]) -> None:
        self.unknowns = list(unknowns)
        self.switches: list[sp.Expr] = []
        self.opened: list[sp.Expr] = []
        self._count = 0

    def parts(self, expression: sp.Expr, sides: _Sides) -> Iterator[tuple[_Sides, sp.Expr]]:
        for term in sp.Add.make_args(expression):
            node = self._innermost(term)
            if node is None:
                self._count += 1
                if self._count > _MOST_PARTS * len(self.unknowns):
                    raise InputError("the equations have too many pieces")
                yield sides, term
            elif kinks := [k for k in sp.ordered(node.atoms(*_CONTINUOUS)) if not self._moves(k)]:
                yield from self._opening(term, kinks[0], sides)
            else:
                yield from self._switching(term, node, sides)

    def _moves(self, node: sp.Basic) -> bool:
        return node.has(*self.unknowns)

    def _innermost(self, term: sp.Expr) -> sp.Basic | None:
        for node in sp.postorder_traversal(term):
            if isinstance(node, sp.floor | sp.ceiling | sp.frac) and self._moves(node):
                raise InputError("floor, ceiling and frac of an unknown have endlessly many steps")
            if isinstance(node, sp.Eq | sp.Ne) and self._moves(node):
                raise InputError("an unknown may be compared with < and >, but not with ==")
            if isinstance(node, _SWITCHING) and self._moves(node):
                return node
        return None

    def _opening(
        self, term: sp.Expr, kink: sp.Expr, sides: _Sides
    ) -> Iterator[tuple[_Sides, sp.Expr]]:
        """A censored y in step(x'b - y) leaves another switch on each side of its kink."""
        h, below, above = next(_choices(kink))
        self.opened.append(h)
        for value, condition in ((below, h <= 0), (above, h > 0)):
            for own, smooth in self.parts(term.xreplace({kink: value}), sides):
                yield own, sp.Piecewise((smooth, condition), (0, True))

    def _switching(
        self, term: sp.Expr, node: sp.Basic, sides: _Sides
    ) -> Iterator[tuple[_Sides, sp.Expr]]:
        h, *values = next(each for each in _choices(node) if self._moves(each[0]))
        index, is_reversed = self._switch(h)
        for side, value in zip((BELOW, ABOVE), values[:: -1 if is_reversed else 1], strict=True):
            if dict(sides).get(index, side) == side:
                yield from self.parts(term.xreplace({node: value}), sides | {(index, side)})

    def _switch(self, h: sp.Expr) -> tuple[int, bool]:
        """The switch of which h is a multiple, and whether that multiple is negative."""
        for index, known in enumerate(self.switches):
            if (ratio := _ratio(h, known)) is not None:
                return index, bool(ratio < 0)
        if len(self.switches) == _MOST_SWITCHES:
            raise InputError(f"the equations may have at most {_MOST_SWITCHES} steps and kinks")
        self.switches.append(h)
        return len(self.switches) - 1, False


def _ratio(first: sp.Expr, second: sp.Expr) -> sp.Expr | None:
    """The number c with first = c × second, if there is one."""
    if expanded_terms(first + 2 * second) < _MOST_TERMS:
        first, second = sp.expand(first), sp.expand(second)
    term = next(t for t in sp.Add.make_args(second) if not t.is_number or t == second)
    weight, rest = term.as_coeff_Mul()
    ratio = first.as_coefficients_dict().get(rest, sp.S.Zero) / weight
    return ratio if ratio and (first - ratio * second) == 0 else None
