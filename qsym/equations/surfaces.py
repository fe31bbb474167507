"""The surfaces h = 0 on which the switches turn, and whether the row's law is smooth there.

The delta calculus needs the density of each h to be continuous at zero for m1, to have a slope for
b, and a second derivative for m2; one derivative less where s has a kink and no jump.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp

from qsym.core.display import text
from qsym.core.symbols import Floats
from qsym.equations.moments import Moments
from qsym.equations.points import COARSE, ROUGH, Points, spread_out
from qsym.equations.row import Row
from qsym.equations.rule import Rule

NARROW = 1e-4  # of a switch's reach: a band so thin that its rows stand for the surface

_DERIVATIVES_NEEDED = {"m1": 0, "b": 1, "m2": 2}
_JUMP, _KINK = -1, 0  # how many continuous derivatives a density has
_SOME_SHARE = 0.005
_SUBSETS = 300


def quantile(values: Floats, weights: Floats, level: float) -> float:
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    return float(values[order][min(int(np.searchsorted(shares, level)), values.size - 1)])


def reaches(row: Row, theta: Floats) -> Floats:
    """For each switch, the |h| within which half as many rows lie as on its rarer side."""
    if not row.switches:
        return np.empty(0)
    points, found = Rule(row, theta, ROUGH).whole, []
    for h in row.function(*row.switches)(points.values, theta):
        above = points.weights @ (h > 0)
        size, level = np.abs(np.nan_to_num(h)), max(min(above, 1 - above), 1e-6) / 2
        # An atom at zero must not make it zero.
        least = 1e-7 * quantile(size, points.weights, 0.999)
        found.append(max(quantile(size, points.weights, level), least) or 1.0)
    return np.array(found)


@dataclass(frozen=True)
class Surface:
    """The rows on one switch's surface.

    Attributes:
        points: Their weights sum to one.
        jumps: G⁻¹J, with J what s gains as the switch turns on.
        gradients: ∂h/∂θ.
        density: Of h at zero.
    """

    switch: int
    points: Points
    jumps: Floats
    gradients: Floats
    density: float


class Surfaces:
    """At the root. `spread` has each unknown's natural unit."""

    def __init__(self, row: Row, theta: Floats, spread: Floats) -> None:
        self.row, self.theta, self.spread = row, theta, spread
        self.reaches = reaches(row, theta)
        self.moments = Moments(Rule(row, theta, COARSE, list(NARROW * self.reaches)))
        self.inverse = np.linalg.inv(self.moments[(1,)])

    @cached_property
    def all(self) -> list[Surface]:
        """Those that some rows lie on."""
        row, rule, found = self.row, self.moments.rule, []
        for i, width in enumerate(rule.widths):
            near = rule.near(i)
            if (mass := near.weights.sum()) > 1e-18:
                near = Points(near.values, near.weights / mass).where(near.weights > 1e-16 * mass)
                jumps = np.nan_to_num(self.inverse @ row.jump(i, near.values, self.theta))
                gradients = row.gradient(i, near.values, self.theta)
                found.append(Surface(i, near, jumps, gradients, mass / (2 * width)))
        return found

    @cached_property
    def jumping(self) -> list[Surface]:
        return list(filter(self.has_jump, self.all))

    def mean_on(self, surface: Surface, variable: sp.Symbol) -> float:
        """A variable's mean on the surface itself, with no error from the band's width."""
        on = self.moments.on_surface(surface.switch)
        return float(np.average(on.values[variable], weights=on.weights))

    def has_jump(self, surface: Surface) -> bool:
        """At a kink, J is only as large as the band is wide."""
        sizes = np.abs(surface.jumps) @ surface.points.weights
        return bool((sizes > 30 * NARROW * self.spread).any())

    def failure(self, quantity: str) -> str | None:
        """Why the calculus does not give this quantity, if it does not."""
        for surface in self.all:
            smoothness = 0 if self.has_jump(surface) else 1
            for derivatives, cause in self._irregularities(surface):
                if _DERIVATIVES_NEEDED[quantity] > smoothness + derivatives:
                    return f"where {self.named(surface)} turns, {cause}"
            if quantity == "m2" and not smoothness and not self.turns_one_way(surface):
                return (
                    f"the jump at {self.named(surface)} works against the equations' slope in some "
                    "rows, so a sample has several roots about 1/n apart, and m2 depends on which "
                    "is taken"
                )
        return None

    def named(self, surface: Surface) -> str:
        return f"the step in {text(self.row.system.switched.switches[surface.switch], 4)}"

    def _irregularities(self, surface: Surface) -> Iterator[tuple[int, str]]:
        if surface.density * self.reaches[surface.switch] > 0.01 / NARROW:
            yield _JUMP - 1, "the data have an atom"
            return
        for g, derivatives, cause in self.boundaries(surface):
            if self.lies_on(surface, g):
                yield derivatives, cause

    def boundaries(self, surface: Surface) -> Iterator[tuple[sp.Expr, int, str]]:
        row = self.row
        for variable in row.continuous:
            law = row.laws[variable]
            for end in (end for end in law.shape.support if end.is_finite):
                g = variable - law.loc - law.scale * end
                yield g, _JUMP, f"the support of {variable} ends"
            for kink in law.shape.kinks:
                left, right = law.shape.pdf(
                    float(kink) + law.shape.spread * np.array([-1e-9, 1e-9])
                )
                is_kink = abs(left - right) < 1e-6 * (left + right)
                g, what = variable - law.loc - law.scale * kink, "kink" if is_kink else "jump"
                yield g, _KINK if is_kink else _JUMP, f"the density of {variable} has a {what}"
        for g in row.fixed:
            yield g, _JUMP, "the equations have a step or a kink in the data too"
        for other in self.all:
            if other is not surface:
                cause = f"{self.named(other)} turns too (if the two are one, write them alike)"
                yield row.switches[other.switch], _KINK, cause

    def lies_on(self, surface: Surface, g: sp.Expr) -> bool:
        """Where it does, g is a multiple of h. So log|g| on log|h| has that share as its slope."""
        points, h = surface.points, self.row.switches[surface.switch]
        logs = np.log(np.abs(self.row.function(h, g)(points.values, self.theta)) + 1e-300)
        (variance, covariance), _ = np.cov(np.nan_to_num(logs), aweights=points.weights, ddof=0)
        return bool(covariance > _SOME_SHARE * variance)

    def turns_one_way(self, surface: Surface) -> bool:
        """Whether no set of rows on the surface has det[∇hᵢ′G⁻¹Jⱼ] < 0, as a root's count needs."""
        shares = np.cumsum(surface.points.weights)
        for size in range(1, self.row.system.k + 1):
            rows = np.searchsorted(shares, spread_out(_SUBSETS, size)).clip(max=shares.size - 1)
            pairs = np.einsum("asi,asj->sij", surface.gradients[:, rows], surface.jumps[:, rows])
            minors = np.linalg.det(surface.density * pairs)
            if -minors.clip(max=0).mean() > 1e-3 * max(np.abs(minors).mean(), 1):
                return False
        return True
