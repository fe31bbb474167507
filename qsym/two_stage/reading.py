"""Builds a two-stage design from what the user typed."""

from collections.abc import Mapping
from typing import Any

from qsym.core.errors import InputError, choice, option
from qsym.core.portable import portable
from qsym.model.estimators import KIM_MULLER, LAMARCHE
from qsym.two_stage.kim_muller import KimMuller, TwoStageOptions, read_kim_muller
from qsym.two_stage.lamarche import Lamarche, read_lamarche

TwoStageDesign = KimMuller | Lamarche


@portable
def read_two_stage(
    model: str,
    error: Any = None,
    estimator: str | None = None,
    values: Mapping[str, Any] | None = None,
    first_stage: str | None = None,
    trim: float | None = None,
    q: str | None = None,
    negative_q: str | None = None,
) -> TwoStageDesign:
    weighting = {"first_stage": first_stage, "trim": trim, "q": q, "negative_q": negative_q}
    if choice(model, (KIM_MULLER, LAMARCHE), "model") == KIM_MULLER:
        options = TwoStageOptions.read(first_stage, trim, q, negative_q)
        return read_kim_muller(error, estimator, values or {}, options)
    if given := [key for key, value in weighting.items() if value is not None]:
        raise InputError(f"{option(given[0])} does not apply to the model {model}")
    return read_lamarche(error, estimator, values or {})
