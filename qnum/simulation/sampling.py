"""Draws samples from a design. The true coefficients are zero, so y is the error."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp

from qnum.compiled import compiled
from qnum.parallel.streams import generator
from qnum.simulation.draws import draw, from_scores
from qsym.core.symbols import Floats, U, vectorised
from qsym.lattice.echoes import Rows, rows_by_rule
from qsym.laws.shape import Law
from qsym.model.design import Design
from qsym.model.predictors import correlation_matrix
from qsym.model.regressors import Regressors
from qsym.moments.target import Target

Drawn = dict[sp.Symbol, Floats]

_TYPICAL_ROWS = 2000


@dataclass(frozen=True)
class Sample:
    """y is reps by n; X and Z are reps by n by k; scale is reps by n.

    `copula` holds the error's probit and its conditional mean, if a copula links the error.
    `seed` is for whatever resamples this batch. `predictors` holds each ar1, standardised; the
    copula's mean is then that given their innovations.
    """

    y: Floats
    X: Floats
    Z: Floats
    scale: Floats
    copula: Floats | None
    seed: int
    predictors: tuple[Floats, ...] = ()

    def first(self, reps: int) -> "Sample":
        copula = None if self.copula is None else self.copula[:, :reps]
        y, X, Z, scale = (each[:reps] for each in (self.y, self.X, self.Z, self.scale))
        return Sample(y, X, Z, scale, copula, self.seed, tuple(s[:reps] for s in self.predictors))


class Variables:
    """Draws a row's random variables, joined by the regressors' Gaussian copula."""

    def __init__(self, laws: dict[sp.Symbol, Law], regressors: Regressors) -> None:
        self._laws, self._persistent = laws, regressors.persistent
        stated = regressors.stated_correlations
        self._linked = [v for v in laws if v in self._persistent or any(v in p for p in stated)]
        self._root = _cholesky(correlation_matrix(self._linked, stated))
        self._start_root = _cholesky(regressors.correlation(list(self._persistent)))

    def draw(self, rng: np.random.Generator, size: tuple[int, int]) -> tuple[Drawn, Drawn]:
        """Their values, and the probits of those that the copula links: an ar1's innovation."""
        scores = np.einsum(
            "ab,bri->ari", self._root, rng.standard_normal((len(self._linked), *size))
        )
        linked = dict(zip(self._linked, scores, strict=True))
        probits = dict(linked)
        if self._persistent:
            starts = self._start_root @ rng.standard_normal((len(self._persistent), size[0]))
            for (v, predictor), start in zip(self._persistent.items(), starts, strict=True):
                probits[v] = _lagged_values(float(predictor.rho), start, linked[v])
        values = {
            v: law.place(
                from_scores(law.shape, probits[v]) if v in linked else draw(law.shape, rng, size)
            )
            for v, law in self._laws.items()
        }
        return values, linked


def _cholesky(matrix: sp.Matrix | Floats) -> Floats:
    return np.linalg.cholesky(np.array(matrix, dtype=float).reshape(matrix.shape))


@compiled
def _lagged_values(rho: float, start: Floats, innovations: Floats) -> Floats:
    """An AR(1) with a variance of one. Each row has its value from before that row's innovation."""
    values, sd = np.empty(innovations.shape), np.sqrt(1 - rho * rho)
    for r in range(len(values)):
        values[r, 0] = start[r]
        for t in range(1, len(values[r])):
            values[r, t] = rho * values[r, t - 1] + sd * innovations[r, t - 1]
    return values


class Sampler:
    """Draws from one design, with the error centred at `centre` in its standard units."""

    def __init__(self, design: Design, centre: float) -> None:
        self.design, self.centre, self.unit = design, centre, float(design.error.scale)
        regressors = design.regressors
        self._variables = Variables({U: Law("", design.error.shape), **regressors.laws}, regressors)
        self._order = [*regressors.variables, U]
        self._columns = [vectorised(column, *self._order) for column in design.columns]
        self._instruments = [vectorised(column, *self._order) for column in design.instruments]
        self._scale = vectorised(design.scale, *self._order)

    def draw(self, rng: np.random.Generator, reps: int, n: int) -> Sample:
        design = self.design
        values, linked = self._variables.draw(rng, (reps, n))
        values |= {v: np.resize(column, n) for v, column in design.regressors.rows.items()}
        values[U] = y = (values[U] - self.centre) * self.unit
        arguments = [values[v] for v in self._order]

        def stacked(columns: list[Callable[..., Floats]]) -> Floats:
            return np.stack([column(*arguments) for column in columns], axis=-1)

        X, scale = stacked(self._columns), self._scale(*arguments)
        Z = stacked(self._instruments) if design.has_instruments else X
        loadings, persistent = design.regressors.error_loadings, design.regressors.persistent
        if design.regressors.has_feedback:
            loadings = dict(zip(persistent, design.regressors.feedback[0], strict=True))
        means = [loading * linked[v] for v, loading in loadings.items()]
        copula = np.array([linked[U], np.sum(means, axis=0)]) if means else None
        predictors = tuple(design.regressors.laws[v].standardise(values[v]) for v in persistent)
        y, seed = y if design.scale == 1 else y * scale, int(rng.integers(2**62))
        return Sample(y, X, Z, scale, copula, seed, predictors)


def typical_rows(target: Target) -> Rows:
    """The fixed rows or a quadrature rule, and otherwise a seeded sample."""
    if rows := rows_by_rule(target):
        return rows
    design = target.design
    count = _TYPICAL_ROWS if design.regressors.laws else 1
    sample = Sampler(design, float(target.centre)).draw(generator(0), 1, count)
    return Rows(sample.X[0], sample.Z[0], sample.scale[0], np.full(count, 1 / count))
