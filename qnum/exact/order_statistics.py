"""Exact moments where the estimator is made of order statistics.

That is so with an intercept alone, and with as many distinct rows as coefficients (one binary
regressor): each group is then fitted by its own sample quantile.
"""

from functools import cache

import numpy as np
from scipy import special, stats

from qsym.design import Design
from qsym.errors import ConditionError
from qsym.lattice_kinds import groups, has_fixed_sizes
from qsym.laws.quadrature import panels
from qsym.laws.shape import Shape
from qsym.symbols import Floats
from qsym.target import Target
from qsym.ties import ranks

_STEPS = np.array([1, 2, 3, 4, 5.5, 7, 9, 12, 16, 22, 30, 42, 60, 85, 120, 170])
_NEGLIGIBLE = 1e-20
_MOST_SIZES = 20_000


def _beta_rule(a: int, b: int, edges: Floats, order: int) -> tuple[Floats, Floats]:
    """Logits and weights for Beta(a, b), on panels that also end at `edges`."""
    around = np.log(a / b) + np.sqrt(1 / a + 1 / b) * np.concatenate([-_STEPS, [0], _STEPS])
    edges = np.union1d(around, edges)
    edges = edges[(edges >= max(around.min(), edges[0])) & (np.abs(edges) <= 230)]
    logits, widths = (x.ravel() for x in panels(edges[:-1], edges[1:], order))
    log_density = a * special.log_expit(logits) + b * special.log_expit(-logits)
    weights = widths * np.exp(log_density - log_density.max())
    return logits[weights > 1e-200], weights[weights > 1e-200] / weights.sum()


@cache
def _moments(shape: Shape, centre: float, n: int, taken: tuple[int, ...], order: int) -> Floats:
    """The mean and mean square, about `centre`, of the average of these order statistics."""
    rank = taken[0]
    logits, weights = _beta_rule(rank, n + 1 - rank, shape.quadrature.edges, order)
    values = shape.at_logit(logits) - centre
    with np.errstate(over="ignore", invalid="ignore"):
        own = np.array([weights @ values, weights @ values**2])
        if len(taken) == 1:
            return own
        above = _moments(shape, centre, n, taken[1:], order)
        # Given U(r), the next is U(r) + (1 − U(r)) B, with B ~ Beta(1, n − r).
        live = weights * (1 + values**2) > _NEGLIGIBLE
        gaps, chances = _beta_rule(1, n - rank, np.empty(0), order)
        gaps, chances = gaps[chances > _NEGLIGIBLE], chances[chances > _NEGLIGIBLE]
        log_tail = special.log_expit(-logits[live, None]) + special.log_expit(-gaps)
        following = shape.at_logit(np.log(-np.expm1(log_tail)) - log_tail) - centre
        cross = (weights * values)[live] @ following @ chances
        return np.array([(own[0] + above[0]) / 2, (own[1] + above[1] + 2 * cross) / 4])


def _sizes(design: Design, n: int) -> tuple[np.ndarray, Floats]:
    """The likely group sizes, one row each, and their probabilities given no group is empty."""
    shares = [group.share for group in groups(design)]
    if has_fixed_sizes(design):
        return np.array([[int(share * n) for share in shares]]), np.ones(1)
    if design.k > 2 or (design.k == 2 and sum(shares) != 1):
        raise ConditionError("exact moments cover at most two groups of random size")
    law = stats.binom(n, float(shares[0]))
    low, high = law.mean() + np.array([-1, 1]) * (9 * law.std() + 30)
    first = np.arange(max(int(low), 1), min(int(high), n + 1 - design.k) + 1)
    first = first[law.pmf(first) > _NEGLIGIBLE]
    if not 0 < first.size <= _MOST_SIZES:
        raise ConditionError("there are too many group sizes to sum over")
    return np.column_stack([first, n - first])[:, : design.k], law.pmf(first) / law.pmf(first).sum()


def group_moments(target: Target, n: int, rank: int | None, order: int) -> tuple[Floats, Floats]:
    design, level = target.design, target.score.level
    sizes, chances = _sizes(design, n)

    def of_size(size: int) -> Floats:
        taken = (rank,) if rank else ranks(size, level, design.ties)
        return _moments(target.shape, float(target.centre), size, taken, order)

    each = np.array([[of_size(int(size)) for size in row] for row in sizes])
    means, squares = each[..., 0], each[..., 1]
    products = (chances[:, None] * means).T @ means
    np.fill_diagonal(products, chances @ squares)
    found = groups(design)
    to_coefficients = np.linalg.inv(np.array([g.x for g in found], dtype=float))
    to_coefficients *= [float(g.scale * target.unit) for g in found]
    return to_coefficients @ (chances @ means), to_coefficients @ products @ to_coefficients.T
