"""What a report shows, in any medium."""

from collections.abc import Sequence

from qbias.output import claim_page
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
    blocks.append(Items(result.design, compact=True))
    if sections:
        blocks.append(Steps(sections, worked))
    blocks += claim_page.as_read(result) if isinstance(result, StudyResult) else []
    blocks += map(Tabulated, tables)
    blocks += claim_page.findings(result) if isinstance(result, StudyResult) else []
    if result.notes:
        blocks.append(Notes(result.notes))
    return blocks
