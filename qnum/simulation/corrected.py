"""How a feasible correction performs in each replication of a design."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from qnum.estimators.base import Fitted
from qnum.estimators.choice import solver_for
from qnum.inference.choices import choose
from qnum.inference.corrections import bias_parts, total
from qnum.inference.covariances import covariance, standard_errors
from qnum.inference.persistence import obstacle, persistence
from qnum.simulation.sampling import Sample
from qsym.core.errors import InputError, option
from qsym.core.symbols import Floats
from qsym.moments.population import Population
from qsym.results.derivation import read_tau

_DRAWS = 100


class Corrected:
    """For the raw and corrected estimates: the error, its square and size, and the coverage."""

    def __init__(self, population: Population, tau: float, correction: str, **options: Any) -> None:
        design = population.design
        if design.rank or design.quantile_type:
            name = option("rank" if design.rank else "quantile_type")
            raise InputError(f"corrections are for the estimators that `fit` has, not for {name}")
        if design.has_instruments and not design.iv:
            raise InputError("corrections are for the estimators that `fit` has")
        self.solver = solver_for(design.estimator, read_tau(tau), design.iv, design.ties)
        spare = len(design.instruments) - design.k
        se, options = options.pop("se", None), {"law": design.error, **options}
        options["draws"] = options.get("draws") or _DRAWS
        self.settings = choose(self.solver, spare, correction, se, **options)
        if design.regressors.persistent and self.settings.correction != "none":
            self.settings = replace(self.settings, horizon=1)  # as `fit` would take such data

    def __call__(self, sample: Sample, estimates: Fitted) -> dict[str, Floats]:
        raw = estimates.coef if estimates.raw is None else estimates.raw
        fit = Fitted(estimates.data, self.solver, raw, estimates.basis)
        settings = replace(self.settings, seed=sample.seed)
        reach = ndtri((1 + settings.level) / 2) * standard_errors(covariance(fit, settings))
        bias = total(bias_parts(fit, settings), fit)
        if settings.correction == "guarded":  # where it is withheld, the user has the raw estimate
            bias = np.nan_to_num(bias)
        if settings.horizon and not obstacle(fit.data, self.solver, 1, sample.y.shape[1]):
            bias = bias + np.nan_to_num(persistence(fit, settings).bias)
        found: dict[str, Floats] = {}
        for name, error in (
            ("raw", raw),
            ("corrected", raw - bias),
        ):
            covered = np.where(np.isnan(error + reach), np.nan, np.abs(error) <= reach)
            found |= {
                f"{name}_bias": error,
                f"{name}_mse": error**2,
                f"{name}_mae": np.abs(error),
                f"{name}_coverage": covered,
            }
        unusable = np.isnan(found["corrected_coverage"]).any(axis=1, keepdims=True)
        return found | {"unusable": unusable + 0 * raw}
