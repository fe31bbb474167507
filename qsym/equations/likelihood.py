"""The log density of a law, as a function of y and of the parameters that are estimated.

Whatever turns on the parameters (the order of the breaks, the sign of a factor) is read off at
their true values, or at example values where they have none.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import sympy as sp

from qsym.algebra.assumptions import (
    Values,
    example_values,
    holds,
    in_typed_order,
    meeting,
    positive,
)
from qsym.algebra.pieces import Pieces, inside, split, split_at
from qsym.algebra.tidying import tidy
from qsym.core.bounded import attempt
from qsym.core.errors import InputError, naming, quoted, suggestion
from qsym.core.symbols import DIGITS, HALF, P, U, named, real_number
from qsym.equations.normaliser import nearby, normaliser
from qsym.equations.system import Likelihood, Unknown, Y
from qsym.laws.discrete import DiscreteShape, SymbolicPoisson, mass_conditions
from qsym.laws.mixture import MixtureShape
from qsym.laws.reading import Formula, read_law, typed_formula
from qsym.laws.shape import Law, one_sided

_MOST_ATOMS = 30  # of a discrete law that has no formula for its probabilities
_MOST_OPERATIONS = 25  # of a quantile function that is to be inverted
_IRREGULAR = (
    "with a parameter that is estimated. The estimate then lies at an observation and does not "
    "solve the likelihood equations, so the expansion does not apply"
)


def read_likelihood(
    error: Any, unknowns: Sequence[Unknown], values: Mapping[str, sp.Expr]
) -> Likelihood:
    """`values` has numbers for the law's parameters; those of the unknowns are not put in.

    >>> rate = Unknown("rate", real=True)
    >>> read_likelihood("pdf: exp(-rate*u) on (0, inf)", [rate], {}).log_density
    -y*rate + log(rate)
    """
    estimated = {named(unknown.name): unknown for unknown in unknowns}
    known = {name: value for name, value in values.items() if named(name) not in estimated}
    given = {named(name): value for name, value in values.items() if name not in known}
    source = typed_formula(error, known, "the error") or read_law(error, known, "the error")
    with naming(f"the law {quoted(source.text if isinstance(source, Law) else error)}"):
        if isinstance(source, Law):
            density, assumes = _of_law(source, list(estimated), given)
        else:
            density, assumes = _of_formula(source, list(estimated), given, error)
    parts = [_logarithm(part, _at(density, inside(*ends))) for *ends, part in density.spans()]
    log_density = density.with_parts(parts).expression().xreplace({U: Y, **estimated})
    support = density.edges[0], density.edges[-1]
    return Likelihood(log_density, tuple(unknowns), support, density.example, tuple(assumes))


def _check_names(estimated: list[sp.Symbol], parameters: set[sp.Symbol]) -> None:
    for symbol in estimated:
        if symbol not in parameters:
            hint = suggestion(symbol.name, map(str, parameters))
            raise InputError(f"it has no parameter {symbol}{hint}")


def _of_law(law: Law, estimated: list[sp.Symbol], given: Values) -> tuple[Pieces, list[sp.Basic]]:
    _check_names(estimated, law.parameters)
    shape, assumes = law.shape, [*law.assumes, *mass_conditions(law.shape)]
    free = in_typed_order(law.parameters - set(given), law.text)
    open_ones = [each for each in (a.xreplace(given) for a in assumes) if each.free_symbols]
    example = meeting(open_ones, example_values(free)) | given
    # The order in which a mixture's breaks were assumed to lie is found anew below.
    order = shape.density.assumes if isinstance(shape, MixtureShape) and shape.density else ()
    assumes = [each for each in assumes if each not in order]
    if failed := [each for each in assumes if not holds(each, example)]:
        raise InputError(f"its parameters must satisfy {failed[0]}")
    if isinstance(shape, DiscreteShape | SymbolicPoisson):
        mass = _mass(law, shape, estimated)
        return Pieces(U, shape.support, (mass,), example=example), assumes
    density = _regular(_density(law), -sp.oo, sp.oo, estimated, example)
    return density, [*assumes, *density.assumes]


def _mass(law: Law, shape: DiscreteShape | SymbolicPoisson, estimated: list[sp.Symbol]) -> sp.Expr:
    if sp.Tuple(law.loc, law.scale).has(*estimated):
        raise InputError(f"its values move {_IRREGULAR}")
    if shape.mass is not None:
        return shape.mass.xreplace({U: (U - law.loc) / law.scale})
    assert isinstance(shape, DiscreteShape)
    if len(shape.atoms) > _MOST_ATOMS:
        raise InputError(f"a likelihood of this kind may have at most {_MOST_ATOMS} values")
    points = [law.loc + law.scale * value for value in shape.atoms]

    def is_at(point: sp.Expr) -> sp.Expr:
        """The polynomial that is 1 at this value and 0 at the others."""
        return sp.prod((U - other) / (point - other) for other in points if other != point)

    return sp.prod(p ** is_at(x) for x, p in zip(points, shape.atoms.values(), strict=True))


def _density(law: Law) -> sp.Expr:
    """On the whole line."""
    shape = law.shape
    if isinstance(shape, MixtureShape):
        standard = sp.Add(*(weight * _density(part) for weight, part in shape.parts))
    elif shape.density is None:
        raise InputError("maximum likelihood needs a density, and it gives none")
    else:
        low, high = shape.support
        cases = [(0, low > U), (shape.density.expression(), high > U), (0, True)]
        standard = sp.Piecewise(*cases)
    return standard.xreplace({U: (U - law.loc) / law.scale}) / law.scale


def _of_formula(
    formula: Formula, estimated: list[sp.Symbol], given: Values, text: str
) -> tuple[Pieces, list[sp.Basic]]:
    kind, function, low, high = formula
    parameters = sp.Tuple(function, low, high).free_symbols - {U, P}
    _check_names(estimated, parameters)
    if kind == "quantile":
        example = example_values(in_typed_order(parameters, text)) | given
        function, low, high = _inverted(function, example)
    else:
        typed, start, end = (each.xreplace(given) for each in (function, low, high))
        example = split(typed, U, start, end, text).example | given
    if kind != "pdf":
        slope = split_at(function, U, low, high, example).diff()
        # As a difference of two terms, a density would lose its digits in the tails.
        function = slope.with_parts(
            [tidy(p, []) if p.is_Add else p for p in slope.parts]
        ).expression()
    density = _regular(function, low, high, estimated, example)
    total, needs = sp.S.One, list[sp.Basic]()
    if kind == "pdf":
        total, needs, example = normaliser(density, estimated, parameters - set(given))
    signs = [positive(s * sp.sign(example[s])) for s in sp.ordered(parameters) if example[s]]
    density = replace(density, parts=tuple(part / total for part in density.parts), example=example)
    return density, [*signs, *density.assumes, *needs]


def _inverted(quantile: sp.Expr, example: Values) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """The distribution function of a quantile function, and its support."""
    signed = {s: sp.sign(v) * sp.Dummy(positive=True) for s, v in example.items() if v}
    back = {abs(dummy): sp.sign(example[s]) * s for s, dummy in signed.items()}

    def invert() -> tuple[sp.Expr, sp.Expr, sp.Expr]:
        function, level = quantile.xreplace(signed), HALF - sp.Rational(1, 7)
        point = {U: quantile.xreplace(example | {P: level}), **example}
        found = sp.solve(function - U, P, check=False, simplify=False)
        (cdf,) = (
            each
            for each in (root.xreplace(back) for root in found)
            if abs((real_number(each.xreplace(point)) or 0) - level) < 1e-12
        )
        low, high = (sp.limit(function, P, *end).xreplace(back) for end in ((0, "+"), (1, "-")))
        return cdf, low, high

    is_small = sp.count_ops(quantile) <= _MOST_OPERATIONS and not quantile.has(sp.Piecewise)
    found = attempt(invert) if is_small else None
    if found is None or found[0].has(sp.LambertW):
        raise InputError(
            "maximum likelihood needs the density as a formula, and this quantile function could "
            "not be inverted; type the law with 'pdf:' or 'cdf:'"
        )
    return found


def _at(density: Pieces, point: sp.Expr) -> Values:
    return density.example | {U: density.typical(point)}


def _regular(
    function: sp.Expr, low: sp.Expr, high: sp.Expr, estimated: list[sp.Symbol], example: Values
) -> Pieces:
    """The pieces on the support. Raises InputError if an end or a jump moves with an unknown."""
    pieces = split_at(function, U, low, high, example)
    others = nearby(example, estimated, 1e-6)
    for values in others:
        if split_at(function, U, low, high, values).edges != pieces.edges:
            raise InputError(
                f"its pieces change at the true values, so an end of the support or a break "
                f"appears or moves {_IRREGULAR}"
            )
    spans = [
        (a, b, part if _sign(part, _at(pieces, inside(a, b))) > 0 else 0)
        for a, b, part in pieces.spans()
    ]
    parts = [0, *(part for _, _, part in spans), 0]
    for edge, (left, right) in zip(pieces.edges, pairwise(parts), strict=True):
        if not edge.has(*estimated) or left == right == 0:
            continue
        sides = [_sides(pieces, edge, values) for values in (example, *others)]
        if 0 in (left, right) or any(0 in each for each in sides):
            raise InputError(f"its support ends at {edge}, which moves {_IRREGULAR}")
        if any(None in each or abs(each[0] / each[1] - 1) > 1e-12 for each in sides):
            raise InputError(
                f"its density has a jump or a pole at {edge}, which moves {_IRREGULAR}"
            )
    kept = [span for span in spans if span[2] != 0]
    if not kept:
        raise InputError("its density is nowhere positive at the parameters' values")
    # A gap in the support holds no data, so its neighbour's formula may stand there.
    edges = (*(span[0] for span in kept), kept[-1][1])
    return replace(pieces, edges=edges, parts=tuple(span[2] for span in kept))


def _sides(pieces: Pieces, edge: sp.Expr, values: Values) -> list[Any]:
    numbers = Pieces(
        U, *(sp.Tuple(*each).xreplace(values).args for each in (pieces.edges, pieces.parts))
    )
    return [one_sided(numbers, edge.xreplace(values), sign) for sign in (-1, 1)]


def _logarithm(factor: sp.Expr, point: Values) -> sp.Expr:
    """log|factor| as a sum. A factor has the sign that it has at the point."""
    base, power = factor.as_base_exp()
    if factor.is_Mul:
        return sp.Add(*(_logarithm(each, point) for each in factor.args))
    if base == sp.E:
        return power
    may_change_sign = power.is_even and base.has(U) and not base.is_positive
    if power != 1 and not (may_change_sign and power > 0):
        return power * _logarithm(base, point)
    return sp.log(-factor if _sign(factor, point) < 0 else factor)


def _sign(expression: sp.Expr, point: Values) -> int:
    """Zero also where it is not real."""
    value = expression.xreplace({s: sp.Float(v, DIGITS) for s, v in point.items()}).evalf()
    return int(sp.sign(value)) if value.is_extended_real else 0
