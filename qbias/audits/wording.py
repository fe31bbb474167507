"""An audit entry's outcome in words."""

from qbias.audits.checks import LEFT_OUT
from qbias.output.blocks import Paragraph
from qbias.results.records import Record

_CLOSE = "some differences are smaller than their errors"


def _is_left_out(entry: Record) -> bool:
    parts = entry.get("checks") or [cell for row in entry["rows"] for cell in row["cells"]]
    return any(part.get("reason") == LEFT_OUT for part in parts)


def outcome(entry: Record) -> str:
    """A few words for a summary."""
    words = [entry["finding"]] if entry["finding"] else []
    is_partial = _is_left_out(entry)
    if entry["quantity"] == "table" and (run := entry["agree"] + entry["differ"]):
        words.append(f"{entry['agree']} of {run if is_partial else entry['printed']} agree")
    if is_partial:
        words.append("not all run")
    return "; ".join(words)


def headline(entry: Record) -> Paragraph:
    """The verdict, and whatever the file says in the authors' favour."""
    verdict, words = entry["verdict"], outcome(entry)
    sentences = [f"{words[0].upper()}{words[1:]}."] if words else []
    if entry.get("outside"):
        sentences.append(f"Outside the assumptions: {entry['outside']}")
    checks = entry.get("checks", [])
    differs = entry.get("differ") or any(check["verdict"] == "refuted" for check in checks)
    if entry["doubt"] and differs and verdict != "confirmed":
        sentences.append(f"A disagreement is not held against the paper: {entry['doubt']}")
    if verdict == "inconclusive":
        reasons = (
            check["reason"] or _CLOSE for check in checks if check["verdict"] == "inconclusive"
        )
        sentences += [
            f"Reason: {reason.rstrip('.')}."
            for reason in dict.fromkeys(reasons)
            if reason != LEFT_OUT
        ]
    return Paragraph(" ".join(sentences), verdict.capitalize())
