"""A paper's file: its statements and tables as printed, with their designs, and no verdict."""

from itertools import product
from pathlib import Path
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, StringConstraints

from qbias.files import slug
from qbias.study.reading import (
    FORMAT,
    Text,
    Whole,
    as_list,
    bounded,
    built_in_folder,
    read_study_file,
    validated,
)
from qbias.study.settings import NamedClaim
from qsym.claims.expressions import used_definitions
from qsym.core.errors import InputError, choice, naming, quoted, suggestion

FORMULAS = ("bias", "mse", "limit", "variance")
KINDS = (*FORMULAS, "rate", "holds", "rises")
_NOT_THE_MODEL = ("set", "tau", "n", "term", "slow", "reps", "budget", "tolerance")

# Study keys, and: `design`, a name from [designs]; `term`; `slow`, which --quick leaves out.
Case = dict[str, Any]
Name = Annotated[str, StringConstraints(pattern=r"^[a-z0-9][a-z0-9-]{0,39}$")]


def study_keys(case: Case) -> Case:
    return {key: value for key, value in case.items() if key not in ("design", "term", "slow")}


def single_cases(case: Case) -> list[Case]:
    """One case for each term, tau and n."""
    lists = {key: bounded(as_list(case[key])) for key in ("term", "tau", "n") if key in case}
    return [case | dict(zip(lists, each, strict=True)) for each in product(*lists.values())]


class _Strict(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Statement(_Strict):
    """Exactly one of `KINDS` is given. docs/audit.md says what each key means."""

    place: str
    says: str = ""
    bias: Text | None = None
    mse: Text | None = None
    limit: Text | None = None
    variance: Text | None = None
    rate: str | None = None
    holds: str | None = None
    rises: str | None = None
    along: str = "cases"
    share: Annotated[float, Field(ge=0, lt=1)] | None = None
    where: dict[str, Text] = {}
    cases: Annotated[list[Case], Field(min_length=1)]
    general: Case | None = None
    meant: Text | None = None
    garbled: bool = False
    readings: tuple[str, str] | None = None
    outside: str | None = None
    doubt: str | None = None
    assumes: list[str] = []
    follows: str | None = None
    cause: str | None = None
    correction: str | None = None
    main: bool = False

    @property
    def kind(self) -> str:
        given = [kind for kind in KINDS if getattr(self, kind) is not None]
        if len(given) != 1:
            raise InputError(f"it needs exactly one of {', '.join(KINDS)}")
        return given[0]

    @property
    def text(self) -> str:
        return getattr(self, self.kind)

    def claim(self, text: str, term: str | None, with_assumptions: bool = True) -> NamedClaim:
        assumes = self.assumes if with_assumptions else []
        where = used_definitions(" ".join([text, *assumes]), self.where)
        given = {key: value for key, value in (("term", term), ("assumes", assumes)) if value}
        return validated(NamedClaim, {self.kind: text, **given, "where": where}, "")


class PrintedColumn(_Strict):
    name: str
    value: Text
    case: Case = {}
    doubt: str | None = None


class PrintedTable(_Strict):
    """Each line of `rows` has the keys' values, and then the printed figures, if there are any."""

    place: str
    says: str = ""
    case: Case
    keys: list[str]
    columns: list[PrintedColumn] | str
    rows: str
    where: dict[str, Text] = {}
    reps: Annotated[Whole, Field(ge=1)] | None = None
    meant: Case | None = None
    doubt: str | None = None
    plot: str | None = None


class Unchecked(_Strict):
    place: str
    reason: str
    main: bool = False


class Paper(_Strict):
    format: int = FORMAT
    paper: Name
    title: str
    version: str
    notes: list[str] = []
    assumes: list[str] = []
    where: dict[str, Text] = {}
    designs: dict[str, Case] = {}
    layouts: dict[str, list[PrintedColumn]] = {}
    statements: list[Statement] = []
    tables: list[PrintedTable] = []
    unchecked: list[Unchecked] = []

    @property
    def entries(self) -> list[Statement | PrintedTable]:
        return [*self.statements, *self.tables]

    def settings(self, *cases: Case) -> Case:
        """The cases on top of each other, and all on top of the design that they name."""
        name = next((case["design"] for case in reversed(cases) if "design" in case), None)
        merged: Case = {}
        design = {} if name is None else self.designs[choice(str(name), self.designs, "design")]
        for case in (design, *cases):
            values = [each.get("set", {}) for each in (merged, case)]
            if not all(isinstance(each, dict) for each in values):
                raise InputError("set is a table, as in set = {sigma = 0.5}")
            merged |= case | {"set": values[0] | values[1]}
        return {key: value for key, value in merged.items() if value != {}}

    def departures(self, case: Case) -> Case:
        """The design's name, and what the case changes in the model; parameters count as keys."""

        def flat(settings: Case) -> Case:
            kept = {k: v for k, v in settings.items() if k not in _NOT_THE_MODEL}
            return kept | settings.get("set", {})

        base = flat(self.designs.get(case.get("design", ""), {}))
        return {key: value for key, value in flat(case).items() if base.get(key) != value}

    def columns_of(self, table: PrintedTable) -> list[PrintedColumn]:
        if isinstance(table.columns, str):
            return self.layouts[choice(table.columns, self.layouts, "layout")]
        return table.columns


def built_in_papers() -> dict[str, Path]:
    paths = sorted((built_in_folder() / "papers").glob("*.toml"))
    return {path.stem.partition("-")[2]: path for path in paths}


def load_paper(source: str | Path) -> Paper:
    known = built_in_papers()
    path = Path(source) if Path(source).is_file() else known.get(str(source))
    if path is None:
        hint = suggestion(Path(source).stem, known)
        raise InputError(f"there is no file or built-in paper {quoted(source)}{hint}")
    settings = read_study_file(path)
    if "paper" not in settings:
        raise InputError(f"{path} has no key 'paper'; a study of one design is for qbias verify")
    paper = validated(Paper, settings, f"{path}: ")
    places = [slug(each.place) for each in paper.entries]
    if not places:
        raise InputError(f"{path} has no statement and no table")
    for place in places:
        if not 0 < len(place) <= 100 or places.count(place) > 1:
            needed = "up to 100 letters or digits of its own"
            raise InputError(f"{path}: each place needs {needed}, unlike {quoted(place)}")
    with naming(str(path)):
        _check_follows(paper.statements)
    return _with_shared(paper)


def _check_follows(statements: list[Statement]) -> None:
    follows = {each.place: each.follows for each in statements}
    for place in follows:
        chain = [place]
        while (source := follows[chain[-1]]) is not None:
            if choice(source, follows, "statement") in chain:
                raise InputError(f"{quoted(source)} follows from itself")
            chain.append(source)


def _with_shared(paper: Paper) -> Paper:
    """Each entry with all the definitions that it may use, and all the assumptions it makes."""
    statements = [
        each.model_copy(
            update={
                "where": paper.where | each.where,
                "assumes": [*dict.fromkeys([*paper.assumes, *each.assumes])],
            }
        )
        for each in paper.statements
    ]
    tables = [each.model_copy(update={"where": paper.where | each.where}) for each in paper.tables]
    return paper.model_copy(update={"statements": statements, "tables": tables})
