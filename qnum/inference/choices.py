"""Fills in the default standard error and correction, and refuses those that do not apply."""

from collections.abc import Collection
from typing import Any

from qnum.estimators.base import Solver
from qnum.inference.corrections import CORRECTIONS
from qnum.inference.covariances import COVARIANCES, QUANTREG_NAMES
from qnum.inference.settings import Settings
from qsym.core.errors import InputError, choice, option, quoted
from qsym.model.estimators import Estimator
from qsym.model.scores import Score

_RESAMPLING = ("none", "bootstrap", "pairs", "weighted")


def check_has_fit(estimator: Estimator) -> None:
    if not estimator.standard_errors:
        raise InputError(f"there is no fit for the estimator {quoted(estimator.name)}")


def obstacle(method: str, score: Score) -> str | None:
    """Why a correction or a standard error would be wrong for a score of this shape."""
    if method in ("guarded", "plugin", "sandwich") and score.cusps:
        return "the score has a cusp, where its derivatives have no steady sample mean"
    if method in ("guarded", "plugin") and score.jumps and score.level is None:
        return "the score jumps, which adds a term that is known only for a quantile"
    if method == "weighted" and score.degree is None:
        return "the score is not homogeneous, so scaling a row does not weight it"
    return None


def choose(
    solver: Solver, spare_instruments: int, correction: str | None, se: str | None, **more: Any
) -> Settings:
    """`more` holds the other fields of `Settings`; None keeps a default.

    Where the score rules out a default that nobody asked for, the estimator's next is taken.
    """
    estimator = solver.estimator
    check_has_fit(estimator)
    if correction in (None, "default") and spare_instruments:
        correction = "none"
    elif correction == "default":
        correction = estimator.corrections[0]
    correction = correction or _first_usable(estimator.corrections, solver.score)
    _check(solver, "correction", correction, CORRECTIONS, estimator.corrections)
    no_sandwich = spare_instruments > 0 and not solver.sandwich_takes_spare_instruments
    if not se and no_sandwich:
        se = "pairs"
    elif not se and correction == "fgw":
        se = "fgw"
    se = se or _first_usable(estimator.standard_errors, solver.score)
    se = QUANTREG_NAMES.get(se, se)
    _check(solver, "se", se, COVARIANCES, estimator.standard_errors)
    for key, method, is_barred in (
        ("correction", correction, spare_instruments > 0),
        ("se", se, no_sandwich),
    ):
        if is_barred and method not in _RESAMPLING:
            raise InputError(
                f"{option(key, method)} needs exactly as many instruments as endogenous regressors"
            )
    given = {key: value for key, value in more.items() if value is not None}
    return Settings(correction, se, **given)


def _first_usable(methods: tuple[str, ...], score: Score) -> str:
    return next((method for method in methods if not obstacle(method, score)), methods[0])


def _check(
    solver: Solver, key: str, method: str, known: Collection[str], own: tuple[str, ...]
) -> None:
    choice(method, known, key)
    reason = obstacle(method, solver.score) if method in own else None
    if method not in own or reason:
        usable = ", ".join(each for each in own if not obstacle(each, solver.score))
        because = f": {reason}" if reason else ""
        raise InputError(
            f"{option(key, method)} is not for {solver.estimator.name}{because}; "
            f"the choices are {usable}"
        )
