"""The design of Kim and Muller (2020), appendix C, and the limits of 2SQR(tau, q) in it.

The equation of interest is y = 1 + 0.2 x1 + 0.5 Y + u, with Y = 1 + 0.7 y + 0.4 x2 − 0.2 x3 + U.
The reduced-form errors v and V have their tau-quantiles at zero.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
import sympy as sp
from scipy.special import ndtri

from qsym.core.display import Equation, Step
from qsym.core.errors import ConditionError, InputError, choice, option
from qsym.core.reader import read_number
from qsym.core.symbols import TAU, E, Floats, named
from qsym.laws.mixture import affine, mixture
from qsym.laws.quadrature import panels
from qsym.laws.shape import Law
from qsym.model.design import Design
from qsym.model.estimators import KIM_MULLER, Estimator, estimator_in
from qsym.model.reading import read_design
from qsym.two_stage import first_stage as stages
from qsym.two_stage.base import (
    Limits,
    TwoStage,
    at_score,
    density,
    quantile,
    read_error,
    read_settings,
)

NEGATIVE_WEIGHTS = ("reflect", "literal")
PAPER = "Kim-Muller (2020)"

ENDOGENOUS = np.array([[1.0, -0.5], [-0.7, 1.0]])
EXOGENOUS = np.array([[-1.0, -0.2, 0.0, 0.0], [-1.0, 0.0, -0.4, 0.2]])
X_MEAN = np.array([0.5, 1.0, -0.1])
X_COVARIANCE = np.array([[1.0, 0.3, 0.1], [0.3, 1.0, 0.2], [0.1, 0.2, 1.0]])
X_ROOT = np.linalg.cholesky(X_COVARIANCE)
REDUCED = -np.linalg.solve(ENDOGENOUS, EXOGENOUS).T
TRUTH = -np.array([*EXOGENOUS[0, :2], ENDOGENOUS[0, 1]])

_RANGES = {
    "heteroskedasticity": (0.0, 0.2),
    "autocorrelation": (-0.9, 0.9),
    "correlation": (-0.95, 0.95),
    "centred": (0.0, 1.0),
}
_Q, _GAMMA, _SCORE, _OWN, _OTHER = map(named, ("q", "gamma", "s", "r", "R"))


@dataclass(frozen=True)
class TwoStageOptions:
    """`q` is a number, "estimated" or "optimal".

    A negative q turns the errors over: the tau-quantile of q v is q times v's (1 − tau)-quantile.
    "reflect" then fits level 1 − tau, which keeps the formulas; "literal" keeps tau, as printed.
    """

    first_stage: str = "ls"
    trim: float = 0.25
    q: float | str = 1.0
    negative_q: str = "reflect"

    @staticmethod
    def read(
        first_stage: str | None, trim: float | None, q: Any, negative_q: str | None
    ) -> "TwoStageOptions":
        if trim is not None and not (0 < trim < 0.5 and first_stage == "trimmed"):
            stage = option("first_stage", "trimmed")
            raise InputError(f"{option('trim')} is a share between 0 and 0.5, for {stage}")
        if not (isinstance(q, str) and q[:1].isalpha()):
            q = float(read_number(1 if q is None else q, "q"))
        return TwoStageOptions(
            choice(first_stage or "ls", stages.FIRST_STAGES, "first stage"),
            trim or 0.25,
            choice(q, ("estimated", "optimal"), "q") if isinstance(q, str) else q,
            choice(negative_q or "reflect", NEGATIVE_WEIGHTS, "rule for a negative q"),
        )

    def share(self, tau: float) -> float:
        return tau if self.first_stage == "qr" else self.trim

    @property
    def summary(self) -> list[tuple[str, str]]:
        stage = self.first_stage
        if stage == "trimmed":
            stage += f", {self.trim:g} from each end"
        return [("First stage", stage), ("q", self.q if isinstance(self.q, str) else f"{self.q:g}")]


@dataclass(frozen=True, eq=False)
class KimMuller(TwoStage):
    """v = (1 + heteroskedasticity × x4)(w − its quantile), where w, like V, follows `error`.

    `correlation` joins w and V, and `autocorrelation` each to its past, through probits.
    `centred` is the share that is taken off the regressors' stated means.
    """

    error: Law
    estimator: Estimator
    options: TwoStageOptions
    heteroskedasticity: float = 0.0
    autocorrelation: float = 0.0
    correlation: float = 0.0
    centred: float = 0.0

    terms = ("intercept", "x1", "Y")

    @property
    def has_weight(self) -> bool:
        return "q" in self.estimator.options

    @property
    def x_mean(self) -> Floats:
        return (1 - self.centred) * X_MEAN

    def truth(self, tau: float) -> Floats:
        return TRUTH

    @cached_property
    def for_claims(self) -> Design:
        """What a stated formula speaks of: u is a reduced-form error, and `known` has names."""
        known = {"q": self.options.q, "trim": self.options.trim, "correlation": self.correlation}
        return read_design(self.error, values={k: v for k, v in known.items() if type(v) is float})

    @property
    def summary(self) -> list[tuple[str, str]]:
        own = [(name, f"{getattr(self, name):g}") for name in _RANGES if getattr(self, name)]
        how = self.options.summary if self.has_weight else []
        return [
            ("Design", KIM_MULLER),
            ("Estimator", self.estimator.name),
            ("Error", self.error.text),
            *how,
            *own,
        ]

    def limits(self, tau: float) -> Limits:
        return _limits(self, tau)

    def steps(self) -> list[Step]:
        return _steps(self)


def read_kim_muller(
    error: Any, estimator: str | None, values: Mapping[str, Any], options: TwoStageOptions
) -> KimMuller:
    chosen = estimator_in(KIM_MULLER, estimator or "2sqr")
    chosen.check_options(
        {k: v for k, v in vars(options).items() if v != getattr(TwoStageOptions, k)}
    )
    how = options if "q" in chosen.options else TwoStageOptions(q=0.0)
    law = read_error(error, values, _RANGES)
    return KimMuller(law, chosen, how, **read_settings(values, _RANGES))


def combined_error(q: Any, gamma: Any, score: Any, own: Any, other: Any) -> Any:
    """Theorem 1 for one row: ψ/f from the second stage, and the influences on π̂ and on Π̂."""
    return q * score + (1 - q) * own - gamma * other


@cache
def variance_formulas() -> tuple[sp.Expr, sp.Expr]:
    """σ²(q) in the second moments of the three parts, and the q that minimises it."""
    square = sp.Poly(combined_error(_Q, _GAMMA, _SCORE, _OWN, _OTHER) ** 2, _SCORE, _OWN, _OTHER)
    variance = sp.Add(
        *(
            sp.factor(weight) * E(sp.prod(g**m for g, m in zip(square.gens, powers, strict=True)))
            for powers, weight in square.terms()
        )
    )
    slope = sp.Poly(variance.diff(_Q), _Q)
    return variance, sp.cancel(-slope.coeff_monomial(1) / slope.coeff_monomial(_Q))


def _centred_laws(design: KimMuller, tau: float) -> tuple[Law, Law]:
    centred = affine(
        design.error.text, design.error, sp.Float(-quantile(design.error, tau), 17), sp.S.One
    )
    if not design.heteroskedasticity:
        return centred, centred
    if design.correlation:
        raise ConditionError(
            "the limits are derived with heteroskedasticity or correlation, not both"
        )
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    shares = [sp.Rational(weight) for weight in weights]
    scales = [sp.Float(1 + design.heteroskedasticity * node, 17) for node in nodes]
    parts = [
        (w / sum(shares), affine("", centred, sp.S.Zero, s))
        for w, s in zip(shares, scales, strict=True)
    ]
    return mixture(design.error.text, parts), centred


def _joint(
    design: KimMuller, laws: tuple[Law, Law], cuts: list[tuple[float, ...]]
) -> tuple[Floats, Floats, Floats]:
    """Values of v and of V, and the weight of each pair, on panels that end at the cuts."""
    rules = []
    for law, own in zip(laws, cuts, strict=True):
        inner = ndtri(law.shape.cdf(law.standardise(np.array(own))))
        edges = np.union1d(np.arange(-14.0, 14.1, 0.7), inner[np.isfinite(inner)])
        rules.append([each.ravel() for each in panels(edges[:-1], edges[1:], 8)])
    (a, a_weights), (b, b_weights), rho = rules[0], rules[1], design.correlation
    exponent = (a[:, None] ** 2 - 2 * rho * np.outer(a, b) + b**2) / (1 - rho**2)
    weights = np.outer(a_weights, b_weights) * np.exp(-exponent / 2)
    return at_score(laws[0], a)[:, None], at_score(laws[1], b), weights / weights.sum()


def _second_stage_moments(design: KimMuller) -> tuple[Floats, Floats]:
    """H, which picks the included regressors and predicts Y, and E x x′."""
    mean = np.append(1.0, design.x_mean)
    products = np.outer(mean, mean)
    products[1:, 1:] += X_COVARIANCE
    return np.column_stack([np.eye(4)[:, :2], REDUCED[:, 1]]), products


def _asymptotics(
    design: KimMuller,
    tau: float,
    stage_of: Callable[[Law], stages.FirstStage],
    weight: float | None,
) -> tuple[Floats, Floats, dict[str, float]]:
    laws, gamma = _centred_laws(design, tau), TRUTH[2]
    (own, other), (variance, optimum) = map(stage_of, laws), variance_formulas()

    def second_moments(level: float) -> dict[sp.Expr, float]:
        centre = quantile(laws[0], level)
        v, V, weights = _joint(design, laws, [(*own.cuts, centre), other.cuts])
        parts = (
            (level - (v < centre)) / density(laws[0], centre),
            own.influence(v),
            other.influence(V),
        )
        products = {
            e: sp.lambdify((_SCORE, _OWN, _OTHER), e.args[0])(*parts) for e in variance.atoms(E)
        }
        return {e: float((weights * values).sum()) for e, values in products.items()} | {
            _GAMMA: gamma
        }

    moments = second_moments(tau)
    # With a quantile first stage, the two parts that q weighs are the same, so q does nothing.
    best = 1.0 if design.options.first_stage == "qr" else float(optimum.xreplace(moments))
    q = weight if weight is not None else best if abs(best) > 1e-10 else 0.0
    shift = 0.0
    if q < 0 and design.options.negative_q == "literal":
        moments, shift = second_moments(1 - tau), quantile(laws[0], 1 - tau)
    H, products = _second_stage_moments(design)
    H[0, 2] += other.limit
    inverse = np.linalg.inv(H.T @ products @ H)
    bias = inverse @ H.T @ products[:, 0] * combined_error(q, gamma, shift, own.limit, other.limit)
    bias[np.abs(bias) < 1e-11 * (1 + np.abs(bias).max())] = 0.0
    spread = float(variance.xreplace(moments | {_Q: q}))
    figures = {
        "q": q,
        "q_optimal": best if abs(best) > 1e-10 else 0.0,
        "first_stage_limit": own.limit,
    }
    figures |= {
        f"sigma2_q{j}": float(c)
        for j, c in enumerate(sp.Poly(variance.xreplace(moments), _Q).all_coeffs()[::-1])
    }
    return bias, spread * np.diag(inverse), figures


def _broken_assumptions(law: Law, trim: float, q: float) -> list[str]:
    """What the paper's Theorem 4 asks for, and this design lacks."""
    winsorised = stages.published_trimmed_stage(law, trim)
    gap = stages.expect(law, winsorised.influence, winsorised.cuts)
    width = winsorised.cuts[1] - winsorised.cuts[0]
    holds = {
        "a mean that equals the winsorised mean": abs(gap) < 1e-6 * width,
        "a third moment": (law.tail_index or 0) > 3,
        "a positive q": q > 0,
    }
    return [what for what, is_met in holds.items() if not is_met]


@cache
def _limits(design: KimMuller, tau: float) -> Limits:
    options, notes = design.options, []
    weight = None if isinstance(options.q, str) else options.q
    bias, variance, figures = _asymptotics(
        design,
        tau,
        lambda law: stages.first_stage(law, options.first_stage, options.share(tau)),
        weight,
    )
    published = {}
    if options.first_stage == "trimmed" and stages.has_variance(design.error):
        printed = _asymptotics(
            design, tau, lambda law: stages.published_trimmed_stage(law, options.trim), figures["q"]
        )
        published[PAPER] = printed[0], printed[1]
        figures["q_optimal_published"] = printed[2]["q_optimal"]
        if broken := _broken_assumptions(design.error, options.trim, figures["q"]):
            notes.append(
                f"This design is outside the assumptions of {PAPER}, so it is no test of their "
                f"theorem: they ask for {' and '.join(broken)}."
            )
    if design.autocorrelation:
        variance[0] = np.nan
        notes.append(
            "Autocorrelation changes the intercept's variance, which is not derived; it "
            "leaves the slopes'."
        )
    if design.has_weight and abs(figures["q"]) < 0.2:
        notes.append(
            "With q near zero, the second stage fits little but the first stages' sampling error, "
            "so the intercept nears its limit only like n^(-1/2)."
        )
    return Limits(
        TRUTH,
        bias,
        variance,
        figures if design.has_weight else {},
        published,
        tuple(notes),
    )


def transmission() -> sp.Matrix:
    """Theorem 2's R Q₁, computed for any Π and any Q₀."""
    Q = sp.Matrix(4, 4, lambda i, j: named(f"Q{min(i, j)}{max(i, j)}"))
    H = sp.eye(4)[:, :2].row_join(sp.Matrix([named(f"Pi{j}") for j in range(4)]))
    solution = sp.linsolve((H.T * Q * H, H.T * Q[:, 0]))
    return sp.Matrix(next(iter(solution)))


def _steps(design: KimMuller) -> list[Step]:
    variance, optimum = variance_formulas()
    stage = design.options.first_stage
    regions = ("where u < a", "between a and b", "where u > b")
    influence = [
        Equation(_OWN, piece, words)
        for piece, words in zip(stages.influence_formula(stage), regions, strict=True)
    ]
    shift = combined_error(_Q, _GAMMA, 0, named("T_v"), named("T_V"))
    return [
        Step(
            "First stage",
            "Its influence r, from its estimating equations. T is its limit. For the trimmed "
            "stage a and b "
            "are the mu and 1 - mu quantiles; for a quantile stage a is the mu-quantile, and "
            "f_a the density there.",
            tuple(influence if stage != "ls" else [Equation(_OWN, influence[0].right)]),
        ),
        Step(
            "Limit",
            "The inconsistency of each coefficient, for any reduced form: it reaches the "
            "intercept alone.",
            tuple(
                Equation(named(f"B_{term}"), part * shift)
                for term, part in zip(design.terms, transmission(), strict=True)
            ),
        ),
        Step(
            "Variance",
            "n times the variance tends to sigma^2 times the inverse of E[z z'], where z "
            "holds the second "
            "stage's regressors. r and R are the influences of v and of V.",
            (
                Equation(_SCORE, (TAU - sp.Function("step")(-named("v"))) / named("f")),
                Equation(named("sigma") ** 2, variance),
                Equation(named("q_optimal"), optimum),
            ),
        ),
    ]
