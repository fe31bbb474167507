"""What a document is made of, apart from how a medium renders it."""

from dataclasses import dataclass

from qbias.output.formula_check import check_formulas
from qbias.output.tables import Table


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 2
    label: str | None = None


@dataclass(frozen=True)
class Paragraph:
    """With `symbols`, the text is the program's own, and its symbols are set as mathematics."""

    text: str
    lead: str = ""
    symbols: bool = False
    small: bool = False


@dataclass(frozen=True)
class Items:
    pairs: dict[str, str]


@dataclass(frozen=True)
class Equations:
    """One or more align* environments. They may come from a saved file, so they are checked."""

    latex: str

    def __post_init__(self) -> None:
        check_formulas(self.latex)


@dataclass(frozen=True)
class Tabulated:
    """A table with no label has no number. In Markdown, each row's first cell leads to its link."""

    table: Table
    label: str | None = None
    links: tuple[str, ...] = ()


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


Block = Heading | Paragraph | Items | Equations | Tabulated | Picture | Command
