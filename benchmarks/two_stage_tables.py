"""Recomputes Kim and Muller's (2020) Tables 1 to 3 at T = 300, and Lamarche's (2024) Table S.1.

A cell agrees if it is within 3 joint standard errors (the papers used 1,000 replications) plus the
printed rounding. The others are listed. `centred=1` gives Kim and Muller's regressors mean zero.
Usage: python benchmarks/two_stage_tables.py kim-muller|lamarche [REPS] [NAME=VALUE ...]
"""

import sys

import numpy as np

from qnum.simulation.chunks import generator
from qnum.two_stage import misreporting, samples
from qsym.two_stage.kim_muller import TRUTH, X_MEAN, TwoStageOptions, read_kim_muller
from qsym.two_stage.lamarche import read_lamarche

PAPERS_REPS = 1000
TAUS = (0.05, 0.25, 0.5, 0.75, 0.95)

# Rows: mean and s.d. of the errors of the intercept, x1 and Y, then of the estimated q.
KIM_MULLER = {
    ("1a", "normal", 1): """-.84 -.34 -.01 .33 .81 | .83 .43 .33 .26 .22 | 0 0 0 0 0
        | .14 .09 .09 .09 .13 | 0 0 0 0 .01 | .19 .12 .12 .13 .19""",
    ("1b", "normal", "optimal"): """.72 .29 -.01 -.31 -.74 | .44 .34 .27 .21 .14 | 0 0 0 0 0
        | .07 .07 .07 .07 .07 | 0 0 0 0 0 | .1 .1 .1 .1 .1""",
    ("1c", "normal", "estimated"): """.62 .25 -.01 -.27 -.62 | .46 .34 .27 .21 .16 | 0 0 0 0 0
        | .07 .07 .07 .07 .07 | 0 0 0 0 0 | .1 .1 .1 .1 .1
        | .08 0 -.05 0 .1 | .09 .11 .12 .11 .09""",
    ("2a", "t(3)", 1): """-1.18 -.4 -.02 .37 1.2 | 2.17 .59 .4 .33 .33 | .02 0 0 0 0
        | .29 .11 .1 .12 .3 | 0 0 .01 .01 .01 | .43 .17 .14 .17 .42""",
    ("2b", "t(3)", "optimal"): """.87 -.06 -.02 .02 -.92 | .94 .56 .4 .32 .16 | 0 0 0 0 0
        | .12 .11 .1 .11 .12 | .01 .01 .01 .01 .01 | .18 .16 .14 .16 .18""",
    ("2c", "t(3)", "estimated"): """.8 .01 -.01 -.04 -.87 | 1.02 .57 .4 .33 .29 | 0 0 0 0 0
        | .12 .11 .1 .11 .13 | .01 .01 0 0 .01 | .19 .16 .15 .16 .19
        | .01 .45 .57 .44 .04 | .16 .18 .16 .18 .16""",
    ("3a", "lognormal(0, 1)", 1): """-.74 -.57 -.33 .15 1.85 | .49 .5 .56 .66 1.08 | 0 0 0 .01 .02
        | .08 .09 .11 .19 .65 | 0 0 0 .01 .02 | .11 .13 .16 .27 .91""",
    ("3b", "lognormal(0, 1)", "optimal"): """-.79 -.62 -.31 -.08 -1.42 | .49 .5 .56 .54 .32
        | 0 0 0 0 0 | .08 .09 .11 .16 .18 | 0 0 0 0 .01 | .11 .13 .16 .22 .24""",
    ("3c", "lognormal(0, 1)", "estimated"): """-.68 -.4 -.23 -.03 -1.37 | .5 .52 .56 .55 .37
        | 0 0 0 0 0 | .09 .09 .11 .16 .18 | 0 0 0 0 .01 | .12 .13 .16 .23 .25
        | .96 .85 .85 .38 -.17 | .04 .04 .06 .31 .08""",
}
# The (b) tables use the paper's own simulated q*.
PRINTED_Q = {
    "1b": (0.0013, -0.0003, 0.0002, 0.0003, 0.0027),
    "2b": (-0.079, 0.537, 0.835, 0.538, -0.078),
    "3b": (1.0388, 1.051, 0.972, 0.167, -0.146),
}

# A quarter of participants do not report. By (zeta_v, zeta_e): bias, then RMSE, of the effect.
ESTIMATORS = ("naive", "reduced-form", "iqr", "qrem", "3sqr")
LAMARCHE = {
    (0, 0): """.033 .103 -.056 .009 .010 -.015 -.040 .039 .001 .002
        | .057 .112 .108 .074 .076 .053 .062 .126 .083 .085""",
    (0.3, 0): """.357 .096 -.069 -.005 -.005 .297 -.041 .032 .002 .001
        | .360 .105 .112 .074 .076 .301 .062 .119 .082 .084""",
    (0, 0.2): """.114 .097 -.072 -.004 -.004 .063 -.045 .022 -.007 -.007
        | .123 .106 .113 .071 .072 .080 .065 .110 .079 .080""",
    (0.3, 0.2): """.439 .098 -.066 -.003 -.002 .379 -.041 .029 .003 .002
        | .441 .107 .108 .072 .073 .382 .064 .112 .081 .081""",
}


def table(text):
    return np.array([row.split() for row in text.split("|")], dtype=float)


def mean_cell(values):
    """The figure, and the standard deviation of one replication's share of it."""
    return values.mean(), values.std()


def root_cell(values):
    root = np.sqrt(np.mean(values**2))
    return root, np.std(values**2) / (2 * root)


def kim_muller_cells(reps, settings):
    if settings.pop("centred", None):
        X_MEAN[:] = 0
    for (name, error, q), text in KIM_MULLER.items():
        for column, tau in enumerate(TAUS):
            weight = PRINTED_Q[name][column] if name in PRINTED_Q else q
            options = TwoStageOptions(q=weight, negative_q="literal")
            design = read_kim_muller(error, None, settings, options)
            found = samples.estimates(design, tau, generator(0, column), reps, 300)
            series = dict(zip(design.terms, (found["coef"] - TRUTH).T, strict=True))
            series |= {"q": found["q"][:, 0]} if "q" in found else {}
            printed = iter(table(text)[:, column])
            for term, values in series.items():
                label = f"Table {name}, tau {tau}, {term}"
                yield f"{label} mean", next(printed), *mean_cell(values), 0.005
                yield f"{label} s.d.", next(printed), *root_cell(values - values.mean()), 0.005


def lamarche_errors(design, rng):
    """One sample's error for each tau and estimator, with the first step shared."""
    data, V = samples.draw_lamarche(design, rng, 1, 5000)
    step = misreporting.FirstStep(data.W[0, :, 2], data.Z[0], V[0])
    for tau in (0.5, 0.75):
        for name in ESTIMATORS:
            if name in ("qrem", "3sqr"):
                coef = misreporting.fit_misreported(data, 2, step, tau, name)
            else:
                coef = samples.estimate_lamarche(name, data, V, tau)[0]
            yield coef[2] - design.truth(tau)[2]


def lamarche_cells(reps, settings):
    for seed, ((zeta_v, zeta_e), text) in enumerate(LAMARCHE.items()):
        design = read_lamarche(None, None, {"zeta_v": zeta_v, "zeta_e": zeta_e} | settings)
        errors = np.array([[*lamarche_errors(design, generator(seed, r))] for r in range(reps)])
        for j, (bias, rmse) in enumerate(table(text).T):
            label = f"zeta {zeta_v} {zeta_e}, tau {(0.5, 0.75)[j // 5]}, {ESTIMATORS[j % 5]}"
            yield f"{label} bias", bias, *mean_cell(errors[:, j]), 0.0005
            yield f"{label} RMSE", rmse, *root_cell(errors[:, j]), 0.0005


def main(paper, reps=PAPERS_REPS, *settings):
    cells = {"kim-muller": kim_muller_cells, "lamarche": lamarche_cells}[paper]
    reps, agree = int(reps), []
    for label, printed, found, spread, rounding in cells(
        reps, dict(s.split("=") for s in settings)
    ):
        se = spread * np.sqrt(1 / reps + 1 / PAPERS_REPS)
        agree.append(abs(found - printed) <= 3 * se + rounding)
        if not agree[-1]:
            print(f"{label}: printed {printed:g}, found {found:.3f} (s.e. {se:.3f})", flush=True)
    print(f"{sum(agree)} of {len(agree)} cells agree, from {reps:,} replications")


if __name__ == "__main__":
    main(*sys.argv[1:])
