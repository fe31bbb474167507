"""Exact IV quantile regression: the search beside the papers' MILP in HiGHS, on one thread."""

import time
import warnings

import numpy as np
from correction_designs import IVCase
from scipy.special import ndtr

import qbias
from qnum import fit_ivqr, fit_ivqr_batch, fit_quantile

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


def with_controls():
    """A whole default fit at five taus, beside one plain quantile regression at each."""
    case = IVCase(10_000, 19, "binary", "index", 100, 0.5, "normal")
    y, W, Z = (each[0] for each in case.draw(np.random.default_rng(0), 1))
    taus = [0.1, 0.25, 0.5, 0.75, 0.9]
    fit_quantile(y, W, 0.5)  # compile
    start = time.process_time()
    qbias.fit_arrays(y, W, Z, tau=taus)
    middle = time.process_time()
    for tau in taus:
        fit_quantile(y, W, tau)
    seconds, plain = middle - start, time.process_time() - middle
    print(f"n = 10,000, 19 controls: {seconds:.1f} s of CPU, or {seconds / plain:.0f} plain fits")


if __name__ == "__main__":
    main()
    with_controls()
