"""Draws from one law: independent ones, or those that given probits stand for."""

import warnings
from collections.abc import Callable
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from qnum.compiled import compiled
from qsym.core.symbols import Floats
from qsym.laws.family_shape import SciPyShape
from qsym.laws.from_formula import QuantileShape
from qsym.laws.mixture import MirroredShape, MixtureShape
from qsym.laws.shape import Shape

Size = tuple[int, ...]

_SMALLEST_UNIFORM = 2.0**-54
_TABLE_REACH, _TABLE_CELLS = 5.0, 2000


@cache
def _inverse(shape: Shape) -> Callable[[Floats], Floats]:
    """The quantile function; a fast polynomial copy where the shape's own needs root finding."""
    if shape.discrete or isinstance(shape, SciPyShape | QuantileShape):
        return shape.ppf
    from scipy.stats.sampling import NumericalInversePolynomial

    density = SimpleNamespace(pdf=lambda x: float(shape.pdf(np.array([x]))[0]))
    low, centre, high = shape.at_logit(np.array([-32.0, 0.0, 32.0]))
    levels = special.expit(np.linspace(-20, 20, 801))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the result is checked below
            fast = NumericalInversePolynomial(
                density, center=centre, domain=(low, high), u_resolution=1e-12
            ).ppf
    except RuntimeError:
        return shape.ppf
    return fast if np.abs(shape.cdf(fast(levels)) - levels).max() < 1e-10 else shape.ppf


def draw(shape: Shape, rng: np.random.Generator, size: Size) -> Floats:
    if isinstance(shape, SciPyShape):
        return shape.frozen.rvs(size=size, random_state=rng)
    if isinstance(shape, MirroredShape):
        return -draw(shape.shape, rng, size)
    if isinstance(shape, MixtureShape):
        weights = np.array([weight for weight, _ in shape.parts], dtype=float)
        choice = np.cumsum(weights)[:-1].searchsorted(rng.random(size))
        values = np.empty(size)
        for j, (_, law) in enumerate(shape.parts):
            chosen = choice == j
            values[chosen] = law.place(draw(law.shape, rng, (int(chosen.sum()),)))
        return values
    return _inverse(shape)(rng.random(size) + _SMALLEST_UNIFORM)


def _at_scores(shape: Shape, scores: Floats) -> Floats:
    return _inverse(shape)(np.clip(special.ndtr(scores), _SMALLEST_UNIFORM, 1 - 2.0**-53))


@cache
def _score_table(shape: Shape) -> Floats | None:
    """Cubic pieces of the quantile at a probit, if they match it between their knots."""
    fine = np.linspace(-_TABLE_REACH, _TABLE_REACH, 2 * _TABLE_CELLS + 1)
    values = _at_scores(shape, fine)
    if shape.discrete or not np.isfinite(values).all():
        return None
    spline = CubicSpline(fine[::2], values[::2])
    error = np.abs(spline(fine) - values) / (np.abs(values) + shape.spread)
    return np.ascontiguousarray(spline.c.T) if error.max() < 1e-9 else None


@compiled
def _interpolate(table: Floats, scores: Floats) -> Floats:
    """NaN beyond the table."""
    width, values = 2 * _TABLE_REACH / _TABLE_CELLS, np.full(scores.size, np.nan)
    for i in range(scores.size):
        position = (scores[i] + _TABLE_REACH) / width
        if 0 <= position < _TABLE_CELLS:
            j = int(position)
            t = (position - j) * width
            values[i] = ((table[j, 0] * t + table[j, 1]) * t + table[j, 2]) * t + table[j, 3]
    return values


def from_scores(shape: Shape, scores: Floats) -> Floats:
    """The quantiles at probits; from a table, since SciPy's own can take a microsecond."""
    table = _score_table(shape)
    if table is None:
        return _at_scores(shape, scores)
    values = _interpolate(table, scores.ravel()).reshape(scores.shape)
    far = np.isnan(values)
    if far.any():
        values[far] = _at_scores(shape, scores[far])
    return values
