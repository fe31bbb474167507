"""Running sums of statistics and their controls, and the adjusted means that they give."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from qnum.simulation.sums import gram
from qsym.core.symbols import Floats

_ONE, _SOLVED, _VALUE, _CONTROLS = 0, 1, 2, 3
_REPS_PER_CONTROL = 100
_OFF_CENTRE = 7.0  # standard errors; a control this far from zero is not used


@dataclass(frozen=True)
class Estimate:
    """`largest_share` is the part of the variance that the worst replication carries."""

    mean: Floats
    se: Floats
    largest_share: Floats


@dataclass(frozen=True)
class Tally:
    """For each statistic: sums of products of (1, solved, value, controls), and extreme rows."""

    products: Floats
    extremes: Floats

    @staticmethod
    def of(values: Floats, controls: list[Floats], solved: NDArray[np.bool_]) -> "Tally":
        """`values` and each control are reps by statistics."""
        columns = np.empty((values.shape[1], _CONTROLS + len(controls), len(values)))
        columns[:, _ONE], columns[:, _SOLVED] = 1.0, solved
        for j, column in enumerate([np.where(solved[:, None], values, 0.0), *controls]):
            columns[:, _VALUE + j] = column.T
        worst = np.abs(columns[:, _VALUE:]).argmax(axis=2)
        extremes = np.take_along_axis(columns, worst[:, None, :], axis=2)
        return Tally(gram(columns), extremes)

    def __add__(self, other: "Tally") -> "Tally":
        def size(tally: Tally) -> Floats:
            return np.abs(np.diagonal(tally.extremes[:, _VALUE:], axis1=1, axis2=2))[:, None, :]

        extremes = np.where(size(other) > size(self), other.extremes, self.extremes)
        return Tally(self.products + other.products, extremes)

    @property
    def reps(self) -> int:
        return round(self.products[0, _ONE, _ONE])

    @property
    def solved(self) -> int:
        return round(self.products[0, _ONE, _SOLVED])

    def estimate(self) -> Estimate:
        found = [self._regress(*each) for each in zip(self.products, self.extremes, strict=True)]
        return Estimate(*np.array(found).T)

    def _regress(self, products: Floats, extremes: Floats) -> tuple[float, float, float]:
        """The mean over solved replications, less its regression on the controls."""
        reps, means = self.reps, products[_ONE] / self.reps
        with np.errstate(all="ignore"):
            covariance = products / reps - np.outer(means, means)
            spread = np.sqrt(np.diag(covariance))
            usable = (spread > 0) & (np.abs(means) * np.sqrt(reps) < _OFF_CENTRE * spread)
        usable[:_CONTROLS] = False
        used = np.flatnonzero(usable & np.isfinite(spread))[: self.solved // _REPS_PER_CONTROL]
        # The ratio's linearisation: value - (plain mean) × solved.
        plain = means[_VALUE] / means[_SOLVED]
        residual = np.zeros(means.size)
        residual[[_SOLVED, _VALUE]] = -plain, 1.0
        correlation = covariance[np.ix_(used, used)] / np.outer(spread[used], spread[used])
        target = covariance[used, _VALUE] - plain * covariance[used, _SOLVED]
        if used.size:
            residual[used] = (
                -np.linalg.lstsq(correlation, target / spread[used], 1e-9)[0] / spread[used]
            )
        kept = np.flatnonzero(residual)
        weights = residual[kept]
        variance = max(float(weights @ covariance[np.ix_(kept, kept)] @ weights), 0.0)
        shift = float(weights @ means[kept])
        worst = float(np.abs(weights @ extremes[kept] - shift).max())
        return (
            plain + shift / means[_SOLVED],
            np.sqrt(variance / (reps - 1 - used.size)) / means[_SOLVED],
            worst**2 / (reps * variance) if variance else 0.0,
        )
