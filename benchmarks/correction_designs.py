"""The designs on which corrections are developed, and those on which they are judged.

Every design is y = Σ xⱼ Qⱼ(U) with U uniform, so all quantiles are linear; it is a location-scale
model only if the Qⱼ are proportional. The judging designs were fixed before their first run, and no
constant of a correction may be chosen on them.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

QUANTILES = {
    "uniform": lambda u: u,
    "triangular": np.sqrt,
    "Cauchy": lambda u: np.tan(np.pi * (u - 0.5)) / 4,
    "normal": ndtri,
    "exponential": lambda u: -np.log1p(-u),
    "logistic": lambda u: np.log(u / (1 - u)),
    "lognormal": lambda u: np.exp(ndtri(u)),
    "Gumbel": lambda u: -np.log(-np.log(u)),
    "t(2)": lambda u: (2 * u - 1) / np.sqrt(2 * u * (1 - u)),
    "Weibull": lambda u: np.sqrt(-np.log1p(-u)),
    "left-skewed": np.log,
    "Pareto": lambda u: (1 - u) ** -0.25,
    "half-normal": lambda u: ndtri((1 + u) / 2),
    "log-logistic": lambda u: (u / (1 - u)) ** 0.3,
    "sinh-normal": lambda u: np.sinh(ndtri(u)),
}
REGRESSORS = {
    "u": lambda rng, size: rng.uniform(size=size),
    "e": lambda rng, size: rng.exponential(size=size),
    "n": lambda rng, size: rng.normal(size=size),
    "b": lambda rng, size: rng.uniform(size=size) < 0.4,
}
MIDDLE, FIFTHS, WIDE = (0.25, 0.5, 0.75), (0.2, 0.5, 0.8), (0.1, 0.5, 0.9)


@dataclass(frozen=True)
class Case:
    """`x` has a letter for each regressor; `terms` are (column, weight, quantile function)."""

    name: str
    n: int
    x: str
    terms: tuple
    taus: tuple

    def draw(self, rng, reps):
        size = (reps, self.n)
        X = np.stack([np.ones(size), *(REGRESSORS[kind](rng, size) for kind in self.x)], axis=2)
        u = rng.uniform(size=size)
        return X, u, self.quantile(X, u)

    def quantile(self, X, u):
        return sum(weight * X[..., j] * QUANTILES[law](u) for j, weight, law in self.terms)

    def truth(self, tau):
        return self.quantile(np.eye(len(self.x) + 1), tau)


def fgw(law):
    return Case(f"FGW, {law}", 100, "u", ((0, 0.5, law), (1, 1, law)), MIDDLE)


NAMED = [
    *map(fgw, ("uniform", "triangular", "Cauchy")),
    Case("normal, k = 3", 100, "ne", ((0, 1, "normal"),), WIDE),
    Case("exponential", 50, "e", ((0, 1, "exponential"),), FIFTHS),
    Case("normal + x exponential", 100, "u", ((0, 0.5, "normal"), (1, 1, "exponential")), MIDDLE),
    Case("logistic, scaled", 200, "e", ((0, 1, "logistic"), (1, 0.5, "logistic")), WIDE),
    Case("lognormal", 100, "n", ((0, 1, "lognormal"),), MIDDLE),
    Case("t(2), scaled", 200, "u", ((0, 1, "t(2)"), (1, 1, "t(2)")), WIDE),
    Case("Gumbel, k = 5", 200, "unee", ((0, 1, "Gumbel"),), WIDE),
    Case("normal, k = 4", 50, "unn", ((0, 1, "normal"),), MIDDLE),
    Case("Weibull, with a dummy", 100, "be", ((0, 1, "Weibull"), (1, 1, "Weibull")), FIFTHS),
    Case(
        "left-skewed + x exponential",
        150,
        "e",
        ((0, 1, "left-skewed"), (1, 1, "exponential")),
        MIDDLE,
    ),
    Case(
        "uniform + x logistic, k = 3",
        100,
        "uu",
        ((0, 2, "uniform"), (2, 1, "logistic")),
        FIFTHS,
    ),
    Case("normal + x lognormal", 500, "e", ((0, 1, "normal"), (1, 0.5, "lognormal")), WIDE),
]


def drawn(seed, count):
    """In turn a location model, a location-scale model, and one that is neither."""
    rng, cases = np.random.default_rng(seed), []
    while len(cases) < count:
        n, taus = int(rng.choice([60, 100, 150, 250])), (MIDDLE, FIFTHS, WIDE)[rng.integers(3)]
        x = rng.choice(list("ueb")) + "".join(rng.choice(list("uenb"), rng.integers(4)))
        law, other = map(str, rng.choice(list(QUANTILES), 2, replace=False))
        weight = float(rng.choice([0.5, 1.0]))
        if n * taus[0] < 5 * (len(x) + 1):  # where `fit` calls its correction unreliable
            continue
        name, slope = (
            (law, ()),
            (f"{law}, scaled", ((1, weight, law),)),
            (f"{law} + x {other}", ((1, weight, other),)),
        )[len(cases) % 3]
        cases.append(Case(f"{name}; {x}", n, x, ((0, 1, law), *slope), taus))
    return cases


TUNING, JUDGING = NAMED + drawn(1, 15), drawn(2, 18)


@dataclass(frozen=True)
class IVCase:
    """y = Σ controls + d + (1 + `effect` d) Q(U), where every second control is a dummy.

    d is an index, its normal cdf ("share") or its sign ("binary"). The index is π z + v plus a
    part of the controls, with n π² var z = `strength`; v has correlation `rho` with Φ⁻¹(U).
    """

    n: int
    controls: int
    instrument: str
    treatment: str
    strength: float
    rho: float
    law: str
    effect: float = 0.0
    taus: tuple = MIDDLE

    @property
    def name(self):
        scaled = ", scaled" if self.effect else ""
        return f"{self.instrument} z, {self.treatment} d, {self.law}{scaled}"

    def draw(self, rng, reps):
        x = rng.normal(size=(reps, self.n, self.controls))
        x[..., 1::2] = x[..., 1::2] > 0.5
        z, u, noise = rng.normal(size=(3, reps, self.n))
        if self.instrument == "binary":
            z = ((ndtr(z) < 0.35) - 0.35) / np.sqrt(0.35 * 0.65)
        index = np.sqrt(self.strength / self.n) * z + 0.2 * x.sum(axis=2)
        index += self.rho * u + np.sqrt(1 - self.rho**2) * noise
        d = {"index": index, "share": ndtr(index), "binary": 1.0 * (index > 0)}[self.treatment]
        y = x.sum(axis=2) + d + (1 + self.effect * d) * QUANTILES[self.law](ndtr(u))
        W, Z = (np.dstack([np.ones(y.shape), x, last]) for last in (d, z))
        return y, W, Z

    def truth(self, tau):
        quantile = QUANTILES[self.law](tau)
        return np.array([quantile, *[1.0] * self.controls, 1 + self.effect * quantile])


IV_TUNING = [
    IVCase(100, 0, "normal", "share", 120, 0.4, "uniform", 2),
    IVCase(200, 0, "binary", "index", 15, 0.6, "normal"),
    IVCase(300, 1, "binary", "binary", 60, 0.5, "exponential", 0.5),
    IVCase(150, 1, "normal", "index", 50, -0.7, "logistic", taus=FIFTHS),
    IVCase(500, 1, "normal", "index", 6, 0.3, "lognormal"),
    IVCase(400, 0, "binary", "index", 40, 0.0, "t(2)", taus=WIDE),
    IVCase(600, 4, "binary", "index", 30, 0.5, "normal", taus=WIDE),
    IVCase(250, 5, "normal", "share", 150, 0.5, "Gumbel", 1),
    IVCase(80, 2, "normal", "index", 160, 0.3, "normal"),
]
IV_JUDGING = [
    IVCase(100, 0, "normal", "share", 200, 0.5, "triangular", 2),
    IVCase(60, 0, "normal", "index", 60, 0.5, "normal"),
    IVCase(120, 0, "binary", "index", 25, -0.5, "Gumbel"),
    IVCase(200, 0, "normal", "index", 4, 0.8, "normal"),
    IVCase(400, 0, "binary", "binary", 10, 0.5, "logistic", 0.5),
    IVCase(1000, 0, "binary", "binary", 300, 0.7, "lognormal", 1, WIDE),
    IVCase(200, 1, "normal", "index", 100, 0.8, "exponential", taus=FIFTHS),
    IVCase(500, 1, "binary", "share", 20, 0.3, "Cauchy", 1),
    IVCase(300, 2, "normal", "binary", 150, -0.4, "sinh-normal"),
    IVCase(150, 2, "binary", "index", 80, 0.1, "Weibull", taus=FIFTHS),
    IVCase(700, 4, "binary", "index", 8, 0.5, "normal", taus=WIDE),
    IVCase(1000, 4, "binary", "index", 15, 0.5, "t(2)", taus=WIDE),
    IVCase(800, 4, "binary", "binary", 100, 0.5, "normal", 0.5),
    IVCase(400, 8, "normal", "index", 200, 0.6, "half-normal"),
]
