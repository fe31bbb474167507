"""Control variates for a step, from the linear quantile regression that it resembles.

A step leaves the estimate a remainder of order n^(−3/4), which no term of the expansion cancels.
At the root, let its switch be h = κ (u − c), with κ and c free of the error u, and let its jump be
a fixed matrix times ∂h/∂θ. Then the quantile regression of |κ| (u − c) on ∂h/∂θ has the same
remainder. Its Stein controls have mean zero however close the resemblance is.

Those controls follow the efficient estimator. Where c varies, as in a misspecified regression, the
linear term differs from that estimator's by a mean of centred rows. Its products across rows are a
further control.
"""

from fractions import Fraction

import numpy as np

from qnum.equations.controls import across_rows
from qnum.parallel.streams import generator
from qnum.simulation.controls.linear import Controls
from qnum.simulation.controls.stein import ROWS_PER_TERM, LogSlopes, Offsets, SteinControls
from qnum.simulation.sampling import Sample, Variables
from qnum.solvers.quantile import fit_quantile_batch
from qsym.core.symbols import Floats
from qsym.equations.calculus import switch_gradients
from qsym.equations.population import SystemPopulation
from qsym.equations.row import Values
from qsym.equations.surfaces import Surface
from qsym.laws.scipy_shape import FrozenShape

_PILOT_ROWS = 20_000
_FLAT = 1e-3  # of the error's spread: a c that varies by less is a constant
_NEGLIGIBLE, _UNEXPLAINED = 1e-3, 0.3  # of the gradients' size, and of the jumps'
_TAIL = 1e-12


class LinearQuantileControls:
    """For one surface that `resembles` a linear quantile regression."""

    def __init__(self, population: SystemPopulation, surface: Surface, drawn: Variables) -> None:
        row, self._root = population.row, population.root
        assert row.pivot is not None
        self._pivot, self._law = row.pivot, row.laws[row.pivot]
        self._centre = population.surfaces.mean_on(surface, row.pivot)
        self._is_flat = _is_flat(population, surface)
        h, gradient = row.switches[surface.switch], switch_gradients(row.system)[surface.switch]
        self._switch = row.function(h, h.diff(row.pivot), *gradient)
        self._to_regressors = _independent_gradients(population, surface)
        # How θ moves with the regression's coefficients: G⁻¹E[δ(h) J x′].
        regressors = self._to_regressors @ surface.gradients
        self._to_theta = surface.density * (surface.jumps * surface.points.weights) @ regressors.T

        shape, centre = self._law.shape, self._law.standardise(np.array([self._centre]))
        self._tau = float(shape.cdf(centre)[0])
        pilot, offsets = self._sample(drawn.draw(generator(0), (1, _PILOT_ROWS))[0])
        slopes = LogSlopes(shape, float(centre[0]), self._tau)
        self._stein = SteinControls(slopes, float(self._law.scale), pilot)
        if offsets:
            self._tau = self._share_below(population)
            rows = pilot.X[0] / pilot.scale.T
            information = (rows.T * offsets.information) @ rows / _PILOT_ROWS
            self._to_efficient = self._to_theta @ np.linalg.pinv(information)

    def _sample(self, values: Values) -> tuple[Sample, Offsets | None]:
        errors, law = values[self._pivot] - self._centre, self._law
        at_centre = {**values, self._pivot: np.full(errors.shape, self._centre)}
        h, kappa, *gradient = self._switch(at_centre, self._root)
        scale = np.abs(kappa)
        X = np.tensordot(-np.sign(kappa) * gradient, self._to_regressors, (0, 1))
        if self._is_flat:
            return Sample(scale * errors, X, X, scale, None, 0), None
        standard = law.standardise(self._centre - h / kappa)
        levels, densities = law.shape.cdf(standard), law.shape.pdf(standard) / float(law.scale)
        offsets = Offsets(-h / kappa, levels, densities / (levels * (1 - levels) + _TAIL))
        return Sample(scale * (errors - offsets.shifts), X, X, scale, None, 0), offsets

    def _share_below(self, population: SystemPopulation) -> float:
        """The tau that solves E x (tau − 1{u < c}) = 0, or comes nearest to it."""
        points = population.surfaces.moments.rule.whole
        sample, _ = self._sample(points.values)
        X = np.nan_to_num(sample.X)
        mean, below = points.weights @ X, (points.weights * (sample.y < 0)) @ X
        share = float(np.clip(mean @ below / (mean @ mean + _TAIL), 1e-4, 1 - 1e-4))
        return float(Fraction(share).limit_denominator(10_000))  # so that ties are ties

    def __call__(self, values: Values, w: Floats) -> Controls:
        """`w` is G⁻¹s / n, as k by reps by n."""
        (sample, offsets), turn, n = self._sample(values), self._to_theta, w.shape[2]
        if n < ROWS_PER_TERM * (sample.X.shape[2] + 1):
            return Controls([], [])
        fits = fit_quantile_batch(sample.y, sample.X, self._tau, ties="lower")
        ends = [self._stein(sample, fits, offsets)]
        if not fits.unique.all():  # the estimate is then the midpoint of both ends
            fits = fit_quantile_batch(sample.y, sample.X, self._tau, ties="upper")
            ends.append(self._stein(sample, fits, offsets))
        low, high = ends[0], ends[-1]
        found = Controls(
            [(a + b) / 2 @ turn.T for a, b in zip(low.bias, high.bias, strict=True)],
            [turn @ (a + b) @ turn.T / 2 for a, b in zip(low.mse, high.mse, strict=True)],
        )
        if offsets:
            scores = offsets.weights * ((sample.y < 0) - offsets.levels) / (n * sample.scale)
            efficient = np.tensordot(self._to_efficient, sample.X, (1, 2)) * scores
            found += Controls([efficient.sum(axis=2).T], [across_rows(w - efficient)])
        return found


def resembles(population: SystemPopulation, surface: Surface) -> bool:
    """Whether the controls are valid for this surface, and likely to be of use."""
    row, weights = population.row, surface.points.weights
    if row.pivot is None or not row.switches[surface.switch].has(row.pivot):
        return False
    shape = row.laws[row.pivot].shape
    is_linked = any(row.pivot in pair for pair in row.system.regressors.correlations)
    # A row whose c is near an end of the support would give the controls an infinite variance.
    has_ends = shape.kinks or any(end.is_finite for end in shape.support)
    if (
        is_linked
        or isinstance(shape, FrozenShape)
        or (has_ends and not _is_flat(population, surface))
    ):
        return False
    regressors = _independent_gradients(population, surface) @ surface.gradients
    jumps = surface.jumps / population.spread[:, None]
    explained = np.linalg.svd((jumps * weights) @ regressors.T, compute_uv=False)
    total = np.sum(jumps**2 @ weights)
    is_explained = total - explained @ explained < _UNEXPLAINED**2 * total
    return bool(is_explained and explained[-1] > _NEGLIGIBLE * explained[0])


def _is_flat(population: SystemPopulation, surface: Surface) -> bool:
    """Whether c is the same in every row."""
    row, points = population.row, surface.points
    law = row.laws[row.pivot]
    variance = np.cov(law.standardise(points.values[row.pivot]), aweights=points.weights, ddof=0)
    return bool(variance < (_FLAT * law.shape.spread) ** 2)


def _independent_gradients(population: SystemPopulation, surface: Surface) -> Floats:
    """Turns ∂h/∂θ into as few combinations as span it, orthonormal on the surface."""
    gradients = population.spread[:, None] * surface.gradients
    sizes, directions = np.linalg.eigh((gradients * surface.points.weights) @ gradients.T)
    kept = sizes > _NEGLIGIBLE**2 * sizes[-1]
    return (directions[:, kept] / np.sqrt(sizes[kept])).T * population.spread
