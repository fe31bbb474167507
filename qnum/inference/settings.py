"""The choices that standard errors and corrections take."""

from dataclasses import dataclass
from numbers import Real

from qnum.parallel.workers import Workers
from qnum.sample_moments import BANDWIDTHS
from qsym.core.errors import InputError, choice, option
from qsym.laws.shape import Law

MAX_DRAWS = 10**6


def check_level(level: float) -> float:
    if not (isinstance(level, Real) and 0 < level < 1):
        raise InputError(f"the intervals' level must lie between 0 and 1, not {level}")
    return float(level)


PERSISTENCE = "persistence"  # the part of the bias that a `horizon` adds


@dataclass(frozen=True)
class Settings:
    """`bandwidths` are FGW's constants for G, for the Hessian and for kappa.

    `workers` share the bootstrap's draws. `lags` are for "hac". `interval` is "t", which allows
    for the noise in a standard error, or "normal". `horizon` is that of a predictive regression
    whose bias is to include the part from persistent predictors, and otherwise zero.
    """

    correction: str
    se: str
    law: Law | None = None
    bandwidths: tuple[float, ...] = BANDWIDTHS
    draws: int = 500
    seed: int = 0
    level: float = 0.95
    workers: Workers = 1
    lags: int | None = None
    interval: str = "t"
    horizon: int = 0

    def __post_init__(self) -> None:
        if len(self.bandwidths) != 3 or not all(0 < each < 1e6 for each in self.bandwidths):
            raise InputError(
                "the bandwidths are three positive constants: for G, the Hessian and kappa"
            )
        if not 2 <= self.draws <= MAX_DRAWS:
            raise InputError(f"the bootstrap takes from 2 to {MAX_DRAWS:,} draws, not {self.draws}")
        check_level(self.level)
        choice(self.interval, ("t", "normal"), "interval")
        if self.seed < 0:
            raise InputError(f"the seed must not be negative, and is {self.seed}")
        if self.correction == "law" and self.law is None:
            example = option("error", "t(5)")
            raise InputError(f"the correction 'law' needs the error's family, as in {example}")
