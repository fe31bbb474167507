"""Finds the combinations c′s of the equations that move in whole steps, and how much they matter.

Such a combination does not vary with any continuous variable, except where a switch turns. Its
lattice term is of relative order n^(−r/2), with r the number of rows with c′J ≠ 0 that every
solution puts on a surface: the number of eigenvalues of G⁻¹E[δ J ∇h′; c′J ≠ 0] that are one.
"""

from math import inf

import numpy as np

from qsym.core.symbols import Floats
from qsym.equations.points import ROUGH, Points
from qsym.equations.rule import Rule
from qsym.equations.surfaces import Surfaces

_STEP = 1e-8  # of a variable's spread
_FLAT = 1e-7
_NO_JUMP = 1e-2  # of a standard deviation


def ones_and_zeros(matrix: Floats) -> tuple[int, int]:
    """How many of its eigenvalues are one, and how many zero."""
    values = np.linalg.eigvals(matrix)
    return int(np.sum(np.abs(values - 1) < 1e-3)), int(np.sum(np.abs(values) < 1e-3))


def least_order(surfaces: Surfaces, counts: int) -> float:
    """A lower bound on r, for the combinations other than the `counts` whose terms are known."""
    if not surfaces.jumping:
        return inf
    points = Rule(surfaces.row, surfaces.theta, ROUGH).whole
    discrete = _discrete_combinations(surfaces, points)
    steps = [discrete @ each.jumps for each in surfaces.jumping]
    weighted = [j * np.sqrt(s.points.weights) for j, s in zip(steps, surfaces.jumping, strict=True)]
    rank = np.linalg.matrix_rank(np.hstack(weighted), tol=_NO_JUMP) if discrete.size else 0
    if rank <= counts:
        return inf
    part = np.zeros_like(surfaces.inverse)
    for each, step in zip(surfaces.jumping, steps, strict=True):
        weights = each.points.weights * (np.linalg.norm(step, axis=0) > _NO_JUMP)
        part += each.density * (each.jumps * weights) @ each.gradients.T
    fitted = ones_and_zeros(part)[0]
    if rank == 1:
        return fitted or inf
    # A quantile's r = 1 needs rows with c′J = 0. Their random number evens out the term of b.
    return 2 if fitted > 1 and _is_quantile(surfaces, points, discrete) else 1


def _discrete_combinations(surfaces: Surfaces, points: Points) -> Floats:
    """One in each row, as weights on G⁻¹s. They are uncorrelated, with unit variance."""
    row, theta = surfaces.row, surfaces.theta
    sides = row.sides(points.values, theta)

    def influence(values: dict) -> Floats:
        return np.nan_to_num(surfaces.inverse @ row.score(values, theta, sides))

    here, units = influence(dict(points.values)), np.diag(1 / surfaces.spread.clip(1e-300))
    sizes, directions = np.linalg.eigh(units @ (here * points.weights) @ here.T @ units)
    kept = sizes > 1e-13 * sizes[-1]
    whitening = (directions[:, kept] / np.sqrt(sizes[kept])).T @ units
    squares = np.zeros((len(whitening),) * 2)
    for variable in row.continuous:
        law = row.laws[variable]
        moved = points.values[variable] + _STEP * float(law.scale) * law.shape.spread
        slopes = whitening @ (influence({**points.values, variable: moved}) - here) / _STEP
        slopes /= 1 + np.linalg.norm(slopes, axis=0)  # a rare row crosses a step in the data
        squares += (slopes * points.weights) @ slopes.T
    sizes, directions = np.linalg.eigh(squares)
    return directions[:, sizes < _FLAT].T @ whitening


def _is_quantile(surfaces: Surfaces, points: Points, discrete: Floats) -> bool:
    """Whether there is one step, and each combination is c′J (H − p), with p the mean of H."""
    row, theta, switch = surfaces.row, surfaces.theta, surfaces.jumping[0].switch
    step = row.sides(points.values, theta)[switch]
    quantile = row.jump(switch, points.values, theta) * (step - step @ points.weights)
    gaps = discrete @ surfaces.inverse @ (row.score(points.values, theta) - quantile)
    return len(surfaces.jumping) == 1 and bool((np.abs(gaps) @ points.weights < 1e-4).all())
