"""Simulated verdicts on the whole MSE matrix, for k = 2 and 3, with and without a lattice term."""

import time

from qnum import verify
from qsym import derive, read_design

# Design, tau, sample sizes. At the median the lattice term is a large part of m2.
CASES = {
    "k = 2, {n tau} = 0 and 1/2": (read_design("normal", "uniform(0, 1)"), 0.5, [80, 81]),
    "k = 3": (read_design("logistic", ["uniform(0, 1)", "x1 + normal(0, 0.5)"]), 0.5, [80]),
    "k = 2, Huber": (read_design("gumbel", "exponential(1)", estimator="huber"), None, [80]),
}


def main():
    for name, (design, tau, sizes) in CASES.items():
        start = time.perf_counter()
        result = verify(design, [tau], sizes, method="simulation", off_diagonal=True, budget=2e9)
        print(f"\n{name} ({time.perf_counter() - start:.0f} s)")
        smooth = derive(design).at(tau).m2_smooth
        for v in (v for v in result.verdicts if v.quantity == "mse"):
            indices = [design.terms.index(term) for term in v.term.split("*")]
            print(
                f"  n = {v.n[0]:<4}{v.term:14} m2 {v.claimed:8.3f}"
                f"  (without lattice {float(smooth[indices[0], indices[-1]]):8.3f})"
                f"  limit {v.estimate:8.3f} ± {v.half_width:.3f}  {v.verdict}"
            )


if __name__ == "__main__":
    main()
