"""How often simulated verdicts are wrong, over many seeds.

The true claims are the derived b and m2, which exact moments confirm in this design. The others
are 20% too large or too small. Usage: python benchmarks/calibration.py [SEEDS]
"""

import sys
import time
from collections import Counter

from qnum import verify
from qsym import Claim, derive, read_design

FACTORS = (1.0, 1.2, 0.8)


def tally(seeds, tau=0.25, budget=1.5e8):
    """Counts of (quantity, factor, verdict)."""
    design = read_design("normal(0, 0.5)", "exponential(1)", intercept=False)
    true = derive(design).at(tau)
    b, m1, m2 = (float(value[0]) for value in (true.b, true.m1, true.m2))
    claims = [Claim("bias", f"{factor * b}/n", str(factor)) for factor in FACTORS]
    claims += [Claim("mse", f"{m1}/n + {factor * m2}/n^2", str(factor)) for factor in FACTORS]
    return Counter(
        (verdict.quantity, float(verdict.claim), verdict.verdict)
        for seed in seeds
        for verdict in verify(
            design, [tau], [40], claims, method="simulation", budget=budget, seed=seed
        ).verdicts
    )


def main(seeds=200):
    start = time.perf_counter()
    counts = tally(range(seeds))
    print(f"{seeds} seeds, {time.perf_counter() - start:.0f} s")
    print(f"{'claim':14}{'confirmed':>10}{'refuted':>10}{'inconclusive':>14}")
    for quantity in ("bias", "mse"):
        for factor in FACTORS:
            found = [counts[quantity, factor, v] for v in ("confirmed", "refuted", "inconclusive")]
            print(f"{f'{quantity} x {factor}':14}{found[0]:10}{found[1]:10}{found[2]:14}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
