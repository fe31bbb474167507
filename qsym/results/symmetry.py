"""What vanishes when the error is symmetric and the score is odd and monotone."""

from dataclasses import dataclass

import sympy as sp
from sympy.core.function import AppliedUndef

from qsym.algebra.assumptions import example_values
from qsym.algebra.pieces import Pieces
from qsym.core.symbols import DENSITY_ORDERS, E, U, density_symbol, real_number
from qsym.expansion.delta import RATIOS, psi_symbol
from qsym.model.design import Design
from qsym.results.closed_forms import error_atoms


@dataclass(frozen=True)
class Symmetry:
    """`centre` is the standard law's centre, which is then the target; None without symmetry."""

    centre: sp.Expr | None = None
    breaks_below: tuple[sp.Expr, ...] = ()

    def applied(self, expression: sp.Expr) -> sp.Expr:
        """With odd means and f′(0) zero, and f⁽ʲ⁾(−c) = (−1)ʲ f⁽ʲ⁾(c)."""
        if self.centre is None:
            return expression
        mirrored = {s: -s for s in (U, psi_symbol(0), psi_symbol(2), RATIOS[1], RATIOS[3])}
        known = {density_symbol(1): sp.S.Zero}
        for atom in error_atoms(expression):
            if isinstance(atom, E):
                if atom.args[0].xreplace(mirrored) == -atom.args[0]:
                    known[atom] = sp.S.Zero
            elif isinstance(atom, AppliedUndef) and atom.args[0] in self.breaks_below:
                known[atom] = (-1) ** DENSITY_ORDERS[atom.name] * atom.func(-atom.args[0])
        return expression.xreplace(known)


def symmetry_of(design: Design) -> Symmetry:
    score, density = design.score, design.error.shape.density
    if score.level is not None or density is None or not score.is_monotone:
        return Symmetry()
    low, high = density.edges[0], density.edges[-1]
    if low.is_infinite != high.is_infinite:
        return Symmetry()
    centre = sp.S.Zero if low.is_infinite else (low + high) / 2
    if not (_is_mirrored(score.psi, sp.S.Zero, -1) and _is_mirrored(density, centre, 1)):
        return Symmetry()
    return Symmetry(centre, score.psi.breaks[: len(score.psi.breaks) // 2])


def _is_mirrored(function: Pieces, centre: sp.Expr, sign: int) -> bool:
    """Whether g(2 centre − u) = sign g(u), for every value of the parameters."""
    pairs = zip(function.breaks, function.breaks[::-1], strict=True)
    if any(sp.expand(first + second - 2 * centre) != 0 for first, second in pairs):
        return False
    # Two analytic functions that agree at values with no simple relation agree everywhere.
    symbols = sp.Tuple(*function.edges, *function.parts).free_symbols - {U}
    values = example_values(sorted(symbols, key=str)) | function.example
    for (low, high, part), other in zip(function.spans(), function.parts[::-1], strict=True):
        if part.has(sp.Integral):
            return False
        if not (low.is_infinite or high.is_infinite):
            point = low + 0.2871 * (high - low)
        elif low.is_infinite:
            point = sp.Float(0.8137) if high.is_infinite else high - 0.8137
        else:
            point = low + 0.8137
        here, there = (
            real_number(g.xreplace({U: at}).xreplace(values))
            for g, at in ((part, point), (other, 2 * centre - point))
        )
        if here is None or there is None or abs(there - sign * here) > 1e-12 * abs(here):
            return False
    return True
