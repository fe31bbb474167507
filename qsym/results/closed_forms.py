"""Writes a formula's atoms (f, f1, E(psi**2), ...) in terms of the stated error law."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import sympy as sp
from sympy.core.function import AppliedUndef

from qsym.algebra.integrals import closed_integral
from qsym.algebra.pieces import Pieces
from qsym.algebra.tidying import tidy
from qsym.core.bounded import expanded_terms, written_length
from qsym.core.display import Equation
from qsym.core.symbols import (
    DENSITY_ORDERS,
    HALF,
    E,
    P,
    Phi_inv,
    U,
    density_symbol,
    named,
    normal_pdf,
)
from qsym.expansion.delta import psi_symbol, regular_pieces
from qsym.laws.family_shape import NamedShape
from qsym.laws.from_formula import QuantileShape
from qsym.laws.mixture import MixtureShape
from qsym.model.design import Design

ROOT = named("z_tau")
PDF = [sp.Function("pdf" + "'" * order) for order in range(4)]  # the standard law's density

_BIG_PHI, _SMALL_PHI = sp.Function("Phi"), sp.Function("phi")
_SHORT = 45  # operations in an expression that still reads well inside a formula
_WORTH_PRINTING = 900  # symbols and operations in all the closed forms of a score's moments
_FACTORED = 400  # operations beyond which factoring is slow, and gives nothing short


@dataclass
class Rewriting:
    """Replacements for the atoms, and the definitions of the symbols that they bring in."""

    replacements: dict[sp.Expr, sp.Expr] = field(default_factory=dict)
    definitions: list[Equation] = field(default_factory=list)


def error_atoms(expression: sp.Basic) -> list[sp.Expr]:
    psi = [psi_symbol(j) for j in range(4)]
    found = {s for s in map(density_symbol, range(3)) if expression.has(s)}
    found |= expression.atoms(AppliedUndef) | {e for e in expression.atoms(E) if e.has(*psi)}
    return sorted(found, key=sp.default_sort_key)


def _densities(design: Design) -> list[sp.Expr] | None:
    """The standard density and two derivatives: in u, or in p for a typed quantile function."""
    shape = design.error.shape
    if isinstance(shape, QuantileShape):
        return [pieces.expression() for pieces in shape.density_derivatives(2)]
    return [shape.density.diff(j).expression() for j in range(3)] if shape.density else None


def _named_root(design: Design) -> Equation:
    level, shape = design.score.level, design.error.shape
    if level is None:
        return Equation(
            ROOT, None, "the shift of the standard law at which the score has mean zero"
        )
    formula = shape.quantile_formula(level)
    if formula is not None:
        return Equation(ROOT, formula)
    integral = sp.Integral(shape.density.expression(), (U, shape.support[0], ROOT))  # type: ignore[union-attr]
    return Equation(integral, level, "defines the quantile of the standard law")


def plain_definitions(design: Design, atoms: list[sp.Expr], centre: sp.Expr | None) -> Rewriting:
    """The atoms stay as they are, each defined by the law's density. This needs no algebra.

    `centre` is the target on the standard law's scale, where symmetry gives it.
    """
    densities, unit, level = _densities(design), design.error.scale, design.score.level
    shape = design.error.shape
    if densities is None or (level is None and isinstance(shape, QuantileShape)):
        return Rewriting()
    if values := _at_level(design, densities):
        return Rewriting(
            {}, [Equation(density_symbol(j), v / unit ** (j + 1)) for j, v in enumerate(values)]
        )
    definitions = []
    for atom in (a for a in atoms if not isinstance(a, E)):
        order = DENSITY_ORDERS[atom.name]
        point = (ROOT if centre is None else centre) + (atom.args[0] / unit if atom.args else 0)
        derivative = PDF[order](point)
        definitions.append(Equation(atom, derivative / unit ** (order + 1)))
    # The target lies inside the support, but another of the score's breaks may not.
    has_other_breaks = any(each.left.args for each in definitions)
    density = _with_normal_names(
        _on_whole_line(shape.density) if has_other_breaks else densities[0]
    )
    definitions.append(Equation(PDF[0](U), density, "the standard law's density"))
    return Rewriting({}, definitions if centre is not None else [*definitions, _named_root(design)])


def _on_whole_line(density: Pieces | None) -> sp.Expr:
    assert density is not None
    edges, parts = density.edges, density.parts
    if not edges[0].is_infinite:
        edges, parts = (-sp.oo, *edges), (sp.S.Zero, *parts)
    if not edges[-1].is_infinite:
        edges, parts = (*edges, sp.oo), (*parts, sp.S.Zero)
    return Pieces(U, edges, parts).expression()


def _at_level(design: Design, densities: list[sp.Expr]) -> list[sp.Expr] | None:
    """f, f1 and f2 of the standard law as cases in the level, where the law's pieces give them."""
    shape, level = design.error.shape, design.score.level
    if isinstance(shape, QuantileShape):
        return [density.subs(P, level) for density in densities]
    if level is None or not isinstance(shape, NamedShape) or shape.density is None:
        return None
    quantile = shape.quantile_formula(level)
    if not isinstance(quantile, sp.Piecewise) or len(quantile.args) != len(shape.density.parts):
        return None
    return [
        sp.Piecewise(
            *(
                (part.subs(U, case.expr), case.cond)
                for part, case in zip(shape.density.diff(j).parts, quantile.args, strict=True)
            )
        )
        for j in range(3)
    ]


def quantile_forms(design: Design) -> list[Rewriting]:
    """For a quantile: f, f1 and f2 in tau alone, and as multiples of the density at a root."""
    densities, shape, level = _densities(design), design.error.shape, design.score.level
    if densities is None or densities[0].has(sp.Piecewise, sp.Integral):
        return []
    if isinstance(shape, MixtureShape):  # a sum of densities does not factor, and trying is slow
        return []

    def rewriting(values: list[sp.Expr], definitions: list[Equation]) -> Rewriting:
        unit = design.error.scale
        return Rewriting(
            {density_symbol(j): v / unit ** (j + 1) for j, v in enumerate(values)}, definitions
        )

    if isinstance(shape, QuantileShape):
        if sp.count_ops(densities) > _FACTORED:
            return []
        values = [sp.factor(d.subs(P, level)) for d in densities]
        return [rewriting(values, [])] if sp.count_ops(values) <= 2 * _SHORT else []
    density = densities[0]
    slope = sp.expand_log(sp.log(density), force=True).diff(U)
    if sp.count_ops(slope) > _SHORT or expanded_terms(slope) > _SHORT:
        return []
    slope = sp.factor(slope)
    ratios = [sp.S.One, slope, sp.factor(slope.diff(U) + slope**2)]
    if sp.count_ops(ratios[2]) > _SHORT:
        return []
    height = named("phi_tau" if density == normal_pdf(U) else "pdf_tau")
    at_root = _with_normal_names(density.subs(U, ROOT))
    definitions = [
        Equation(height, at_root, "the standard law's density there"),
        _named_root(design),
    ]
    found = [rewriting([ratio.subs(U, ROOT) * height for ratio in ratios], definitions)]
    quantile = shape.quantile_formula(level)
    if quantile is not None and not quantile.has(Phi_inv, sp.cot, sp.tan):
        values = [
            sp.factor(sp.powdenest((r * density).subs(U, quantile), force=True)) for r in ratios
        ]
        found.insert(0, rewriting(values, []))
    return found


def integral_definitions(
    design: Design, atoms: list[sp.Expr], centre: sp.Expr | None
) -> list[Equation]:
    """Closed forms of the score's moments, and the equation of the root, for polynomial scores."""
    shape, unit, score = design.error.shape, design.error.scale, design.score
    whole_line = shape.support == (-sp.oo, sp.oo)
    if (
        shape.density is None
        or shape.density.breaks
        or isinstance(shape, MixtureShape)
        or not (whole_line or score.psi.breaks == (0,))
    ):
        return []
    if not all(part.is_polynomial(U) for part in score.psi.parts):
        return []
    functions = {a: regular_pieces(score, a.args[0]) for a in atoms if isinstance(a, E)}
    if centre is None:
        functions = {sp.S.Zero: score.psi} | functions
    if sum(expanded_terms(part) for f in functions.values() for part in f.parts) > _FACTORED:
        return []
    density, (low, high) = shape.density.parts[0], shape.support
    root = ROOT if centre is None else centre

    @cache
    def partial_moment(order: int, point: sp.Expr) -> sp.Expr:
        """NaN where it has no closed form."""
        if point == low:
            return sp.S.Zero
        if point == high:
            found = shape.moment_formula(order) if order else sp.S.One
        else:
            found = _partial_moment(U**order * density, low, point)
        return sp.nan if found is None else found

    definitions = []
    for atom, function in functions.items():
        edges = [low, *(root + at / unit for at in function.breaks), high]
        total = sp.Add(
            *(
                weight * (partial_moment(order, edges[i + 1]) - partial_moment(order, edges[i]))
                for i, part in enumerate(function.parts)
                for (order,), weight in sp.Poly(part.subs(U, unit * (U - root)), U).terms()
            )
        )
        if total.has(sp.nan, sp.zoo, sp.oo, -sp.oo):
            return []
        if centre == 0:
            total = _folded(total, score.psi.breaks[: len(score.psi.breaks) // 2], unit)
        words = "" if atom else "the equation of the shift"
        definitions.append(Equation(atom, tidy(total, total.atoms(sp.Function)), words))
    is_short = written_length(*(equation.right for equation in definitions)) <= _WORTH_PRINTING
    return definitions if is_short else []


def _partial_moment(integrand: sp.Expr, low: sp.Expr, point: sp.Expr) -> sp.Expr | None:
    """The integral from low to the point."""
    weight, power = sp.powsimp(integrand / normal_pdf(U)).as_coeff_exponent(U)
    if power.is_Integer and power >= 0 and not weight.has(U):
        return weight * (_normal_moment(power, point) - _normal_moment(power, low))
    end = sp.Dummy(real=True)
    found = closed_integral(Pieces(U, (low, end), (integrand,)))
    return None if found is None else found[0].subs(end, point)


def _normal_moment(order: int, point: sp.Expr) -> sp.Expr:
    """I_m(z), the integral of u^m φ(u) up to z. By parts, I_m = (m − 1) I_(m−2) − z^(m−1) φ(z)."""
    if point.is_infinite:
        return sp.S.Zero
    if order == 0:
        return HALF if point == 0 else _BIG_PHI(point)
    height = normal_pdf(point) if point == 0 else _SMALL_PHI(point)
    lower = _normal_moment(order - 2, point) if order > 1 else 0
    return (order - 1) * lower - point ** (order - 1) * height


def _folded(expression: sp.Expr, breaks_below: Sequence[sp.Expr], unit: sp.Expr) -> sp.Expr:
    """With Φ(−z) = 1 − Φ(z) and φ(−z) = φ(z)."""
    points = [at / unit for at in breaks_below]
    return expression.xreplace(
        {_BIG_PHI(z): 1 - _BIG_PHI(-z) for z in points}
        | {_SMALL_PHI(z): _SMALL_PHI(-z) for z in points}
    )


def _with_normal_names(expression: sp.Expr) -> sp.Expr:
    """erf as Phi, and the normal density as phi."""
    names = {
        e: 2 * _BIG_PHI(sp.expand(sp.sqrt(2) * e.args[0])) - 1 for e in expression.atoms(sp.erf)
    }
    if expression.has(1 / sp.sqrt(sp.pi)):
        for power in expression.atoms(sp.exp):
            base, exponent = sp.factor(-2 * power.args[0]).as_base_exp()
            if exponent == 2:
                names[power] = sp.sqrt(2 * sp.pi) * _SMALL_PHI(base)
    return expression.xreplace(names)
