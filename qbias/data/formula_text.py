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
_OWN_POWER = re.compile(r"(v\d+_)(?: \))? (?:(?:\^|\*\*) (\d+)|(?:[*:] v\d+_ )*[*:] \1)")
_MULTIPLE = re.compile(r"(?<!\w)(?<!\^ )(?<!\*\* )(?:[2-9]|\d\d)\d*\b")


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
        # formulaic would scale the column of 2:x, and still call it x.
        if number := _MULTIPLE.search(f"{self.right} ~ {self.misreport}"):
            raise _refusal("", number[0])

    def lost_arithmetic(self) -> list[str]:
        """Warnings about x^2 and x - z, which are sums of terms in which nothing but x is left."""
        notes, both = [], f"{self.right} ~ {self.misreport}"
        for found in _OWN_POWER.finditer(both):
            is_in_a_sum = " )" in found[0] and not both[: found.start()].endswith("( ")
            if not is_in_a_sum and found[2] != "1":
                name, power = self._written(found[1]), found[2] or 2
                notes.append(
                    f"In a formula, {name} crossed with itself is just {name}; for the power, "
                    f"write I({name}^{power})."
                )
        for found in re.finditer(r"(v\d+_) - (v\d+_)", both):
            if both.count(found[2]) == 1 and "." not in both:
                left, right = map(self._written, found.groups())
                notes.append(
                    f"In a formula, a minus removes a term, and {right} is not there; for the "
                    f"difference, write I({left} - {right})."
                )
        return notes

    def _written(self, alias: str) -> str:
        return re.sub(r"`([^\W\d][\w.]*)`", r"\1", self.atoms[alias])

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
