"""The choices that define an instrumental-variable quantile estimator."""

from dataclasses import dataclass
from math import inf

from qsym.core.errors import InputError, choice, quoted

METHODS = ("ivqr", "iqr", "newton")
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
    """How the estimator is computed.

    Attributes:
        method: "ivqr" minimises a norm of the moments exactly; "iqr" is inverse quantile
            regression; "newton" takes Newton steps from two-stage least squares.
        step: For "ivqr": "symmetric" adds FGW's symmetric step with the true Jacobian.
        box: For "ivqr": each coefficient stays within this of its true value.
        iterations: For "newton": the number of steps.
    """

    method: str
    norm: float = 1.0
    corner: str = "centre"
    step: str = "symmetric"
    box: float | None = None
    iterations: int = 1

    @property
    def summary(self) -> list[tuple[str, str]]:
        if self.method != "ivqr":
            return [("Iterations", str(self.iterations))] * (self.method == "newton")
        box = [] if self.box is None else [("Box", f"within {self.box:g} of the truth")]
        return [("Norm", f"{self.norm:g}"), ("Corner", self.corner), ("Step", self.step), *box]


def read_iv_options(method: str, **given: object) -> IVOptions | None:
    """The options of an IV estimator, or None for any other, which takes none of them."""
    given = {name: value for name, value in given.items() if value is not None}
    allowed = {"ivqr": ("norm", "corner", "step", "box"), "newton": ("iterations",)}
    for name in (name for name in given if name not in allowed.get(method, ())):
        owner = next(each for each, names in allowed.items() if name in names)
        raise InputError(f"--{name} belongs to --estimator {owner}")
    if method not in METHODS:
        return None
    step, box, iterations = (
        str(given.get("step", STEPS[0])),
        given.get("box"),
        given.get("iterations", 1),
    )
    choice(step, STEPS, "step")
    if not (box is None or (isinstance(box, int | float) and 0 < box < inf)):
        raise InputError(f"the box is a positive half-width, not {quoted(box)}")
    if not (isinstance(iterations, int) and 0 <= iterations <= MAX_ITERATIONS):
        raise InputError(f"iterations must be from 0 to {MAX_ITERATIONS}, not {quoted(iterations)}")
    corner = read_corner(str(given.get("corner", CORNERS[0])))
    return IVOptions(method, read_norm(given.get("norm", 1)), corner, step, box, iterations)
