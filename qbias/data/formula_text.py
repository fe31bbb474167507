"""A formula's text, with a plain name in place of each column or transform."""

import re

from qbias.data.expressions import NAME, STRING
from qsym.core.errors import InputError, quoted
from qsym.core.reader import MAX_LENGTH

ALIAS = re.compile(r"v\d+_")
BRACKET = re.compile(r"\[([^\[\]~]+)~([^\[\]~]+)\]")

_PIECE = re.compile(
    rf"\s*(?:(?P<atom>{NAME}|{STRING})|(?P<plain>[0-9]+(?![\w.])|\*\*|[-+*/:^()\[\]~.])|(?P<brace>\{{))"
)
_INSIDE = re.compile(rf"`[^`]*`|{STRING}|[(){{}}]")
_OWN_POWER = re.compile(r"(v\d+_)(?: \))? (?:(?:\^|\*\*) (\d+)|[*:] \1)")


def _end_of_brackets(text: str, start: int) -> int:
    depth = 0
    for found in _INSIDE.finditer(text, start):
        depth += (found[0] in "({") - (found[0] in ")}")
        if depth == 0:
            return found.end()
    raise InputError(f"the formula {quoted(text)} leaves a bracket open")


def _refusal(before: str, rest: str) -> InputError:
    if not rest.startswith("|"):
        return InputError(
            f"the formula cannot hold {quoted(rest.split()[0])}; put arithmetic inside I(...) and "
            "an unusual name between backticks. Python code is never run"
        )
    response, _, right = (part.strip() for part in before.partition("~"))
    after = rest[1:].strip()
    if not (re.fullmatch(NAME, right) and re.fullmatch(NAME, after)):
        response, right, after = "y", "x", "z"
    return InputError(
        f"a bar has two usual meanings: write '{response} ~ {right} + C({after})' for fixed "
        f"effects, or '{response} ~ [{right} ~ {after}]' for an instrument"
    )


class FormulaText:
    """`response`, `right` and `misreport` hold aliases, and `atoms` what each stands for."""

    def __init__(self, text: str, misreport: str | None) -> None:
        if len(text + (misreport or "")) > MAX_LENGTH:
            raise InputError(f"the formula is longer than {MAX_LENGTH} characters")
        self.text, self.atoms = " ".join(text.split()), dict[str, str]()
        left, tilde, self.right = self._aliased(self.text).partition("~")
        if not (tilde and ALIAS.fullmatch(left.strip()) and self.right.strip()) or re.search(
            r"[\[\]~]", BRACKET.sub("", self.right)
        ):
            raise InputError(
                "write the formula as 'y ~ x1 + x2' or 'y ~ x + [d ~ z]', with arithmetic "
                f"inside I(...), not {quoted(text)}"
            )
        self.response, self.misreport = left.strip(), self._aliased((misreport or "").strip())

    def lost_powers(self) -> list[str]:
        """A term crossed with itself is that term, which is seldom what is meant."""
        notes, both = [], f"{self.right} ~ {self.misreport}"
        for found in _OWN_POWER.finditer(both):
            is_in_a_sum = " )" in found[0] and not both[: found.start()].endswith("( ")
            if not is_in_a_sum and found[2] != "1":
                atom = re.sub(r"`([^\W\d][\w.]*)`", r"\1", self.atoms[found[1]])
                written = self.label(found[0].replace(" ", "").replace(")", ""))
                notes.append(
                    f"In a formula, {written} is the same as {self.label(found[1])}; "
                    f"for the power, write I({atom}^{found[2] or 2})."
                )
        return notes

    def alias(self, atom: str) -> str:
        known = {text: alias for alias, text in self.atoms.items()}
        alias = known.get(atom, f"v{len(known)}_")
        self.atoms[alias] = atom
        return alias

    def _aliased(self, text: str) -> str:
        parts, position = [], 0
        while position < len(text):
            piece = _PIECE.match(text, position)
            if piece is None:
                raise _refusal(text[:position], text[position:].lstrip())
            position = piece.end()
            if piece["brace"]:
                position = _end_of_brackets(text, position - 1)
                parts.append(self.alias(f"I({text[piece.end() : position - 1]})"))
            elif piece["atom"] and text[position:].lstrip().startswith("("):
                position = _end_of_brackets(text, position)
                parts.append(self.alias(text[piece.start("atom") : position]))
            elif piece["atom"]:
                parts.append(
                    self.alias(
                        f"`{piece['atom'][1:-1]}`"
                        if piece["atom"][0] in "`'\""
                        else f"`{piece['atom']}`"
                    )
                )
            else:
                parts.append(piece["plain"])
        return " ".join(parts)

    def label(self, text: str) -> str:
        def shown(alias: re.Match[str]) -> str:
            return re.sub(r"""^Q\(['"](.*)['"]\)$""", r"\1", self.atoms[alias[0]]).replace("`", "")

        # A level's own text, in square brackets, is left alone.
        parts = re.split(r"(\[.*?\](?=:v\d+_|$))", text)
        labelled = "".join(part if part[:1] == "[" else ALIAS.sub(shown, part) for part in parts)
        return "intercept" if text == "Intercept" else labelled
