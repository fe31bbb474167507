"""Kim and Muller's estimator as one system of equations, which gives its second-order bias.

With x = (1, x1, x2, x3)′, the second stage's regressors z = (1, x1, x′Π)′ and its level t:

    z (t − 1{q y + (1 − q) x′π < z′α})        the second stage; for 2SLS, z (y − z′α)
    x (Y − x′Π)                               the first stage for Y
    x (y − x′π)                               that for y, which q = 1 does not need

α's root is the estimator's limit, not the true coefficient. So n × (bias − its limit) tends to b.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import sympy as sp

from qsym.core.display import Equation, Step
from qsym.core.errors import ConditionError, InputError
from qsym.core.rounding import about
from qsym.core.symbols import TAU, Floats, U, named
from qsym.equations.population import SystemPopulation
from qsym.equations.reading import read_system
from qsym.equations.system import System, Y
from qsym.expansion.labelled import labelled_networks
from qsym.expansion.networks import with_indices
from qsym.results.small_n import warnings
from qsym.two_stage.base import TwoStage, density, quantile
from qsym.two_stage.first_stage import expect
from qsym.two_stage.kim_muller import REDUCED, TRUTH, X_ROOT, KimMuller

_X = sp.Matrix([1, *map(named, ("x1", "x2", "x3"))])
_ENDOGENOUS = named("x4")  # Y
_ALPHA, _FOR_ENDOGENOUS, _FOR_Y = (
    sp.Matrix([named(f"{name}{j}") for j in range(size)])
    for name, size in (("alpha", 3), ("Pi", 4), ("p", 4))
)

_ROUNDING = 1e-9
_CONCENTRATION = 30  # below it, the instruments' weakness leaves more than a term in 1/n
_ROWS_IN_TAIL = 6  # for each coefficient


@dataclass(frozen=True)
class SecondOrder:
    """`b` has an entry for each coefficient.

    `onset` is about the n below which the bias may be far from its limit plus b/n, and why.
    """

    b: Floats
    onset: tuple[float, str]
    notes: tuple[str, ...]

    def cautions(self, tau: float, n: int) -> list[str]:
        needed, cause = self.onset
        causes = [f"{cause}, up to about n = {about(needed)}"] if n < needed else []
        return warnings(causes, sp.Float(tau), n)


def why_not_stacked(design: TwoStage) -> str | None:
    """What keeps the design from being the system above, on independent rows."""
    if not isinstance(design, KimMuller):
        return "only the limit is derived in this design"
    if design.options.first_stage != "ls":
        stage = "trimmed" if design.options.first_stage == "trimmed" else "quantile"
        return f"it is derived for a least-squares first stage, and not for a {stage} one"
    if design.options.q == "estimated":
        return (
            "an estimated q rests on a kernel estimate, whose error is of a larger order than 1/n"
        )
    if design.autocorrelation:
        return "it is derived for independent rows, and autocorrelation adds terms to it"
    return None


def _parts(
    x: sp.Expr, z: sp.Expr, fits: tuple[sp.Expr, ...], q: sp.Expr, level: sp.Expr | None
) -> list[sp.Expr]:
    """The stages, from the fitted z′α, x′Π and x′π. A `level` of None is 2SLS."""
    second, for_endogenous, for_y = fits
    first = x * (_ENDOGENOUS - for_endogenous)
    if level is None:
        return [z * (Y - second), first]
    residual_sign = level - sp.Heaviside(second - q * Y - (1 - q) * for_y)
    return [z * residual_sign, first] if q == 1 else [z * residual_sign, first, x * (Y - for_y)]


def weight(design: KimMuller, tau: float) -> float:
    """q as a number; 0 for 2SLS."""
    return design.limits(tau).figures.get("q", 0.0)


def error_level(design: KimMuller, tau: float) -> float:
    """The level of the error v's quantile that the second stage fits."""
    is_turned = weight(design, tau) < 0 and design.options.negative_q == "literal"
    return 1 - tau if is_turned else tau


def error_moments(design: KimMuller, tau: float) -> tuple[float, float]:
    """The mean and the variance of V, whose tau-quantile is zero. v has that mean too."""
    mean = expect(design.error, lambda u: u, ())
    return mean - quantile(design.error, tau), expect(design.error, lambda u: (u - mean) ** 2, ())


def stacked_system(design: KimMuller, tau: float) -> System:
    """The regressors are made of the normals z1 to z3; z4 gives V, and z5 the scale of v."""
    q, level = weight(design, tau), error_level(design, tau)
    z = sp.Matrix([1, _X[1], _X.dot(_FOR_ENDOGENOUS)])
    fits = z.dot(_ALPHA), z[2], _X.dot(_FOR_Y)
    own_level = sp.Rational(level if q > 0 else 1 - level) if design.has_weight else None
    equations = [e for part in _parts(_X, z, fits, sp.Rational(q), own_level) for e in part]
    first_stages = REDUCED + np.eye(4, 1) * error_moments(design, tau)[0]
    starts = [*(TRUTH + design.limits(tau).bias), *first_stages[:, 1], *first_stages[:, 0]]
    unknowns = zip([*_ALPHA, *_FOR_ENDOGENOUS, *_FOR_Y], starts, strict=True)
    *normals, other_error, scale = (named(f"z{j}") for j in range(1, 6))
    means, centre = sp.Matrix(REDUCED.T) * _X, quantile(design.error, tau)
    regressors = sp.Matrix(design.x_mean) + sp.Matrix(X_ROOT) * sp.Matrix(normals)
    return read_system(
        equations,
        [f"{name}={value}" for name, value in unknowns][: len(equations)],
        error=design.error,
        x=[*regressors, means[1] + other_error - centre],
        z=[*["normal(0, 1)"] * 3, design.error, "normal(0, 1)"],
        response=means[0] + (1 + design.heteroskedasticity * scale) * (U - centre),
        correlation={"z4,u": design.correlation},
    )


@cache
def stacked_population(design: TwoStage, tau: float) -> SystemPopulation:
    """Raises ConditionError where the system is not the estimator, or has no regular root."""
    if reason := why_not_stacked(design):
        raise ConditionError(reason)
    assert isinstance(design, KimMuller)
    if design.has_weight and weight(design, tau) == 0:
        raise ConditionError("at q = 0 the second stage has no error to fit, and no term in 1/n")
    try:
        return SystemPopulation(stacked_system(design, tau), None, with_m2=False)
    except InputError as error:
        raise ConditionError("the stacked equations cannot be solved accurately") from error


@cache
def second_order(design: TwoStage, tau: float) -> SecondOrder:
    """The limit of n × (bias − its limit). Raises ConditionError, with the reason for none.

    >>> from qsym.two_stage.reading import read_two_stage
    >>> second_order(read_two_stage("kim-muller"), 0.25).b.round(4).tolist()
    [0.3973, 0.0, 0.0]
    """
    population = stacked_population(design, tau)
    assert isinstance(design, KimMuller)
    expansion = population.expansion(("m1", "b"))
    if "b" not in expansion.values:
        reason = expansion.reasons["b"]
        for surface in population.surfaces.all:
            reason = reason.replace(population.surfaces.named(surface), "the second stage's step")
        raise ConditionError(reason)
    b, error = np.array(expansion.values["b"], dtype=float)[:3, 0], population.accuracy["b"]
    b[np.abs(b) < (error + _ROUNDING) * population.spread[:3]] = 0.0
    note = population.accuracy_note("b")
    return SecondOrder(b, _onset(design, tau), (note,) if note else ())


def _onset(design: KimMuller, tau: float) -> tuple[float, str]:
    law, variance = design.error, error_moments(design, tau)[1]
    explained = np.sum((REDUCED[1:, 1] @ X_ROOT[:, 1:]) ** 2)  # of Y, by the instruments
    found = [(_CONCENTRATION * variance / explained, "the instruments are weak")]
    if not design.has_weight:
        return found[0]
    q, level = weight(design, tau), error_level(design, tau)
    target, k = quantile(law, level), len(design.terms)
    # n times the variance of the fit, in units of v: its own, and what the first stages leave.
    own = k * level * (1 - level) / density(law, target) ** 2
    whole = own + variance * ((1 - q) ** 2 + TRUTH[2] ** 2) / q**2
    cause = "the first stages' noise is large" if whole > 2 * own else "few rows lie beyond the fit"
    found.append((_ROWS_IN_TAIL * k / min(level, 1 - level) * whole / own, cause))
    ends = [end for end in law.shape.support if end.is_finite]
    for distance in np.abs(law.place(np.array([*law.shape.kinks, *ends], dtype=float)) - target):
        found.append(
            (whole / distance**2, f"the density is not smooth {distance:.2g} from the fit")
        )
    return max(found)


def stacked_steps(design: TwoStage) -> list[Step]:
    """Empty where the design is not this system."""
    if not isinstance(design, KimMuller) or why_not_stacked(design):
        return []
    x, z, second, first, own = map(named, ("x", "z", "y2", "Y1", "y1"))
    q = sp.S.One if design.options.q == 1 else named("q")
    parts = _parts(x, z, (second, first, own), q, TAU if design.has_weight else None)
    step = sp.Function("step")
    shown = [
        e.replace(sp.Heaviside, lambda h, _: step(h)).subs(_ENDOGENOUS, named("Y")) for e in parts
    ]
    words = ("second stage", "first stage for Y", "first stage for y")
    b = sp.Add(*(w * network.expression() for network, w in labelled_networks("b").items()))
    return [
        Step(
            "Stacked equations",
            "Both stages together set the sums of g to zero. x holds 1, x1, x2 and x3. Y1 and y1 "
            "are the first stages' fits, which are linear in x. z holds 1, x1 and Y1, and y2 is "
            "the second stage's fit, which is linear in z. The unknowns are the fits' "
            "coefficients.",
            tuple(Equation(named(f"g{j}"), e, words[j - 1]) for j, e in enumerate(shown, 1)),
        ),
        Step(
            "Second-order bias",
            "The bias is B + b/n to this order. w is the inverse of the Jacobian of E[g] times g, "
            "at the root. An upper index is an entry, a lower one a derivative by that unknown, "
            "and a repeated one is summed. A step's derivative is a delta, and a step times its "
            "own delta is half that delta. The moments are found by quadrature.",
            (Equation(with_indices("b"), b),),
        ),
    ]
