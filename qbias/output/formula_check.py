"""Lets through only the LaTeX that formulas are made of, since a saved file can be edited.

What passes is also harmless as Markdown, where a viewer may not know that it is mathematics.
"""

import re
from typing import NoReturn

from qsym.core.errors import InputError, quoted

_COMMANDS = re.compile(
    r"""\\(?:
      alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau
    | upsilon|phi|chi|psi|omega|var(?:epsilon|theta|kappa|pi|rho|sigma|phi)
    | Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Upsilon|Phi|Psi|Omega
    | exp|ln|log|min|max|inf|sup|lim|det|arg|gcd|Re|Im|Pr|bmod|(?:arc)?(?:sin|cos|tan)|cot|sec|csc
    | sinh|cosh|tanh|coth|[dt]?frac|sqrt|binom|i{1,4}nt|sum|prod|limits|substack|partial|nabla
    | left|right|middle|[bB]igg?[lr]?|[lr](?:angle|ceil|floor|vert|Vert)|vert|Vert|mid
    | leq?|geq?|neq?|approx|sim|equiv|in|notin|not|subset|subseteq|to|mapsto|rightarrow|Rightarrow
    | Leftrightarrow|wedge|vee|veebar|neg|cap|cup|setminus|triangle|emptyset
    | cdot|times|pm|mp|circ|ast|otimes|dagger|prime|top|infty|ell|[lcvd]?dots|q?quad|hline
    | hat|widehat|tilde|widetilde|bar|overline|dot|ddot|vec
    | text|operatorname|boldsymbol|math(?:rm|bf|it|sf|tt|cal|bb|frak|rel)
    | [\\{}|_,:;!\ ]
    )""",
    re.VERBOSE,
)
_OUTER = "align*"
_INNER = ("aligned", "array", "bmatrix", "cases", "matrix", "pmatrix")
_TOKEN = re.compile(
    r"""(?P<begin> \\begin\{(?P<opened>[a-z*]+)\} | \{ )
      | (?P<end> \\end\{(?P<closed>[a-z*]+)\} | \} )
      | (?P<command> \\[A-Za-z]+ | \\. )
      | (?P<plain>
          [A-Za-z0-9\ +\-*/=>()\[|&_.,:;!?'"]
        | \$[<>|]\$                     # a sign among words
        | \^(?!\^)                      # ^^ spells any other character
        | <(?![A-Za-z/!?])              # and these would be HTML, a link, and a formula's end
        | \](?![(:])
        | \n(?!\s*\n)
      )
      | (?P<other> .{1,2} )""",
    re.VERBOSE | re.DOTALL,
)
_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]")


def check_formulas(latex: str) -> None:
    """One or more align* environments, each closed as it was opened, with nothing between them."""
    if not latex.replace("\n", "").isprintable():
        _refuse("a control character")
    groups: list[str | None] = []  # the open environments, with None for a brace
    for token in _TOKEN.finditer(_BEYOND_ASCII.sub("0", latex.strip())):
        if not groups:
            is_allowed = token["opened"] == _OUTER or token[0] == "\n"
        elif token["begin"]:
            is_allowed = token["opened"] in (None, *_INNER)
        elif token["end"]:
            is_allowed = token["closed"] == groups[-1]
        else:
            is_allowed = bool(token["plain"] or _COMMANDS.fullmatch(token[0]))
        if not is_allowed:
            _refuse(quoted(latex.strip()[token.start() :][:20]))
        if token["begin"]:
            groups.append(token["opened"])
        elif token["end"]:
            groups.pop()
    if groups:
        _refuse("a group that is left open")


def check_rows(latex: str) -> None:
    """A formula within a sentence, or the rows of a numbered equation."""
    if _OUTER in latex:
        _refuse(quoted(_OUTER))
    check_formulas(f"\\begin{{{_OUTER}}}{latex}\\end{{{_OUTER}}}")


def _refuse(what: str) -> NoReturn:
    raise InputError(f"the saved formulas hold LaTeX that is not a formula: {what}")
