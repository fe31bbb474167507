"""The default fit with instruments: what its correction does to the RMSE, and how its sets cover.

Each sample takes the estimator and the correction that `qbias fit` would give it.
Usage: python benchmarks/iv_corrections.py [--tuning]
"""

import sys
import warnings

import numpy as np
from correction_designs import IV_JUDGING, IV_TUNING

from qnum.estimators.base import Data
from qnum.estimators.choice import iv_estimator_for, solver_for
from qnum.inference.corrections import bias_parts, total
from qnum.inference.settings import Settings
from qsym.model.estimators import ESTIMATORS
from qsym.model.iv import IVOptions
from qsym.results.derivation import read_tau

REPS = {2: 1000, 3: 300}  # by the number of coefficients
FEWEST_REPS, REPS_FOR_COVERAGE = 100, 20


def fits(solver, data):
    """Every sample's fit, and the first few as a user gets them, with their profiles."""
    singles = [data.take((slice(r, r + 1),)) for r in range(len(data.y))]
    if solver.estimator.name == "ivqr":  # a batch gives the same estimates
        return [solver.fit(data)], list(map(solver.profile, singles[:REPS_FOR_COVERAGE]))
    found = list(map(solver.fit_one, singles))
    return found, [fit.profile for fit in found[:REPS_FOR_COVERAGE]]


def rmse_ratios(errors, biases):
    """For each coefficient, with its delta-method standard error."""
    before, after = errors**2, (errors - biases) ** 2
    ratio = after.mean(axis=0) / before.mean(axis=0)
    se = (after - ratio * before).std(axis=0) / before.mean(axis=0) / np.sqrt(len(errors))
    return np.column_stack([np.sqrt(ratio), se / (2 * np.sqrt(ratio))])


def assess(case):
    reps = REPS.get(case.controls + 2, FEWEST_REPS)
    data = Data(*case.draw(np.random.default_rng(21), reps))
    name, ratios, withheld, covered = iv_estimator_for(data), {"guarded": [], "fgw": []}, [], []
    for tau in case.taus:
        solver = solver_for(ESTIMATORS[name], read_tau(tau), IVOptions(norm=2))
        (found, profiles), truth = fits(solver, data), case.truth(tau)
        errors = np.concatenate([fit.coef for fit in found]) - truth
        for method, each in ratios.items():
            settings = Settings(method, "fgw")
            biases = np.concatenate([total(bias_parts(fit, settings), fit) for fit in found])
            each.extend(rmse_ratios(errors, np.nan_to_num(biases)))
            if method == "guarded":
                withheld.append(np.isnan(biases).any(axis=1).mean())
        for profile in profiles:
            pieces = profile.confidence_set(0.95)
            covered.append(any(low <= truth[-1] <= high for low, high in pieces))
    own = np.array(ratios["guarded"])
    worst, se = own[own[:, 0].argmax()]
    print(
        f"| {case.name} | {case.n} | {case.controls} | {case.strength:g} | {name} | {reps} | "
        f"{np.mean(withheld):.0%} | {own[:, 0].mean() - 1:+.1%} | {worst - 1:+.1%} "
        f"({100 * se:.1f}) | {np.max(ratios['fgw'], axis=0)[0]:.3g} | {np.mean(covered):.0%} |",
        flush=True,
    )
    return np.mean(covered)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        "| Design | n | Controls | Strength | Estimator | Samples | Withheld | Mean | Worst (s.e.) "
        "| fgw's worst ratio | Coverage |"
    )
    coverage = [assess(case) for case in (IV_TUNING if "--tuning" in sys.argv else IV_JUDGING)]
    print(f"The robust 95% set covers {np.mean(coverage):.1%}")
