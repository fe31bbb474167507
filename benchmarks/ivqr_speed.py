"""Exact IV quantile regression: the search beside the papers' MILP in HiGHS, on one thread."""

import time
import warnings

import numpy as np
from scipy.special import ndtr

from qnum import fit_ivqr, fit_ivqr_batch

BOX = (-10, 10)


def endogenous_samples(rng, reps, n, k):
    """FGW's design, with k - 1 endogenous regressors: y = w + (0.5 + w) U for the last of them."""
    z, u = rng.normal(size=(reps, n, k)), rng.normal(size=(reps, n))
    w = 0.75 * z + 0.25 * u[..., None] + np.sqrt(0.375) * rng.normal(size=(reps, n, k))
    W, Z = ndtr(w), ndtr(z)
    W[..., 0] = Z[..., 0] = 1
    return W[..., -1] + (0.5 + W[..., -1]) * ndtr(u), W, Z


def timed(fit, *arguments, **options):
    start = time.perf_counter()
    result = fit(*arguments, **options)
    return time.perf_counter() - start, result


def main():
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    for k in (2, 3, 4):
        fit_ivqr_batch(*endogenous_samples(rng, 1, 20, k), 0.5)  # compile
    samples = endogenous_samples(rng, 20, 100, 2)
    milp = [timed(fit_ivqr, *s, 0.5, box=BOX, solver="milp") for s in zip(*samples, strict=True)]
    seconds, ours = min(
        (timed(fit_ivqr_batch, *samples, 0.5, box=BOX) for _ in range(5)), key=lambda t: t[0]
    )
    total = sum(each for each, _ in milp)
    gap = np.abs(ours.objective - [fit.objective for _, fit in milp]).max()
    print(f"n = 100, k = 2: search {seconds / 20 * 1e6:.0f} us, MILP {total / 20:.2f} s a fit")
    print(f"  ratio {total / seconds:,.0f}; largest gap in the least norm {gap:.1e}")
    for n, k in ((5000, 2), (500, 3), (150, 4)):
        runs = [
            timed(fit_ivqr, *s, 0.5) for s in zip(*endogenous_samples(rng, 10, n, k), strict=True)
        ]
        proven = sum(fit.proven for _, fit in runs)
        print(f"n = {n}, k = {k}: slowest of 10 {max(t for t, _ in runs):.3f} s, {proven} proven")


if __name__ == "__main__":
    main()
