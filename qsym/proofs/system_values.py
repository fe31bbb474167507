"""A system's lattice terms as a proof states them, and the numbers that its corollary gives."""

import numpy as np
import sympy as sp

from qsym.core.display import Equation
from qsym.core.symbols import HALF, Floats
from qsym.equations.lattice import Count
from qsym.equations.population import SystemPopulation
from qsym.proofs.collecting import times
from qsym.proofs.general import scalar_mean
from qsym.proofs.letters import (
    FRACTION,
    JUMP,
    LATTICE,
    M1,
    MEANS,
    MIDDLE,
    ONE_ROW,
    RESULTS,
    SMOOTH_BIAS,
    TIE,
    TWO_ROWS,
    Letter,
    Mean,
)
from qsym.proofs.system import SystemSetting, Tau, factors, summands
from qsym.results.quantities import Expansion

_ROUNDING = 1e-9


def counts(population: SystemPopulation) -> list[Count]:
    """The counts of rows that give a lattice term."""
    return [count for count in population.lattice.counts if count.fitted in (1, 2)]


def marked(letter: sp.Symbol, count: Count) -> sp.Symbol:
    """With the count's number, if there are several."""
    label = count.position.label
    return Letter(f"{letter.name}_{{{label}}}") if label else letter


def _smooth(quantity: str, setting: SystemSetting) -> sp.Expr:
    if quantity == "b":
        return setting.smooth_bias
    return RESULTS[quantity] - (LATTICE[quantity] if quantity in setting.with_lattice else 0)


def scalar_means(setting: SystemSetting, tau: Tau) -> dict[sp.Expr, float]:
    """For one unknown, the means of the proposition. The engine's are those of g/G."""
    population, expansion = setting.cases[tau]
    jacobian, found = population.jacobian.item(), {}
    for orders in factors(expansion.smooth):
        if orders == (1,):
            found[MEANS[1]] = jacobian
        else:
            scaled = sum(population.moment(each).item() for each in summands(orders))
            kept = population.without_rounding(np.array(scaled), len(orders) - sum(orders))
            found[scalar_mean(orders)] = kept.item() * jacobian ** len(orders)
    return found


def jacobian(population: SystemPopulation) -> Floats:
    scaled = np.abs(population.jacobian) * population.spread
    return np.where(scaled > _ROUNDING * scaled.max(axis=1, keepdims=True), population.jacobian, 0)


def values(setting: SystemSetting, tau: Tau) -> dict[sp.Expr, Floats]:
    """For each unknown: the root, the parts of b, and its entries of m1, m2 and the lattice."""
    population, expansion = setting.cases[tau]
    found: dict[sp.Expr, Floats] = {Letter(r"\beta"): population.root}
    if not setting.is_scalar and "b" in expansion.smooth:
        for network, value in sorted(population.terms("b").items(), reverse=True):
            is_curvature = len(network.moments) > 1
            term = r"-\tfrac{1}{2} \mathrm{E}[W_2[w, w]]" if is_curvature else r"\mathrm{E}[V w]"
            found[Letter(term)] = population.without_rounding(value)
    for quantity in (q for q in RESULTS if q in expansion.smooth):
        found[_smooth(quantity, setting)] = _own_entries(
            population, quantity, expansion.smooth[quantity]
        )
    return found | _lattice_values(population, expansion)


def _own_entries(population: SystemPopulation, quantity: str, matrix: sp.Matrix) -> Floats:
    numbers = np.array(matrix, dtype=float)
    if quantity == "b":
        return population.without_rounding(numbers[:, 0])
    return population.without_rounding(np.diag(numbers), 2)


def _lattice_values(population: SystemPopulation, expansion: Expansion) -> dict[sp.Expr, Floats]:
    """γ, X and P are read off the engine's terms, as their derivatives in ρ."""
    found, every = {}, counts(population)
    centre = {s: v for c in every for s, v in ((c.position.a, HALF), (c.position.tie, 0))}

    def slope(quantity: str, count: Count, order: int) -> Floats:
        matrix = expansion.values[quantity].diff(count.position.a, order).xreplace(centre)
        return _own_entries(population, quantity, matrix)

    for count in every:
        if count.fitted == 1 and "b" in expansion.values:
            found[marked(JUMP, count)] = -slope("b", count, 1)
        if "m2" in expansion.values:
            letter = ONE_ROW if count.fitted == 1 else TWO_ROWS
            found[marked(letter, count)] = -slope("m2", count, count.fitted) / 2
    return found


def one_row(is_scalar: bool) -> dict[str, list[Equation]]:
    """What a count adds if one row lies on its step. See `qsym.equations.lattice`."""
    spread = MIDDLE**2 + times(-sp.Rational(1, 12), 1 + 3 * TIE)
    if is_scalar:
        moved = scalar_mean((0, 1)) / MEANS[1] ** 2 - M1 * MEANS[2] / MEANS[1]
        cross = JUMP * (SMOOTH_BIAS + moved) + M1 * Letter(r"\gamma'")
        both, square = 2 * ONE_ROW, JUMP**2
    else:
        cross = Letter(r"b_0 \gamma^\top") + Letter(r"m_1 \gamma'^\top")
        cross += Mean(Letter(r"w (A \gamma)^\top"))
        both, square = Letter(r"(X + X^\top)"), Letter(r"\gamma \gamma^\top")
    return {
        "b": [Equation(LATTICE["b"], -MIDDLE * JUMP)],
        "m2": [Equation(LATTICE["m2"], spread * square - MIDDLE * both), Equation(ONE_ROW, cross)],
    }


def two_rows() -> list[Equation]:
    """What a count adds if two rows lie on its step. D is the determinant of such a pair."""
    weight = r"D\, \delta \tilde\delta"
    mean = Mean(Letter(rf"\gamma \tilde\gamma^\top {weight}")) / Mean(Letter(weight))
    evenness = FRACTION**2 - FRACTION + sp.Rational(1, 6)
    return [Equation(LATTICE["m2"], -TWO_ROWS * evenness), Equation(TWO_ROWS, mean)]
