"""The verdicts in a few sentences, for the top of a report."""

from collections.abc import Iterator, Sequence

from qbias.output.blocks import Paragraph
from qbias.output.numbers import listed, short
from qbias.output.verdict_table import claim_subjects, limit_texts, where
from qbias.results.study import StudyResult
from qsym.claims.verdict import CONFIRMED, INCONCLUSIVE, REFUTED, Verdict
from qsym.core.rounding import percent, rounded_up

_LIMITS = {
    "b": "n times the bias",
    "m1": "n times the MSE",
    "m2": "the MSE's coefficient of 1/n^2",
    "limit": "the bias",
    "variance": "n times the variance",
}


def answer(result: StudyResult) -> Iterator[Paragraph]:
    """For each claim its verdict, and the figure that it rests on."""
    is_general = any(claim.general for claim in result.claims)
    for subject, verdicts in claim_subjects(result).items():
        by_verdict = {
            word: own
            for word in (REFUTED, INCONCLUSIVE, CONFIRMED, *(v.verdict for v in verdicts))
            if (own := [v for v in verdicts if v.verdict == word])
        }
        if len(by_verdict) == 1:
            taus = list(dict.fromkeys(short(v.tau) for v in verdicts if v.tau is not None))
            outcome = verdicts[0].verdict + (f" at tau = {listed(taus)}" if taus else "")
        else:
            counts = [f"{word} in {len(own)}" for word, own in by_verdict.items()]
            outcome = f"{listed(counts)} of {len(verdicts)} cases"
        decisive = next(iter(by_verdict.values()))
        if is_general:
            sentences = _general_grounds(decisive[0])
        else:
            sentences = _grounds(decisive, verdicts, result.two_stage)
        yield Paragraph(" ".join(sentences), f"{subject} is {outcome}")


def _general_grounds(verdict: Verdict) -> list[str]:
    if verdict.verdict == REFUTED:
        return ["There is a counterexample below.", *_grounds([verdict], [verdict])]
    return [f"{verdict.reason[0].upper()}{verdict.reason[1:].rstrip('.')}."]


def _grounds(
    decisive: list[Verdict], every: Sequence[Verdict], two_stage: bool = False
) -> list[str]:
    first = decisive[0]
    if first.verdict == CONFIRMED:
        return [*_precision(decisive), *_of_no_use(decisive)]
    place = where(first, every)
    if first.verdict == INCONCLUSIVE or first.estimate is None or first.claimed is None:
        return [f"The reason{place}: {first.reason.rstrip('.')}."]
    claimed, truth, margin = limit_texts(first)
    limit = _LIMITS.get(first.coefficient or "limit", "the quantity")
    if two_stage and first.coefficient == "b":
        limit = "n (bias - its limit)"
    what = "the power of n" if first.quantity == "rate" else limit
    return [f"As n grows, {what}{place} tends to {truth} (to within {margin}), not to {claimed}."]


def _precision(confirmed: list[Verdict]) -> list[str]:
    """Nothing for a claim of zero, whose precision is no share of anything."""
    shares = [v.precision for v in confirmed if v.precision is not None]
    if not shares:
        return []
    but = "" if len(shares) == len(confirmed) else ", where it is not zero"
    return [f"Its limit as n grows is right to within {percent(rounded_up(max(shares)))}{but}."]


def _of_no_use(confirmed: list[Verdict]) -> list[str]:
    sizes = {n for v in confirmed for n, ok in zip(v.n, v.useful, strict=False) if ok is False}
    if not sizes:
        return []
    return [f"But it can be more than 10% off at n = {listed(list(map(str, sorted(sizes))))}."]
