"""The result of an audit, as audit.json holds it."""

import re
from typing import Annotated, Any, Literal

from pydantic import Field, StringConstraints

from qbias.audits.paper import Case, Name, PrintedColumn, Unchecked
from qbias.results.base import Json, Result, Typed

WRONG, OUTSIDE, MISPRINT = "wrong", "outside its assumptions", "misprint"
GARBLED, NOT_REPRODUCED = "garbled in our copy", "not reproduced"
ONE_READING = "fails in one of two readings"
LEFT_OUT = "left out of the quick audit"
COMPUTED, INHERITED, STATED, OWN = "computed", "inherited", "stated", "own"

RULES = 2  # a saved audit that names no rules was judged under looser ones

Written = Any  # a number as the paper's file writes it, such as 0.5, "1/3" or 1e6


class AtN(Typed):
    """The printed formula, the derived one and the truth, at a case's own n."""

    formula: float
    derived_at_n: float | None
    truth: float
    truth_se: float | None
    truth_method: str | None


class Check(Typed):
    """A statement in one case: a formula's limit, or an inequality's `values`.

    One with `unmet` assumptions has a verdict, which does not count towards the statement's.
    """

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
    unmet: list[str] = []

    @property
    def is_left_out(self) -> bool:
        """Every check that was run states its method, even if it found none."""
        return "method" not in self.model_fields_set


class Algebra(Typed):
    """A claim beside the derived formula. Where they differ, two formulas in LaTeX say how.

    Attributes:
        difference: The printed terms that are wrong, and the claim less the derived formula.
        note: What limits the corrected formula, or why there is none.
        slip: A known slip under which the derivation gives the first coefficient that differs.
        slip_explains_all: Whether it then gives the whole claim.
        holds: Special cases in which the claim is right, such as "at even n".
    """

    outcome: str
    difference: str = ""
    corrected: str = ""
    slip: str | None = None
    slip_explains_all: bool = False
    holds: list[str] = []
    note: str = ""

    @property
    def is_identity_test(self) -> bool:
        """An earlier release compared the coefficients in symbols, and looked for no slip."""
        return "slip_explains_all" in self.model_fields_set


class MeantStatement(Typed):
    text: str
    verdict: str
    checks: list[Check]
    latex: str | None = None
    algebra: Algebra | None = None


class Cause(Typed):
    """Why a statement is refuted.

    `source` is "computed" for the algebra's slip, "inherited" from the statement that it follows,
    "stated" in the paper's file, or "own" where only its place names it.
    """

    name: str
    source: str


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
    assumes: list[str] = []
    general: Case | None = None
    readings: tuple[str, str] | None = None
    follows: str | None = None
    stated_cause: str | None = None
    cause: Cause | None = None
    correction: str | None = None
    main: bool = False


class Cell(Typed):
    """A printed figure and its recomputation. Only a cell that is left out has a `reason`.

    One that is `undecided` neither agrees nor differs: the comparison is too coarse to tell.
    """

    printed: str | None
    found: float | None
    se: float | None
    agrees: bool | None
    reps: Written
    reason: str | None = None
    undecided: bool = False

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
    undecided: int = 0


class TableEntry(Entry):
    """`printed`, `agree`, `differ` and `undecided` count cells. With none it has no verdict."""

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
    undecided: int = 0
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

    @property
    def name(self) -> str:
        """Its authors and year, if the title starts with them."""
        match = re.match(r".{1,60}?\(\d{4}[a-z]?\)", self.title)
        return match[0] if match else self.title


class AuditResult(Result):
    rules: int = 1
    quick: bool
    seed: int
    command_line: str
    papers: list[AuditedPaper]
    verdicts: list[AnyEntry]
    illustrations: list[TableEntry]

    @property
    def entries(self) -> list[AnyEntry]:
        return [*self.verdicts, *self.illustrations]
