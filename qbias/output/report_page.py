"""What a report shows, in any medium."""

from collections.abc import Sequence

from qbias.output import claim_page
from qbias.output.answer import answer
from qbias.output.blocks import Block, Heading, Items, Notes, Steps, Table, Tabulated
from qbias.output.fit_tables import fit_tables
from qbias.output.tables import study_tables
from qbias.results.base import Result
from qbias.results.fit import FitResult
from qbias.results.study import StudyResult
from qsym.core.display import Step


def tables_of(result: Result) -> list[Table]:
    if isinstance(result, FitResult):
        return fit_tables(result)
    return study_tables(result) if isinstance(result, StudyResult) else []


def report_blocks(
    result: Result, sections: Sequence[Step], tables: Sequence[Table], *, worked: bool = False
) -> list[Block]:
    """`worked` says that the sections hold a worked derivation."""
    blocks: list[Block] = [Heading(result.title, 3)] if result.title else []
    verdicts = list(answer(result)) if isinstance(result, StudyResult) else []
    blocks += verdicts
    blocks.append(Items(result.design, compact=True, spaced=bool(verdicts)))
    if sections:
        blocks.append(Steps(sections, worked))
    blocks += map(Tabulated, tables)
    if isinstance(result, StudyResult):
        blocks += [*claim_page.as_read(result), *claim_page.findings(result)]
    if result.notes:
        blocks.append(Notes(result.notes))
    return blocks
