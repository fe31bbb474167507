"""What a document is made of, apart from how a medium renders it."""

import re
from dataclasses import dataclass

from qbias.output.tables import Table
from qsym.errors import InputError

# What could read or write a file, or define or spell another command. qbias writes none of it.
_UNSAFE = re.compile(
    r"\^\^|[%#@]|\\(?:begin|end)(?!\{(?:align\*|cases|matrix|array)\})"
    r"|\\[A-Za-z]*(?:input|include|open|read|write|def|let|command|csname|catcode|special|pdf"
    r"|expand|token|case(?!s)|[Ii]nput|[Uu]se|Expl|Document|verb|font|file|File|makeat)"
)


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
        if _UNSAFE.search(re.sub(r"\\mathrm\{[A-Za-z0-9]*\}", "", self.latex)):
            raise InputError("the saved formulas hold LaTeX that is not a formula")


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
