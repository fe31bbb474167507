"""The lattice terms of a system: what the delta calculus misses when its sums are whole numbers.

Let a combination of the equations be H(h) − p, so that a solution has np rows above the surface,
counting the r rows that lie on it by fractions. G⁻¹E[δ J ∇h′] has r eigenvalues of one.
With a = {np}, the term is of relative order n^(−r/2):

r = 1: Adding ε J to the sum only changes that one fraction. So the true moments are step functions
    of ε, whose local averages are the smooth formulas S(ε). The step that holds ε = 0 has its
    middle at c = a − 1/2, and the value S(c) − S″/24. With g = G⁻¹J, b gains −c g, and m2 gains

        −c (X + X′) + (c² − 1/12) g g′
        Xₐₑ = bₐ gₑ + E[wₐ ∂ⱼwₑ] gⱼ + m1ₐⱼ (∂ⱼgₑ − E[∂ⱼ∂ₗwₑ] gₗ)

    At a = 0 the estimate is the midpoint of two steps: c = 0, and 1/3 stands for 1/12.
r = 2: m2 gains −(a² − a + 1/6) P, with P the mean of (g₁g₂′ + g₂g₁′)/2 over pairs of rows on the
    surface, weighted by det[∇hᵢ′gⱼ].
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from math import lcm
from typing import Protocol

import numpy as np
import sympy as sp

from qsym.core.errors import ConditionError, InputError
from qsym.core.symbols import HALF, Floats
from qsym.equations.linear_quantile import as_linear_quantile, borrowed_term
from qsym.equations.moments import Moments
from qsym.equations.points import ROUGH, spread_out
from qsym.equations.rule import Rule
from qsym.equations.surfaces import Surface, Surfaces
from qsym.equations.whole_steps import least_order, ones_and_zeros
from qsym.expansion.delta import Orders
from qsym.lattice.positions import Position
from qsym.lattice.terms import LatticeTerm
from qsym.moments.population import Population

_ZERO = 1e-7
_NUDGE = 0.01  # of each unknown's unit
_LONGEST_PERIOD = 10**6


@dataclass(frozen=True)
class Count:
    """A switch whose H(h) − level is a combination of the equations.

    Attributes:
        fitted: r, the rows that a solution puts on the surface.
        is_plain: Whether those are always just r, and the count is the same at every θ.
    """

    surface: Surface
    level: sp.Expr
    fitted: int
    is_plain: bool
    position: Position


class Jumps(Protocol):
    """What the terms need of a count's surface, as numbers or as formulas."""

    def jump(self, count: Count) -> np.ndarray:
        """g."""

    def jump_slopes(self, count: Count) -> np.ndarray:
        """∂ⱼgₑ."""

    def pair_moments(self, count: Count) -> tuple[np.ndarray, np.ndarray]:
        """The means of gₐ ∂ᵢh gⱼ and of ∂ᵢh gⱼ."""


class SystemLattice:
    def __init__(self, surfaces: Surfaces) -> None:
        self.surfaces, self.row, self.theta = surfaces, surfaces.row, surfaces.theta
        self._nudged = self.theta + _NUDGE * surfaces.spread * spread_out(1, self.theta.size)[0]

    @cached_property
    def counts(self) -> list[Count]:
        levels = [(each, self._level(each, self.theta)) for each in self.surfaces.jumping]
        counted = [(surface, level) for surface, level in levels if level is not None]
        found = []
        for number, (surface, level) in enumerate(counted, 1):
            part = self.surfaces.inverse @ self.surfaces.moments.singular((1,), surface.switch).mean
            ones, zeros = ones_and_zeros(part)
            is_steady = abs((self._level(surface, self._nudged) or np.inf) - level) < _ZERO
            is_plain = is_steady and ones + zeros == self.theta.size
            position = Position(str(number) if len(counted) > 1 else "")
            found.append(Count(surface, _exact(level), ones, is_plain, position))
        return found

    def _level(self, surface: Surface, theta: Floats) -> float | None:
        """p, if H(h) − p is a combination of the equations at this θ."""
        points = Rule(self.row, theta, ROUGH).whole
        step = self.row.sides(points.values, theta)[surface.switch]
        scores = np.nan_to_num(self.surfaces.inverse @ self.row.score(points.values, theta))
        columns = np.vstack(
            [np.ones(step.size), scores / self.surfaces.spread[:, None].clip(1e-300)]
        )
        roots = np.sqrt(points.weights)
        weights = np.linalg.lstsq((columns * roots).T, step * roots, rcond=1e-12)[0]
        left = np.linalg.norm((weights @ columns - step) * roots)
        return (
            float(weights[0])
            if left < _ZERO * np.linalg.norm((step - weights[0]) * roots)
            else None
        )

    @cached_property
    def _others(self) -> float:
        """The least r of any lattice that is no count."""
        return least_order(self.surfaces, len(self.counts))

    @cached_property
    def linear(self) -> Population | None:
        """The linear quantile regression that the system is, if its lattice terms are needed."""
        return as_linear_quantile(self.surfaces) if self._others <= 2 else None

    @property
    def reaches_bias(self) -> bool:
        return self._others == 1 or any(count.fitted == 1 for count in self.counts)

    @property
    def period(self) -> int:
        """Sample sizes that differ by a multiple of this have the same lattice terms."""
        levels = [count.level for count in self.counts if count.fitted]
        if not all(level.is_Rational for level in levels):
            raise InputError("a step's level must be a fraction: the limits depend on n times it")
        return lcm(*(level.q for level in levels))

    @property
    def definitions(self) -> dict[sp.Symbol, sp.Expr]:
        reaching = [count for count in self.counts if count.fitted in (1, 2)]
        return {k: v for c in reaching for k, v in c.position.definitions(c.level).items()}

    def term(
        self, quantity: str, found: Mapping[str | Orders, Floats], jumps: Jumps | None = None
    ) -> LatticeTerm | None:
        """What to add; None if nothing. `found` has the smooth results and the moments of G⁻¹s."""
        if quantity == "m1":
            return None
        reach = 1 if quantity == "b" else 2
        if self._others <= reach:
            if self.linear is None:
                raise ConditionError(
                    "a sum of the equations moves in whole steps (as with a discrete regressor), "
                    "and the lattice term that this adds is derived only for a linear quantile "
                    "regression that is correctly specified"
                )
            return borrowed_term(self.linear, quantity)
        counts = [count for count in self.counts if 1 <= count.fitted <= reach]
        for count in counts:
            if not (count.is_plain and (count.fitted == 2 or self._has_one_jump(count))):
                raise ConditionError(
                    f"the rows on one side of {self.surfaces.named(count.surface)} are a whole "
                    "number, and the lattice term that this adds is not derived for these equations"
                )
        if not counts:
            return None
        single = [count for count in counts if count.fitted == 1]
        k, jumps = self.row.system.k, jumps or self
        shift = sum((-_middle(c) * sp.Matrix(jumps.jump(c)) for c in single), sp.zeros(k, 1))
        if quantity == "b":
            return LatticeTerm(shift, self.definitions)
        own = (_one_row(c, jumps, found) if c.fitted == 1 else _two_rows(c, jumps) for c in counts)
        return LatticeTerm(sum(own, shift * shift.T), self.definitions)

    def _jumps_at(self, count: Count, theta: Floats) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of G⁻¹J over the surface, at any θ."""
        row, switch = self.row, count.surface.switch
        rule = self.surfaces.moments.rule
        grade = ROUGH if rule.crosses_pivot[switch] else rule.grade
        moments = Moments(Rule(row, theta, grade, rule.widths))
        near, on = moments.rule.near(switch), moments.on_surface(switch)
        mean = np.average(row.jump(switch, on.values, theta), axis=1, weights=on.weights)
        gaps = self.surfaces.inverse @ (row.jump(switch, near.values, theta) - mean[:, None])
        spread = np.sqrt(np.average(gaps**2, axis=1, weights=near.weights))
        return self.surfaces.inverse @ mean, spread

    def jump(self, count: Count) -> Floats:
        return self._jumps_at(count, self.theta)[0]

    def _has_one_jump(self, count: Count) -> bool:
        """Whether J is the same in every row, at the root and near it."""
        size = np.abs(self.jump(count)) + self.surfaces.spread
        spreads = [self._jumps_at(count, theta)[1] for theta in (self.theta, self._nudged)]
        return bool((np.max(spreads, axis=0) <= 3e-4 * size).all())

    def jump_slopes(self, count: Count) -> Floats:
        steps = 1e-4 * self.surfaces.spread.clip(1e-300)
        ends = [
            [self._jumps_at(count, self.theta + s * d)[0] for d in np.diag(steps)] for s in (1, -1)
        ]
        return np.subtract(ends[0], ends[1]) / (2 * steps[:, None])

    def pair_moments(self, count: Count) -> tuple[Floats, Floats]:
        g, h, weights = count.surface.jumps, count.surface.gradients, count.surface.points.weights
        return np.einsum("n,an,in,jn->aij", weights, g, h, g, optimize=True), (h * weights) @ g.T


def _one_row(count: Count, jumps: Jumps, found: Mapping[str | Orders, Floats]) -> sp.Matrix:
    g = jumps.jump(count)
    cross = np.outer(found["b"], g) + found[0, 1] @ g
    cross += found["m1"] @ (jumps.jump_slopes(count) - (found[(2,)] @ g).T)
    evenness = sp.Rational(1, 12) + count.position.tie / 4
    return -_middle(count) * sp.Matrix(cross + cross.T) - evenness * sp.Matrix(np.outer(g, g))


def _middle(count: Count) -> sp.Expr:
    return count.position.a - HALF + count.position.tie / 2


def _two_rows(count: Count, jumps: Jumps) -> sp.Matrix:
    """The pair's expectation splits into one-row moments."""
    (once, plain), a = jumps.pair_moments(count), count.position.a
    traces = np.einsum("aii->a", once)
    pairs = np.outer(traces, traces) - np.einsum("aij,bji->ab", once, once)
    total = np.trace(plain) ** 2 - np.trace(plain @ plain)
    return -(a**2 - a + sp.Rational(1, 6)) * sp.Matrix(pairs / total)


def _exact(level: float) -> sp.Expr:
    fraction = sp.Rational(level).limit_denominator(_LONGEST_PERIOD)
    return fraction if abs(fraction - level) < 1e-13 else sp.Float(level)
