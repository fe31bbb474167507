"""Finite mixtures, and the mirror image of a shape."""

from functools import cached_property

import numpy as np
import sympy as sp

from qsym.algebra.assumptions import positive
from qsym.algebra.pieces import Pieces, added
from qsym.core.errors import InputError
from qsym.core.symbols import Floats, U
from qsym.laws.cdf_table import invert
from qsym.laws.discrete import POISSON_MEAN, AnyShape, DiscreteShape, SymbolicPoisson
from qsym.laws.from_formula import TypedShape
from qsym.laws.shape import Law, Shape

R = sp.Rational

# Weight, mean and standard deviation of each normal part (Marron and Wand 1992).
MARRON_WAND = {
    "skewed_unimodal": [
        (R(1, 5), 0, 1),
        (R(1, 5), R(1, 2), R(2, 3)),
        (R(3, 5), R(13, 12), R(5, 9)),
    ],
    "strongly_skewed": [(R(1, 8), 3 * (R(2, 3) ** j - 1), R(2, 3) ** j) for j in range(8)],
    "skewed_bimodal": [(R(3, 4), 0, 1), (R(1, 4), R(3, 2), R(1, 3))],
}


class MixtureShape(Shape):
    def __init__(self, parts: list[tuple[sp.Expr, Law]], density: Pieces) -> None:
        self.parts, self.density = parts, density
        self.support = (density.edges[0], density.edges[-1])

    @cached_property
    def tails(self) -> tuple[sp.Expr, sp.Expr] | None:
        tails = [law.shape.tails for _, law in self.parts if law.shape.tails is not None]
        if len(tails) < len(self.parts):
            return None
        return sp.Min(*(left for left, _ in tails)), sp.Min(*(right for _, right in tails))

    def moment_formula(self, order: int) -> sp.Expr | None:
        moments = [(weight, law.moment_formula(order)) for weight, law in self.parts]
        return None if any(m is None for _, m in moments) else sp.Add(*(w * m for w, m in moments))

    @cached_property
    def _numbers(self) -> list[tuple[float, float, float, Shape]]:
        return [(float(w), float(law.loc), float(law.scale), law.shape) for w, law in self.parts]

    def pdf(self, x: Floats) -> Floats:
        return np.sum([w * s.pdf((x - a) / b) / b for w, a, b, s in self._numbers], axis=0)

    def cdf(self, x: Floats) -> Floats:
        return np.sum([w * s.cdf((x - a) / b) for w, a, b, s in self._numbers], axis=0)

    def sf(self, x: Floats) -> Floats:
        return np.sum([w * s.sf((x - a) / b) for w, a, b, s in self._numbers], axis=0)

    def ppf(self, p: Floats) -> Floats:
        each = [a + b * s.ppf(p) for _, a, b, s in self._numbers]
        return invert(self.cdf, p, np.min(each, axis=0), np.max(each, axis=0))

    def isf(self, p: Floats) -> Floats:
        each = [a + b * s.isf(p) for _, a, b, s in self._numbers]
        return invert(self.sf, p, np.min(each, axis=0), np.max(each, axis=0))


def _placed_spans(law: Law) -> list[tuple[sp.Expr, sp.Expr, sp.Expr]]:
    def place(edge: sp.Expr) -> sp.Expr:
        return edge if edge.is_infinite else law.loc + law.scale * edge

    assert law.shape.density is not None
    return [
        (place(low), place(high), part.subs(U, (U - law.loc) / law.scale) / law.scale)
        for low, high, part in law.shape.density.spans()
    ]


def mixture(text: str, parts: list[tuple[sp.Expr, Law]], typed: str = "") -> Law:
    """The law that follows each part with the probability beside it. `typed` is the user's text."""
    total = sp.expand(sum(weight for weight, _ in parts))
    if total != 1 or any(weight.is_negative for weight, _ in parts):
        raise InputError(f"a mixture's weights must be positive and sum to 1; they sum to {total}")
    parts = [(weight, law) for weight, law in parts if weight != 0]
    if any(isinstance(law.shape, SymbolicPoisson) for _, law in parts):
        raise InputError(f"in a mixture, {POISSON_MEAN}")
    atoms = [
        (law.loc + law.scale * value, weight * probability)
        for weight, law in parts
        if isinstance(law.shape, DiscreteShape)
        for value, probability in law.shape.atoms.items()
    ]
    if all(law.shape.discrete for _, law in parts):
        return Law(text, DiscreteShape(atoms))
    if any(law.shape.density is None for _, law in parts):
        raise InputError("a mixture's parts must all be discrete, or all have a stated density")
    given = [each for _, law in parts for each in law.assumes]
    given += [positive(weight) for weight, _ in parts if weight.free_symbols]
    spans = [(a, b, weight * part) for weight, law in parts for a, b, part in _placed_spans(law)]
    density = added(spans, U, given, typed)
    return Law(text, MixtureShape(parts, density), assumes=(*given, *density.assumes))


class MirroredShape(Shape):
    def __init__(self, shape: Shape) -> None:
        assert shape.density is not None
        self.shape = shape
        self.support = (-shape.support[1], -shape.support[0])
        edges, parts = shape.density.edges[::-1], shape.density.parts[::-1]
        self.density = Pieces(U, tuple(-e for e in edges), tuple(p.subs(U, -U) for p in parts))

    @property
    def tails(self) -> tuple[sp.Expr, sp.Expr] | None:
        return None if self.shape.tails is None else self.shape.tails[::-1]

    def quantile_formula(self, p: sp.Expr) -> sp.Expr | None:
        formula = self.shape.quantile_formula(1 - p)
        return None if formula is None else -formula

    def moment_formula(self, order: int) -> sp.Expr | None:
        formula = self.shape.moment_formula(order)
        return None if formula is None else (-1) ** order * formula

    def pdf(self, x: Floats) -> Floats:
        return self.shape.pdf(-x)

    def cdf(self, x: Floats) -> Floats:
        return self.shape.sf(-x)

    def sf(self, x: Floats) -> Floats:
        return self.shape.cdf(-x)

    def ppf(self, p: Floats) -> Floats:
        return -self.shape.isf(p)

    def isf(self, p: Floats) -> Floats:
        return -self.shape.ppf(p)


def moment_conditions(shape: Shape) -> list[sp.Basic]:
    """What the closed forms of a typed law's moments need, also inside a mixture or a mirror."""
    if isinstance(shape, MixtureShape):
        return [each for _, law in shape.parts for each in moment_conditions(law.shape)]
    if isinstance(shape, MirroredShape):
        return moment_conditions(shape.shape)
    return list(shape.assumes) if isinstance(shape, TypedShape) else []


def affine(text: str, law: Law, shift: sp.Expr, slope: sp.Expr) -> Law:
    """The law of shift + slope × law."""
    loc, scale, shape = shift + slope * law.loc, slope * law.scale, law.shape
    assumes = law.assumes
    is_moved = (loc, scale) != (0, 1)
    if isinstance(shape, SymbolicPoisson) and is_moved:
        raise InputError(f"in an expression, {POISSON_MEAN}")
    if isinstance(shape, DiscreteShape) and is_moved and loc.is_number and scale.is_number:
        return Law(text, DiscreteShape((loc + scale * v, p) for v, p in shape.atoms.items()))
    signed = slope.xreplace({s: sp.Dummy(positive=True) for s in slope.free_symbols})
    if signed.is_negative and not isinstance(shape, AnyShape | DiscreteShape):
        shape, scale, slope = MirroredShape(shape), -scale, -slope
    if slope.free_symbols:
        assumes = (*assumes, sp.Gt(slope, 0, evaluate=False))
    return Law(text, shape, loc, scale, assumes, law.notes, law.rho)
