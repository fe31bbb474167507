"""What is said of a claim, once it has been set against the truth."""

from dataclasses import dataclass

CONFIRMED, REFUTED, INCONCLUSIVE = "confirmed", "refuted", "inconclusive"
DERIVED = "derived"


@dataclass(frozen=True)
class Verdict:
    """The judgement of one claim at one tau.

    Attributes:
        claim: The claim's name or formula, or "derived" for the program's own.
        quantity: "bias", "mse" or "rate"; in a two-stage design, also "limit" or "variance".
        term: The coefficient, or "a*b" for an entry off the MSE's diagonal.
        n: The sample sizes asked for that this covers: those with the same {n tau}, if it matters.
        verdict: "confirmed", "refuted" or "inconclusive". It is about the limit as n grows.
        coefficient: What decided it: "b", "m1" or "m2", or the term whose rate was claimed.
        claimed, estimate: That coefficient by the claim, and by the truth's limit.
        half_width: The truth lies within this of `estimate`.
        tolerance: The distance from the truth at which the claim would stand or fall.
        reps: Replications on each rung of `ladder`; None for exact moments.
        reps_needed: For an inconclusive verdict, about how many would decide.
        within, precision: A confirmed coefficient is at most this far from the truth: as a number,
            and as a share of its size (None for a claim of zero).
        relative_errors: (formula − truth)/|truth| at each of `n`; None where either is missing, or
            the truth cannot be told from zero.
        useful: Whether the formula is within 10% of the truth at each of `n`; None if not known.
        useful_from: Roughly the n from which it stays within 10%; None if never, or not known.
        usefulness: Those three in words.
        truths: (n, the true bias or MSE, its error) at every n at which it was found.
    """

    claim: str
    quantity: str
    tau: float | None
    term: str
    n: tuple[int, ...]
    verdict: str = INCONCLUSIVE
    reason: str = ""
    coefficient: str | None = None
    claimed: float | None = None
    estimate: float | None = None
    half_width: float | None = None
    tolerance: float | None = None
    method: str | None = None
    ladder: tuple[int, ...] = ()
    reps: int | None = None
    reps_needed: int | None = None
    within: float | None = None
    precision: float | None = None
    relative_errors: tuple[float | None, ...] = ()
    useful: tuple[bool | None, ...] = ()
    useful_from: int | None = None
    usefulness: str = ""
    truths: tuple[tuple[int, float, float], ...] = ()
