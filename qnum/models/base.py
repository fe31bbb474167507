"""What simulation, verification and the audit ask of a model."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import sympy as sp

from qnum.figures import Figures
from qnum.moments import Moments
from qnum.simulation.runner import Runner
from qnum.verdicts.questions import Asked
from qnum.verdicts.sequential import Effort, Evidence
from qnum.verdicts.usefulness import Comparison
from qsym.claims.claim import Claim
from qsym.claims.verdict import Verdict

Tau: TypeAlias = sp.Rational | None


@dataclass(frozen=True)
class Measures:
    """What a simulation measures besides the bias and the MSE. `simulate` describes each."""

    components: bool = False
    correction: str | None = None
    se: str | None = None
    level: float | None = None
    draws: int | None = None
    bandwidths: Sequence[float] | None = None


@dataclass(frozen=True)
class Request:
    """The arguments of `verify` that are the same at every tau."""

    sizes: Sequence[int]
    claims: Sequence[Claim]
    rates: Sequence[str]
    tolerance: float | None
    off_diagonal: bool
    reps: int | None
    budget: float
    seed: int
    runner: Runner


class Cell(Protocol):
    """The sample sizes at one tau that share their limits, and what is asked about those."""

    tau: Tau
    sizes: list[int]
    asked: list[Asked]

    def exact_work(self) -> float:
        """The least that exact verdicts would cost, in simulated rows."""

    def ladder(self, exact: bool) -> Evidence:
        """This and `truth` raise ConditionError where the method does not apply."""

    def truth(self, n: int, exact: bool, ladder_reps: int) -> Moments: ...

    def comparison(self, i: int, found: Verdict, at_n: Mapping[int, Moments]) -> Comparison | None:
        """The formula of `asked[i]` beside the truth, once its verdict has been found."""


class Model(Protocol):
    """A design with its estimator."""

    default_reps: int

    def default_budget(self, claims: Sequence[Claim]) -> float: ...

    def checked_tau(self, tau: object, sizes: Sequence[int], job: str) -> Tau:
        """tau as a fraction, once it is sure that the job can be done at these sizes."""

    def simulate(self, tau: Tau, n: int, reps: int, seed: int, runner: Runner) -> Moments: ...

    def cells(self, tau: Tau, request: Request) -> list[Cell]: ...

    def rate_verdicts(self, tau: Tau, request: Request, effort: Effort) -> list[Verdict]: ...

    def figures(
        self, tau: Tau, n: int, names: Collection[str], reps: int | None, seed: int
    ) -> list[Figures]:
        """For each coefficient, at least those of the named figures that the model has."""
