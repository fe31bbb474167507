"""One study's share of an appendix, from which every medium is built."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, SerializeAsAny

from qbias.results.base import Result, Typed
from qbias.results.fit import FitResult
from qbias.results.study import Curve, StudyResult


def typed_result(data: Any) -> Result:
    """The result of derive, simulate, verify or fit, from its JSON."""
    if isinstance(data, Result):
        return data
    return (FitResult if data["command"] == "fit" else StudyResult).model_validate(data)


class TypesetStep(Typed):
    title: str
    text: str
    latex: str | None


Key = Annotated[str, Field(pattern=r"^[a-z0-9-]*$")]


class Passage(Typed):
    """Sentences, and the rows of the equation named `key` that they lead to.

    In `text`, $...$ is a formula, [[key]] cites an equation or a statement, and [[0]] is the first
    of the user's own texts in `typed`. A passage with `again` is the same in every study, so a
    document gives it once, and `again` stands for it after that.
    """

    text: str
    kind: Literal["paragraph", "continued", "Assumption", "Proposition", "Corollary"] = "paragraph"
    lead: str = ""
    typed: list[str] = []
    key: Key = ""
    latex: str = ""
    again: str | None = None


class Proof(Typed):
    """The model and its proposition, the steps of the proof, and the study's own case."""

    statement: list[Passage]
    steps: list[Passage]
    corollary: list[Passage]
    notes: list[str] = []


class Part(Typed):
    """`command` computes it again; it is None for a result that came from a saved file.

    `steps` and `proposition` are what `derive --steps` prints. They are typeset if there is no
    `proof`, or with `trace`.
    """

    name: str
    result: Annotated[SerializeAsAny[Result], BeforeValidator(typed_result)]
    conditions: list[str]
    steps: list[TypesetStep]
    proposition: list[TypesetStep]
    curves: list[Curve]
    command: str | None
    proof: Proof | None = None
    trace: bool = False

    @staticmethod
    def of(name: str, result: Any, command: str | None = None) -> "Part":
        """With no derivation."""
        return Part(
            name=name, result=result, conditions=[], steps=[], proposition=[], curves=[],
            command=command,
        )  # fmt: skip
