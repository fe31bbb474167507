"""Steps that turn at one value q of the error, and the expectations in which they stand.

With h = c (u − q), f the error's density, and Mⱼ = E[(u − q)ʲ; u > q],

    E[uʲ; u > q] = Σ C(j, m) qʲ⁻ᵐ Mₘ          E[φ(u) δ⁽ᵐ⁾(h)] = (−1)ᵐ (φ f)⁽ᵐ⁾(q)/(|c| cᵐ)
"""

from dataclasses import dataclass, field
from math import comb

import sympy as sp

from qsym.algebra.integrals import closed_integral
from qsym.algebra.pieces import Pieces
from qsym.algebra.tidying import tidy
from qsym.core.bounded import written_length
from qsym.core.display import Equation, text
from qsym.core.symbols import E, U, density_symbol, named
from qsym.equations.closed.terms import separated
from qsym.laws.shape import Law

DENSITY_ORDERS = range(3)
MOST_SWITCHES = 3
PLACES = [named(f"q{label or ''}_tau") for label in range(MOST_SWITCHES + 1)]
_SHORT = 60  # symbols and operations in a definition


@dataclass
class Turn:
    """Where one switch turns. `label` tells its symbols from another's.

    Attributes:
        slope: c.
        place: q: its own symbol, unless the equations tie it to something else.
        known: The partial moments that E s = 0 gives.
    """

    slope: sp.Expr
    label: str
    place: sp.Expr = field(init=False)
    known: dict[sp.Symbol, sp.Expr] = field(default_factory=dict)
    highest: int = 1  # the order of any partial moment that was used

    def __post_init__(self) -> None:
        self.place = self.symbol

    @property
    def symbol(self) -> sp.Symbol:
        return PLACES[int(self.label or 0)]

    def density(self, order: int) -> sp.Expr:
        symbol = density_symbol(order)
        return named(f"{symbol}_q{self.label}") if self.label else symbol

    def partial(self, order: int) -> sp.Symbol:
        """Mⱼ."""
        self.highest = max(self.highest, order)
        return named(f"M{order}{self.label}_tau")

    @property
    def level(self) -> sp.Expr | None:
        """P(u < q), if q is a quantile."""
        above = self.known.get(self.partial(0))
        is_level = above is not None and not any(
            symbol.name.endswith("_tau") for symbol in above.free_symbols
        )
        return 1 - above if is_level else None  # type: ignore[operator]

    def above(self, power: int) -> sp.Expr:
        """E[u^power; u > q]."""
        terms = (
            comb(power, m) * self.place ** (power - m) * self.partial(m) for m in range(power + 1)
        )
        return sp.Add(*terms).xreplace(self.known)

    def with_delta(self, function: sp.Expr, order: int) -> sp.Expr:
        """E[function(u) δ⁽ᵒʳᵈᵉʳ⁾(h)]."""
        terms = (
            comb(order, j) * function.diff(U, j).xreplace({U: self.place}) * self.density(order - j)
            for j in range(order + 1)
        )
        return sp.Add(*terms) / (abs(self.slope) * (-self.slope) ** order)

    def definitions(
        self, law: Law, positive: dict[sp.Symbol, sp.Symbol], used: sp.Basic
    ) -> list[Equation]:
        """In closed form where the law gives one, and else in words or as an expectation."""
        q, level, shape = self.place, self.level, law.shape
        loc, scale = law.loc.xreplace(positive), law.scale.xreplace(positive)
        quantile = None if level is None else shape.quantile_formula(level)
        standard = (q - loc) / scale if quantile is None else quantile.xreplace(positive)
        density = shape.density
        is_plain = (
            density is not None and not density.breaks and not density.parts[0].has(sp.Integral)
        )
        part = density.parts[0].xreplace(positive) if density and is_plain else None
        found, excess = [], f"u - {text(q)}" if q.is_Symbol else text(U - q)
        for order in (j for j in DENSITY_ORDERS if used.has(self.density(j))):
            value = None if part is None else part.diff(U, order).subs(U, standard)
            value = _if_short(None if value is None else value / scale ** (order + 1))
            what = ("", "the slope of ", "the second derivative of ")[order]
            found.append(
                Equation(self.density(order), value, f"{what}the error's density at {text(q)}")
            )
        for order in (j for j in range(self.highest + 1) if used.has(self.partial(j))):
            if part is not None and (value := _partial(part, order, standard, shape.support[1])):
                value = _if_short(scale**order * value)
                words = f"moment {order} of max({excess}, 0)" if order else f"P(u > {text(q)})"
                if value is not None:
                    found.append(Equation(self.partial(order), value, words))
                    continue
            found.append(Equation(self.partial(order), self.as_mean(order)))
        if q != self.symbol:
            return found
        if level is not None:
            value = None if quantile is None else loc + scale * standard
            return [*found, Equation(q, value, f"the error's quantile at {text(level)}")]
        equations = (
            Equation(self.as_mean(j), tidy(self.known[self.partial(j)], []), f"which defines {q}")
            for j in (0, 1)
            if self.partial(j) in self.known
        )
        return [*found, Equation(q, None, "the error at which the step turns"), *equations]

    def inside(self, law: Law) -> list[str]:
        """That q lies inside the law's support, as a quantile does of itself."""
        low, high = (law.loc + law.scale * end for end in law.shape.support)
        ends = zip(law.shape.support, (low, high), "><", strict=True)
        found = [f"{text(self.place)} {sign} {text(at)}" for end, at, sign in ends if end.is_finite]
        return found if self.level is None else []

    def as_mean(self, order: int) -> sp.Expr:
        return E((U - self.place) ** order * sp.Piecewise((1, self.place < U), (0, True)))


def _partial(density: sp.Expr, order: int, start: sp.Expr, end: sp.Expr) -> sp.Expr | None:
    """Of the standard law. None too if it would need a condition of its own."""
    low = sp.Dummy(real=True)
    found = closed_integral(Pieces(U, (low, end), ((U - low) ** order * density,)))
    return None if found is None or found[1] else found[0].subs(low, start)


def _if_short(value: sp.Expr | None) -> sp.Expr | None:
    if value is None or value.has(sp.Float):
        return None
    value = tidy(separated(value), [])
    return value if written_length(value) <= _SHORT else None
