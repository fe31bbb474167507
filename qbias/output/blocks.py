"""What a document is made of, apart from how a medium renders it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Literal

from qbias.output.formula_check import check_formulas, check_rows
from qsym.core.display import Step


@dataclass(frozen=True)
class Column:
    """`latex` is the header as mathematics, where it is a symbol; a user's header is `as_typed`.

    Neighbours with the same `group` stand under that heading. Text with a `share` is wrapped, to
    that share of the line.
    """

    header: str
    cells: list[str]
    numeric: bool = True
    latex: str | None = None
    as_typed: bool = False
    group: str = ""
    share: float | None = None


@dataclass(frozen=True)
class Table:
    """With `symbols`, the notes' symbols are set as mathematics, except within a user's `names`.

    `numbers` take the place of the number that ends its LaTeX label.
    """

    caption: str
    columns: list[Column]
    notes: tuple[str, ...] = ()
    symbols: bool = False
    names: tuple[str, ...] = ()
    numbers: tuple[int, ...] = ()

    @property
    def rows(self) -> list[tuple[str, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))

    @property
    def groups(self) -> list[tuple[str, int, int]]:
        """Each run of columns with one group: its heading, and its start and end as in a slice."""
        runs = groupby(range(len(self.columns)), lambda i: self.columns[i].group)
        return [(group, run[0], run[-1] + 1) for group, run in ((g, list(r)) for g, r in runs)]

    def labels(self, label: str | None) -> list[str]:
        if label is None:
            return []
        return [f"{label.rstrip('0123456789')}{number}" for number in self.numbers] or [label]

    def pieces(self, note: str) -> list[tuple[str, bool]]:
        """The parts of a note, each with whether its symbols are to be set as mathematics."""
        names = "|".join(map(re.escape, sorted(filter(None, self.names), key=len, reverse=True)))
        parts = re.split(rf"(?<!\w)({names})(?!\w)", note) if names else [note]
        return [(part, self.symbols and i % 2 == 0) for i, part in enumerate(parts)]


@dataclass(frozen=True)
class Heading:
    """Levels 1 and 2 are numbered sections in LaTeX; level 3 is a line in bold."""

    text: str
    level: int = 2
    label: str | None = None


@dataclass(frozen=True)
class Paragraph:
    """With `symbols`, the text is the program's own, and its symbols are set as mathematics.

    One that `introduces` equations is left out wherever they are. On a screen, a `spaced` one has
    an empty line before it.
    """

    text: str
    lead: str = ""
    symbols: bool = False
    small: bool = False
    introduces: bool = False
    spaced: bool = False


@dataclass(frozen=True)
class Items:
    """`compact` ones run together on a page, as one paragraph."""

    pairs: dict[str, str]
    compact: bool = False
    spaced: bool = False


@dataclass(frozen=True)
class Steps:
    """Equations that each medium draws in its own way. `worked` ones need not fit on a screen."""

    steps: Sequence[Step]
    worked: bool = False


@dataclass(frozen=True)
class Equations:
    """One or more align* environments. They may come from a saved file, so they are checked.

    `lines` are the same for a screen.
    """

    latex: str
    lines: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_formulas(self.latex)


@dataclass(frozen=True)
class Tabulated:
    """In Markdown, each row's first cell leads to its link."""

    table: Table
    label: str | None = None
    links: tuple[str, ...] = ()
    numbered: bool = True


@dataclass(frozen=True)
class Picture:
    """The files are STEM.pdf and STEM.png."""

    stem: str
    caption: str
    label: str
    symbols: bool = False


@dataclass(frozen=True)
class Command:
    text: str


@dataclass(frozen=True)
class Notes:
    notes: Sequence[str]


@dataclass(frozen=True)
class Run:
    """A piece of a sentence. The text of an "equation" or a "statement" is the label it cites."""

    kind: Literal["words", "typed", "formula", "equation", "statement"]
    text: str

    def __post_init__(self) -> None:
        if self.kind == "formula":
            check_rows(self.text)


@dataclass(frozen=True)
class Prose:
    """Sentences of a proof, and the rows of the numbered equation that they lead to.

    A `statement` is the word before its number, such as "Proposition", and its label. Prose that
    `continues` starts no paragraph.
    """

    runs: Sequence[Run]
    lead: str = ""
    statement: tuple[str, str] | None = None
    rows: str = ""
    label: str = ""
    continues: bool = False
    ends_proof: bool = False

    def __post_init__(self) -> None:
        check_rows(self.rows)


@dataclass(frozen=True)
class Once:
    """`first` where a document first meets this label, and `again` after that."""

    label: str
    first: Prose
    again: Prose


ProofBlock = Prose | Once

Block = Heading | Paragraph | Items | Steps | Equations | Tabulated | Picture | Command | Notes
