"""A saved proof as blocks, with a label for each equation and statement that it cites."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from qbias.output.blocks import Block, Heading, Once, Paragraph, ProofBlock, Prose, Run
from qbias.results.appendix import Passage, Proof

_MARKUP = re.compile(
    r"\$(?P<formula>[^$]+)\$|\[\[(?P<key>[A-Za-z0-9-]+)\]\]|(?P<words>.[^$[]*)", re.S
)
_STATEMENTS = ("Assumption", "Proposition", "Corollary")


@dataclass(frozen=True)
class _Labels:
    """A shared equation belongs to no study, so its label has no study's name."""

    prefix: str
    study: str
    shared: frozenset[str]

    def equation(self, key: str) -> str:
        return f"{self.prefix}::{key}" if key in self.shared else f"{self.study}:eq:{key}"

    def statement(self, word: str) -> str:
        return f"{self.study}:thm:{word.lower()}"


def _runs(text: str, typed: Sequence[str], labels: _Labels) -> Iterator[Run]:
    for piece in _MARKUP.finditer(text):
        key = piece["key"]
        if not key:
            yield Run("formula", piece["formula"]) if piece["formula"] else Run("words", piece[0])
        elif key.isdigit():
            yield Run("typed", "".join(typed[int(key) : int(key) + 1]))
        elif key in _STATEMENTS:
            yield from (Run("words", f"{key} "), Run("statement", labels.statement(key)))
        else:
            yield Run("equation", labels.equation(key))


def _block(passage: Passage, labels: _Labels, ends_proof: bool = False) -> ProofBlock:
    kind = passage.kind
    prose = Prose(
        list(_runs(passage.text, passage.typed, labels)),
        lead=passage.lead,
        statement=(kind, labels.statement(kind)) if kind in _STATEMENTS else None,
        rows=passage.latex,
        label=labels.equation(passage.key),
        continues=kind == "continued",
        ends_proof=ends_proof,
    )
    if passage.again is None:
        return prose
    again = replace(prose, runs=list(_runs(passage.again, (), labels)), rows="")
    return Once(prose.label, prose, again)


def proof_blocks(proof: Proof, prefix: str, label: str) -> Iterator[Block | ProofBlock]:
    """`label` is the study's."""
    shared = frozenset(passage.key for passage in proof.steps if passage.again is not None)
    labels = _Labels(prefix, label, shared)
    yield Heading("Model and result", label=f"{label}:proposition")
    yield from (_block(passage, labels) for passage in proof.statement)
    yield Heading("Proof, by a formal expansion", label=f"{label}:derivation")
    yield from (_block(each, labels, each is proof.steps[-1]) for each in proof.steps)
    yield from (_block(passage, labels) for passage in proof.corollary)
    yield from (Paragraph(f"Note: {note}", small=True) for note in proof.notes)
