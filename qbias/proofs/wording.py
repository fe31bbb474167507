"""Small pieces of sentences, in the markup of a `Passage`."""

from collections.abc import Iterable, Sequence

import sympy as sp

from qsym.core.display import Equation
from qsym.proofs.letters import SHORTHANDS
from qsym.proofs.printing import formula


def inline(item: sp.Expr | Equation) -> str:
    if isinstance(item, Equation):
        return f"${formula(item.left, True)} = {formula(item.right, True)}$"
    return f"${formula(item, True)}$"


def listed(items: Iterable[str]) -> str:
    """
    >>> listed(["a", "b", "c"])
    'a, b and c'
    """
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def shorthands(used: Sequence[sp.Expr]) -> list[str]:
    """The definitions of v and s, if these formulas have them."""
    return [inline(Equation(*pair)) for pair in SHORTHANDS.items() if sp.Tuple(*used).has(pair[0])]
