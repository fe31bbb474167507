"""Every estimator, declared once: its score, solver, options, and what it supports."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property, partial
from typing import Literal

import sympy as sp

from qsym.core.errors import InputError, choice, option, quoted
from qsym.core.reader import as_text, read
from qsym.core.symbols import TAU, N, U, named, normal_cdf
from qsym.model.scores import Score

LINEAR, KIM_MULLER, LAMARCHE = "linear", "kim-muller", "lamarche"


class SolvedBy(StrEnum):
    """Each has a class in `qnum.estimators`."""

    ROOT = "the root of its score"
    LEAST_NORM = "the least norm of the sample moments"
    INVERSE_QUANTILE = "inverse quantile regression"
    NEWTON_STEPS = "Newton steps from two-stage least squares"
    COMPOSITE = "quantile regression of a composite response"
    LEAST_SQUARES = "two-stage least squares"
    PROBABILITY = "quantile regression on the treatment's probability"
    INSTRUMENTED_PROBABILITY = "inverse quantile regression on the treatment's probability"
    REDUCED_FORM = "quantile regression on the instrument's sign"


@dataclass(frozen=True, eq=False)
class Estimator:
    """A name and a score are enough to derive, simulate, verify and fit an estimator.

    Attributes:
        psi: The score, in u and perhaps tau. Any other symbol is a positive argument, as c is in
            `huber(c)`. Several arguments come in alphabetical order.
        defaults: Values for the arguments that may be left out.
        options: The keywords that belong to this estimator and not to all.
        instruments: Whether a fit takes them.
        corrections, standard_errors: What a fit supports; the first of each is the default.
            With no standard errors there is no fit.
        rolling: Whether a fit takes a rolling window.
        models: The models in which it is derived and simulated.
    """

    name: str
    psi: sp.Expr
    solver: SolvedBy = SolvedBy.ROOT
    defaults: Mapping[str, sp.Expr] = field(default_factory=dict)
    options: tuple[str, ...] = ()
    instruments: Literal["none", "optional", "required"] = "none"
    corrections: tuple[str, ...] = ("guarded", "none", "plugin", "bootstrap")
    standard_errors: tuple[str, ...] = ("sandwich", "pairs", "weighted")
    rolling: bool = False
    models: tuple[str, ...] = (LINEAR,)

    @cached_property
    def score(self) -> Score:
        return Score(self.name, self.psi)

    def check_options(self, given: Mapping[str, object]) -> None:
        """Refuses a keyword that has a value and belongs to other estimators."""
        for key, value in given.items():
            owners = [name for name, each in ESTIMATORS.items() if key in each.options]
            if value is not None and owners and key not in self.options:
                choices = " or ".join(option("estimator", name) for name in owners)
                raise InputError(f"{option(key)} belongs to {choices}")


_QUANTILE = TAU - sp.Heaviside(-U)
_C, _BANDWIDTH = named("c"), named("bandwidth")

_iv_quantile = partial(
    Estimator,
    psi=_QUANTILE,
    instruments="optional",
    corrections=("guarded", "none", "fgw", "bootstrap"),
    standard_errors=("fgw", "powell", "pairs", "weighted"),
)
_simultaneous = partial(
    Estimator,
    instruments="required",
    corrections=("none",),
    standard_errors=("sandwich", "hac", "pairs"),
    models=(KIM_MULLER,),
)
_misreported = partial(
    Estimator,
    psi=_QUANTILE,
    options=("misreport",),
    instruments="required",
    corrections=("none",),
    standard_errors=("pairs", "weighted", "sandwich"),
    models=(LAMARCHE,),
)

ESTIMATORS: dict[str, Estimator] = {
    estimator.name: estimator
    for estimator in (
        Estimator(
            "qr",
            _QUANTILE,
            corrections=("guarded", "none", "local", "location-scale", "fgw", "law", "bootstrap"),
            standard_errors=("hk", "powell", "pss", "fgw", "pairs", "weighted"),
            rolling=True,
        ),
        Estimator(
            "expectile",
            U * sp.Piecewise((1 - TAU, U < 0), (TAU, True)),
            corrections=("guarded", "none", "plugin", "law", "bootstrap"),
            rolling=True,
        ),
        # The default is 95% efficient at the standard normal.
        Estimator("huber", sp.Max(-_C, sp.Min(_C, U)), defaults={"c": sp.Rational("1.345")}),
        Estimator("smoothed", TAU - normal_cdf(-U / _BANDWIDTH)),
        _iv_quantile(
            "ivqr",
            solver=SolvedBy.LEAST_NORM,
            options=("norm", "corner", "step", "box", "time_limit"),
        ),
        _iv_quantile(
            "iqr",
            solver=SolvedBy.INVERSE_QUANTILE,
            instruments="required",
            models=(LINEAR, LAMARCHE),
        ),
        _iv_quantile(
            "newton", solver=SolvedBy.NEWTON_STEPS, options=("iterations",), standard_errors=()
        ),
        _simultaneous(
            "2sqr",
            _QUANTILE,
            SolvedBy.COMPOSITE,
            options=("first_stage", "trim", "q", "negative_q", "lags"),
        ),
        _simultaneous("2sls", U, SolvedBy.LEAST_SQUARES, options=("lags",)),
        _misreported("qrem", solver=SolvedBy.PROBABILITY),
        _misreported("3sqr", solver=SolvedBy.INSTRUMENTED_PROBABILITY),
        _misreported("naive", options=(), standard_errors=()),
        _misreported("reduced-form", solver=SolvedBy.REDUCED_FORM, options=(), standard_errors=()),
    )
}


def estimator_in(model: str, name: str) -> Estimator:
    """One of a two-stage model's estimators."""
    own = [key for key, estimator in ESTIMATORS.items() if model in estimator.models]
    return ESTIMATORS[choice(name, own, "estimator for this design")]


def read_estimator(
    name: object = None,
    score: object = None,
    values: Mapping[str, sp.Expr] | None = None,
    has_instruments: bool = False,
) -> Estimator:
    """A named estimator with its arguments put in, or the estimator of the user's own score.

    >>> read_estimator("huber(2)").psi
    Max(-2, Min(2, u))
    >>> read_estimator(score="0.25 - step(-u)").corrections[0]
    'guarded'
    """
    names = {**(values or {}), "tau": TAU, "n": N}
    if name is not None and score is not None:
        raise InputError("give an estimator or a score, not both")
    if score is None:
        text = as_text(name or "qr").strip()
        entry = ESTIMATORS[choice(text.partition("(")[0].strip(), ESTIMATORS, "estimator")]
        estimator = _called(entry, text, names)
    else:
        text = as_text(score)
        estimator = Estimator(" ".join(text.split()), read(text, "the score", names))
    estimator.score.check()
    if score is None:
        return estimator
    # A quantile's or an expectile's score has all that its estimator has, however it is written.
    if estimator.score.level is not None:
        entry = ESTIMATORS["ivqr" if has_instruments else "qr"]
    elif estimator.score.degree == 1:
        entry = ESTIMATORS["expectile"]
    else:
        return estimator
    return replace(entry, name=estimator.name, psi=estimator.psi)


def _called(entry: Estimator, text: str, names: Mapping[str, sp.Expr]) -> Estimator:
    calls: list[sp.Expr] = []

    def call(*arguments: sp.Expr, **keywords: sp.Expr) -> sp.Expr:
        calls.append(_with_arguments(entry, *arguments, **keywords))
        return calls[-1]

    if "(" in text and not entry.name.isidentifier():
        raise InputError(f"{entry.name} takes no arguments")
    psi = read(text, "the estimator", names, {entry.name: call}) if "(" in text else call()
    if psi != calls[-1]:  # as in "qr() + u", for which the entry's solver would be wrong
        raise InputError(
            f"{quoted(text)} is no estimator's name; a formula is for {option('score')}"
        )
    return replace(entry, name=text, psi=psi)


def _with_arguments(entry: Estimator, /, *arguments: sp.Expr, **keywords: sp.Expr) -> sp.Expr:
    symbols = {symbol.name: symbol for symbol in sorted(entry.score.parameters, key=str)}
    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([inspect.Parameter(name, kind) for name in symbols])
    try:
        given = {**entry.defaults, **signature.bind_partial(*arguments, **keywords).arguments}
        signature.bind(**given)
    except TypeError:
        raise InputError(f"write it as {entry.name}({', '.join(symbols)})") from None
    for label, value in given.items():
        if value.is_positive is False or value.has(U):
            raise InputError(f"{label} must be a positive number")
    return entry.psi.xreplace({symbols[label]: value for label, value in given.items()})
