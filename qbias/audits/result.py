"""The result of an audit, as audit.json holds it."""

from typing import Annotated, Any, Literal

from pydantic import Field, StringConstraints

from qbias.audits.paper import Case, Name, PrintedColumn, Unchecked
from qbias.results.base import Json, Result, Typed

WRONG, OUTSIDE, MISPRINT = "wrong", "outside its assumptions", "misprint"
GARBLED, NOT_REPRODUCED = "garbled in our copy", "not reproduced"
LEFT_OUT = "left out of the quick audit"

Written = Any  # a number as the paper's file writes it, such as 0.5, "1/3" or 1e6


class AtN(Typed):
    """The printed formula, the derived one and the truth, at a case's own n."""

    formula: float
    derived_at_n: float | None
    truth: float
    truth_se: float | None
    truth_method: str | None


class Check(Typed):
    """A statement in one case: a formula's limit, or an inequality's `values`."""

    case: Case
    tau: Written
    n: Written
    term: str | None
    verdict: str | None
    reason: str
    coefficient: str | None = None
    claimed: float | None = None
    derived: float | None = None
    estimate: float | None = None
    half_width: float | None = None
    tolerance: float | None = None
    method: str | None = None
    ladder: tuple[int, ...] = ()
    values: list[float | None] = [None, None]
    reps: Written = None
    at_n: AtN | None = None

    @property
    def is_left_out(self) -> bool:
        """Every check that was run states its method, even if it found none."""
        return "method" not in self.model_fields_set


class Algebra(Typed):
    """A claim beside the derived formula. Where they differ, two formulas in LaTeX say how."""

    outcome: str
    difference: str = ""
    corrected: str = ""


class MeantStatement(Typed):
    text: str
    verdict: str
    checks: list[Check]


class Counterexample(Typed):
    """The index of the check that fails; and a study that `verify` refutes, if there is one."""

    check: int
    study: Json | None


class Entry(Typed):
    """A statement or a table. `claim` is its place in the paper."""

    paper: Name
    claim: str
    id: Annotated[str, StringConstraints(pattern=r"^[a-z0-9-]+$")]  # it goes into file names
    quantity: str
    tau: Written
    term: str
    verdict: str | None
    finding: str | None
    says: str


class StatementEntry(Entry):
    quantity: Literal["bias", "mse", "limit", "variance", "rate", "inequality"]
    share: float | None
    outside: str | None
    doubt: str | None
    kind: str
    text: str
    latex: str | None
    algebra: Algebra | None
    checks: list[Check]
    meant: MeantStatement | None
    counterexample: Counterexample | None


class Cell(Typed):
    """A printed figure and its recomputation. Only a cell that is left out has a `reason`."""

    printed: str | None
    found: float | None
    se: float | None
    agrees: bool | None
    reps: Written
    reason: str | None = None

    @property
    def is_left_out(self) -> bool:
        return self.reason is not None


class TableRow(Typed):
    keys: list[str]
    cells: list[Cell]


class MeantTable(Typed):
    case: Case
    printed: int
    agree: int
    differ: int


class TableEntry(Entry):
    """`printed`, `agree` and `differ` count cells. With no printed figure it has no verdict."""

    quantity: Literal["table"]
    keys: list[str]
    doubt: str | None
    plot: str | None
    papers_reps: int | None
    columns: list[PrintedColumn]
    rows: list[TableRow]
    printed: int
    agree: int
    differ: int
    meant: MeantTable | None

    @property
    def cells(self) -> list[Cell]:
        return [cell for row in self.rows for cell in row.cells]

    def column(self, j: int) -> list[Cell]:
        return [row.cells[j] for row in self.rows]


AnyEntry = Annotated[StatementEntry | TableEntry, Field(discriminator="quantity")]


class AuditedPaper(Typed):
    paper: Name
    title: str
    version: str
    notes: list[str]
    designs: dict[str, Case]
    unchecked: list[Unchecked]
    source: str


class AuditResult(Result):
    quick: bool
    seed: int
    command_line: str
    papers: list[AuditedPaper]
    verdicts: list[AnyEntry]
    illustrations: list[TableEntry]

    @property
    def entries(self) -> list[AnyEntry]:
        return [*self.verdicts, *self.illustrations]
