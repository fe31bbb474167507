"""Scores: the function psi of the residual whose weighted sum an estimator sets to zero."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import sympy as sp

from qsym.algebra.assumptions import holds, positive
from qsym.algebra.pieces import Pieces, split
from qsym.core.errors import InputError, naming, quoted
from qsym.core.symbols import TAU, Floats, N, U, real_number, vectorised
from qsym.model.sharp_bends import bends

DISTANCE = sp.Dummy("distance", positive=True)


@dataclass(frozen=True)
class Score:
    """A piecewise-smooth score, signed so that it rises through zero."""

    name: str
    expression: sp.Expr = field(repr=False)

    @cached_property
    def psi(self) -> Pieces:
        wanted = [positive(power) for power in self.free_powers]
        pieces = _rising(split(self.expression, U, typed=self.name, wanted=wanted))
        upward = [positive(size) for size in _jumps(pieces).values() if size.free_symbols]
        if self.parameters and not all(holds(each, pieces.example) for each in upward):
            pieces = _rising(split(self.expression, U, typed=self.name, wanted=wanted + upward))
        return pieces

    @property
    def free_powers(self) -> list[sp.Expr]:
        """The powers of |u| that hold a parameter. They are taken to be positive."""
        powers = sp.ordered(self.expression.atoms(sp.Pow))
        of_u = (p.exp for p in powers if p.base.has(U) and (p.base == U or p.base.func == sp.Abs))
        return [power for power in of_u if power.free_symbols and not power.has(U)]

    @property
    def uses_tau(self) -> bool:
        return bool(self.expression.has(TAU))

    @property
    def parameters(self) -> set[sp.Symbol]:
        return self.expression.free_symbols - {U, TAU}

    @cached_property
    def jumps(self) -> dict[sp.Expr, sp.Expr]:
        return _jumps(self.psi)

    @cached_property
    def cusps(self) -> list[sp.Expr]:
        """The breaks where one of the first three derivatives is infinite, as for |u|^(1/2)."""
        parts = zip(self.psi.breaks, self.psi.parts, self.psi.parts[1:], strict=False)
        return [at for at, *sides in parts if any(_has_cusp(self.psi, side, at) for side in sides)]

    @cached_property
    def bends(self) -> tuple[Floats, Floats]:
        """Where a quadrature must cut a score that has no symbols, and each panel's width."""
        return bends(self.psi)

    @cached_property
    def turns(self) -> Floats:
        """Its breaks, and roughly where it changes sign or direction: the 20 nearest to zero."""
        points = _probes(self.psi)
        found = [np.array(self.psi.breaks, dtype=float)]
        for function in (self.psi, self.psi.diff()):
            signs = np.sign(_typical_function(function)(points))
            found.append(points[:-1][signs[:-1] * signs[1:] < 0])
        return np.array(sorted(np.concatenate(found), key=abs)[:20])

    @property
    def functions(self) -> tuple[Callable[..., Floats], Callable[..., Floats]]:
        """ψ and its ordinary derivative, as NumPy functions of u and tau."""
        return _function(self, 0), _function(self, 1)

    @property
    def is_step(self) -> bool:
        return not any(part.has(U) for part in self.psi.parts)

    @property
    def level(self) -> sp.Expr | None:
        """The quantile level, if this is a quantile's score."""
        return self.psi.parts[1] if self.is_step and self.psi.breaks == (0,) else None

    @cached_property
    def degree(self) -> int | sp.Rational | None:
        """d with psi(c u) = c^d psi(u) for c > 0: 0 for a quantile, 1 for an expectile."""
        if self.psi.breaks not in ((), (0,)):
            return None
        ends = ((self.psi.parts[0], -1), (self.psi.parts[-1], 1))
        sides = [beside(part, sp.S.Zero, sign) for part, sign in ends if part != 0]
        powers = {sp.factor_terms(side).as_independent(DISTANCE, as_Add=False)[1] for side in sides}
        if powers <= {1}:
            return 0
        base, degree = powers.pop().as_base_exp()
        if powers or base != DISTANCE or not degree.is_Rational:
            return None
        return int(degree) if degree.is_Integer else degree

    @cached_property
    def is_monotone(self) -> bool:
        slopes = _typical_function(self.psi.diff())(_probes(self.psi))
        return not (slopes < -1e-12).any()

    def at(self, tau: sp.Rational | None) -> "Score":
        """The score with tau given its value."""
        return self if tau is None or not self.uses_tau else _at(self, tau)

    def check(self) -> "Score":
        with naming(f"the score {quoted(self.name)}"):
            self._check()
        return self

    def _check(self) -> None:
        if self.expression.has(N) or not self.expression.has(U):
            raise InputError("it must be a function of the residual u, and not of n")
        typical = self.psi.typical
        for low, high, part in self.psi.spans():
            for edge, sign in ((low, 1), (high, -1)):
                if not edge.is_infinite and real_number(typical(_limit(part, edge, sign))) is None:
                    raise InputError(f"it is not finite at u = {edge}")
        if any(typical(size) < 0 for size in self.jumps.values()):
            raise InputError("it jumps against its own direction, so its root is not well defined")
        points = _probes(self.psi)
        values = _typical_function(self.psi)(points)
        if np.isnan(values[(np.abs(points) > 0.1) & (np.abs(points) < 10)]).any():
            raise InputError("it is not a real number for every u")
        if not ((values < 0).any() and (values > 0).any()):
            raise InputError("it never changes sign, so its sum has no root")


@cache
def _at(score: Score, tau: sp.Rational) -> Score:
    return Score(score.name, score.expression.subs(TAU, tau)).check()


@cache
def _function(score: Score, order: int) -> Callable[..., Floats]:
    return vectorised(score.psi.diff(order).expression(), U, TAU)


def beside(part: sp.Expr, point: sp.Expr, sign: int) -> sp.Expr:
    """A function of u as one of the DISTANCE to one side of a point."""
    moved = part.subs(U, point + sign * DISTANCE)
    # Under a root, 1 − (1 + d)² must cancel before it meets floats.
    return moved.replace(
        lambda node: node.is_Pow and not node.exp.is_Integer and node.base.is_polynomial(DISTANCE),
        lambda node: sp.factor_terms(sp.expand(node.base)) ** node.exp,
    )


def _limit(part: sp.Expr, edge: sp.Expr, sign: int) -> sp.Expr:
    value = part.subs(U, edge)
    if value.has(sp.nan, sp.zoo):  # such as u/|u|^(1/2)
        value = sp.powsimp(beside(part, edge, sign)).subs(DISTANCE, 0)
    # A power that is a parameter is taken to be positive.
    return value.replace(lambda node: node.is_Pow and node.base == 0, lambda _: sp.S.Zero)


def _rising(pieces: Pieces) -> Pieces:
    """Signed so that it rises; a quantile's score is also scaled to a jump of one."""
    pieces = pieces.with_parts([sp.factor_terms(part) for part in pieces.parts])
    if pieces.breaks == (0,) and not any(part.has(U) for part in pieces.parts):
        jump = pieces.parts[1] - pieces.parts[0]
        return pieces.with_parts([sp.cancel(part / jump) for part in pieces.parts])
    return pieces if _rises(pieces) else pieces.with_parts([-part for part in pieces.parts])


def _jumps(pieces: Pieces) -> dict[sp.Expr, sp.Expr]:
    found = {}
    for at, left, right in zip(pieces.breaks, pieces.parts, pieces.parts[1:], strict=False):
        size = sp.expand(_limit(right, at, 1) - _limit(left, at, -1))
        value = real_number(pieces.typical(size))
        if value is None or abs(value) >= 1e-25:
            found[at] = size
    return found


def _has_cusp(pieces: Pieces, part: sp.Expr, edge: sp.Expr) -> bool:
    values = sp.Tuple(*(part.diff(U, j).subs(U, edge) for j in range(4)))
    has_unknown_power = any(power.base == 0 for power in values.atoms(sp.Pow))
    return has_unknown_power or any(real_number(pieces.typical(value)) is None for value in values)


def _probes(pieces: Pieces) -> Floats:
    """Points at every scale about zero and about each break, in order."""
    distances = np.geomspace(1e-9, 1e9, 2000)
    origins = np.array([0.0, *(float(pieces.typical(at)) for at in pieces.breaks)])
    return np.unique(origins[:, None] + np.concatenate([-distances, distances]))


def _rises(pieces: Pieces) -> bool:
    """Whether the loss ∫ψ, seen from far away, is more of a valley than a hill."""
    points = _probes(pieces)
    values = np.nan_to_num(_typical_function(pieces)((points[:-1] + points[1:]) / 2))
    areas, zero = values.clip(-1e100, 1e100) * np.diff(points), np.searchsorted(points, 0.0)
    left, right = -np.cumsum(areas[:zero][::-1]), np.cumsum(areas[zero:])
    loss, ends = np.concatenate([left, right]), (left[-1], right[-1])
    return bool(min(ends) - loss.min() >= loss.max() - max(ends))


def _typical_function(pieces: Pieces) -> Callable[..., np.ndarray]:
    return vectorised(pieces.typical(pieces.expression()), U)
