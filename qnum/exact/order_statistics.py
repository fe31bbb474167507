"""Exact moments where the estimator is made of order statistics.

That is so with an intercept alone, and with as many distinct rows as coefficients (one binary
regressor): each group is then fitted by its own sample quantile. Of m values, that of rank r is
above t when a Beta(r, m + 1 − r) variable is above F(t). The two of ranks r and r + 1 lie on
either side of (t, t + g) with chance C(m, r) F(t)^r (1 − F(t + g))^(m − r).
"""

from functools import partial

import numpy as np
import sympy as sp
from scipy import special, stats

from qnum.exact.centred import EPSILON, CentredLaw, centred_law, gauss_panels, without_empty
from qnum.exact.tails import Effort, Tail, integrate_side
from qsym.core.errors import ConditionError
from qsym.core.symbols import Floats
from qsym.lattice.kinds import groups, has_fixed_sizes
from qsym.model.design import Design
from qsym.moments.target import Target

_MOST_SIZES = 400_000
_SIZES_AT_ONCE = 500
_FEW_BEYOND = 2000  # rows on one side of the rank, up to which SciPy's Beta function is accurate
_BETA_NOISE = 1e-13
_FARTHEST = 1e60


def _log1p_less_z(z: Floats) -> Floats:
    """log(1 + z) − z, from the series in w = z/(2 + z), for |z| below 0.3."""
    w = z / (2 + z)
    square, series = w * w, np.zeros(z.shape)
    terms = int(np.log(EPSILON) / np.log(square.max() + 1e-300)) + 1
    for k in range(2 * terms + 1, 1, -2):
        series = series * square + 1 / k
    return w * (2 * square * series - z)


class Quantiles:
    """The sample quantiles of groups of several sizes, each a rank and the weight of the next."""

    def __init__(
        self,
        law: CentredLaw,
        level: sp.Rational,
        sizes: list[int],
        taken: list[tuple[int, sp.Rational]],
        effort: Effort,
    ) -> None:
        self.law, self.level, self.effort = law, float(level), effort
        self.rest, self.sizes = float(1 - level), np.array(sizes, dtype=float)
        self.ranks = np.array([each[0] for each in taken], dtype=float)
        self.weights = np.array([each[1] for each in taken], dtype=float)
        self.paired = self.weights > 0
        # r − m tau, which floats could not find from r and m.
        p, q = int(level.p), int(level.q)
        self.lead = np.array([(r[0] * q - m * p) / q for r, m in zip(taken, sizes, strict=True)])
        self.spread = np.sqrt(self.level * self.rest / self.sizes)
        self.is_large = bool(
            (np.minimum(self.ranks, self.sizes - self.ranks) > _FEW_BEYOND).all()
            and (np.abs(self.lead) < self.sizes * self.spread).all()
        )
        # The centre's rounding acts as a slightly different tau.
        below, above = (float(side[0]) for side in law.sides(np.zeros(1)))
        drift = abs(below / self.level - 1) if self.level < 0.5 else abs(above / self.rest - 1)
        self.noise = law.noise + 4 * drift

    def moments(self, tail_index: float) -> tuple[Floats, Floats]:
        """The means and mean squares, 2 by the sizes, and bounds on their errors."""
        size = self.sizes.min() + 1
        logits = np.log(self.level / self.rest) + np.array([-1, 1]) / np.sqrt(
            1 + size * self.level * self.rest
        )
        units = np.abs(self.law.shape.at_logit(logits) - self.law.centre)
        (below, below_error), (above, above_error) = (
            integrate_side(
                partial(self._tail, sign, unit), unit, sign * self.law.kinks, tail_index,
                self.effort, _FARTHEST,
            )
            for sign, unit in zip((-1, 1), np.maximum(units, 1e-3 * units.max()), strict=True)
        )  # fmt: skip
        return above + np.array([[-1], [1]]) * below, above_error + below_error

    def _tail(self, sign: int, unit: float, distances: Floats) -> Tail:
        t = sign * distances
        beyond = self._of_large if self.is_large else self._of_small
        chance, error, between = beyond(sign, t)
        tied, tied_error = np.zeros((2, *chance.shape))
        if self.paired.any():
            # The next rank is above t also when exactly r values lie below t.
            chance = chance + sign * self.weights * between
            # The square of a weighted mean is the mean of the squares, less w (1 − w) gap².
            share = (4 * self.weights * (1 - self.weights) * between)[:, self.paired]
            lengths, length_errors = self._lengths(t, unit)
            tied[:, self.paired] = share * lengths
            tied_error[:, self.paired] = share * length_errors
        return Tail(chance, error, tied, tied_error)

    def _of_small(self, sign: int, t: Floats) -> tuple[Floats, Floats, Floats]:
        """The chance that rank r lies beyond t, its error, and that of r values below t."""
        below, above = (side[:, None] for side in self.law.sides(t))
        a, b = self.ranks, self.sizes + 1 - self.ranks
        under, over = special.betainc, special.betaincc
        if sign > 0:
            under, over = over, under
        chance = np.where(below < 0.5, under(a, b, below), over(b, a, above))
        between = np.where(
            below < 0.5,
            stats.binom.pmf(a, self.sizes, below),
            stats.binom.pmf(b - 1, self.sizes, above),
        )
        # A relative change e in the smaller tail of F moves the chance by at most e times this.
        slope = between * np.minimum(a / np.maximum(above, 0.5), a * above / (below + 1e-300))
        error = _BETA_NOISE * (chance + between) + (self.noise + 4 * EPSILON) * slope
        return chance, error, between

    def _density(self, gained: Floats) -> Floats:
        """In proportion to p^(r − 1) (1 − p)^(m − r) at p = tau + gained; the sizes come last."""
        below, above = self.ranks - 1, self.sizes - self.ranks
        slope = (self.lead - self.rest) / (self.level * self.rest)
        gained = gained[..., None]
        return np.exp(
            below * _log1p_less_z(gained / self.level)
            + above * _log1p_less_z(-gained / self.rest)
            + slope * gained
        )

    def _of_large(self, sign: int, t: Floats) -> tuple[Floats, Floats, Floats]:
        """The same, by integrating the Beta density in F(t) − tau, which keeps its digits."""
        gained, rounding = self.law.gained(np.zeros(1), t)
        reach = 11 * self.spread.max()
        gained = gained.clip(-reach, reach)
        edges = np.union1d(gained, np.linspace(-reach, reach, 23))
        nodes, widths = gauss_panels(edges, 16 if self.effort.finer else 10)
        masses = np.einsum("pn,pns->ps", widths, self._density(nodes))
        total, none = masses.sum(axis=0), np.zeros((1, self.sizes.size))
        if sign > 0:
            beyond = np.vstack([np.cumsum(masses[::-1], axis=0)[::-1], none])
        else:
            beyond = np.vstack([none, np.cumsum(masses, axis=0)])
        chance, density = beyond[edges.searchsorted(gained)] / total, self._density(gained) / total
        slip = rounding + (self.noise + 4 * EPSILON) * np.abs(gained)
        error = density * slip[:, None] + 8 * EPSILON * chance + 1e-20
        return chance, error, density * (self.level + gained[:, None]) / self.ranks

    def _lengths(self, t: Floats, unit: float) -> tuple[Floats, Floats]:
        """∫ ((1 − F(t + g))/(1 − F(t)))^(m − r) dg: the mean way from t to the next value."""
        law, others = self.law, (self.sizes - self.ranks)[self.paired]
        above = np.maximum(law.sides(t)[1], 1e-300)[:, None]

        def log_ratio(g: Floats) -> Floats:
            lost = np.minimum(law.gained(t[:, None], g)[0] / above, 1)
            with np.errstate(divide="ignore"):
                if lost.max() < 0.5:
                    return np.log1p(-lost)
                direct = np.log(law.sides(t[:, None] + g)[1] / above)
                return np.where(lost < 0.5, np.log1p(-lost), direct)

        # Panels double in width, from a move that hardly matters to one that leaves nothing.
        first = unit / np.sqrt(self.sizes.max()) / 4
        steps = first * 2.0 ** np.arange(8)
        while steps[-1] < _FARTHEST * unit:
            left = np.exp(others.min() * log_ratio(steps[-1:])) * steps[-1]
            if left.max() < 1e-13 * first:
                break
            steps = np.append(steps, steps[-1] * 2.0 ** np.arange(1, 5))
        of_law = (law.edges - t[:, None]).clip(0, steps[-1])
        own = np.tile(np.append(0, steps), (t.size, 1))
        edges = without_empty(np.sort(np.hstack([own, of_law])))
        found = []
        for points in (16, 32) if self.effort.finer else (8, 12):
            g, widths = (each.reshape(t.size, -1) for each in gauss_panels(edges, points))
            chances = np.exp(log_ratio(g)[..., None] * others)
            found.append(np.einsum("tg,tgs->ts", widths, chances))
        return found[1], 3 * np.abs(found[1] - found[0]) + 1e-11 * found[1]


def _sizes(design: Design, n: int, period: int, finer: int) -> tuple[np.ndarray, Floats, Floats]:
    """The likely group sizes, one row each, and two sets of probabilities given none is empty.

    Among sizes that are equal modulo `period`, the moments are smooth in the size. A sum over
    every h-th of them is then off by about exp(−2π² (sd/h)²). The first set has h = sd/3, and the
    second, which checks it, twice that: 1e-19.
    """
    shares = [group.share for group in groups(design)]
    if has_fixed_sizes(design):
        return np.array([[int(share * n) for share in shares]]), np.ones(1), np.ones(1)
    law = stats.binom(n, float(shares[0]))
    low, high = law.mean() + np.array([-1, 1]) * (9 * law.std() + 30)
    low, high = max(int(low), 1), min(int(high), n + 1 - design.k)
    stride = period * max(int(law.std() / ((3 + finer) * period)), 1)
    if (high - low) * period / stride > _MOST_SIZES:
        raise ConditionError("there are too many group sizes to sum over")
    starts = np.arange(low, high + 1, stride)
    first = (starts[:, None] + np.arange(min(period, high - low + 1))).ravel()
    first = first[first <= high]
    chances = law.pmf(first)
    first, chances = (each[chances > 1e-20 * chances.sum()] for each in (first, chances))
    coarse = chances * ((first - low) // stride % 2 == 0) if stride > period else chances
    sizes = np.column_stack([first, n - first])[:, : design.k]
    return sizes, chances / chances.sum(), coarse / coarse.sum()


def _by_size(
    target: Target, sizes: np.ndarray, rank: int | None, tail_index: float, effort: Effort
) -> tuple[Floats, Floats]:
    """The mean and mean square at each size, and their errors. Like sizes share their panels."""
    law, level = centred_law(target.shape, target.centre), sp.Rational(target.score.level)
    distinct, place = np.unique(sizes, return_inverse=True)
    found, start, rule = [], 0, target.design.sample_quantile
    while start < distinct.size:
        end = min(distinct.searchsorted(1.5 * distinct[start] + 1), start + _SIZES_AT_ONCE)
        alike = distinct[start:end].tolist()
        taken = [(rank, 0) if rank else rule.place(size, level) for size in alike]
        found.append(Quantiles(law, level, alike, taken, effort).moments(tail_index))
        start = end
    values, errors = np.concatenate(found, axis=-1)[..., place.reshape(sizes.shape)]
    return values, errors


def group_moments(
    target: Target, n: int, rank: int | None, tail_index: float, effort: Effort
) -> tuple[Floats, Floats, Floats, Floats]:
    """The bias, its error, the MSE and its error."""
    design = target.design
    sizes, chances, coarse = _sizes(design, n, int(sp.Rational(target.score.level).q), effort.finer)
    (means, squares), (mean_errors, square_errors) = _by_size(
        target, sizes, rank, tail_index, effort
    )

    def mixed(chances: Floats, left: Floats, right: Floats, diagonal: Floats) -> Floats:
        products = (chances[:, None] * left).T @ right
        np.fill_diagonal(products, chances @ diagonal)
        return (products + products.T) / 2

    bias, mse = chances @ means, mixed(chances, means, means, squares)
    bias_error = chances @ mean_errors + np.abs(bias - coarse @ means)
    mse_error = mixed(chances, mean_errors, 2 * np.abs(means) + mean_errors, square_errors)
    mse_error += np.abs(mse - mixed(coarse, means, means, squares))
    found = groups(design)
    to_coefficients = np.array(sp.Matrix([g.x for g in found]).inv(), dtype=float)
    to_coefficients *= [float(g.scale * target.unit) for g in found]
    gross = np.abs(to_coefficients)
    return (
        to_coefficients @ bias,
        gross @ bias_error,
        to_coefficients @ mse @ to_coefficients.T,
        gross @ mse_error @ gross.T,
    )
