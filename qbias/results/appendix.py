"""One study's share of an appendix, from which every medium is built."""

from typing import Annotated, Any

from pydantic import BeforeValidator, SerializeAsAny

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


class Part(Typed):
    """`command` computes it again; it is None for a result that came from a saved file."""

    name: str
    result: Annotated[SerializeAsAny[Result], BeforeValidator(typed_result)]
    conditions: list[str]
    steps: list[TypesetStep]
    proposition: list[TypesetStep]
    curves: list[Curve]
    command: str | None

    @staticmethod
    def of(name: str, result: Any, command: str | None = None) -> "Part":
        """With no derivation."""
        return Part(
            name=name, result=result, conditions=[], steps=[], proposition=[], curves=[],
            command=command,
        )  # fmt: skip
