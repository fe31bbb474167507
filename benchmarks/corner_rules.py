"""What each corner rule leaves of the bias in FGW's endogenous design, from n = 50 to 1,600.

The remainder is n times the bias after the symmetric step, less the formula's b. All rules see
the same samples. Usage: python benchmarks/corner_rules.py [REPS]
"""

import sys

import qbias
from qsym.model.iv import CORNERS

SIZES = [50, 100, 200, 400, 800, 1600]


def main(reps=30_000):
    print("| Rule | Term | " + " | ".join(f"n = {n}" for n in SIZES) + " |")
    for corner in CORNERS:
        options = {"corner": corner, "step": "none", "components": True}
        rows = qbias.simulate("fgw-endogenous", tau=0.5, n=SIZES, reps=reps, **options).rows
        for term in ("intercept", "x1"):
            parts = [row["components"] for row in rows if row["term"] == term]
            cells = [f"{p['remainder']:+.2f} ({p['remainder_se']:.2f})" for p in parts]
            print(f"| {corner} | {term} | {' | '.join(cells)} |", flush=True)
        print(f"  raw n x slope bias at n = 100: {100 * rows[3]['bias']:+.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
