"""b, m1 and m2 by routes that share no code with qbias, for the benchmark of verdicts.

Everything is an integral of a density written out here, in 30-digit arithmetic.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import mpmath as mp

DIGITS = 30
STEP = mp.mpf(10) ** -7  # of the finite differences


@dataclass(frozen=True)
class Error:
    """`text` is how qbias is told the law; `points` are its ends, kinks and modes, in order."""

    text: str
    pdf: object
    points: tuple


@dataclass(frozen=True)
class Score:
    """`options` tell qbias the estimator; `psi` is smooth between its `breaks`."""

    options: dict
    psi: object
    breaks: tuple


def quantile_score(tau):
    return Score({}, lambda u: number(tau) - (u < 0), (0,))


def number(value):
    value = Fraction(str(value))
    return mp.mpf(value.numerator) / value.denominator


def mean_power(error, score, at, power):
    """E (−ψ(u − at))^power."""
    low, high = error.points[0], error.points[-1]
    cuts = {*error.points, *(at + c for c in score.breaks if low < at + c < high)}
    return mp.quad(lambda u: (-score.psi(u - at)) ** power * error.pdf(u), sorted(cuts))


def root(error, score):
    low, high = max(error.points[0], -60), min(error.points[-1], 60)
    with mp.workdps(8):
        for _ in range(22):
            middle = mp.mpf(low + high) / 2
            is_below = mean_power(error, score, middle, 1) < 0
            low, high = (middle, high) if is_below else (low, middle)
    return mp.findroot(lambda at: mean_power(error, score, at, 1), (low, high), verify=False)


@mp.workdps(DIGITS)
def one_coefficient(error, score, moments):
    """For s = −x ψ(u − x t), with no lattice. `moments` are E x², E x³ and E x⁴."""
    centre = root(error, score)
    return one_equation(lambda power, t: mean_power(error, score, centre + t, power), moments)


@mp.workdps(DIGITS)
def one_equation(moment, factors=(1, 1, 1)):
    """`moment(j, t)` is Mⱼ(t) = E sʲ, at the distance t from the root.

    It is smooth in t, and inverting the series gives, with each Mⱼ
    divided by M₁′ to the power j,

        b  = M₂′/2 − M₁″M₂/2
        m2 = −2M₃′/3 − M₂ + M₁″M₃ + 3M₂M₂″/2 + 3M₂′²/2 − 6M₁″M₂′M₂ + 15M₁″²M₂²/4 − M₁‴M₂².
    """
    value = cache(lambda power, j: moment(power, j * STEP))
    stencils = [{0: 1}, {1: 0.5, -1: -0.5}, {1: 1, 0: -2, -1: 1}, {2: 0.5, 1: -1, -1: 1, -2: -0.5}]

    def raw(power, order):
        difference = sum(w * value(power, j) for j, w in stencils[order].items())
        return factors[power + order - 2] * difference / STEP**order

    def M(power, order):
        return raw(power, order) / raw(1, 1) ** power

    m1, h, c = M(2, 0), M(1, 2), M(2, 1)
    m2 = -2 * M(3, 1) / 3 - m1 + h * M(3, 0) + 1.5 * m1 * M(2, 2) + 1.5 * c**2 - 6 * h * c * m1
    m2 += (3.75 * h**2 - M(1, 3)) * m1**2
    return float((c - h * m1) / 2), float(m1), float(m2)


@mp.workdps(DIGITS)
def quantile_slopes(error, tau):
    """Q′, Q″ and Q‴ at tau."""
    centre = root(error, quantile_score(tau))
    f, f1, f2 = mp.diffs(error.pdf, centre, 2)
    return float(1 / f), float(-f1 / f**3), float(3 * f1**2 / f**5 - f2 / f**4)


def order_statistic(slopes, tau, offset):
    """For the rank n tau + offset: Q's Taylor series, with the Beta moments at a huge n."""
    tau, n = Fraction(str(tau)), 10**30
    rank, raw = n * tau + Fraction(offset), [Fraction(1)]
    for j in range(4):
        raw.append(raw[-1] * (rank + j) / (n + 1 + j))
    e1, e2, e3, e4 = (
        sum(int(mp.binomial(m, j)) * raw[j] * (-tau) ** (m - j) for j in range(m + 1))
        for m in range(1, 5)
    )
    q1, q2, q3 = map(Fraction, slopes)
    m1 = tau * (1 - tau) * q1**2
    mse = q1**2 * e2 + q1 * q2 * e3 + (q2**2 / 4 + q1 * q3 / 3) * e4
    return float(n * (q1 * e1 + q2 * e2 / 2)), float(m1), float(n * (n * mse - m1))


def offset_of(total, ties):
    """How far above `total` the whole number lies that the tie rule takes; a half for both."""
    if total % 1:
        return 1 - total % 1
    return {"lower": Fraction(0), "midpoint": Fraction(1, 2), "upper": Fraction(1)}[ties]


def smooth_bias(slopes, tau):
    """n × bias of a quantile regression, apart from its lattice and its design's factor."""
    return (0.5 - tau) * slopes[0] + tau * (1 - tau) * slopes[1] / 2


@mp.workdps(100)
def exponential_tail(tau, like):
    """The limits of the tau-quantile and of the expected shortfall of exponential(1).

    Y₍ᵣ₎ is a sum of independent exponentials with means 1/n, …, 1/(n − r + 1), and the n − r
    excesses over it are independent of it (Rényi, 1953). That gives exact moments at a huge n.
    Returns b of both, and the matrices m1 and m2.
    """
    tau = Fraction(str(tau))
    n = like + tau.denominator * 10**25
    above, share = int(n - n * tau), number(1 - tau)
    mean, variance = mp.harmonic(n) - mp.harmonic(above), mp.zeta(2, above + 1) - mp.zeta(2, n + 1)
    half_gap = 1 / mp.mpf(2 * above) if (n * tau).denominator == 1 else 0  # to the midpoint
    excess = 1 / (n * share)
    bias = mp.matrix([mean + half_gap, mean + above * excess - 1]) + mp.log(share)
    cross = variance + half_gap * excess
    spread = mp.matrix([[variance + half_gap**2, cross], [cross, variance + above * excess**2]])
    odds = number(tau) / share
    m1 = mp.matrix([[odds, odds], [odds, odds + 1 / share]])
    m2 = n * (n * (spread + bias * bias.T) - m1)
    return [[[float(x) for x in row] for row in each.tolist()] for each in (n * bias, m1, m2)]
