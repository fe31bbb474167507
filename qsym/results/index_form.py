"""A design's results in index notation, which stays short however long the written-out form is.

Where the error's part of each moment factors out, each network is a coefficient in the error's
atoms times a contraction of the regressors' moments. With s the scale and d the score's degree,
G = E[z x′ s^(d − 1)] and w = G⁻¹ z, and a moment with i factors w and j factors x has s^(d i − j).
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cache

import numpy as np
import sympy as sp

from qsym.core.display import Equation
from qsym.core.symbols import E, Floats, named
from qsym.expansion.networks import FREE, SUMMED, contracted, networks, slots
from qsym.lattice.kinds import Lattice, lattice_of
from qsym.lattice.positions import Position
from qsym.lattice.terms import lattice_term
from qsym.model.design import Design
from qsym.moments.population import Population
from qsym.results.quantities import require_expansion

LEGEND = "a and b number the coefficients; repeated indices are summed; m2 is made symmetric."

_SCALE = sp.Function("s")(named("x"))
_INDEX_OF_W = {named(f"w^{index}"): index for index in FREE + SUMMED}
_INDEX_OF_X = {named(f"x_{index}"): index for index in FREE + SUMMED}

# A coefficient for each contraction.
IndexForm = dict[sp.Expr, sp.Expr]


def index_form(population: Population, quantity: str) -> IndexForm | None:
    """None where the design has no such form. Raises where the quantity does not exist."""
    design = population.design
    if design.k == 1 or design.shares_error or design.regressors.rows:
        return None
    if quantity == "b" and design.regressors.has_feedback:
        return None
    if quantity != "m1":
        require_expansion(population, quantity)
    form: IndexForm = defaultdict(int)
    if quantity == "m2" and lattice_of(design) is Lattice.LINE:
        if population.method.convention != "wang":
            form |= _line_term(population)
    elif lattice_term(population, quantity) is not None:
        return None
    jacobian = population.error_factor((1,))
    for network, weight in networks(quantity).items():
        labels, edges = network.symmetrised([slots(moment) for moment in network.moments])
        contraction = contracted([_scale_power(design, *label) for label in labels], edges)
        factors = sp.prod(population.factor(moment) for moment in network.moments)
        form[contraction] += weight * factors / jacobian ** len(network.edges)
    return form


def _scale_power(design: Design, z_count: int, x_count: int) -> sp.Expr:
    if design.scale == 1:
        return sp.S.One
    return _SCALE ** ((design.score.degree or 0) * z_count - x_count)


def _line_term(population: Population) -> IndexForm:
    """−B₂ G⁻¹ P G⁻¹, since det(x₁, x₂)²/det G = (x₁′w₁)(x₂′w₂) − (x₁′w₂)²."""
    weight = sp.bernoulli(2, Position().a) / (2 * population.error_factor((1,)) ** 2)
    scale = _scale_power(population.design, 2, 1)

    def third(first: str, second: str, lower: str) -> sp.Expr:
        return E(named(f"w^{first}") * named(f"w^{second}") * named(f"x_{lower}") * scale)

    return {third(*"acc") * third(*"bdd"): -weight, third(*"acd") * third(*"bdc"): weight}


def index_definitions(design: Design) -> list[Equation]:
    z = "z" if design.has_instruments else "x"
    jacobian = E(named(f"{z}_a") * named("x_b") * _scale_power(design, 1, 1))
    found = [Equation(named("G_ab"), jacobian, f"and w is the inverse of G times {z}")]
    return found if design.scale == 1 else [*found, Equation(_SCALE, design.scale, "the scale")]


def diagonal(form: IndexForm, design: Design, number: Callable[[sp.Expr], float]) -> Floats:
    """Its value for each coefficient of a design with numbers, by carrying out the sums."""

    @cache
    def mean(product: sp.Expr) -> float:
        return float(design.regressors.expect(product.xreplace({_SCALE: design.scale})))

    @cache
    def moments(z_count: int, x_count: int, factor: sp.Expr) -> Floats:
        found = np.empty((design.k,) * (z_count + x_count))
        for index in np.ndindex(found.shape):
            z = [design.instruments[i] for i in index[:z_count]]
            found[index] = mean(sp.Mul(factor, *z, *(design.columns[i] for i in index[z_count:])))
        return found

    inverse = np.linalg.inv(moments(1, 1, _scale_power(design, 1, 1)))
    total = np.zeros(design.k)
    for contraction, coefficient in form.items():
        tensors, letters = [], []
        for atom in sp.Mul.make_args(contraction):
            w = {symbol: index for symbol, index in _INDEX_OF_W.items() if atom.has(symbol)}
            x = {symbol: index for symbol, index in _INDEX_OF_X.items() if atom.has(symbol)}
            tensor = moments(len(w), len(x), atom.args[0] / sp.prod(w | x))
            for axis in range(len(w)):
                tensor = np.moveaxis(np.tensordot(inverse, tensor, (1, axis)), 0, axis)
            tensors.append(tensor)
            letters.append("".join((w | x).values()).replace("b", "a"))
        summed = np.einsum(f"{','.join(letters)}->a", *tensors, optimize=True)
        total += number(coefficient) * summed
    return total
