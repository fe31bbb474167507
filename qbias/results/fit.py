"""The result of a fit."""

from qbias.results.base import Result, Typed


class FitRow(Typed):
    """One coefficient at one tau, which is None for a score that has none.

    `low` and `high` lie around `corrected`, or around `estimate` where there is no correction.
    They come from Student's t with `df` degrees of freedom, or from the normal if that is None.
    `p_value` tests the same centre against zero.
    `parts` add up to `bias`; a predictive regression's have "persistence".
    A rolling fit has the two MSEs, and 2sqr has its weight `q`.
    """

    tau: float | None
    n: int
    term: str
    estimate: float | None
    se: float | None
    bias: float | None
    corrected: float | None
    low: float | None
    high: float | None
    p_value: float | None = None
    df: float | None = None
    mse_first: float | None = None
    mse_second: float | None = None
    q: float | None = None
    parts: dict[str, float | None]
    notes: list[str]


class Windows(Typed):
    """One coefficient in each window of a rolling fit."""

    tau: float | None
    term: str
    estimate: list[float | None]
    se: list[float | None]
    bias: list[float | None]


class Probit(Typed):
    """The first step for a misreported treatment, with its coefficients by term."""

    participation: dict[str, float]
    reporting: dict[str, float]
    rho: float
    log_likelihood: float
    converged: bool
    problems: list[str]


class SlopeTest(Typed):
    """That a term's coefficient is the same at every tau; every slope's, if `term` is None."""

    term: str | None
    statistic: float
    df1: int
    df2: int
    p_value: float


class Prediction(Typed):
    """The fitted value at one row of new data, with its confidence interval."""

    row: int
    tau: float | None
    prediction: float | None
    se: float | None
    low: float | None
    high: float | None


class Residuals(Typed):
    """The response less the uncorrected fit, at the data's `rows`."""

    tau: float | None
    rows: list[int]
    values: list[float]


class Identified(Typed):
    """How well the instruments pin the only endogenous coefficient down, at one tau.

    `strength` is the first-stage F of the rows near the fit. `roots` are the values at which the
    instrument's coefficient changes sign, and None with spare instruments. `robust_set` holds the
    intervals of Chernozhukov and Hansen's confidence set, in which an infinite end is None.
    """

    tau: float
    term: str
    strength: float | None
    roots: list[float] | None
    robust_set: list[tuple[float | None, float | None]] | None


class FitResult(Result):
    """`last_rows` holds the data's row at which each window of a rolling fit ends.

    `left_out` counts every row that is not used, by its cause. `covariance`, whose order is that
    of `rows`, `residuals` and `predictions` are there if they were asked for.
    """

    rows: list[FitRow]
    n_used: int
    n_dropped: int
    left_out: dict[str, int] = {}
    level: float
    estimator: str
    correction: str
    se: str
    last_rows: list[int] = []
    windows: list[Windows] = []
    first_step: Probit | None = None
    first_stage_f: float | None = None
    identification: list[Identified] = []
    n_clusters: int | None = None
    equal_slopes: list[SlopeTest] = []
    covariance: list[list[float | None]] = []
    residuals: list[Residuals] = []
    predictions: list[Prediction] = []

    @property
    def is_corrected(self) -> bool:
        return self.correction != "none"

    def by_term(self) -> dict[str, list[FitRow]]:
        terms = dict.fromkeys(row.term for row in self.rows)
        return {term: [row for row in self.rows if row.term == term] for term in terms}
