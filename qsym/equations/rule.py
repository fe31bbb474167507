"""The quadrature rule for a row, on panels that end where a switch turns.

The integral over the pivot is innermost. At each point of the other variables its panels end at
the switches' zeros, so the integrand is smooth on each. If just one other variable needs care, its
panels end where those zeros appear, vanish or cross.
"""

from collections.abc import Sequence
from functools import cache, cached_property
from math import prod

import numpy as np
import sympy as sp
from scipy.special import expit

from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.equations.points import (
    FINE,
    NO_VARIABLES,
    ROUGH,
    Grade,
    Points,
    gauss_points,
    hermite_points,
    joined_if_few,
    on_panels,
    panel_rule,
    scan_of,
    to_probit,
    typical_rows,
    zero_between,
)
from qsym.equations.row import Row, Values
from qsym.laws.discrete import DiscreteShape
from qsym.laws.quadrature import panels

_MOST_BESIDE_PANELS = 12  # points of the other variables, if one is to have panels
_SECTIONS, _MOST_TURNS = 8, 80
_PROBES = 7
_STEEP = 4  # an argument's interquartile range
_AROUND_ZERO = [sign * level for level in (0.5, 1.5, 3, 6, 12, 30, 100) for sign in (-1, 1)]


class Rule:
    """The points for one θ. With `widths`, panels also end where a switch's h is ± its width."""

    def __init__(
        self,
        row: Row,
        theta: Floats,
        grade: Grade,
        widths: Sequence[float] = (),
        cuts: Sequence[sp.Expr] = (),
    ) -> None:
        """`cuts` are further functions at whose zeros the integrand is not smooth."""
        self.row, self.theta, self.grade, self.widths = row, theta, grade, widths
        self._levels = [(g, [0.0]) for g in (*row.switches, *row.fixed, *cuts)]
        self.steep = list(filter(self._is_steep, row.turning))
        self._levels += [(g, _AROUND_ZERO) for g in self.steep]
        for i, width in enumerate(widths):
            self._levels[i] = row.switches[i], [-width, 0.0, width]
        if row.pivot is not None:
            law = row.laws[row.pivot]
            self._kinks = law.place(np.array(law.shape.kinks, dtype=float))
        self.is_compressed = False  # whether a Gauss rule stands in for panels
        self._outer = self._outer_points()
        self.near = cache(self._near)

    def _is_steep(self, g: sp.Expr) -> bool:
        values = self.row.function(g)(typical_rows(self.row.laws, 40), self.theta)[0]
        with np.errstate(all="ignore"):
            return bool(np.ptp(np.quantile(values, [0.25, 0.75])) > _STEEP)

    @cached_property
    def whole(self) -> Points:
        """For the whole of the row's law."""
        if self.row.pivot is None:
            return self._outer
        law, count = self.row.laws[self.row.pivot], self._outer.weights.size
        nodes, weights = panel_rule(law, self._outer_zeros, self.grade)
        nodes, weights = (np.broadcast_to(a, (count, a.shape[-1])) for a in (nodes, weights))
        return self._joined(np.arange(count), nodes, weights)

    def _near(self, switch: int) -> Points:
        """For the rows in which a switch's |h| is below its width."""
        row, h = self.row, self.row.switches[switch]

        def is_near(values: Values) -> np.ndarray:
            return np.abs(row.function(h)(values, self.theta)[0]) < self.widths[switch]

        if row.pivot is None or not self.crosses_pivot[switch]:
            return self.whole.where(is_near(self.whole.values))
        law, zeros = row.laws[row.pivot], self._outer_zeros
        ends = np.broadcast_to(scan_of(law, self.grade.reach)[[0, -1]], (len(zeros), 2))
        edges = np.sort(np.hstack([ends, zeros]), axis=1)
        low, high = edges[:, :-1], edges[:, 1:]
        middle = {v: x[:, None] for v, x in self._outer.values.items()}
        owner, panel = np.nonzero(is_near(middle | {row.pivot: (low + high) / 2}) & (low < high))
        nodes, weights = panels(low[owner, panel], high[owner, panel], self.grade.order + 4)
        density = law.shape.pdf(law.standardise(nodes)) / float(law.scale)
        return self._joined(owner, nodes, weights * density)

    def _joined(self, owner: np.ndarray, nodes: Floats, weights: Floats) -> Points:
        """Each row of nodes of the pivot, with the outer point that it belongs to."""
        assert self.row.pivot is not None
        weights = weights * self._outer.weights[owner, None] * self._copula(owner, nodes)
        i, j = np.nonzero(weights > expit(-self.grade.reach))
        values = {v: x[owner[i]] for v, x in self._outer.values.items()}
        return Points(values | {self.row.pivot: nodes[i, j]}, weights[i, j])

    def _copula(self, owner: np.ndarray, nodes: Floats) -> Floats | float:
        """The pivot's density given the other variables, over its own: φ((p − m)/σ)/(σ φ(p))."""
        row = self.row
        others = [v for v in row.continuous if v != row.pivot]
        matrix = row.system.regressors.correlation([row.pivot, *others])
        if not matrix[0, 1:].any():
            return 1.0
        loadings = np.linalg.solve(matrix[1:, 1:], matrix[0, 1:])
        probits = np.array([to_probit(row.laws[v], self._outer.values[v]) for v in others])
        mean, variance = (loadings @ probits)[owner, None], 1 - loadings @ matrix[0, 1:]
        own = to_probit(row.laws[row.pivot], nodes)
        return np.exp(own**2 / 2 - (own - mean) ** 2 / (2 * variance)) / np.sqrt(variance)

    @cached_property
    def _outer_zeros(self) -> Floats:
        return self._zeros(self._outer)[0]

    def _zeros(self, outer: Points) -> tuple[Floats, np.ndarray]:
        """At each outer point: the pivot's values at which a panel ends, and their pattern.

        The pattern is a number that stands for the order of the zeros and the signs below them.
        """
        row, count = self.row, outer.weights.size
        assert row.pivot is not None
        law = row.laws[row.pivot]
        scan, pattern = scan_of(law, self.grade.reach), np.zeros(count, dtype=np.uint64)
        owners = [np.arange(count)] * len(self._kinks)
        zeros = [np.full(count, kink) for kink in self._kinks]
        columns = {v: x[:, None] for v, x in outer.values.items()}
        for g, levels in self._levels:
            heights = row.function(g)(columns | {row.pivot: scan[None, :]}, self.theta)[0]
            for level in levels:
                above = heights > level
                owner, left = np.nonzero(above[:, 1:] != above[:, :-1])
                owners.append(owner)
                zeros.append(self._solved(g, level, outer.where(owner), scan, left))
                pattern = pattern * np.uint64(3) + above[:, 0]
        if not zeros:
            return np.empty((count, 0)), pattern
        kind = np.repeat(np.arange(len(zeros)), list(map(len, zeros)))
        owner, zero = np.concatenate(owners), np.concatenate(zeros)
        # Zeros that differ only by rounding keep one order.
        order = np.lexsort((zero + kind * 1e-11 * float(law.scale) * law.shape.spread, owner))
        owner, zero, kind = owner[order], zero[order], kind[order]
        place = np.arange(owner.size) - np.searchsorted(owner, owner)
        table = np.full((count, place.max(initial=-1) + 1), scan[-1])
        table[owner, place] = zero
        marks = (kind + 1).astype(np.uint64) * np.uint64(1_000_003) ** (place + 1).astype(np.uint64)
        np.add.at(pattern, owner, marks)
        return table, pattern

    def _solved(
        self, g: sp.Expr, level: float, outer: Points, scan: Floats, left: np.ndarray
    ) -> Floats:
        """The pivot's value with g = level, between `scan[left]` and the next, at each point."""
        row, low, high = self.row, scan[left], scan[left + 1]

        def gap(pivot: Floats, *others: Floats) -> Floats:
            values = dict(zip((row.pivot, *outer.values), (pivot, *others), strict=True))
            return row.function(g)(values, self.theta)[0] - level

        return zero_between(gap, low, high, *outer.values.values())

    def _outer_points(self) -> Points:
        row, grade, points = self.row, self.grade, NO_VARIABLES
        others = [v for v in row.continuous if v != row.pivot]
        linked = [v for v in others if self._is_linked(v)]
        for variable, law in row.laws.items():
            if isinstance(law.shape, DiscreteShape):
                atoms = Points({variable: law.place(law.shape.values)}, law.shape.probabilities)
                points = joined_if_few(points, atoms.where(atoms.weights > expit(-grade.reach / 3)))
        # b's moments have two factors where m2's have four.
        spare = grade.spare if row.with_m2 else grade.spare - 2
        sizes = {v: max(row.degrees[v] + spare, 2) for v in others if self._is_polynomial(v)}
        if points.weights.size * prod(sizes.values()) > grade.outer:
            sizes = {}
        beside = points.weights.size * prod(row.degrees[v] + FINE.spare for v in sizes)
        for variable, size in sizes.items():
            points = points.times(gauss_points(variable, row.laws[variable], size, grade))
        rest = [v for v in others if v not in sizes]
        room = grade.outer / points.weights.size
        if len(rest) == 1 and grade is not ROUGH and beside <= _MOST_BESIDE_PANELS:
            return points.times(self._with_turns(rest[0], points))
        if len(rest) == 1 and grade is ROUGH and (zeros := self._own_zeros(rest[0])).size:
            return points.times(on_panels(rest[0], row.laws[rest[0]], zeros, grade))
        aside = [h for i, h in enumerate(row.switches) if self.widths and not self.crosses_pivot[i]]
        if grade is not ROUGH and any(h.has(*rest) for h in aside):
            raise ConditionError(
                "the steps lie in too many directions for their moments to be integrated"
            )
        self.is_compressed = bool(rest)
        size = min(int(room ** (1 / max(len(rest), 1)) + 1e-9), grade.nodes)
        size = max(size, grade.spare, 2)
        if linked:
            points = joined_if_few(points, hermite_points(row, linked, size))
        for variable in (v for v in rest if v not in linked):
            points = joined_if_few(points, gauss_points(variable, row.laws[variable], size, grade))
        return points

    def _is_linked(self, variable: sp.Symbol) -> bool:
        """Whether the copula joins it to another variable, be that only the pivot."""
        return any(variable in pair for pair in self.row.system.regressors.correlations)

    def _is_polynomial(self, variable: sp.Symbol) -> bool:
        """Whether the integral over the pivot is a polynomial in it: it moves no panel's end."""
        row = self.row
        # A Gauss rule rests on moments that a heavy tail lacks, so one such variable has panels.
        heavy = [v for v in row.continuous if v != row.pivot and row.laws[v].tail_index != sp.oo]
        if variable not in row.degrees or self._is_linked(variable) or heavy == [variable]:
            return False
        return not self._vary_with(variable).any()

    def _vary_with(self, variable: sp.Symbol) -> np.ndarray:
        """For each switch and each other cut. At a root, a regressor often drops out of h."""
        here = typical_rows(self.row.laws, 40)
        there = here | {variable: here[variable][::-1]}
        function = self.row.function(*(g for g, _ in self._levels))
        first, second = function(here, self.theta), function(there, self.theta)
        return ~(np.abs(first - second) <= 1e-9 * np.ptp(first, axis=1)[:, None]).all(axis=1)

    @cached_property
    def crosses_pivot(self) -> np.ndarray:
        """For each switch, whether its h moves with the pivot."""
        count = len(self.row.switches)
        return (
            np.zeros(count) if self.row.pivot is None else self._vary_with(self.row.pivot)[:count]
        )

    def _with_turns(self, variable: sp.Symbol, others: Points) -> Points:
        """A variable's rule, with panels that end where the pivot's zeros change their pattern."""
        law = self.row.laws[variable]
        some = others.where(slice(None, None, max(others.weights.size // _PROBES, 1)))

        def patterns(values: Floats) -> np.ndarray:
            line = Points({variable: values.ravel()}, np.ones(values.size))
            return self._zeros(line.times(some))[1].reshape(*values.shape, -1)

        grid = scan_of(law, ROUGH.reach)[None, :]
        for _ in range(14 if self._levels else 0):
            found = patterns(grid)
            line, left = np.nonzero((found[:, 1:] != found[:, :-1]).any(axis=2))
            grid = np.linspace(grid[line, left], grid[line, left + 1], _SECTIONS + 1, axis=1)
            if not 0 < len(grid) <= _MOST_TURNS:
                break
        turns = grid[:, 0] if self._levels and len(grid) <= _MOST_TURNS else np.empty(0)
        return on_panels(variable, law, turns, self.grade)

    def _own_zeros(self, variable: sp.Symbol) -> Floats:
        """Those of the switches in this variable alone: without them the mean would be jagged."""
        row, scan, zeros = self.row, scan_of(self.row.laws[variable], ROUGH.reach), []
        for h in (h for h in row.switches if h.free_symbols & {*row.laws} == {variable}):

            def height(x: Floats, h: sp.Expr = h) -> Floats:
                return row.function(h)(dict.fromkeys(row.laws, x), self.theta)[0]

            changes = np.flatnonzero(np.diff(np.nan_to_num(height(scan)) > 0))
            zeros += list(zero_between(height, scan[changes], scan[changes + 1]))
        return np.array(zeros)
