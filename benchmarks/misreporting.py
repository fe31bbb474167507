"""The two-step estimator in Lamarche's (2024) design: its time, and its intervals' coverage.

Usage: python benchmarks/misreporting.py time | coverage [SAMPLES] [N] [DRAWS]
"""

import sys
from time import perf_counter

import numpy as np

from qnum.inference.settings import Settings
from qnum.simulation.chunks import generator
from qnum.solvers.quantile import fit_quantile_batch
from qnum.two_stage import analysis, samples
from qsym.two_stage.lamarche import read_lamarche

DESIGN = read_lamarche(None, None, {})


def time():
    seconds = []
    for seed in range(41):
        data, V = samples.draw_lamarche(DESIGN, generator(seed), 1, 5000)
        start = perf_counter()
        samples.estimate_lamarche("qrem", data, V, 0.5)
        middle = perf_counter()
        fit_quantile_batch(data.y, data.W, 0.5)
        seconds.append((middle - start, perf_counter() - middle))
    both, plain = np.median(seconds[1:], axis=0)
    print(f"n = 5,000: median {1e3 * both:.1f} ms, slowest {1e3 * max(seconds[1:])[0]:.1f} ms")
    print(f"{both / plain:.0f} times a plain quantile regression")


def coverage(count=400, n=2000, draws=199):
    covered, truth = {"pairs": [], "sandwich": []}, DESIGN.truth(0.5)[2]
    for seed in range(count):
        data, V = samples.draw_lamarche(DESIGN, generator(seed), 1, n)
        column, step = analysis.first_step(data, V[0], list(DESIGN.terms))
        for se, hits in covered.items():
            settings = Settings("none", se, draws=draws, seed=seed)
            fit = analysis.analyse_misreported(data, column, step, 0.5, "qrem", settings)
            low = fit.more.get("low", fit.estimate - 1.96 * fit.se)
            high = fit.more.get("high", fit.estimate + 1.96 * fit.se)
            hits.append(low[column] <= truth <= high[column])
    for se, hits in covered.items():
        print(f"{se}: {np.mean(hits):.1%} (s.e. {np.std(hits) / count**0.5:.1%}) of {count} cover")


if __name__ == "__main__":
    {"time": time, "coverage": coverage}[sys.argv[1]](*map(int, sys.argv[2:]))
