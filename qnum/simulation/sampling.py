"""Draws samples from a design. The true coefficients are zero, so y is the error."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from qnum.compiled import kernel
from qsym.design import Design
from qsym.laws.mixture import MirroredShape, MixtureShape
from qsym.laws.named import SciPyShape
from qsym.laws.shape import Law, Shape
from qsym.laws.typed import QuantileShape
from qsym.symbols import Floats, U, vectorised

Size = tuple[int, ...]

_SMALLEST_UNIFORM = 2.0**-54
_TABLE_REACH, _TABLE_CELLS = 5.0, 2000


@dataclass(frozen=True)
class Sample:
    """y is reps by n; X and Z are reps by n by k; scale is reps by n.

    `copula` holds the error's normal score and its conditional mean, if a copula links the error.
    `seed` is for whatever resamples this batch.
    """

    y: Floats
    X: Floats
    Z: Floats
    scale: Floats
    copula: Floats | None
    seed: int

    def first(self, reps: int) -> "Sample":
        copula = None if self.copula is None else self.copula[:, :reps]
        return Sample(
            self.y[:reps], self.X[:reps], self.Z[:reps], self.scale[:reps], copula, self.seed
        )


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


def _draw(shape: Shape, rng: np.random.Generator, size: Size) -> Floats:
    if isinstance(shape, SciPyShape):
        return shape.frozen.rvs(size=size, random_state=rng)
    if isinstance(shape, MirroredShape):
        return -_draw(shape.shape, rng, size)
    if isinstance(shape, MixtureShape):
        weights = np.array([weight for weight, _ in shape.parts], dtype=float)
        choice = np.cumsum(weights)[:-1].searchsorted(rng.random(size))
        values = np.empty(size)
        for j, (_, law) in enumerate(shape.parts):
            chosen = choice == j
            values[chosen] = law.place(_draw(law.shape, rng, (int(chosen.sum()),)))
        return values
    return _inverse(shape)(rng.random(size) + _SMALLEST_UNIFORM)


def _at_scores(shape: Shape, scores: Floats) -> Floats:
    return _inverse(shape)(np.clip(special.ndtr(scores), _SMALLEST_UNIFORM, 1 - 2.0**-53))


@cache
def _score_table(shape: Shape) -> Floats | None:
    """Cubic pieces of the quantile at a normal score, if they match it between their knots."""
    fine = np.linspace(-_TABLE_REACH, _TABLE_REACH, 2 * _TABLE_CELLS + 1)
    values = _at_scores(shape, fine)
    if shape.discrete or not np.isfinite(values).all():
        return None
    spline = CubicSpline(fine[::2], values[::2])
    error = np.abs(spline(fine) - values) / (np.abs(values) + shape.spread)
    return np.ascontiguousarray(spline.c.T) if error.max() < 1e-9 else None


@kernel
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
    """The quantiles at normal scores; from a table, since SciPy's own can take a microsecond."""
    table = _score_table(shape)
    if table is None:
        return _at_scores(shape, scores)
    values = _interpolate(table, scores.ravel()).reshape(scores.shape)
    far = np.isnan(values)
    if far.any():
        values[far] = _at_scores(shape, scores[far])
    return values


class Sampler:
    """Draws from one design, with the error centred at `centre` in its standard units."""

    def __init__(self, design: Design, centre: float) -> None:
        self.design, self.centre, self.unit = design, centre, float(design.error.scale)
        regressors = design.regressors
        self._laws: dict = {U: Law("", design.error.shape), **regressors.laws}
        self._linked = [v for v in self._laws if any(v in pair for pair in regressors.correlations)]
        self._root = np.linalg.cholesky(regressors.correlation(self._linked))
        self._order = [*regressors.variables, U]
        self._columns = [vectorised(column, *self._order) for column in design.columns]
        self._instruments = [vectorised(column, *self._order) for column in design.instruments]
        self._scale = vectorised(design.scale, *self._order)

    def draw(self, rng: np.random.Generator, reps: int, n: int) -> Sample:
        size, design = (reps, n), self.design
        scores = np.einsum(
            "ab,bri->ari", self._root, rng.standard_normal((len(self._linked), *size))
        )
        linked = dict(zip(self._linked, scores, strict=True))
        values = {
            v: law.place(
                from_scores(law.shape, linked[v]) if v in linked else _draw(law.shape, rng, size)
            )
            for v, law in self._laws.items()
        }
        values |= {v: np.resize(column, n) for v, column in design.regressors.rows.items()}
        values[U] = y = (values[U] - self.centre) * self.unit
        arguments = [values[v] for v in self._order]

        def stacked(columns: list[Callable[..., Floats]]) -> Floats:
            return np.stack([column(*arguments) for column in columns], axis=-1)

        X, scale = stacked(self._columns), self._scale(*arguments)
        Z = stacked(self._instruments) if design.has_instruments else X
        means = [loading * linked[v] for v, loading in design.regressors.error_loadings.items()]
        copula = np.array([linked[U], np.sum(means, axis=0)]) if means else None
        return Sample(
            y if design.scale == 1 else y * scale, X, Z, scale, copula, int(rng.integers(2**62))
        )
