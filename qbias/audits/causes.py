"""The root cause of each refuted statement, so that one mistake is counted once."""

from collections.abc import Mapping, Sequence

from qbias.audits.result import (
    COMPUTED,
    INHERITED,
    OWN,
    STATED,
    AnyEntry,
    Cause,
    StatementEntry,
)
from qsym.claims.verdict import REFUTED

Place = tuple[str, str]  # a paper, and a place in it


def _refuted(entries: Sequence[AnyEntry]) -> dict[Place, StatementEntry]:
    statements = (each for each in entries if isinstance(each, StatementEntry))
    return {(each.paper, each.claim): each for each in statements if each.verdict == REFUTED}


def with_causes(entries: Sequence[AnyEntry]) -> list[AnyEntry]:
    refuted = _refuted(entries)
    causes = {place: _cause(entry, refuted) for place, entry in refuted.items()}
    return [
        entry.having(cause=cause) if (cause := causes.get((entry.paper, entry.claim))) else entry
        for entry in entries
    ]


def _cause(entry: StatementEntry, refuted: Mapping[Place, StatementEntry]) -> Cause:
    if entry.algebra and entry.algebra.slip:
        return Cause(name=entry.algebra.slip, source=COMPUTED)
    if parent := refuted.get((entry.paper, entry.follows or "")):
        return Cause(name=_cause(parent, refuted).name, source=INHERITED)
    if entry.stated_cause:
        return Cause(name=entry.stated_cause, source=STATED)
    return Cause(name=entry.claim, source=OWN)


def by_cause(entries: Sequence[AnyEntry]) -> dict[tuple[str, str], list[StatementEntry]]:
    """The refuted statements under each paper and cause, the largest group first."""
    groups: dict[tuple[str, str], list[StatementEntry]] = {}
    for entry in _refuted(entries).values():
        name = entry.cause.name if entry.cause else entry.claim
        groups.setdefault((entry.paper, name), []).append(entry)
    return dict(sorted(groups.items(), key=lambda pair: -len(pair[1])))
