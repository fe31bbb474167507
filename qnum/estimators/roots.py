"""The estimators that set Σ x ψ(y − x′β) to zero."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qnum.estimators.base import Data, Fitted, Solver, warn
from qnum.sample_moments import spread, times
from qnum.solvers.quantile import fit_quantile, fit_quantile_batch
from qnum.solvers.scored import compiled_score, solve_score
from qsym.core.symbols import Floats
from qsym.moments.population import Population

_SAME_ROOT = 1e-5  # of the residuals' spread


class Quantile(Solver):
    def fit(self, data: Data) -> Fitted:
        fits = fit_quantile_batch(data.y, data.W, self.level, self.workers, ties=self.ties)
        return Fitted(data, self, fits.coef, fits.basis, vertices=fits)

    def fit_one(self, data: Data) -> Fitted:
        fit = fit_quantile(data.y[0], data.W[0], self.level, ties=self.ties)
        if not fit.unique:
            warn(f"the optimum is not unique; the tie rule '{self.ties}' chose")
        return Fitted(data, self, fit.coef[None], fit.basis[None])


@dataclass(frozen=True)
class Root(Solver):
    """Any other score. The search starts at zero in a simulation, where that is the truth.

    On data it starts at the median regression, since far from the data a score can be flat.
    """

    is_simulated: bool = False

    def fit(self, data: Data) -> Fitted:
        if self.is_simulated:
            return Fitted(data, self, solve_score(data.y, data.W, self.score, self.ties))
        if self.score.degree == 1:  # it is flat nowhere
            return Fitted(data, self, self._root(data.y, data.W))
        return Fitted(data, self, self._root_near(data, 0.5))

    def _root(self, y: Floats, W: Floats) -> Floats:
        return solve_score(y, W, self.general_score, self.ties, self.level, self.workers)

    def _root_near(self, data: Data, level: float) -> Floats:
        start = fit_quantile_batch(data.y, data.W, level, self.workers).coef
        return start + self._root(data.y - times(data.W, start), data.W)

    def fit_one(self, data: Data) -> Fitted:
        fit = super().fit_one(data)
        if self.score.is_monotone:
            return fit
        gaps = [times(data.W, self._root_near(data, level) - fit.coef) for level in (0.25, 0.75)]
        if not (np.abs(gaps) > _SAME_ROOT * spread(fit.residuals)).any():
            return fit
        warn(
            "a search from a quartile regression ends at another root, so the estimate depends "
            "on its start, and has no standard error or correction"
        )
        return replace(fit, is_ambiguous=True)

    def in_design(self, population: Population) -> Self:
        if not self.score.is_step:
            compiled_score(self.score)  # once, before the threads need it
        return replace(self, is_simulated=True)

    @property
    def notes(self) -> list[str]:
        notes = []
        if self.score.degree is None:
            notes.append(
                "The score's constants are in the response's units, and are not scaled by the "
                "residuals' spread. The bias is measured from this score's own population "
                "root, not from a mean or a quantile."
            )
        if not self.score.is_monotone:
            notes.append(
                "The score is not monotone, so it may have several roots. The estimate is the "
                "one that is reached from the median regression."
            )
        return notes
