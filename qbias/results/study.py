"""The result of derive, simulate or verify. docs/reference.md says what each field means."""

from qbias.results.base import Result, Typed
from qbias.results.claims import ClaimFinding
from qsym.claims.verdict import Verdict

Matrix = list[list[float]]


class Cell(Typed):
    tau: float | None
    n: int | None


class Performance(Typed):
    """Of the raw or the corrected estimator. `mae` is the mean absolute error."""

    bias: float | None
    bias_se: float | None
    rmse: float | None
    rmse_se: float | None
    mae: float | None
    mae_se: float | None
    coverage: float | None
    coverage_se: float | None


class PublishedLimit(Typed):
    limit_bias: float | None
    m1: float | None


class Row(Cell):
    """One coefficient. `bias` and `mse` are derived, except in a simulation's rows."""

    term: str
    b: float | None = None
    m1: float | None = None
    m2: float | None = None
    bias: float | None = None
    bias_se: float | None = None
    mse: float | None = None
    mse_se: float | None = None
    mse_corrected: float | None = None
    m2_smooth: float | None = None
    expressions: dict[str, str] = {}
    assumes: list[str] = []
    # An order statistic's series.
    bias_terms: list[float | None] = []
    bias_term_formulas: list[str] = []
    bias_to_order: float | None = None
    mse_terms: list[float | None] = []
    mse_term_formulas: list[str] = []
    mse_to_order: float | None = None
    # Where the bias does not vanish. `truth` is the true coefficient.
    truth: float | None = None
    limit: float | None = None
    limit_bias: float | None = None
    figures: dict[str, float] = {}
    published: dict[str, PublishedLimit] = {}
    # From exact moments or a simulation.
    true_bias: float | None = None
    true_bias_se: float | None = None
    true_mse: float | None = None
    true_mse_se: float | None = None
    median_bias: float | None = None
    median_bias_se: float | None = None
    coverage: float | None = None
    coverage_se: float | None = None
    reps: int | None = None
    failed: int | None = None
    multiple: int | None = None
    method: str | None = None
    sd: float | None = None
    q_mean: float | None = None
    q_sd: float | None = None
    bootstrap_sd: float | None = None
    components: dict[str, float | None] | None = None
    raw: Performance | None = None
    corrected: Performance | None = None
    notes: list[str]


class Matrices(Cell):
    m1: Matrix | None = None
    m2: Matrix | None = None
    mse: Matrix | None = None
    mse_se: Matrix | None = None
    true_mse: Matrix | None = None
    true_mse_se: Matrix | None = None


class Comparison(Cell):
    """A claim beside the truth, and the same moment of the estimator less its bias formula."""

    term: str
    claim: str
    quantity: str
    formula: float | None
    truth: float | None
    truth_se: float | None
    corrected: float | None
    corrected_se: float | None
    relative_error: float | None = None
    useful: bool | None = None


class WrittenEquation(Typed):
    left: str
    right: str | None
    latex: str
    words: str


class WrittenStep(Typed):
    title: str
    text: str
    equations: list[WrittenEquation]


class StudyResult(Result):
    """`formulas` has each term's quantities; in a two-stage model, each step by its title."""

    rows: list[Row]
    two_stage: bool = False
    matrices: list[Matrices] = []
    seed: int | None = None
    comparisons: list[Comparison] = []
    verdicts: list[Verdict] = []
    claims: list[ClaimFinding] = []
    formulas: dict[str, WrittenStep | dict[str, str | None]] = {}
    formulas_latex: dict[str, dict[str, str | None]] = {}
    definitions: list[WrittenEquation] = []
    indexed: list[WrittenEquation] = []
    assumes: list[str] = []
    theorem: list[WrittenStep] = []
    steps: list[WrittenStep] = []

    def found(self, row: Row, quantity: str) -> tuple[float | None, float | None]:
        """A row's exact or simulated "bias" or "mse", and its error."""
        name = f"true_{quantity}" if self.command == "verify" else quantity
        if self.command == "derive":
            return None, None
        return getattr(row, name), getattr(row, f"{name}_se")


class Curve(Typed):
    """A coefficient b of the bias, over a fine grid of tau."""

    term: str
    label: str
    tau: list[float]
    b: list[float | None]


class DensityCurve(Cell):
    """The exact density of a coefficient's error, and its first-order standard deviation."""

    term: str
    sd: float
    error: list[float]
    density: list[float]
