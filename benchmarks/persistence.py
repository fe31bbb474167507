"""What a predictive regression's slope gains when its bias includes the persistent predictor's.

    python benchmarks/persistence.py [REPS]

The predictor is a Gaussian AR(1), each period's return is normal and has the correlation r with
its innovation, and the response is the sum of the next h returns. The true slope is zero.
"""

import sys
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from qnum.estimators.base import Data
from qnum.estimators.choice import solver_for
from qnum.inference.choices import choose
from qnum.inference.corrections import bias_parts, total
from qnum.inference.covariances import covariance, standard_errors
from qnum.inference.persistence import persistence
from qsym.model.estimators import ESTIMATORS
from qsym.results.derivation import read_tau


class Case(NamedTuple):
    estimator: str
    tau: float
    rho: float
    r: float
    n: int
    h: int = 1


CASES = [
    Case("qr", 0.25, 0.8, 0.0, 100),
    Case("qr", 0.25, 0.0, -0.9, 100),
    Case("qr", 0.25, 0.8, -0.9, 100),
    Case("qr", 0.1, 0.95, -0.9, 400),
    Case("qr", 0.5, 0.98, -0.95, 450),
    Case("qr", 0.5, 0.98, -0.95, 100),
    Case("qr", 0.25, 0.95, -0.9, 400, h=12),
    Case("expectile", 0.25, 0.8, -0.9, 100),
    Case("expectile", 0.1, 0.98, -0.95, 450),
    Case("expectile", 0.25, 0.95, -0.9, 400, h=12),
]


def sample(case: Case, reps: int, rng: np.random.Generator) -> Data:
    news, noise = rng.standard_normal((2, reps, case.n + case.h))
    returns = case.r * news + np.sqrt(1 - case.r**2) * noise
    news[:, 0] /= np.sqrt(1 - case.rho**2)  # a stationary start
    x = lfilter([1], [1, -case.rho], news)[:, : case.n]
    y = sum(returns[:, j : j + case.n] for j in range(1, case.h + 1))
    X = np.stack([np.ones_like(x), x], axis=-1)
    return Data(np.asarray(y), X, X)


def slopes(case: Case, reps: int, seed: int = 0) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The raw slope and the two corrected ones, and the standard error."""
    solver = solver_for(ESTIMATORS[case.estimator], read_tau(case.tau), None, "midpoint")
    settings = choose(solver, 0, None, None, horizon=case.h)
    fit = solver.fit(sample(case, reps, np.random.default_rng(seed)))
    without = fit.coef - np.nan_to_num(total(bias_parts(fit, settings), fit))
    with_it = without - np.nan_to_num(persistence(fit, settings).bias)
    found = {"raw": fit.coef[:, 1], "without": without[:, 1], "with": with_it[:, 1]}
    return found, standard_errors(covariance(fit, settings))[:, 1]


def main(reps: int) -> None:
    print("n times the bias (s.e.): raw, without, with | RMSE over raw | coverage of 1.96 s.e.")
    for case in CASES:
        found, se = slopes(case, reps)
        biases = [f"{case.n * each.mean():.2f}" for each in found.values()]
        error = case.n * found["raw"].std() / np.sqrt(reps)
        raw, *corrected = (np.sqrt(np.mean(each**2)) for each in found.values())
        ratios = [f"{each / raw:.3f}" for each in corrected]
        covered = [
            f"{np.mean(np.abs(found[name]) < 1.96 * se):.3f}" for name in ("without", "with")
        ]
        print(*case, "|", *biases, f"({error:.2f}) |", *ratios, "|", *covered, flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5000)
