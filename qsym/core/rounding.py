"""Numbers as they stand in a sentence: to two digits."""

from decimal import ROUND_CEILING, Context


def about(n: float) -> str:
    """A sample size.

    >>> about(1234), about(2.46e11)
    ('1,200', '2.5e11')
    """
    if n < 1e7:
        return f"{float(f'{n:.2g}'):,.0f}"
    mantissa, _, exponent = f"{n:.1e}".partition("e")
    return f"{mantissa}e{int(exponent)}"


def percent(share: float) -> str:
    return f"{about(100 * share)}%" if share >= 0.1 else f"{100 * share:.2g}%"


def rounded_up(bound: float) -> float:
    """So that it is still a bound."""
    return float(Context(2, ROUND_CEILING).create_decimal(f"{bound:.12g}"))
