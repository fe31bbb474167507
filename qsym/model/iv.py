"""The choices that define an instrumental-variable quantile estimator."""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

from qsym.core.errors import InputError, choice, quoted

CORNERS = ("centre", "lower", "upper", "left", "right")
STEPS = ("symmetric", "none")
MAX_ITERATIONS = 100


def read_norm(norm: object) -> float:
    known = {"1": 1.0, "1.0": 1.0, "2": 2.0, "2.0": 2.0, "inf": inf}
    if str(norm).strip() not in known:
        raise InputError(f"the norm must be 1, 2 or inf, not {quoted(norm)}")
    return known[str(norm).strip()]


def read_corner(corner: str) -> str:
    return choice("centre" if corner == "center" else corner, CORNERS, "corner rule")


@dataclass(frozen=True)
class IVOptions:
    """Each estimator heeds those that its `options` name.

    Attributes:
        step: "symmetric" adds FGW's symmetric step with the true Jacobian.
        box: Each coefficient stays within this of its true value.
        iterations: The number of Newton steps.
        time_limit: Seconds, for the search on a user's data.
    """

    norm: float = 1.0
    corner: str = "centre"
    step: str = "symmetric"
    box: float | None = None
    iterations: int = 1
    time_limit: float | None = None

    def summary(self, options: tuple[str, ...]) -> list[tuple[str, str]]:
        texts = {
            "norm": f"{self.norm:g}",
            "corner": self.corner,
            "step": self.step,
            "box": None if self.box is None else f"within {self.box:g} of the truth",
            "iterations": str(self.iterations),
        }
        return [(key.capitalize(), text) for key in options if (text := texts.get(key))]


def read_iv_options(**given: Any) -> IVOptions:
    """None keeps a default."""
    raw = IVOptions(**{name: value for name, value in given.items() if value is not None})
    box, iterations = raw.box, raw.iterations
    choice(str(raw.step), STEPS, "step")
    if not (box is None or (isinstance(box, int | float) and 0 < box < inf)):
        raise InputError(f"the box is a positive half-width, not {quoted(box)}")
    if not (isinstance(iterations, int) and 0 <= iterations <= MAX_ITERATIONS):
        raise InputError(f"iterations must be from 0 to {MAX_ITERATIONS}, not {quoted(iterations)}")
    return replace(raw, norm=read_norm(raw.norm), corner=read_corner(str(raw.corner)))
