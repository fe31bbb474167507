"""What every saved result has, and its way to JSON and back."""

from importlib.metadata import PackageNotFoundError, version
from typing import Any, Self

from pydantic import BaseModel, ConfigDict

FORMAT = 1

Json = dict[str, Any]


class Typed(BaseModel):
    """A part of a result. A field that was never given is left out of the JSON."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    def to_json(self) -> Json:
        return self.model_dump(mode="json", exclude_unset=True)

    def having(self, **fields: Any) -> Self:
        return self.model_copy(update=fields)

    def noting(self, *notes: str) -> Self:
        """For a part that has notes. Each is kept once."""
        return self.having(notes=list(dict.fromkeys([*vars(self)["notes"], *notes])))


class Result(Typed):
    """A subclass gives `rows` its own type. `design` is the model in words."""

    format: int = FORMAT
    command: str
    version: str = ""
    title: str | None = None
    design: dict[str, str] = {}
    rows: list[Any] = []
    notes: list[str] = []

    @classmethod
    def new(cls, command: str, **fields: Any) -> Self:
        """A result of this release, with every field that all results have."""
        common: Json = {"title": None, "design": {}, "rows": [], "notes": []}
        return cls(format=FORMAT, command=command, version=qbias_version(), **common | fields)


def qbias_version() -> str:
    try:
        return version("qbias")
    except PackageNotFoundError:
        return "unknown"
