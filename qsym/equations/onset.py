"""The sample sizes below which a system's estimator may not yet follow its expansion."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from qsym.core.errors import ConditionError
from qsym.core.rounding import about
from qsym.core.symbols import Floats
from qsym.equations.moments import in_chunks
from qsym.equations.points import typical_rows
from qsym.equations.population import SystemPopulation
from qsym.equations.surfaces import Surface, quantile
from qsym.lattice.echoes import FADED, HIGHEST, TRUE_LATTICE, decays_of

NOISY_JACOBIAN = "the sample Jacobian is mostly noise"

_ROWS = 4000
_SIZES = np.geomspace(1, 1e8, 49)


@lru_cache(maxsize=4)
def onsets(population: SystemPopulation) -> list[tuple[float, str]]:
    """For each cause, the n at which its effect starts to fade, and its words."""
    try:
        m1 = population.total("m1")
    except ConditionError:
        return []
    found = [(_jacobian_noise(population), NOISY_JACOBIAN)]
    surfaces = population.surfaces
    if surfaces.all or surfaces.moments.rule.steep:
        found.append((_echo(population), "the scores lie almost on a lattice"))
    return found + [each for s in surfaces.all for each in _nearby_kinks(population, s, m1)]


def cautions(population: SystemPopulation, n: int) -> list[str]:
    """Why the expansion may be of no use at this n."""
    surfaces, early = population.surfaces, (each for each in onsets(population) if n < each[0])
    found = [f"{words}, up to about n = {about(size)}" for size, words in early]
    if not all(map(surfaces.turns_one_way, surfaces.jumping)):
        found.append(
            "samples have several near roots, b is for a choice that favours no side, and n times "
            "the bias may near it as slowly as n^(-1/4)"
        )
    return found


def _jacobian_noise(population: SystemPopulation) -> float:
    """The n up to which v = tr (G⁻¹∂s)²/k − 1, without deltas, has a mean above n.

    A steep score acts as a step until then. Rows too rare to be met at that n count for less.
    """
    row, theta, inverse = population.row, population.root, np.linalg.inv(population.jacobian)
    means = np.zeros(_SIZES.size)
    for points in in_chunks(population.surfaces.moments.rule.whole):
        slopes = row.regular(1, points.values, theta, row.sides(points.values, theta))
        scaled = np.tensordot(inverse, row.in_full(np.nan_to_num(slopes), [1]), 1)
        with np.errstate(all="ignore"):
            squares = np.nan_to_num(np.einsum("abn,ban->n", scaled, scaled)) / len(inverse) - 1
        means += np.minimum(squares, (10 * _SIZES[:, None]) ** 2) @ points.weights
    return float(np.max(_SIZES[means > _SIZES], initial=0))


def _echo(population: SystemPopulation) -> float:
    """Where |E exp(iθs)|ⁿ has fallen to a third, for each equation and each influence."""
    row = population.row
    scores = row.score(typical_rows(row.laws, _ROWS), population.root)
    masses = np.full(_ROWS, 1 / _ROWS)
    both = np.vstack([scores, np.linalg.solve(population.jacobian, scores)])
    decays = [each for values in both for each in decays_of(values, masses, HIGHEST / FADED)]
    return 1 / min((each for each in decays if each > TRUE_LATTICE), default=np.inf)


def _nearby_kinks(
    population: SystemPopulation, surface: Surface, m1: Floats
) -> Iterator[tuple[float, str]]:
    """Where a surface's standard deviation, √(∇h′ m1 ∇h/n), is its distance from a kink."""
    surfaces, row, points = population.surfaces, population.row, surface.points
    if row.pivot is None:
        return
    law, h = row.laws[row.pivot], row.switches[surface.switch]
    moved = {**points.values, row.pivot: points.values[row.pivot] + 1e-6 * float(law.scale)}
    variance = np.einsum("an,ab,bn->n", surface.gradients, m1, surface.gradients)
    for g, _, cause in surfaces.boundaries(surface):
        if not surfaces.lies_on(surface, g):
            here, there = (row.function(h, g)(v, population.root) for v in (points.values, moved))
            with np.errstate(all="ignore"):
                distance = here[1] * (there[0] - here[0]) / (there[1] - here[1])
                sizes = np.nan_to_num(variance / distance**2, posinf=0)
            words = f"near {surfaces.named(surface)}, {cause}, within the estimator's spread"
            yield quantile(sizes, points.weights, 0.5), words
