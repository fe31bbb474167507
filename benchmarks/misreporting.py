"""The two-step estimator in Lamarche's (2024) design: its time, and its intervals' coverage.

Usage: python benchmarks/misreporting.py time | coverage [SAMPLES] [N] [DRAWS]
"""

import sys
from time import perf_counter

import numpy as np

from qnum.estimators.choice import solver_for
from qnum.inference.analysis import analyse
from qnum.inference.bootstrap import mean_and_covariance, replicates
from qnum.inference.settings import Settings
from qnum.parallel.streams import generator
from qnum.simulation import two_stage_samples as samples
from qnum.solvers.quantile import fit_quantile_batch
from qsym.results.derivation import read_tau
from qsym.two_stage.lamarche import read_lamarche

DESIGN = read_lamarche(None, None, {})
SOLVER = solver_for(DESIGN.estimator, read_tau(0.5))


def time():
    seconds = []
    for seed in range(41):
        data = samples.draw_lamarche(DESIGN, generator(seed), 1, 5000)
        start = perf_counter()
        SOLVER.fit(data)
        middle = perf_counter()
        fit_quantile_batch(data.y, data.W, 0.5)
        seconds.append((middle - start, perf_counter() - middle))
    both, plain = np.median(seconds[1:], axis=0)
    print(f"n = 5,000: median {1e3 * both:.1f} ms, slowest {1e3 * max(seconds[1:])[0]:.1f} ms")
    print(f"{both / plain:.0f} times a plain quantile regression")


def intervals(seed, n, draws):
    data = samples.draw_lamarche(DESIGN, generator(seed), 1, n)
    column, fit = 2, analyse(data, SOLVER, Settings("none", "sandwich"))
    estimate, reach = fit.estimate[column], np.array([-1.96, 1.96])
    settings = Settings("none", "pairs", draws=draws, seed=seed)
    found = replicates(SOLVER.fit(data), settings, weighted=False)[0]
    se = np.sqrt(mean_and_covariance(found[None])[1][0, column, column])
    return {
        "bootstrap standard error": estimate + reach * se,
        "sandwich": estimate + reach * fit.se[column],
        "reflected bootstrap quantiles": 2 * estimate
        - np.nanquantile(found[:, column], [0.975, 0.025]),
    }


def coverage(count=400, n=1000, draws=199):
    found, truth = [intervals(seed, n, draws) for seed in range(count)], DESIGN.truth(0.5)[2]
    for name in found[0]:
        hits = [each[name][0] <= truth <= each[name][1] for each in found]
        print(
            f"{name}: {np.mean(hits):.1%} (s.e. {np.std(hits) / count**0.5:.1%}) of {count} cover"
        )


if __name__ == "__main__":
    {"time": time, "coverage": coverage}[sys.argv[1]](*map(int, sys.argv[2:]))
