"""Makes a user's text print as typed in LaTeX, with the default fonts."""

import re
import unicodedata

# Glyphs of the typewriter font, which has the ASCII signs that the roman font lacks.
_SIGNS = {c: rf"\texttt{{\char{ord(c)}}}" for c in '\\~^"`_<>|{}'} | {c: f"\\{c}" for c in "&%$#"}
_SIGNS |= {"[": "{[}", "]": "{]}", "*": "{*}"}
_SYMBOLS = {
    "−": "$-$",
    "–": "--",
    "—": "---",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "±": r"$\pm$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "∞": r"$\infty$",
    "′": "$'$",
    "°": r"$^\circ$",
    "…": r"\dots{}",
    "¹": "$^1$",
    "²": "$^2$",
    "³": "$^3$",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    "µ": r"$\mu$",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "œ": r"\oe{}",
    "Œ": r"\OE{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "ı": r"\i{}",
    "ς": r"$\varsigma$",
    "ο": "$o$",
    **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)),
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_SPELT = re.compile(
    r"""(
    (?<![\w^.])(?<![a-z]{2}')                            # the start of a word, and not of 's
    (?: sum(?=[ ]z) | psi | (?:tau|beta|delta|sigma|mu)(?!\()\d?    # a Greek name, but no law
      | [A-Za-z]\d | [A-Za-z]_[a-z] | [b-zB-HJ-Z] )      # or a letter that is no English word
    (?:\^[\da-z])? (?:'(?![a-z]{2}|s\b))* (?![\w^])(?!\.[a-z])      # with its power and primes
    | (?<=\))\^[\da-z]\b | <= | (?<=[ (])-(?!-)          # or a bracket's power, or a sign
    )""",
    re.VERBOSE,
)


def escape(text: str) -> str:
    """A character that no default font has is shown by its code point."""
    escaped = "".join(map(_character, unicodedata.normalize("NFC", text)))
    return re.sub(r"(?<=\{\*\})(?!\{\*\})|(?<=/)", r"\\allowbreak{}", escaped)


def prose(text: str) -> str:
    """The program's own sentences, with the symbols that they spell out set as mathematics."""
    parts = re.split(_SPELT, text)
    return "".join(_symbol(part) if i % 2 else escape(part) for i, part in enumerate(parts))


def _symbol(spelt: str) -> str:
    spelt = re.sub(r"^(sum|tau|beta|psi|delta|sigma|mu)", r"\\\1", spelt.replace("<=", r"\le"))
    return "$" + re.sub(r"(?<=[A-Za-z])(\d)", r"_\1", spelt) + "$"


def _character(c: str) -> str:
    if c in _SIGNS or c in _SYMBOLS:
        return _SIGNS.get(c) or _SYMBOLS[c]
    if c.isspace() or not c.isprintable():
        return " "
    if c.isascii():
        return c + "{}" if c in "-'" else c  # no ligatures
    if "α" <= c <= "ω" or "Α" <= c <= "Ω":
        name = unicodedata.name(c).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if c.isupper() else name}$"
    base, *marks = list(unicodedata.normalize("NFD", c))
    if len(marks) == 1 and marks[0] in _ACCENTS and base.isascii():
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"{{[}}U+{ord(c):04X}{{]}}"
