"""A system's sums over the rows of many samples at once, and their derivatives.

Each switch's step is a variable H of its own, so that a row on a surface can take any value from 0
to 1. s is linear in each H, and its jump is J = ∂s/∂H.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from qsym.core.symbols import Floats, vectorised_list
from qsym.equations.row import Row, Values
from qsym.equations.switches import ABOVE, ABSENT, States

_APART = 1e-10


class Linearised(NamedTuple):
    """The samples' equations near one θ each. The last four are for the switches with a jump.

    Attributes:
        sums, slopes: Σ s and Σ ∂s/∂θ at fixed H; reps by k, and reps by k by k.
        likelihood: The log likelihood up to a constant, if there is one.
        heights, steps: h and H; switches by reps by n.
        gradients, jumps: ∂h/∂θ and J; switches by k by reps by n.
    """

    sums: Floats
    slopes: Floats
    likelihood: Floats
    heights: Floats
    steps: Floats
    gradients: Floats
    jumps: Floats


class Sums:
    """`jumping` lists the switches at which s has a jump; the others are kinks.

    The data are held as `columns`, by reps by n: the parts of the equations that hold no unknown,
    which are computed once for all of a solver's steps. `reaches` has the size of each switch's h.
    """

    def __init__(self, row: Row, jumping: Sequence[int], reaches: Floats) -> None:
        system, self.jumping = row.system, list(jumping)
        self.has_kinks, self._reaches = len(jumping) < len(row.switches), reaches[self.jumping]
        self.k, self._variables, self._unknowns = system.k, list(row.laws), system.unknowns
        self._columns: dict[sp.Expr, sp.Symbol] = {}
        order = [*jumping, *(i for i in range(len(row.switches)) if i not in jumping)]
        steps = [sp.Dummy(real=True) for _ in order]
        scores = sp.zeros(self.k, 1)
        for states, parts in system.switched.parts.items():
            weight = _product(steps, tuple(states[i] for i in order))
            scores += sp.Matrix([_times(weight, self._in_columns(row.at_tau(e))) for e in parts])
        switches = [self._in_columns(row.switches[i]) for i in order]
        slopes = scores.jacobian(self._unknowns)
        self.has_likelihood = system.log_density is not None
        likelihood = self._in_columns(system.in_variables(self._varying(system.log_density)))

        summed = [*scores, *slopes, likelihood]
        distinct = [each for each in dict.fromkeys(summed) if each != 0]
        self._count = len(distinct)
        self._places = [distinct.index(each) if each != 0 else -1 for each in summed]
        count = len(jumping)
        gradients = [h.diff(unknown) for h in switches[:count] for unknown in self._unknowns]
        jumps = [s.subs(H, 1) - s.subs(H, 0) for H in steps[:count] for s in scores]
        self.entries = np.argwhere(np.reshape([e != 0 for e in slopes], slopes.shape))

        arguments = [*self._columns.values(), *self._unknowns]
        self._data = vectorised_list(list(self._columns), self._variables)
        self._heights = vectorised_list(switches, arguments)
        self._all = vectorised_list([*distinct, *gradients, *jumps], [*arguments, *steps])
        by_row = [*scores, *(slopes[a, j] for a, j in self.entries)]
        self._by_row = vectorised_list(by_row, [*arguments, *steps])

    def _varying(self, log_density: sp.Expr | None) -> sp.Expr:
        terms = sp.Add.make_args(log_density or sp.S.Zero)
        return sp.Add(*(term for term in terms if term.has(*self._unknowns)))

    def _in_columns(self, node: sp.Basic) -> sp.Basic:
        """With a symbol for each largest part that holds data and no unknown."""
        if not node.has(*self._variables):
            return node
        if isinstance(node, sp.Expr) and not node.has(*self._unknowns):
            number, rest = node.as_coeff_Mul()
            return number * self._columns.setdefault(rest, sp.Dummy(real=True))
        parts = node.args
        if isinstance(node, sp.Add | sp.Mul):
            known, rest = node.as_independent(*self._unknowns, as_Add=node.is_Add)
            parts = (known, *node.make_args(rest))
        return node.func(*map(self._in_columns, parts))

    def columns(self, values: Values) -> Floats:
        return self._data(*(values[v] for v in self._variables))

    def by_row(self, columns: Floats, theta: Floats) -> tuple[Floats, Floats]:
        """Each row's s, and those `entries` of its ∂s/∂θ that are not zero, at one θ."""
        found = self._by_row(*columns, *theta, *(self._heights(*columns, *theta) > 0))
        return found[: self.k], found[self.k :]

    def linearised(
        self, columns: Floats, theta: Floats, fitted: np.ndarray, fractions: Floats
    ) -> Linearised:
        """At `theta`, which is reps by k.

        `fitted` has, as switch × n + row, the rows whose H is in `fractions`; and otherwise −1.
        """
        (_, reps, n), k, count = columns.shape, self.k, len(self.jumping)
        arguments = (*columns, *theta.T[:, :, None])
        heights = self._heights(*arguments)
        # Rows that tie, as at an atom, are set apart, so that they are fitted one at a time.
        heights[:count] += _APART * self._reaches[:, None, None] * np.linspace(-1, 1, n)
        steps = (heights > 0).astype(float)
        r, place = np.nonzero(fitted >= 0)
        switch, row = np.divmod(fitted[r, place], n)
        steps[switch, r, row] = fractions[r, place]
        found = self._all(*arguments, *steps)
        totals = np.vstack([found[: self._count].sum(axis=2), np.zeros(reps)])[self._places].T
        totals[np.isnan(heights.sum(axis=(0, 2)))] = np.nan
        sums, slopes = totals[:, :k].copy(), totals[:, k:-1].copy().reshape(reps, k, k)
        gradients, jumps = found[self._count :].reshape(2, count, k, reps, n)
        return Linearised(
            sums, slopes, totals[:, -1].copy(), heights[:count], steps[:count], gradients, jumps
        )


def _product(steps: Sequence[sp.Symbol], states: States) -> sp.Expr:
    pairs = zip(steps, states, strict=True)
    return sp.Mul(*(H if state == ABOVE else 1 - H for H, state in pairs if state != ABSENT))


def _times(weight: sp.Expr, part: sp.Expr) -> sp.Expr:
    """A part such as log(y − a) has no value on the side of its switch where it is absent."""
    is_total = not part.has(sp.log) and all(
        power.exp.is_Integer and (power.exp > 0 or power.base.is_Atom)
        for power in part.atoms(sp.Pow)
    )
    if is_total or weight == 1:
        return weight * part
    return sp.Piecewise((weight * part, weight > 0), (0, True))
