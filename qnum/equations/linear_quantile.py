"""Control variates for a step, from the linear quantile regression that it resembles.

A step leaves the estimate a remainder of order n^(−3/4), which no term of the expansion cancels.
Let its switch turn where the error u is at one value c, with h = κ (u − c) at the root, and let its
jump be a fixed matrix times ∂h/∂θ. Then the quantile regression of |κ| (u − c) on ∂h/∂θ has the
same remainder. Its Stein controls have mean zero however close the resemblance is.
"""

import numpy as np

from qnum.parallel.streams import generator
from qnum.simulation.controls.linear import Controls
from qnum.simulation.controls.stein import ROWS_PER_TERM, LogSlopes, SteinControls
from qnum.simulation.sampling import Sample, Variables
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.symbols import Floats
from qsym.equations.calculus import switch_gradients
from qsym.equations.population import SystemPopulation
from qsym.equations.row import Values
from qsym.equations.surfaces import Surface
from qsym.laws.scipy_shape import FrozenShape

_PILOT_ROWS = 20_000
_LEVEL = 1e-3  # of the error's spread: a surface that varies by less lies at one value of it
_NEGLIGIBLE, _UNEXPLAINED = 1e-3, 0.3  # of the gradients' size, and of the jumps'


class LinearQuantileControls:
    """For one surface that `resembles` a linear quantile regression."""

    def __init__(self, population: SystemPopulation, surface: Surface, drawn: Variables) -> None:
        row, self._root = population.row, population.root
        self._pivot, law = row.pivot, row.laws[row.pivot]
        self._centre = population.surfaces.mean_on(surface, row.pivot)
        slope = row.switches[surface.switch].diff(row.pivot)
        self._slopes = row.function(slope, *switch_gradients(row.system)[surface.switch])
        self._to_regressors = _independent_gradients(population, surface)
        centre = law.standardise(np.array([self._centre]))
        self._level = float(law.shape.cdf(centre)[0])
        pilot = self._sample(drawn.draw(generator(0), (1, _PILOT_ROWS))[0])
        slopes = LogSlopes(law.shape, float(centre[0]), self._level)
        self._stein = SteinControls(slopes, float(law.scale), pilot)
        # How θ moves with the regression's coefficients: G⁻¹E[δ(h) J x′].
        regressors = self._to_regressors @ surface.gradients
        self._to_theta = surface.density * (surface.jumps * surface.points.weights) @ regressors.T

    def _sample(self, values: Values) -> Sample:
        errors = values[self._pivot] - self._centre
        found = self._slopes(
            {**values, self._pivot: np.full(errors.shape, self._centre)}, self._root
        )
        scale = np.abs(found[0])
        X = np.tensordot(-np.sign(found[0]) * found[1:], self._to_regressors, (0, 1))
        return Sample(scale * errors, X, X, scale, None, 0)

    def __call__(self, values: Values) -> Controls:
        sample, turn = self._sample(values), self._to_theta
        if sample.y.shape[1] < ROWS_PER_TERM * (sample.X.shape[2] + 1):
            return Controls([], [])
        fits = fit_quantile_batch(sample.y, sample.X, self._level, ties="lower")
        found = self._stein(sample, fits)
        if not fits.unique.all():  # the estimate is then the midpoint of both ends
            fits = fit_quantile_batch(sample.y, sample.X, self._level, ties="upper")
            upper = self._stein(sample, fits)
            pairs = zip(found.bias, upper.bias, strict=True), zip(found.mse, upper.mse, strict=True)
            found = Controls(*([(a + b) / 2 for a, b in each] for each in pairs))
        return Controls([c @ turn.T for c in found.bias], [turn @ c @ turn.T for c in found.mse])


def resembles(population: SystemPopulation, surface: Surface) -> bool:
    """Whether the controls are valid for this surface, and likely to be of use."""
    row, weights = population.row, surface.points.weights
    if row.pivot is None or not row.switches[surface.switch].has(row.pivot):
        return False
    law, pivots = row.laws[row.pivot], surface.points.values[row.pivot]
    is_linked = any(row.pivot in pair for pair in row.system.regressors.correlations)
    spread = np.sqrt(np.cov(pivots, aweights=weights, ddof=0)) / float(law.scale)
    if is_linked or isinstance(law.shape, FrozenShape) or spread > _LEVEL * law.shape.spread:
        return False
    regressors = _independent_gradients(population, surface) @ surface.gradients
    jumps = surface.jumps / population.spread[:, None]
    explained = np.linalg.svd((jumps * weights) @ regressors.T, compute_uv=False)
    total = np.sum(jumps**2 @ weights)
    is_explained = total - explained @ explained < _UNEXPLAINED**2 * total
    return bool(is_explained and explained[-1] > _NEGLIGIBLE * explained[0])


def _independent_gradients(population: SystemPopulation, surface: Surface) -> Floats:
    """Turns ∂h/∂θ into as few combinations as span it, orthonormal on the surface."""
    gradients = population.spread[:, None] * surface.gradients
    sizes, directions = np.linalg.eigh((gradients * surface.points.weights) @ gradients.T)
    kept = sizes > _NEGLIGIBLE**2 * sizes[-1]
    return (directions[:, kept] / np.sqrt(sizes[kept])).T * population.spread
