"""What a report shows, in any medium."""

from collections.abc import Sequence

from qbias.output.blocks import Block, Heading, Items, Notes, Steps, Table, Tabulated
from qbias.results.base import Result
from qsym.core.display import Step


def report_blocks(
    result: Result, sections: Sequence[Step], tables: Sequence[Table], *, worked: bool = False
) -> list[Block]:
    """`worked` says that the sections hold a worked derivation."""
    blocks: list[Block] = [Heading(result.title, 3)] if result.title else []
    blocks.append(Items(result.design, compact=True))
    if sections:
        blocks.append(Steps(sections, worked))
    blocks += map(Tabulated, tables)
    if result.notes:
        blocks.append(Notes(result.notes))
    return blocks
