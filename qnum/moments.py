"""An estimator's true bias and MSE at one tau and n, however they were found."""

from dataclasses import dataclass, field, replace

import numpy as np

from qsym.core.symbols import Floats
from qsym.results.existence import TailIndex


@dataclass(frozen=True)
class Marginal:
    """The exact law of one coefficient's error β̂ − β. Each `_bound` is on the numerical error.

    Attributes:
        sd: The asymptotic standard deviation, √(m1/n).
        coverage: The chance that β̂ ± 1.96 sd holds β.
        grid, density: Values of the error, and its density there.
    """

    sd: float
    median_bias: float
    median_bias_bound: float
    coverage: float
    coverage_bound: float
    grid: Floats
    density: Floats
    density_bound: float


@dataclass(frozen=True)
class Moments:
    """E(β̂ − β) and E(β̂ − β)(β̂ − β)′.

    Attributes:
        bias, mse: k and k by k; None where the moment does not exist, with the reason in `notes`.
        bias_se, mse_se: Standard errors, or for an exact result a bound on the numerical error.
            None where the figure has no finite variance.
        method: "exact" or "simulation".
        reps, failed: Replications run, and those among them with no estimate. The moments are
            conditional on there being an estimate.
        steady: False if a single replication carries much of a figure's variance.
        extras: The mean and standard error of any further statistics that were asked for.
        marginals: One for each coefficient, where the exact density is known.
    """

    n: int
    method: str
    bias: Floats | None = None
    bias_se: Floats | None = None
    mse: Floats | None = None
    mse_se: Floats | None = None
    reps: int = 0
    failed: int = 0
    steady: bool = True
    notes: tuple[str, ...] = ()
    extras: dict[str, tuple[Floats, Floats]] = field(default_factory=dict)
    marginals: tuple[Marginal, ...] = ()

    def where_finite(self, tails: TailIndex) -> "Moments":
        """Without the figures that the estimator's tails do not allow."""
        needs = {"bias": 1, "mse": 2}
        if self.method == "simulation":
            needs |= {"bias_se": 2, "mse_se": 4}
        else:
            needs |= {"bias_se": 1, "mse_se": 2}
        lost = [name for name, order in needs.items() if tails.index <= order]
        notes = [tails.caveat] if tails.caveat else []
        if lost:
            reason = tails.missing(min(needs[name] for name in lost), self.n) or ""
            effect = "" if "mse" in lost else ", so the simulated MSE has no standard error"
            notes.append(f"{reason[0].upper()}{reason[1:]}{effect}.")
        kept = {name: None if name in lost else getattr(self, name) for name in needs}
        return replace(self, **kept, notes=(*self.notes, *notes))  # type: ignore[arg-type]

    def less(self, correction: float, j: int) -> dict[str, float | None]:
        """The bias and MSE of coefficient j less a constant, with bounds on their errors."""
        bias, bias_se, mse, mse_se = (
            np.nan if value is None else float(value[(j,) * value.ndim])
            for value in (self.bias, self.bias_se, self.mse, self.mse_se)
        )
        found = {
            "bias": bias - correction,
            "bias_se": bias_se,
            "mse": mse - 2 * correction * bias + correction**2,
            "mse_se": mse_se + 2 * abs(correction) * bias_se,
        }
        return {name: value if np.isfinite(value) else None for name, value in found.items()}
