"""Writes a formula's atoms (f, f1, E(psi**2), ...) in terms of the stated error law."""

from dataclasses import dataclass, field

import sympy as sp
from sympy.core.function import AppliedUndef

from qsym.delta import psi_symbol, regular_pieces
from qsym.design import Design
from qsym.display import Equation, tidy
from qsym.laws.mixture import MixtureShape
from qsym.laws.typed import QuantileShape
from qsym.pieces import Pieces
from qsym.symbols import E, P, Phi_inv, U, density_symbol, named, normal_pdf

ROOT = named("z_tau")

_SHORT = 45  # operations in an expression that still reads well inside a formula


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


def plain_definitions(design: Design, atoms: list[sp.Expr]) -> Rewriting:
    """The atoms stay as they are, each defined by the law's density. This needs no algebra."""
    densities, unit = _densities(design), design.error.scale
    if densities is None:
        return Rewriting()
    if densities[0].has(P) or isinstance(design.error.shape, QuantileShape):
        if design.score.level is None:
            return Rewriting()
        values = [d.subs(P, design.score.level) for d in densities]
        return Rewriting({}, [Equation(density_symbol(j), v) for j, v in enumerate(values)])
    definitions = []
    for atom in (a for a in atoms if not isinstance(a, E)):
        order = _order(atom)
        point = ROOT + (atom.args[0] / unit if atom.args else 0)
        derivative = sp.Function("pdf" + "'" * order)(point)
        definitions.append(Equation(atom, derivative / unit ** (order + 1)))
    definitions.append(
        Equation(
            sp.Function("pdf")(U), _with_normal_names(densities[0]), "the standard law's density"
        )
    )
    return Rewriting({}, [*definitions, _named_root(design)])


def _order(atom: sp.Expr) -> int:
    return int(atom.name[1:] or 0)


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
        values = [sp.factor(d.subs(P, level)) for d in densities]
        return [rewriting(values, [])] if sp.count_ops(values) <= 2 * _SHORT else []
    density, found = densities[0], []
    slope = sp.factor(sp.expand_log(sp.log(density), force=True).diff(U))
    ratios = [sp.S.One, slope, sp.factor(slope.diff(U) + slope**2)]
    if sp.count_ops(ratios[2]) > _SHORT:
        return []
    height = named("phi_tau" if density == normal_pdf(U) else "pdf_tau")
    values = [ratio.subs(U, ROOT) * height for ratio in ratios]
    found.append(
        rewriting(
            values,
            [
                Equation(
                    height,
                    _with_normal_names(density.subs(U, ROOT)),
                    "the standard law's density there",
                ),
                _named_root(design),
            ],
        )
    )
    quantile = shape.quantile_formula(level)
    if quantile is not None and not quantile.has(Phi_inv, sp.cot, sp.tan):
        values = [
            sp.factor(sp.powdenest((r * density).subs(U, quantile), force=True)) for r in ratios
        ]
        found.insert(0, rewriting(values, []))
    return found


def integral_definitions(design: Design, atoms: list[sp.Expr]) -> list[Equation]:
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
    density, (low, high) = shape.density.parts[0], shape.support
    below: dict[int, sp.Expr] = {}

    def partial_moment(order: int, point: sp.Expr) -> sp.Expr:
        if point in (low, high):
            return sp.S.Zero if point == low else shape.moment_formula(order) if order else sp.S.One
        if order not in below:
            antiderivative = sp.integrate(U**order * density, U, meijerg=False, conds="none")
            below[order] = _with_normal_names(antiderivative) - sp.limit(
                antiderivative, U, low, "+"
            )
        return below[order].subs(U, point)

    def mean(function: Pieces) -> sp.Expr:
        edges = [low, *(ROOT + at / unit for at in function.breaks), high]
        total = sp.Add(
            *(
                weight * (partial_moment(order, edges[i + 1]) - partial_moment(order, edges[i]))
                for i, part in enumerate(function.parts)
                for (order,), weight in sp.Poly(part.subs(U, unit * (U - ROOT)), U).terms()
            )
        )
        return tidy(total, total.atoms(sp.Function))

    values = {sp.S.Zero: mean(score.psi)}
    values |= {a: mean(regular_pieces(score, a.args[0])) for a in atoms if isinstance(a, E)}
    if sp.Tuple(*values.values()).has(
        sp.Integral, sp.Limit, sp.nan, sp.zoo, sp.oo, -sp.oo, sp.I, sp.Piecewise
    ):
        return []
    return [Equation(a, v, "" if a else "the equation of the shift") for a, v in values.items()]


def _with_normal_names(expression: sp.Expr) -> sp.Expr:
    """erf as Phi, and the normal density as phi."""
    names = {
        e: 2 * sp.Function("Phi")(sp.expand(sp.sqrt(2) * e.args[0])) - 1
        for e in expression.atoms(sp.erf)
    }
    if expression.has(1 / sp.sqrt(sp.pi)):
        for power in expression.atoms(sp.exp):
            base, exponent = sp.factor(-2 * power.args[0]).as_base_exp()
            if exponent == 2:
                names[power] = sp.sqrt(2 * sp.pi) * sp.Function("phi")(base)
    return expression.xreplace(names)
