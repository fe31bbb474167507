"""Fills in the default standard error and correction, and refuses those that do not apply."""

from typing import Any

from qnum.inference.corrections import CORRECTIONS
from qnum.inference.covariances import COVARIANCES
from qnum.inference.fitted import ESTIMATORS, Estimator
from qnum.inference.settings import Settings
from qsym.core.errors import InputError, choice, quoted, suggestion

_DEFAULTS = {
    "qr": ("local", "hk"),
    "expectile": ("plugin", "sandwich"),
    "ivqr": ("fgw", "fgw"),
    "iqr": ("fgw", "fgw"),
}
_RESAMPLING = ("none", "bootstrap", "pairs", "weighted")


def choose(
    estimator: Estimator,
    spare_instruments: int,
    correction: str | None,
    se: str | None,
    **more: Any,
) -> Settings:
    """`more` holds the other fields of `Settings`; None keeps a default."""
    name = estimator.name
    if name not in ESTIMATORS:
        raise InputError(
            f"there is no fit for the estimator {quoted(name)}{suggestion(name, ESTIMATORS)}"
        )
    # Only the quadratic norm's weighting of spare instruments is known to the sandwich.
    no_sandwich = spare_instruments > 0 and not (name == "ivqr" and estimator.norm == 2)
    if correction in (None, "default"):
        correction = "none" if spare_instruments else _DEFAULTS[name][0]
    assert correction is not None
    se = se or ("pairs" if no_sandwich else "fgw" if correction == "fgw" else _DEFAULTS[name][1])
    tables: dict[str, Any] = {"correction": CORRECTIONS, "standard error": COVARIANCES}
    for (kind, table), chosen, refused in zip(
        tables.items(), (correction, se), (spare_instruments, no_sandwich), strict=True
    ):
        choice(chosen, table, kind)
        if name not in table[chosen].estimators:
            fitting = ", ".join(key for key, each in table.items() if name in each.estimators)
            raise InputError(f"the {kind} '{chosen}' is not for {name}; the choices are {fitting}")
        if refused and chosen not in _RESAMPLING:
            raise InputError(
                f"the {kind} '{chosen}' needs exactly as many instruments as endogenous regressors"
            )
    return Settings(
        correction, se, **{key: value for key, value in more.items() if value is not None}
    )
